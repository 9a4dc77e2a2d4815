// Conditions that are replaced by the sides of planes, and the parts into which those cut a piece.
#pragma once
#include <optional>

#include "plane.hpp"

namespace hpcocp {

// The condition `step` is replaced by ℓ > 0.
struct Cut {
  int step;
  Plane plane;
  Misjudgement misjudged;
  bool is_sharp;    // whether only rounding keeps the plane from the switch's zeros
  double blur = 0;  // rounding may put points on the wrong side where |ℓ| is below this
};

constexpr size_t max_cuts = 32;     // at a time
constexpr double sharp_within = 4;  // times the rounding errors

inline bool passes_through(Range plane_values) { return plane_values.lower < 0 && plane_values.upper > 0; }

// Replaces the plane by a multiple of an earlier one within `near` of it, or else adds it to them, if there is room.
inline bool admit(Plane& plane, double near, std::vector<Plane>& earlier, int dimension) {
  if (!passes_through(Range::of_all(plane, dimension + 1))) return true;
  for (const Plane& other : earlier) {
    const double factor = dot(plane, other) / dot(other, other);
    Plane multiple{}, apart{};
    for (int c = 0; c < 4; ++c) multiple[c] = factor * other[c], apart[c] = multiple[c] - plane[c];
    if (Range::of_all(apart, 4).largest() <= near) {
      plane = multiple;
      return true;
    }
  }
  if (earlier.size() == max_planes) return false;
  earlier.push_back(plane);
  return true;
}

// None if the switch is far from any plane on this piece.
inline std::optional<Cut> cut_along_a_plane(int step, const Model& model, std::vector<Plane>& earlier) {
  constexpr double shared_within = 1.0 / 64;  // of its distance from the switch: moving a plane so little costs nothing
  const int d = model.space->dimension;
  Plane plane = fitted_plane(model);
  const double distance = model.distance(plane) + model.error;
  if (distance > Range::of_all(plane, d + 1).width() / 2 || !admit(plane, shared_within * distance + model.error, earlier, d)) return {};

  Cut cut{step, plane, misjudgement(model, plane), distance < sharp_within * model.noise};
  if (const Range values = Range::of_all(plane, d + 1); passes_through(values)) {
    // See `split` for the blur. ℓ has a density of at most d over its width.
    cut.blur = (placing_error + 32 * roundoff) * raised(values.largest());
    const double share = raised(2 * d * cut.blur / values.width()), most = raised(model.distance(plane) + model.error + cut.blur);
    const Misjudgement own = cut.misjudged;
    cut.misjudged = {raised(own.share + share), raised(own.mean + share * most), std::max(own.most, most), raised(own.net + share)};
  }
  return cut;
}

// For a kink whose switch lies in `range`: its likelier branch, all over the piece.
inline Cut one_branch(int step, const Model& model, Range range) {
  const double overlap = raised(std::min(-range.lower, range.upper)), side = range.upper > -range.lower ? 1 : -1;
  return {step, {side, side, side, side}, {1, overlap, overlap, 1}, std::max(model.error, overlap) < sharp_within * model.noise};
}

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
