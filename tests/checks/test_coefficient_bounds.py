"""The constants below A, c and h, against dense samples."""

import numpy as np
import pytest
from helpers import load, refusal
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI

from hpcocp.discretisation.geometry import Measure
from hpcocp.expressions import bernstein
from hpcocp.parallel.collective import largest
from hpcocp.parallel.watch import Watch

numbers = st.floats(-3, 3).map(lambda value: round(value, 2))
SHAPES = [
    "exp({a}*x + {b}*y)",
    "1.01 + sin({a}*5*x*y + {b})",
    "1e-3 + x*x - 2*x*y + y*y",
    "where({a}*x + {b}*y > 0.3, 100, 1)",
    "2 - 1.9*exp(-1e4*((x - 0.5 - {a}/9)^2 + (y - 0.5 - {b}/9)^2))",
    "0.1 + abs(x - y*{a}) + sqrt(y)",
]


def form_of(comm, **state):
    overrides = {f"state__{key}": value for key, value in state.items()} | {"cost__tracking": "energy"}
    problem = load(
        "lshape", comm, **{"mesh__shape": "rectangle", "mesh__cells": 5, "state__dirichlet": None} | overrides
    )
    return problem.state.operator.on(problem.state.geometry(problem.mesh, Watch(comm)))


def samples(simplices, expressions):
    inside = 0.999 * bernstein.nodes(simplices.dimension, 10) + 0.001 / (simplices.dimension + 1)
    return simplices.sample(expressions, inside)


def least_ratios(form):
    """[cell, point]: the least eigenvalue of A_K⁻¹A."""
    d, metric = form.geometry.dimension, form.metric
    values = samples(form.geometry.cells, [entry for row in form.conductivity for entry in row])
    matrices = values.reshape(d, d, *values.shape[1:]).transpose(2, 3, 0, 1)
    below = metric.matrices[metric.kinds] * metric.scales[:, None, None]
    return np.linalg.eigvals(np.linalg.solve(below[:, None], matrices)).real.min(axis=2)


@given(st.sampled_from(SHAPES), numbers, numbers)
def test_the_constants_lie_below_all_samples(shape, a, b):
    text = shape.format(a=f"({a})", b=f"({b})") + " + 1e-9*x"
    form = form_of(MPI.COMM_SELF, conductivity=text, reaction=text, robin={"coefficient": text})
    geometry = form.geometry
    assert least_ratios(form).min() >= 1
    assert np.all(samples(geometry.cells, [form.absorption[Measure.CELLS]])[0] >= form.least_reaction[:, None])
    assert np.all(samples(geometry.neumann, [form.absorption[Measure.NEUMANN]])[0] >= form.least_robin[:, None])


def turning(strength, angle, dimension):
    """Return the identity plus `strength` along a direction that turns."""
    axis = (
        [f"cos({angle})", f"sin({angle})*0.8", f"sin({angle})*0.6"]
        if dimension == 3
        else [f"cos({angle})", f"sin({angle})"]
    )
    return [[f"{int(a is b)} + {strength}*{min(a, b)}*{max(a, b)}" for b in axis] for a in axis]


@pytest.mark.parametrize(("dimension", "strength"), [(2, 3), (2, 100), (2, 3000), (3, 10)])
def test_a_turning_anisotropy_is_shown_definite_and_bounded_closely(comm, dimension, strength):
    shape = {"mesh__shape": "box", "mesh__cells": 2} if dimension == 3 else {}
    problem = load(
        "paper",
        comm,
        **{"mesh__cells": 6, "cost__tracking": "energy"} | shape,
        state__conductivity=turning(strength, "x + y/2", dimension),
    )
    form = problem.state.operator.on(problem.state.geometry(problem.mesh, Watch(comm)))
    ratios = least_ratios(form).min(axis=1)
    assert 0 < problem.state.operator.conductivity.floor <= 1
    assert np.all(ratios >= 1)
    if strength < 1000:
        assert largest(comm, ratios) < 1.5


@pytest.mark.parametrize("strength", [3, 3000])
def test_the_resistivity_is_at_least_the_inverse(comm, strength):
    form = form_of(comm, conductivity=turning(strength, "x + y/2", 2))
    for direction in [(1.0, 0.0), (0.3, -1.0), (1.0, 1.0)]:
        flux = form.conducted(direction)
        resisted, conducted = samples(
            form.geometry.cells,
            [sum(a * b for a, b in zip(flux, other, strict=True)) for other in (form.resisted(flux), direction)],
        )
        assert np.all(resisted >= conducted * (1 - 1e-9))
        assert strength > 3 or np.allclose(resisted, conducted)


def test_a_determinant_that_overflows_is_not_trusted(comm):
    conductivity = [["1e110*(2 + x)", 0, 0], [0, 2e110, 1e110], [0, 1e110, 2e110]]
    problem = load("cube", comm, mesh__cells=2, state__conductivity=conductivity)
    form = problem.state.operator.on(problem.state.geometry(problem.mesh, Watch(comm)))
    assert np.all(samples(form.geometry.cells, form.resisted((1.0, 0.0, 0.0))[:1]) >= 1e-110 / 3)


@pytest.mark.parametrize("outer", ["x >= 0.37", "x > 0.37"])
@pytest.mark.ranks
def test_entries_that_jump_together_are_shown_definite(comm, outer):
    """The least eigenvalues on the two sides are 1/2 and 3 − `coupling`."""

    def conductivity(coupling):
        diagonal, other = f"(x < 0.37) + 3*({outer})", f"0.5*(x < 0.37) + {coupling}*({outer})"
        return [[diagonal, other], [other, diagonal]]

    assert least_ratios(form_of(comm, conductivity=conductivity(2))).min() >= 1
    assert "positive definite" in refusal(form_of, comm, conductivity=conductivity(3.001))
