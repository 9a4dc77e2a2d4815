// Questions about the zero set of one Bernstein polynomial on a simplex.
#pragma once
#include "bernstein.hpp"

namespace hpcocp {

constexpr int max_level_set_degree = 6, max_level_set_size = 84;

struct Edge { int from, to; };
constexpr Edge edges[6] = {{0, 1}, {0, 2}, {1, 2}, {0, 3}, {1, 3}, {2, 3}};
constexpr int edge_count(int dimension) { return dimension * (dimension + 1) / 2; }

// Per edge: how steeply a polynomial crosses lines along that edge, from 0 (not monotone) to 1.
using Steepness = std::array<double, 6>;
constexpr Steepness any_direction{1, 1, 1, 1, 1, 1};

inline Steepness common(Steepness a, const Steepness& b) {
  for (int e = 0; e < 6; ++e) a[e] = std::min(a[e], b[e]);
  return a;
}

// The best edge, or -1 if there is none.
inline int steepest(const Steepness& steepness, int dimension) {
  const auto best = std::max_element(steepness.begin(), steepness.begin() + edge_count(dimension));
  return *best > 0 ? int(best - steepness.begin()) : -1;
}

struct LevelSet {
  const Lattice* space;
  double noise;  // coefficients below this count as zero
  std::array<double, max_level_set_size> c;

  bool changes_sign() const {
    const auto [low, high] = std::minmax_element(c.begin(), c.begin() + space->size);
    return *low < -noise && *high > noise;
  }

  // `flat` is the score of an edge along which the polynomial is constant.
  Steepness steepness(double flat = 0.5) const {
    Steepness result{};
    double low[6], high[6], largest = 0;
    const int count = edge_count(space->dimension);
    for (int e = 0; e < count; ++e) {
      low[e] = HUGE_VAL, high[e] = -HUGE_VAL;
      for (int b = 0; b < space->size; ++b) {
        MultiIndex next = space->indices[b];
        if (next[edges[e].from]-- == 0) continue;
        ++next[edges[e].to];
        const double slope = c[space->position(next)] - c[b];
        low[e] = std::min(low[e], slope), high[e] = std::max(high[e], slope);
      }
      largest = std::max({largest, high[e], -low[e]});
    }
    for (int e = 0; e < count; ++e) {
      const double least = std::max(low[e], -high[e]), most = std::max(high[e], -low[e]);
      // A polynomial that is constant along the lines has no root on them, which serves as well.
      // A slope that varies much means a tangent nearby, where Gauss rules converge slowly.
      result[e] = most <= 2 * noise ? flat : least >= 0.25 * most ? least / largest : 0;
    }
    return result;
  }

  bool transversal() const { return steepest(steepness(0), space->dimension) >= 0; }

  bool planar() const {
    for (int b = 0; b < space->size; ++b) {
      double linear = 0;
      for (int i = 0; i <= space->dimension; ++i) linear += space->indices[b][i] * c[space->vertex(i)];
      if (std::abs(linear / space->degree - c[b]) > 2 * noise) return false;
    }
    return true;
  }

  // This polynomial less the multiple of another that is most like it. It vanishes where the two zero sets meet.
  struct Elimination { double factor, squared_cosine; };
  Elimination eliminate(const LevelSet& other, LevelSet& rest) const {
    const int n = space->size;
    double mean = 0, other_mean = 0, aa = 0, ab = 0, bb = 0;
    for (int b = 0; b < n; ++b) mean += c[b] / n, other_mean += other.c[b] / n;
    for (int b = 0; b < n; ++b) {
      const double x = c[b] - mean, y = other.c[b] - other_mean;
      aa += x * x, ab += x * y, bb += y * y;
    }
    rest.space = space, rest.noise = noise + std::abs(ab / bb) * other.noise;
    for (int b = 0; b < n; ++b) rest.c[b] = c[b] - ab / bb * other.c[b];
    return {ab / bb, ab * ab / (aa * bb)};
  }

  // Whether the two zero sets may meet at an angle whose squared sine is above `harmless`.
  bool crosses(const LevelSet& other, double harmless) const {
    LevelSet rest;
    const double squared_cosine = eliminate(other, rest).squared_cosine;
    return !(harmless > 0 && squared_cosine >= 1 - harmless) && rest.changes_sign();
  }

  // De Casteljau's algorithm: the half of the simplex that keeps corner `kept` of edge (kept, lost).
  LevelSet half(int kept, int lost) const {
    LevelSet result = *this;
    for (int round = 1; round <= space->degree; ++round) {
      const auto before = result.c;
      for (int b = 0; b < space->size; ++b) {
        MultiIndex neighbour = space->indices[b];
        if (neighbour[lost]-- < round) continue;
        ++neighbour[kept];
        result.c[b] = 0.5 * (before[b] + before[space->position(neighbour)]);
      }
    }
    return result;
  }
};

// A polynomial on [0, 1] by its powers of t.
struct Univariate {
  int degree = 0;
  std::array<double, lanes> c{};  // padded to one vector

  double operator()(double t) const {
    double value = 0;
    for (int k = degree; k >= 0; --k) value = value * t + c[k];
    return value;
  }
  Univariate derivative() const {
    Univariate result{degree - 1};
    for (int k = 1; k <= degree; ++k) result.c[k - 1] = k * c[k];
    return result;
  }

  // Appends the sign changes, in increasing order, and returns the new end.
  double* roots(double* out) const {
    double ends[max_level_set_degree + 2] = {0}, *last = ends + 1;
    if (degree > 1) last = derivative().roots(last);
    *last = 1;
    for (double* end = ends; end != last; ++end) out = root_between(end[0], end[1], out);
    return out;
  }

  // The same for an interval on which the polynomial is monotone. Newton's method inside a bracket.
  INLINED double* root_between(double a, double b, double* out) const {
    const double at_a = (*this)(a), at_b = (*this)(b);
    if ((at_a < 0) == (at_b < 0)) return out;
    double t = a + (b - a) * at_a / (at_a - at_b);
    for (int iteration = 0; iteration < 60; ++iteration) {
      double value = c[degree], slope = 0;
      for (int k = degree - 1; k >= 0; --k) slope = slope * t + value, value = value * t + c[k];
      const bool before = (value < 0) == (at_a < 0);
      a = before ? t : a, b = before ? b : t;
      if (value == 0 || b - a < 4 * roundoff) break;
      const double step = value / slope;
      const bool inside = t - step >= a && t - step <= b;
      t = inside ? t - step : 0.5 * (a + b);
      if (inside && std::abs(step) < 1e-9) break;
    }
    *out = t;
    return out + 1;
  }
};

}  // namespace hpcocp
