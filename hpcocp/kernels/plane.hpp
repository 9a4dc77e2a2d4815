// A plane that stands for the zeros of a switch on a simplex, and bounds on what it misjudges.
#pragma once
#include <numeric>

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

  // Calls visit(coefficient, weight) for φ's coefficients there. By Jensen's inequality their sum bounds a convex function's.
  template <class Visit> INLINED void each_coefficient(const Model& model, Visit visit) const {
    for (int part = 0; part < count; ++part)
      blossoms(*model.space, model.c.data(), parts[part].corners, model.space->dimension, [&](int k, const double* values, int size) __attribute__((always_inline)) {
        for (int n = 0; n < size && k == model.space->degree; ++n) visit(values[n], parts[part].share / size, 1.0 / size);
      });
  }
};

// The tangent plane in the middle of the switch's zeros, moved so that φ has the mean zero on it. Any plane is valid.
VECTORISED inline Plane fitted_plane(const Model& model) {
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
    double sum = 0, weights = 0;
    Section(plane, d).each_coefficient(model, [&](double c, double weight, double) { sum += weight * c, weights += weight; });
    for (int i = 0; i <= d && weights > 0; ++i) plane[i] += sum / weights;
  }
  for (double& value : plane) value = std::abs(value) <= model.error ? 0 : value;  // no slivers
  return plane;
}

// Where the plane is wrong about the sign of the switch s, |s| is at most x = error − φ sign ℓ. This bounds the largest
// x, and the means of x^power and x^(power + 1) where x ≥ 0. For the power 0 they are `share` and `mean`.
//
// Let φ rise along the plane's steepest edge, with a slope of at least g. Then along each such line, x falls from where
// the line meets the plane, or else from where it enters the simplex. So x^j has an integral of at most x^(j + 1)/((j + 1)g)
// at that point. The points on the plane give the main term. Those on the two end facets pose the same question again.
VECTORISED inline Misjudgement misjudgement(const Model& model, const Plane& plane, int power = 0) {
  const int d = model.space->dimension;
  const Edge edge = steepest(plane, d);
  const Range values{plane[edge.from], plane[edge.to]};
  const auto to_the = [](double x, int j) { return j == 0 ? 1 : raised(x * (j == 1 ? 1 : j == 2 ? x : j == 3 ? x * x : std::pow(x, j - 1))); };

  // Without the slope: x ≤ |φ − ℓ| + error − |ℓ|, and ℓ has a density of at most d over its width.
  const double reach = raised(model.distance(plane) + model.error) - values.smallest();
  if (reach < 0) return {};
  const auto crudely = [&](int j) { return raised(to_the(reach, j) * (reach < values.width() ? std::min(1.0, 2 * d * reach / values.width() / (j + 1)) : 1)); };
  const Misjudgement crude{crudely(power), crudely(power + 1), raised(reach), crudely(power)};
  const Range slopes = values.width() > 0 ? model.slopes(edge.from, edge.to) : Range{0, 0};
  if (!(slopes.lower > 0)) return crude;

  Misjudgement starts;
  double signed_sum = 0, size = 0, lines = 0;
  Section(plane, d).each_coefficient(model, [&](double c, double weight, double of_part) {
    const double most_weight = weight + share_error * of_part;
    for (double x : {model.error - c, model.error + c}) {
      if (x <= 0) continue;
      starts.share += most_weight * to_the(x, power + 1), starts.mean += most_weight * to_the(x, power + 2);
      starts.most = std::max(starts.most, x);
    }
    signed_sum += weight * c, size += most_weight * std::abs(c), lines += most_weight;
    starts.net += 3 * share_error * of_part * std::abs(c);  // that of `signed_sum` too
  });
  // A line's signed misjudged length is φ on the plane over some slope, less what an end facet cuts off.
  starts.net += std::abs(signed_sum) + size * (slopes.width() / slopes.upper + 8 * roundoff) / 2 + lines * model.error;
  for (int opposite : {edge.from, edge.to}) {
    Plane on_facet{};
    std::copy_n(plane.begin(), opposite, on_facet.begin());
    std::copy(plane.begin() + opposite + 1, plane.end(), on_facet.begin() + opposite);
    const Misjudgement facet = misjudgement(model.on_facet(opposite), on_facet, power + 1);
    starts = {starts.share + facet.share, starts.mean + facet.mean, std::max(starts.most, facet.most), starts.net + facet.share};
  }
  const auto over_lines = [&](double start, int j) { return raised(raised(start) * raised(d / slopes.lower / (j + 1))); };
  return {std::min(crude.share, over_lines(starts.share, power)), std::min(crude.mean, over_lines(starts.mean, power + 1)),
          std::min(crude.most, raised(starts.most)), std::min(crude.net, over_lines(starts.net, power))};
}

// A condition that is replaced by ℓ > 0.
struct Cut {
  int step;
  Plane plane;
  double blur;  // rounding may put points on the wrong side where |ℓ| is below this
  Misjudgement misjudged;
  bool is_sharp;  // whether only rounding keeps the plane from the switch's zeros
};
constexpr size_t max_cuts = 32;  // at a time

struct Part {
  Piece piece;
  unsigned sides = 0;
};

// Splits each part until the plane passes through none. Those on its positive side gain the bit `bit`.
// Values within half the blur count as zero, which covers the 13 roundings in that of a new corner. The other half
// covers the 4 roundings in any value, and the 3 from each plane in the corner's place.
inline void split(std::vector<Part>& parts, const Cut& cut, int bit, int dimension) {
  for (size_t p = 0; p < parts.size();) {
    Plane values{};
    for (int i = 0; i <= dimension; ++i) {
      values[i] = dot(cut.plane, parts[p].piece.corners[i]);
      if (std::abs(values[i]) <= cut.blur / 2) values[i] = 0;
    }
    const auto [from, to] = steepest(values, dimension);
    if (values[from] < 0 && values[to] > 0) {
      const auto halves = parts[p].piece.split(from, to, values[from] / (values[from] - values[to]));
      parts[p].piece = halves[0];
      parts.push_back({halves[1], parts[p].sides});
    } else parts[p++].sides |= unsigned(values[to] > 0) << bit;
  }
}

}  // namespace hpcocp
