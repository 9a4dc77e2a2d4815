// Gauss rules on a simplex that are split at the zero sets of polynomials.
//
// The simplex is swept by lines along one edge, on each of which the polynomials are monotone. The
// integral along a line is split at their roots. As a function of the line it is smooth, except where a
// zero set leaves through one of the two end facets: a problem of the same kind, one dimension down.
// The idea is that of R. I. Saye, "High-order quadrature methods for implicitly defined surfaces and
// volumes in hyperrectangles".
#pragma once
#include "level_set.hpp"

namespace hpcocp {

struct Gauss { std::vector<double> points, weights; };  // on [0, 1]
// Segments shorter than `sliver` get the cheaper rule. Interfaces that nearly coincide make many of them.
struct GaussRule {
  Gauss full, cheap;
  double sliver;
};
struct Node { Barycentric point; double weight; };
constexpr int max_level_sets = 8;

// The lines along one edge. They are numbered by the base: the simplex with that edge collapsed.
class Sweep {
 public:
  Sweep(const Lattice& space, Edge edge) : space_(space), base_(lattice(space.dimension - 1, space.degree)), edge_(edge) {}

  // The polynomial on the facet where the lines start or end, as a polynomial on the base.
  LevelSet on_end(const LevelSet& set, bool far) const {
    LevelSet result{&base_, set.noise, {}};
    for (int b = 0; b < base_.size; ++b) result.c[b] = set.c[position(b, far ? base_.indices[b][edge_.from] : 0)];
    return result;
  }

  void add(const LevelSet& set) {
    lines_.reserve(lines_.size() + base_.size);
    for (int b = 0; b < base_.size; ++b) {
      const int n = base_.indices[b][edge_.from];
      Univariate line{space_.degree};
      for (int k = 0; k <= n; ++k) line.c[k] = set.c[position(b, k)];
      // Bernstein to powers: binomial(n, k) times the k-th forward difference.
      for (int k = 1; k <= n; ++k)
        for (int l = n; l >= k; --l) line.c[l] -= line.c[l - 1];
      const auto& binomials = lattice(1, n).multinomials;
      for (int k = 1; k <= n; ++k) line.c[k] *= binomials[k];
      lines_.push_back(line);
    }
  }

  VECTORISED void integrate_line(const Node& foot, const GaussRule& rule, const Piece& piece, std::vector<Node>& nodes) const {
    double powers[3][max_level_set_degree + 1], basis[max_level_set_size];
    for (int i = 0; i < 3; ++i) {
      powers[i][0] = 1;
      for (int k = 1; k <= base_.degree; ++k) powers[i][k] = powers[i][k - 1] * foot.point[i];
    }
    for (int b = 0; b < base_.size; ++b) {
      const MultiIndex& index = base_.indices[b];
      basis[b] = base_.multinomials[b] * powers[0][index[0]] * powers[1][index[1]] * powers[2][index[2]];
    }
    double breaks[4 * max_level_sets * max_level_set_degree + 2] = {0}, *last = breaks + 1;
    for (size_t first = 0; first < lines_.size(); first += base_.size) {
      Univariate line{space_.degree};
      for (int b = 0; b < base_.size; ++b)
#pragma omp simd
        for (int k = 0; k < lanes; ++k) line.c[k] += basis[b] * lines_[first + b].c[k];
      last = space_.dimension > 1 ? line.root_between(0, 1, last) : line.roots(last);
    }
    std::sort(breaks, last);
    *last = 1;

    Barycentric start = lifted(foot.point), end = start;
    const double length = start[edge_.from];
    std::swap(end[edge_.from], end[edge_.to]);
    start = piece.place(start), end = piece.place(end);
    for (const double* t = breaks; t != last; ++t) {
      const double span = t[1] - t[0], scale = piece.share * foot.weight * space_.dimension * length * span;
      if (span <= 2 * roundoff) continue;
      const Gauss& gauss = span < rule.sliver ? rule.cheap : rule.full;
      for (size_t g = 0; g < gauss.points.size(); ++g) {
        const double s = t[0] + span * gauss.points[g];
        Node node{{}, scale * gauss.weights[g]};
        for (int i = 0; i < 4; ++i) node.point[i] = (1 - s) * start[i] + s * end[i];
        nodes.push_back(node);
      }
    }
  }

 private:
  const Lattice &space_, &base_;
  Edge edge_;
  std::vector<Univariate> lines_;  // per polynomial and base function

  template <class T> std::array<T, 4> lifted(const std::array<T, 4>& on_base) const {
    std::array<T, 4> result{};
    for (int i = 0; i < space_.dimension; ++i) result[i < edge_.to ? i : i + 1] = on_base[i];
    return result;
  }
  int position(int base_function, int steps) const {
    MultiIndex index = lifted(base_.indices[base_function]);
    index[edge_.from] -= steps, index[edge_.to] = steps;
    return space_.position(index);
  }
};

// Appends a rule for `piece`, on which the polynomials are given. Its weights sum to the piece's share.
// Returns false if no edge serves, even after bisecting `bisections` times.
inline bool cut_rule(const Lattice& space, std::vector<LevelSet> sets, const GaussRule& gauss, const Piece& piece, int bisections,
                     std::vector<Node>& nodes) {
  std::erase_if(sets, [](const LevelSet& set) { return !set.changes_sign(); });
  Steepness steepness = any_direction;
  if (space.dimension > 1)
    for (const LevelSet& set : sets) steepness = common(steepness, set.steepness());
  const int best = steepest(steepness, space.dimension);

  if (best < 0) {
    if (bisections == 0) return false;
    const auto length = [&](Edge e) {
      double sum = 0;
      for (int i = 0; i < 4; ++i) sum += std::pow(piece.corners[e.from][i] - piece.corners[e.to][i], 2);
      return sum;
    };
    const auto [i, j] = *std::max_element(edges, edges + edge_count(space.dimension), [&](Edge a, Edge b) { return length(a) < length(b); });
    const auto halves = piece.split(i, j, 0.5);
    for (int side = 0; side < 2; ++side) {
      std::vector<LevelSet> restricted;
      for (const LevelSet& set : sets) restricted.push_back(side ? set.half(j, i) : set.half(i, j));
      if (!cut_rule(space, restricted, gauss, halves[side], bisections - 1, nodes)) return false;
    }
    return true;
  }

  Sweep sweep(space, edges[best]);
  std::vector<LevelSet> exits;
  for (const LevelSet& set : sets) {
    sweep.add(set);
    if (space.dimension > 1) exits.push_back(sweep.on_end(set, false)), exits.push_back(sweep.on_end(set, true));
  }
  std::vector<Node> feet;
  if (space.dimension == 1) feet.push_back({{1, 0, 0, 0}, 1});
  else if (!cut_rule(lattice(space.dimension - 1, space.degree), std::move(exits), gauss, Piece{}, 6, feet)) return false;
  for (const Node& foot : feet) sweep.integrate_line(foot, gauss, piece, nodes);
  return true;
}

}  // namespace hpcocp
