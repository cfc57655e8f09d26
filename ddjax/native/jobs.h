// What XLA's calls (ffi.cc) hand to the kernels, which are compiled once for each instruction set.
#pragma once

#include <atomic>
#include <cstdint>

namespace ddjax {

// Threads draw problem numbers from a shared counter until none are left.
struct Queue {
  std::int64_t size = 0;
  std::atomic<std::int64_t> next{0};
};

// Every array holds the numbers of problem 0, then those of problem 1, and so on.
struct SolveJob {
  const std::int32_t* layout;
  const double *barrier, *shift, *mu, *early_stop, *start, *objective, *scalar_entries;
  const double* const* block_numbers;  // the directions and the entries of each block in turn
  double *x, *duals, *error, *iterations;
  double tolerance;
  int max_iterations;
  bool centring;  // stop on the central path at `barrier`, not at the optimum
  // For NativeSolver.solve_until, or null. A program whose μ is 0 starts from its duals.
  const double *goal, *first_duals;
  double* last_shift;
};

struct CheckJob {
  const std::int32_t* layout;
  const double* rounding;  // the relative error of each block, and then that of the scalars
  const double *x, *scalar_entries;
  const double* const* block_numbers;
  bool* holds;
};

struct RegressJob {
  const double* data;
  int channels, regressors;
  std::int64_t samples;
  double dependent, largest;
  double *estimate, *whitener, *residual, *energy, *complete, *overflows;
};

// For each span the results are the sums of both parts, and the windows' figures. Then follows the
// duration.
struct WindowJob {
  const double* steps;
  const double* const* parts;
  const std::int32_t *heights, *spans;
  int span_count;
  std::int64_t samples;
  double* const* results;
};

// The two words of `count` blocks of one key, from block number `first` on.
struct ThreefryJob {
  const std::uint32_t* key;
  std::uint32_t first;
  std::int64_t count;
  std::uint32_t *high, *low;
};

struct Kernels {
  const char* name;
  int lanes;
  void (*solve)(const SolveJob&, Queue&);
  void (*check)(const CheckJob&, Queue&);
  void (*regress)(const RegressJob&, Queue&);
  void (*windows)(const WindowJob&, Queue&);
  void (*threefry)(const ThreefryJob&);
};

extern const Kernels portable, avx2, avx512;

}  // namespace ddjax
