// Applies the rules that plans have chosen, and adds up their values and their bounds.
#pragma once
#include "plan.hpp"

namespace hpcocp {

// Per output: the moments, then these. The first two together bound the sum of the moments' errors. Blur is a part of
// Rounding, and Noise is the root mean square of the rounding errors in the output's values.
enum Entry { Error, Rounding, Magnitude, Blur, Noise, entries };

// A term goes through at most this many additions, and takes 4 more roundings in its weight and its products.
constexpr double block_sum_error = (Block::capacity / lanes + 3 + 4) * roundoff;

template <class Term> INLINED double sum_in_lanes(int count, Term term) {
  double s[lanes] = {};
  for (int start = 0; start < count; start += lanes)
#pragma omp simd
    for (int lane = 0; lane < lanes; ++lane) s[lane] += term(start + lane);
  return ((s[0] + s[4]) + (s[2] + s[6])) + ((s[1] + s[5]) + (s[3] + s[7]));
}

// Of n terms, it errs by one rounding plus 2(n roundoff)² times the sum of their sizes: Ogita, Rump and Oishi, "Accurate sum
// and dot product".
struct Sum {
  double rounded = 0, lost = 0;

  INLINED void operator+=(double term) { lost += error_of_sum(rounded, term), rounded += term; }
  INLINED operator double() const { return std::isfinite(rounded) ? rounded + lost : rounded; }
};

class Sums {
 public:
  Sums(const Tape& tape, Evaluator& evaluator, Rules& rules, const Request& request)
      : tape_(tape), evaluator_(evaluator), rules_(rules), moments_(lattice(tape.dimension, request.moment_degree)),
        outputs_(tape.outputs.size()), stride_(moments_.size + entries), may_extend_(request.purpose != Purpose::Search),
        schedule_(tape) {}

  int record_size() const { return outputs_ * stride_; }
  double magnitude(int output) { return entries_of(output)[Magnitude]; }  // on the first simplex

  // Each plan is then applied to all of these.
  void start(Simplices simplices) {
    sums_.assign(simplices.size() * record_size(), {});
    simplices_ = simplices, additions_ = 0, is_placed_ = false;
  }

  VECTORISED void add(const Plan& plan) {
    for (const Region& region : plan.regions) {
      const auto add_points = [&](Block& points) { add_block(points, region.decisions, plan.is_cut && may_extend_); };
      const auto flush = [&] { block_.seal(), add_points(block_), block_.clear(), is_placed_ = true; };
      for (const auto& [piece, degree] : region.patches)
        for (Block& points : rules_[degree].blocks) {
          if (block_.count + points.count > Block::capacity) flush();
          if (piece.whole()) add_points(points);
          else block_.add(points, piece);
        }
      if (block_.count) flush();
    }
    for (int row = 0; row < rows();)
      for (const Bounds& each : plan.bounds) {
        Sum* own = entries_of(row++);
        own[Error] += each.error, own[Rounding] += each.blur + each.noise, own[Blur] += each.blur, own[Noise] += each.squared_noise;
      }
    ++additions_;
  }

  // With the rounding errors of the sums themselves.
  void write(double* records) const {
    std::ranges::copy(sums_, records);
    const double summing = roundoff * (1 + 2 * roundoff * additions_ * additions_);
    const double placing = point_errors[tape_.dimension] + (is_placed_ ? placing_error : 0);
    const double of_basis = moments_.degree ? moments_.degree * (placing + roundoff) + 4 * roundoff : 0;
    const double relative = weight_errors[tape_.dimension] + block_sum_error + summing + (is_placed_ ? share_error : 0) + of_basis;
    for (int row = 0; row < rows(); ++row) {
      double* own = records + row * stride_ + moments_.size;
      const auto bound = [&](Entry which) { return raised(own[which] * (1 + summing)); };
      own[Error] = bound(Error);
      own[Rounding] = raised(bound(Rounding) + relative * bound(Magnitude));
      own[Blur] = raised(bound(Blur) + summing * bound(Magnitude));
      own[Noise] = raised(std::sqrt(bound(Noise)));
    }
  }

 private:
  const Tape& tape_;
  Evaluator& evaluator_;
  Rules& rules_;
  const Lattice& moments_;
  const int outputs_, stride_;
  const bool may_extend_;
  Schedule schedule_;
  Simplices simplices_;
  std::vector<Sum> sums_;  // a row for each simplex and output
  size_t additions_ = 0;  // to each of the sums, at most
  bool is_placed_ = false;
  Block block_;

  int rows() const { return simplices_.size() * outputs_; }
  Sum* entries_of(int row) { return &sums_[row * stride_ + moments_.size]; }

  VECTORISED void add_block(Block& points, const Decisions& decisions, bool extended) {
    const int n = points.width & ~(lanes - 1);
    const double* basis = points.basis(moments_);
    const size_t room = Evaluator::room_for(points);
    for (size_t s = 0; s < simplices_.size(); ++s) {
      if (s % room == 0) evaluator_.run(some_of(simplices_, s, room), points, schedule_.under(decisions), decisions, extended);
      for (int o = 0, row = s * outputs_; o < outputs_; ++o, ++row) {
        const double* g = evaluator_[tape_.outputs[o]] + s % room * n;
        entries_of(row)[Magnitude] += sum_in_lanes(n, [&](int p) { return points.weights[p] * std::abs(g[p]); });
        for (int b = 0; b < moments_.size; ++b)
          sums_[row * stride_ + b] += sum_in_lanes(n, [&](int p) { return points.weights[p] * g[p] * basis[b * n + p]; });
      }
    }
    ++additions_;
  }
};

}  // namespace hpcocp
