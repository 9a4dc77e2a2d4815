"""Cancelling the powers of a factor changes no value."""

import numpy as np
import pytest
from helpers import integral, load
from mpi4py import MPI

from hpcocp.expressions.cancelling import cancelled
from hpcocp.expressions.expression import Op, operations, where
from hpcocp.expressions.parser import parse
from hpcocp.parallel.watch import Watch
from hpcocp.quadrature.simplices import Simplices

J, A, B = (parse(text, 2) for text in ("2 + x*y", "sin(3*x)", "1 + y"))
KINDS = {
    "a quotient": (A / J + B / J) * J,
    "a square": (A / J + B) ** 2 * J,
    "two sums": (A / J - B) * (B / J + A * J) * J,
    "a choice": where(parse("x > 0.5", 2), A / J, 0) * J,
    "within a function": 1 / (B + A**2 / J) * J,
}


@pytest.mark.parametrize("kind", KINDS)
def test_the_function_stays_the_same(kind):
    cells = Simplices.of(load("paper", MPI.COMM_SELF, mesh__cells=2).mesh, Watch(MPI.COMM_SELF))
    found = [integral(cells, each * parse("exp(x + 2*y)", 2)) for each in (KINDS[kind], cancelled(KINDS[kind], J))]
    np.testing.assert_allclose(*found, rtol=1e-10)


def test_the_factor_cancels():
    assert Op.RECIPROCAL not in operations(cancelled(KINDS["a quotient"], J))
