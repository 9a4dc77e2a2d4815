// How one piece will be integrated, and the bound on its error. The integrands are not evaluated here.
#pragma once
#include "rules.hpp"
#include "survey.hpp"

namespace hpcocp {

// In the order of `Purpose` in quadrature/integrator.py, which explains them.
enum class Purpose { Bound, Norm, Solver, Search, Squares };

// What the caller wants of the rules.
struct Request {
  int moment_degree;  // of the Bernstein polynomials that multiply the outputs
  int least_degree, most_degree;
  Purpose purpose;

  // What is left of an output's noise in the caller's bound. It decides only how small an error is worth having.
  double felt(double noise) const { return purpose == Purpose::Squares ? roundoff * noise : noise; }
};

// A part of the simplex on which the conditions have fixed values, and the degrees of the rules for its own parts.
struct Region {
  Decisions decisions;
  std::vector<std::pair<Piece, int>> patches;
};

// For one output, as integrals over a piece relative to the measure of the whole simplex.
struct Bounds {
  double error = 0;  // which more pieces could lower
  double blur = 0;   // what the rounding of the cuts and the rules adds
  double noise = 0, squared_noise = 0;  // of the computed values
  double size = 0;                      // of the output
};

struct Plan {
  std::vector<Region> regions;
  std::vector<Bounds> bounds;
  bool is_cut = false;

  bool bounded() const { return std::ranges::all_of(bounds, [](const Bounds& each) { return each.error < infinity; }); }
};

class Planner {
 public:
  Planner(const Tape& tape, Survey& survey, const Rules& rules, const Request& request)
      : tape_(tape), survey_(survey), rules_(rules), request_(request), outputs_(tape.outputs.size()), schedule_(tape) {}

  // The instructions that the survey's decisions leave.
  const std::vector<int>& needed() { return schedule_.under(survey_.decisions); }

  // `tolerances` are for the mean error of each output.
  Plan plan(Simplices simplices, const Piece& piece, const double* tolerances, bool cutting, bool guessing = false) {
    piece_ = piece, piece_radius_ = radius(piece, tape_.dimension), tolerances_ = tolerances, worst_share_ = 0;
    survey_.run(simplices, piece, {order_of(request_.most_degree), cutting, request_.purpose == Purpose::Search, guessing});
    Plan made{{}, std::vector<Bounds>(outputs_)};
    for (int o = 0; o < outputs_; ++o) made.bounds[o].size = output(o).range.largest();
    add_region(made, {Part{}}, 0);
    for (Bounds& each : made.bounds)
      for (double* bound : {&each.error, &each.blur, &each.noise, &each.squared_noise, &each.size})
        *bound = *bound < infinity ? raised(*bound * (1 + share_error)) * piece.share : infinity;
    return made;
  }

  // The largest share of the piece that a cut of the last plan may misjudge.
  double worst_share() const { return worst_share_; }

 private:
  static constexpr int deepest_cut = 6;  // conditions that depend on cut ones are cut in turn

  const Tape& tape_;
  Survey& survey_;
  const Rules& rules_;
  const Request request_;
  const int outputs_;
  Schedule schedule_;
  Piece piece_;
  const double* tolerances_ = nullptr;
  double piece_radius_ = 1, worst_share_ = 0;

  const Enclosure& output(int o) const { return survey_.enclosures[tape_.outputs[o]]; }

  // Of the remainder that is left by a rule of this degree.
  int order_of(int degree) const { return request_.purpose == Purpose::Norm ? degree / 2 + 1 : degree + 1 - request_.moment_degree; }

  // Adds the parts of the piece for which the survey has just run.
  void add_region(Plan& plan, std::vector<Part> parts, int depth) {
    std::erase_if(survey_.cuts, [&](const Cut& cut) { return !std::ranges::binary_search(needed(), cut.step); });
    if (survey_.cuts.empty()) return add_patches(plan, parts);

    const std::vector<Cut> cuts = survey_.cuts;
    const std::vector<int> instructions = needed();
    const Decisions decisions = survey_.decisions;
    const size_t planes = survey_.planes.size();
    std::vector<double> charges(outputs_);
    std::vector<Range> jumps(outputs_, Range{0, 0});
    for (int o = 0; o < outputs_; ++o) charges[o] = output(o).errors.misplaced;
    for (Part& part : parts) part.sides = 0;
    for (size_t k = 0; k < cuts.size(); ++k) {
      split(parts, cuts[k], k, tape_.dimension);
      worst_share_ = std::max(worst_share_, cuts[k].misjudged.share);
    }
    std::ranges::stable_sort(parts, {}, &Part::sides);
    plan.is_cut = true;
    const bool is_rounding = std::ranges::all_of(cuts, &Cut::is_sharp);

    int branches = 0;
    for (auto first = parts.begin(); first != parts.end(); ++branches) {
      const unsigned sides = first->sides;
      const auto last = std::find_if(first, parts.end(), [&](const Part& part) { return part.sides != sides; });
      survey_.decisions = decisions, survey_.planes.resize(planes);
      for (size_t k = 0; k < cuts.size(); ++k) survey_.decisions[cuts[k].step] = sides >> k & 1;
      survey_.run_branch(instructions, depth < deepest_cut);
      for (int o = 0; o < outputs_; ++o) jumps[o] = sides ? jumps[o] + output(o).range : jumps[o] - output(o).range;
      add_region(plan, {first, last}, depth + 1);
      first = last;
    }
    for (int o = 0; o < outputs_; ++o) {
      if (cuts.size() == 1 && branches == 2 && jumps[o].bounded())
        charges[o] = std::min(charges[o], charge_for_jump(jumps[o], cuts[0].misjudged, depth == 0));
      double& account = is_rounding && charges[o] < infinity ? plan.bounds[o].blur : plan.bounds[o].error;
      account = raised(account + charges[o]);
    }
  }

  // Where the cut is wrong, it errs by ± the jump. If it acts on the whole piece, the constant part of that cancels,
  // but for the net share.
  double charge_for_jump(Range jump, const Misjudgement& wrong, bool on_all_of_it) const {
    const double size = raised(jump.largest());
    if (!on_all_of_it || request_.purpose == Purpose::Norm) return raised(size * wrong.share);
    // The Bernstein polynomials together change by at most their degree times Σ|λ_i − λ_i(centre)|.
    const double basis_change = 1.5 * request_.moment_degree * piece_radius_;
    return raised(size * wrong.net + (raised(jump.width() / 2) + size * basis_change) * wrong.share);
  }

  // Of the mean of an output, on a part with this radius. The rule and the integral both miss Taylor's remainder.
  INLINED double remainder(const Enclosure& e, int degree, const Series& radius_powers) const {
    const int order = order_of(degree);
    const double misses = request_.purpose == Purpose::Norm ? 2 : rules_[degree].misses[order];
    return std::min(e.series[order] * misses * radius_powers[order], e.range.width());
  }

  // The least that brings each remainder down to a share of the tolerance, or of the errors that no rule removes.
  INLINED int degree_for(const Series& radius_powers) const {
    constexpr double rule_share = 0.25, small_radius = 0.7;
    int exact = 1;
    for (int o = 0; o < outputs_; ++o) exact = std::max(exact, output(o).errors.rough > 0 ? highest_order : output(o).series.degree);
    exact = request_.purpose == Purpose::Norm ? 2 * exact : exact + request_.moment_degree;
    // Outputs without a tolerance still want a fair rule, unless the part is small.
    const bool is_small = radius_powers[1] * piece_radius_ < small_radius;
    int degree = std::min({exact, request_.least_degree, is_small ? request_.moment_degree + 3 : highest_order});
    for (int o = 0; o < outputs_; ++o) {
      const Enclosure& e = output(o);
      const double aim = std::max(rule_share * std::max(tolerances_[o], e.errors.rough), request_.felt(e.errors.noise));
      while (degree < request_.most_degree && remainder(e, degree, radius_powers) > aim) ++degree;
      // More points do not lower the bound on what is rough, but they do lower its error.
      if (request_.purpose == Purpose::Solver && e.errors.rough > 0)
        degree = std::max(degree, is_small ? request_.least_degree : request_.most_degree);
    }
    return degree;
  }

  WITH_FMA void add_patches(Plan& plan, const std::vector<Part>& parts) {
    Region& region = plan.regions.emplace_back(survey_.decisions);
    for (const Part& part : parts) {
      const Series powers = hpcocp::powers(radius(part.piece, tape_.dimension));
      const int degree = degree_for(powers);
      region.patches.emplace_back(piece_.place(part.piece), degree);
      for (int o = 0; o < outputs_; ++o) {
        const Enclosure& e = output(o);
        double coefficients = raised(e.range.largest());  // bounds those of the Taylor polynomial
        for (int k = 1; k <= std::min(e.series.degree, order_of(degree) - 1); ++k) coefficients += e.series[k] * powers[k];
        const double share = raised(part.piece.share);
        Bounds& sums = plan.bounds[o];
        sums.error = raised(sums.error + share * raised(remainder(e, degree, powers) + 2 * e.errors.rough));
        sums.blur = raised(sums.blur + share * raised(coefficients < infinity ? rule_defect * coefficients : 0));
        sums.noise = raised(sums.noise + share * e.errors.noise);
        sums.squared_noise = raised(sums.squared_noise + share * raised(e.errors.noise * e.errors.noise));
      }
    }
  }
};

}  // namespace hpcocp
