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

class Sums {
 public:
  Sums(const Tape& tape, Evaluator& evaluator, Rules& rules, const Request& request)
      : tape_(tape), evaluator_(evaluator), rules_(rules), moments_(lattice(tape.dimension, request.moment_degree)),
        outputs_(tape.outputs.size()), stride_(moments_.size + entries), may_extend_(request.purpose != Purpose::Search),
        schedule_(tape), sums_(record_size()) {}

  int record_size() const { return outputs_ * stride_; }
  double magnitude(int output) { return entry(output, Magnitude); }

  void clear() {
    std::ranges::fill(sums_, 0);
    additions_ = 0, is_placed_ = false;
  }

  VECTORISED void add(std::int64_t simplex, const Plan& plan) {
    for (const Region& region : plan.regions) {
      const auto add_points = [&](Block& points) { add_block(simplex, points, region.decisions, plan.is_cut && may_extend_); };
      const auto flush = [&] { block_.seal(), add_points(block_), block_.clear(), is_placed_ = true; };
      for (const auto& [piece, degree] : region.patches)
        for (Block& points : rules_[degree].blocks) {
          if (block_.count + points.count > Block::capacity) flush();
          if (piece.whole()) add_points(points);
          else block_.add(points, piece);
        }
      if (block_.count) flush();
    }
    for (int o = 0; o < outputs_; ++o) {
      const Bounds& each = plan.bounds[o];
      entry(o, Error) += each.error, entry(o, Rounding) += each.rounding();
      entry(o, Blur) += each.blur, entry(o, Noise) += each.squared_noise;
    }
    ++additions_;
  }

  // With the rounding errors of the sums themselves.
  void write(double* record) const {
    std::ranges::copy(sums_, record);
    const double summing = additions_ * std::numeric_limits<Sum>::epsilon() + roundoff;
    const double placing = point_errors[tape_.dimension] + (is_placed_ ? placing_error : 0);
    const double of_basis = moments_.degree ? moments_.degree * (placing + roundoff) + 4 * roundoff : 0;
    const double relative = weight_errors[tape_.dimension] + block_sum_error + summing + (is_placed_ ? share_error : 0) + of_basis;
    for (int o = 0; o < outputs_; ++o) {
      double* own = record + o * stride_ + moments_.size;
      const auto bound = [&](Entry which) { return raised(own[which] * (1 + summing)); };
      own[Error] = bound(Error);
      own[Rounding] = raised(bound(Rounding) + relative * bound(Magnitude));
      own[Blur] = raised(bound(Blur) + summing * bound(Magnitude));
      own[Noise] = raised(std::sqrt(bound(Noise)));
    }
  }

 private:
  using Sum = long double;

  const Tape& tape_;
  Evaluator& evaluator_;
  Rules& rules_;
  const Lattice& moments_;
  const int outputs_, stride_;
  const bool may_extend_;
  Schedule schedule_;
  std::vector<Sum> sums_;
  size_t additions_ = 0;  // to each of the sums, at most
  bool is_placed_ = false;
  Block block_;

  Sum& entry(int output, Entry which) { return sums_[output * stride_ + moments_.size + which]; }

  VECTORISED void add_block(std::int64_t simplex, Block& points, const Decisions& decisions, bool extended) {
    evaluator_.run(simplex, points, schedule_.under(decisions), decisions, extended);
    const int n = points.width & ~(lanes - 1);
    const double* basis = points.basis(moments_);
    for (int o = 0; o < outputs_; ++o) {
      const double* g = evaluator_[tape_.outputs[o]];
      entry(o, Magnitude) += sum_in_lanes(n, [&](int p) { return points.weights[p] * std::abs(g[p]); });
      for (int b = 0; b < moments_.size; ++b)
        sums_[o * stride_ + b] += sum_in_lanes(n, [&](int p) { return points.weights[p] * g[p] * basis[b * n + p]; });
    }
    ++additions_;
  }
};

}  // namespace hpcocp
