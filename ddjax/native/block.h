// One semidefinite block, B M(x) B' with B = [I U], as a linear map of (x, 1).
#pragma once

#include <algorithm>

#include "dense.h"
#include "layout.h"

namespace ddjax::DDJAX_ISA {

class Block : public BlockLayout {
 public:
  Block(Reader& words, int variables)
      : BlockLayout(words, variables),
        variables_(variables),
        width_(size + directions),
        U_(size * directions),
        Ut_(size * directions),
        weight_(first[variables + 1]),
        per_atom_(atoms),
        wide_(std::max(size, 3) * directions),
        square_(2 * size * size),
        own_(*this, variables) {
    for (int e = 0; e < first[variables]; ++e) {
      varying_.atoms = std::max(varying_.atoms, atom[e] + 1);
      varying_.directions = std::max(varying_.directions, right[atom[e]] - size + 1);
    }
  }

  void load(int lane, std::int64_t problem, const double* U, const double* entries) {
    DDJAX_ISA::load(U_.data(), lane, U, problem, U_.size());
    DDJAX_ISA::load(weight_.data(), lane, entries, problem, weight_.size());
    for (int i = 0; i < size; ++i)
      for (int c = 0; c < directions; ++c)
        Ut_[c * size + i][lane] = U[(problem * size + i) * directions + c];
  }

  void take_magnitudes(const Block& other) {
    DDJAX_ISA::take_magnitudes(U_, other.U_);
    DDJAX_ISA::take_magnitudes(Ut_, other.Ut_);
    DDJAX_ISA::take_magnitudes(weight_, other.weight_);
  }

  // out = Σ x_k F_k + shift·I, with the constant F_0 if asked.
  void apply(const Lanes* x, bool with_constant, Lanes shift, Lanes* out) {
    for (Lanes& sum : per_atom_) sum = Lanes{};
    for (int k = 0; k < variables_; ++k) add_atoms(k, x[k]);
    if (with_constant) add_atoms(variables_, all(1));
    sum_atoms(with_constant ? Extent{atoms, directions} : varying_, shift, out);
  }

  // sum[k] += tr(F_k X) for a symmetric X.
  void add_adjoint(const Lanes* X, Lanes* sum) {
    read_atoms(X, varying_.atoms);
    for (int k = 0; k < variables_; ++k) sum[k] += 2 * weighted_sum(k);
  }

  // H[k][l] += tr(F_k X F_l Y) for l ≤ k, from tr(F_k X atom Y) for each atom.
  // Atoms are sorted by first use, so the variables up to k need only the first `used` of them.
  void add_schur(const Lanes* X, const Lanes* Y, Lanes* H) {
    for (Array* G : {&gram_X_, &gram_Y_}) G->resize(width_ * width_);
    gram(X, gram_X_.data());
    gram(Y, gram_Y_.data());
    for (int k = 0, used = 0; k < variables_; ++k) {
      const std::int64_t entries = first[k + 1] - first[k];
      if (entries == 0) continue;
      for (int e = first[k]; e < first[k + 1]; ++e) used = atom[e] < used ? used : atom[e] + 1;
      const bool own = k >= own_.variable && k < own_.variable + own_.count;
      if (3 * entries * used > std::int64_t{size} * size * width_)
        dense_row(k, used, X, Y);
      else
        sparse_row(k, own ? own_.atom : used);
      for (int l = 0; l < (own ? own_.variable : k + 1); ++l)
        H[k * variables_ + l] += weighted_sum(l);
    }
    add_rank_one_schur(H);
  }

 private:
  // So many of the first atoms and directions.
  struct Extent {
    int atoms = 0, directions = 0;
  };

  void add_atoms(int k, Lanes x) {
    for (int e = first[k]; e < first[k + 1]; ++e) per_atom_[atom[e]] += weight_[e] * x;
  }

  Lanes weighted_sum(int k) const {
    Lanes sum = {};
    for (int e = first[k]; e < first[k + 1]; ++e) sum += weight_[e] * per_atom_[atom[e]];
    return sum;
  }

  // out = Σ per_atom[a]·atom a + shift·I. The atoms with a dense direction add up to V U' + U V'.
  void sum_atoms(Extent extent, Lanes shift, Lanes* __restrict out) {
    const int n = size, d = directions, atoms = extent.atoms;
    Lanes* V = wide_.data();
    for (Lanes& entry : wide_) entry = Lanes{};
    for (int a = 0; a < atoms; ++a) {
      const int i = left[a], c = right[a] - n;
      const Lanes weight = per_atom_[a];
      if (c < 0) continue;
      if (i < n)
        V[i * d + c] += weight;
      else
        for (int r = 0; r < n; ++r) V[r * d + c] += weight * Ut_[(i - n) * n + r];
    }
    multiply({V, d}, n, {U_.data(), d}, n, extent.directions,
             [=](int i, int j, Lanes v) { out[i * n + j] = v; });
    for (int a = 0; a < atoms; ++a)
      if (right[a] < n) out[left[a] * n + right[a]] += per_atom_[a];
    add_transpose(out, n);
    for (int i = 0; i < n; ++i) out[i * n + i] += shift;
  }

  // per_atom[a] = b_i' X b_j for the first `count` atoms and a symmetric X.
  void read_atoms(const Lanes* X, int count) {
    const int n = size;
    Lanes* UX = wide_.data();
    multiply({Ut_.data(), n}, varying_.directions, {X, n}, n, n,
             [=](int c, int i, Lanes v) { UX[c * n + i] = v; });
    for (int a = 0; a < count; ++a) {
      const int i = left[a], j = right[a];
      per_atom_[a] = j < n   ? X[i * n + j]
                     : i < n ? UX[(j - n) * n + i]
                             : dot(UX + (j - n) * n, &Ut_[(i - n) * n], n);
    }
  }

  // For two atoms the trace is four products of entries of B'XB and B'YB.
  void sparse_row(int k, int used) {
    Lanes* __restrict sum = per_atom_.data();
    for (int e = first[k]; e < first[k + 1]; ++e) {
      const int i = left[atom[e]], j = right[atom[e]];
      const Lanes *Xi = &gram_X_[i * width_], *Xj = &gram_X_[j * width_];
      const Lanes *Yi = &gram_Y_[i * width_], *Yj = &gram_Y_[j * width_];
      const Lanes weight = i == j ? 2 * weight_[e] : weight_[e];
      const bool more = e > first[k];
      for (int a = 0; a < used; ++a) {
        const int l = left[a], r = right[a];
        Lanes product = Xi[l] * Yj[r] + Xi[r] * Yj[l];
        if (i != j) product += Xj[l] * Yi[r] + Xj[r] * Yi[l];
        sum[a] = more ? sum[a] + weight * product : weight * product;
      }
    }
  }

  // For a variable with many entries it is cheaper to form Y F_k X.
  void dense_row(int k, int used, const Lanes* X, const Lanes* Y) {
    Lanes *F = square_.data(), *XF = F + size * size;
    for (Lanes& sum : per_atom_) sum = Lanes{};
    add_atoms(k, all(1));
    sum_atoms(varying_, Lanes{}, F);
    square_product(X, F, size, XF);
    square_product(Y, XF, size, F);
    add_transpose(F, size);
    read_atoms(F, used);
  }

  // Among variables of rank one, F_k = 2 w_k u_k u_k', the trace is 4 w_k w_l u_k'X u_l u_k'Y u_l.
  // Three rows at a time stay in the cache.
  void add_rank_one_schur(Lanes* H) {
    const int n = size, w = width_, count = own_.count, stride = variables_;
    const Lanes* weight = weight_.data() + first[own_.variable];
    const Rows Ut{Ut_.data() + own_.direction * n, n};
    Lanes* strip = wide_.data();
    for (int k = 0; k < count; k += 3) {
      const int rows = std::min(3, count - k), at = (n + own_.direction + k) * w;
      Lanes* out = H + (own_.variable + k) * stride + own_.variable;
      multiply({&gram_X_[at], w}, rows, Ut, k + rows, n,
               [=](int i, int l, Lanes v) { strip[i * count + l] = 4 * weight[k + i] * v; });
      multiply({&gram_Y_[at], w}, rows, Ut, k + rows, n, [=](int i, int l, Lanes v) {
        out[i * stride + l] += strip[i * count + l] * weight[l] * v;
      });
    }
  }

  // G = B' X B, but for the products among the directions of rank one.
  void gram(const Lanes* X, Lanes* G) const {
    const int n = size, w = width_;
    for (int i = 0; i < n; ++i)
      for (int j = 0; j < n; ++j) G[i * w + j] = X[i * n + j];
    const Rows Ut{Ut_.data(), n};
    multiply(Ut, varying_.directions, {X, n}, n, n,
             [=](int c, int i, Lanes v) { G[(n + c) * w + i] = G[i * w + n + c] = v; });
    Lanes* corner = G + n * w + n;
    const auto fill = [&](int begin, int end, int columns) {
      multiply({G + (n + begin) * w, w}, end - begin, Ut, columns, n, [=](int i, int j, Lanes v) {
        corner[(begin + i) * w + j] = corner[j * w + begin + i] = v;
      });
    };
    const int all = varying_.directions, begin = own_.count ? own_.direction : all;
    fill(0, begin, kLower);
    fill(begin, begin + own_.count, begin);
    fill(begin + own_.count, all, all);
  }

  int variables_, width_;
  Extent varying_;  // what the variables use; the rest serves the constant alone
  Array U_, Ut_, weight_;
  Array per_atom_, wide_, square_, gram_X_, gram_Y_;  // scratch
  RankOne own_;
};

}  // namespace ddjax::DDJAX_ISA
