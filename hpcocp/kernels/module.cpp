// Python bindings. Arrays that are written to are never converted, so that no write is lost in a copy.
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/array.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/tuple.h>
#include <nanobind/stl/vector.h>

#include "cell_systems.hpp"
#include "hilbert.hpp"
#include "integrator.hpp"
#include "sparse.hpp"

namespace nb = nanobind;
using namespace hpcocp;
using namespace nb::literals;

namespace {

template <class T, int N> using Out = nb::ndarray<T, nb::ndim<N>, nb::c_contig, nb::device::cpu>;
template <class T, int N> using In = Out<const T, N>;
using PolynomialData = std::tuple<int, In<double, 2>, std::optional<In<double, 1>>, std::optional<In<double, 2>>>;

void require(bool holds, const char* message) {
  if (!holds) throw std::invalid_argument(message);
}

template <class T> auto to_numpy(std::vector<T>&& values) {
  auto* kept = new std::vector<T>(std::move(values));
  kept->reserve(1);
  return nb::ndarray<nb::numpy, T, nb::ndim<1>>(kept->data(), {kept->size()},
                                                nb::capsule(kept, [](void* p) noexcept { delete static_cast<std::vector<T>*>(p); }));
}

// A tape together with the arrays into which it points.
struct BoundTape {
  Tape tape;
  std::vector<PolynomialData> polynomials;
  In<double, 3> vertices;
  std::optional<In<double, 3>> drifts;

  // `numbers` has each instruction's value and radius.
  BoundTape(In<int, 2> code, In<double, 2> numbers, std::vector<int> outputs, std::vector<PolynomialData> polynomials_,
            std::vector<nb::callable> externals, In<double, 3> vertices_, std::optional<In<double, 3>> drifts_)
      : polynomials(std::move(polynomials_)), vertices(vertices_), drifts(drifts_) {
    require(!drifts || drifts->size() == vertices.size(), "the drifts do not fit the vertices");
    tape.outputs = std::move(outputs), tape.vertices = vertices.data(), tape.drifts = drifts ? drifts->data() : nullptr;
    tape.dimension = vertices.shape(1) - 1, tape.axes = vertices.shape(2);
    for (size_t i = 0; i < code.shape(0); ++i) {
      tape.code.push_back({Op(code(i, 0)), code(i, 1), code(i, 2), code(i, 3), numbers(i, 0), numbers(i, 1)});
      require(tape.code[i].op != Op::Coordinate || numbers(i, 0) < tape.axes, "the simplices lack a coordinate");
    }
    for (const auto& [degree, coefficients, uncertainty, limits] : polynomials) {
      const Lattice& space = lattice(tape.dimension, degree);
      require(coefficients.shape(0) == vertices.shape(0) && int(coefficients.shape(1)) == space.size, "a polynomial does not fit the simplices");
      require(!limits || limits->size() == 2 * vertices.shape(0), "a polynomial's limits do not fit the simplices");
      tape.polynomials.push_back({&space, coefficients.data(), uncertainty ? uncertainty->data() : nullptr, limits ? limits->data() : nullptr});
    }
    for (const nb::callable& function : externals)
      tape.externals.push_back([function, axes = size_t(tape.axes)](const double* x, int count, double* out) {
        const nb::ndarray<nb::numpy, const double, nb::ndim<2>> points(x, {axes, size_t(count)}, nb::handle());
        const auto result = nb::cast<In<double, 1>>(function(nb::cast(points, nb::rv_policy::copy)));
        require(int(result.size()) == count, "a function must return one value per point");
        std::copy_n(result.data(), count, out);
      });
  }
};

Barycentric barycentric(const double* row, size_t size) {
  Barycentric point{};
  std::copy_n(row, size, point.begin());
  return point;
}

std::vector<Block> blocks(const In<double, 2>& points, const double* weights = nullptr) {
  std::vector<Block> made;
  for (size_t p = 0; p < points.shape(0); ++p) {
    if (p % Block::capacity == 0) made.emplace_back();
    made.back().add(barycentric(&points(p, 0), points.shape(1)), weights ? weights[p] : 0);
  }
  for (Block& block : made) block.seal();
  return made;
}

using RuleData = std::tuple<In<double, 2>, In<double, 1>>;

struct BoundRules {
  Rules rules;

  explicit BoundRules(const std::vector<RuleData>& by_degree) {
    require(by_degree.size() == highest_order, "there must be a rule for each degree");
    for (const auto& [points, weights] : by_degree) rules.emplace_back(blocks(points, weights.data()), points.shape(1) - 1);
  }
};

// Simplex k fills records[rows[k]][output][entry], which may have any strides. If `together`, simplices that follow each
// other may share a plan.
void integrate(const BoundTape& bound, BoundRules& rules, const Request& request, In<std::int64_t, 1> simplices, In<double, 2> tolerances,
               int budget, bool together, In<std::int64_t, 1> rows, nb::ndarray<double, nb::ndim<3>> records, Out<std::uint8_t, 1> singular) {
  require(request.moment_degree <= request.least_degree && request.least_degree <= request.most_degree && request.most_degree < highest_order,
          "the rules' degrees are out of order");
  Integrator integrator(bound.tape, rules.rules, request);
  const size_t count = simplices.size(), outputs = bound.tape.outputs.size(), record = integrator.record_size();
  require(rows.size() == count && records.shape(1) == outputs && outputs * records.shape(2) == record && singular.size() == count,
          "the results have the wrong shape");
  require(tolerances.size() == count * outputs, "the tolerances have the wrong shape");
  const size_t batch = together ? Integrator::batch : 1;
  std::vector<double> found(batch * record);
  const auto out = records.view();
  for (size_t first = 0; first < count; first += batch) {
    const Simplices some = some_of({simplices.data(), count}, first, batch);
    bound.tape.prefetch(some);
    integrator.integrate(some, tolerances.data() + first * outputs, budget, found.data(), singular.data() + first);
    for (size_t o = 0; o < outputs; ++o)
      for (size_t e = 0; e < out.shape(2); ++e)
        for (size_t s = 0; s < some.size(); ++s) out(rows(first + s), o, e) = found[s * record + o * out.shape(2) + e];
  }
}

// ranges[lower, upper, noise][output][piece], by interval arithmetic alone. The corners are barycentric.
void enclose(const BoundTape& bound, In<std::int64_t, 1> simplices, In<double, 3> corners, Out<double, 3> ranges) {
  const Tape& tape = bound.tape;
  require(corners.shape(0) == simplices.size() && int(corners.shape(1)) == tape.dimension + 1 && ranges.shape(0) == 3 &&
          ranges.shape(1) == tape.outputs.size() && ranges.shape(2) == simplices.size(), "the pieces or the ranges have the wrong shape");
  Evaluator evaluator(tape);
  Survey survey(tape, evaluator);
  for (size_t p = 0; p < simplices.size(); ++p) {
    Piece piece;
    for (int c = 0; c <= tape.dimension; ++c) piece.corners[c] = barycentric(&corners(p, c, 0), corners.shape(2));
    piece.is_whole = piece.corners == Piece{}.corners;
    survey.run({&simplices(p), 1}, piece, {});
    for (size_t o = 0; o < tape.outputs.size(); ++o) {
      const Enclosure& e = survey.enclosures[tape.outputs[o]];
      ranges(0, o, p) = e.range.lower, ranges(1, o, p) = e.range.upper, ranges(2, o, p) = e.errors.noise;
    }
  }
}

// values[output][s][p] at the same points of every simplex, or, if `paired`, at point s of simplex s.
void sample(const BoundTape& bound, In<std::int64_t, 1> simplices, In<double, 2> points, bool paired, Out<double, 3> values) {
  const Tape& tape = bound.tape;
  require(values.shape(0) == tape.outputs.size() && values.shape(1) == simplices.size() &&
          values.shape(paired ? 1 : 2) == points.shape(0), "the values have the wrong shape");
  Evaluator evaluator(tape);
  const Decisions undecided(tape.code.size(), hpcocp::open);
  std::vector<int> order;
  schedule(tape, tape.outputs, undecided, order);
  std::vector<Block> groups = paired ? std::vector<Block>(1) : blocks(points);
  const size_t room = paired || groups.empty() ? 1 : Evaluator::room_for(groups[0]);
  const Simplices all{simplices.data(), simplices.size()};
  for (size_t first = 0; first < all.size(); first += room) {
    const Simplices some = some_of(all, first, room);
    if (paired) groups[0].clear(), groups[0].add(barycentric(&points(first, 0), points.shape(1)), 0), groups[0].seal();
    for (size_t g = 0; g < groups.size(); ++g) {
      evaluator.run(some, groups[g], order, undecided);
      for (size_t o = 0; o < tape.outputs.size(); ++o)
        for (size_t s = 0; s < some.size(); ++s)
          std::copy_n(evaluator[tape.outputs[o]] + s * groups[g].width, groups[g].count, &values(o, first + s, g * Block::capacity));
    }
  }
}

CellSystems cell_systems(const In<double, 3>& tensors, const In<double, 2>& weights) {
  require(tensors.shape(0) == weights.shape(1), "each tensor needs a weight");
  return CellSystems(tensors.data(), tensors.shape(0), tensors.shape(1));
}

}  // namespace

NB_MODULE(_hpcocp_kernels, m) {
  nb::set_leak_warnings(false);  // cached rules live until the interpreter ends
  nb::class_<BoundTape>(m, "Tape").def(
      nb::init<In<int, 2>, In<double, 2>, std::vector<int>, std::vector<PolynomialData>, std::vector<nb::callable>, In<double, 3>,
               std::optional<In<double, 3>>>(),
      "code"_a, "numbers"_a, "outputs"_a, "polynomials"_a, "externals"_a, "vertices"_a, "drifts"_a.none());
  nb::class_<BoundRules>(m, "Rules").def(nb::init<std::vector<RuleData>>());
  nb::class_<Request>(m, "Request").def("__init__", [](Request* self, int moment_degree, int least_degree, int most_degree, int purpose) {
    new (self) Request{moment_degree, least_degree, most_degree, Purpose(purpose)};
  }, "moment_degree"_a, "least_degree"_a, "most_degree"_a, "purpose"_a);
  m.def("integrate", &integrate, "tape"_a, "rules"_a, "request"_a, "simplices"_a, "tolerances"_a, "budget"_a, "together"_a,
        "rows"_a, "records"_a.noconvert(), "singular"_a.noconvert());
  m.def("enclose", &enclose, "tape"_a, "simplices"_a, "corners"_a, "ranges"_a.noconvert());
  m.attr("HIGHEST_RULE_DEGREE") = highest_order - 1, m.attr("HIGHEST_DEGREE") = max_degree;
  m.attr("ISOLATED") = int(Isolated), m.attr("EXTENDED") = int(Extended), m.attr("ESTIMATED") = int(Estimated);
  m.attr("RULE_DEFECT") = rule_defect, m.attr("POINT_ERRORS") = point_errors, m.attr("WEIGHT_ERRORS") = weight_errors;
  m.attr("LEBESGUE_CONSTANTS") = lebesgue_constants;
  m.def("sample", &sample, "tape"_a, "simplices"_a, "points"_a, "paired"_a, "values"_a.noconvert());

  m.def("lattice", [](int dimension, int degree) {
    std::vector<int> flat;
    for (const MultiIndex& index : lattice(dimension, degree).indices) flat.insert(flat.end(), index.begin(), index.begin() + dimension + 1);
    return to_numpy(std::move(flat));
  });

  m.def("pattern", [](In<std::int64_t, 2> numbers, std::int64_t first, std::int64_t rows) {
    require(numbers.size() * numbers.shape(1) < INT32_MAX, "too many matrix entries for one rank");
    Pattern p = make_pattern(numbers.data(), numbers.shape(0), numbers.shape(1), first, rows);
    return std::tuple(to_numpy(std::move(p.offsets)), to_numpy(std::move(p.columns)), to_numpy(std::move(p.outer_offsets)),
                      to_numpy(std::move(p.outer_columns)), to_numpy(std::move(p.slots)));
  });
  m.def("interpolation", [](In<std::int64_t, 2> numbers, std::int64_t first, std::int64_t rows, In<std::int64_t, 2> columns,
                            std::int64_t first_column, std::int64_t own_columns, In<double, 2> table) {
    require(numbers.shape(0) == columns.shape(0) && table.shape(0) == numbers.shape(1) && table.shape(1) == columns.shape(1),
            "the table does not fit the cells");
    auto [own, outer] = interpolation_rows({numbers.data(), int(table.shape(0)), first, rows},
                                           {columns.data(), int(table.shape(1)), first_column, own_columns}, numbers.shape(0), table.data());
    const auto arrays = [](Rows& each) {
      return std::tuple(to_numpy(std::move(each.offsets)), to_numpy(std::move(each.columns)), to_numpy(std::move(each.values)));
    };
    return std::tuple(arrays(own), arrays(outer));
  });
  m.def("scatter_add", [](In<std::int32_t, 2> slots, In<double, 2> entries, Out<double, 1> values) {
    require(slots.size() == entries.size(), "each entry needs a slot");
    scatter_add(slots.data(), entries.data(), slots.size(), values.data());
  }, "slots"_a, "entries"_a, "values"_a.noconvert());

  m.def("solve_cells", [](In<double, 3> tensors, In<double, 2> weights, Out<double, 3> vectors) {
    require(vectors.shape(1) == weights.shape(0) && vectors.shape(2) == tensors.shape(1), "the vectors have the wrong shape");
    cell_systems(tensors, weights).solve(weights.data(), weights.shape(0), vectors.shape(0), vectors.data());
  }, "tensors"_a, "weights"_a, "vectors"_a.noconvert());
  m.def("condense_cells", [](In<double, 3> tensors, In<double, 2> weights, In<std::int64_t, 2> places, Out<double, 3> out) {
    const size_t cells = weights.shape(0), kept = out.shape(1);
    require(out.shape(0) == cells && out.shape(2) == kept && places.size() == cells * kept, "the matrices have the wrong shape");
    require(std::all_of(places.data(), places.data() + places.size(), [&](size_t place) { return place < kept; }), "a place is out of range");
    cell_systems(tensors, weights).condense(weights.data(), cells, kept, places.data(), out.data());
  }, "tensors"_a, "weights"_a, "places"_a, "out"_a.noconvert());

  m.def("hilbert_keys", [](In<double, 2> points) {
    std::vector<std::int64_t> keys(points.shape(0));
    for (size_t p = 0; p < keys.size(); ++p) keys[p] = hilbert_key(&points(p, 0), points.shape(1));
    return to_numpy(std::move(keys));
  });
}
