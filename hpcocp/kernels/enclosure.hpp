// Interval arithmetic that also tracks what a quadrature rule cannot see, and rounding errors.
#pragma once
#include <limits>

#include "tape.hpp"

namespace hpcocp {

constexpr double infinity = std::numeric_limits<double>::infinity();

// On one piece, a value lies in [lower, upper]. It is within `rough` of a function that is resolved
// between the cuts, and its computed values are within `noise` of the exact ones, to first order.
struct Enclosure {
  double lower, upper, rough = 0, noise = 0;
  unsigned cuts = 0;  // the Steps, cut on this piece, on which the value depends

  double width() const { return upper - lower; }
  double largest() const { return std::max(-lower, upper); }
  double smallest() const { return std::max({lower, -upper, 0.0}); }
  bool bounded() const { return largest() < infinity; }
};

constexpr Enclosure unbounded{-infinity, infinity, infinity, 0};

INLINED double times(double a, double b) { return a == 0 || b == 0 ? 0 : a * b; }

INLINED Enclosure finished(Enclosure e, double roundings) {
  if (!(e.lower <= e.upper)) return unbounded;
  if (e.bounded()) e.noise += roundings * roundoff * e.largest();
  else e.rough = infinity, e.noise = 0;
  return e;
}

INLINED Enclosure add(const Enclosure& a, const Enclosure& b) {
  return finished({a.lower + b.lower, a.upper + b.upper, a.rough + b.rough, a.noise + b.noise, a.cuts | b.cuts}, 1);
}

INLINED Enclosure subtract(const Enclosure& a, const Enclosure& b) { return add(a, {-b.upper, -b.lower, b.rough, b.noise, b.cuts}); }

INLINED Enclosure multiply(const Enclosure& a, const Enclosure& b) {
  const double A = a.largest(), B = b.largest();
  if (!(A + B + a.rough + b.rough < infinity)) {
    const auto [low, high] = std::minmax({times(a.lower, b.lower), times(a.lower, b.upper), times(a.upper, b.lower), times(a.upper, b.upper)});
    return finished({low, high, times(A, b.rough) + times(B, a.rough), 0, a.cuts | b.cuts}, 1);
  }
  const double p = a.lower * b.lower, q = a.lower * b.upper, r = a.upper * b.lower, s = a.upper * b.upper;
  return finished({std::min(std::min(p, q), std::min(r, s)), std::max(std::max(p, q), std::max(r, s)), A * b.rough + B * a.rough,
                   A * b.noise + (B + b.noise) * a.noise, a.cuts | b.cuts}, 1);
}

// f(a), given the range of f and a bound on |f'|. f is `resolved` if its argument varies little beside
// the distance over which f changes character; if not, all its variation counts as unseen.
INLINED Enclosure compose(const Enclosure& a, double one, double other, double slope, bool resolved, double roundings = 2) {
  Enclosure e{std::min(one, other), std::max(one, other), 0, 0, a.cuts};
  if (std::isnan(one) || std::isnan(other)) return unbounded;
  if (a.width() == 0) resolved = true;
  if (!resolved || !(slope < infinity)) slope = a.width() > 0 ? e.width() / a.width() : 0;
  e.rough = resolved ? std::min(times(slope, a.rough), e.width()) : e.width();
  e.noise = times(slope, a.noise);
  return finished(e, roundings);
}

INLINED bool far_from_zero(const Enclosure& a) { return a.largest() <= 3 * a.smallest(); }

inline Enclosure power(Enclosure a, double n) {
  const bool integer = n == std::floor(n), even = std::fmod(n, 2) == 0;
  if (!integer) a.lower = std::max(a.lower, 0.0), a.upper = std::max(a.upper, 0.0);
  if (n < 0 && integer && !even && a.lower < 0 && a.upper >= 0) return unbounded;
  const double low = even ? a.smallest() : a.lower, high = even ? a.largest() : a.upper;
  const double slope = std::abs(n) * std::pow(n < 1 ? a.smallest() : a.largest(), n - 1);
  const bool gentle = std::abs(n) * a.width() <= 6 * a.largest();
  // The exponent 1 marks a product of so many factors that it could hide a peak.
  const bool resolved = n == 1 ? a.largest() <= 20 * a.smallest() : integer && n > 0 ? n <= 6 || gentle : gentle && far_from_zero(a);
  return compose(a, std::pow(low == 0 ? 0.0 : low, n), std::pow(high, n), slope, resolved, integer ? std::min(std::abs(n) + 1, 8.0) : 2);
}

INLINED Enclosure sine(const Enclosure& a, double phase) {
  const double middle = 0.5 * (a.lower + a.upper), radius = 0.5 * a.width();
  if (!(radius <= 1)) return {-1, 1, 2, a.noise + 4 * roundoff, a.cuts};
  const double value = a.largest() < wave_limit ? wave(middle, phase) : phase ? std::cos(middle) : std::sin(middle);
  const double spread = radius * (std::sqrt(std::max(1 - value * value, 0.0) + 8 * roundoff) + 0.5 * radius);
  return compose(a, std::max(value - spread, -1.0), std::min(value + spread, 1.0), 1, true, 4);
}

// The same with its exact range where it is monotone, so that sin(πx) is not negative next to x = 0. It is slower.
inline Enclosure sharp_sine(const Enclosure& a, double phase) {
  if (sine(a, 0.5 - phase).smallest() == 0) return sine(a, phase);
  return phase ? compose(a, std::cos(a.lower), std::cos(a.upper), 1, true) : compose(a, std::sin(a.lower), std::sin(a.upper), 1, true);
}

// Whether the argument may leave the function's domain by more than rounding.
inline bool may_be_undefined(const Instruction& in, const Enclosure& a) {
  if (in.op == Op::Asin) return a.largest() > 1 + a.noise;
  const bool wants_positive = in.op == Op::Sqrt || in.op == Op::Log || (in.op == Op::Power && in.value != std::floor(in.value));
  return wants_positive && a.lower < -a.noise;
}

INLINED Enclosure function_of(const Instruction& in, Enclosure a) {
  switch (in.op) {
    case Op::Square: {
      const double low = a.smallest(), high = a.largest();
      return finished({low * low, high * high, times(2 * high, a.rough), (2 * high + a.noise) * a.noise, a.cuts}, 1);
    }
    case Op::Reciprocal:
      if (a.smallest() == 0) return a.lower == 0 && a.upper > 0 ? finished({1 / a.upper, infinity}, 1) : unbounded;
      return compose(a, 1 / a.lower, 1 / a.upper, 1 / (a.smallest() * a.smallest()), far_from_zero(a), 1);
    case Op::Power: return power(a, in.value);
    case Op::Sqrt: return power(a, 0.5);
    case Op::Exp: {
      const double top = std::exp(a.upper);
      return compose(a, std::exp(a.lower), top, top, a.width() <= 3);
    }
    case Op::Log:
      a.lower = std::max(a.lower, 0.0);
      return compose(a, std::log(a.lower), std::log(a.upper), 1 / a.lower, far_from_zero(a));
    case Op::Sin: return sine(a, 0.0);
    case Op::Cos: return sine(a, 0.5);
    case Op::Sinh: return compose(a, std::sinh(a.lower), std::sinh(a.upper), std::cosh(a.largest()), a.width() <= 3, 4);
    case Op::Tanh: {
      const double nearest = std::cosh(a.smallest());
      return compose(a, std::tanh(a.lower), std::tanh(a.upper), 1 / (nearest * nearest), a.width() <= 1.5, 4);
    }
    case Op::Asin:
      a.lower = std::clamp(a.lower, -1.0, 1.0), a.upper = std::clamp(a.upper, -1.0, 1.0);
      return compose(a, std::asin(a.lower), std::asin(a.upper), 1 / std::sqrt(1 - a.largest() * a.largest()),
                     a.width() <= 2 * (1 - a.largest()));
    default:
      return compose(a, std::atan(a.lower), std::atan(a.upper), 1 / (1 + a.smallest() * a.smallest()), a.width() <= 1 + a.smallest());
  }
}

// Select, Max or Min. `overlap` bounds how far a kink that is not cut, or not where it is cut, departs
// from its branches, and `slack` how far a decided one may, through rounding.
INLINED Enclosure choose(Op op, const Enclosure& c, const Enclosure& a, const Enclosure& b, double overlap, double slack) {
  const double jump = std::max(a.upper - b.lower, b.upper - a.lower);
  const double noise = op != Op::Select ? slack : c.noise > 0 && jump < infinity ? c.noise * jump : 0;
  if (c.width() == 0) {
    Enclosure chosen = c.lower != 0 ? a : b;
    chosen.noise += noise;
    if (op == Op::Select && c.rough > 0 && jump < infinity) chosen.rough += c.rough * jump;
    return chosen;
  }
  Enclosure e{std::min(a.lower, b.lower), std::max(a.upper, b.upper), std::max(a.rough, b.rough), std::max(a.noise, b.noise) + noise,
              a.cuts | b.cuts | c.cuts};
  if (op == Op::Max) e.lower = std::max(a.lower, b.lower);
  if (op == Op::Min) e.upper = std::min(a.upper, b.upper);
  e.rough = std::min(e.rough + (op == Op::Select ? times(c.rough, jump) : overlap), e.width());
  return finished(e, 0);
}

}  // namespace hpcocp
