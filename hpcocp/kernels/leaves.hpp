// The enclosures of a tape's inputs, on a piece of one simplex or on several whole ones.
#pragma once
#include "enclosure.hpp"

namespace hpcocp {

// A number may have been rounded once before it reached the tape, unless it is whole.
INLINED Enclosure constant(const Instruction& in) {
  const double rounding = in.value == std::round(in.value) ? 0 : roundoff * raised(std::abs(in.value));
  return {Range::of(in.value, in.value).widened(in.radius), {.noise = raised(in.radius + rounding)}};
}

struct Place {
  Simplices simplices;
  Piece piece;
  Series powers;   // of the piece's radius
  double placing;  // the summed errors in the barycentric coordinates of the points at which values are computed
};

INLINED Enclosure coordinate(const Tape& tape, int axis, const Place& place) {
  const auto& [simplices, piece, powers, placing] = place;
  const int d = tape.dimension;
  Enclosure e{{infinity, -infinity}, {}, {{}, 1}};
  double extent = 0, drift = 0, spoke = 0;
  for (const std::int64_t simplex : simplices) {
    Barycentric offsets{};
    for (int c = 0; c <= d; ++c) {
      const double x = tape.vertex(simplex, c)[axis], own_drift = tape.drift(simplex, c, axis);
      offsets[c] = x - tape.vertex(simplex, 0)[axis];
      extent = std::max(extent, std::abs(offsets[c])), drift = std::max(drift, own_drift);
      if (piece.whole() || piece.reaches(c, d)) e.range = hull(e.range, own_drift ? Range{x, x}.widened(own_drift) : Range{x, x});
    }
    const double centre = (offsets[1] + offsets[2] + offsets[3]) / (d + 1);
    for (int c = 0; c <= d; ++c) spoke = std::max(spoke, std::abs(offsets[c] - centre));
  }
  // An offset takes 4 roundings, and adding it to the first vertex one more.
  const double size = std::abs(tape.vertex(simplices[0], 0)[axis]) + (simplices.size() > 1 ? e.range.width() : 0) + extent;
  e.errors.noise = raised(drift + (extent > 0 ? (placing + 4 * roundoff) * raised(extent) + roundoff * size : 0));
  e.series.entries[0] = raised(spoke);
  if (!piece.whole()) {
    Barycentric corners{};
    for (int c = 0; c <= d; ++c) corners[c] = tape.coordinate(simplices[0], piece.corners[c], axis);
    const Range own = Range::of_all(corners, d + 1).widened(2 * e.errors.noise);
    e.range = piece.is_inside() ? own.clamped(e.range.lower, e.range.upper) : own;
    e.series.entries[0] = raised(std::min(raised(spoke) * powers[1], own.width() * d / (d + 1)));
  }
  return e;
}

// A polynomial lies between its Bernstein coefficients. Its series is left out unless `smooth`.
INLINED Enclosure polynomial(const Polynomial& field, const Place& place, bool smooth) {
  const auto& [simplices, piece, powers, placing] = place;
  const Lattice& space = *field.space;
  Enclosure e{{infinity, -infinity}};
  double sum = 0, uncertainty = 0, width = 0;
  for (const std::int64_t simplex : simplices) {
    Range own{infinity, -infinity};
    for (const double c : std::span(field.on(simplex), space.size)) own = hull(own, {c, c}), sum += c * c;
    e.range = hull(e.range, own), width = std::max(width, own.width());
    if (field.uncertainty) uncertainty = std::max(uncertainty, field.uncertainty[simplex]), sum += field.uncertainty[simplex];
  }
  if (std::isnan(sum) || (space.size > 1 && !e.range.bounded())) return {all_numbers};
  e.range = Range::of(e.range.lower, e.range.upper);
  // A basis function has `degree` factors and 4 more roundings. The differences, their products and their sum take size + 1.
  const double relative = space.degree * (placing + roundoff) + (space.size + 5) * roundoff;
  const double rounding = width > 0 ? raised(relative * raised(width) + roundoff * e.range.largest()) : 0;
  e.errors.noise = raised(uncertainty + rounding);

  double on_piece[max_lattice_size], blossom_error = 0;  // its coefficients there, less the first one on the simplex
  if (width > 0 && !piece.whole()) {
    const double* given = field.on(simplices[0]);
    double offsets[max_lattice_size];
    for (int b = 0; b < space.size; ++b) offsets[b] = given[b] - given[0];
    blossoms(space, offsets, place.piece.corners, space.dimension + 1, [&](int k, const double* values, int count) INLINE {
      if (k < space.degree) return;
      blossom_error = raised((4 * k + 1) * roundoff * raised(width));
      e.range = (Range{given[0], given[0]} + Range::of_all(values, count)).widened(blossom_error);
      std::copy_n(values, count, on_piece);
    });
  }
  e.range = e.range.widened(e.errors.noise);
  if (field.limits && (piece.whole() || piece.is_inside())) {
    Range limits{infinity, -infinity};
    for (const std::int64_t simplex : simplices) limits = hull(limits, {field.limits[2 * simplex], field.limits[2 * simplex + 1]});
    e.range = e.range.clamped(limits.lower, limits.upper);
  }
  if (width == 0 || !smooth) return e;
  constexpr double tiny = 1e-3;  // a radius at which the rounding in the piece's coefficients would begin to show
  if (piece.whole() || !piece.is_inside() || powers[1] < tiny) {
    e.series = series_of(field, simplices, width);
    if (!piece.whole()) e.series = scaled(e.series, powers);
  } else {
    // The piece's own coefficients see that it may be thin in the direction in which the polynomial varies.
    constexpr std::int64_t first = 0;
    const double misplaced = space.degree * placing_error * raised(width);
    e.series = series_of({&space, on_piece, nullptr, nullptr}, {&first, 1}, raised(width), raised(blossom_error + misplaced));
  }
  return e;
}

}  // namespace hpcocp
