// Runs a tape in enclosures: which conditions are decided on a piece, and along which planes it can be cut for the others.
#pragma once
#include "cuts.hpp"
#include "estimates.hpp"
#include "leaves.hpp"
#include "rules.hpp"
#include "structure.hpp"

namespace hpcocp {

struct Manner {
  int order = 0;          // of the highest remainder that will be asked for. With 0, only the ranges are found
  bool cutting = false;   // whether conditions may be cut
  bool strict = false;    // whether a value that may be undefined counts as unbounded
  bool guessing = false;  // whether an unbounded value gets a range from samples, which proves nothing
};

class Survey {
 public:
  std::vector<Enclosure> enclosures;
  Decisions decisions;
  std::vector<Cut> cuts;      // those that the last run added
  std::vector<Plane> planes;  // the distinct ones that cut the piece, from all runs on it

  Survey(const Tape& tape, Evaluator& evaluator)
      : enclosures(tape.code.size()), decisions(tape.code.size(), open), tape_(tape), evaluator_(evaluator), roles_(roles_in(tape)),
        states_(tape.code.size()) {
    for (size_t i = 0; i < tape.code.size(); ++i) {
      has_conditions_ |= tape.code[i].op == Op::Step;
      if (tape.code[i].op == Op::Constant) enclosures[i] = constant(tape.code[i]);
      else variable_.push_back(i);
    }
  }

  // On a piece of one simplex, or on several whole ones at once.
  void run(Simplices simplices, const Piece& piece, Manner manner) {
    // Inputs are enclosed before it is known whether the piece will be cut.
    const double placing = point_errors[tape_.dimension] + (piece.whole() && !(manner.cutting && has_conditions_) ? 0 : placing_error);
    place_ = {simplices, piece, powers(radius(piece, tape_.dimension)), placing}, manner_ = manner;
    planes.clear();
    for (int i : variable_) decisions[i] = open, states_[i].is_stale = false;
    pass(variable_);
  }

  // Again on the same piece, after conditions that were cut have been given values in `decisions`.
  void run_branch(const std::vector<int>& needed, bool cutting) {
    manner_.cutting = cutting;
    stale_.clear();
    for (int i : needed) {
      const Instruction& in = tape_.code[i];
      for (int argument : {in.a, in.b, in.c}) states_[i].is_stale |= argument >= 0 && states_[argument].is_stale;
      if (states_[i].is_stale) stale_.push_back(i);
    }
    pass(stale_);
  }

  // As bits: the axes along which the functions vary that the last run could hardly resolve. A layer or a singular
  // line along the other axes then takes few pieces.
  unsigned steep_axes(const std::vector<int>& needed) const {
    constexpr double hardly = 1e-6, negligible = 1e-100;
    unsigned axes = 0;
    for (int i : needed) {
      const Instruction& in = tape_.code[i];
      const Enclosure& e = enclosures[i];
      if (in.op <= Op::Square || in.op > Op::Step || decisions[i] != open) continue;
      const bool varies = e.range.width() > std::max(hardly * e.range.largest(), negligible) || !e.range.bounded();
      if (varies && doubt(e) >= hardly * e.range.width()) axes |= roles_[i].axes;
    }
    return axes;
  }

  // The interpolant of a value on the piece.
  WITH_FMA Model model_of(int i, int degree) {
    Interpolation& by = interpolation(tape_.dimension, degree);
    return by.model(sample(i, by.nodes, place_.piece), enclosures[i]);
  }

 private:
  static constexpr double rule_error = 0.25;  // about so much of a Taylor remainder
  static constexpr double near_pole = 2;      // widths of the argument's range

  struct State {
    bool is_stale = false;     // whether it depends on a cut of this piece
    bool is_doubtful = false;  // whether it may be undefined
    Misjudgement misjudged;    // of a Step that is cut
  };

  const Tape& tape_;
  Evaluator& evaluator_;
  const std::vector<Role> roles_;
  std::vector<State> states_;
  std::vector<int> variable_, stale_, order_;
  Place place_;
  Manner manner_;
  double misjudged_share_ = 0;
  bool has_conditions_ = false;
  Block placed_;

  WITH_FMA void pass(const std::vector<int>& instructions) {
    cuts.clear(), misjudged_share_ = 0;
    for (int i : instructions) {
      const Instruction& in = tape_.code[i];
      Enclosure& e = enclosures[i];
      if (decisions[i] != open) {
        e = exactly(decisions[i]), states_[i].is_doubtful = false;
        continue;
      }
      switch (in.op) {
        case Op::Coordinate: e = coordinate(tape_, int(in.value), place_); break;
        case Op::Polynomial: e = polynomial(tape_.polynomials[int(in.value)], place_, manner_.order); break;
        case Op::External: e = guess(i, manner_.order); break;
        case Op::Add: case Op::Subtract: add(enclosures[in.a], enclosures[in.b], in.op == Op::Subtract, e); break;
        case Op::Multiply: multiply(enclosures[in.a], enclosures[in.b], e); break;
        case Op::Square: multiply(enclosures[in.a], enclosures[in.a], e); break;
        case Op::Step: e = step(i); break;
        case Op::Select: case Op::Max: case Op::Min: choice(i, e); break;
        default: function(in, e);
      }
      if (manner_.strict && (states_[i].is_doubtful = is_doubtful(in))) e.range = all_numbers;
      if (manner_.guessing && !e.range.bounded()) e = guess(i, false);
      if (is_unresolved(e)) e.flatten();
      if (e.errors.misplaced > 0) e.errors.misplaced = std::min(e.errors.misplaced, raised(misjudged_share_ * raised(e.range.width())));
      if (roles_[i].is_condition && e.range.width() == 0) decisions[i] = e.range.lower != 0;
    }
  }

  bool is_doubtful(const Instruction& in) const {
    if (in.chooses() && decisions[in.c] != open) return states_[decisions[in.c] ? in.a : in.b].is_doubtful;
    const auto doubtful = [&](int argument) { return argument >= 0 && states_[argument].is_doubtful; };
    return doubtful(in.a) || doubtful(in.b) || doubtful(in.c) || (in.a >= 0 && may_be_undefined(in, enclosures[in.a]));
  }

  // Whether the range alone says more than the series does.
  INLINED bool is_unresolved(const Enclosure& e) const {
    constexpr double overflowing = 0x1p500;
    const double width = e.range.width();
    if (!(width < infinity && e.errors.rough <= width / 2 && e.errors.noise < infinity)) return true;
    return e.series.degree && (!(e.series.sum() < overflowing) || (manner_.order && rule_error * e.series[manner_.order] > raised(width)));
  }

  // About what the best rule would miss of it.
  double doubt(const Enclosure& e) const {
    return is_unresolved(e) ? e.range.width() : 2 * e.errors.rough + e.errors.noise + rule_error * e.series[manner_.order];
  }

  INLINED void choice(int i, Enclosure& e) {
    const Instruction& in = tape_.code[i];
    if (decisions[in.c] != open) {
      e = enclosures[decisions[in.c] ? in.a : in.b];
      return;
    }
    const Misjudgement& cut = states_[in.c].misjudged;
    choose(in.op, enclosures[in.a], enclosures[in.b], enclosures[in.c], cut, e);
    if (roles_[i].is_absolute_value) e.range = e.range.clamped(-cut.most, infinity);
  }

  INLINED void function(const Instruction& in, Enclosure& e) {
    const Enclosure& a = enclosures[in.a];
    const double to_pole = apply(in, a, e);
    // Terms that cancel make the argument seem to vary more than it does. Its interpolant may then keep clear of a pole.
    if (to_pole < near_pole * a.range.width() && can_model(a)) {
      Enclosure other;
      apply(in, model_of(in.a, std::min(a.series.degree, max_model_degree)).as_stand_in(a.errors), other);
      if (!(doubt(e) <= doubt(other)) && doubt(other) < infinity) e = other;
    }
  }

  bool is_smooth(const Enclosure& e) const { return manner_.order && e.errors.misplaced == 0 && e.series.degree > 0; }
  bool can_model(const Enclosure& e) const { return place_.simplices.size() == 1 && is_smooth(e); }

  // Of the least degree whose error is small beside the value's curvature, which is what a plane misses.
  Model best_model(int i, bool for_a_jump) {
    constexpr double small_share = 1e-3;
    const Enclosure& e = enclosures[i];
    // A plane misses much less of a jump, since its errors cancel.
    const double missed = e.series[2] * (for_a_jump ? std::min(1.0, 4 * e.series[2] / e.series[1]) : 1);
    const double enough = std::max({small_share * missed, e.errors.noise, e.errors.rough});
    int degree = 1;
    while (degree < max_model_degree && interpolation(tape_.dimension, degree).remainder(e.series) > enough) ++degree;
    return model_of(i, degree);
  }

  const double* sample(int i, Block& points, const Piece& piece) {
    schedule(tape_, {i}, decisions, order_);
    if (!piece.whole()) placed_.clear(), placed_.add(points, piece), placed_.seal();
    evaluator_.run(place_.simplices, piece.whole() ? points : placed_, order_, decisions, !manner_.strict);
    return evaluator_[i];
  }

  Enclosure guess(int i, bool smooth) {
    if (place_.simplices.size() > 1) return {all_numbers};
    const auto sampler = [&](Block& points, const Piece& part) { return sample(i, points, place_.piece.place(part)); };
    return guessed_from_samples(sampler, tape_.dimension, smooth);
  }

  INLINED Enclosure step(int i) {
    const int argument = tape_.code[i].a;
    const Enclosure& s = enclosures[argument];
    states_[i].misjudged = {};
    if (s.range.upper <= 0) return exactly(0);
    if (s.range.lower > 0) return exactly(1);
    // Where the switch touches zero, a kink's branches agree. An affine one does so on a null set, unless that is a whole facet.
    // Rounding widens a range by less than 8 times the noise.
    const bool is_one_plane = roles_[argument].is_affine && (place_.simplices.size() == 1 || tape_.dimension == tape_.axes);
    const bool is_thin = is_one_plane && s.range.upper > 8 * s.errors.noise;
    if (s.range.lower == 0 && (!roles_[i].jumps || is_thin)) return exactly(1);
    if (can_model(s)) return by_model(i);
    if (is_smooth(s))
      if (const std::optional<bool> sign = common_sign(argument)) return exactly(*sign);
    return {{0, 1}, {.rough = 0.5, .misplaced = s.errors.misplaced > 0 ? misjudged_share_ : 0}};
  }

  // Whether a value is positive on all of several simplices, or on none, by its interpolant on each. Where terms cancel,
  // that tells far more than its range.
  WITH_FMA std::optional<bool> common_sign(int i) {
    Interpolation& by = interpolation(tape_.dimension, 2);
    const size_t room = Evaluator::room_for(by.nodes);
    schedule(tape_, {i}, decisions, order_);
    Range all{infinity, -infinity};
    for (size_t s = 0; s < place_.simplices.size(); ++s) {
      if (s % room == 0) evaluator_.run(some_of(place_.simplices, s, room), by.nodes, order_, decisions, !manner_.strict);
      all = hull(all, by.model(evaluator_[i] + s % room * by.nodes.width, enclosures[i]).range());
      if (all.lower <= 0 && all.upper > 0) return {};
    }
    return all.lower > 0;
  }

  WITH_FMA Enclosure by_model(int i) {
    const Enclosure &s = enclosures[tape_.code[i].a], undecided{{0, 1}, {.rough = 0.5}};
    const Model model = best_model(tape_.code[i].a, roles_[i].jumps);
    if (!(model.error < infinity)) return undecided;
    const Range range = s.range.clamped(model.range().lower, model.range().upper);
    if (range.upper <= 0) return exactly(0);
    // An analytic function vanishes on a null set, or everywhere.
    if (range.lower > 0 || (range.lower == 0 && s.errors.rough == 0 && model.is_somewhere_positive())) return exactly(1);
    if (!manner_.cutting || cuts.size() == max_cuts) return undecided;

    std::optional<Cut> cut = cut_along_a_plane(i, model, planes);
    if (!cut && !roles_[i].jumps) cut = one_branch(i, model, range);
    if (!cut) return undecided;
    cuts.push_back(*cut);
    states_[i].misjudged = cut->misjudged, states_[i].is_stale = true;
    misjudged_share_ = raised(misjudged_share_ + cut->misjudged.share + least_bound);
    return {{0, 1}, {.rough = 0.5, .misplaced = raised(cut->misjudged.share + least_bound)}};
  }
};

}  // namespace hpcocp
