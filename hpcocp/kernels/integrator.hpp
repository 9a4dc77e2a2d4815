// Divides simplices into pieces until the bounds on their errors are small. Any division gives true bounds.
#pragma once
#include <queue>
#include <utility>

#include "singular.hpp"
#include "sums.hpp"

namespace hpcocp {

// Per simplex, as bits: where intervals give no bound, and whether the error there is only an estimate.
enum Singularity : std::uint8_t { Isolated = 1, Extended = 2, Estimated = 4 };

class Integrator {
 public:
  static constexpr size_t batch = 64;

  Integrator(const Tape& tape, Rules& rules, const Request& request)
      : tape_(tape), request_(request), outputs_(tape.outputs.size()), evaluator_(tape), survey_(tape, evaluator_),
        planner_(tape, survey_, rules, request), power_bounds_(tape, survey_), sums_(tape, evaluator_, rules, request), strictest_(outputs_) {}

  int record_size() const { return sums_.record_size(); }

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
        sums_.start(simplices), sums_.add(plan), sums_.write(records);
        std::fill_n(singular, simplices.size(), 0);
        return;
      }
    }
    const size_t part = (simplices.size() + 3) / 4;
    for (size_t s = 0; s < simplices.size(); s += part)
      integrate(some_of(simplices, s, part), tolerances + s * outputs_, budget, records + s * record_size(), singular + s);
  }

 private:
  static constexpr size_t widest_front = 256;  // of singular pieces, beyond which they are taken to line a curve or a surface

  struct Leaf {
    Piece piece;
    Plan plan;
    bool is_singular = false, is_estimated = false;
    unsigned axes = all_axes;  // across which it is best halved
  };

  const Tape& tape_;
  const Request request_;
  const int outputs_;
  Evaluator evaluator_;
  Survey survey_;
  Planner planner_;
  PowerBounds power_bounds_;
  Sums sums_;
  std::vector<double> strictest_;
  std::vector<Leaf> leaves_;
  Simplices simplex_;
  const double* tolerances_ = nullptr;

  // A shared plan for different materials would charge each with the other's errors.
  bool alike(Simplices simplices) const {
    constexpr double contrast = 8;
    return std::ranges::all_of(tape_.polynomials, [&](const Polynomial& field) {
      if (field.space->size > 1 || field.uncertainty) return true;
      double least = infinity, most = 0;
      for (const std::int64_t simplex : simplices) least = std::min(least, std::abs(*field.on(simplex))), most = std::max(most, std::abs(*field.on(simplex)));
      return most <= contrast * least;
    });
  }

  // What no splitting removes.
  double floor_of(const Bounds& bounds) const { return bounds.blur + request_.felt(bounds.noise); }

  // The error that splitting could remove, in units of the tolerance.
  double excess(const Plan& plan, const double* tolerances) const {
    constexpr double ceiling = 1e12;  // keeps a running sum of these accurate
    double most = 0;
    for (int o = 0; o < outputs_; ++o)
      if (const Bounds& each = plan.bounds[o]; each.error > floor_of(each)) most = std::max(most, std::min(each.error / tolerances[o], ceiling));
    return most;
  }

  bool searches() const { return request_.purpose == Purpose::Search; }
  Leaf leaf_for(const Piece& piece, const Leaf* parent) {
    constexpr double sure_share = 1.0 / 16;  // a cut that misjudges less is better than none
    Leaf leaf{piece, planner_.plan(simplex_, piece, tolerances_, true)};
    if (leaf.plan.is_cut && (planner_.worst_share() > sure_share || !leaf.plan.bounded())) {
      Plan uncut = planner_.plan(simplex_, piece, tolerances_, false);
      // A solver needs values that change little with the integrand, which those of a poor cut do not.
      if (request_.purpose == Purpose::Solver || !leaf.plan.bounded() || is_better(uncut, leaf.plan)) leaf.plan = std::move(uncut);
    }
    if (const unsigned steep = leaf.plan.is_cut ? 0 : survey_.steep_axes(planner_.needed())) leaf.axes = steep;
    if (!leaf.plan.bounded()) bound_by_powers(leaf, parent);
    return leaf;
  }

  // The rule's value errs by at most its own size plus that of the integral.
  void bound_by_powers(Leaf& leaf, const Leaf* parent) {
    leaf.is_singular = true;
    const std::vector<double> means = power_bounds_.mean_sizes(planner_.needed());
    sums_.start(simplex_), sums_.add(leaf.plan);
    for (int o = 0; o < outputs_; ++o) {
      Bounds& own = leaf.plan.bounds[o];
      own.size = std::min({own.size, means[o] * leaf.piece.share, parent ? parent->plan.bounds[o].size : infinity});
      if (!(own.error < infinity)) own.error = raised(own.size + sums_.magnitude(o));
    }
    // Estimates, and telling a point from a curve, need pieces that shrink in all directions.
    if (searches() || !leaf.plan.bounded()) leaf.axes = all_axes;
  }

  // By the output that either plan spoils most. Those without a tolerance count only if none has one.
  bool is_better(const Plan& plan, const Plan& other) const {
    const bool has_aim = *std::min_element(tolerances_, tolerances_ + outputs_) < infinity;
    double worst = 0, others_worst = 0;
    for (int o = 0; o < outputs_; ++o) {
      const double error = plan.bounds[o].error + floor_of(plan.bounds[o]), others = other.bounds[o].error + floor_of(other.bounds[o]);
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

  // Halves the pieces that have no range, unless a bound shows that they hardly matter. Returns whether many are left.
  bool close_in_on_singularities() {
    const auto is_open = [&](const Leaf& leaf) {
      return leaf.is_singular && (searches() || !leaf.plan.bounded() || excess(leaf.plan, tolerances_) * widest_front > 1);
    };
    if (!is_open(leaves_[0])) return false;
    std::vector<Leaf> front = std::exchange(leaves_, {}), next;
    std::vector<ShrinkingMasses> history(outputs_, ShrinkingMasses(tape_.dimension));
    for (bool halved = true; halved && !front.empty(); front = std::exchange(next, {})) {
      sums_.start(simplex_);
      for (const Leaf& leaf : front) sums_.add(leaf.plan);
      for (int o = 0; o < outputs_; ++o) history[o].add_generation(sums_.magnitude(o));
      halved = false;
      for (Leaf& leaf : front) {
        auto both = front.size() <= widest_front ? halves(leaf) : std::nullopt;
        halved |= both.has_value();
        if (!both) next.push_back(std::move(leaf));
        else for (Leaf& half : *both) (is_open(half) ? next : leaves_).push_back(std::move(half));
      }
    }
    for (Leaf& leaf : front) {
      if (!leaf.plan.bounded()) estimate(leaf, history, front.size());
      leaves_.push_back(std::move(leaf));
    }
    return front.size() > widest_front;
  }

  // For one of `count` pieces that are left without a bound. A search gives up on masses that do not fall.
  void estimate(Leaf& leaf, const std::vector<ShrinkingMasses>& history, size_t count) {
    leaf.is_estimated = true;
    // Whatever is bounded beside the singularity keeps its true range, so a layer there is still seen.
    const Plan guessed = planner_.plan(simplex_, leaf.piece, tolerances_, false, true);
    for (int o = 0; o < outputs_; ++o)
      if (double& error = leaf.plan.bounds[o].error; !(error < infinity) && (!searches() || history[o].fall()))
        error = history[o].rest() / count + (searches() ? 0 : guessed.bounds[o].error);
  }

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
      // On a facet across the steep axes, what seemed steep is rounding.
      if (!both && std::exchange(leaves_[leaf].axes, all_axes) != all_axes) both = halves(leaves_[leaf]);
      if (!both || !(*both)[0].plan.bounded() || !(*both)[1].plan.bounded()) continue;
      leaves_[leaf] = std::move((*both)[0]), leaves_.push_back(std::move((*both)[1]));
      enqueue(leaf), enqueue(leaves_.size() - 1);
    }
  }

  void adapt(Simplices simplex, const double* tolerances, int budget, double* record, std::uint8_t& singular) {
    simplex_ = simplex, tolerances_ = tolerances;
    leaves_.clear();
    leaves_.push_back(leaf_for(Piece{}, nullptr));
    const Singularity kind = close_in_on_singularities() ? Extended : Isolated;
    if (budget > 1) refine(budget);
    sums_.start(simplex_), singular = 0;
    for (const Leaf& leaf : leaves_) {
      sums_.add(leaf.plan);
      if (leaf.is_singular) singular |= kind | (leaf.is_estimated ? Estimated : 0);
    }
    sums_.write(record);
  }
};

}  // namespace hpcocp
