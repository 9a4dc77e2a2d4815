"""Hexahedra, prisms and pyramids as tetrahedra that fit together."""

import itertools

import meshio
import numpy as np
import pytest
from helpers import refusal
from scipy.spatial.transform import Rotation

import hpcocp
from hpcocp.parallel.collective import on_root
from hpcocp.presentation.description import set_measures

CORNERS = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]])
TURNS = Rotation.create_group("O").as_matrix().round()
SIDES = [[0, 1, 2, 3], [4, 7, 6, 5], [0, 4, 5, 1], [1, 5, 6, 2], [2, 6, 7, 3], [3, 7, 4, 0]]


def cube(kinds, seed, n=3):
    """The unit cube, in a random numbering. Each column of small cubes is of one of the kinds."""
    chance, cells = np.random.default_rng(seed), {kind: [] for kind in kinds}
    points = list(itertools.product(range(n + 1), repeat=3))
    for x, y in itertools.product(range(n), repeat=2):
        kind = kinds[(x + y) % len(kinds)]
        for z in range(n):
            corners = CORNERS if kind == "wedge" else (CORNERS - 0.5) @ chance.choice(TURNS) + 0.5
            nodes = np.array([points.index(tuple(corner)) for corner in corners + np.array([x, y, z])])
            if kind == "pyramid":
                points.append((x + 0.5, y + 0.5, z + 0.5))
                cells[kind] += [[*nodes[side], len(points) - 1] for side in SIDES]
            else:
                cells[kind] += (
                    [nodes] if kind == "hexahedron" else [nodes[[0, 1, 2, 4, 5, 6]], nodes[[2, 3, 0, 6, 7, 4]]]
                )
    order = chance.permutation(len(points))
    return np.array(points)[order] / n, [(kind, np.argsort(order)[np.array(rows)]) for kind, rows in cells.items()]


def problem_of(comm, folder, points, cells):
    on_root(comm, lambda: meshio.write_points_cells(folder / "mesh.vtu", points, cells))
    return hpcocp.build_problem({"mesh": {"file": folder / "mesh.vtu"}, "cost": {"target": 0, "alpha": 1}}, comm=comm)


def volume_and_surface(problem):
    return [set_measures(problem, on_facets).sum() for on_facets in (False, True)]


@pytest.mark.parametrize("kinds", [["hexahedron"], ["wedge"], ["pyramid"], ["hexahedron", "wedge", "pyramid"]], ids=str)
def test_the_pieces_fill_the_part_and_leave_no_inner_wall(comm, folder, kinds):
    """Two cells that cut a shared face differently would add to the surface."""
    points, cells = cube(kinds, 0)
    problem = problem_of(comm, folder, points @ Rotation.from_rotvec([0.4, 0.5, 0.9]).as_matrix(), cells)
    assert volume_and_surface(problem) == pytest.approx([1, 6])
    assert not problem.warnings


@pytest.mark.parametrize("seed", range(4))
def test_faces_that_are_not_flat_are_curved(comm, folder, seed):
    points, cells = cube(["hexahedron", "wedge"], seed)
    points += 0.09 * np.random.default_rng(seed).uniform(-1, 1, points.shape) * ((points > 0) & (points < 1))
    problem = problem_of(comm, folder, points, cells)
    assert volume_and_surface(problem) == pytest.approx([1, 6])
    assert problem.mesh.curved.degree == 3
    assert not problem.warnings


def test_a_hexahedron_with_repeated_corners_is_the_prism_that_it_stands_for(comm, folder):
    cells = [("hexahedron", [[0, 1, 2, 2, 4, 5, 6, 6], [0, 2, 3, 3, 4, 6, 7, 7]])]
    assert volume_and_surface(problem_of(comm, folder, CORNERS.astype(float), cells)) == pytest.approx([1, 6])


@pytest.mark.ranks
def test_a_tangled_hexahedron_is_refused_with_its_place(comm, folder):
    message = refusal(problem_of, comm, folder, CORNERS.astype(float), [("hexahedron", [[0, 1, 3, 2, 4, 5, 7, 6]])])
    assert "hexahedron at (0.5, 0.5, 0.5) is flat or tangled" in message
