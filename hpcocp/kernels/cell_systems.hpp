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

  CellSystems(const double* tensors, int terms, int size) : n_(size), terms_(terms), a_(size * size), x_(size), weights_(terms) {
    for (int t = 0; t < terms; ++t)
      for (int i = 0; i < size; ++i)
        for (int j = 0; j <= i; ++j)
          if (const double value = tensors[(t * size + i) * size + j]; value != 0) entries_.push_back({t, i * size + j, value});
  }

  // Overwrites each row of `vectors` with the solution that has it as right-hand side.
  VECTORISED void solve(const double* weights, std::int64_t cells, double* vectors) {
    for (std::int64_t first = 0; first < cells; first += lanes) {
      const int count = std::min<std::int64_t>(lanes, cells - first);
      eliminate(weights + first * terms_, count, n_);
      for (int l = 0; l < lanes; ++l)
        for (int i = 0; i < n_; ++i) x_[i].v[l] = vectors[(first + std::min(l, count - 1)) * n_ + i];
      for (int i = 0; i < n_; ++i)
        for (int k = 0; k < i; ++k) x_[i].v -= at(i, k) * x_[k].v;
      for (int i = n_ - 1; i >= 0; --i) {
        x_[i].v /= at(i, i);
        for (int k = i + 1; k < n_; ++k) x_[i].v -= at(k, i) * x_[k].v;
      }
      for (int l = 0; l < count; ++l)
        for (int i = 0; i < n_; ++i) vectors[(first + l) * n_ + i] = x_[i].v[l];
    }
  }

  // The Schur complement on the last `kept` unknowns.
  VECTORISED void condense(const double* weights, std::int64_t cells, int kept, double* out) {
    const int gone = n_ - kept;
    for (std::int64_t first = 0; first < cells; first += lanes) {
      const int count = std::min<std::int64_t>(lanes, cells - first);
      eliminate(weights + first * terms_, count, gone);
      for (int l = 0; l < count; ++l)
        for (int i = 0; i < kept; ++i)
          for (int j = 0; j < kept; ++j) out[((first + l) * kept + i) * kept + j] = at(gone + std::max(i, j), gone + std::min(i, j))[l];
    }
  }

 private:
  typedef double Vector __attribute__((vector_size(lanes * sizeof(double))));
  struct alignas(64) Lanes { Vector v; };
  struct Entry { int term, position; double value; };
  int n_, terms_;
  std::vector<Entry> entries_;
  std::vector<Lanes> a_, x_, weights_;

  INLINED Vector& at(int i, int j) { return a_[i * n_ + j].v; }

  // L D Lᵀ in the lower triangle, for the first `pivots` columns.
  INLINED void eliminate(const double* weights, int count, int pivots) {
    for (int l = 0; l < lanes; ++l)
      for (int t = 0; t < terms_; ++t) weights_[t].v[l] = weights[std::min(l, count - 1) * terms_ + t];
    for (int i = 0; i < n_; ++i)
      for (int j = 0; j <= i; ++j) at(i, j) = Vector{};
    for (const Entry& entry : entries_) a_[entry.position].v += entry.value * weights_[entry.term].v;
    for (int k = 0; k < pivots; ++k) {
      const Vector inverse = 1.0 / at(k, k);
      for (int i = k + 1; i < n_; ++i) {
        x_[i].v = at(i, k);
        const Vector factor = at(i, k) *= inverse;
        for (int j = k + 1; j <= i; ++j) at(i, j) -= factor * x_[j].v;
      }
    }
  }
};

}  // namespace hpcocp
