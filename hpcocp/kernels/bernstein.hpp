// Bernstein polynomials on simplices, and blocks of points at which they are tabulated.
#pragma once
#include <algorithm>
#include <array>
#include <stdexcept>
#include <vector>

#include "simd.hpp"

namespace hpcocp {

constexpr int max_degree = 10, max_lattice_size = 286;
using Barycentric = std::array<double, 4>;
using MultiIndex = std::array<int, 4>;

inline double factorial(int n) { return n < 2 ? 1.0 : n * factorial(n - 1); }

// The multi-indices of one degree, which number the basis functions and the domain points alike.
struct Lattice {
  int dimension = 0, degree = 0, size = 0;
  std::vector<MultiIndex> indices;
  std::vector<double> multinomials;
  std::vector<int> positions;
  std::vector<MultiIndex> raised;  // per corner, the position in the next degree's lattice

  Lattice() = default;
  Lattice(int dimension_, int degree_) : dimension(dimension_), degree(degree_) {
    positions.assign((degree + 1) * (degree + 1) * (degree + 1), -1);
    for (int c = 0; c <= (dimension > 2 ? degree : 0); ++c)
      for (int b = 0; b <= (dimension > 1 ? degree - c : 0); ++b)
        for (int a = 0; a <= (dimension > 0 ? degree - b - c : 0); ++a) {
          const MultiIndex index{degree - a - b - c, a, b, c};
          positions[key(index)] = size++;
          indices.push_back(index);
          multinomials.push_back(factorial(degree) / (factorial(index[0]) * factorial(a) * factorial(b) * factorial(c)));
        }
  }
  int key(const MultiIndex& index) const { return index[1] + (degree + 1) * (index[2] + (degree + 1) * index[3]); }
  int position(const MultiIndex& index) const { return positions[key(index)]; }
  int vertex(int corner) const {
    MultiIndex index{};
    index[corner] = degree;
    return position(index);
  }
};

inline const Lattice& lattice(int dimension, int degree) {
  static const auto all = [] {
    std::vector<Lattice> made;
    for (int d = 0; d <= 3; ++d)
      for (int k = 0; k <= max_degree; ++k) made.emplace_back(d, k);
    for (Lattice& space : made)
      for (size_t n = 0; n < space.indices.size() && space.degree < max_degree; ++n) {
        space.raised.emplace_back();
        for (int i = 0; i <= space.dimension; ++i) {
          MultiIndex index = space.indices[n];
          ++index[i];
          space.raised[n][i] = (&space + 1)->position(index);
        }
      }
    return made;
  }();
  if (dimension < 0 || dimension > 3 || degree < 0 || degree > max_degree)
    throw std::invalid_argument("no Bernstein basis of this dimension and degree");
  return all[dimension * (max_degree + 1) + degree];
}

// Points in one simplex, with the weights of a rule and of its difference from a weaker rule.
class Block {
 public:
  static constexpr int capacity = 96;
  int count = 0, width = 0;  // width is count padded to whole vectors
  alignas(64) double coordinates[4][capacity];
  alignas(64) double weights[capacity];
  alignas(64) double null_weights[capacity];

  void clear() { count = 0; }
  bool full() const { return count == capacity; }
  void add(const Barycentric& point, double weight, double null_weight) {
    for (int i = 0; i < 4; ++i) coordinates[i][count] = point[i];
    weights[count] = weight;
    null_weights[count++] = null_weight;
  }
  Barycentric point(int p) const { return {coordinates[0][p], coordinates[1][p], coordinates[2][p], coordinates[3][p]}; }

  // Padding repeats the last point, so that it cannot bring in a value that is not finite.
  void seal() {
    width = (count + lanes - 1) / lanes * lanes;
    for (int p = count; p < width; ++p) {
      for (auto& row : coordinates) row[p] = row[count - 1];
      weights[p] = null_weights[p] = 0;
    }
    tabulated_ = 0;
  }

  // One row of `width` values per basis function.
  const double* basis(const Lattice& space) {
    if (!(tabulated_ >> space.degree & 1)) tabulate(space);
    return tables_[space.degree].data();
  }

 private:
  unsigned tabulated_ = 0;
  std::array<std::vector<double>, max_degree + 1> tables_;

  VECTORISED void tabulate(const Lattice& space) {
    alignas(64) double powers[4][max_degree + 1][capacity];
    const int n = width;
    for (int i = 0; i < 4; ++i) {
      std::fill_n(powers[i][0], n, 1.0);
      for (int k = 1; k <= space.degree && i <= space.dimension; ++k)
        for (int p = 0; p < n; ++p) powers[i][k][p] = powers[i][k - 1][p] * coordinates[i][p];
    }
    auto& table = tables_[space.degree];
    table.resize(space.size * capacity);
    for (int b = 0; b < space.size; ++b) {
      const auto [i, j, k, l] = space.indices[b];
      const double factor = space.multinomials[b];
      double* __restrict row = &table[b * n];
      for (int p = 0; p < n; ++p) row[p] = factor * powers[0][i][p] * powers[1][j][p] * powers[2][k][p] * powers[3][l][p];
    }
    tabulated_ |= 1u << space.degree;
  }
};

// A sub-simplex, by the barycentric coordinates of its corners in the simplex that holds it.
struct Piece {
  std::array<Barycentric, 4> corners{{{1, 0, 0, 0}, {0, 1, 0, 0}, {0, 0, 1, 0}, {0, 0, 0, 1}}};
  double share = 1;  // of the holder's measure

  bool whole() const { return share == 1; }
  Barycentric place(const Barycentric& point) const {
    Barycentric placed{};
    for (int c = 0; c < 4; ++c)
      for (int i = 0; i < 4; ++i) placed[i] += point[c] * corners[c][i];
    return placed;
  }
  void place(const Block& from, Block& to) const {
    to.clear();
    for (int p = 0; p < from.count; ++p) to.add(place(from.point(p)), share * from.weights[p], share * from.null_weights[p]);
    to.seal();
  }
  // The coefficients of a polynomial on this piece, by de Casteljau's algorithm at the corners.
  void restrict(const Lattice& space, const double* coefficients, double* out) const {
    thread_local std::vector<double> work;
    for (int b = 0; b < space.size; ++b) {
      work.assign(coefficients, coefficients + space.size);
      int degree = space.degree;
      for (int corner = 0; corner <= space.dimension; ++corner)
        for (int repeat = 0; repeat < space.indices[b][corner]; ++repeat) {
          // In place: each coefficient needs only those at or after its own position.
          const Lattice& lower = lattice(space.dimension, --degree);
          for (int n = 0; n < lower.size; ++n) {
            double sum = 0;
            for (int i = 0; i <= space.dimension; ++i) sum += corners[corner][i] * work[lower.raised[n][i]];
            work[n] = sum;
          }
        }
      out[b] = work[0];
    }
  }
  // The halves that keep corner i and corner j, when edge (i, j) is split at parameter t.
  std::array<Piece, 2> split(int i, int j, double t) const {
    std::array<Piece, 2> halves{*this, *this};
    for (int c = 0; c < 4; ++c) halves[0].corners[j][c] = halves[1].corners[i][c] = (1 - t) * corners[i][c] + t * corners[j][c];
    halves[0].share *= t;
    halves[1].share *= 1 - t;
    return halves;
  }
};

}  // namespace hpcocp
