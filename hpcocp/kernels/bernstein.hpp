// Bernstein polynomials on simplices, and blocks of points at which they are tabulated.
#pragma once
#include <stdexcept>
#include <vector>

#include "range.hpp"

namespace hpcocp {

constexpr int max_degree = 10, max_lattice_size = 286;
constexpr int max_model_degree = 6, max_model_size = 84;  // of the interpolants
using Barycentric = std::array<double, 4>;
using Corners = std::array<Barycentric, 4>;
using MultiIndex = std::array<int, 4>;

// Rounding errors in a piece's corners, summed over their coordinates, and in its share. A plane's new corners take 3
// roundings, and each of its up to four splits 2 in the share. Placing a part in its piece takes 4, and a point in the part 4.
constexpr int max_planes = 6;  // that cut one piece
constexpr double placing_error = (8 + 3 * max_planes) * roundoff, share_error = (2 + 8 * max_planes) * roundoff;

constexpr double factorial(int n) { return n < 2 ? 1.0 : n * factorial(n - 1); }
constexpr auto inverse_factorials = [] {
  std::array<double, 20> all{};
  for (int n = 0; n < 20; ++n) all[n] = 1 / factorial(n);
  return all;
}();

INLINED double dot(const Barycentric& a, const Barycentric& b) { return (a[0] * b[0] + a[1] * b[1]) + (a[2] * b[2] + a[3] * b[3]); }

// The multi-indices of one degree, which number the basis functions and the domain points alike.
struct Lattice {
  int dimension = 0, degree = 0, size = 0;
  std::vector<MultiIndex> indices;
  std::vector<Barycentric> points;
  std::vector<double> multinomials;
  std::vector<double> mass;  // the means of products of basis functions; on facets only, up to the interpolants' degree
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
          const double steps = std::max(degree, 1);
          points.push_back({index[0] / steps, a / steps, b / steps, c / steps});
          multinomials.push_back(factorial(degree) / (factorial(index[0]) * factorial(a) * factorial(b) * factorial(c)));
        }
    for (int n = 0; n < size * size && dimension < 3 && degree <= max_model_degree; ++n) {
      mass.push_back(multinomials[n / size] * multinomials[n % size] * factorial(dimension) / factorial(2 * degree + dimension));
      for (int i = 0; i < 3; ++i) mass.back() *= factorial(indices[n / size][i] + indices[n % size][i]);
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

// De Casteljau's algorithm with every choice of k of the first `count` arguments, for k up to the degree. It calls
// visit(k, values, size) with all coefficients that are left. For points, the last are those on the simplex of these
// points, in the lattice's order. For directions, they are the coefficients of the k-th derivatives over
// k! binomial(degree, k).
template <class T, class Visit>
INLINED void blossoms(const Lattice& space, const T* coefficients, const Corners& arguments, int count, Visit visit) {
  constexpr int most_values = 56 * 56;  // halfway, at the highest degree
  T buffers[2][most_values];
  const T* from = coefficients;
  int choices[4] = {1, 1, 1, 1};  // that have no later argument than this one
  for (int k = 1; k <= space.degree; ++k) {
    const Lattice &upper = (&space)[1 - k], &lower = (&space)[-k];
    T* to = buffers[k % 2];
    int made = 0;
    for (int i = 0; i < count; ++i) {
      const auto [a, b, c, d] = arguments[i];
      for (int choice = 0; choice < choices[i]; ++choice, ++made) {
        const T* given = from + choice * upper.size;
        for (const MultiIndex& at : lower.raised) *to++ = (a * given[at[0]] + b * given[at[1]]) + (c * given[at[2]] + d * given[at[3]]);
      }
      choices[i] = made;
    }
    from = buffers[k % 2];
    visit(k, from, made * lower.size);
  }
}

struct Piece;

// Points in one simplex, with the weights of a rule.
class Block {
 public:
  static constexpr int capacity = 96;
  int count = 0, width = 0;  // width is count padded to whole vectors
  alignas(64) double coordinates[4][capacity];
  alignas(64) double weights[capacity];

  void clear() { count = 0; }
  void add(const Barycentric& point, double weight) {
    for (int i = 0; i < 4; ++i) coordinates[i][count] = point[i];
    weights[count++] = weight;
  }
  void add(const Block& points, const Piece& piece);  // placed in the piece
  Barycentric point(int p) const { return {coordinates[0][p], coordinates[1][p], coordinates[2][p], coordinates[3][p]}; }

  // Padding repeats the last point, so that it cannot bring in a value that is not finite.
  void seal() {
    width = (count + lanes - 1) / lanes * lanes;
    for (int p = count; p < width; ++p) {
      for (auto& row : coordinates) row[p] = row[count - 1];
      weights[p] = 0;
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
  Corners corners{{{1, 0, 0, 0}, {0, 1, 0, 0}, {0, 0, 1, 0}, {0, 0, 0, 1}}};
  double share = 1;  // of the holder's measure
  bool is_whole = true;

  bool whole() const { return is_whole; }
  bool reaches(int vertex, int dimension) const {
    return std::any_of(corners.begin(), corners.begin() + dimension + 1, [&](const Barycentric& corner) { return corner[vertex] != 0; });
  }
  bool is_inside() const { return std::ranges::all_of(corners, [](const Barycentric& corner) { return std::ranges::min(corner) >= 0; }); }
  // Whether its corners are such that halving it is exact.
  bool is_dyadic() const {
    return std::ranges::all_of(corners, [](const Barycentric& corner) { return std::ranges::all_of(corner, [](double x) { return x + 2 - 2 == x; }); });
  }
  INLINED Barycentric place(const Barycentric& point) const {
    Barycentric placed{};
    for (int c = 0; c < 4; ++c)
      for (int i = 0; i < 4; ++i) placed[i] += point[c] * corners[c][i];
    return placed;
  }
  // The same for a piece of this piece.
  INLINED Piece place(const Piece& part) const {
    if (part.whole()) return *this;
    return {{place(part.corners[0]), place(part.corners[1]), place(part.corners[2]), place(part.corners[3])}, share * part.share, false};
  }
  // The halves that keep corner i and corner j, when edge (i, j) is split at parameter t.
  std::array<Piece, 2> split(int i, int j, double t) const {
    std::array<Piece, 2> halves{*this, *this};
    for (int c = 0; c < 4; ++c) halves[0].corners[j][c] = halves[1].corners[i][c] = (1 - t) * corners[i][c] + t * corners[j][c];
    halves[0].is_whole = halves[1].is_whole = false;
    halves[0].share *= t;
    halves[1].share *= 1 - t;
    return halves;
  }
};

VECTORISED inline void Block::add(const Block& points, const Piece& piece) {
  const auto& given = points.coordinates;
  const Corners corners = piece.corners;
  for (int i = 0; i < 4; ++i)
#pragma omp simd
    for (int p = 0; p < points.count; ++p)
      coordinates[i][count + p] = (given[0][p] * corners[0][i] + given[1][p] * corners[1][i]) + (given[2][p] * corners[2][i] + given[3][p] * corners[3][i]);
  for (int p = 0; p < points.count; ++p) weights[count + p] = piece.share * points.weights[p];
  count += points.count;
}

}  // namespace hpcocp
