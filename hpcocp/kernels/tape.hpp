// An expression as a list of instructions, and its evaluation at blocks of points.
#pragma once
#include <cstdint>
#include <functional>
#include <span>

#include "bernstein.hpp"

namespace hpcocp {

// The order is that of `Op` in expressions/expression.py.
enum class Op : int {
  Constant, Coordinate, Polynomial,
  External,  // its arguments are the coordinates
  Add, Subtract, Multiply,
  Square, Reciprocal, Power, Sqrt, Exp, Log, Sin, Cos, Sinh, Tanh, Asin, Atan,
  Step,    // 1 where a > 0, else 0: every kink and jump comes from one of these
  Select,  // a where c is 1, else b
  Max, Min  // a Select whose c is the Step of a - b, or of b - a
};

struct Instruction {
  Op op;
  int a, b, c;  // earlier instructions, or -1
  double value;  // a constant, an exponent, or the number of an axis, polynomial or external function
  double radius;  // within which the exact constant lies
  bool chooses() const { return op >= Op::Select; }
};

// Bernstein coefficients on each simplex, and optionally a bound on their rounding errors.
struct Polynomial {
  const Lattice* space;
  const double* coefficients;
  const double* uncertainty;
  const double* limits;  // optional: two numbers for each simplex, between which the exact values lie
  const double* on(std::int64_t simplex) const { return coefficients + simplex * space->size; }
};

using Simplices = std::span<const std::int64_t>;
inline Simplices some_of(Simplices all, size_t first, size_t most) { return all.subspan(first, std::min(most, all.size() - first)); }

// Arguments: the coordinates (one row per axis), the number of points, and the values to fill.
using External = std::function<void(const double*, int, double*)>;

struct Tape {
  std::vector<Instruction> code;
  std::vector<int> outputs;
  std::vector<Polynomial> polynomials;
  std::vector<External> externals;
  int dimension, axes;  // of the simplices, and of the space in which they lie
  const double* vertices;
  const double* drifts;  // optional: how far each of those numbers may be from the exact one

  std::int64_t row(std::int64_t simplex, int corner) const { return (simplex * (dimension + 1) + corner) * axes; }
  const double* vertex(std::int64_t simplex, int corner) const { return vertices + row(simplex, corner); }
  double drift(std::int64_t simplex, int corner, int axis) const { return drifts ? drifts[row(simplex, corner) + axis] : 0; }
  // Neighbours in space lie far apart in memory.
  void prefetch(Simplices simplices) const {
    const auto both_ends = [](const double* first, int count) { __builtin_prefetch(first), __builtin_prefetch(first + count - 1); };
    for (const std::int64_t simplex : simplices) {
      both_ends(vertex(simplex, 0), (dimension + 1) * axes);
      for (const Polynomial& field : polynomials) {
        both_ends(field.on(simplex), field.space->size);
        if (field.uncertainty) __builtin_prefetch(field.uncertainty + simplex);
      }
    }
  }
  // Relative to the first vertex, so that a coordinate that is constant on the simplex stays exact.
  double coordinate(std::int64_t simplex, const Barycentric& point, int axis) const {
    const double origin = vertex(simplex, 0)[axis];
    double offset = 0;
    for (int c = 1; c <= dimension; ++c) offset += point[c] * (vertex(simplex, c)[axis] - origin);
    return origin + offset;
  }
};

// Per instruction: the value 0 or 1 that a condition keeps on a whole piece, or `open`.
using Decisions = std::vector<signed char>;
constexpr signed char open = -1;

// The instructions that `roots` need, in order. Branches that `decisions` rule out are left out.
inline void schedule(const Tape& tape, const std::vector<int>& roots, const Decisions& decisions, std::vector<int>& order) {
  thread_local std::vector<char> needed;
  needed.assign(tape.code.size(), 0);
  for (int root : roots) needed[root] = 1;
  order.clear();
  for (int i = *std::max_element(roots.begin(), roots.end()); i >= 0; --i) {
    if (!needed[i]) continue;
    order.push_back(i);
    const Instruction& in = tape.code[i];
    if (decisions[i] != open) continue;
    if (in.chooses() && decisions[in.c] != open)
      needed[decisions[in.c] ? in.a : in.b] = 1;
    else
      for (int argument : {in.a, in.b, in.c})
        if (argument >= 0) needed[argument] = 1;
  }
  std::reverse(order.begin(), order.end());
}

// That of the outputs. Neighbouring pieces mostly have the same decisions.
class Schedule {
 public:
  explicit Schedule(const Tape& tape) : tape_(tape) {}
  const std::vector<int>& under(const Decisions& decisions) {
    if (decisions_ != decisions) schedule(tape_, tape_.outputs, decisions_ = decisions, order_);
    return order_;
  }

 private:
  const Tape& tape_;
  Decisions decisions_;
  std::vector<int> order_;
};

class Evaluator {
 public:
  explicit Evaluator(const Tape& tape)
      : tape_(tape), values_(tape.code.size()), constants_((tape.code.size() + 2) * Block::capacity),
        scratch_(tape.code.size() * Block::capacity + lanes) {
    std::fill_n(&constants_[Block::capacity], Block::capacity, 1.0);
    for (size_t i = 0; i < tape.code.size(); ++i) std::fill_n(&constants_[(i + 2) * Block::capacity], Block::capacity, tape.code[i].value);
  }

  const double* operator[](int instruction) const { return values_[instruction]; }

  // How many simplices one run can take. Their values follow each other, `points.width` apart.
  static size_t room_for(const Block& points) { return Block::capacity / points.width; }

  // A cut takes a branch a little beyond its switch. If `extended`, a root or an arcsine takes the nearest valid argument there.
  VECTORISED void run(Simplices simplices, Block& points, const std::vector<int>& order, const Decisions& decisions, bool extended = false) {
    const double least = extended ? 0 : -infinity, limit = extended ? 1 : infinity;
    const int n = int(simplices.size()) * points.width & ~(lanes - 1);
    double* next = scratch_.data() + (-reinterpret_cast<std::uintptr_t>(scratch_.data()) % 64) / sizeof(double);
    for (int i : order) {
      const Instruction& in = tape_.code[i];
      if (decisions[i] != open || in.op == Op::Constant) {
        values_[i] = &constants_[(decisions[i] != open ? decisions[i] : i + 2) * Block::capacity];
        continue;
      }
      if (in.chooses() && decisions[in.c] != open) {
        values_[i] = values_[decisions[in.c] ? in.a : in.b];
        continue;
      }
      double* __restrict out = next;
      values_[i] = out;
      next += n;
      const double *a = in.a < 0 ? nullptr : values_[in.a], *b = in.b < 0 ? nullptr : values_[in.b];
#define EACH(formula)                                                 \
  _Pragma("omp simd") for (int p = 0; p < n; ++p) out[p] = (formula); \
  break
      switch (in.op) {
        case Op::External: external(in, n, out); break;
        case Op::Coordinate: case Op::Polynomial:
          for (size_t s = 0; s < simplices.size(); ++s) input(in, simplices[s], points, out + s * points.width);
          break;
        case Op::Add: EACH(a[p] + b[p]);
        case Op::Subtract: EACH(a[p] - b[p]);
        case Op::Multiply: EACH(a[p] * b[p]);
        case Op::Square: EACH(a[p] * a[p]);
        case Op::Reciprocal: EACH(1 / (a[p] + 0.0));
        case Op::Power: power(a, in.value, in.value == std::floor(in.value) ? -infinity : least, n, out); break;
        case Op::Sqrt: EACH(std::sqrt(a[p] < least ? least : a[p]));
        case Op::Exp: EACH(std::exp(a[p]));
        case Op::Log: EACH(std::log(a[p] < least ? least : a[p]));
        case Op::Sin: if (reducible(a, n)) { EACH(wave(a[p], 0.0)); } EACH(std::sin(a[p]));
        case Op::Cos: if (reducible(a, n)) { EACH(wave(a[p], 0.5)); } EACH(std::cos(a[p]));
        case Op::Sinh: EACH(std::sinh(a[p]));
        case Op::Tanh: EACH(std::tanh(a[p]));
        case Op::Asin: EACH(std::asin(std::clamp(a[p], -limit, limit)));
        case Op::Atan: EACH(std::atan(a[p]));
        // A condition on an undefined value is undefined, and so is whatever it chooses.
        case Op::Step: EACH(a[p] > 0 ? 1.0 : a[p] <= 0 ? 0.0 : a[p]);
        default: {
          const double* c = values_[in.c];
          EACH(c[p] == 1 ? a[p] : c[p] == 0 ? b[p] : c[p]);
        }
      }
#undef EACH
    }
  }

 private:
  const Tape& tape_;
  std::vector<const double*> values_;
  std::vector<double> constants_, scratch_;

  static INLINED bool reducible(const double* a, int n) {
    double largest = 0;
#pragma omp simd reduction(max : largest)
    for (int p = 0; p < n; ++p) largest = std::abs(a[p]) > largest ? std::abs(a[p]) : largest;
    return largest < wave_limit;
  }

  static INLINED void power(const double* a, double exponent, double least, int n, double* __restrict out) {
    if (exponent < 1 || exponent > 8 || exponent != std::floor(exponent)) {
      for (int p = 0; p < n; ++p) out[p] = std::pow(a[p] < least ? least : a[p] + 0.0, exponent);
      return;
    }
    std::copy_n(a, n, out);
    for (int k = 1; k < exponent; ++k)
      for (int p = 0; p < n; ++p) out[p] *= a[p];
  }

  INLINED void input(const Instruction& in, std::int64_t simplex, Block& points, double* out) const {
    if (in.op == Op::Coordinate) coordinate(simplex, points, int(in.value), out);
    else polynomial(simplex, points, tape_.polynomials[int(in.value)], out);
  }

  INLINED void coordinate(std::int64_t simplex, const Block& points, int axis, double* __restrict out) const {
    const double origin = tape_.vertex(simplex, 0)[axis];
    double edge[4] = {}, least = origin, most = origin;
    for (int c = 1; c <= tape_.dimension; ++c) {
      const double vertex = tape_.vertex(simplex, c)[axis];
      edge[c] = vertex - origin, least = std::min(least, vertex), most = std::max(most, vertex);
    }
    const auto& l = points.coordinates;
    for (int p = 0; p < points.width; ++p) {
      const double x = origin + (l[1][p] * edge[1] + l[2][p] * edge[2] + l[3][p] * edge[3]);
      out[p] = x < least ? least : x > most ? most : x;
    }
  }

  static INLINED void polynomial(std::int64_t simplex, Block& points, const Polynomial& field, double* __restrict out) {
    const double* c = field.on(simplex);
    const int n = points.width & ~(lanes - 1), size = field.space->size;
    const double* basis = size > 1 ? points.basis(*field.space) : nullptr;
    // The basis sums to 1. Taking c[0] out keeps a large constant part from being rounded many times.
    for (int start = 0; start < n; start += lanes) {
      double sums[lanes] = {};
      for (int b = 1; b < size; ++b)
#pragma omp simd
        for (int p = 0; p < lanes; ++p) sums[p] += (c[b] - c[0]) * basis[b * n + start + p];
      for (int p = 0; p < lanes; ++p) out[start + p] = sums[p] + c[0];
    }
  }

  void external(const Instruction& in, int n, double* out) const {
    double x[3 * Block::capacity];
    const int arguments[] = {in.a, in.b, in.c};
    for (int axis = 0; axis < tape_.axes; ++axis) std::copy_n(values_[arguments[axis]], n, x + axis * n);
    tape_.externals[int(in.value)](x, n, out);
  }
};

}  // namespace hpcocp
