// Error-controlled means of a tape's outputs, times Bernstein polynomials, over simplices.
#pragma once
#include <queue>

#include "survey.hpp"

namespace hpcocp {

struct Rules {
  std::vector<Block> plain;
  GaussRule fine, coarse;
  Interpolation interpolation;
};

enum Singularity : std::uint8_t { None, Isolated, Extended };

// Per output: `size` moments, then these three.
enum Entry { Error, Rounding, Magnitude, entries };

class Integrator {
 public:
  static constexpr int batch = 16;

  Integrator(const Tape& tape, Rules& rules, int moment_degree, bool strict)
      : tape_(tape), rules_(rules), moments_(lattice(tape.dimension, moment_degree)), outputs_(tape.outputs.size()),
        stride_(moments_.size + entries), record_(outputs_ * stride_), evaluator_(tape),
        survey_(tape, evaluator_, rules.interpolation, strict), differences_(outputs_ * moments_.size), strict_(strict) {}

  int record_size() const { return record_; }

  // Fills one record per simplex. Each may be split into `budget` pieces to meet its row of `tolerances`.
  void integrate(const std::int64_t* simplices, int count, const double* tolerances, int budget, double* records, std::uint8_t* singular) {
    // Neighbours mostly share one survey, which costs more than their quadrature does.
    if (count > 1 && budget == 1 && alike(simplices, count)) {
      survey_.run(simplices, count, Piece{}, Switches::Interpolated);
      if (std::ranges::all_of(tape_.outputs, [&](int o) { return survey_.enclosures[o].rough == 0; })) {
        reschedule();
        for (int s = 0; s < count; ++s) apply_plain(simplices[s], Piece{}, records + s * record_), singular[s] = None;
        return;
      }
    }
    const int part = count > 4 && budget == 1 ? 4 : 1;
    for (int s = 0; s < count; s += part)
      if (part > 1) integrate(simplices + s, std::min(part, count - s), tolerances, budget, records + s * record_, singular + s);
      else singular[s] = adapt(simplices[s], budget > 1 ? tolerances + s * outputs_ : nullptr, budget, records + s * record_);
  }

 private:
  struct Leaf {
    Piece piece;
    std::optional<EdgeSplit> planar_split;
    bool unbounded, hides_detail, live = true;
  };

  const Tape& tape_;
  Rules& rules_;
  const Lattice& moments_;
  const int outputs_, stride_, record_;
  Evaluator evaluator_;
  Survey survey_;
  std::vector<double> differences_, records_;
  const bool strict_;
  std::vector<Leaf> leaves_;
  std::vector<int> order_;
  Decisions scheduled_for_;
  std::vector<Node> fine_nodes_, coarse_nodes_;
  Block block_;

  double& entry(double* record, int output, Entry which) const { return record[output * stride_ + moments_.size + which]; }
  double& entry(int leaf, int output, Entry which) { return entry(&records_[leaf * record_], output, which); }

  // A shared survey of different materials or sizes would charge each with the other's rounding errors.
  bool alike(const std::int64_t* simplices, int count) const {
    return std::ranges::all_of(tape_.polynomials, [&](const Polynomial& field) {
      if (field.space->size > 1) return true;
      double least = infinity, most = 0;
      for (int s = 0; s < count; ++s) least = std::min(least, std::abs(*field.on(simplices[s]))), most = std::max(most, std::abs(*field.on(simplices[s])));
      return field.uncertainty || most <= 8 * least;
    });
  }

  void reschedule() {
    if (scheduled_for_ == survey_.decisions) return;
    scheduled_for_ = survey_.decisions;
    schedule(tape_, tape_.outputs, scheduled_for_, order_);
  }

  void begin(double* record) {
    std::fill_n(record, record_, 0.0);
    std::fill(differences_.begin(), differences_.end(), 0.0);
  }

  VECTORISED void accumulate(std::int64_t simplex, Block& points, double* record) {
    evaluator_.run(simplex, points, order_, survey_.decisions);
    const int n = points.width & ~(lanes - 1);
    const double* basis = points.basis(moments_);
    for (int o = 0; o < outputs_; ++o) {
      const double* g = evaluator_[tape_.outputs[o]];
      for (int b = 0; b < moments_.size; ++b) {
        double sum = 0, difference = 0, magnitude = 0;
#pragma omp simd reduction(+ : sum, difference, magnitude) simdlen(8)
        for (int p = 0; p < n; ++p) {
          const double value = g[p] * basis[b * n + p];
          sum += points.weights[p] * value, difference += points.null_weights[p] * value;
          magnitude += points.weights[p] * std::abs(value);
        }
        record[o * stride_ + b] += sum;
        differences_[o * moments_.size + b] += difference;
        entry(record, o, Magnitude) += magnitude;
      }
    }
  }

  void end(const Piece& piece, int blocks, double* record) {
    for (int o = 0; o < outputs_; ++o) {
      const Enclosure& e = survey_.enclosures[tape_.outputs[o]];
      double& error = entry(record, o, Error) = 2 * e.rough * piece.share;
      for (int b = 0; b < moments_.size; ++b) error += std::abs(differences_[o * moments_.size + b]);
      // The second term is for the weights, and for sums of at most 12 terms per lane, 8 lanes and the blocks.
      entry(record, o, Rounding) = (e.noise < infinity ? e.noise : 0) * piece.share + (20 + blocks) * roundoff * entry(record, o, Magnitude);
    }
  }

  void apply_plain(std::int64_t simplex, const Piece& piece, double* record) {
    begin(record);
    for (Block& points : rules_.plain) {
      if (!piece.whole()) piece.place(points, block_);
      accumulate(simplex, piece.whole() ? points : block_, record);
    }
    end(piece, rules_.plain.size(), record);
  }

  // The coarse rule follows the coarse interpolants, so the difference also measures their error.
  bool apply_cut(std::int64_t simplex, const Piece& piece, double* record) {
    std::vector<LevelSet> fine, coarse;
    for (const Interface& interface : survey_.interfaces)
      if (std::ranges::binary_search(order_, interface.step)) fine.push_back(interface.fine), coarse.push_back(interface.coarse);
    if (fine.empty()) {
      apply_plain(simplex, piece, record);
      return true;
    }
    const Lattice& space = *rules_.interpolation.space;
    fine_nodes_.clear(), coarse_nodes_.clear();
    if (!cut_rule(space, std::move(fine), rules_.fine, piece, 0, fine_nodes_)) return false;
    if (!cut_rule(space, std::move(coarse), rules_.coarse, piece, 0, coarse_nodes_)) return false;
    begin(record);
    int blocks = 0;
    const auto flush = [&] { block_.seal(), accumulate(simplex, block_, record), block_.clear(), ++blocks; };
    block_.clear();
    for (const Node& node : fine_nodes_)
      if (block_.add(node.point, node.weight, node.weight); block_.full()) flush();
    for (const Node& node : coarse_nodes_)
      if (block_.add(node.point, 0, -node.weight); block_.full()) flush();
    if (block_.count) flush();
    end(piece, blocks, record);
    return true;
  }

  int add_leaf(std::int64_t simplex, const Piece& piece) {
    const int leaf = leaves_.size();
    records_.resize((leaf + 1) * record_);
    for (Switches switches : {Switches::Cut, Switches::Interpolated}) {
      survey_.run(&simplex, 1, piece, switches);
      reschedule();
      if (apply_cut(simplex, piece, &records_[leaf * record_])) break;
    }
    const bool unbounded = std::ranges::any_of(tape_.outputs, [&](int o) { return !(survey_.enclosures[o].rough < infinity); });
    leaves_.push_back({piece, survey_.planar_split, unbounded, unbounded && strict_ && survey_.hides_detail(order_)});
    return leaf;
  }

  // Splits the longest edge, and adds two leaves. Refuses once rounding blurs the points of the piece.
  bool split(std::int64_t simplex, int leaf) {
    const Piece piece = leaves_[leaf].piece;
    EdgeSplit chosen{};
    double longest = 0, extent = 0;
    for (int e = 0; e < edge_count(tape_.dimension); ++e) {
      double length = 0;
      for (int axis = 0; axis < tape_.axes; ++axis) {
        const double along = tape_.coordinate(simplex, piece.corners[edges[e].from], axis) - tape_.coordinate(simplex, piece.corners[edges[e].to], axis);
        length += along * along;
        extent = std::max({extent, std::abs(tape_.vertex(simplex, edges[e].from)[axis]), std::abs(tape_.vertex(simplex, edges[e].to)[axis])});
      }
      if (length > longest) longest = length, chosen = {edges[e].from, edges[e].to, 0.5};
    }
    if (std::sqrt(longest) < 0x1p-38 * extent) return false;
    if (leaves_[leaf].planar_split && !leaves_[leaf].unbounded) chosen = *leaves_[leaf].planar_split;
    leaves_[leaf].live = false;
    for (const Piece& half : piece.split(chosen.from, chosen.to, chosen.at)) add_leaf(simplex, half);
    return true;
  }

  // Closes in on the pieces where intervals give no bound. The sampled mass of what is left must fall
  // geometrically; its error is the slowest series that is allowed. A strict run, which checks the data
  // before any bound uses them, tests that; where it fails the error is infinite.
  Singularity isolate_singularities(std::int64_t simplex) {
    constexpr size_t widest = 256;
    constexpr double slowest = 0.9;
    std::vector<int> front{0}, next;
    std::vector<std::vector<double>> masses;
    for (bool refined = true; refined && !front.empty(); front.swap(next)) {
      masses.emplace_back(outputs_);
      for (int leaf : front)
        for (int o = 0; o < outputs_; ++o) masses.back()[o] += entry(leaf, o, Magnitude);
      next.clear(), refined = false;
      for (int leaf : front) {
        if (front.size() > widest || !split(simplex, leaf)) {
          next.push_back(leaf);
          continue;
        }
        refined = true;
        for (size_t half = leaves_.size() - 2; half < leaves_.size(); ++half)
          if (leaves_[half].unbounded) next.push_back(half);
      }
    }
    if (front.empty()) return None;
    const bool extended = front.size() > widest;
    const int last = masses.size() - 1, d = tape_.dimension, span = std::max(last / 2, 1);
    for (int o = 0; o < outputs_; ++o) {
      // Over d generations the pieces halve in size.
      const auto mass = [&](int generation) {
        double most = 0;
        for (int g = std::max(generation - d + 1, 0); g <= std::max(generation, 0); ++g) most = std::max(most, masses[g][o]);
        return most;
      };
      const double ratio = mass(last) == 0 ? 0 : std::pow(mass(last) / mass(last - span), double(d) / span);
      for (int leaf : front)
        if (double& error = entry(leaf, o, Error); !(error < infinity))
          error = !strict_ || (ratio < slowest && !(extended && leaves_[leaf].hides_detail)) ? mass(last) / (1 - slowest) / front.size() : infinity;
    }
    return extended ? Extended : Isolated;
  }

  void refine(std::int64_t simplex, const double* tolerances, int budget) {
    std::priority_queue<std::pair<double, int>> worst;
    double total = 0;
    const auto enqueue = [&](int leaf) {
      double score = 0;
      for (int o = 0; o < outputs_; ++o)
        if (entry(leaf, o, Error) > entry(leaf, o, Rounding)) score = std::max(score, std::min(entry(leaf, o, Error) / tolerances[o], 1e12));
      if (score > 0 && leaves_[leaf].live && !leaves_[leaf].unbounded) worst.emplace(score, leaf), total += score;
    };
    for (size_t leaf = 0; leaf < leaves_.size(); ++leaf) enqueue(leaf);
    for (int pieces = 1; pieces < budget && total > 1 && !worst.empty(); ++pieces) {
      const auto [score, leaf] = worst.top();
      worst.pop(), total -= score;
      if (!split(simplex, leaf)) continue;
      // A half lies inside a bounded piece, so only the rounding of its corners can make it unbounded.
      if (leaves_.back().unbounded || leaves_[leaves_.size() - 2].unbounded) leaves_.resize(leaves_.size() - 2), leaves_[leaf].live = true;
      else enqueue(leaves_.size() - 2), enqueue(leaves_.size() - 1);
    }
  }

  Singularity adapt(std::int64_t simplex, const double* tolerances, int budget, double* record) {
    leaves_.clear();
    add_leaf(simplex, Piece{});
    const Singularity singular = leaves_[0].unbounded ? isolate_singularities(simplex) : None;
    if (budget > 1) refine(simplex, tolerances, budget);
    for (int k = 0; k < record_; ++k) {
      long double sum = 0;
      for (size_t leaf = 0; leaf < leaves_.size(); ++leaf)
        if (leaves_[leaf].live) sum += records_[leaf * record_ + k];
      record[k] = sum;
    }
    return singular;
  }
};

}  // namespace hpcocp
