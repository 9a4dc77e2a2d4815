"""Curved meshes whose measures, constants and optimal costs are known in closed form."""

import numpy as np
from bent_boxes import curved_box
from helpers import ROOT
from scipy.integrate import dblquad

import hpcocp

MESHES = ROOT / "tests" / "case" / "meshes"
HEATER = {"control": {"amplitudes": {"heater": {"lower": 0, "upper": 100}}}, "cost": {"tracking": "l2", "target": 1}}
HEATER_COST = np.pi / 4  # on the unit disc, where y = a(1 − r²)/4 and a = 6


def ring(comm, order=4, case=HEATER, **sections):
    """The unit disc, with the regions `core` (r < ½) and `shell`, and the wall `rim`."""
    file = MESHES / f"ring-{order}.{'mesh' if order == 3 else 'msh'}"
    return hpcocp.build_problem(case | sections | {"mesh": {"file": file, **sections.get("mesh", {})}}, comm=comm)


def bowed(points):
    """The unit square or cube, with its walls x = 0 and x = 1 bent to parabolas. Its measure becomes 9/8."""
    x, y = points.T[:2]
    return np.column_stack([x + x * y / 4 + y * (1 - y) / 2, points[:, 1:]])


def bowed_box(comm, cells=4, dimension=2):
    return curved_box(comm, [1] * dimension, [cells] * dimension, 2, bowed)


def over_the_bowed_square(function):
    return dblquad(function, 0, 1, lambda y: y * (1 - y) / 2, lambda y: 1 + y / 4 + y * (1 - y) / 2, epsabs=1e-14)[0]


def inside_the_bowed_box(count, dimension=2):
    """Random points. Half of them lie just inside the wall that bulges out, beyond the straight cells."""
    points = np.random.default_rng(0).uniform(0.01, 0.99, (count, dimension))
    points[::2, 0] = 1 - 1e-4
    return bowed(points)
