// Polynomials that stand for a value on a piece, from its samples at equispaced points.
#pragma once
#include <numeric>
#include <optional>

#include "enclosure.hpp"

namespace hpcocp {

using Plane = Barycentric;  // an affine function ℓ, by its values at the corners

// A polynomial φ that lies within `error` of a function.
struct Model {
  const Lattice* space;
  double error, noise;  // the second is the part of the first that rounding causes
  std::array<double, max_model_size> c;

  Range coefficients() const { return Range::of_all(c, space->size); }
  Range range() const { return error < infinity ? coefficients().widened(error) : all_numbers; }
  // Their mean is that of φ.
  bool is_somewhere_positive() const { return std::accumulate(c.begin(), c.begin() + space->size, 0.0) > 8 * space->size * error; }

  // The function's enclosure with φ as its stand-in. `own` are its errors against the one that it had.
  Enclosure as_stand_in(const Errors& own) const {
    if (!(error < infinity)) return {all_numbers, {.rough = infinity}};
    const Errors errors{.rough = raised(error - noise + 2 * own.rough), .noise = raised(2 * noise + own.noise)};
    const std::int64_t only = 0;
    return {coefficients().widened(raised(errors.rough + errors.noise)), errors, series_of({space, c.data()}, {&only, 1}, coefficients().width())};
  }

  Model on_facet(int opposite) const {
    Model facet{&lattice(space->dimension - 1, space->degree), error, noise};
    for (int b = 0, kept = 0; b < space->size; ++b)
      if (space->indices[b][opposite] == 0) facet.c[kept++] = c[b];
    return facet;
  }

  // At least |φ − ℓ|, but for rounding that `error` covers.
  double distance(const Plane& plane) const {
    double most = 0;
    for (int b = 0; b < space->size; ++b) most = std::max(most, std::abs(c[b] - dot(plane, space->points[b])));
    return most;
  }

  Range slopes(int from, int to) const {
    Range found{infinity, -infinity};
    for (const MultiIndex& raised : space[-1].raised) {
      const double slope = space->degree * (c[raised[to]] - c[raised[from]]);
      found = hull(found, {slope, slope});
    }
    return found;
  }
};

// By degree, on simplices of any dimension: how much interpolation can amplify errors in the values.
constexpr std::array<double, max_model_degree + 1> lebesgue_constants{1, 1, 2.1, 3.1, 5, 8.3, 14};

struct Interpolation {
  const Lattice& space;
  Block nodes;
  std::vector<double> matrix;  // [node][coefficient]
  double amplification = 0;    // of the coefficients

  // Node α's function is the product of (degree λ_i − j Σλ)/(j + 1) over j < α_i. Only its last division rounds.
  explicit Interpolation(const Lattice& space_) : space(space_) {
    std::vector<double> sums(space.size);
    for (int node = 0; node < space.size; ++node) {
      nodes.add(space.points[node], 0);
      std::vector<double> monomials{1};
      const Lattice* so_far = &lattice(space.dimension, 0);
      double divisor = 1;
      for (int i = 0; i <= space.dimension; ++i)
        for (int j = 0; j < space.indices[node][i]; ++j, ++so_far) {
          std::vector<double> next(so_far[1].size);
          for (int b = 0; b < so_far->size; ++b)
            for (int c = 0; c <= space.dimension; ++c) next[so_far->raised[b][c]] += (space.degree * (c == i) - j) * monomials[b];
          monomials = next, divisor *= j + 1;
        }
      for (int b = 0; b < space.size; ++b) {
        matrix.push_back(monomials[b] / (divisor * space.multinomials[b]));
        amplification = std::max(amplification, sums[b] += std::abs(matrix.back()));
      }
    }
    matrix.resize(matrix.size() + lanes);  // `model` reads whole vectors
    nodes.seal();
  }

  // At least the distance between the interpolant and a function with this series.
  double remainder(const Series& series) const { return (1 + lebesgue_constants[space.degree]) * series[space.degree + 1]; }

  // From the computed values at the nodes.
  INLINED Model model(const double* values, const Enclosure& known) const {
    Model made{&space};
    double spread = 0, sum = 0;
    for (int node = 1; node < space.size; ++node) spread = std::max(spread, std::abs(values[node] - values[0]));
    for (int start = 0; start < space.size; start += lanes) {
      double sums[lanes] = {};
      for (int node = 1; node < space.size; ++node)
#pragma omp simd
        for (int b = 0; b < lanes; ++b) sums[b] += (values[node] - values[0]) * matrix[node * space.size + start + b];
      std::copy_n(sums, std::min(lanes, space.size - start), &made.c[start]);
    }
    for (int b = 0; b < space.size; ++b) sum += std::abs(made.c[b] += values[0]);
    // The last term also covers what plane.hpp does with the coefficients: 7 roundings for each step of `blossoms`.
    const double lebesgue = lebesgue_constants[space.degree], largest = raised(made.coefficients().largest());
    made.noise = raised(lebesgue * known.errors.noise + roundoff * ((space.size + 2) * amplification * raised(spread) + (7 * space.degree + 8) * largest));
    made.error = sum < infinity ? raised(made.noise + remainder(known.series) + (1 + lebesgue) * known.errors.rough) : infinity;
    return made;
  }
};

inline Interpolation& interpolation(int dimension, int degree) {
  thread_local std::array<std::array<std::optional<Interpolation>, max_model_degree + 1>, 4> made;
  if (!made[dimension][degree]) made[dimension][degree].emplace(lattice(dimension, degree));
  return *made[dimension][degree];
}

}  // namespace hpcocp
