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

struct Kernels {
  const char* name;
  int lanes;
  void (*solve)(const SolveJob&, Queue&);
  void (*check)(const CheckJob&, Queue&);
  void (*regress)(const RegressJob&, Queue&);
};

extern const Kernels portable, avx2, avx512;

}  // namespace ddjax
