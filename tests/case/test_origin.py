"""A rectangle or a box whose lower corner is not zero."""

import math
from fractions import Fraction

import numpy as np
import pytest
from helpers import ROOT, assembly_of, load, measures, refusal
from mpi4py import MPI

import hpcocp
from hpcocp import rounding
from hpcocp.bounds.eigenvalues.coarse_mesh import coarse_domain
from hpcocp.bounds.eigenvalues.friedrichs import domain_constants
from hpcocp.bounds.l2_error.h2_regularity import is_regular
from hpcocp.mesh.shapes import NEAR_ORIGIN, Shape
from hpcocp.parallel.watch import Watch
from hpcocp.storage.fingerprint import fingerprint

SIZE = [0.9, 0.7]


def shifted(comm, origin, cells=6, **sections):
    """X and Y start at the corner. Without other sections, the optimal state is a multiple of the target."""
    case = {
        "mesh": {"shape": "rectangle", "size": SIZE, "cells": cells, "origin": origin},
        "define": {"X": f"x - ({origin[0]})", "Y": f"y - ({origin[1]})"},
        "state": {"dirichlet": {"left": 0, "right": 0, "bottom": 0}},
        "cost": {"tracking": "l2", "target": "sin(pi*X/0.9)*sin(pi*Y/1.4)", "alpha": 0.01},
        "solver": {"degree": 3},
    }
    return hpcocp.build_problem(case | sections, comm=comm)


@pytest.mark.ranks
@pytest.mark.parametrize("origin", [[-0.3, "-1/3"], [12345.678, -5e6], [1e8, 0]])
def test_a_shifted_box_has_the_same_cost_and_constant(comm, origin):
    problem, eigenvalue = shifted(comm, origin), math.pi**2 * (1 / 0.9**2 + 1 / 1.4**2)
    exact = 0.9 * 0.7 / 4 / (1 + 1 / (0.01 * eigenvalue**2))
    moved_wall = 8 * rounding.ROUNDOFF * max(abs(each) for each in problem.shape.origin)
    lower, upper = hpcocp.solve(problem).optimal_cost
    assert lower - moved_wall <= exact <= upper + moved_wall
    assert upper - lower < 1e-5 * exact
    constant = domain_constants(problem, Watch(comm)).friedrichs
    assert eigenvalue**-0.5 in constant
    assert constant.upper < 1.05 * eigenvalue**-0.5
    assert is_regular(assembly_of(problem).discrete)
    sides = {"all": 3.2, "left": 0.7, "right": 0.7, "bottom": 0.9, "top": 0.9}
    assert measures(problem, True) == pytest.approx(sides)


@pytest.mark.parametrize(("origin", "coarse_cells"), [([-0.3, 7.1], 18), ([1e3, 0], 288)])
def test_materials_keep_their_places_on_the_coarse_mesh(comm, origin, coarse_cells):
    sections = {"regions": {"a": "X < 0.3", "b": "X/0.9 < Y/0.7"}}
    sections["state"] = {"conductivity": {"a": 5, "default": 1}, "reaction": {"b": 30, "default": 0}}
    problem, plain = (shifted(comm, each, 12, **sections) for each in (origin, [0, 0]))
    coarse = coarse_domain(problem)
    assert comm.bcast(coarse and coarse.global_cells) == coarse_cells
    found, wanted = (domain_constants(each, Watch(comm)).friedrichs for each in (problem, plain))
    assert found.intersection(wanted)
    assert hpcocp.solve(problem).optimal_cost.intersection(hpcocp.solve(plain).optimal_cost)


def test_nested_meshes_share_their_points_and_agree_to_rounding():
    shape = Shape("box", [6, 6, 6], [0.9, 0.7, 0.1], [0.9 * NEAR_ORIGIN, -33.3, 0.123])
    points = shape.mesh(MPI.COMM_SELF).owned_points()
    assert [each.cells[0] for each in shape.nested()] == [1, 2, 3, 6]
    for coarse in shape.nested():
        assert {*map(tuple, coarse.mesh(MPI.COMM_SELF).owned_points())} <= {*map(tuple, points)}
    assert np.array_equal(shape.evened().mesh(MPI.COMM_SELF).extent(), [points.min(axis=0), points.max(axis=0)])
    for along, size in zip(points.T, shape.size, strict=True):
        planes = list(map(Fraction, np.unique(along)))
        errors = [plane - planes[0] - (planes[-1] - planes[0]) * i / 6 for i, plane in enumerate(planes)]
        assert max(map(abs, errors)) < rounding.AGREEMENT * size


def test_the_origin_is_part_of_the_digest_unless_it_is_zero(comm):
    plain, zero, moved = (fingerprint(load("heater", comm, mesh__origin=each)) for each in (None, -0.0, [0, "2**-50"]))
    assert plain == zero != moved


@pytest.mark.parametrize(
    ("mesh", "words"),
    [
        ({"shape": "lshape", "cells": 2, "origin": 1}, "has a fixed place"),
        ({"shape": "fichera", "cells": 2, "origin": 0}, "has a fixed place"),
        ({"file": ROOT / "tests/case/meshes/ascii22.msh", "origin": 1}, "mesh.file is given"),
        ({"shape": "box", "cells": 2, "origin": [1, 2]}, "a list of 3 values"),
        ({"shape": "box", "cells": 2, "origin": "x"}, "expected a constant"),
        ({"shape": "box", "cells": 2, "origin": math.inf}, "finite"),
        ({"shape": "box", "cells": 2, "size": 1e29, "origin": 1e31}, "between -1e30 and 1e30"),
        ({"shape": "rectangle", "cells": 100, "origin": [0, -2e7]}, "cells from zero"),
    ],
)
def test_origins_that_are_refused(comm, mesh, words):
    message = refusal(hpcocp.build_problem, {"mesh": mesh, "cost": {"target": 0, "alpha": 1}}, comm=comm)
    assert "mesh.origin" in message
    assert words in message


def test_a_file_displaces_the_origin(tmp_path):
    (path := tmp_path / "a.toml").write_text(
        'mesh = {shape = "rectangle", cells = 2, origin = 5}\ncost = {target = 0, alpha = 1}'
    )
    assert load(path).mesh.extent()[0].tolist() == [5, 5]
    assert load(path, mesh__file=ROOT / "tests/case/meshes/points22.msh").mesh.extent()[0].tolist() == [0, 0]
