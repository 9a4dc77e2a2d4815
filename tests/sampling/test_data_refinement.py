"""A datum keeps what its samples say. The integrals are known in closed form."""

import itertools

import numpy as np
import pytest
from dolfinx import fem, mesh
from helpers import refusal, written
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI

import hpcocp
from hpcocp.mesh.bisection import bisect
from hpcocp.mesh.mesh import INTERIOR, unlabelled
from hpcocp.mesh.shapes import Shape
from hpcocp.parallel.watch import Watch
from hpcocp.quadrature.simplices import Simplices
from hpcocp.sampling import data_refinement, interpolation_error
from hpcocp.sampling.sentinels import require_no_sentinel
from hpcocp.storage.fingerprint import mesh_digest

SELF = MPI.COMM_SELF


def grid(count):
    return np.array(list(itertools.product(np.linspace(0, 1, count), repeat=2)))


POINTS = grid(61)
X, Y = POINTS.T
WIDTH = 0.02
SPOT, ITS_INTEGRAL = np.exp(-((X - 0.62) ** 2 + (Y - 0.37) ** 2) / (2 * WIDTH**2)), 2 * np.pi * WIDTH**2
BLOCK = 1.0 * ((np.abs(X - 0.6) < 0.02) & (np.abs(Y - 0.4) < 0.02))  # 3 × 3 samples


def square(values, points=POINTS, comm=SELF, cells=4, keys=None, **sections):
    case = {
        "mesh": {"shape": "rectangle", "cells": cells},
        "data": {"m": {"points": points, "values": values} | (keys or {})},
        "state": {"source": "m"},
        "cost": {"tracking": "l2", "target": 1, "alpha": 0.1},
    }
    return hpcocp.build_problem(case | sections, comm=comm)


def coefficients(problem):
    return problem.definitions["m"].data.on(problem.mesh).data.coefficients


def integral(problem):
    measures = Simplices.of(problem.mesh, Watch(problem.comm)).measures
    return problem.comm.allreduce(measures @ coefficients(problem).mean(axis=1))


@pytest.mark.parametrize(
    ("values", "keys", "wanted"),
    [
        (SPOT, {}, ITS_INTEGRAL),
        (-1e-30 * SPOT, {"degree": 2}, -1e-30 * ITS_INTEGRAL),
        (BLOCK, {"degree": 0}, 9 / 60**2),
        (1.0 * ((X == 0.5) & (Y == 0.5)), {}, 1 / 60**2),  # at a node, where it would be far too wide
        (1 - np.cos(8 * np.pi * X), {}, 1),  # zero at every node
    ],
    ids=["spot", "tiny sink", "block", "spike", "stripes"],
)
def test_what_lies_between_the_nodes_is_kept(values, keys, wanted):
    problem = square(values, keys=keys)
    assert integral(problem) == pytest.approx(wanted, rel=0.02, abs=0)
    assert "The first mesh is refined from 32" in problem.notes[1]
    assert not problem.warnings


def test_a_spike_is_kept_if_only_a_share_of_the_samples_is_compared(monkeypatch):
    monkeypatch.setattr(interpolation_error, "MOST_COMPARISONS", len(POINTS) // 20)
    spike = 1.0 * (np.hypot(X - 37 / 60, Y - 22 / 60) < 1e-9)
    assert coefficients(square(spike)).max() == pytest.approx(1, rel=0.3)


def test_a_spot_is_kept_among_noise_and_beside_a_large_mean():
    noise = 0.2 * np.random.default_rng(0).normal(size=len(X))
    assert coefficients(square(300 + 10 * SPOT + noise)).max() > 307


@pytest.mark.parametrize("values", [20 + 0 * X, 300 + 10 * X], ids=["level", "ramp"])
def test_neither_noise_nor_rounding_is_followed(values):
    noisy = values + 0.5 * np.random.default_rng(0).normal(size=len(X))
    for each in (noisy, np.round(values + 1.5 * X * Y, 1)):
        assert square(each, cells=8).mesh.global_cells == 128


def test_a_patch_between_the_nodes_and_a_profile_that_would_vanish():
    assert integral(square(np.ones(121), 0.55 + 0.1 * grid(11), keys={"fill": 0})) == pytest.approx(0.11**2, rel=0.04)
    problem = square(BLOCK, state={}, control={"amplitudes": {"a": {"profile": "m", "normalised": True}}})
    assert integral(problem) == pytest.approx(9 / 60**2, rel=0.02)


def test_a_thin_insulator_is_kept():
    values = np.where(X > 0.75, 100, np.where(np.abs(X - 0.35) < 0.02, 0.01, 1))
    assert coefficients(square(values, state={"conductivity": "m"})).min() < 0.5


def test_only_the_places_of_use_count():
    assert square(X + BLOCK, state={"source": "where(x < 0.25, m, 0)"}).mesh.global_cells == 32
    on_the_wall = square(np.exp(-(((X - 0.62) / 0.03) ** 2)) * (1 - Y), state={"dirichlet": {"bottom": "m"}})
    assert coefficients(on_the_wall).max() > 0.9


def test_a_table_as_the_control_is_followed_too():
    result = hpcocp.certify(square(SPOT, state={}, regions={"all_of_it": "x > -1"}, control={"on": "all_of_it"}), "m")
    assert result.control_integrals["all_of_it"] == pytest.approx(ITS_INTEGRAL, rel=0.02)


def test_what_cannot_be_followed_is_refused_unless_a_tolerance_accepts_it(monkeypatch):
    monkeypatch.setitem(data_refinement.MOST_ADDED, 2, 20)
    message = refusal(square, BLOCK, keys={"degree": 1})
    assert "its samples vary too finely" in message
    assert "near (0." in message
    assert "`tolerance`" in message
    assert integral(square(BLOCK, keys={"tolerance": np.inf})) == 0
    assert square(np.sin(9 * X)).data["m"]["degree"] > 1


@pytest.mark.ranks
def test_the_refined_mesh_is_the_same_on_any_ranks_and_its_run_resumes(comm, folder):
    steps = fem.Function(fem.functionspace(mesh.create_unit_square(comm, 3, 3), ("DG", 0)))
    steps.interpolate(lambda x: 1 + 9 * (x[0] > 1 / 3))

    def stated(tolerance, **sections):
        data = {"m": {"points": POINTS, "values": 100 * BLOCK}, "k": steps}
        state, solver = {"source": "m", "conductivity": "k"}, {"degree": 1, "tolerance": tolerance}
        return square(None, comm=comm, cells=3, **{"data": data, "state": state, "solver": solver} | sections)

    assert mesh_digest(stated(1).mesh) == mesh_digest(square(100 * BLOCK, cells=3).mesh)
    first = hpcocp.solve(stated(0.5), out=folder)
    second = hpcocp.solve(stated(first.optimal_cost.width / 2), out=folder, resume=True)
    assert len(second.summary["levels"]) > len(first.summary["levels"])
    by_formula = stated(0.5, state={"source": "m", "conductivity": "1 + 9*(x > 1/3)"})
    assert hpcocp.certify(by_formula, folder).control_cost.intersection(second.control_cost)


@pytest.mark.parametrize("shape", [Shape("rectangle", [3, 2], [0.3, 0.7]), Shape("box", [2, 2, 2], [1, 1, 1])])
@pytest.mark.ranks
def test_bisection_conforms_and_keeps_the_walls(comm, shape):
    def refined(comm):
        fine = shape.mesh(comm)
        for _ in range(3):
            fine, _ = bisect(fine, np.linalg.norm(fine.vertices - 0.1, axis=2).min(axis=1) < 0.2, {})
        return fine

    fine = refined(comm)
    assert mesh_digest(fine) == mesh_digest(refined(SELF))
    assert np.array_equal(unlabelled(comm, fine.grid).boundaries.labels == INTERIOR, fine.boundaries.labels == INTERIOR)
    left = Simplices.of(fine, Watch(comm), fine.boundaries.mask(fine.boundaries.named["left"]))
    assert not left.vertices[..., 0].any()
    assert comm.allreduce(left.measures.sum()) == pytest.approx(np.prod(shape.size[1:]))
    assert comm.allreduce(Simplices.of(fine, Watch(comm)).measures.sum()) == pytest.approx(np.prod(shape.size))


def test_a_gap_and_a_short_end_need_a_fill():
    holed = POINTS[np.linalg.norm(POINTS - 0.5, axis=1) > 0.2]
    assert "leave a gap at the cell at (0." in refusal(square, 1 + holed[:, 0], holed)
    across, filled = (
        square(1 + holed[:, 0], holed, keys={"fill": fill, "tolerance": np.inf}) for fill in ("linear", 0)
    )
    assert integral(across) == pytest.approx(1.5)
    assert integral(filled) == pytest.approx(1.5 - 1.5 / 16)
    assert "leave a gap" in refusal(square, 1 + holed[:, 0], holed, cells=3)  # which has no node in it
    centres, short = (grid(8) * 7 + 0.5) / 8, grid(8) * 7 / 8
    assert "takes the values at their edge" in square(np.ones(64), centres).notes[0]
    assert "short of the cell" in refusal(square, np.ones(64), short)
    assert integral(square(np.ones(64), short, keys={"fill": "nearest"})) == pytest.approx(1)


def test_a_fill_that_changes_the_datum_changes_its_digest():
    holed = POINTS[np.linalg.norm(POINTS - 0.5, axis=1) > 0.2]
    problems = [square(holed[:, 0], holed, keys={"fill": fill, "tolerance": np.inf}) for fill in ("linear", "nearest")]
    assert problems[0].state.digest() != problems[1].state.digest()


marks = st.sampled_from([-9999, 9999, -999, -999.25, -99.9, 65535, -32768, 1e30, -1e20, 9.969209968386869e36, -1e10, 0])


@given(st.lists(marks, min_size=1, max_size=2, unique=True), st.sampled_from([np.float32, np.float64]))
def test_a_mark_of_a_missing_value_is_refused_until_it_is_explained(given_marks, precision):
    values = np.concatenate([np.linspace(290, 330, 50), given_marks]).astype(precision).astype(float)
    assert "set missing = " in refusal(require_no_sentinel, SELF, values, given_marks[1:], [])
    assert "real = " in refusal(require_no_sentinel, SELF, values, [], [])
    require_no_sentinel(SELF, values, given_marks[1:], given_marks[:1])


@pytest.mark.parametrize(
    "values",
    [
        np.arange(1000),
        [0] * 99 + [1e9],
        [0] * 50 + [300, 301] * 25,
        [1e15, 1e17, 1e20],
        [9999] * 3,
        [-1, 1],
        [0] + [1] * 99,
    ],
)
def test_true_values_are_not_taken_for_marks(values):
    problem = square(np.resize(np.array(values, dtype=float), len(X)), keys={"tolerance": np.inf})
    assert problem.data["m"]["distance"]["spread"] == np.ptp(values)


@pytest.mark.parametrize(
    ("header", "factor", "size", "words"),
    [
        ("x,y,T", 10, 1, "scale = 0.1 "),
        ("x,y,T", 1e-3, 1, "scale = 1000 "),
        ("x,y,T", 1 / 0.3048, 1, "scale = 0.3048 "),
        ("x,y,T", 57, 1, "set `scale`"),
        ("x [cm],y [cm],T", 5, 1, "scale = 0.01 "),
        ("x_mm,y_mm,T", 100, 100, None),
        ("x,y,T", 2, 1, None),
    ],
)
def test_signs_of_another_unit_need_a_scale(tmp_path, header, factor, size, words):
    file = written(SELF, tmp_path / "m.csv", header + "\n" + "".join(f"{x},{y},5\n" for x, y in factor * grid(3)))

    def stated(**keys):
        data = {"m": {"file": file, "fill": "nearest"} | keys}
        return square(None, data=data, mesh={"shape": "rectangle", "cells": 2, "size": size})

    if words:
        assert words in refusal(stated)
    assert integral(stated(scale=1) if words else stated()) == pytest.approx(5 * size**2)


def wave(x):
    return np.sin(9 * x[0]) * np.cos(7 * x[1])


@pytest.mark.parametrize("diagonal", [mesh.DiagonalType.right, mesh.DiagonalType.left])
def test_a_control_on_a_finer_mesh_is_certified_as_it_is(diagonal):
    control = fem.Function(fem.functionspace(mesh.create_unit_square(SELF, 8, 8, diagonal=diagonal), ("Lagrange", 1)))
    control.interpolate(wave)
    case = {"cost": {"tracking": "l2", "target": 1, "alpha": 0.1}}
    coarse = hpcocp.certify(
        hpcocp.build_problem(case | {"mesh": {"shape": "rectangle", "cells": 2}}, comm=SELF), control
    )
    own = hpcocp.certify(hpcocp.build_problem(case, mesh=control.function_space.mesh), control)
    assert coarse.control(POINTS) == pytest.approx(own.control(POINTS), abs=1e-12)
    assert coarse.control_cost.intersection(own.control_cost)
    other = hpcocp.build_problem(case | {"mesh": {"shape": "rectangle", "cells": 3}}, comm=SELF)
    assert "Set mesh.file to the control's own mesh" in refusal(hpcocp.certify, other, control)


@pytest.mark.ranks
def test_the_control_of_a_run_on_another_mesh_is_the_same_function(comm):
    def stated(cells):
        case = {"mesh": {"shape": "rectangle", "cells": cells}, "regions": {"west": "x < 0.5"}}
        case["control"] = {"upper": {"west": 0.3}}
        return hpcocp.build_problem(case | {"cost": {"tracking": "l2", "target": 1, "alpha": 0.1}}, comm=comm)

    earlier, points = hpcocp.solve(stated(4)), POINTS[X != 0.5]  # it jumps there
    for cells in (2, 8):
        assert hpcocp.certify(stated(cells), earlier).control(points) == pytest.approx(
            earlier.control(points), abs=1e-12
        )
    assert "Give the case that run's [mesh]" in refusal(hpcocp.certify, stated(14), earlier)
