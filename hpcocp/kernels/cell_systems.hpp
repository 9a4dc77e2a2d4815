// Small symmetric systems, one per cell, eliminated several cells at a time.
//
// A cell's matrix is the sum over t of weights[cell][t] × tensors[t]. It is quasi-definite in the order
// given, so it needs no pivoting.
#pragma once
#include <algorithm>
#include <cstdint>
#include <vector>

#include "simd.hpp"

namespace hpcocp {

class CellSystems {
 public:
  static constexpr int lanes = 4;  // cells at a time; wider vectors are slow wherever the processor lacks them

  CellSystems(const double* tensors, int terms, int size)
      : n_(size), terms_(terms), a_(size * (size + 1) / 2), x_(size), scaled_(panel * size), weights_(terms) {
    for (int i = 0; i < size; ++i)
      for (int j = 0; j <= i; ++j)
        for (int t = 0; t < terms; ++t) entries_.push_back(tensors[(t * size + i) * size + j]);
  }

  // Overwrites each of `vectors` [block][cell][unknown] with the solution that has it as right-hand side.
  VECTORISED void solve(const double* weights, std::int64_t cells, std::int64_t blocks, double* vectors) {
    for (std::int64_t first = 0; first < cells; first += lanes) {
      const int count = std::min<std::int64_t>(lanes, cells - first);
      eliminate(weights + first * terms_, count, n_);
      for (std::int64_t block = 0; block < blocks; ++block) substitute(vectors + (block * cells + first) * n_, count);
    }
  }

  // The Schur complement on the last `kept` unknowns. Each cell's go to its own `places` in the result.
  VECTORISED void condense(const double* weights, std::int64_t cells, int kept, const std::int64_t* places, double* out) {
    const int gone = n_ - kept;
    for (std::int64_t first = 0; first < cells; first += lanes) {
      const int count = std::min<std::int64_t>(lanes, cells - first);
      eliminate(weights + first * terms_, count, gone);
      for (int l = 0; l < count; ++l) {
        const std::int64_t* place = places + (first + l) * kept;
        double* own = out + (first + l) * kept * kept;
        for (int i = 0; i < kept; ++i)
          for (int j = 0; j <= i; ++j) own[place[i] * kept + place[j]] = own[place[j] * kept + place[i]] = at(gone + i, gone + j)[l];
      }
    }
  }

 private:
  typedef double Vector __attribute__((vector_size(lanes * sizeof(double))));
  struct alignas(64) Lanes { Vector v; };
  static constexpr int panel = 4;  // columns that are updated together, in registers
  int n_, terms_;
  std::vector<double> entries_;  // [place in the lower triangle][term]
  std::vector<Lanes> a_, x_, scaled_, weights_;

  INLINED Vector& at(int i, int j) { return a_[i * (i + 1) / 2 + j].v; }

  // L D Lᵀ in the lower triangle, for the first `pivots` columns.
  INLINED void eliminate(const double* weights, int count, int pivots) {
    for (int l = 0; l < lanes; ++l)
      for (int t = 0; t < terms_; ++t) weights_[t].v[l] = weights[std::min(l, count - 1) * terms_ + t];
    const double* entry = entries_.data();
    for (Lanes& each : a_) {
      Vector sum{};
      for (int t = 0; t < terms_; ++t) sum += *entry++ * weights_[t].v;
      each.v = sum;
    }
    for (int first = 0; first < n_; first += panel) {
      const int last = std::min(first + panel, n_);
      update_panel(first, last, std::min(first, pivots));
      for (int k = first; k < std::min(last, pivots); ++k) {
        const Vector inverse = 1.0 / at(k, k);
        for (int i = k + 1; i < n_; ++i) {
          x_[i].v = at(i, k);
          const Vector factor = at(i, k) *= inverse;
          for (int j = k + 1; j <= std::min(i, last - 1); ++j) at(i, j) -= factor * x_[j].v;
        }
      }
    }
  }

  // Takes the first `done` columns of L D Lᵀ off the columns from `first` to `last`, two rows at a time.
  INLINED void update_panel(int first, int last, int done) {
    for (int k = 0; k < done; ++k)
      for (int c = 0; c < panel; ++c) scaled_[k * panel + c].v = at(std::min(first + c, last - 1), k) * at(k, k);
    for (int i = first; i < n_; i += 2) {
      const int next = std::min(i + 1, n_ - 1);
      Vector upper[panel] = {}, lower[panel] = {};
      for (int k = 0; k < done; ++k) {
        const Vector a = at(i, k), b = at(next, k);
#pragma GCC unroll 4
        for (int c = 0; c < panel; ++c) upper[c] += a * scaled_[k * panel + c].v, lower[c] += b * scaled_[k * panel + c].v;
      }
      for (int j = first; j < last; ++j) {
        if (j <= i) at(i, j) -= upper[j - first];
        if (j <= next && next > i) at(next, j) -= lower[j - first];
      }
    }
  }

  INLINED void substitute(double* vectors, int count) {
    for (int l = 0; l < lanes; ++l)
      for (int i = 0; i < n_; ++i) x_[i].v[l] = vectors[std::min(l, count - 1) * n_ + i];
    for (int i = 0; i < n_; ++i) {
      Vector sum = x_[i].v;
      for (int k = 0; k < i; ++k) sum -= at(i, k) * x_[k].v;
      x_[i].v = sum;
    }
    for (int i = 0; i < n_; ++i) x_[i].v /= at(i, i);
    for (int k = n_ - 1; k > 0; --k) {
      const Vector known = x_[k].v;
      for (int i = 0; i < k; ++i) x_[i].v -= at(k, i) * known;
    }
    for (int l = 0; l < count; ++l)
      for (int i = 0; i < n_; ++i) vectors[l * n_ + i] = x_[i].v[l];
  }
};

}  // namespace hpcocp
