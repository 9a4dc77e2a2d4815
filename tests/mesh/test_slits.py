"""Hanging nodes, slits and overlaps, between bodies that are meshed apart."""

import itertools

import meshio
import numpy as np
import pytest
from dolfinx import mesh
from helpers import refusal
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog
from scipy.spatial.transform import Rotation

import hpcocp
from hpcocp.mesh import location, slits
from hpcocp.mesh.overlaps import simplices_meet
from hpcocp.parallel.collective import on_root


def block(low, high, counts):
    """Points, and Kuhn's simplices."""
    axes = [np.linspace(a, b, count + 1) for a, b, count in zip(low, high, counts, strict=True)]
    points = np.array(list(itertools.product(*axes)))
    numbers = np.arange(len(points)).reshape([count + 1 for count in counts])
    corners, strides = numbers[(slice(-1),) * len(counts)].ravel(), np.array(numbers.strides) // numbers.itemsize
    paths = np.array([np.cumsum([0, *order]) for order in itertools.permutations(strides)])
    return points, (corners[:, None, None] + paths).reshape(-1, len(counts) + 1)


def halves(dimension, left, right, joined, gap=0.0):
    """With so many cells across each half. Nodes on the seam are merged where `joined` of their y holds."""
    rest = dimension - 1
    first, a = block([0] * dimension, [0.5] + [1] * rest, [1] + [left] * rest)
    second, b = block([0.5 + gap] + [0] * rest, [1] * dimension, [1] + [right] * rest)
    points, cells = np.concatenate([first, second]), np.concatenate([a, b + len(first)])
    for i, j in np.argwhere(np.abs(first[:, None] - second).max(axis=2) < 1e-12):
        if joined(first[i, 1]):
            cells[cells == j + len(first)] = i
    return points, cells


def problem_of(comm, folder, points, cells, **options):
    path, kind = folder / "mesh.xdmf", "triangle" if cells.shape[1] == 3 else "tetra"
    on_root(comm, lambda: meshio.write_points_cells(path, points, [(kind, cells)]))
    return hpcocp.build_problem({"mesh": {"file": path, **options}, "cost": {"target": 0, "alpha": 1}}, comm=comm)


def askew(points):
    """Turned, moved, and rounded as a file with few digits is."""
    dimension = points.shape[1]
    turn = Rotation.from_rotvec([0.3, 0.5, 0.7] if dimension == 3 else [0, 0, 0.7]).as_matrix()[:dimension, :dimension]
    return np.round(points @ turn + 20, 6)


@pytest.mark.parametrize("place", [np.array, askew])
@pytest.mark.parametrize(("left", "right"), [(1, 2), (6, 2), (2, 16)])
@pytest.mark.parametrize("dimension", [2, 3])
def test_a_hanging_node_is_refused_unless_it_is_meant(comm, folder, dimension, left, right, place):
    points, cells = halves(dimension, left, right, lambda y: True)
    message = refusal(problem_of, comm, folder, place(points), cells)
    assert "hanging node at (" + "0.5, " * (place is np.array) in message
    assert "slits = true" in message
    assert not problem_of(comm, folder, place(points), cells, slits=True).warnings


@pytest.mark.parametrize("shift", [0.002, 0.05, -0.05])
@pytest.mark.parametrize("dimension", [2, 3])
def test_a_hanging_node_that_lies_off_its_facet(comm, folder, dimension, shift):
    points, cells = halves(dimension, 1, 2, lambda y: True)
    points[(points[:, 0] == 0.5) & np.any(points[:, 1:] == 0.5, axis=1), 0] += shift
    assert "hanging node" in refusal(problem_of, comm, folder, points, cells)


@pytest.mark.parametrize("place", [np.array, askew])
@pytest.mark.parametrize(("left", "right", "tip"), [(4, 4, -1), (4, 4, 0.5), (2, 3, -1), (2, 4, -1)])
@pytest.mark.parametrize("dimension", [2, 3])
def test_a_crack_or_a_seam_is_refused_unless_it_is_meant(comm, folder, dimension, left, right, tip, place):
    points, cells = halves(dimension, left, right, lambda y: y <= tip)
    message = refusal(problem_of, comm, folder, place(points), cells)
    assert "lie on each other or cross near (" + "0.5, " * (place is np.array) in message
    assert "slits = true" in message
    assert not problem_of(comm, folder, place(points), cells, slits=True).warnings


@pytest.mark.parametrize("dimension", [2, 3])
def test_sound_meshes_bring_no_message(comm, folder, dimension):
    points, cells = halves(dimension, 4, 4, lambda y: True)
    sheet = points * ([1e-6] + [1] * (dimension - 1))
    assert not problem_of(comm, folder, askew(points), cells).warnings
    assert not problem_of(comm, folder, sheet, cells).warnings
    apart = problem_of(comm, folder, *halves(dimension, 4, 4, lambda y: False, gap=0.01))
    assert "share no facet" in apart.notes[-1]
    assert not apart.warnings


def together(*bodies):
    starts = np.cumsum([0, *(len(points) for points, _ in bodies)])
    cells = [own + start for (_, own), start in zip(bodies, starts, strict=False)]
    return np.concatenate([points for points, _ in bodies]), np.concatenate(cells)


@pytest.mark.parametrize(("low", "high"), [(0.4, 0.6), (0.5, 1.5), (0, 1), (0.7, 1.2), (-3, 4)])
@pytest.mark.parametrize("dimension", [2, 3])
def test_bodies_that_overlap_are_refused_even_with_slits(comm, folder, dimension, low, high):
    bodies = together(*(block([a] * dimension, [b] * dimension, [2] * dimension) for a, b in ((0, 1), (low, high))))
    assert "bodies of the mesh overlap" in refusal(problem_of, comm, folder, *bodies, slits=True)
    assert "overlap" in problem_of(comm, folder, *bodies, slits=True, ignore=["overlap"]).notes[-2]


@pytest.mark.ranks
@pytest.mark.parametrize("dimension", [2, 3])
def test_bars_that_cross_between_their_nodes(comm, folder, dimension):
    points, cells = block([-0.8] + [-0.01] * (dimension - 1), [1.2] + [0.01] * (dimension - 1), [1] * dimension)
    bodies = together((points, cells), (np.roll(points, 1, axis=1) + 0.001, cells))
    assert "cross near" in refusal(problem_of, comm, folder, askew(bodies[0]), bodies[1])


def test_one_body_that_passes_through_itself(comm, folder):
    points, cells = block([1, 0], [2, 7], [2, 20])
    ring = points[:, :1] * np.column_stack([np.cos(points[:, 1]), np.sin(points[:, 1])])
    assert "cross near" in refusal(problem_of, comm, folder, ring, cells)
    (warning,) = problem_of(comm, folder, ring, cells[points[cells, 1].max(axis=1) < 6]).warnings
    assert "look faceted" in warning


@given(st.integers(0, 10**6), st.sampled_from([2, 3]))
def test_simplices_meet_just_if_a_linear_program_finds_a_common_point(seed, dimension):
    first, second = np.random.default_rng(seed).random((2, 4, dimension + 1, dimension))
    ones, zeros = np.ones(dimension + 1), np.zeros(dimension + 1)
    for a, b, meet in zip(first, second, simplices_meet(first, second), strict=True):
        rows = np.vstack([np.hstack([a.T, -b.T]), [*ones, *zeros], [*zeros, *ones]])
        assert meet == linprog([*zeros, *zeros], A_eq=rows, b_eq=[0] * dimension + [1, 1]).success


def test_a_mesh_from_python_takes_the_key_too(comm):
    case = {"cost": {"target": 0, "alpha": 1}}
    grid = mesh.create_unit_square(comm, 2, 2)
    assert hpcocp.build_problem(case | {"mesh": {"slits": True}}, mesh=grid).mesh.global_cells == 8
    assert "only `slits`" in refusal(hpcocp.build_problem, case | {"mesh": {"cells": 2}}, mesh=grid)


@pytest.mark.ranks
@pytest.mark.parametrize("dimension", [2, 3])
def test_a_search_in_many_chunks_finds_a_hanging_node_too(comm, folder, dimension, monkeypatch):
    monkeypatch.setattr(slits, "_FEW_PAIRS", 0)
    monkeypatch.setattr(location, "_BALLS", 3)
    with pytest.raises(hpcocp.InputError, match="hanging node"):
        problem_of(comm, folder, *halves(dimension, 2, 4, lambda y: True))
    assert not problem_of(comm, folder, *halves(dimension, 4, 4, lambda y: True)).warnings
