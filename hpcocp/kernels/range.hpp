// Interval arithmetic. A result holds the operation's exact values and its computed ones, and is exact where they are.
#pragma once
#include <algorithm>
#include <array>
#include <cmath>
#include <limits>

#include "simd.hpp"

namespace hpcocp {

constexpr double infinity = std::numeric_limits<double>::infinity(), greatest = std::numeric_limits<double>::max();
constexpr double roundoff = 0x1p-53;
constexpr double function_error = 8 * roundoff;  // relative: what the system's elementary functions are trusted to
constexpr double underflowing = 0x1p-960;        // below this, a product's rounding error may be no double
constexpr double least_bound = 0x1p-500, raising = 1 + 128 * roundoff;

// A bound that took up to 100 operations on numbers that are not negative, made safe from their rounding.
// It is zero, or so large that its product with another such bound cannot underflow.
INLINED double raised(double bound) {
  return bound == 0 ? 0 : std::max(std::abs(bound) * raising, least_bound);
}

// Zero times infinity is zero.
INLINED double times(double a, double b) { return a == 0 || b == 0 ? 0 : a * b; }

// The rounded result, or the next double if the exact one is `excess` more.
INLINED double upwards(double rounded, double excess) {
  return rounded < -greatest ? -greatest : excess > 0 ? rounded + std::abs(rounded) * 0x1.0000000000001p-53 : rounded;
}

// Knuth's exact a + b less its rounded value.
INLINED double error_of_sum(double a, double b) {
  const double sum = a + b, part = sum - a;
  return (a - (sum - part)) + (b - part);
}

INLINED double sum_upwards(double a, double b) { return upwards(a + b, error_of_sum(a, b)); }

INLINED double product_upwards(double a, double b) {
  if (a == 0 || b == 0) return 0;
  const double product = a * b;
  if (std::abs(product) < underflowing) return (a > 0) == (b > 0) ? underflowing : 0;
  return upwards(product, std::fma(a, b, -product));
}

struct Range {
  double lower, upper;

  // An infinite end stands for all numbers beyond the greatest.
  static INLINED Range of(double lower, double upper) {
    return lower <= upper ? Range{std::min(lower, greatest), std::max(upper, -greatest)} : Range{-infinity, infinity};
  }
  template <class Values> static INLINED Range of_all(const Values& values, int count) {
    Range found{values[0], values[0]};
    for (int i = 1; i < count; ++i) found = {std::min(found.lower, values[i]), std::max(found.upper, values[i])};
    return found;
  }
  INLINED double width() const { return upper - lower; }
  INLINED double largest() const { return std::max(-lower, upper); }
  INLINED double smallest() const { return lower > 0 ? lower : upper < 0 ? -upper : 0.0; }
  INLINED bool bounded() const { return width() < infinity; }
  INLINED Range widened(double radius) const { return {-sum_upwards(-lower, radius), sum_upwards(upper, radius)}; }
  INLINED Range clamped(double least, double most) const { return {std::clamp(lower, least, most), std::clamp(upper, least, most)}; }
};

constexpr Range all_numbers{-infinity, infinity};

INLINED Range hull(Range a, Range b) { return {std::min(a.lower, b.lower), std::max(a.upper, b.upper)}; }
INLINED Range operator-(Range a) { return {-a.upper, -a.lower}; }
INLINED Range operator+(Range a, Range b) { return {-sum_upwards(-a.lower, -b.lower), sum_upwards(a.upper, b.upper)}; }
INLINED Range operator-(Range a, Range b) { return a + -b; }

INLINED Range operator*(Range a, Range b) {
  const auto upper = [](Range x, Range y) INLINE {
    return std::max(product_upwards(x.lower, x.lower < 0 ? y.lower : y.upper), product_upwards(x.upper, x.upper < 0 ? y.lower : y.upper));
  };
  return {-upper(-a, b), upper(a, b)};
}

INLINED Range square(Range a) { return {-product_upwards(-a.smallest(), a.smallest()), product_upwards(a.largest(), a.largest())}; }

// From the library's values at the two ends. It errs once there, and once more at a point between them.
INLINED Range between(double lower, double upper) {
  constexpr double more = 1 + 2 * function_error + 2 * roundoff, less = 2 - more;
  const Range ends = Range::of(lower, upper);
  return {-product_upwards(-ends.lower, ends.lower < 0 ? more : less), product_upwards(ends.upper, ends.upper > 0 ? more : less)};
}

// The same for a positive function that may underflow.
INLINED Range positive_between(double lower, double upper) {
  const Range found = between(lower, upper);
  return {found.lower, std::max(found.upper, underflowing)};
}

// A fractional power of a negative number counts as that of zero. A computed zero counts as positive.
inline Range power(Range a, double n) {
  const auto of_sizes = [n](double least, double most) {
    if (most == 0 && n > 0) return Range{0, 0};
    return positive_between(std::pow(n > 0 ? least : most, n), std::pow(n > 0 ? most : least, n));
  };
  const auto positive_part = [&](Range x) { return of_sizes(x.lower > 0 ? x.lower : 0, x.upper > 0 ? x.upper : 0); };
  if (n != std::floor(n)) return positive_part(a);
  if (std::fmod(n, 2) == 0) return of_sizes(a.smallest(), std::abs(a.largest()));
  if (a.lower >= 0 && a.upper > 0) return positive_part(a);
  if (a.upper < 0 || (a.upper == 0 && n > 0)) return -positive_part(-a);
  return hull(positive_part(a), -positive_part(-a));
}

constexpr double wave_limit = 1e6;           // `wave` reduces its argument accurately up to here
constexpr double reduction_error = 0x1p-104;  // what that adds to `function_error`, relative to the argument

// sin(x + phase π) for phase 0 or 1/2, without a library call, so that loops over it vectorise.
INLINED double wave(double x, double phase) {
  constexpr double rounder = 0x1.8p52;
  // π in three parts; the first two are short enough for their products with `turns` to be exact.
  constexpr double pi1 = 0x1.921fb54p+1, pi2 = 0x1.10b461p-29, pi3 = 0x1.a62633145c06ep-57;
  constexpr auto taylor = [] {
    std::array<double, 11> terms{1.0};
    for (int n = 1; n < 11; ++n) terms[n] = -terms[n - 1] / (2 * n * (2 * n + 1));
    return terms;
  }();
  const double whole = (x * M_1_PI + phase + rounder) - rounder, turns = whole - phase;
  const double r = ((x - turns * pi1) - turns * pi2) - turns * pi3, r2 = r * r;
  const double odd = whole - 2 * ((0.5 * whole + rounder) - rounder);
  double sum = taylor[10];
#pragma GCC unroll 10
  for (int n = 9; n >= 1; --n) sum = std::fma(sum, r2, taylor[n]);
  const double value = (1 - 2 * odd * odd) * (r + r * r2 * sum);
  return value > 1 ? 1 : value < -1 ? -1 : value;
}

struct Waves { Range sine, cosine; };

INLINED Waves waves(Range a) {
  constexpr double half_period = 3;  // less than π, so that each function turns at most once
  if (!(a.width() < half_period)) return {{-1, 1}, {-1, 1}};
  const double ends[4] = {a.lower, a.upper, a.lower, a.upper}, phases[4] = {0, 0, 0.5, 0.5};
  double values[4];
  if (a.largest() < wave_limit) {
#pragma omp simd
    for (int i = 0; i < 4; ++i) values[i] = wave(ends[i], phases[i]);
  } else
    for (int i = 0; i < 4; ++i) values[i] = phases[i] ? std::cos(ends[i]) : std::sin(ends[i]);
  Range at[4];
  for (int i = 0; i < 4; ++i) at[i] = between(values[i], values[i]).widened(2 * reduction_error * std::min(std::abs(ends[i]), wave_limit));
  const auto with_turns = [](Range first, Range last, Range first_slope, Range last_slope) INLINE {
    Range found = hull(first, last);
    if (first_slope.upper > 0 && last_slope.lower < 0) found.upper = 1;
    if (first_slope.lower < 0 && last_slope.upper > 0) found.lower = -1;
    return found.clamped(-1, 1);
  };
  return {with_turns(at[0], at[1], at[2], at[3]), with_turns(at[2], at[3], -at[0], -at[1])};
}

}  // namespace hpcocp
