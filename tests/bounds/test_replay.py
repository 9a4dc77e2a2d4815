"""Certificates are replayed from their bare numbers: integrals exactly, and the rest in Arb's balls.

Polynomials are in the coordinates of the straight cells. A function of the true point is held as its product with the
Jacobian j, which makes gradients and fluxes polynomials too.
"""

import itertools
from collections import defaultdict
from functools import partial
from math import factorial, prod

import numpy as np
import pytest
from flint import arb, fmpq, fmpq_mat, fmpq_mpoly_ctx
from helpers import assembly_of
from mpi4py import MPI
from round_parts import bowed_box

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
OSCILLATION = arb(571) / 10000  # C_K² of the equilateral triangle with unit sides
TERMS = 14  # of the series for 1/j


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


def times(matrix, vector):
    return dot(matrix[0], vector), dot(matrix[1], vector)


class Triangle:
    def __init__(self, corners, displacements, metric):
        """Only x is displaced, by a quadratic. The `metric` is claimed to lie below jF⁻¹F⁻ᵀ."""
        self.corners = [tuple(map(exact, corner)) for corner in corners]
        sides = [less(self.corners[i - 1], self.corners[i - 2]) for i in range(3)]
        heights = [
            u * (Y - self.corners[i - 1][1]) - v * (X - self.corners[i - 1][0]) for i, (u, v) in enumerate(sides)
        ]
        self.coordinates = [height / height(*corner) for height, corner in zip(heights, self.corners, strict=True)]
        self.area = abs(heights[0](*self.corners[0])) / 2

        self.map = [x + self.polynomial(column) for x, column in zip((X, Y), displacements.T, strict=True)]
        (a, b), (c, d) = self.deformation = [gradient(each) for each in self.map]
        self.cofactors, self.j = [(d, -c), (-b, a)], a * d - b * c
        assert self.j.total_degree() <= 1
        self.oscillation = self._oscillation(fmpq_mat([list(map(exact, row)) for row in metric]).inv(), sides)

    def _oscillation(self, resistivity, sides):
        """C_K². The metric lies below just if jA_K⁻¹ − FᵀF is not negative. That is concave, so the corners tell."""
        for corner in self.corners:
            f = fmpq_mat([[entry(*corner) for entry in row] for row in self.deformation])
            room = self.j(*corner) * resistivity - f.transpose() * f
            assert min(room[0, 0], room[1, 1], room.det()) >= 0
        spread = resistivity * fmpq_mat(sides).transpose() * fmpq_mat(sides) * fmpq(2, 3)
        half = (spread[0, 0] + spread[1, 1]) / 2
        largest_j = max(self.j(*corner) for corner in self.corners)
        return OSCILLATION * (half + arb(half**2 - spread.det()).sqrt()) * largest_j

    def polynomial(self, coefficients):
        return sum(exact(c) * self.bernstein(index) for c, index in zip(coefficients, indices(DEGREE), strict=True))

    def placed(self, f):
        return f.compose(*self.map)

    def slope(self, w):
        return times(self.cofactors, gradient(w))

    def bernstein(self, index):
        powers = (each**power / factorial(power) for each, power in zip(self.coordinates, index, strict=True))
        return factorial(sum(index)) * prod(powers)

    def _terms(self, f):
        origin, first, second = self.corners
        local = f.compose(*(o + (a - o) * X + (b - o) * Y for o, a, b in zip(origin, first, second, strict=True)))
        return [c * 2 * factorial(i) * factorial(j) / factorial(i + j + 2) for (i, j), c in local.to_dict().items()]

    def integral(self, f):
        return self.area * sum(self._terms(f), fmpq(0))

    def true_integral(self, product):
        """Of two functions, from their `product` as they are held. It is that of product/j, by a geometric series."""
        mean = self.integral(self.j) / self.area
        ratio = 1 - self.j / mean
        most = max(abs(ratio(*corner)) for corner in self.corners)
        rest = most**TERMS / (1 - most) * self.area * sum(map(abs, self._terms(product)), fmpq(0))
        return (self.integral(product * sum(ratio**n for n in range(TERMS))) + arb(0, 1) * rest) / mean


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


def total(cells, products):
    return sum(cell.true_integral(product) for cell, product in zip(cells, products, strict=True))


def divergence(tau):
    return tau[0].derivative(0) + tau[1].derivative(1)


def majorant_terms(cells, friedrichs, loads, fields, fluxes):
    """The η_K, and the term of the means, of ρ(z) = (load, z) − (field, ∇z)."""
    local, means = [], fmpq(0)
    for cell, load, field, tau in zip(cells, loads, fields, fluxes, strict=True):
        r, misfit = load + divergence(tau), less(times(cell.deformation, tau), field)
        mean = cell.integral(r) ** 2 / cell.integral(cell.j)
        oscillation = cell.oscillation * (cell.true_integral(r**2) - mean)
        local.append(cell.true_integral(dot(misfit, misfit)).sqrt() + oscillation.sqrt())
        means += mean
    return local, friedrichs * arb(means).sqrt()


def added(local, means):
    return sum(eta**2 for eta in local).sqrt() + means


def majorant(cells, friedrichs, loads, fields, fluxes):
    """The smaller of the split majorant and the paper's, which wins where r is only the solver's error."""
    misfits = [
        less(times(cell.deformation, tau), field) for cell, field, tau in zip(cells, fields, fluxes, strict=True)
    ]
    squares = [(load + divergence(tau)) ** 2 for load, tau in zip(loads, fluxes, strict=True)]
    whole = total(cells, [dot(each, each) for each in misfits]).sqrt() + friedrichs * total(cells, squares).sqrt()
    return whole.min(added(*majorant_terms(cells, friedrichs, loads, fields, fluxes)))


def replay(tracking, cells, friedrichs, q, p, tau, adjoint_tau):
    """The ends of the interval for J*, with v = −p/α, so that B = 0."""

    def each(function, *columns):
        return list(itertools.starmap(function, zip(cells, *columns, strict=True)))

    errors = each(lambda cell, w: w - cell.placed(TARGET), q)
    p = errors if tracking == "energy" else p
    for z, field in itertools.product((q, p), filter(None, (tau, adjoint_tau))):  # z is in V₀, and the flux in H(div)
        assert sum(each(lambda cell, t, w: cell.integral(divergence(t) * w + dot(t, gradient(w))), field, z)) == 0
    loads = each(lambda cell, w: cell.j * (cell.placed(SOURCE) - w / ALPHA), p)
    slopes, adjoint_slopes = each(Triangle.slope, q), each(Triangle.slope, p)
    wanted = each(lambda cell: [cell.j * cell.placed(part) for part in FIELD])
    misses = list(map(less, slopes, wanted)) if tracking == "flux" else each(Triangle.slope, errors)
    errors, p = (each(lambda cell, w: cell.j * w, functions) for functions in (errors, p))
    terms = [error**2 for error in errors] if tracking == "l2" else [dot(miss, miss) for miss in misses]
    rest = [2 * (f * w - dot(a, b)) + w**2 / ALPHA for f, w, a, b in zip(loads, p, slopes, adjoint_slopes, strict=True)]
    value, bound = total(cells, terms) + total(cells, rest), partial(majorant, cells, friedrichs)
    if tracking == "energy":
        return value, value + bound(loads, slopes, tau) ** 2
    if tracking == "flux":
        m_c = bound(loads, [(a[0] + b[0], a[1] + b[1]) for a, b in zip(wanted, adjoint_slopes, strict=True)], tau)
        m_p = bound([0] * len(cells), list(map(less, adjoint_slopes, misses)), adjoint_tau)
        return value - m_p**2, value + m_c**2
    state = majorant_terms(cells, friedrichs, loads, slopes, tau)
    adjoint = majorant_terms(cells, friedrichs, errors, adjoint_slopes, adjoint_tau)
    m_y, m_p = added(*state), added(*adjoint)
    s = (m_p / m_y).sqrt()
    both = added([s * a + b / s for a, b in zip(state[0], adjoint[0], strict=True)], s * state[1] + adjoint[1] / s)
    return value - 2 * m_p * m_y - (friedrichs * m_p) ** 2 / ALPHA, value + both**2 / 2 + (friedrichs * m_y) ** 2


@pytest.mark.parametrize(
    ("tracking", "is_curved"), [("energy", False), *itertools.product(["flux", "l2"], [False, True])]
)
def test_a_replayed_certificate_has_its_interval_inside_the_products(tracking, is_curved):
    target = list(map(str, FIELD)) if tracking == "flux" else str(TARGET)
    grid = bowed_box(MPI.COMM_SELF, CELLS) if is_curved else None
    case = {
        "mesh": {} if is_curved else {"shape": "rectangle", "cells": CELLS},
        "state": {"source": str(SOURCE)},
        "cost": {"tracking": tracking, "target": target, "alpha": str(ALPHA)},
        "solver": {"degree": DEGREE, "flux_degree": DEGREE},
    }
    with assembly_of(hpcocp.build_problem(case, mesh=grid, comm=MPI.COMM_SELF)) as assembly:
        certificate = propose_by_newton(
            optimality_system(ControlCoupling(assembly), Lift.BOUNDARY), WarmStart()
        ).certificate
        found, space, mesh = judge(assembly.discrete, certificate).optimal_cost, assembly.space, assembly.mesh
        metric, friedrichs = assembly.form.metric, arb(assembly.friedrichs) if is_curved else FRIEDRICHS
        metrics = metric.matrices[metric.kinds] * np.reshape(metric.scales, (-1, 1, 1))
        displacements = mesh.displacements if is_curved else np.zeros((mesh.local_cells, len(indices(DEGREE)), 2))
        cells = list(map(Triangle, mesh.vertices, displacements, metrics))
        q, p = (
            None
            if nodal is None
            else list(map(Triangle.polynomial, cells, space.function(space.gather(nodal)).data.coefficients))
            for nodal in (certificate.state, certificate.adjoint)
        )
    assert abs(sum(cell.integral(cell.j) for cell in cells) - fmpq(8 + is_curved, 8)) < exact(1e-14)
    fluxes = (None if rows is None else flux(cells, rows) for rows in (certificate.flux, certificate.adjoint_flux))
    lower, upper = replay(tracking, cells, friedrichs, q, p, *fluxes)
    assert 0 < found.lower <= lower < upper <= found.upper
    assert upper - lower > (0.99 if is_curved else 0.999) * found.width  # the product bounds each cell's measure
