"""Certificates are replayed from their bare numbers: integrals exactly, and the rest in Arb's balls."""

import itertools
from collections import defaultdict
from math import factorial, prod

import pytest
from flint import arb, fmpq, fmpq_mpoly_ctx
from helpers import assembly_of
from mpi4py import MPI

import hpcocp
from hpcocp.bounds.certificate import Lift
from hpcocp.bounds.judge import judge
from hpcocp.solvers.kkt.select_system import optimality_system
from hpcocp.solvers.optimisation.control_coupling import ControlCoupling
from hpcocp.solvers.proposal import propose_by_newton
from hpcocp.solvers.warm_start import WarmStart

RING = fmpq_mpoly_ctx.get(("x", "y"))
X, Y = RING.gens()
CELLS, DEGREE, ALPHA = 2, 2, fmpq(1, 2)
SOURCE, TARGET, FIELD = 3 + 5 * X**3 * Y, 40 * X * (1 - X) * Y**2 * (1 - Y), (X * Y**3, 2 - X**4)
FRIEDRICHS = 1 / (arb.pi() * arb(2).sqrt())  # of the unit square
OSCILLATION = arb(571) / 10000 * 2 / CELLS**2  # C_K², with ‖B‖₂² = 2h² on a right triangle with legs h


def exact(number):
    return fmpq(*float(number).as_integer_ratio())


def gradient(f):
    return f.derivative(0), f.derivative(1)


def dot(a, b):
    return a[0] * b[0] + a[1] * b[1]


def less(a, b):
    return a[0] - b[0], a[1] - b[1]


def indices(degree):
    return [(degree - a - b, a, b) for b in range(degree + 1) for a in range(degree + 1 - b)]


class Triangle:
    def __init__(self, corners):
        self.corners = [tuple(map(exact, corner)) for corner in corners]
        sides = [less(self.corners[i - 1], self.corners[i - 2]) for i in range(3)]
        heights = [
            u * (Y - self.corners[i - 1][1]) - v * (X - self.corners[i - 1][0]) for i, (u, v) in enumerate(sides)
        ]
        self.coordinates = [height / height(*corner) for height, corner in zip(heights, self.corners, strict=True)]
        self.area = abs(heights[0](*self.corners[0])) / 2

    def bernstein(self, index):
        powers = (each**power / factorial(power) for each, power in zip(self.coordinates, index, strict=True))
        return factorial(sum(index)) * prod(powers)

    def integral(self, f):
        origin, first, second = self.corners
        local = f.compose(*(o + (a - o) * X + (b - o) * Y for o, a, b in zip(origin, first, second, strict=True)))
        means = (c * 2 * factorial(i) * factorial(j) / factorial(i + j + 2) for (i, j), c in local.to_dict().items())
        return self.area * sum(means, fmpq(0))


def function(cells, coefficients):
    return [
        sum(exact(c) * cell.bernstein(index) for c, index in zip(row, indices(DEGREE), strict=True))
        for cell, row in zip(cells, coefficients, strict=True)
    ]


def flux(cells, coefficients):
    """The basis is B(x − x_i)/|K|. Those with an outflow come first, and lose half their sum over both sides."""
    lower = indices(DEGREE - 1)
    members = [(i, b) for i in range(3) for b in lower if not b[i]] + [(i, b) for i in (1, 2) for b in lower if b[i]]

    def place(cell, i, b):
        return None if b[i] else frozenset((str(cell.corners[j]), b[j]) for j in range(3) if j != i)

    outflows = defaultdict(list)
    for cell, row in zip(cells, coefficients, strict=True):
        for c, member in zip(row, members, strict=True):
            outflows[place(cell, *member)].append(exact(c))
    halves = {key: sum(both) / 2 for key, both in outflows.items() if key and len(both) == 2}
    return [
        tuple(
            sum(
                (exact(c) - halves.get(place(cell, i, b), 0)) * cell.bernstein(b) * (x - cell.corners[i][axis])
                for c, (i, b) in zip(row, members, strict=True)
            )
            / cell.area
            for axis, x in enumerate((X, Y))
        )
        for cell, row in zip(cells, coefficients, strict=True)
    ]


def total(cells, densities):
    return sum(cell.integral(density) for cell, density in zip(cells, densities, strict=True))


def divergence(tau):
    return tau[0].derivative(0) + tau[1].derivative(1)


def majorant(cells, loads, fields, fluxes):
    """Of ρ(z) = (load, z) − (field, ∇z)."""
    local, means = arb(0), fmpq(0)
    for cell, load, field, tau in zip(cells, loads, fields, fluxes, strict=True):
        r, misfit = load + divergence(tau), less(tau, field)
        mean = cell.integral(r) ** 2 / cell.area
        local += (
            arb(cell.integral(dot(misfit, misfit))).sqrt() + (OSCILLATION * (cell.integral(r**2) - mean)).sqrt()
        ) ** 2
        means += mean
    return local.sqrt() + FRIEDRICHS * arb(means).sqrt()


def replay(tracking, cells, q, p, tau, adjoint_tau):
    """The ends of the interval for J*, with v = −p/α, so that B = 0."""
    if tracking == "energy":
        p = [each - TARGET for each in q]
    for z, field in itertools.product((q, p), filter(None, (tau, adjoint_tau))):  # z is in V₀, and the flux in H(div)
        assert total(cells, [divergence(t) * w + dot(t, gradient(w)) for t, w in zip(field, z, strict=True)]) == 0
    loads, slopes, adjoint_slopes = [SOURCE - w / ALPHA for w in p], [*map(gradient, q)], [*map(gradient, p)]
    misses = [less(slope, FIELD if tracking == "flux" else gradient(TARGET)) for slope in slopes]
    terms = [(w - TARGET) ** 2 for w in q] if tracking == "l2" else [dot(miss, miss) for miss in misses]
    rest = [2 * (f * w - dot(a, b)) + w**2 / ALPHA for f, w, a, b in zip(loads, p, slopes, adjoint_slopes, strict=True)]
    value = arb(total(cells, terms) + total(cells, rest))
    if tracking == "energy":
        return value, value + majorant(cells, loads, slopes, tau) ** 2
    if tracking == "flux":
        m_c = majorant(cells, loads, [(FIELD[0] + a, FIELD[1] + b) for a, b in adjoint_slopes], tau)
        m_p = majorant(cells, [0] * len(cells), list(map(less, adjoint_slopes, misses)), adjoint_tau)
        return value - m_p**2, value + m_c**2
    m_y, m_p = (
        majorant(cells, loads, slopes, tau),
        majorant(cells, [w - TARGET for w in q], adjoint_slopes, adjoint_tau),
    )
    return value - 2 * m_p * m_y - (FRIEDRICHS * m_p) ** 2 / ALPHA, value + 2 * m_p * m_y + (FRIEDRICHS * m_y) ** 2


@pytest.mark.parametrize("tracking", ["energy", "flux", "l2"])
def test_a_replayed_certificate_has_its_interval_inside_the_products(tracking):
    target = list(map(str, FIELD)) if tracking == "flux" else str(TARGET)
    case = {
        "mesh": {"shape": "rectangle", "cells": CELLS},
        "state": {"source": str(SOURCE)},
        "cost": {"tracking": tracking, "target": target, "alpha": str(ALPHA)},
        "solver": {"degree": DEGREE, "flux_degree": DEGREE},
    }
    with assembly_of(hpcocp.build_problem(case, comm=MPI.COMM_SELF)) as assembly:
        certificate = propose_by_newton(
            optimality_system(ControlCoupling(assembly), Lift.BOUNDARY), WarmStart()
        ).certificate
        found, space = judge(assembly.discrete, certificate).optimal_cost, assembly.space
        cells = [Triangle(corners) for corners in assembly.mesh.vertices]
        q, p = (
            None if nodal is None else function(cells, space.function(space.gather(nodal)).data.coefficients)
            for nodal in (certificate.state, certificate.adjoint)
        )
    fluxes = (None if rows is None else flux(cells, rows) for rows in (certificate.flux, certificate.adjoint_flux))
    lower, upper = replay(tracking, cells, q, p, *fluxes)
    assert 0 < found.lower <= lower < upper <= found.upper
    assert upper - lower > 0.999 * found.width
