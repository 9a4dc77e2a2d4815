// The quadrature rules of each degree on one kind of simplex.
#pragma once
#include "series.hpp"

namespace hpcocp {

// A stored rule is a rounded one whose errors on the Bernstein polynomials of its degree add up to at most `rule_defect`.
// By dimension: the error in a point, summed over its coordinates, and the relative one in a weight. A test finds them.
constexpr double rule_defect = 0x1p-100;
constexpr std::array<double, 4> point_errors{0, 8 * roundoff, 5 * roundoff, 24 * roundoff};
constexpr std::array<double, 4> weight_errors{0, 48 * roundoff, 4 * roundoff, 120 * roundoff};

struct Rule {
  std::vector<Block> blocks;
  std::array<double, highest_order + 1> misses{};  // by order: the mean of ‖x − centre‖^order, plus the rule's value for it

  Rule(std::vector<Block> blocks_, int dimension) : blocks(std::move(blocks_)) {
    // The norm is linear on each simplex of the barycentric subdivision, with these values at its corners. The mean
    // of such a function's k-th power is the mean of all products of k of those values.
    constexpr double at_corners[4][4] = {{}, {1, 0}, {1, 0.5, 0}, {1, 1, 1.0 / 3, 0}};
    misses[0] = 1;
    for (int corner = 0; corner <= dimension; ++corner)
      for (int k = 1; k <= highest_order; ++k) misses[k] += at_corners[dimension][corner] * misses[k - 1];
    for (int k = 0; k <= highest_order; ++k) {
      misses[k] *= factorial(k) * factorial(dimension) / factorial(k + dimension);
      for (const Block& block : blocks)
        for (int p = 0; p < block.count; ++p)
          misses[k] = raised(misses[k] + block.weights[p] * std::pow(norm(block.point(p), dimension) + 2 * point_errors[dimension], k) * (1 + weight_errors[dimension]));
    }
  }
};

using Rules = std::vector<Rule>;  // by degree

}  // namespace hpcocp
