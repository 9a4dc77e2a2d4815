// What stands in where nothing can be proved. A run that uses any of this says so.
#pragma once
#include "interpolation.hpp"

namespace hpcocp {

// The computed values of something at points of a part of the piece.
using Sampler = std::function<const double*(Block&, const Piece&)>;

// For a Python function, or a singularity of unknown strength. If `smooth`, the stand-in is an interpolant, whose
// error is taken to be twice that at the nodes of the degree below.
inline Enclosure guessed_from_samples(const Sampler& sample, int dimension, bool smooth) {
  // On the piece's boundary a function may be infinite, or have its neighbour's values.
  const double margin = smooth ? 0x1p-30 : 0x1p-6;
  Piece inner{{}, 1, false};
  for (int i = 0; i <= dimension; ++i)
    for (int c = 0; c <= dimension; ++c) inner.corners[i][c] = i == c ? 1 - dimension * margin : margin;
  Interpolation &fine = interpolation(dimension, smooth ? max_model_degree : 4), &coarse = interpolation(dimension, max_model_degree - 1);
  const Lattice& space = fine.space;

  const double* values = sample(fine.nodes, inner);
  const Model model = fine.model(values, {});
  if (!(model.error < infinity)) return {all_numbers};
  const Range seen = Range::of_all(std::span(values, space.size), space.size);
  Enclosure e{seen.widened(seen.width())};
  e.flatten();
  if (!smooth) return e;

  values = sample(coarse.nodes, inner);
  const double* basis = coarse.nodes.basis(space);
  const double noise = 4 * lebesgue_constants[space.degree] * function_error * seen.largest();
  double missed = 0;
  for (int p = 0; p < coarse.nodes.count; ++p) {
    double value = model.c[0];
    for (int b = 1; b < space.size; ++b) value += (model.c[b] - model.c[0]) * basis[b * coarse.nodes.width + p];
    missed = std::max(missed, std::abs(value - values[p]) - noise);
  }
  constexpr double resolved = 1.0 / 64;  // of the samples' range
  if (!(missed <= resolved * seen.width())) return e;
  return model.as_stand_in({.rough = raised(missed), .noise = raised(noise)});
}

// The masses of the unbounded pieces, by generation as they are halved. Over `dimension` generations they halve in size.
class ShrinkingMasses {
 public:
  explicit ShrinkingMasses(int dimension) : dimension_(dimension) {}
  void add_generation(double mass) { masses_.push_back(mass); }

  // Whether they fall at least as fast as the series that `rest` sums.
  bool fall() const {
    const int last = masses_.size() - 1, span = std::max(last / 2, 1);
    return at(last) == 0 || std::pow(at(last) / at(last - span), double(dimension_) / span) < slowest;
  }
  double rest() const { return at(masses_.size() - 1) / (1 - slowest); }

 private:
  static constexpr double slowest = 0.9;
  int dimension_;
  std::vector<double> masses_;

  double at(int generation) const {
    const auto end = masses_.begin() + std::max(generation, 0) + 1;
    return *std::max_element(end - std::min<std::ptrdiff_t>(dimension_, end - masses_.begin()), end);
  }
};

}  // namespace hpcocp
