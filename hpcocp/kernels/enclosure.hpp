// What is known of a value on one piece, and how each operation passes that on.
#pragma once
#include "series.hpp"

namespace hpcocp {

// The value has a smooth stand-in. It differs from that by `rough`, and so does its computed value, but for rounding
// errors that together are at most `noise`. Cutting the piece changes the value by `misplaced` in the mean.
struct Errors {
  double rough = 0, noise = 0, misplaced = 0;

  INLINED Errors operator+(const Errors& other) const { return {rough + other.rough, noise + other.noise, misplaced + other.misplaced}; }
  INLINED Errors operator*(double slope) const { return {times(rough, slope), times(noise, slope), times(misplaced, slope)}; }
};

struct Enclosure {
  Range range;    // holds the value, the stand-in, the computed value, and the value after the cut
  Errors errors;
  Series series;  // of the stand-in

  // Takes the middle of the range as the stand-in, which is always valid.
  INLINED void flatten() {
    series = {};
    errors.rough = raised(range.width() / 2);
    errors.noise = range.bounded() ? raised(roundoff * range.largest()) : 0;
  }

  // Adds the operation's own relative rounding error. Since `raised` has a floor, that covers underflow too.
  INLINED void round(double error) {
    errors = {raised(errors.rough), raised(errors.noise + error * raised(range.largest())), raised(errors.misplaced)};
  }
};

INLINED Enclosure exactly(double value) { return {Range::of(value, value)}; }

INLINED void add(const Enclosure& a, const Enclosure& b, bool subtract, Enclosure& sum) {
  sum.range = a.range + (subtract ? -b.range : b.range);
  sum.errors = a.errors + b.errors;
  sum.series = a.series + b.series;
  sum.round(roundoff);
}

INLINED void multiply(const Enclosure& a, const Enclosure& b, Enclosure& result) {
  const double A = raised(a.range.largest()), B = raised(b.range.largest());
  result.range = &a == &b ? square(a.range) : a.range * b.range;
  result.errors = a.errors * B + b.errors * A;
  result.series = A == 0 || B == 0 ? Series{} : product(A, a.series, B, b.series);
  result.round(roundoff);
}

INLINED double exponent_of(const Instruction& in) {
  return in.op == Op::Square ? 2 : in.op == Op::Reciprocal ? -1 : in.op == Op::Sqrt ? 0.5 : in.value;
}

INLINED bool is_power(const Instruction& in) { return in.op >= Op::Square && in.op <= Op::Sqrt; }
inline bool wants_positive(const Instruction& in) { return in.op == Op::Log || (is_power(in) && exponent_of(in) != std::floor(exponent_of(in))); }

// Whether the argument may leave the function's domain by more than rounding.
inline bool may_be_undefined(const Instruction& in, const Enclosure& a) {
  if (in.op == Op::Asin) return a.range.largest() > 1 + 4 * a.errors.noise;
  return wants_positive(in) && a.range.lower < -4 * a.errors.noise;
}

// Entry j is term(j).
template <class Term> INLINED Derivatives derivatives(double scale, Term term) {
  Derivatives found{{{}, highest_order}, std::min(scale, 1 / least_bound)};
#pragma GCC unroll 16
  for (int j = 1; j <= highest_order; ++j) found.series.entries[j - 1] = term(j);
  found.series.set([&](int k) INLINE { return found.series.four(k); });
  return found;
}

// For a function whose even derivatives are at most `even`, and whose odd ones at most `odd`.
INLINED Derivatives periodic_derivatives(double even, double odd) {
  even = raised(even), odd = raised(odd);
  return derivatives(1, [&](int j) INLINE { return (j % 2 ? odd : even) * inverse_factorials[j]; });
}

// |x^n|/|x|^j is largest at the smallest |x|, unless j never exceeds n.
INLINED Derivatives power_derivatives(Range a, double n, Range values) {
  const bool polynomial = n > 0 && n == std::floor(n);
  const double size = raised(values.largest());
  double binomial = 1;
  Derivatives found = derivatives(polynomial ? std::max(a.largest(), least_bound) : a.smallest(), [&](int j) { return times(binomial *= std::abs(n - (j - 1)) / j, size); });
  if (polynomial) found.series.degree = std::min(n, double(highest_order));
  return found;
}

struct Function {
  Range values;
  Derivatives derivatives;
};

// An argument outside the function's domain counts as the nearest one inside.
INLINED Function function_on(const Instruction& in, Range a) {
  const auto harmonic = [](int j) { return 1.0 / j; };
  switch (in.op) {
    case Op::Exp: {
      const Range values = positive_between(std::exp(a.lower), std::exp(a.upper));
      return {values, periodic_derivatives(values.upper, values.upper)};
    }
    case Op::Log:
      a = a.clamped(0, infinity);
      return {between(std::log(a.lower), std::log(a.upper)), derivatives(a.smallest(), harmonic)};
    case Op::Sin: case Op::Cos: {
      const auto [sine, cosine] = waves(a);
      const Range &values = in.op == Op::Sin ? sine : cosine, &slopes = in.op == Op::Sin ? cosine : sine;
      return {values, periodic_derivatives(values.largest(), slopes.largest())};
    }
    case Op::Sinh: {
      const Range values = between(std::sinh(a.lower), std::sinh(a.upper));
      return {values, periodic_derivatives(values.largest(), std::hypot(1, values.largest()))};
    }
    case Op::Tanh: {
      // Cauchy's estimate with the radius 1. For |Im z| ≤ 1, |tanh z − 1| ≤ (2/cos 1)/(1 + exp(2 Re z)).
      const double most = 3.71 / (1 + std::exp(std::min(2 * (a.smallest() - 1), 700.0)));
      return {between(std::tanh(a.lower), std::tanh(a.upper)).clamped(-1, 1), derivatives(1, [&](int) { return most; })};
    }
    case Op::Asin:  // its derivative's series is below that of 1/(1 − |x| − t)
      a = a.clamped(-1, 1);
      return {between(std::asin(a.lower), std::asin(a.upper)), derivatives(1 - a.largest(), harmonic)};
    case Op::Atan:  // the imaginary part of log(1 + ix)
      return {between(std::atan(a.lower), std::atan(a.upper)), derivatives(std::hypot(1, a.smallest()), harmonic)};
    default: {
      const double n = exponent_of(in);
      const Range values = power(a, n);
      return {values, power_derivatives(n == std::floor(n) ? a : a.clamped(0, infinity), n, values)};
    }
  }
}

// Returns about how far the argument is from a pole or a branch point.
INLINED double apply(const Instruction& in, const Enclosure& a, Enclosure& result) {
  const Function f = function_on(in, a.range);
  const double slope = f.derivatives.slope();
  result.range = f.values;
  result.errors = a.errors * (slope < infinity ? slope : infinity);
  result.series = a.series.degree ? composed(f.derivatives, a.series) : Series{};
  if (in.op == Op::Sin || in.op == Op::Cos) result.errors.noise += reduction_error * std::min(raised(a.range.largest()), wave_limit);
  result.round(function_error);
  const bool has_pole = in.op == Op::Log || in.op == Op::Asin || (is_power(in) && f.derivatives.series.degree == highest_order);
  return has_pole ? f.derivatives.scale : infinity;
}

// How a cut misjudges a condition s > 0: on at most `share` of the piece, where |s| has at most this mean and this size.
struct Misjudgement {
  double share = 0, mean = 0, most = 0;
  double net = 0;  // bounds the difference between the shares on which it is wrongly on, and wrongly off
};

// Select, Max or Min, while the condition is open.
INLINED void choose(Op op, const Enclosure& a, const Enclosure& b, const Enclosure& condition, const Misjudgement& cut, Enclosure& result) {
  result.range = hull(a.range, b.range);
  if (op == Op::Max) result.range.lower = std::max(result.range.lower, Range::of(std::max(a.range.lower, b.range.lower), infinity).widened(cut.most).lower);
  if (op == Op::Min) result.range.upper = std::min(result.range.upper, sum_upwards(std::min(a.range.upper, b.range.upper), cut.most));
  // The switch of a Max or a Min is the difference of its branches.
  const double own = op == Op::Select ? times(condition.errors.misplaced, raised((a.range - b.range).largest())) : cut.mean;
  result.errors.misplaced = raised(a.errors.misplaced + b.errors.misplaced + own);
  result.flatten();
}

}  // namespace hpcocp
