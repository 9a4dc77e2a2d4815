// Bounds on all derivatives of a function on a simplex, which give Taylor's remainder of any order.
//
// Let d_i lead from the simplex's centre to its corner i. Entry k is at least |D^k f(x)[d_i, d_j, ...]|/k!, for all x in
// the simplex and any k of those vectors. So f lies within entry k times ‖x − centre‖^k of a polynomial of degree
// k − 1, where ‖v‖ is the least Σ|z_i| with v = Σ z_i d_i. Entries combine as the coefficients of power series do.
#pragma once
#include "tape.hpp"

namespace hpcocp {

constexpr int highest_order = 16;
using ByOrder = std::array<double, highest_order>;  // from order 1

struct Series {
  ByOrder entries{};
  int degree = 0;  // the entries beyond are zero

  INLINED double operator[](int order) const { return entries[order - 1]; }
  INLINED void raise() {
    for (double& entry : entries) entry = raised(entry);
  }
  INLINED double sum() const {
    double total = 0;
#pragma omp simd reduction(+ : total)
    for (int k = 0; k < highest_order; ++k) total += entries[k];
    return total;
  }
};

// ‖point − centre‖ for barycentric coordinates; for a difference of points, its own norm.
INLINED double norm(Barycentric point, int dimension) {
  const auto [a, b, c, d] = point;
  if (dimension < 3) return dimension == 1 ? std::abs(a - b) : std::max(std::max(a, b), c) - std::min(std::min(a, b), c);
  return std::max(std::max(std::abs(a + b - c - d), std::abs(a - b + c - d)), std::abs(a - b - c + d));
}

// The vectors d_i of a piece.
INLINED Corners spokes(const Piece& piece, int dimension) {
  Corners found{};
  for (int i = 0; i <= dimension; ++i) {
    for (int j = 0; j <= dimension; ++j)
      for (int c = 0; c < 4; ++c) found[i][c] += piece.corners[i][c] - piece.corners[j][c];
    for (int c = 0; c < 4; ++c) found[i][c] /= dimension + 1;
  }
  return found;
}

// The longest of them, in the norm of the simplex that holds the piece.
INLINED double radius(const Piece& piece, int dimension) {
  if (piece.whole()) return 1;
  double longest = 0;
  for (const Barycentric& spoke : spokes(piece, dimension)) longest = std::max(longest, norm(spoke, dimension));
  return raised(longest + 4 * position_error);
}

// On a piece of that radius.
INLINED Series scaled(Series a, double radius) {
  double factor = 1;
  for (int k = 0; k < a.degree; ++k) a.entries[k] *= factor = raised(factor * radius);
  a.raise();
  return a;
}

INLINED Series operator+(const Series& a, const Series& b) {
  Series sum{{}, std::max(a.degree, b.degree)};
  for (int k = 0; k < highest_order; ++k) sum.entries[k] = raised(a.entries[k] + b.entries[k]);
  return sum;
}

// Leibniz's rule, for functions whose own sizes are at most A and B.
INLINED Series product(double A, const Series& a, double B, const Series& b) {
  Series result{{}, std::min(a.degree + b.degree, highest_order)};
  for (int k = 0; k < highest_order; ++k) result.entries[k] = A * b.entries[k] + B * a.entries[k];
  const Series &few = a.degree < b.degree ? a : b, &many = a.degree < b.degree ? b : a;
  double shifted[2 * highest_order] = {};
  std::copy_n(many.entries.begin(), highest_order, shifted + highest_order);
  for (int order = 1; order <= few.degree; ++order)
#pragma omp simd
    for (int k = 0; k < highest_order; ++k) result.entries[k] += few[order] * shifted[highest_order + k - order];
  result.raise();
  return result;
}

// Of a function f on a range: entry j is at least |f^(j)| scale^j/j!.
struct Derivatives {
  Series series;
  double scale = 1;

  INLINED double slope() const { return series.degree == 0 ? 0 : raised(series[1] / scale); }
};

// The chain rule: Σ f_j (a/scale)^j.
INLINED Series composed(const Derivatives& f, Series a) {
  for (double& entry : a.entries) entry /= f.scale;
  a.raise();
  if (a.degree == 1) return scaled(f.series, a[1]);
  Series result;
  for (int j = f.series.degree; j >= 1; --j) result = product(f.series[j], result, 0, a);
  return result;
}

// Of a polynomial on whole simplices, on each of which its coefficients lie within `width` of each other.
VECTORISED inline Series series_of(const Polynomial& field, Simplices simplices, double width) {
  using Four = double __attribute__((vector_size(4 * sizeof(double))));  // so many simplices go at once
  const Lattice& space = *field.space;
  static const std::array<Corners, 4> all_spokes{{{}, spokes({}, 1), spokes({}, 2), spokes({}, 3)}};
  const Corners& directions = all_spokes[space.dimension];
  Four offsets[max_lattice_size], largest[max_degree + 1] = {};
  for (size_t first = 0; first < simplices.size(); first += 4) {
    const double* c[4];
    for (size_t lane = 0; lane < 4; ++lane) c[lane] = field.on(simplices[std::min(first + lane, simplices.size() - 1)]);
    for (int b = 0; b < space.size; ++b) offsets[b] = Four{c[0][b], c[1][b], c[2][b], c[3][b]} - Four{*c[0], *c[1], *c[2], *c[3]};
    blossoms(space, offsets, directions, space.dimension + 1, [&](int k, const Four* values, int count) __attribute__((always_inline)) {
      Four most = largest[k];
      for (int n = 0; n < count; ++n) most = values[n] > most ? values[n] : most, most = -values[n] > most ? -values[n] : most;
      largest[k] = most;
    });
  }
  // A step takes 8 roundings, with those of the d_i, and can grow its input by Σ|d_i| ≤ 3/2.
  Series result{{}, space.degree};
  double rounding = 9 * roundoff * raised(width);
  for (int k = 1; k <= space.degree; ++k)
    result.entries[k - 1] = raised(lattice(1, space.degree).multinomials[k] * (Range::of_all(largest[k], 4).upper + k * (rounding *= 1.5)));
  return result;
}

}  // namespace hpcocp
