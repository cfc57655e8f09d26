// The least-squares fit of ddjax/evidence/regression.py, one regression at a time.
//
// Here the lanes hold consecutive samples. So a long recording stays in the cache, and the empty
// neighbour slots of a unit cost nothing.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstring>

#include "jobs.h"
#include "lanes.h"

namespace ddjax::DDJAX_ISA {

class Regression {
 public:
  explicit Regression(const RegressJob& job)
      : job_(job),
        c(job.channels),
        r(job.regressors),
        q(c - r),
        N(job.samples),
        width(N / kLanes + 1),
        data(c * width),
        L(c * r) {}

  void run(Queue& queue) {
    for (std::int64_t first; (first = queue.next.fetch_add(kLanes)) < queue.size;)
      for (std::int64_t i = first; i < first + kLanes && i < queue.size; ++i) fit(i);
  }

 private:
  void fit(std::int64_t problem) {
    double* energy = job_.energy + problem * c;
    job_.complete[problem] = N;
    job_.overflows[problem] = 0;
    bool in_range = true;
    for (int i = 0; i < c; ++i) read(job_.data + (problem * c + i) * N, row(i));
    for (int i = 0; i < c; ++i) {
      energy[i] = overlap(i, i);
      in_range &= energy[i] < job_.largest * job_.largest;
    }
    if (!in_range) {
      drop_incomplete(job_.complete[problem], job_.overflows[problem]);
      for (int i = 0; i < c; ++i) energy[i] = overlap(i, i);
    }
    orthogonalise(energy);
    substitute(job_.whitener + problem * r * r, job_.estimate + problem * q * r);
    double* residual = job_.residual + problem * q * q;
    for (int i = 0; i < q; ++i)
      for (int j = 0; j <= i; ++j)
        residual[i * q + j] = residual[j * q + i] = overlap(r + i, r + j);
  }

  Lanes* row(int i) { return &data[i * width]; }
  double overlap(int i, int j) { return total(dot(row(i), row(j), width)); }

  // Zeros fill up the last lanes.
  void read(const double* from, Lanes* to) const {
    const std::int64_t whole = width - 1;
    std::memcpy(to, from, whole * sizeof(Lanes));
    to[whole] = Lanes{};
    for (int lane = 0; lane < N % kLanes; ++lane) to[whole][lane] = from[whole * kLanes + lane];
  }

  void drop_incomplete(double& complete, double& overflows) {
    for (std::int64_t t = 0; t < width; ++t) {
      Mask usable = ~Mask{};
      for (int i = 0; i < c; ++i) usable &= abs(row(i)[t]) < job_.largest;
      complete -= total(usable ? all(0) : all(1));
      for (int i = 0; i < c; ++i) {
        overflows += total(abs(row(i)[t]) >= job_.largest ? all(1) : all(0));
        row(i)[t] = usable ? row(i)[t] : Lanes{};
      }
    }
  }

  // Modified Gram-Schmidt, data = L Q + residual, with the reciprocals of L's diagonal stored on
  // it. Only the independent regressors have a column.
  void orthogonalise(const double* energy) {
    independent.clear();
    for (int k = 0; k < r; ++k) {
      if (energy[k] == 0) continue;
      const double left = overlap(k, k);
      if (!(left > job_.dependent * energy[k])) continue;
      independent.push_back(k);
      const double scale = L[k * r + k] = 1 / std::sqrt(left);
      int waiting[3], count = 0;
      for (int i = k + 1; i < c; ++i) {
        if (i >= r || energy[i] != 0) waiting[count++] = i;
        if (count == 3) project<3>(k, waiting, scale), count = 0;
      }
      if (count == 2) project<2>(k, waiting, scale);
      if (count == 1) project<1>(k, waiting, scale);
    }
  }

  // Take row k out of these rows. Several at once share its loads, and do not wait for each other.
  template <int kRows>
  void project(int k, const int* rows, double scale) {
    const std::int64_t end = width;
    const Lanes* pivot = row(k);
    Lanes *rest[kRows], even[kRows] = {}, odd[kRows] = {}, along[kRows];
    for (int j = 0; j < kRows; ++j) rest[j] = row(rows[j]);
    for (std::int64_t t = 1; t < end; t += 2)
      for (int j = 0; j < kRows; ++j)
        even[j] += rest[j][t - 1] * pivot[t - 1], odd[j] += rest[j][t] * pivot[t];
    for (int j = 0; j < kRows; ++j) {
      if (end % 2) even[j] += rest[j][end - 1] * pivot[end - 1];
      along[j] = all((L[rows[j] * r + k] = total(even[j] + odd[j]) * scale) * scale);
    }
    for (std::int64_t t = 0; t < end; ++t) {
      const Lanes entry = pivot[t];
      for (int j = 0; j < kRows; ++j) rest[j][t] -= along[j] * entry;
    }
  }

  // X L₁ = [I; L₂] gives the whitener and then the estimate.
  void substitute(double* whitener, double* estimate) const {
    std::fill_n(whitener, r * r, 0.0);
    std::fill_n(estimate, q * r, 0.0);
    const int rank = independent.size();
    const auto solve = [&](double* x, int columns, auto right_side) {
      for (int a = columns - 1; a >= 0; --a) {
        const int k = independent[a];
        double entry = right_side(k);
        for (int b = columns - 1; b > a; --b) entry -= x[independent[b]] * L[independent[b] * r + k];
        x[k] = entry * L[k * r + k];
      }
    };
    for (int a = 0; a < rank; ++a)
      solve(whitener + independent[a] * r, a + 1, [&](int k) { return k == independent[a]; });
    for (int i = 0; i < q; ++i)
      solve(estimate + i * r, rank, [&](int k) { return L[(r + i) * r + k]; });
  }

  const RegressJob& job_;
  const int c, r, q;
  const std::int64_t N, width;
  Array data;
  std::vector<double> L;
  std::vector<int> independent;
};

}  // namespace ddjax::DDJAX_ISA
