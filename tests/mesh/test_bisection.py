"""Splitting any edges, at their middles and quarters."""

from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI

from hpcocp.expressions import bernstein
from hpcocp.mesh.bisection import split_edges
from hpcocp.mesh.edges import Sharing, edge_ends
from hpcocp.mesh.mesh import INTERIOR
from hpcocp.mesh.refinement import QUARTERS
from hpcocp.mesh.shapes import Shape
from hpcocp.parallel.collective import total
from hpcocp.parallel.watch import Watch
from hpcocp.quadrature.simplices import Simplices

SHAPES = Shape("rectangle", [3, 2], [0.7, 0.1]), Shape("box", [2, 2, 1], [0.7, 0.1, 0.3])


def scattered_places(mesh, seed):
    """Places that follow from an edge's ends alone, so that all its cells and all ranks agree."""
    ends = np.sin(1e3 * mesh.vertices @ (seed + np.sqrt([2, 3, 5]))[: mesh.dimension])[:, edge_ends(mesh.dimension)]
    low, high = ends.min(axis=2), ends.max(axis=2)
    from_low = np.floor(1e3 * (low + 3 * high)).astype(int) % QUARTERS
    return np.where(ends[..., 0] == low, from_low, -from_low % QUARTERS)


def quintic(mesh):
    x = bernstein.nodes(mesh.dimension, 5) @ mesh.vertices
    return (x[..., 0] ** 5 - x[..., 0] * x[..., -1]) @ bernstein.from_nodal(mesh.dimension, 5)


def measures(mesh):
    sets = None, mesh.boundaries.labels != INTERIOR, mesh.boundaries.mask(mesh.boundaries.named["left"])
    return [total(mesh.comm, Simplices.of(mesh, Watch(mesh.comm), each).measures) for each in sets]


@settings(max_examples=12)
@given(st.sampled_from(SHAPES), st.integers(0, 1000))
def test_any_choice_gives_a_conforming_mesh_with_the_same_sets_and_functions(shape, seed):
    mesh = shape.mesh(MPI.COMM_SELF)
    before, carried = measures(mesh), quintic(mesh)
    for _ in range(2):
        step = split_edges(mesh, scattered_places(mesh, seed))
        mesh, carried = step.fine, step.prolong(carried, 5)
    assert np.array_equal(Sharing(mesh, mesh.dimension - 1).counts == 2, mesh.boundaries.labels == INTERIOR)
    assert measures(mesh) == pytest.approx(before, rel=1e-12)
    np.testing.assert_allclose(carried, quintic(mesh), atol=1e-12)


@pytest.mark.parametrize("shape", SHAPES)
def test_the_drifts_cover_the_rounding_of_new_points(shape):
    mesh, exactly = shape.mesh(MPI.COMM_SELF), np.vectorize(Fraction)
    points = exactly(mesh.vertices)
    for seed in range(2):
        step = split_edges(mesh, scattered_places(mesh, seed))
        mesh, points = step.fine, exactly(step.corners / QUARTERS) @ points[step.parents]
    errors = abs(points - exactly(mesh.vertices))
    assert np.all(errors <= mesh.drifts)
    assert 0 < mesh.drifts.max() < 4 * errors.max()


@pytest.mark.ranks
@pytest.mark.parametrize("shape", SHAPES)
def test_the_cells_do_not_depend_on_the_ranks(comm, shape):
    found = []
    for each in (comm, MPI.COMM_SELF):
        mesh = shape.mesh(each)
        for seed in range(2):
            mesh = split_edges(mesh, scattered_places(mesh, seed)).fine
        cells = np.concatenate(each.allgather(mesh.vertices))
        found.append(sorted(sorted(cell) for cell in cells.tolist()))
    assert found[0] == found[1]
