"""Each closed form, and each small solver, against numerical minimisation."""

import numpy as np
import pytest
import scipy.optimize
from helpers import assembly_of, load, system_of
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI

from hpcocp.bounds.admit import admit
from hpcocp.bounds.certificate import Certificate, Lift
from hpcocp.bounds.cost.lower_bound import against_the_best
from hpcocp.discretisation.geometry import Measure
from hpcocp.expressions.parser import parse
from hpcocp.quadrature.rules import rule
from hpcocp.solvers.optimisation.quadratic_program import Program, minimise

BUDGETS = {"total": {"lower": -50, "upper": 0.1}, "tilt": {"weight": "x - 0.3", "lower": 0.02}}
BOXES = {"moving": ("2*x - 1.5", "2*x - 0.3 + y"), "above": (0, None), "none": (None, None)}


def sparse_problem(box, cells, **overrides):
    lower, upper = BOXES[box]
    changes = {"control__lower": lower, "control__upper": upper, "control__budgets": BUDGETS, "control__radius": 30}
    changes |= {"cost__alpha": "0.3*exp(x*y)", "cost__sparsity": "0.5*(1 + y)", "cost__control_target": "sin(5*y)"}
    return load("sparse", MPI.COMM_SELF, mesh__cells=cells, **changes | overrides)


@pytest.mark.parametrize("box", BOXES)
def test_the_pointwise_minimiser_and_the_bracket(box):
    ball, total_below, total_above, tilt = multipliers = [0.04, 0.01, 0.2, 0.3]
    with assembly_of(sparse_problem(box, 3)) as assembly:
        controls, adjoint = assembly.controls, np.random.default_rng(0).normal(0, 0.7, assembly.space.size)
        recipe = parse("2*x - 1 + 0.4*sin(7*y)" if box != "above" else "x - 0.8", 2)
        certificate = Certificate(
            Lift.BOUNDARY, None, None, adjoint, multipliers=multipliers, control=lambda *_: recipe
        )
        with pytest.MonkeyPatch.context() as patch:  # the bracket does not depend on the budgets being kept
            patch.setattr("hpcocp.bounds.admit._kept", lambda _, usages: tuple(usages))
            candidate = admit(assembly.discrete, certificate)
        p = candidate.adjoint
        found = [controls.minimiser(p, multipliers), controls.clipped(controls.unclipped_minimiser(p, multipliers))]
        found += [
            against_the_best(controls, candidate.control.function, candidate.adjoint, candidate.multipliers).bracket[
                Measure.CELLS
            ],
            p,
            candidate.control.function,
        ]
        rows = controls.simplices.sample(
            [*found, controls.lower, controls.upper, parse("x", 2), parse("y", 2)], rule(2, 3)[0]
        )

    kinds = set()
    for best, same, excess, p, v, lower, upper, x, y in rows.reshape(len(rows), -1).T:

        def cost(w, p=p, x=x, y=y):
            budgets = (total_above - total_below) * w - tilt * (x - 0.3) * w
            return (
                2 * p * w
                + 0.3 * np.exp(x * y) * (w - np.sin(5 * y)) ** 2
                + 0.5 * (1 + y) * abs(w)
                + ball * w**2
                + budgets
            )

        numerical = scipy.optimize.minimize_scalar(
            cost, bounds=np.clip([lower, upper], -50, 50), options={"xatol": 1e-10}
        )
        assert best == pytest.approx(numerical.x, abs=1e-6) == same
        assert excess == pytest.approx(cost(v) - numerical.fun, abs=1e-6)
        kinds.add("zero" if best == 0 else "bound" if best in (lower, upper) else "free")
    assert kinds == {"zero", "free"} | ({"bound"} if box == "moving" else set())


@pytest.mark.parametrize(("box", "radius"), [("moving", 0.6), ("above", 30), ("none", 0.25)])
def test_newtons_projection_with_budgets_a_ball_and_an_l1_term(box, radius):
    with assembly_of(sparse_problem(box, 1, solver__degree=1, control__radius=radius)) as assembly:
        points = system_of(assembly).points
        adjoint = np.random.default_rng(1).normal(-0.5, 0.5, (2, len(points.weights)))
        closed, _, multipliers = points.projected(points.parabola(adjoint), points.limits)
        x, y = (points.sample(parse(name, 2)) for name in "xy")

        def control(parts):
            """As the difference of two parts that are not negative."""
            return np.subtract(*parts.reshape(2, *adjoint.shape))

        def cost(v, magnitude):
            smooth = 2 * adjoint * v + 0.3 * np.exp(x * y) * (v - np.sin(5 * y)) ** 2
            return points.integral(smooth + 0.5 * (1 + y) * magnitude)

        def rooms(v):
            box = [np.clip(room, None, 1e3).ravel() for room in (v - points.lower, points.upper - v)]
            integrals = [
                radius**2 - points.integral(v**2),
                0.1 - points.integral(v),
                points.integral((x - 0.3) * v) - 0.02,
            ]
            return np.concatenate([integrals, *box])

        numerical = scipy.optimize.minimize(
            lambda parts: cost(control(parts), np.add(*parts.reshape(2, *adjoint.shape))),
            np.zeros(2 * adjoint.size),
            bounds=scipy.optimize.Bounds(0, np.inf),
            constraints={"type": "ineq", "fun": lambda parts: rooms(control(parts))},
            tol=1e-14,
            options={"maxiter": 2000},
        )
        assert cost(closed, np.abs(closed)) == pytest.approx(numerical.fun, rel=1e-7)
        assert rooms(closed).min() >= -1e-15
    assert np.count_nonzero(multipliers) >= {"moving": 1, "above": 1, "none": 2}[box]


@settings(max_examples=200)
@given(st.integers(0, 10_000), st.integers(1, 12), st.integers(0, 4))
def test_a_quadratic_program_meets_its_optimality_conditions(seed, size, rows):
    """The matrix is often singular, the scales differ widely, and some rows repeat."""
    random = np.random.default_rng(seed)
    factors, scales = random.normal(size=(size, random.integers(0, size + 2))), 10 ** random.uniform(-4, 4, size)
    hessian, gradient = factors @ factors.T, random.normal(size=size)
    lower, upper = -random.random(size) * (random.random(size) < 0.8), random.random(size) * (random.random(size) < 0.8)
    matrix, limits = random.normal(size=(3, size))[random.integers(0, 3, rows)], random.random(rows) / 4

    scaled = Program(
        hessian * np.outer(scales, scales), gradient * scales, lower / scales, upper / scales, matrix * scales, limits
    )
    x, multipliers = minimise(scaled, np.zeros(size))
    assert np.all((scaled.lower <= x) & (x <= scaled.upper))
    x *= scales
    slopes, rooms = gradient + hessian @ x + multipliers @ matrix, limits - matrix @ x
    assert np.all(rooms >= -1e-9)
    assert np.all(multipliers >= 0)
    # Weak duality: no admissible point is lower by more than this.
    assert multipliers @ rooms + np.sum(np.where(slopes > 0, x - lower, x - upper) * slopes) < 1e-8
