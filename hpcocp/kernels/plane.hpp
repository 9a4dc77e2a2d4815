// A plane that stands for the zeros of a switch on a simplex, and bounds on what it misjudges.
#pragma once
#include "interpolation.hpp"

namespace hpcocp {

struct Edge { int from, to; };

// From the plane's lowest corner to its highest.
inline Edge steepest(const Plane& plane, int dimension) {
  const auto [low, high] = std::minmax_element(plane.begin(), plane.begin() + dimension + 1);
  return {int(low - plane.begin()), int(high - plane.begin())};
}

// The set ℓ = 0, as at most two simplices. A share is that of the lines along the steepest edge that pass through one.
struct Section {
  int count = 0;
  std::array<Piece, 2> parts;

  Section(const Plane& plane, int dimension) {
    Corners points{};
    int found = 0;
    for (int i = 0; i <= dimension; ++i)
      for (int j = 0; j <= dimension; ++j)
        if (plane[i] > 0 && plane[j] <= 0) {
          points[found][i] = -plane[j] / (plane[i] - plane[j]);
          points[found++][j] = plane[i] / (plane[i] - plane[j]);
        }
    const Edge edge = steepest(plane, dimension);
    int across[2] = {}, others = 0;  // the coordinates that are constant on those lines
    for (int i = 0; i <= dimension; ++i)
      if (i != edge.from && i != edge.to) across[others++] = i;
    for (; count + dimension <= found; ++count) {
      Corners& p = parts[count].corners = {};
      std::copy_n(points.begin() + count, dimension, p.begin());
      const auto side = [&](int corner, int axis) { return p[corner][across[axis]] - p[0][across[axis]]; };
      parts[count].share = std::abs(dimension == 1 ? 1 : dimension == 2 ? side(1, 0) : side(1, 0) * side(2, 1) - side(1, 1) * side(2, 0));
    }
  }

  // φ's Bernstein coefficients on one part.
  INLINED std::span<const double> coefficients(const Model& model, int part, double* room) const {
    const int degree = model.space->degree;
    blossoms(*model.space, model.c.data(), parts[part].corners, model.space->dimension, [&](int k, const double* values, int size) INLINE {
      if (k == degree) std::copy_n(values, size, room);
    });
    return {room, size_t(lattice(model.space->dimension - 1, degree).size)};
  }
};

// The tangent plane in the middle of the switch's zeros, moved so that φ has the mean zero on it. Any plane is valid.
WITH_FMA inline Plane fitted_plane(const Model& model) {
  const Lattice& space = *model.space;
  const int d = space.dimension;
  Plane plane{};
  for (int i = 0; i <= d; ++i) plane[i] = model.c[space.vertex(i)];
  if (const Section first(plane, d); first.count && space.degree > 1) {
    Corners middle{};
    for (int part = 0; part < first.count; ++part)
      for (int corner = 0; corner < d; ++corner)
        for (int i = 0; i <= d; ++i) middle[0][i] += first.parts[part].corners[corner][i] / (d * first.count);
    blossoms(space, model.c.data(), middle, 1, [&](int k, const double* values, int) {
      if (k == space.degree - 1) std::copy_n(values, d + 1, plane.begin());
    });
    const double value = dot(plane, middle[0]);
    for (int i = 0; i <= d; ++i) plane[i] = value + space.degree * (plane[i] - value);
    const Section section(plane, d);
    double sum = 0, weights = 0, room[max_model_size];
    for (int part = 0; part < section.count; ++part)
      for (const double c : section.coefficients(model, part, room)) sum += section.parts[part].share * c, weights += section.parts[part].share;
    for (int i = 0; i <= d && weights > 0; ++i) plane[i] += sum / weights;
  }
  for (double& value : plane) value = std::abs(value) <= model.error ? 0 : value;  // no slivers
  return plane;
}

// On the side where ℓ has the sign σ, the switch can have the other sign only where x = error − σφ is not negative, and
// its size is then at most x. These are the largest x there, and the means of x^power and x^(power + 1).
struct Excess {
  double most = 0, first = 0, second = 0;
};
struct Excesses {
  std::array<Excess, 2> sides;  // the negative one, then the positive
  Misjudgement both{infinity, infinity, infinity, infinity};  // for the power 0: sharper than their sum
};

INLINED double to_the(double x, int power) {
  double result = 1;
  for (int j = 0; j < power; ++j) result = raised(result * x);
  return result;
}

// Of a polynomial. A row of the mass matrix sums to 1/size, which bounds the rounding error.
INLINED double root_mean_square(const Lattice& space, std::span<const double> c) {
  double sum = 0, largest = 0;
  for (int a = 0; a < space.size; ++a) {
    double row = 0;
#pragma omp simd reduction(+ : row)
    for (int b = 0; b < space.size; ++b) row += space.mass[a * space.size + b] * c[b];
    sum += c[a] * row, largest = std::max(largest, std::abs(c[a]));
  }
  return raised(std::sqrt(sum + raised((2 * space.size + 16) * roundoff * raised(largest) * raised(largest))));
}

// Without φ's slope: x is at most a constant less σℓ, and ℓ has a density of at most the dimension over its width.
INLINED Excess crude_excess(const Model& model, const Plane& plane, double sign, int power) {
  const int d = model.space->dimension;
  const Range values = sign > 0 ? Range::of_all(plane, d + 1) : -Range::of_all(plane, d + 1);
  if (values.upper <= 0 && values.lower < 0) return {};
  double beyond = -infinity, most = -infinity;
  for (int b = 0; b < model.space->size; ++b) {
    beyond = std::max(beyond, sign * (dot(plane, model.space->points[b]) - model.c[b]));
    most = std::max(most, -sign * model.c[b]);
  }
  const double reach = beyond + model.error + 8 * roundoff * values.largest() - std::max(values.lower, 0.0);
  if (reach < 0 || most + model.error < 0) return {};
  const double x = raised(std::min(reach, most + model.error) + least_bound), share = reach < values.width() ? d * reach / values.width() : infinity;
  const auto mean = [&](int j) { return raised(std::min(to_the(x, j), raised(share) * to_the(raised(reach), j) / (j + 1))); };
  return {x, mean(power), mean(power + 1)};
}

// Let φ rise along the plane's steepest edge, with a slope of at least g. On each line along that edge, x then falls from
// where the line meets the plane, or else from where it enters the simplex. So x^j has an integral of at most
// x^(j + 1)/((j + 1)g) at that point. The points on the plane give the main term. Those on an end facet pose the same question again.
WITH_FMA inline Excesses excesses(const Model& model, const Plane& plane, int power) {
  const int d = model.space->dimension;
  Excesses found{{crude_excess(model, plane, -1, power), crude_excess(model, plane, 1, power)}};
  const Edge edge = steepest(plane, d);
  if (plane[edge.from] == plane[edge.to] || found.sides[0].most + found.sides[1].most == 0) return found;
  const Range slopes = model.slopes(edge.from, edge.to);
  if (!(slopes.lower > 0)) return found;

  // By Jensen's inequality, a convex function of φ has at most the mean that it has on φ's coefficients.
  std::array<Excess, 2> starts;
  Misjudgement both;
  const Section section(plane, d);
  double signed_sum = 0, room[max_model_size];
  for (int part = 0; part < section.count; ++part) {
    const std::span<const double> coefficients = section.coefficients(model, part, room);
    const double share = section.parts[part].share + share_error;
    for (const double c : coefficients) {
      signed_sum += section.parts[part].share * c / coefficients.size();
      for (int side = 0; side < 2; ++side)
        if (const double x = side ? model.error - c : model.error + c; x > 0) {
          const double term = raised(share / coefficients.size() * to_the(raised(x), power + 1));
          starts[side] = {std::max(starts[side].most, x), starts[side].first + term, starts[side].second + term * raised(x)};
        }
    }
    if (power > 0) continue;
    // A line's signed misjudged length is φ on the plane over some slope, less what an end facet cuts off.
    const double size = root_mean_square(lattice(d - 1, model.space->degree), coefficients), x = size + 2 * model.error;
    const double rounding = 2 * share_error * Range::of_all(coefficients, coefficients.size()).largest();
    both.share += share * x, both.mean += share * raised(x * x);
    both.net += share * (size * (slopes.width() / slopes.upper + 8 * roundoff) / 2 + model.error) + rounding;
  }
  both.net += std::abs(signed_sum);
  const auto over_lines = [&](double start, int j) { return raised(raised(start) * raised(d / slopes.lower / (j + 1))); };
  for (int side = 0; side < 2; ++side) {
    const int opposite = side ? edge.to : edge.from;
    Plane on_facet{};
    std::copy_n(plane.begin(), opposite, on_facet.begin());
    std::copy(plane.begin() + opposite + 1, plane.end(), on_facet.begin() + opposite);
    const auto entering = excesses(model.on_facet(opposite), on_facet, power + 1).sides;
    const Excess crude = found.sides[side];
    found.sides[side] = {std::min(crude.most, raised(std::max(starts[side].most, entering[side].most))),
                         std::min(crude.first, over_lines(starts[side].first + entering[side].first, power)),
                         std::min(crude.second, over_lines(starts[side].second + entering[side].second, power + 1))};
    both.share += entering[side].first, both.mean += entering[side].second, both.net += entering[0].first + entering[1].first;
  }
  found.both = {over_lines(both.share, 0), over_lines(both.mean, 1), infinity, over_lines(both.net, 0)};
  return found;
}

inline Misjudgement misjudgement(const Model& model, const Plane& plane) {
  const auto [sides, both] = excesses(model, plane, 0);
  const auto [below, above] = sides;
  return {std::min(both.share, raised(below.first + above.first)), std::min(both.mean, raised(below.second + above.second)),
          std::max(below.most, above.most), std::min(both.net, std::max(below.first, above.first))};
}

}  // namespace hpcocp
