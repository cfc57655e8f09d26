// The scalar inequalities g + A x ≥ 0, as a linear map of (x, 1) to a diagonal matrix.
#pragma once

#include <algorithm>

#include "dense.h"
#include "layout.h"

namespace ddjax::DDJAX_ISA {

class Scalars : public ScalarLayout {
 public:
  Scalars(Reader& words, int variables)
      : ScalarLayout(words), variables_(variables), entries_(first[rows]) {
    for (int r = 0, count; r < rows; r += count) {
      const std::int32_t *from = variable + first[r], *to = variable + first[r + 1];
      const std::int32_t* constant = std::lower_bound(from, to, variables);
      const bool repeats = std::adjacent_find(from, constant) != constant;
      const int most = repeats ? 1 : std::min(kMostRows, rows - r);
      const auto is_alike = [&](int row) {
        return std::equal(from, to, variable + first[row], variable + first[row + 1]);
      };
      for (count = 1; count < most && is_alike(r + count);) ++count;
      const int width = to - from, varying = constant - from;
      panels_.push_back({r, count, first[r], width, varying});
      scratch_.resize(std::max<std::size_t>(scratch_.size(), count * width));
    }
  }

  void load(int lane, std::int64_t problem, const double* entries) {
    DDJAX_ISA::load(entries_.data(), lane, entries, problem, entries_.size());
  }

  void take_magnitudes(const Scalars& other) {
    DDJAX_ISA::take_magnitudes(entries_, other.entries_);
  }

  void apply(const Lanes* x, Lanes shift, Lanes* out) {
    for (const Panel& panel : panels_) {
      const std::int32_t* used = variable + panel.entry;
      const Lanes* A = &entries_[panel.entry];
      Lanes* sums = out + panel.row;
      if (panel.rows == 1) {
        Lanes sum = shift;
        for (int i = 0; i < panel.width; ++i) sum += A[i] * x[used[i]];
        *sums = sum;
      } else {
        for (int i = 0; i < panel.width; ++i) scratch_[i] = x[used[i]];
        multiply({A, panel.width}, panel.rows, {scratch_.data(), 0}, 1, panel.width,
                 [=](int r, int, Lanes v) { sums[r] = shift + v; });
      }
    }
  }

  // sum += A'X
  void add_adjoint(const Lanes* X, Lanes* sum) const {
    for (const Panel& panel : panels_) {
      const std::int32_t* used = variable + panel.entry;
      const Lanes* A = &entries_[panel.entry];
      if (panel.rows == 1)
        for (int i = 0; i < panel.varying; ++i) sum[used[i]] += A[i] * X[panel.row];
      else
        multiply(Columns{A, panel.width}, panel.varying, {X + panel.row, 0}, 1, panel.rows,
                 [=](int i, int, Lanes v) { sum[used[i]] += v; });
    }
  }

  // The lower triangle of H += A' X Y A.
  void add_schur(const Lanes* X, const Lanes* Y, Lanes* H) {
    const int n = variables_;
    for (const Panel& panel : panels_) {
      const std::int32_t* used = variable + panel.entry;
      const Lanes* A = &entries_[panel.entry];
      const int w = panel.varying;
      for (int r = 0; r < panel.rows; ++r) {
        const Lanes ratio = X[panel.row + r] * Y[panel.row + r];
        for (int i = 0; i < w; ++i) scratch_[r * w + i] = ratio * A[r * panel.width + i];
      }
      if (panel.rows == 1)
        for (int i = 0; i < w; ++i)
          for (int j = 0; j < w && used[j] <= used[i]; ++j)
            H[used[i] * n + used[j]] += scratch_[i] * A[j];
      else
        multiply(Columns{scratch_.data(), w}, w, Columns{A, panel.width}, kLower, panel.rows,
                 [=](int i, int j, Lanes v) {
                   if (j <= i) H[used[i] * n + used[j]] += v;
                 });
    }
  }

 private:
  // One row, or a dense matrix: consecutive rows with one entry each for the same variables.
  // The constants come after the `varying` columns.
  struct Panel {
    int row, rows, entry, width, varying;
  };
  static constexpr int kMostRows = 24;  // so that a panel stays in the cache

  int variables_;
  std::vector<Panel> panels_;
  Array entries_, scratch_;
};

}  // namespace ddjax::DDJAX_ISA
