// What a tape does on one piece: which conditions are decided, where it must be cut, what stays unseen.
#pragma once
#include <bit>
#include <optional>

#include "cut_rule.hpp"
#include "enclosure.hpp"

namespace hpcocp {

// Two interpolants of successive degrees, from values at `nodes`. Both come out in the basis `space`.
struct Interpolation {
  const Lattice* space;
  std::vector<Block> nodes;
  int node_count;
  const double* matrices;  // [node][fine, coarse][coefficient]
  double amplification;    // of errors in the values
};

struct Interface {
  int step;
  LevelSet fine, coarse;

  // The interpolation error, as far as rounding does not explain it.
  double error() const {
    double most = 0;
    for (int b = 0; b < fine.space->size; ++b) most = std::max(most, std::abs(fine.c[b] - coarse.c[b]));
    return most > 2 * fine.noise ? most : 0;
  }

  // Whether the strip between two interfaces is so thin that the points of both rules may fall beside it.
  bool blurs_with(const Interface& other) const {
    constexpr double nearest_point = 1.0 / 32;  // to the strip's edge, as a share of its width
    LevelSet width;
    const double blur = error() + std::abs(fine.eliminate(other.fine, width).factor) * other.error();
    const auto [low, high] = std::minmax_element(width.c.begin(), width.c.begin() + width.space->size);
    return blur > 0 && std::max(-*low, *high) > width.noise && nearest_point * std::max(*low, -*high) < blur;
  }
};

struct EdgeSplit { int from, to; double at; };

// How a condition is treated that intervals leave open. Unless it is cut, it counts as unseen.
enum class Switches {
  Cut,           // interpolants of its switch decide it, or the piece is cut along them
  Interpolated,  // they may decide it
  ByIntervals    // nothing is sampled, so the ranges hold for certain
};

class Survey {
 public:
  std::vector<Enclosure> enclosures;
  Decisions decisions;
  std::vector<Interface> interfaces;
  std::optional<EdgeSplit> planar_split;  // a split that separates interfaces that meet

  Survey(const Tape& tape, Evaluator& evaluator, Interpolation& interpolation, bool strict)
      : enclosures(tape.code.size()), decisions(tape.code.size(), open), tape_(tape), evaluator_(evaluator),
        interpolation_(interpolation), strict_(strict), overlap_(tape.code.size()), slack_(tape.code.size()),
        is_condition_(tape.code.size()), jumps_(tape.code.size()), affine_(tape.code.size()), samples_(interpolation.node_count) {
    for (int output : tape.outputs) jumps_[output] = true;
    for (size_t i = 0; i < tape.code.size(); ++i) {
      const Instruction& in = tape.code[i];
      if (in.op == Op::Step) is_condition_[i] = true;
      if (in.chooses()) is_condition_[in.c] = true;
      for (int argument : {in.a, in.b, in.op == Op::Select ? in.c : -1})
        if (argument >= 0) jumps_[argument] = true;
      affine_[i] = is_affine(in);
      if (in.op == Op::Constant) enclosures[i] = {in.value, in.value, 0, in.value == std::round(in.value) ? 0 : roundoff * std::abs(in.value)};
      else variable_.push_back(i);
    }
  }

  // Surveys a piece of one simplex, or with `count` above 1 that many whole simplices at once.
  VECTORISED void run(const std::int64_t* simplices, int count, const Piece& piece, Switches switches) {
    simplices_ = simplices, count_ = count, piece_ = &piece, switches_ = switches;
    interfaces.clear(), cut_steps_.clear(), planar_split.reset();
    steepness_ = any_direction;
    for (int i : variable_) {
      const Instruction& in = tape_.code[i];
      Enclosure& e = enclosures[i];
      switch (in.op) {
        case Op::Coordinate: e = coordinate(int(in.value)); break;
        case Op::Polynomial: e = polynomial(tape_.polynomials[int(in.value)]); break;
        case Op::External: e = external(i); break;
        case Op::Add: e = add(enclosures[in.a], enclosures[in.b]); break;
        case Op::Subtract: e = subtract(enclosures[in.a], enclosures[in.b]); break;
        case Op::Multiply: e = multiply(enclosures[in.a], enclosures[in.b]); break;
        case Op::Step: e = step(i); break;
        case Op::Select: case Op::Max: case Op::Min:
          e = choose(in.op, enclosures[in.c], enclosures[in.a], enclosures[in.b], overlap_[in.c], slack_[in.c]);
          if (is_absolute_value(in)) e.lower = std::max(e.lower, 0.0), e.upper = std::max(e.upper, 0.0);
          break;
        default:
          if (switches == Switches::ByIntervals && (in.op == Op::Sin || in.op == Op::Cos))
            e = sharp_sine(enclosures[in.a], in.op == Op::Cos ? 0.5 : 0.0);
          else e = strict_ ? strictly(in) : function_of(in, enclosures[in.a]);
      }
      if (is_condition_[i]) decisions[i] = e.width() == 0 ? e.lower != 0 : open;
    }
  }

  // Whether a bounded operation is unresolved for a reason of its own, and not through a singular argument.
  bool hides_detail(const std::vector<int>& order) const {
    return std::ranges::any_of(order, [&](int i) {
      const Instruction& in = tape_.code[i];
      if (in.op < Op::Square || in.chooses() || !enclosures[i].bounded() || enclosures[in.a].rough > 0) return false;
      const bool root_at_zero = (in.op == Op::Sqrt || (in.op == Op::Power && in.value != 1)) && enclosures[in.a].smallest() == 0;
      return enclosures[i].rough > 0 && !root_at_zero;
    });
  }

 private:
  const Tape& tape_;
  Evaluator& evaluator_;
  Interpolation& interpolation_;
  bool strict_;
  Switches switches_ = Switches::Cut;
  std::vector<double> overlap_, slack_;
  std::vector<char> is_condition_, jumps_, affine_;
  std::vector<double> samples_;
  std::vector<int> variable_, cut_steps_, order_;
  const std::int64_t* simplices_ = nullptr;
  int count_ = 0;
  const Piece* piece_ = nullptr;
  Steepness steepness_{};
  Block placed_;

  bool is_affine(const Instruction& in) const {
    const auto constant = [&](int i) { return tape_.code[i].op == Op::Constant; };
    if (in.op == Op::Add || in.op == Op::Subtract) return affine_[in.a] && affine_[in.b];
    if (in.op == Op::Multiply) return (constant(in.a) && affine_[in.b]) || (affine_[in.a] && constant(in.b));
    return in.op == Op::Constant || in.op == Op::Coordinate;
  }

  // A piece that ends a rounding error short of a singular plane counts as touching it.
  Enclosure strictly(const Instruction& in) const {
    Enclosure a = enclosures[in.a];
    if (affine_[in.a] && a.smallest() <= a.noise) a.lower = std::min(a.lower, 0.0), a.upper = std::max(a.upper, 0.0);
    return may_be_undefined(in, a) ? unbounded : function_of(in, a);
  }

  INLINED bool is_absolute_value(const Instruction& in) const {
    const Instruction& other = tape_.code[in.b];
    return in.op == Op::Max && other.op == Op::Subtract && other.b == in.a && tape_.code[other.a].op == Op::Constant && tape_.code[other.a].value == 0;
  }

  INLINED Enclosure coordinate(int axis) const {
    Enclosure e{infinity, -infinity};
    for (int s = 0; s < count_; ++s)
      for (int c = 0; c <= tape_.dimension; ++c) {
        const double vertex = tape_.vertex(simplices_[s], c)[axis];
        const double x = piece_->whole() ? vertex : tape_.coordinate(simplices_[s], piece_->corners[c], axis);
        e.lower = std::min(e.lower, x), e.upper = std::max(e.upper, x);
        e.noise = std::max(e.noise, 2 * roundoff * std::abs(vertex));
      }
    return e;
  }

  // A polynomial lies between its Bernstein coefficients.
  INLINED Enclosure polynomial(const Polynomial& field) const {
    Enclosure e{infinity, -infinity};
    double sum = 0;
    for (int s = 0; s < count_; ++s) {
      const double* c = field.on(simplices_[s]);
      for (int b = 0; b < field.space->size; ++b) e.lower = std::min(e.lower, c[b]), e.upper = std::max(e.upper, c[b]), sum += c[b];
      if (field.uncertainty) e.noise = std::max(e.noise, field.uncertainty[simplices_[s]]);
    }
    if (std::isnan(sum)) return unbounded;
    if (field.space->size == 1) return e;
    e.noise += (field.space->size + field.space->degree) * roundoff * e.width();
    e = finished(e, 1);
    if (!piece_->whole() && e.bounded()) {
      double on_piece[max_lattice_size];
      piece_->restrict(*field.space, field.on(*simplices_), on_piece);
      const auto [low, high] = std::minmax_element(on_piece, on_piece + field.space->size);
      const double rounding = 5 * field.space->degree * roundoff * e.largest();
      e.lower = std::max(e.lower, *low - rounding), e.upper = std::min(e.upper, *high + rounding);
    }
    return e;
  }

  // Nothing is known of such a function but its samples.
  Enclosure external(int instruction) {
    if (count_ > 1) return unbounded;
    sample(instruction);
    const auto [low, high] = std::minmax_element(samples_.begin(), samples_.end());
    return finished({*low - (*high - *low), *high + (*high - *low)}, 2);
  }

  void sample(int instruction) {
    schedule(tape_, {instruction}, decisions, order_);
    double* out = samples_.data();
    for (Block& nodes : interpolation_.nodes) {
      if (!piece_->whole()) piece_->place(nodes, placed_);
      evaluator_.run(*simplices_, piece_->whole() ? nodes : placed_, order_, decisions);
      out = std::copy_n(evaluator_[instruction], nodes.count, out);
    }
  }

  INLINED Enclosure step(int i) {
    const Enclosure& s = enclosures[tape_.code[i].a];
    overlap_[i] = slack_[i] = 0;
    if (s.lower > s.noise) return {1, 1};
    if (s.upper < -s.noise) return {0, 0};
    const bool touches = s.upper <= s.noise || s.lower >= -s.noise;
    // An affine function that touches zero is off it almost everywhere, unless it vanishes on one facet of several.
    const bool thin = affine_[tape_.code[i].a] && (count_ == 1 || tape_.dimension == tape_.axes);
    if (switches_ == Switches::ByIntervals && !(touches && thin)) return s.upper <= 0 && s.noise == 0 ? Enclosure{0, 0} : unseen(i, s);
    if (touches && (!jumps_[i] || thin || s.width() <= 4 * s.noise))
      return touching(i, jumps_[i] ? s.upper > s.noise : s.lower + s.upper > 0, s.noise, s.width());  // abs stays positive
    if (count_ > 1 || !s.bounded() || s.rough == infinity || std::popcount(s.cuts) > 3) return unseen(i, s);
    return examine(i, s);
  }

  // Decided but for rounding: at most a sliver, of relative size noise / range, lies on the other side.
  Enclosure touching(int i, double side, double noise, double range) {
    slack_[i] = 2 * noise;
    return {side, side, 0, range > 0 ? std::min(1.0, noise / range) : 0};
  }

  Enclosure unseen(int i, const Enclosure& s) {
    overlap_[i] = std::max(std::min(-s.lower, s.upper), 0.0);
    return {0, 1, strict_ && s.rough == infinity ? infinity : 1, 0, s.cuts};
  }

  VECTORISED Interface interpolate(int i, double noise) {
    sample(tape_.code[i].a);
    const int n = interpolation_.space->size;
    double both[2 * max_level_set_size] = {};
    for (int p = 0; p < interpolation_.node_count; ++p)
      for (int b = 0; b < 2 * n; ++b) both[b] += interpolation_.matrices[p * 2 * n + b] * samples_[p];
    Interface found{i, {interpolation_.space, noise, {}}, {interpolation_.space, noise, {}}};
    std::copy_n(both, n, found.fine.c.begin());
    std::copy_n(both + n, n, found.coarse.c.begin());
    return found;
  }

  // Intervals overestimate, so look at the interpolants of each smooth branch of the switching function.
  Enclosure examine(int i, const Enclosure& s) {
    const double noise = interpolation_.amplification * s.noise, hidden = interpolation_.amplification * s.rough;
    const size_t known = interfaces.size();
    Enclosure range{infinity, -infinity, 0, 0, s.cuts};
    bool finite = true, transversal = true, off_on_a_branch = false;
    for (unsigned signs = s.cuts;; signs = (signs - 1) & s.cuts) {
      for (size_t k = 0; k < cut_steps_.size(); ++k)
        if (s.cuts >> k & 1) decisions[cut_steps_[k]] = signs >> k & 1;
      const Interface found = interpolate(i, noise);
      double low = infinity, high = -infinity;
      for (int b = 0; b < interpolation_.space->size; ++b) {
        const double margin = std::abs(found.fine.c[b] - found.coarse.c[b]) + hidden;
        finite = finite && margin < infinity;
        low = std::min(low, found.fine.c[b] - margin), high = std::max(high, found.fine.c[b] + margin);
      }
      if (low < -noise && high > noise) interfaces.push_back(found);
      if (jumps_[i] && low <= noise && high >= -noise && high - low > 4 * noise) transversal = transversal && found.fine.transversal();
      off_on_a_branch = off_on_a_branch || high <= noise;
      range.lower = std::min(range.lower, low), range.upper = std::max(range.upper, high);
      if (signs == 0) break;
    }
    for (int cut : cut_steps_) decisions[cut] = open;

    if (!finite) {
      interfaces.resize(known);
      return unseen(i, s);
    }
    if (range.lower > noise) return {1, 1};
    if (range.upper < -noise) return {0, 0};
    // Where a switching function is flat, rounding can move its zero set much further.
    const double vague = transversal ? 0 : std::min(1.0, std::pow(noise / range.width(), 1.0 / interpolation_.space->degree));
    // A function that is never negative may still be zero on a whole branch, as where(c, 1, 0) is.
    if (range.upper <= noise || (range.lower >= -noise && !(jumps_[i] && off_on_a_branch))) {
      Enclosure decided = touching(i, range.upper > noise, noise, range.width());
      decided.rough = vague;
      return decided;
    }
    if (switches_ != Switches::Cut || hidden > 1e-3 * range.width() || !admit_interfaces(known)) {
      interfaces.resize(known);
      return unseen(i, {std::max(range.lower, s.lower), std::min(range.upper, s.upper), 0, 0, s.cuts});
    }
    // A misplaced kink errs by the interpolation error, on a share of the piece that is as small.
    for (size_t k = known; k < interfaces.size(); ++k)
      overlap_[i] += interfaces[k].error() * std::min(1.0, interfaces[k].error() / range.width());
    unsigned cuts = s.cuts;
    if (interfaces.size() > known) cuts |= 1u << cut_steps_.size(), cut_steps_.push_back(i);
    // The share of the piece that a misplaced interface can misjudge.
    return {0, 1, vague + 4 * hidden / range.width(), std::min(1.0, noise / range.width()), cuts};
  }

  // Whether one cut rule can follow the new interfaces together with the `known` ones.
  bool admit_interfaces(size_t known) {
    bool fits = interfaces.size() <= max_level_sets;
    for (size_t k = known; k < interfaces.size(); ++k)
      for (size_t l = 0; l < k; ++l)
        fits = fits && !(jumps_[interfaces[k].step] && jumps_[interfaces[l].step] && interfaces[k].blurs_with(interfaces[l]));
    if (tape_.dimension == 1) return fits;
    Steepness steepness = steepness_;
    for (size_t k = known; k < interfaces.size() && fits; ++k) {
      const Interface& added = interfaces[k];
      steepness = common(steepness, common(added.fine.steepness(), added.coarse.steepness()));
      // Two kinks that meet at a small angle leave the outer integrands nearly smooth. Jumps do not.
      for (size_t l = 0; l < k; ++l)
        fits = fits && !added.fine.crosses(interfaces[l].fine, jumps_[added.step] || jumps_[interfaces[l].step] ? 0 : 0.25);
    }
    if (fits && steepest(steepness, tape_.dimension) >= 0) {
      steepness_ = steepness;
      return true;
    }
    for (const Interface& interface : interfaces) {
      const LevelSet& set = interface.fine;
      if (planar_split || !set.planar()) continue;
      for (int e = 0; e < edge_count(tape_.dimension); ++e) {
        const double a = set.c[set.space->vertex(edges[e].from)], b = set.c[set.space->vertex(edges[e].to)];
        if (std::min(a, b) < -set.noise && std::max(a, b) > set.noise) planar_split = {edges[e].from, edges[e].to, a / (a - b)};
      }
    }
    return false;
  }
};

}  // namespace hpcocp
