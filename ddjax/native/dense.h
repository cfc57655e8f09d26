// Dense linear algebra on row-major matrices of lanes.
#pragma once

#include <type_traits>

#include "lanes.h"

namespace ddjax::DDJAX_ISA {

struct Rows {
  const Lanes* data;
  int stride;
  Lanes operator()(int i, int k) const { return data[i * stride + k]; }
};

// The transpose of such a matrix.
struct Columns {
  const Lanes* data;
  int stride;
  Lanes operator()(int i, int k) const { return data[k * stride + i]; }
};

// M × N dot products at once. They stay in registers, so each load serves several multiplications.
template <int M, int N, class A, class B, class Put>
inline void tile(A a, B b, int i, int j, int depth, Put& put) {
  Lanes sum[M][N] = {};
  for (int k = 0; k < depth; ++k)
    for (int r = 0; r < M; ++r)
      for (int c = 0; c < N; ++c) sum[r][c] += a(i + r, k) * b(j + c, k);
#pragma GCC unroll 3
  for (int r = 0; r < M; ++r)
#pragma GCC unroll 3
    for (int c = 0; c < N; ++c) put(i + r, j + c, sum[r][c]);
}

template <int M, class A, class B, class Put>
inline void strip(A a, B b, int i, int columns, int depth, Put& put) {
  int j = 0;
  for (; j + 3 <= columns; j += 3) tile<M, 3>(a, b, i, j, depth, put);
  if (columns - j == 2) tile<M, 2>(a, b, i, j, depth, put);
  if (columns - j == 1) tile<M, 1>(a, b, i, j, depth, put);
}

// As the number of columns: the lower triangle, and the tiles that straddle the diagonal.
constexpr int kLower = -1;

// put(i, j, a[i] · b[j]) for each entry of the product A B'.
template <class A = Rows, class B = Rows, class Put>
inline void multiply(A a, int rows, B b, int columns, int depth, Put put) {
  int i = 0;
  for (; i + 3 <= rows; i += 3) strip<3>(a, b, i, columns == kLower ? i + 3 : columns, depth, put);
  if (columns == kLower) columns = rows;
  if (rows - i == 2) strip<2>(a, b, i, columns, depth, put);
  if (rows - i == 1) strip<1>(a, b, i, columns, depth, put);
}

// The Cholesky factor in the lower triangle, with the reciprocals of its diagonal on the diagonal.
// Returns the lanes whose matrix is positive definite.
inline Mask factor(Lanes* a, int n) {
  Mask definite = ~Mask{};
  for (int first = 0; first < n; first += 3) {
    const int width = n - first < 3 ? n - first : 3;
    const Rows done{a + first * n, n};
    Lanes* panel = a + first * n + first;
    multiply(done, n - first, done, width, first,
             [=](int i, int j, Lanes sum) { panel[i * n + j] -= sum; });
    for (int j = 0; j < width; ++j) {
      definite &= panel[j * n + j] > 0;
      const Lanes scale = panel[j * n + j] = 1 / sqrt(panel[j * n + j]);
      for (int i = j + 1; i < n - first; ++i) {
        const Lanes entry = panel[i * n + j] *= scale;
        for (int k = j + 1; k < width && k <= i; ++k) panel[i * n + k] -= entry * panel[k * n + j];
      }
    }
  }
  return definite;
}

// b ← A⁻¹ b, given factor(A).
inline void substitute(const Lanes* root, int n, Lanes* b) {
  for (int i = 0; i < n; ++i) b[i] = (b[i] - dot(root + i * n, b, i)) * root[i * n + i];
  for (int i = n - 1; i >= 0; --i) {
    const Lanes solved = b[i] *= root[i * n + i];
    for (int j = 0; j < i; ++j) b[j] -= root[i * n + j] * solved;
  }
}

// Up to this size the eliminations below are unrolled completely and run in registers.
constexpr int kUnrolled = 11;

// Calls body(size) with n as a compile-time constant if it is small, and with 0 if it is not.
template <int N = kUnrolled, class Body>
inline auto with_size(int n, Body body) {
  if constexpr (N == 1)
    return body(std::integral_constant<int, 0>{});
  else
    return n == N ? body(std::integral_constant<int, N>{}) : with_size<N - 1>(n, body);
}

#define DDJAX_UNROLL _Pragma("GCC unroll 11")

// out = X Y'
inline void square_product(const Lanes* X, const Lanes* Y, int size, Lanes* __restrict out) {
  with_size(size, [=](auto N) __attribute__((noinline, flatten)) {
    const int n = N ? N : size;
    multiply({X, n}, n, {Y, n}, n, n, [=](int i, int j, Lanes v) { out[i * n + j] = v; });
  });
}

// X ← X + X'
inline void add_transpose(Lanes* X, int size) {
  with_size(size, [=](auto N) __attribute__((noinline)) {
    const int n = N ? N : size;
    DDJAX_UNROLL for (int i = 0; i < n; ++i) {
      DDJAX_UNROLL for (int j = 0; j <= i; ++j) X[j * n + i] = X[i * n + j] += X[j * n + i];
    }
  });
}

// The lanes in which X + step·dX is positive definite.
template <int N>
__attribute__((noinline)) Mask definite(const Lanes* X, const Lanes* dX, Lanes step, int n,
                                        Lanes* scratch) {
  if constexpr (N == 0) {
    for (int i = 0; i < n; ++i)
      for (int j = 0; j <= i; ++j) scratch[i * n + j] = X[i * n + j] + step * dX[i * n + j];
    return factor(scratch, n);
  } else {
    Lanes lower[N][N], reciprocal[N];  // L D L', column by column, with L D kept in `lower`
    Mask positive = ~Mask{};
    DDJAX_UNROLL for (int j = 0; j < N; ++j) {
      DDJAX_UNROLL for (int i = j; i < N; ++i) lower[i][j] = X[i * N + j] + step * dX[i * N + j];
      DDJAX_UNROLL for (int k = 0; k < j; ++k) {
        const Lanes multiplier = lower[j][k] * reciprocal[k];
        DDJAX_UNROLL for (int i = j; i < N; ++i) lower[i][j] -= lower[i][k] * multiplier;
      }
      positive &= lower[j][j] > 0;
      reciprocal[j] = 1 / lower[j][j];
    }
    return positive;
  }
}

// X⁻¹ by sweeping the lower triangle on each pivot in turn, which leaves −X⁻¹ there.
template <int N>
__attribute__((noinline)) void invert(const Lanes* X, int size, Lanes* __restrict a,
                                      Lanes* __restrict column) {
  const int n = N ? N : size;
  for (int i = 0; i < n * n; ++i) a[i] = X[i];
  for (int k = 0; k < n; ++k) {
    const Lanes reciprocal = 1 / a[k * n + k];
    DDJAX_UNROLL for (int i = 0; i < n; ++i) column[i] = i < k ? a[k * n + i] : a[i * n + k];
    DDJAX_UNROLL for (int i = 0; i < n; ++i) {
      const Lanes multiplier = column[i] * reciprocal;
      DDJAX_UNROLL for (int j = 0; j <= i; ++j) a[i * n + j] -= multiplier * column[j];
    }
    for (int i = 0; i < n; ++i) (i < k ? a[k * n + i] : a[i * n + k]) = column[i] * reciprocal;
    a[k * n + k] = -reciprocal;
  }
  DDJAX_UNROLL for (int i = 0; i < n; ++i) {
    DDJAX_UNROLL for (int j = 0; j <= i; ++j) a[j * n + i] = a[i * n + j] = -a[i * n + j];
  }
}

}  // namespace ddjax::DDJAX_ISA
