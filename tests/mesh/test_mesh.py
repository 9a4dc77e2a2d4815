import itertools

import numpy as np
import pytest
from dolfinx.mesh import exterior_facet_indices
from helpers import load
from mpi4py import MPI
from scipy.spatial import Delaunay

from hpcocp.expressions import bernstein
from hpcocp.mesh.grids import distribute
from hpcocp.mesh.mesh import INTERIOR
from hpcocp.mesh.refinement import count_unknowns, rebalance, refine
from hpcocp.mesh.shapes import Shape
from hpcocp.parallel.collective import largest, total
from hpcocp.parallel.watch import Watch
from hpcocp.problem.data import Field
from hpcocp.quadrature.simplices import Simplices


def measure(mesh, members):
    return total(mesh.comm, Simplices.of(mesh, Watch(mesh.comm), members).measures)


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("shape", "volume", "surface"),
    [
        (Shape("rectangle", [1, 1], [2, 0.5]), 1, 5),  # leaves one of three ranks without a cell
        (Shape("box", [2, 1, 3], [1, 2, 3]), 6, 22),
        (Shape("lshape", [4, 2], [1, 1]), 3, 8),
        (Shape("fichera", [2, 2, 2], [1, 1, 1]), 7, 24),
    ],
)
def test_shapes_have_their_measures(comm, shape, volume, surface):
    mesh = shape.mesh(comm)
    assert mesh.global_cells == shape.simplices
    assert measure(mesh, None) == pytest.approx(volume)
    assert measure(mesh, mesh.boundaries.labels != INTERIOR) == pytest.approx(surface)


@pytest.mark.ranks
@pytest.mark.parametrize("dimension", [2, 3])
def test_a_shuffled_mesh_keeps_its_cells_their_data_and_their_neighbours(comm, dimension):
    random = np.random.default_rng(dimension)
    points = random.random((60, dimension))
    triangulation = Delaunay(points)
    cells = random.permutation(triangulation.simplices)
    own_points, own_cells = (np.array_split(each, comm.size)[comm.rank] for each in (points, cells))
    grid, data = distribute(comm, own_points, own_cells, {"corners": points[own_cells]})
    assert np.array_equal(grid.geometry.x[grid.geometry.dofmaps[0], :dimension], data["corners"])
    for size in range(1, dimension + 2):
        entities = {frozenset(corners) for cell in cells for corners in itertools.combinations(cell, size)}
        grid.topology.create_entities(size - 1)
        assert grid.topology.index_map(size - 1).size_global == len(entities)
    grid.topology.create_connectivity(dimension - 1, dimension)
    assert comm.allreduce(len(exterior_facet_indices(grid.topology))) == len(triangulation.convex_hull)


def test_unknowns_are_counted(comm):
    mesh = Shape("box", [2, 3, 1], [1, 1, 1]).mesh(comm)
    assert [count_unknowns(mesh, k) for k in (1, 2, 3, 4)] == [
        (2 * k + 1) * (3 * k + 1) * (k + 1) for k in (1, 2, 3, 4)
    ]


@pytest.mark.ranks
@pytest.mark.parametrize("case", ["lshape", "cube"])
def test_sets_and_functions_survive_refinement_and_rebalancing(comm, case):
    sets = {"regions": {"a": "x < 0.5", "b": "y < 0.5"}, "boundaries": {"c": "x > 0.5 and y > 0.5"}}
    mesh = load(case, comm, mesh__cells=4, **{f"{s}__{n}": c for s in sets for n, c in sets[s].items()}).mesh

    def measures():
        return [
            measure(mesh, parts.mask(labels))
            for parts in (mesh.regions, mesh.boundaries)
            for labels in parts.named.values()
        ]

    def cubic():
        x = bernstein.nodes(mesh.dimension, 3) @ mesh.vertices
        return (x[..., 0] ** 3 - x[..., 0] * x[..., 1]) @ bernstein.from_nodal(mesh.dimension, 3)

    before, data = measures(), {"f": cubic()}
    for _ in range(3):
        step = refine(mesh, np.all(mesh.vertices.mean(axis=1) > 0.7, axis=1))
        mesh, data = rebalance(step.fine, {"f": step.prolong(data["f"], 3)})
        assert largest(comm, mesh.local_cells) <= 1.1 * mesh.global_cells / comm.size
    assert measures() == pytest.approx(before, rel=1e-13)
    np.testing.assert_allclose(data["f"], cubic(), atol=1e-13)


@pytest.mark.ranks
def test_a_field_travels_with_the_mesh_and_has_a_digest_of_its_values(comm):
    def field_on(ranks, slope):
        mesh = Shape("rectangle", [4, 4], [1, 1]).mesh(ranks)
        return Field.added_to(mesh, "height", slope * mesh.vertices[..., 0])

    field, mesh = field_on(comm, 3)
    assert field.digest() == field_on(MPI.COMM_SELF, 3)[0].digest() != field_on(comm, 4)[0].digest()
    for _ in range(2):
        mesh = rebalance(refine(mesh, mesh.vertices.max(axis=(1, 2), initial=0) < 0.6).fine, {})[0]
    assert field.on(mesh).data.coefficients == pytest.approx(3 * mesh.vertices[..., 0])
