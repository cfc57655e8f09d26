// All constraints of a program as one linear map F, and the algebra of its values.
//
// A value is one array: each block as a full matrix, then the scalar inequalities, which behave as
// a diagonal matrix.
#pragma once

#include <utility>

#include "block.h"
#include "jobs.h"
#include "scalars.h"

namespace ddjax::DDJAX_ISA {

class Cones {
 public:
  explicit Cones(Reader words)
      : variables(words.number()), count_(words.number()), scalars_(words, variables) {
    int largest = 0;
    for (int b = 0; b < count_; ++b) {
      const int n = blocks_.emplace_back(words, variables).size;
      order += n;
      matrices_ += n * n;
      largest = n > largest ? n : largest;
    }
    order += scalars_.rows;
    length = matrices_ + scalars_.rows;
    scratch_.resize(largest * largest);
  }

  const int variables;
  int order = 0;   // the number of eigenvalues of a value
  int length = 0;  // the number of its entries

  void load(int lane, std::int64_t problem, const double* scalars, const double* const* blocks) {
    scalars_.load(lane, problem, scalars);
    for (int b = 0; b < count_; ++b)
      blocks_[b].load(lane, problem, blocks[2 * b], blocks[2 * b + 1]);
  }

  // Become the map whose numbers are the absolute values of another's.
  void take_magnitudes(const Cones& other) {
    scalars_.take_magnitudes(other.scalars_);
    for (int b = 0; b < count_; ++b) blocks_[b].take_magnitudes(other.blocks_[b]);
  }

  // out = F(x) + shift·I. x ends with the weight of the constant: 1 for a point, 0 for a direction.
  void apply(const Array& x, Lanes shift, Array& out) {
    const bool is_point = x[variables][0] != 0;
    each_block([&](Block& block, int at) { block.apply(x.data(), is_point, shift, &out[at]); });
    scalars_.apply(x.data(), shift, out.data() + matrices_);
  }

  // sum[k] += tr(F_k X). The last entry of `sum`, that of the constant, is left undefined.
  void add_adjoint(const Array& X, Array& sum) {
    each_block([&](Block& block, int at) { block.add_adjoint(&X[at], sum.data()); });
    scalars_.add_adjoint(X.data() + matrices_, sum.data());
  }

  // The lower triangle of the Schur complement H[k][l] = tr(F_k X F_l Y).
  void schur(const Array& X, const Array& Y, Array& H) {
    for (int k = 0; k < variables; ++k)
      for (int l = 0; l <= k; ++l) H[k * variables + l] = Lanes{};
    each_block([&](Block& block, int at) { block.add_schur(&X[at], &Y[at], H.data()); });
    scalars_.add_schur(X.data() + matrices_, Y.data() + matrices_, H.data());
  }

  void identity(Array& out) {
    for (int i = 0; i < length; ++i) out[i] = all(i >= matrices_);
    each_block([&](Block& block, int at) {
      for (int i = 0; i < block.size; ++i) out[at + i * (block.size + 1)] = all(1);
    });
  }

  void inverse(const Array& X, Array& out) {
    each_block([&](Block& block, int at) {
      with_size(block.size,
                [&](auto N) { invert<N>(&X[at], block.size, &out[at], scratch_.data()); });
    });
    for (int i = matrices_; i < length; ++i) out[i] = 1 / X[i];
  }

  // out = X Y'
  void product(const Array& X, const Array& Y, Array& out) {
    each_block([&](Block& block, int at) { square_product(&X[at], &Y[at], block.size, &out[at]); });
    for (int i = matrices_; i < length; ++i) out[i] = X[i] * Y[i];
  }

  // out = entry(index, mean of X and X' there), where `entry` treats mirrored indices alike.
  template <class Entry>
  void symmetrise(const Array& X, Array& out, Entry entry) {
    each_block([&](Block& block, int at) {
      const int n = block.size;
      for (int i = 0; i < n; ++i)
        for (int j = 0; j <= i; ++j) {
          const int lower = at + i * n + j, upper = at + j * n + i;
          out[lower] = out[upper] = entry(lower, 0.5 * (X[lower] + X[upper]));
        }
    });
    for (int i = matrices_; i < length; ++i) out[i] = entry(i, X[i]);
  }

  // X ← the diagonal matrix of its row sums, times a factor for each block and one for the scalars.
  void to_row_sums(Array& X, const double* factor) {
    each_block([&](Block& block, int at) {
      for (int i = 0, n = block.size; i < n; ++i) {
        Lanes *row = &X[at + i * n], sum = {};
        for (int j = 0; j < n; ++j) sum += std::exchange(row[j], Lanes{});
        row[i] = *factor * sum;
      }
      ++factor;
    });
    for (int i = matrices_; i < length; ++i) X[i] *= *factor;
  }

  // tr((X − shift·I)²)
  Lanes squared_distance(const Array& X, Lanes shift) {
    Lanes sum = {};
    each_block([&](Block& block, int at) {
      const int n = block.size;
      for (int i = 0; i < n; ++i) {
        for (int j = 0; j < i; ++j) sum += 2 * X[at + i * n + j] * X[at + j * n + i];
        sum += (X[at + i * n + i] - shift) * (X[at + i * n + i] - shift);
      }
    });
    for (int i = matrices_; i < length; ++i) sum += (X[i] - shift) * (X[i] - shift);
    return sum;
  }

  // The lanes in which X + step·dX is positive definite.
  Mask interior(const Array& X, const Array& dX, Lanes step) {
    Mask inside = ~Mask{};
    each_block([&](Block& block, int at) {
      inside &= with_size(block.size, [&](auto N) {
        return definite<N>(&X[at], &dX[at], step, block.size, scratch_.data());
      });
    });
    for (int i = matrices_; i < length; ++i) inside &= X[i] + step * dX[i] > 0;
    return inside;
  }

 private:
  // Calls body(block, where its matrix starts in a value).
  template <class Body>
  void each_block(Body body) {
    int at = 0;
    for (Block& block : blocks_) {
      body(block, at);
      at += block.size * block.size;
    }
  }

  int count_, matrices_ = 0;
  Scalars scalars_;
  std::vector<Block> blocks_;
  Array scratch_;
};

}  // namespace ddjax::DDJAX_ISA
