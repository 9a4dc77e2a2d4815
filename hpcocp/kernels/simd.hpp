// Vectorisation without tying the binary to the machine that built it.
#pragma once
#include <array>
#include <cmath>

#if defined(__x86_64__) && defined(__linux__) && !defined(__clang__) && __GNUC__ >= 12
#define VECTORISED __attribute__((target_clones("arch=x86-64-v4", "arch=x86-64-v3", "default")))
#else
#define VECTORISED
#endif
#define INLINED inline __attribute__((always_inline))

namespace hpcocp {

constexpr int lanes = 8;
constexpr double roundoff = 0x1p-53;
constexpr double wave_limit = 1e6;  // `wave` reduces its argument accurately up to here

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
  for (int n = 9; n >= 1; --n) sum = sum * r2 + taylor[n];
  return (1 - 2 * odd * odd) * (r + r * r2 * sum);
}

}  // namespace hpcocp
