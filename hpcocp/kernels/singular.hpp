// Bounds for values that are unbounded on a piece, as powers of a distance.
//
// Gauges are smooth values that vanish where the singularity lies, such as x and y in 1/sqrt(x^2 + y^2). Let w ≤ 1 be
// the largest of their sizes, each over its greatest. On a sector, the gauges over w lie in small ranges. The tape then
// shows that each value is w^β times a range. If the gauges' gradients are independent, w is rarely small, and w^β has a mean.
#pragma once
#include <bit>

#include "survey.hpp"

namespace hpcocp {

// The numbers w^β c, with β and c in these ranges.
struct Scaled {
  Range exponent, factor;

  // The same numbers with an exponent in `lower`, which starts no higher.
  Range factor_for(Range lower) const { return exponent.upper > lower.upper ? hull(factor, {0, 0}) : factor; }
};

inline Range common_exponent(const Scaled& a, const Scaled& b) {
  if (a.factor.largest() == 0 || b.exponent.upper < a.exponent.lower) return b.factor.largest() == 0 ? a.exponent : b.exponent;
  return b.factor.largest() == 0 || a.exponent.upper < b.exponent.lower ? a.exponent : hull(a.exponent, b.exponent);
}

class PowerBounds {
 public:
  PowerBounds(const Tape& tape, Survey& survey) : tape_(tape), survey_(survey), values_(tape.code.size()), depends_(tape.code.size()) {}

  // After a survey of the piece without cuts: at least the mean of each output's size, or infinity.
  std::vector<double> mean_sizes(const std::vector<int>& order) {
    std::vector<double> means(tape_.outputs.size(), infinity);
    gauges_.clear();
    std::ranges::fill(depends_, false);
    for (int i : order) {
      const Instruction& in = tape_.code[i];
      if (in.op >= Op::Square && in.op < Op::Step && !range(i).bounded() && range(in.a).bounded()) find_gauges(in.a);
    }
    if (gauges_.empty() || gauges_.size() > most_gauges) return means;
    const std::array<double, most_gauges + 1> densities = rarity();
    std::ranges::fill(means, 0);
    each_sector(0, false, [&] {
      run(order);
      for (size_t o = 0; o < means.size(); ++o) {
        const Scaled& value = values_[tape_.outputs[o]];
        means[o] = std::max(means[o], raised(times(raised(value.factor.largest()), mean_power(value.exponent.lower, densities))));
      }
    });

    return means;
  }

 private:
  static constexpr size_t most_gauges = 3;
  static constexpr int sectors_per_side = 4;

  struct Gauge {
    int instruction;
    std::array<Range, 3> slopes;  // along the edges from corner 0, over the gauge's greatest size
  };

  const Tape& tape_;
  Survey& survey_;
  std::vector<Gauge> gauges_;
  std::vector<Scaled> values_;
  std::vector<char> depends_;

  Range range(int i) const { return survey_.enclosures[i].range; }
  double greatest_size(int i) const { return range(i).largest(); }

  // The outermost values in `i` that may vanish, and that have a slope. `depends_` marks those that were looked at.
  void find_gauges(int i) {
    const Instruction& in = tape_.code[i];
    const Enclosure& e = survey_.enclosures[i];
    if (depends_[i] || e.range.smallest() > 0 || e.range.largest() == 0) return;
    depends_[i] = true;
    const bool is_multiple = in.op == Op::Multiply ? std::max(range(in.a).smallest(), range(in.b).smallest()) > 0
                                                   : in.op == Op::Subtract && range(in.a).largest() == 0;
    if (!is_multiple && !in.chooses() && e.errors.rough == 0 && e.series.degree > 0) {
      // An edge and the way between two points each have a norm of at most 2. Markov's inequality bounds the noise's slope.
      const Model corners = survey_.model_of(i, 1);
      const double doubt = raised(8 * e.series[2] + 2 * (max_degree * max_degree + 1) * corners.noise);
      Gauge gauge{i};
      for (int c = 0; c < tape_.dimension; ++c) {
        const Range rise = Range::of(corners.c[c + 1], corners.c[c + 1]) - Range::of(corners.c[0], corners.c[0]);
        gauge.slopes[c] = rise.widened(doubt) * power({greatest_size(i), greatest_size(i)}, -1);
      }
      if (std::ranges::any_of(gauge.slopes, [](Range slope) { return slope.smallest() > 0; })) return gauges_.push_back(gauge);
    }
    if (in.chooses() && survey_.decisions[in.c] != open) return find_gauges(survey_.decisions[in.c] ? in.a : in.b);
    for (int argument : {in.a, in.b})
      if (argument >= 0) find_gauges(argument);
  }

  // Of the slopes of the gauges in `rows` along the edges in `columns`. Both are sets of bits.
  Range minor(unsigned rows, unsigned columns) const {
    if (!rows) return {1, 1};
    Range sum{0, 0};
    for (int c = 0, sign = 1; c < 3; ++c)
      if (columns >> c & 1) {
        const Range term = gauges_[std::countr_zero(rows)].slopes[c] * minor(rows & (rows - 1), columns & ~(1u << c));
        sum = sign > 0 ? sum + term : sum - term, sign = -sign;
      }
    return sum;
  }

  // Entry j is a C such that w < t on at most the share C t^j of the piece. With a regular minor, j gauges map each
  // slice along its j edges one to one, into a box with sides of t, or of 2t if the gauge takes both signs.
  std::array<double, most_gauges + 1> rarity() const {
    std::array<double, most_gauges + 1> least{infinity, infinity, infinity, infinity};
    const int d = tape_.dimension;
    for (unsigned rows = 1; rows < 1u << gauges_.size(); ++rows) {
      const int j = std::popcount(rows);
      double box = 1;
      for (size_t g = 0; g < gauges_.size(); ++g)
        if (const Range values = range(gauges_[g].instruction); rows >> g & 1 && values.lower < 0 && values.upper > 0) box *= 2;
      for (unsigned columns = 1; columns < 1u << d; ++columns)
        if (std::popcount(columns) == j) least[j] = std::min(least[j], raised(box * factorial(d) / factorial(d - j) / minor(rows, columns).smallest()));
    }
    return least;
  }

  // The mean of w^β is largest if w is as small as `densities` allow.
  static double mean_power(double exponent, const std::array<double, most_gauges + 1>& densities) {
    double least = exponent >= 0 ? 1 : infinity;
    for (size_t j = 1; j <= most_gauges; ++j)
      if (exponent < 0 && exponent + j > 0) {
        const Range ratio = Range{-exponent, -exponent} * power({double(j), double(j)}, -1);
        least = std::min(least, raised(power({std::max(densities[j], 1.0), std::max(densities[j], 1.0)}, ratio.upper).upper * j / (exponent + j)));
      }
    return least;
  }

  // Sets the gauges from number `g` on, in all ways in which one has its greatest size, and visits each.
  template <class Visit> void each_sector(size_t g, bool has_greatest, const Visit& visit) {
    if (g == gauges_.size()) return has_greatest ? visit() : void();
    const int i = gauges_[g].instruction;
    const auto with = [&](Range ratio, bool is_greatest) {
      if ((ratio.lower < 0 && range(i).lower >= 0) || (ratio.upper > 0 && range(i).upper <= 0)) return;
      values_[i] = {{1, 1}, ratio * Range{greatest_size(i), greatest_size(i)}};
      each_sector(g + 1, has_greatest || is_greatest, visit);
    };
    if (!has_greatest) with({-1, -1}, true), with({1, 1}, true);
    for (int k = 0; k < sectors_per_side; ++k) with({2.0 * k / sectors_per_side - 1, 2.0 * (k + 1) / sectors_per_side - 1}, false);
  }

  void run(const std::vector<int>& order) {
    std::ranges::fill(depends_, false);
    for (const Gauge& gauge : gauges_) depends_[gauge.instruction] = true;
    for (int i : order) {
      if (depends_[i]) continue;
      const Instruction& in = tape_.code[i];
      for (int argument : {in.a, in.b, in.c}) depends_[i] |= argument >= 0 && depends_[argument] && survey_.decisions[i] == open;
      values_[i] = depends_[i] ? operation(in) : Scaled{{0, 0}, range(i)};
      if (range(i).bounded() && (values_[i].exponent.lower < 0 || !values_[i].factor.bounded())) values_[i] = {{0, 0}, range(i)};
    }
  }

  Scaled operation(const Instruction& in) const {
    const Scaled &a = values_[in.a], &b = values_[std::max(in.b, 0)];
    if (in.chooses()) {
      const Range condition = survey_.decisions[in.c] == open ? values_[in.c].factor : exactly(survey_.decisions[in.c]).range;
      if (condition.width() == 0) return condition.lower ? a : b;
    }
    // Data are defined wherever they are used, so a branch that is undefined on this sector is not chosen there.
    if (wants_positive(in) && a.factor.upper < 0) return {{0, 0}, {0, 0}};
    const Range common = in.b >= 0 ? common_exponent(a, b) : Range{};
    const Range size = a.exponent.lower >= 0 ? a.factor_for({0, 0}) : all_numbers;  // of the argument itself
    switch (in.op) {
      case Op::Add: return {common, a.factor_for(common) + b.factor_for(common)};
      case Op::Subtract: return {common, a.factor_for(common) - b.factor_for(common)};
      case Op::Select: case Op::Max: case Op::Min: return {common, hull(a.factor_for(common), b.factor_for(common))};
      case Op::Multiply: return {a.exponent + b.exponent, a.factor * b.factor};
      case Op::Step: return {{0, 0}, {a.factor.lower > 0 ? 1.0 : 0.0, a.factor.upper > 0 ? 1.0 : 0.0}};
      case Op::Exp: case Op::Cos: return {{0, 0}, function_on(in, size).values};
      case Op::Log: {
        constexpr double weak = 1.0 / 16, greatest_value = 5.9;  // −w^weak log w ≤ 1/(e weak)
        const Range rest = function_on(in, a.factor).values;
        return a.exponent.largest() == 0 ? Scaled{{0, 0}, rest} : Scaled{{-weak, -weak}, hull(rest, {0, 0}) + a.exponent * Range{-greatest_value, 0}};
      }
      default: break;
    }
    if (is_power(in)) return {a.exponent * Range{exponent_of(in), exponent_of(in)}, power(a.factor, exponent_of(in))};
    // The others are odd, so f(a)/a is one of their slopes: near 1 if a is small.
    const Function f = function_on(in, size);
    const double bend = raised(2 * f.derivatives.series[2] / f.derivatives.scale / f.derivatives.scale * raised(size.largest()));
    return a.exponent.lower > 0 && bend < 1 ? Scaled{a.exponent, a.factor * Range{1, 1}.widened(bend)} : Scaled{{0, 0}, f.values};
  }
};

}  // namespace hpcocp
