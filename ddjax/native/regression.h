// The least-squares fit of ddjax/evidence/regression.py, with one regression in each lane.
#pragma once

#include "dense.h"
#include "jobs.h"

namespace ddjax::DDJAX_ISA {

class Regression {
 public:
  explicit Regression(const RegressJob& job)
      : job_(job),
        c(job.channels),
        r(job.regressors),
        q(c - r),
        N(job.samples),
        data(c * N),
        energy(c),
        L(c * r),
        solved(c * r),
        residual(q * q) {}

  void run(Queue& queue) {
    for (std::int64_t first; (first = queue.next.fetch_add(kLanes)) < queue.size;) {
      const int lanes = queue.size - first < kLanes ? queue.size - first : kLanes;
      gather(first, lanes);
      drop_incomplete();
      orthogonalise();
      substitute();
      for (int lane = 0; lane < lanes; ++lane) {
        store(job_.whitener, first + lane, r * r, solved.data(), lane);
        store(job_.estimate, first + lane, q * r, &solved[r * r], lane);
        store(job_.residual, first + lane, q * q, residual.data(), lane);
        store(job_.energy, first + lane, c, energy.data(), lane);
        job_.complete[first + lane] = complete[lane];
        job_.overflows[first + lane] = overflows[lane];
      }
    }
  }

 private:
  Lanes* row(int i) { return &data[i * N]; }

  // Lanes beyond the last regression repeat it.
  void gather(std::int64_t first, int lanes) {
    const double* from[kLanes];
    for (int lane = 0; lane < kLanes; ++lane)
      from[lane] = job_.data + (first + (lane < lanes ? lane : lanes - 1)) * c * N;
    for (std::int64_t i = 0; i < c * N; ++i) {
      Lanes entry;
      for (int lane = 0; lane < kLanes; ++lane) entry[lane] = from[lane][i];
      data[i] = entry;
    }
  }

  void drop_incomplete() {
    complete = all(N);
    overflows = Lanes{};
    for (std::int64_t t = 0; t < N; ++t) {
      Mask usable = ~Mask{};
      for (int i = 0; i < c; ++i) usable &= abs(row(i)[t]) < job_.largest;
      if (!any(~usable)) continue;
      complete -= usable ? all(0) : all(1);
      for (int i = 0; i < c; ++i) {
        overflows += abs(row(i)[t]) >= job_.largest ? all(1) : all(0);
        row(i)[t] = usable ? row(i)[t] : Lanes{};
      }
    }
  }

  // Modified Gram-Schmidt, data = L Q + residual, with the reciprocals of L's diagonal stored on
  // it.
  void orthogonalise() {
    for (int i = 0; i < c; ++i) energy[i] = dot(row(i), row(i), N);
    for (int k = 0; k < r; ++k) {
      const Lanes left = dot(row(k), row(k), N);
      const Lanes scale = L[k * r + k] =
          left > job_.dependent * energy[k] ? 1 / sqrt(left) : Lanes{};
      for (int i = k + 1; i < c; ++i) {
        const Lanes along = (L[i * r + k] = dot(row(i), row(k), N) * scale) * scale;
        for (std::int64_t t = 0; t < N; ++t) row(i)[t] -= along * row(k)[t];
      }
    }
    for (int i = 0; i < q; ++i)
      for (int j = 0; j <= i; ++j)
        residual[i * q + j] = residual[j * q + i] = dot(row(r + i), row(r + j), N);
  }

  // X L₁ = [I; L₂] gives the whitener and then the estimate.
  void substitute() {
    for (int i = 0; i < c; ++i)
      for (int k = r - 1; k >= 0; --k) {
        Lanes entry = i < r ? all(i == k) : L[i * r + k];
        for (int j = k + 1; j < r; ++j) entry -= solved[i * r + j] * L[j * r + k];
        solved[i * r + k] = entry * L[k * r + k];
      }
  }

  const RegressJob& job_;
  const int c, r, q;
  const std::int64_t N;
  Array data, energy, L, solved, residual;
  Lanes complete = {}, overflows = {};
};

}  // namespace ddjax::DDJAX_ISA
