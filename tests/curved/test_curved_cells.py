"""Reading curved cells: their measures, the refusals, and what is said of cells that are not taken as they are."""

import itertools
import math
import re

import meshio
import numpy as np
import pytest
from bent_boxes import bent_box, curved_box
from helpers import measures, problem_of, refusal
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI
from round_parts import HEATER, bowed, bowed_box, ring
from vtk_files import decode_in_this_process, grid_of, saved
from vtkmodules import vtkCommonDataModel
from vtkmodules.util.numpy_support import numpy_to_vtk

import hpcocp
from hpcocp.expressions import bernstein
from hpcocp.parallel.collective import on_root
from hpcocp.presentation.description import describe_problem
from hpcocp.presentation.wording import verdict

TRIANGLE = np.array([[0, 0], [1, 0], [0, 1], [0.5, 0], [0.5, 0.5], [0, 0.5]])
CUBE = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]], dtype=float)


def of_cells(comm, folder, points, kind, cells, **mesh):
    points = np.column_stack([points, np.zeros(len(points))])[:, :3]
    on_root(comm, lambda: meshio.write_points_cells(folder / "mesh.vtu", points, [(kind, cells)]))
    return problem_of(comm, folder / "mesh.vtu", **mesh)


def of_a_vtk_cell(path, code, count, placed):
    """The mesh of one cell, whose nodes are `placed` of those that VTK gives its reference cell."""
    cell = grid_of(np.zeros((count, 3)), [(code, range(count))]).GetCell(0)
    places = np.reshape(cell.GetParametricCoords(), (count, 3))
    return problem_of(MPI.COMM_SELF, saved(path / "cell.vtu", grid_of(placed(places), [(code, range(count))])))


@pytest.mark.ranks
@pytest.mark.parametrize(("order", "error"), [(2, 2e-4), (3, 3e-5), (4, 2e-7)])
def test_the_measures_of_a_disc(comm, order, error):
    problem = ring(comm, order)
    areas, lengths = measures(problem), measures(problem, on_facets=True)
    found = areas["domain"], areas["2" if order == 3 else "core"], lengths["all"]
    assert found == pytest.approx((math.pi, math.pi / 4, 2 * math.pi), rel=error)
    assert not problem.warnings
    assert "Extent: 2 × 2" in "\n".join(describe_problem(problem))


@pytest.mark.parametrize(
    ("code", "count", "exact"),
    [
        *((code, count, 1 / 2 + 1 / 24) for code, count in [(22, 6), (34, 7), (69, 10), (69, 15)]),
        *((code, count, 1 + 1 / 8) for code, count in [(23, 8), (28, 9), (70, 16), (25, 20), (29, 27), (72, 64)]),
        *((code, count, 1 / 6 + 1 / 96) for code, count in [(24, 10), (71, 20), (71, 35)]),
        *((code, count, 1 / 2 + 1 / 24) for code, count in [(26, 15), (32, 18)]),
    ],
)
def test_each_kind_of_cell_has_the_integral_of_its_jacobian(tmp_path, monkeypatch, code, count, exact):
    decode_in_this_process(monkeypatch)
    problem = of_a_vtk_cell(tmp_path, code, count, bowed)
    assert measures(problem)["domain"] == pytest.approx(exact, abs=1e-9)
    assert not problem.warnings


@pytest.mark.parametrize(("dimension", "order"), list(itertools.product([2, 3], [2, 3, 4])))
def test_a_mesh_from_dolfinx(comm, dimension, order):
    def placed(points):
        return points + np.eye(dimension)[0] * (points[:, :1] * points[:, 1:2] ** (order - 1))

    problem = hpcocp.build_problem(HEATER, mesh=curved_box(comm, [1] * dimension, [2] * dimension, order, placed))
    assert measures(problem)["domain"] == pytest.approx(1 + 1 / order, abs=1e-9)


@given(st.integers(0, 999))
def test_the_order_of_the_nodes_is_found_from_their_places(tmp_path_factory, seed):
    order = [0, 1, 2, *3 + np.random.default_rng(seed).permutation(7)]
    with pytest.MonkeyPatch.context() as monkeypatch:
        decode_in_this_process(monkeypatch)
        problem = of_a_vtk_cell(tmp_path_factory.mktemp("cell"), 69, 10, lambda places: bowed(places)[order])
    assert measures(problem)["domain"] == pytest.approx(1 / 2 + 1 / 24, abs=1e-9)


@pytest.mark.ranks
def test_a_twisted_hexahedron_is_exact(comm, folder):
    """Its top is z = 1 + 0.2xy."""
    points = CUBE + np.outer(CUBE.prod(axis=1), [0, 0, 0.2])
    problem = of_cells(comm, folder, points, "hexahedron", [range(8)])
    assert (measures(problem)["domain"], problem.warnings) == (1.05, ())


@given(st.integers(0, 999), st.sampled_from([2, 3]))
def test_the_bounds_on_the_jacobian_hold_its_values(seed, dimension):
    def placed(points):
        return points + np.random.default_rng(seed).uniform(-0.04, 0.04, points.shape)

    grid = curved_box(MPI.COMM_SELF, [1] * dimension, [1] * dimension, 2, placed)
    mesh, nodes, step = hpcocp.build_problem(HEATER, mesh=grid).mesh, bernstein.nodes(dimension, 9), 1e-3
    (least, most), units = mesh.curved.determinant_bounds, np.eye(dimension + 1)

    def moved(shift):
        return bernstein.tabulate(2, nodes + shift) @ mesh.displacements

    edges = (mesh.vertices[:, 1:] - mesh.vertices[:, :1])[:, None]
    slopes = np.stack([moved(shift) - moved(-shift) for shift in step * (units[1:] - units[0])], axis=2) / (2 * step)
    values = np.linalg.det(edges + slopes) / np.linalg.det(edges)
    assert np.all((0.75 * values.min(axis=1) < least) & (least < values.min(axis=1) + 1e-10))
    assert np.all(values.max(axis=1) < most + 1e-10)


@pytest.mark.ranks
@pytest.mark.parametrize(("rise", "folds"), [(0.24, False), (0.25, True), (0.4, True)])
def test_a_cell_that_folds_over_is_refused_with_its_place_and_the_remedy(comm, folder, rise, folds):
    """Its Jacobian is 1 − 4 × rise × x."""
    points = TRIANGLE + np.outer(np.arange(6) == 3, [0, rise])
    if not folds:
        assert measures(of_cells(comm, folder, points, "triangle6", [range(6)]))["domain"] == 0.34
        return
    message = refusal(of_cells, comm, folder, points, "triangle6", [range(6)])
    assert re.search(r"cell at \(0.333333, 0.333333\) folds over.*HighOrderOptimize.*curved = false", message)
    assert measures(of_cells(comm, folder, points, "triangle6", [range(6)], curved=False))["domain"] == 0.5


@pytest.mark.ranks
@pytest.mark.parametrize("bulges", [(0.1, -0.05), (0.08, 0), (0.05, 0.048)])
def test_neighbours_that_curve_their_shared_side_differently(comm, folder, bulges):
    points = np.vstack([TRIANGLE, 1 - TRIANGLE[[0, 3, 5, 4]]])
    points[[4, 9]] += np.array(bulges)[:, None]
    arguments = comm, folder, points, "triangle6", [range(6), [6, 2, 1, 7, 9, 8]]
    if bulges[0] > 0.05:
        assert "curved differently on the side that they share" in refusal(of_cells, *arguments)
    else:
        (warning,) = of_cells(*arguments).warnings
        assert "curved differently. That moves its sides by up to 0.0028" in warning


@pytest.mark.parametrize("source", ["exp(-1/x)", "sqrt(1 - y)", "x^1.5"])
def test_data_that_end_at_a_flat_wall_of_a_curved_cell(comm, source):
    grid = bent_box(comm, [1, 1], [3, 3], 2, seed=0)
    assert not hpcocp.build_problem(HEATER | {"state": {"source": source}}, mesh=grid).assumptions


def test_a_map_that_no_polynomial_of_the_highest_degree_follows_is_measured(tmp_path, monkeypatch):
    """A 27-node hexahedron may have the face x = 1 + z(1 − z)y(1 − y), of degree 4, but one of 64 nodes has more."""

    def placed(power):
        return lambda p: p + np.outer(p[:, 0] * np.prod(p[:, 1:] ** power * (1 - p[:, 1:]), axis=1), [1, 0, 0])

    decode_in_this_process(monkeypatch)
    followed, other = of_a_vtk_cell(tmp_path, 29, 27, placed(1)), of_a_vtk_cell(tmp_path, 72, 64, placed(2))
    assert (measures(followed)["domain"], followed.warnings) == (pytest.approx(1 + 1 / 36), ())
    assert any("moves points inside by up to" in note for note in followed.notes)
    (warning,) = other.warnings
    distance = float(re.search(r"moves its sides by up to ([\d.e-]+\d)", warning)[1])
    assert abs(measures(other)["domain"] - (1 + 1 / 144)) < distance < 0.01


def test_a_rational_cell_says_how_far_it_is_moved(tmp_path):
    """A quarter of the unit disc. The parabola through the ends and the middle of its arc lies inside by 0.008."""
    points = [[0, 0], [1, 0], [0, 1], [0.5, 0], [1, 1], [0, 0.5]]
    grid, weights = grid_of(points, [(vtkCommonDataModel.VTK_BEZIER_TRIANGLE, range(6))]), [1, 1, 1, 1, 0.5**0.5, 1]
    (array := numpy_to_vtk(np.array(weights), deep=True)).SetName("weights")
    grid.GetPointData().SetRationalWeights(array)
    (warning,) = problem_of(MPI.COMM_SELF, saved(tmp_path / "sector.vtu", grid)).warnings
    assert 0.008 < float(re.search(r"rational.* up to ([\d.]+)", warning)[1]) < 0.05


@pytest.mark.ranks
def test_the_key_takes_curved_cells_by_their_vertices(comm):
    problem = ring(comm, 2, mesh={"curved": False})
    assert measures(problem) == measures(ring(comm, 1))
    (warning,) = problem.warnings
    assert "by their vertices" in warning


@pytest.mark.ranks
@pytest.mark.filterwarnings("ignore::hpcocp.HpcocpWarning")
def test_a_polygon_that_stands_for_a_circle_says_what_it_lacks(comm):
    problem = ring(comm, 1)
    areas, said = measures(problem), "\n".join(describe_problem(problem))
    area, length = map(
        float, re.search(r"about ([\d.]+) of area.*about ([\d.]+) of length.*ElementOrder", said).groups()
    )
    assert area == pytest.approx(1.25 * math.pi - areas["domain"] - areas["core"], rel=0.05)
    sides = min(range(7, 30), key=lambda n: abs(n * math.sin(2 * math.pi / n) / 8 - areas["core"]))
    core = sides * math.sin(math.pi / sides)
    assert length == pytest.approx(3 * math.pi - measures(problem, on_facets=True)["rim"] - core, rel=0.1)
    assert "look faceted" in "\n".join(verdict(hpcocp.solve(problem).summary))


@pytest.mark.parametrize(
    "outline", [[[2, 0], [2, 0.8], [1.8, 1], [0, 1], [0, 0]], [[2, 0], [3, 1], [2, 2], [0, 2], [-1, 1], [0, 0]]]
)
def test_a_chamfer_or_a_hexagon_is_not_taken_for_a_round_wall(comm, folder, outline):
    cells = [[0, i, i % len(outline) + 1] for i in range(1, len(outline) + 1)]
    assert not of_cells(comm, folder, np.array([[1, 0.5], *outline]), "triangle", cells).warnings


@pytest.mark.ranks
def test_conditions_name_sets_by_their_true_places(comm):
    case = HEATER | {"boundaries": {"bow": "x > 1 + y/4 + y*(1 - y)/2 - 1e-9", "rest": "y < 1e-9"}}
    bow = (math.asinh(0.75) + 0.75 * 1.25 + math.asinh(0.25) + 0.25 * math.hypot(1, 0.25)) / 2
    lengths = measures(hpcocp.build_problem(case, mesh=bowed_box(comm)), on_facets=True)
    assert (lengths["bow"], lengths["rest"]) == pytest.approx((bow, 1))
    areas = measures(ring(comm, 2, regions={"round": "x^2 + y^2 < 0.25"}))
    assert areas["round"] == areas["core"]
    assert "cuts through" in refusal(ring, comm, 2, regions={"round": "x^2 + y^2 < 0.24"})


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_polynomial_lies_just_above_the_reciprocal_of_the_jacobian(dimension):
    grid = bent_box(MPI.COMM_SELF, [1] * dimension, [2] * dimension, 2, seed=1)
    curved = hpcocp.build_problem(HEATER, mesh=grid, comm=MPI.COMM_SELF).mesh.curved
    j, w = (
        each.coefficients @ bernstein.tabulate(each.degree, bernstein.nodes(dimension, 10)).T
        for each in (curved.determinant, curved.over_determinant)
    )
    assert j.max() > 1.1 * j.min()
    assert 1 <= (w * j).min() <= (w * j).max() < 1.05
