// The kernels as XLA custom calls: choose the instruction set, and share the batch among the cores.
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

// The threads are our own: blocking on XLA's pool from inside that pool can deadlock.
template <class Job>
ffi::Error run(void (*kernel)(const Job&, Queue&), const Job& job, std::int64_t problems,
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
  if (!out_of_memory) return ffi::Error::Success();
  return ffi::Error(ffi::ErrorCode::kResourceExhausted, "ddjax's native kernel ran out of memory");
}

// Collects the arrays, and returns how many numbers they hold.
ffi::ErrorOr<std::int64_t> unpack(ffi::RemainingArgs arguments, std::vector<const double*>& in) {
  std::int64_t numbers = 0;
  for (std::size_t i = 0; i < arguments.size(); ++i) {
    const auto buffer = arguments.get<Input>(i);
    if (buffer.has_error()) return ffi::Unexpected(buffer.error());
    in.push_back(buffer->typed_data());
    numbers += buffer->element_count();
  }
  return numbers;
}

ffi::Error solve(ffi::RemainingArgs arguments, Output x, Output duals, Output error,
                 Output iterations, ffi::Span<const std::int32_t> layout, double tolerance,
                 std::int32_t max_iterations, bool centring) {
  std::vector<const double*> in;
  const auto numbers = unpack(arguments, in);
  if (numbers.has_error()) return numbers.error();
  const SolveJob job{layout.begin(),
                     in[0],
                     in[1],
                     in[2],
                     in[3],
                     in[4],
                     in[5],
                     in[6],
                     in.data() + 7,
                     x->typed_data(),
                     duals->typed_data(),
                     error->typed_data(),
                     iterations->typed_data(),
                     tolerance,
                     max_iterations,
                     centring};
  return run(kernels().solve, job, error->element_count(), *numbers / kSolveGrain);
}

ffi::Error check(ffi::RemainingArgs arguments, ffi::ResultBuffer<ffi::PRED> holds,
                 ffi::Span<const std::int32_t> layout, ffi::Span<const double> rounding) {
  std::vector<const double*> in;
  const auto numbers = unpack(arguments, in);
  if (numbers.has_error()) return numbers.error();
  const CheckJob job{layout.begin(), rounding.begin(), in[0],
                     in[1],          in.data() + 2,    holds->typed_data()};
  return run(kernels().check, job, holds->element_count(), *numbers / kPassGrain);
}

ffi::Error regress(Input data, Output estimate, Output whitener, Output residual, Output energy,
                   Output complete, Output overflows, double dependent, double largest) {
  const int channels = energy->dimensions().back(), regressors = whitener->dimensions().back();
  const RegressJob job{data.typed_data(),
                       channels,
                       regressors,
                       data.dimensions().back(),
                       dependent,
                       largest,
                       estimate->typed_data(),
                       whitener->typed_data(),
                       residual->typed_data(),
                       energy->typed_data(),
                       complete->typed_data(),
                       overflows->typed_data()};
  return run(kernels().regress, job, complete->element_count(),
             data.element_count() / kPassGrain);
}

}  // namespace
}  // namespace ddjax

#pragma GCC visibility push(default)

XLA_FFI_DEFINE_HANDLER_SYMBOL(ddjax_solve, ddjax::solve,
                              ffi::Ffi::Bind()
                                  .RemainingArgs()
                                  .Ret<ddjax::Input>()
                                  .Ret<ddjax::Input>()
                                  .Ret<ddjax::Input>()
                                  .Ret<ddjax::Input>()
                                  .Attr<ffi::Span<const std::int32_t>>("layout")
                                  .Attr<double>("tolerance")
                                  .Attr<std::int32_t>("max_iterations")
                                  .Attr<bool>("centring"));

XLA_FFI_DEFINE_HANDLER_SYMBOL(ddjax_check, ddjax::check,
                              ffi::Ffi::Bind()
                                  .RemainingArgs()
                                  .Ret<ffi::Buffer<ffi::PRED>>()
                                  .Attr<ffi::Span<const std::int32_t>>("layout")
                                  .Attr<ffi::Span<const double>>("rounding"));

XLA_FFI_DEFINE_HANDLER_SYMBOL(ddjax_regress, ddjax::regress,
                              ffi::Ffi::Bind()
                                  .Arg<ddjax::Input>()
                                  .Ret<ddjax::Input>()
                                  .Ret<ddjax::Input>()
                                  .Ret<ddjax::Input>()
                                  .Ret<ddjax::Input>()
                                  .Ret<ddjax::Input>()
                                  .Ret<ddjax::Input>()
                                  .Attr<double>("dependent")
                                  .Attr<double>("largest"));

extern "C" void ddjax_limit_threads(int most) { ddjax::thread_limit = most; }

extern "C" const char* ddjax_instruction_set() { return ddjax::kernels().name; }

#pragma GCC visibility pop
