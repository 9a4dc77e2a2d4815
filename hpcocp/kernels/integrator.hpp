// The means of a tape's outputs times Bernstein polynomials over simplices, with bounds on their errors.
#pragma once
#include <queue>

#include "plan.hpp"
#include "singular.hpp"

namespace hpcocp {

// Per output: the moments, then these. The first two together bound the sum of the moments' errors. Blur is a part of
// Rounding, and Noise is the root mean square of the rounding errors in the output's values.
enum Entry { Error, Rounding, Magnitude, Blur, Noise, entries };

// Per simplex, as bits: where intervals give no bound, and whether the error there is only an estimate.
enum Singularity : std::uint8_t { Isolated = 1, Extended = 2, Estimated = 4 };

// A term goes through at most this many additions, and takes 4 more roundings in its weight and its products.
constexpr double block_sum_error = (Block::capacity / lanes + 3 + 4) * roundoff;

template <class Term> INLINED double sum_in_lanes(int count, Term term) {
  double s[lanes] = {};
  for (int start = 0; start < count; start += lanes)
#pragma omp simd
    for (int lane = 0; lane < lanes; ++lane) s[lane] += term(start + lane);
  return ((s[0] + s[4]) + (s[2] + s[6])) + ((s[1] + s[5]) + (s[3] + s[7]));
}

class Integrator {
 public:
  static constexpr size_t batch = 16;

  Integrator(const Tape& tape, Rules& rules, const Request& request)
      : tape_(tape), rules_(rules), request_(request), moments_(lattice(tape.dimension, request.moment_degree)),
        outputs_(tape.outputs.size()), stride_(moments_.size + entries), evaluator_(tape), survey_(tape, evaluator_),
        planner_(tape, survey_, rules, request), power_bounds_(tape, survey_), sums_(record_size()), strictest_(outputs_) {}

  int record_size() const { return outputs_ * stride_; }

  // Fills one record per simplex. Each may be split into `budget` pieces to meet its row of `tolerances`.
  void integrate(Simplices simplices, const double* tolerances, int budget, double* records, std::uint8_t* singular) {
    if (simplices.size() == 1) return adapt(simplices, tolerances, budget, records, *singular);
    // Neighbours can mostly share one plan, which costs more than their quadrature does.
    for (int o = 0; o < outputs_; ++o) {
      strictest_[o] = infinity;
      for (size_t s = 0; s < simplices.size(); ++s) strictest_[o] = std::min(strictest_[o], tolerances[s * outputs_ + o]);
    }
    if (alike(simplices)) {
      const Plan plan = planner_.plan(simplices, Piece{}, strictest_.data(), false);
      const bool smooth = std::ranges::all_of(tape_.outputs, [&](int o) { return survey_.enclosures[o].errors.rough == 0; });
      if (smooth && (budget == 1 || excess(plan, strictest_.data()) <= 1)) {
        for (size_t s = 0; s < simplices.size(); ++s) begin(), apply(simplices[s], plan), end(records + s * record_size()), singular[s] = 0;
        return;
      }
    }
    const size_t part = simplices.size() > 4 ? 4 : 1;
    for (size_t s = 0; s < simplices.size(); s += part)
      integrate(simplices.subspan(s, std::min(part, simplices.size() - s)), tolerances + s * outputs_, budget, records + s * record_size(), singular + s);
  }

 private:
  using Sum = long double;

  struct Leaf {
    Piece piece;
    Plan plan;
    bool is_singular = false, is_estimated = false;
    unsigned axes = all_axes;  // across which it is best halved
  };

  const Tape& tape_;
  Rules& rules_;
  const Request request_;
  const Lattice& moments_;
  const int outputs_, stride_;
  Evaluator evaluator_;
  Survey survey_;
  Planner planner_;
  PowerBounds power_bounds_;
  std::vector<Sum> sums_;
  size_t additions_ = 0;  // to each of the sums, at most
  bool is_placed_ = false;
  std::vector<double> strictest_;
  std::vector<Leaf> leaves_;
  Simplices simplex_;
  const double* tolerances_ = nullptr;
  Block block_;

  // A shared plan for different materials would charge each with the other's errors.
  bool alike(Simplices simplices) const {
    return std::ranges::all_of(tape_.polynomials, [&](const Polynomial& field) {
      if (field.space->size > 1 || field.uncertainty) return true;
      double least = infinity, most = 0;
      for (const std::int64_t simplex : simplices) least = std::min(least, std::abs(*field.on(simplex))), most = std::max(most, std::abs(*field.on(simplex)));
      return most <= 8 * least;
    });
  }

  // The error that splitting could remove, in units of the tolerance.
  double excess(const Plan& plan, const double* tolerances) const {
    constexpr double ceiling = 1e12;  // keeps a running sum of these accurate
    double most = 0;
    for (int o = 0; o < outputs_; ++o)
      if (const Bounds& each = plan.bounds[o]; each.error > each.rounding()) most = std::max(most, std::min(each.error / tolerances[o], ceiling));
    return most;
  }

  bool searches() const { return request_.purpose == Purpose::Search; }
  Sum& entry(int output, Entry which) { return sums_[output * stride_ + moments_.size + which]; }

  void begin() { std::ranges::fill(sums_, 0), additions_ = 0, is_placed_ = false; }

  VECTORISED void accumulate(std::int64_t simplex, Block& points, const Region& region, bool is_cut) {
    evaluator_.run(simplex, points, planner_.order(region.decisions), region.decisions, is_cut && !searches());
    const int n = points.width & ~(lanes - 1);
    const double* basis = points.basis(moments_);
    for (int o = 0; o < outputs_; ++o) {
      const double* g = evaluator_[tape_.outputs[o]];
      entry(o, Magnitude) += sum_in_lanes(n, [&](int p) { return points.weights[p] * std::abs(g[p]); });
      for (int b = 0; b < moments_.size; ++b)
        sums_[o * stride_ + b] += sum_in_lanes(n, [&](int p) { return points.weights[p] * g[p] * basis[b * n + p]; });
    }
    ++additions_;
  }

  VECTORISED void apply(std::int64_t simplex, const Plan& plan) {
    for (const Region& region : plan.regions) {
      const auto flush = [&] { block_.seal(), accumulate(simplex, block_, region, plan.is_cut), block_.clear(), is_placed_ = true; };
      block_.clear();
      for (const auto& [piece, degree] : region.patches)
        for (Block& points : rules_[degree].blocks) {
          if (piece.whole()) accumulate(simplex, points, region, plan.is_cut);
          else {
            if (block_.count + points.count > Block::capacity) flush();
            block_.add(points, piece);
          }
        }
      if (block_.count) flush();
    }
    for (int o = 0; o < outputs_; ++o) {
      const Bounds& each = plan.bounds[o];
      entry(o, Error) += each.error, entry(o, Rounding) += each.rounding(), entry(o, Blur) += each.blur, entry(o, Noise) += each.squared_noise;
    }
    ++additions_;
  }

  void end(double* record) {
    std::ranges::copy(sums_, record);
    const double summing = additions_ * std::numeric_limits<Sum>::epsilon() + roundoff;
    const double placing = is_placed_ ? position_error : point_error;
    const double of_basis = moments_.degree ? moments_.degree * (placing + roundoff) + 4 * roundoff + rule_defect : 0;
    const double relative = block_sum_error + summing + (is_placed_ ? share_error : 0) + of_basis;
    for (int o = 0; o < outputs_; ++o) {
      double* own = record + o * stride_ + moments_.size;
      const auto bound = [&](Entry which) { return raised(own[which] * (1 + summing)); };
      own[Error] = bound(Error), own[Blur] = raised(bound(Blur) + summing * bound(Magnitude)), own[Noise] = raised(std::sqrt(bound(Noise)));
      own[Rounding] = raised(bound(Rounding) + relative * bound(Magnitude));
    }
  }

  // The sums of one plan's sizes at its points, for each output.
  std::vector<double> masses(const Plan& plan) {
    begin(), apply(simplex_[0], plan);
    std::vector<double> found(outputs_);
    for (int o = 0; o < outputs_; ++o) found[o] = entry(o, Magnitude);
    return found;
  }

  Leaf leaf_for(const Piece& piece, const Leaf* parent) {
    constexpr double sure_share = 1.0 / 16;  // a cut that misjudges less is better than none
    Leaf leaf{piece, planner_.plan(simplex_, piece, tolerances_, true)};
    if (leaf.plan.is_cut && (planner_.worst_share() > sure_share || !leaf.plan.bounded())) {
      Plan uncut = planner_.plan(simplex_, piece, tolerances_, false);
      // A solver needs values that change little with the integrand, which those of a poor cut do not.
      if (request_.purpose == Purpose::Solver || !leaf.plan.bounded() || is_better(uncut, leaf.plan)) leaf.plan = std::move(uncut);
    }
    if (const unsigned steep = leaf.plan.is_cut ? 0 : survey_.steep_axes(planner_.order(survey_.decisions))) leaf.axes = steep;
    leaf.is_singular = !leaf.plan.bounded();
    if (leaf.is_singular && searches()) leaf.axes = all_axes;  // the width of the front then tells a point from a curve
    if (!leaf.is_singular) return leaf;
    // The rule's value errs by at most its own size plus that of the integral.
    const std::vector<double> sizes = power_bounds_.mean_sizes(planner_.order(survey_.decisions)), sampled = masses(leaf.plan);
    for (int o = 0; o < outputs_; ++o) {
      double& size = leaf.plan.bounds[o].size;
      size = std::min({size, sizes[o] * piece.share, parent ? parent->plan.bounds[o].size : infinity});
      if (!(leaf.plan.bounds[o].error < infinity)) leaf.plan.bounds[o].error = raised(size + sampled[o]);
    }
    if (!leaf.plan.bounded()) leaf.axes = all_axes;  // as the estimate needs
    return leaf;
  }

  // By the output that either plan spoils most. Those without a tolerance count only if none has one.
  bool is_better(const Plan& plan, const Plan& other) const {
    const bool has_aim = *std::min_element(tolerances_, tolerances_ + outputs_) < infinity;
    double worst = 0, others_worst = 0;
    for (int o = 0; o < outputs_; ++o) {
      const double error = plan.bounds[o].error + plan.bounds[o].rounding(), others = other.bounds[o].error + other.bounds[o].rounding();
      const double unit = std::max(tolerances_[o] < infinity ? tolerances_[o] : 0, std::min(error, others)) + underflowing;
      if (has_aim && tolerances_[o] == infinity) continue;
      worst = std::max(worst, error < infinity ? error / unit : infinity), others_worst = std::max(others_worst, others / unit);
    }
    return worst < others_worst;
  }

  // At its longest edge. There are no halves once rounding blurs the points of the piece.
  std::optional<std::array<Leaf, 2>> halves(const Leaf& leaf) {
    const Piece& piece = leaf.piece;
    constexpr double smallest = 0x1p-38;  // relative to the coordinates
    Edge chosen{};
    double longest = 0, extent = 0;
    for (int to = 1; to <= tape_.dimension; ++to)
      for (int from = 0; from < to; ++from) {
        double length = 0;
        for (int axis = 0; axis < tape_.axes; ++axis) {
          if (!(leaf.axes >> axis & 1)) continue;
          const double along = tape_.coordinate(simplex_[0], piece.corners[from], axis) - tape_.coordinate(simplex_[0], piece.corners[to], axis);
          length += along * along;
          extent = std::max({extent, std::abs(tape_.vertex(simplex_[0], from)[axis]), std::abs(tape_.vertex(simplex_[0], to)[axis])});
        }
        if (length > longest) longest = length, chosen = {from, to};
      }
    const auto [first, second] = piece.split(chosen.from, chosen.to, 0.5);
    if (!(std::sqrt(longest) > smallest * extent) || !first.is_dyadic()) return {};
    return {{leaf_for(first, &leaf), leaf_for(second, &leaf)}};
  }

  // Halves the pieces that have no range, unless a bound shows that they hardly matter. What is left without one gets an estimate.
  void close_in_on_singularities(int widest) {
    const auto is_open = [&](const Leaf& leaf) {
      return leaf.is_singular && (searches() || !leaf.plan.bounded() || excess(leaf.plan, tolerances_) * widest > 1);
    };
    std::vector<Leaf> front, next;
    std::vector<ShrinkingMasses> history(outputs_, ShrinkingMasses(tape_.dimension));
    if (is_open(leaves_[0])) front.swap(leaves_);
    for (bool halved = true; halved && !front.empty(); front = std::exchange(next, {})) {
      begin();
      for (const Leaf& leaf : front) apply(simplex_[0], leaf.plan);
      for (int o = 0; o < outputs_; ++o) history[o].add_generation(entry(o, Magnitude));
      halved = false;
      for (Leaf& leaf : front) {
        auto both = int(front.size()) <= widest ? halves(leaf) : std::nullopt;
        if (!both) next.push_back(std::move(leaf));
        else for (Leaf& half : *both) (is_open(half) ? next : leaves_).push_back(std::move(half)), halved = true;
      }
    }
    is_extended_ = int(front.size()) > widest;
    for (Leaf& leaf : front) {
      if ((leaf.is_estimated = !leaf.plan.bounded())) {
        // Whatever is bounded beside the singularity keeps its true range, so a layer there is still seen.
        const Plan guessed = planner_.plan(simplex_, leaf.piece, tolerances_, false, true);
        for (int o = 0; o < outputs_; ++o)
          if (!(leaf.plan.bounds[o].error < infinity) && (!searches() || history[o].fall()))
            leaf.plan.bounds[o].error = history[o].rest() / front.size() + (searches() ? 0 : guessed.bounds[o].error);
      }
      leaves_.push_back(std::move(leaf));
    }
  }
  bool is_extended_ = false;

  // Halves the pieces with the largest errors.
  void refine(int budget) {
    std::priority_queue<std::pair<double, size_t>> worst;
    double total = 0;
    const auto enqueue = [&](size_t leaf) {
      const double score = excess(leaves_[leaf].plan, tolerances_);
      if (score > 0 && !leaves_[leaf].is_estimated) worst.emplace(score, leaf), total += score;
    };
    for (size_t leaf = 0; leaf < leaves_.size(); ++leaf) enqueue(leaf);
    for (int pieces = 1; pieces < budget && total > 1 && !worst.empty(); ++pieces) {
      const auto [score, leaf] = worst.top();
      worst.pop(), total -= score;
      auto both = halves(leaves_[leaf]);
      if (!both || !(*both)[0].plan.bounded() || !(*both)[1].plan.bounded()) continue;
      leaves_[leaf] = std::move((*both)[0]), leaves_.push_back(std::move((*both)[1]));
      enqueue(leaf), enqueue(leaves_.size() - 1);
    }
  }

  void adapt(Simplices simplex, const double* tolerances, int budget, double* record, std::uint8_t& singular) {
    constexpr int widest_front = 256;  // beyond which a singularity is taken for a curve or a surface
    simplex_ = simplex, tolerances_ = tolerances;
    leaves_.clear();
    leaves_.push_back(leaf_for(Piece{}, nullptr));
    close_in_on_singularities(widest_front);
    if (budget > 1) refine(budget);
    begin(), singular = 0;
    for (const Leaf& leaf : leaves_) {
      apply(simplex[0], leaf.plan);
      if (leaf.is_singular) singular |= (is_extended_ ? Extended : Isolated) | (leaf.is_estimated ? Estimated : 0);
    }
    end(record);
  }
};

}  // namespace hpcocp
