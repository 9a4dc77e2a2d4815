"""Problems with outputs whose answers are known without finite elements.

On the unit square with y = 0 on the walls, the amplitudes `a` and `b` drive two eigenfunctions. On the rod, y(0) = 300,
and the end x = 1 loses 2(y − 299). There a source at x sends the share ψ = 1 − 2x/3 of its heat to the left.
"""

import math

import numpy as np
from manufactured import disc_integral
from scipy.optimize import brentq, linprog, lsq_linear

import hpcocp

EIGENVALUES = np.array([2, 5]) * math.pi**2
PROFILES = {"a": "sin(pi*x)*sin(pi*y)", "b": "sin(2*pi*x)*sin(pi*y)"}
SQUARE = {"mesh": {"shape": "rectangle", "cells": 4}, "regions": {"near": "x < 0.5", "far": "x > 0.5"}}
ROD = SQUARE | {"state": {"dirichlet": {"left": 300}, "robin": {"right": {"coefficient": 2, "ambient": 299}}}}
CENTRES, RADIUS, READINGS = [[0.3, 0.4], [0.55, 0.6], [0.8, 0.3]], 0.15, np.array([0.9, 0.7, 0.1])
# The outputs of a unit of each amplitude.
NEAR, FAR = (np.array([1, side]) * 4 / math.pi**2 / EIGENVALUES for side in (1, -1))
LOSS = np.array([4 / math.pi**2, 0])


def sensor_row(centre, radius=RADIUS):
    def weighted(waves):
        def function(x, y):
            profile = (1 - ((x - centre[0]) ** 2 + (y - centre[1]) ** 2) / radius**2) ** 2
            return profile * np.sin(waves * math.pi * x) * np.sin(math.pi * y)

        return disc_integral(function, centre, radius) / (math.pi * radius**2 / 3)

    return np.array([weighted(1), weighted(2)]) / EIGENVALUES


def amplitudes(**keys):
    return {"amplitudes": {name: {"profile": profile} | keys for name, profile in PROFILES.items()}}


def built(case, comm=None, cells=4, **solver):
    return hpcocp.build_problem(case | {"mesh": case["mesh"] | {"cells": cells}, "solver": solver}, comm=comm)


def most_power():
    """Return the case, its optimal cost and amplitudes, and the outputs' rows."""
    outputs = {"near": {"on": "near", "upper": 1}, "far": {"on": "far", "lower": 0.3}, "loss": {"flow": "all"}}
    control = amplitudes(lower=0, upper=200, price=-1)
    control["amplitudes"]["b"]["price"] = -0.5
    found = linprog([-1, -0.5], [NEAR, -FAR], [1, -0.3], bounds=(0, 200))
    return SQUARE | {"control": control, "outputs": outputs}, found.fun, found.x, np.array([NEAR, FAR, LOSS])


def readings(noise=0.1):
    """Return the same for three sensors that disagree."""
    rows = np.array([sensor_row(centre) for centre in CENTRES])
    outputs = {
        f"s{k}": {"at": centre, "radius": RADIUS, "target": float(reading), "noise": noise}
        for k, (centre, reading) in enumerate(zip(CENTRES, READINGS, strict=True))
    }
    found = lsq_linear(rows / noise, READINGS / noise)
    return SQUARE | {"control": amplitudes(lower=-99, upper=99), "outputs": outputs}, 2 * found.cost, found.x, rows


def least_source():
    """Return the case and the cost of the least source that sends at least 1 to the left. It is a multiple of ψ."""
    case = ROD | {"cost": {"alpha": 0.5}, "outputs": {"left": {"flow": "left", "lower": 1}}}
    return case, 0.5 * (5 / 3) ** 2 / (13 / 27)


def most_heat():
    """The most heat, with at most 1 to the left, is all at the right. There is no α."""
    start = brentq(lambda x: 5 * (1 - x - (1 - x**2) / 3) - 5 / 3, 0, 1, xtol=1e-15)
    outputs = {"left": {"flow": "left", "upper": 1}, "all": {"flow": "all", "price": -1}}
    return ROD | {"control": {"lower": 0, "upper": 5}, "outputs": outputs}, -5 * (1 - start)


def heated_end():
    """An inflow v at the right end gives the slope (v − 2)/3. That flows out at the left, and in at the right."""
    outputs = {"left": {"flow": "left", "target": 4, "weight": 3, "upper": 2}, "right": {"flow": "right", "price": 0.5}}
    case = ROD | {"control": {"on": "right"}, "cost": {"alpha": 0.01}, "outputs": outputs}
    return case, 0.01 * 8**2 + 3 * (2 - 4) ** 2 - 0.5 * 2


def tracked_mean():
    """L² tracking of s₁, whose mean is held down. The optimum has the modes m, n of the constant, which are odd."""
    m, n = np.meshgrid(*[np.arange(1, 4000, 2)] * 2)
    means, stiffness = 8 / (math.pi**2 * m * n), 1 + 1e-3 * (math.pi**2 * (m**2 + n**2)) ** 2
    target = 0.5 * ((m == 1) & (n == 1))  # in the orthonormal modes
    excess = np.sum(means * target / stiffness) - 0.2
    cost = np.sum(target**2 * (1 - 1 / stiffness)) + excess**2 / np.sum(means**2 / stiffness)
    terms = {"tracking": "l2", "target": PROFILES["a"], "alpha": 1e-3}
    return SQUARE | {"cost": terms, "outputs": {"mean": {"upper": 0.2}}}, float(cost)


def bang_bang():
    """The state s₁ has the misfit −s₂, so the adjoint has the sign of that, and the control the other one."""
    source = f"2*pi^2*{PROFILES['a']} - where(x < 0.5, 2, -1)"
    cost = {"tracking": "l2", "target": f"{PROFILES['a']} + {PROFILES['b']}", "alpha": 0}
    return SQUARE | {"state": {"source": source}, "control": {"lower": -1, "upper": 2}, "cost": cost}, 0.25


FUNCTIONS = [least_source, most_heat, heated_end, tracked_mean, bang_bang]
