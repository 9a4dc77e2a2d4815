// Bounds on all derivatives of a function on a simplex, which give Taylor's remainder of any order.
//
// Let d_i lead from the simplex's centre to its corner i. Entry k is at least |D^k f(x)[d_i, d_j, ...]|/k!, for all x in
// the simplex and any k of those vectors. So f lies within entry k times ‖x − centre‖^k of a polynomial of degree
// k − 1, where ‖v‖ is the least Σ|z_i| with v = Σ z_i d_i. Entries combine as the coefficients of power series do.
#pragma once
#include "tape.hpp"

namespace hpcocp {

constexpr int highest_order = 16;
using Four = double __attribute__((vector_size(4 * sizeof(double)), aligned(sizeof(double)), may_alias));

INLINED Four raised(Four bounds) {
  const Four more = bounds * raising;
  return bounds == 0 ? bounds : more < least_bound ? Four{} + least_bound : more;
}

struct Series {
  static constexpr int fours = highest_order / 4;
  alignas(32) std::array<double, highest_order> entries{};  // from order 1
  int degree = 0;                                           // the entries beyond are zero

  INLINED double operator[](int order) const { return entries[order - 1]; }
  INLINED Four four(int k) const { return *reinterpret_cast<const Four*>(&entries[4 * k]); }
  // Sets each four entries to bounds(k), raised.
  template <class Bounds> INLINED void set(Bounds bounds) {
#pragma GCC unroll 4
    for (int k = 0; k < fours; ++k) *reinterpret_cast<Four*>(&entries[4 * k]) = raised(bounds(k));
  }
  INLINED double sum() const {
    const Four total = (four(0) + four(1)) + (four(2) + four(3));
    return (total[0] + total[1]) + (total[2] + total[3]);
  }
};

// Entry k is radius^k.
INLINED Series powers(double radius) {
  const double square = radius * radius, fourth = square * square;
  Four next{radius, square, radius * square, fourth};
  Series result{{}, highest_order};
  result.set([&](int) INLINE {
    const Four now = next;
    next *= fourth;
    return now + least_bound;
  });
  return result;
}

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
  return raised(longest + 4 * placing_error);
}

// On a piece whose radius has these powers.
INLINED Series scaled(Series a, const Series& powers) {
  a.set([&](int k) INLINE { return a.four(k) == 0 ? Four{} : a.four(k) * powers.four(k); });
  return a;
}

INLINED Series operator+(Series a, const Series& b) {
  a.degree = std::max(a.degree, b.degree);
  a.set([&](int k) INLINE { return a.four(k) + b.four(k); });
  return a;
}

// Leibniz's rule, for functions whose own sizes are at most A and B.
INLINED Series product(double A, const Series& a, double B, const Series& b) {
  Four sums[Series::fours];
  for (int k = 0; k < Series::fours; ++k) sums[k] = A * b.four(k) + B * a.four(k);
  const Series &few = a.degree < b.degree ? a : b, &many = a.degree < b.degree ? b : a;
  if (few.degree > 0) {
    double shifted[2 * highest_order] = {};
    std::copy_n(many.entries.begin(), highest_order, shifted + highest_order);
    for (int order = 1; order <= few.degree; ++order)
#pragma GCC unroll 4
      for (int k = 0; k < Series::fours; ++k) sums[k] += few[order] * *reinterpret_cast<const Four*>(&shifted[highest_order + 4 * k - order]);
  }
  Series result{{}, std::min(a.degree + b.degree, highest_order)};
  result.set([&](int k) INLINE { return sums[k]; });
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
  if (f.scale != 1) a.set([&](int k) INLINE { return a.four(k) / f.scale; });
  if (a.degree == 1) return a[1] == 0 ? Series{} : scaled(f.series, powers(a[1]));
  Series result;
  for (int j = f.series.degree; j >= 1; --j) result = product(f.series[j], result, 0, a);
  return result;
}

// Of a polynomial on whole simplices, on each of which its coefficients lie within `width` of each other.
// They may be off by `error`. Four simplices go at once.
WITH_FMA inline Series series_of(const Polynomial& field, Simplices simplices, double width, double error = 0) {
  const Lattice& space = *field.space;
  static const std::array<Corners, 4> all_spokes{{{}, spokes({}, 1), spokes({}, 2), spokes({}, 3)}};
  const Corners& directions = all_spokes[space.dimension];
  Four offsets[max_lattice_size], largest[max_degree + 1] = {};
  for (size_t first = 0; first < simplices.size(); first += 4) {
    const double* c[4];
    for (size_t lane = 0; lane < 4; ++lane) c[lane] = field.on(simplices[std::min(first + lane, simplices.size() - 1)]);
    for (int b = 0; b < space.size; ++b) offsets[b] = Four{c[0][b], c[1][b], c[2][b], c[3][b]} - Four{*c[0], *c[1], *c[2], *c[3]};
    blossoms(space, offsets, directions, space.dimension + 1, [&](int k, const Four* values, int count) INLINE {
      Four most = largest[k];
      for (int n = 0; n < count; ++n) most = values[n] > most ? values[n] : most, most = -values[n] > most ? -values[n] : most;
      largest[k] = most;
    });
  }
  // A step takes 8 roundings, with those of the d_i, and can grow its input by Σ|d_i| ≤ 3/2.
  Series result{{}, space.degree};
  double rounding = 9 * roundoff * raised(width) + 2 * error;
  for (int k = 1; k <= space.degree; ++k)
    result.entries[k - 1] = raised(lattice(1, space.degree).multinomials[k] * (Range::of_all(largest[k], 4).upper + k * (rounding *= 1.5)));
  return result;
}

}  // namespace hpcocp
