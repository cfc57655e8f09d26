// One number from each of several problems, or samples of one, in one SIMD register.
//
// Problems never mix, so a problem's result does not depend on which others it is solved with.
#pragma once

#include <cstdint>
#include <vector>

namespace ddjax::DDJAX_ISA {

constexpr int kLanes = DDJAX_LANES;
typedef double Lanes __attribute__((vector_size(kLanes * sizeof(double))));
using Mask = decltype(Lanes{} > Lanes{});
using Array = std::vector<Lanes>;

inline Lanes all(double value) { return value - Lanes{}; }
inline Lanes max(Lanes a, Lanes b) { return a < b ? b : a; }  // keeps a NaN in a
inline Lanes min(Lanes a, Lanes b) { return b < a ? b : a; }
inline Lanes abs(Lanes a) { return max(a, -a); }

inline Lanes sqrt(Lanes a) {
  for (int lane = 0; lane < kLanes; ++lane) a[lane] = __builtin_sqrt(a[lane]);
  return a;
}

inline bool any(Mask mask) {
  std::int64_t found = 0;
  for (int lane = 0; lane < kLanes; ++lane) found |= mask[lane];
  return found;
}

// Halves are added, so that the sums do not wait for each other.
template <int N = kLanes>
inline double total(Lanes a) {
  if constexpr (N == 1) {
    return a[0];
  } else {
    Lanes other;
    for (int lane = 0; lane < kLanes; ++lane) other[lane] = a[lane ^ (N / 2)];
    return total<N / 2>(a + other);
  }
}

inline void take_magnitudes(Array& to, const Array& from) {
  for (std::size_t i = 0; i < to.size(); ++i) to[i] = abs(from[i]);
}

// Copy one problem's `count` numbers into a lane, and back out of it.
inline void load(Lanes* to, int lane, const double* from, std::int64_t problem,
                 std::int64_t count) {
  from += problem * count;
  for (std::int64_t i = 0; i < count; ++i) to[i][lane] = from[i];
}

inline void store(double* to, std::int64_t problem, std::int64_t count, const Lanes* from,
                  int lane) {
  to += problem * count;
  for (std::int64_t i = 0; i < count; ++i) to[i] = from[i][lane];
}

inline Lanes dot(const Lanes* a, const Lanes* b, std::int64_t n) {
  Lanes sum[4] = {};  // independent sums hide the latency of an addition
  std::int64_t i = 0;
  for (; i + 4 <= n; i += 4)
    for (int k = 0; k < 4; ++k) sum[k] += a[i + k] * b[i + k];
  for (; i < n; ++i) sum[0] += a[i] * b[i];
  return (sum[0] + sum[1]) + (sum[2] + sum[3]);
}

}  // namespace ddjax::DDJAX_ISA
