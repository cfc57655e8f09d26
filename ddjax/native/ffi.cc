// The kernels for XLA and for NumPy: choose the instruction set, and share a batch among the cores.
#include <algorithm>
#include <atomic>
#include <cstdlib>
#include <limits>
#include <string_view>
#include <thread>
#include <vector>

#ifdef __linux__
#include <sched.h>
#endif

#include "jobs.h"
#include "xla/ffi/api/ffi.h"

namespace ffi = xla::ffi;

namespace ddjax {
namespace {

using Input = ffi::Buffer<ffi::F64>;
using Words = ffi::Buffer<ffi::U32>;
using Output = ffi::ResultBuffer<ffi::F64>;

const Kernels& choose_kernels() {
#ifdef __x86_64__
  const char* setting = std::getenv("DDJAX_SIMD");
  const std::string_view limit = setting ? setting : "";
  const bool has_avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  const bool has_avx512 = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq");
  if (limit == "portable" || !has_avx2) return portable;
  return limit == "avx2" || !has_avx512 ? avx2 : avx512;
#else
  return portable;
#endif
}

const Kernels& kernels() {
  static const Kernels& chosen = choose_kernels();
  return chosen;
}

// The cores that this thread may run on, so that a pinned worker stays within its share.
std::int64_t cores() {
#ifdef __linux__
  cpu_set_t allowed;
  if (sched_getaffinity(0, sizeof allowed, &allowed) == 0) return CPU_COUNT(&allowed);
#endif
  return std::max(1u, std::thread::hardware_concurrency());
}

// The most threads for one call. library.py sets it from the CPU quota and the jobs under way.
std::atomic<std::int64_t> thread_limit{std::numeric_limits<std::int64_t>::max()};

// The helpers of all calls together. With one caller they fill the cores, and never more.
std::atomic<std::int64_t> helpers_at_work{0};

std::int64_t reserve_helpers(std::int64_t wanted, std::int64_t most) {
  std::int64_t before = helpers_at_work, granted;
  do {
    granted = std::max<std::int64_t>(0, std::min(wanted, most - before));
  } while (!helpers_at_work.compare_exchange_weak(before, before + granted));
  return granted;
}

// Starting a thread pays off from this many input numbers for the solver, and for one pass.
constexpr std::int64_t kSolveGrain = 4'000, kPassGrain = 200'000;

// False if memory ran out. The threads are our own: blocking on XLA's pool from inside that pool
// can deadlock.
template <class Job>
bool run(void (*kernel)(const Job&, Queue&), const Job& job, std::int64_t problems,
         std::int64_t grains) {
  Queue queue{problems};
  std::atomic<bool> out_of_memory{false};
  const auto work = [&] {
    try {
      kernel(job, queue);
    } catch (const std::exception&) {
      out_of_memory = true;
    }
  };
  const std::int64_t threads =
      std::min({thread_limit.load(), grains, (problems - 1) / kernels().lanes + 1});
  const std::int64_t reserved = reserve_helpers(threads - 1, cores() - 1);
  std::vector<std::thread> helpers;
  try {
    for (std::int64_t i = 0; i < reserved; ++i) helpers.emplace_back(work);
  } catch (const std::exception&) {
    // Fewer threads empty the same queue.
  }
  work();
  for (std::thread& helper : helpers) helper.join();
  helpers_at_work -= reserved;
  return !out_of_memory;
}

// Each kernel takes its inputs in the order of its job, and how many numbers they hold.
using Inputs = const double* const*;

// A solve in parts has two more inputs in front: the goals and the first duals. It also gives the
// last shifts.
template <bool kInParts>
bool solve(Inputs in, std::int64_t numbers, double* const* out, std::int64_t problems,
           const std::int32_t* layout, double tolerance, int max_iterations, bool centring) {
  const double *goal = kInParts ? *in++ : nullptr, *duals = kInParts ? *in++ : nullptr;
  double* shift = kInParts ? out[4] : nullptr;
  const SolveJob job{layout,         in[0],    in[1],  in[2],  in[3],  in[4],  in[5],
                     in[6],          in + 7,   out[0], out[1], out[2], out[3], tolerance,
                     max_iterations, centring, goal,   duals,  shift};
  return run(kernels().solve, job, problems, numbers / kSolveGrain);
}

bool check(Inputs in, std::int64_t numbers, bool* holds, std::int64_t problems,
           const std::int32_t* layout, const double* rounding) {
  const CheckJob job{layout, rounding, in[0], in[1], in + 2, holds};
  return run(kernels().check, job, problems, numbers / kPassGrain);
}

bool regress(Inputs in, std::int64_t numbers, double* const* out, std::int64_t problems,
             int channels, int regressors, double dependent, double largest) {
  const std::int64_t samples = numbers / std::max<std::int64_t>(problems * channels, 1);
  const RegressJob job{in[0],  channels, regressors, samples, dependent, largest,
                       out[0], out[1],   out[2],     out[3],  out[4],    out[5]};
  return run(kernels().regress, job, problems, numbers / kPassGrain);
}

// The sizes are the number of samples, the heights of both parts, the number of spans, and those.
bool windows(Inputs in, std::int64_t numbers, double* const* out, std::int64_t problems,
             const std::int32_t* sizes) {
  const WindowJob job{in[0], in + 1, sizes + 1, sizes + 4, sizes[3], sizes[0], out};
  return run(kernels().windows, job, problems, numbers / kPassGrain);
}

// Calls a kernel on XLA's buffers.
template <class Kernel>
ffi::Error with_inputs(ffi::RemainingArgs arguments, Kernel kernel) {
  std::vector<const double*> in;
  std::int64_t numbers = 0;
  for (std::size_t i = 0; i < arguments.size(); ++i) {
    const auto buffer = arguments.get<Input>(i);
    if (buffer.has_error()) return buffer.error();
    in.push_back(buffer->typed_data());
    numbers += buffer->element_count();
  }
  if (kernel(in.data(), numbers)) return ffi::Error::Success();
  return ffi::Error(ffi::ErrorCode::kResourceExhausted, "ddjax's native kernel ran out of memory");
}

// The same for any number of results, of which the last has one number for each problem.
template <class Kernel>
ffi::Error with_buffers(ffi::RemainingArgs arguments, ffi::RemainingRets results, Kernel kernel) {
  std::vector<double*> out;
  std::int64_t problems = 0;
  for (std::size_t i = 0; i < results.size(); ++i) {
    auto buffer = results.get<Input>(i);
    if (buffer.has_error()) return buffer.error();
    out.push_back((*buffer)->typed_data());
    problems = (*buffer)->element_count();
  }
  return with_inputs(arguments, [&](Inputs in, std::int64_t numbers) {
    return kernel(in, numbers, out.data(), problems);
  });
}

template <bool kInParts>
ffi::Error solve_in_xla(ffi::RemainingArgs arguments, ffi::RemainingRets results,
                        ffi::Span<const std::int32_t> layout, double tolerance,
                        std::int32_t max_iterations, bool centring) {
  return with_buffers(arguments, results, [&](auto... buffers) {
    return solve<kInParts>(buffers..., layout.begin(), tolerance, max_iterations, centring);
  });
}

ffi::Error windows_in_xla(ffi::RemainingArgs arguments, ffi::RemainingRets results,
                          ffi::Span<const std::int32_t> sizes) {
  return with_buffers(arguments, results,
                      [&](auto... buffers) { return windows(buffers..., sizes.begin()); });
}

ffi::Error threefry_in_xla(Words keys, Words first, ffi::Result<Words> high,
                           ffi::Result<Words> low) {
  const std::int64_t count = high->dimensions().back();
  for (std::size_t i = 0; i < first.element_count(); ++i)
    kernels().threefry({keys.typed_data() + 2 * i, first.typed_data()[i], count,
                        high->typed_data() + i * count, low->typed_data() + i * count});
  return ffi::Error::Success();
}

auto solve_binding() {
  return ffi::Ffi::Bind()
      .RemainingArgs()
      .RemainingRets()
      .Attr<ffi::Span<const std::int32_t>>("layout")
      .Attr<double>("tolerance")
      .Attr<std::int32_t>("max_iterations")
      .Attr<bool>("centring");
}

ffi::Error check_in_xla(ffi::RemainingArgs arguments, ffi::ResultBuffer<ffi::PRED> holds,
                        ffi::Span<const std::int32_t> layout, ffi::Span<const double> rounding) {
  return with_inputs(arguments, [&](Inputs in, std::int64_t numbers) {
    return check(in, numbers, holds->typed_data(), holds->element_count(), layout.begin(),
                 rounding.begin());
  });
}

ffi::Error regress_in_xla(ffi::RemainingArgs arguments, Output estimate, Output whitener,
                          Output residual, Output energy, Output complete, Output overflows,
                          double dependent, double largest) {
  double* const out[] = {estimate->typed_data(), whitener->typed_data(), residual->typed_data(),
                         energy->typed_data(),   complete->typed_data(), overflows->typed_data()};
  return with_inputs(arguments, [&](Inputs in, std::int64_t numbers) {
    return regress(in, numbers, out, complete->element_count(), energy->dimensions().back(),
                   whitener->dimensions().back(), dependent, largest);
  });
}

}  // namespace
}  // namespace ddjax

#pragma GCC visibility push(default)

XLA_FFI_DEFINE_HANDLER_SYMBOL(ddjax_solve, ddjax::solve_in_xla<false>, ddjax::solve_binding());
XLA_FFI_DEFINE_HANDLER_SYMBOL(ddjax_solve_part, ddjax::solve_in_xla<true>, ddjax::solve_binding());

XLA_FFI_DEFINE_HANDLER_SYMBOL(ddjax_check, ddjax::check_in_xla,
                              ffi::Ffi::Bind()
                                  .RemainingArgs()
                                  .Ret<ffi::Buffer<ffi::PRED>>()
                                  .Attr<ffi::Span<const std::int32_t>>("layout")
                                  .Attr<ffi::Span<const double>>("rounding"));

XLA_FFI_DEFINE_HANDLER_SYMBOL(ddjax_regress, ddjax::regress_in_xla,
                              ffi::Ffi::Bind()
                                  .RemainingArgs()
                                  .Ret<ddjax::Input>()
                                  .Ret<ddjax::Input>()
                                  .Ret<ddjax::Input>()
                                  .Ret<ddjax::Input>()
                                  .Ret<ddjax::Input>()
                                  .Ret<ddjax::Input>()
                                  .Attr<double>("dependent")
                                  .Attr<double>("largest"));

XLA_FFI_DEFINE_HANDLER_SYMBOL(
    ddjax_windows, ddjax::windows_in_xla,
    ffi::Ffi::Bind().RemainingArgs().RemainingRets().Attr<ffi::Span<const std::int32_t>>("shape"));

XLA_FFI_DEFINE_HANDLER_SYMBOL(ddjax_threefry, ddjax::threefry_in_xla,
                              ffi::Ffi::Bind()
                                  .Arg<ddjax::Words>()
                                  .Arg<ddjax::Words>()
                                  .Ret<ddjax::Words>()
                                  .Ret<ddjax::Words>());

extern "C" bool ddjax_solve_on_host(ddjax::Inputs in, std::int64_t numbers, double* const* out,
                                    std::int64_t problems, const std::int32_t* layout,
                                    double tolerance, int max_iterations, bool centring) {
  return ddjax::solve<false>(in, numbers, out, problems, layout, tolerance, max_iterations,
                             centring);
}

extern "C" bool ddjax_check_on_host(ddjax::Inputs in, std::int64_t numbers, bool* const* out,
                                    std::int64_t problems, const std::int32_t* layout,
                                    const double* rounding) {
  return ddjax::check(in, numbers, out[0], problems, layout, rounding);
}

extern "C" bool ddjax_regress_on_host(ddjax::Inputs in, std::int64_t numbers, double* const* out,
                                      std::int64_t problems, double dependent, double largest,
                                      int channels, int regressors) {
  return ddjax::regress(in, numbers, out, problems, channels, regressors, dependent, largest);
}

extern "C" bool ddjax_windows_on_host(ddjax::Inputs in, std::int64_t numbers, double* const* out,
                                      std::int64_t problems, const std::int32_t* sizes) {
  return ddjax::windows(in, numbers, out, problems, sizes);
}

extern "C" void ddjax_limit_threads(int most) { ddjax::thread_limit = most; }

extern "C" const char* ddjax_instruction_set() { return ddjax::kernels().name; }

#pragma GCC visibility pop
