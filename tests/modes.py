"""Problems whose data are all multiples of one eigenfunction s, so that J* and J(c·s) are known in closed form.

The state is H + (c + SOURCE)·s/λ, where H is harmonic and no polynomial. The right wall is a Neumann wall.
With a Biot number, all walls are Robin walls instead, and flux tracking has no closed form.
"""

from dataclasses import dataclass
from math import inf, pi, sin, sqrt, tan

from bent_boxes import bent
from scipy.optimize import brentq

import hpcocp
from hpcocp.expressions.parser import parse

ALPHA, SOURCE, TARGET, WANTED = 0.01, 2.0, 0.7, -1.0
# The limits on c. Without c and h, the free optimum lies above each of the upper ones.
SETS = {"free": (-inf, inf), "box": (-1, 2), "ball": (-1.5, 1.5), "box and ball": (-1, 1.5), "budget": (-inf, 1.2)}
AMPLITUDE = (-1, 1.7)  # the limits on c, where it is the one amplitude


def robin_wave(biot):
    """The least k for which cos k(x − ½) has ∂_n + biot = 0 at both ends of [0, 1]."""
    return brentq(lambda k: k * tan(k / 2) - biot, 0, pi - 1e-12, xtol=1e-300, rtol=1e-15)


@dataclass(frozen=True)
class Mode:
    dimension: int
    cost: str  # a tracking, or several joined by +
    admissible: str
    reaction: float = 0.0  # with this or the next, H is zero
    biot: float = 0.0
    is_bent: bool = False  # whether the cells are curved

    @property
    def shape(self):
        if self.biot:
            return "*".join(f"cos({robin_wave(self.biot)!r}*({x} - 0.5))" for x in "xyz"[: self.dimension])
        return "sin(pi*x/2)*sin(pi*y)" + "*sin(pi*z)" * (self.dimension == 3)

    @property
    def laplacian(self):
        return self.dimension * robin_wave(self.biot) ** 2 if self.biot else pi**2 * (self.dimension - 0.75)

    @property
    def square(self):
        """‖s‖²"""
        return (0.5 + (sin(k := robin_wave(self.biot)) / (2 * k) if self.biot else 0)) ** self.dimension

    def control(self, c):
        return c * parse(self.shape, self.dimension)

    def cost_of(self, c):
        misfit = (c + SOURCE) / (self.laplacian + self.reaction) - TARGET
        return (self._weight * misfit**2 + ALPHA * (c - WANTED) ** 2) * self.square

    @property
    def _weight(self):
        weights = {"energy": self.laplacian + self.reaction, "flux": self.laplacian, "l2": 1}
        return sum(weights[name] for name in self.cost.split("+"))

    @property
    def optimal_cost(self):
        eigenvalue = self.laplacian + self.reaction
        free = (self._weight * (TARGET - SOURCE / eigenvalue) / eigenvalue + ALPHA * WANTED) / (
            self._weight / eigenvalue**2 + ALPHA
        )
        low, high = SETS.get(self.admissible, AMPLITUDE)
        return self.cost_of(min(max(free, low), high))

    def problem(self, comm, cells=None, most=None, **solver):
        """`most` adds the budget c ≤ most."""
        case = self.case(cells, most, **solver)
        case, grid = bent(case, 0, comm, shear=False) if self.is_bent else (case, None)
        return hpcocp.build_problem(case, mesh=grid, comm=comm)

    def case(self, cells=None, most=None, **solver):
        size = 0 if self.reaction or self.biot else 1
        factors = self.shape.split(")*")
        slopes = [
            ")*".join([*factors[:axis], factors[axis].replace("sin", "cos"), *factors[axis + 1 :]])
            + f"*{wave * TARGET}"
            for axis, wave in enumerate([pi / 2, pi, pi][: self.dimension])
        ]
        slopes[0], slopes[1] = slopes[0] + " + H", slopes[1] + f" - {size}*exp(x)*sin(y)"
        control = {"lower": "-s", "upper": "2*s"} if "box" in self.admissible else {}
        if "ball" in self.admissible:
            control["radius"] = 1.5 * sqrt(self.square)
        if most := 1.2 if self.admissible == "budget" else most:
            control["budgets"] = {"share": {"weight": "s", "upper": most * self.square}}
        if self.admissible == "amplitude":
            control = {"amplitudes": {"c": {"profile": "s", "lower": AMPLITUDE[0], "upper": AMPLITUDE[1]}}}
        first, *others = (
            {"tracking": name, "target": slopes if name == "flux" else f"H + {TARGET}*s"}
            for name in self.cost.split("+")
        )
        walls = {"dirichlet": {"default": "H"}, "neumann": {"right": "H"}}
        if self.biot:
            walls = {"robin": {"coefficient": self.biot}}
        return {
            "mesh": {"shape": "rectangle" if self.dimension == 2 else "box", "cells": cells or 8 - 2 * self.dimension},
            "define": {"s": self.shape, "H": f"{size}*exp(x)*cos(y)"},
            "state": {"source": f"{SOURCE}*s", "reaction": self.reaction, **walls},
            "control": control,
            "cost": {
                **first,
                "terms": {term["tracking"]: term for term in others},
                "alpha": ALPHA,
                "control_target": f"{WANTED}*s",
            },
            "solver": solver,
        }
