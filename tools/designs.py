"""Seeded problems with amplitudes, budgets, L¹ terms and sums of terms, whose optimum is known. hpcocp is not used.

The state y and the adjoint p are chosen. Each further term adds a known load to the adjoint's equation. The target of
the first term, which is in L² on all of Ω, makes up the rest; a term on the last wall does the same there. The control
is chosen so that it is stationary for this p. Functions are text, in coordinates ξ from 0 to 1 where it says so.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from manufactured import POINTS, WEIGHTS, Manufactured
from physics import DIRICHLET, SIDES, Wave, drawn, fitted_wave, value

WIGGLE, FREQUENCY = 0.15, 4.0  # of the kinks, which are level sets of 2ξ_last − 1 + WIGGLE sin(FREQUENCY ξ₀)


class _Design:
    def __init__(self, seed: int) -> None:
        self.random = np.random.default_rng([seed, 2])
        self.d = d = self.pick(2, 2, 2, 2, 2, 3)
        length, stiffness = self.pick(1, 1, 1e-2, 10), self.pick(1, 1, 50, 1e-2)
        self.size = size = [length * self.pick(1, 1, 1.5, 0.5) for _ in range(d)]
        dirichlet_ends = [self.pick("both", "low"), *(self.pick("both", "low", "none") for _ in range(d - 2)), "low"]
        self.physics = physics = replace(
            drawn(self.random, size, [stiffness] * d, dirichlet_ends, "l2", False), shear=0.0
        )
        self.wall = SIDES[d - 1][1]  # it is never a Dirichlet wall
        self.xi = [f"({name}/{extent!r})" for name, extent in zip("xyz", size, strict=False)]

        waves, phases = zip(*(fitted_wave(1, ends) for ends in physics.biots), strict=True)
        self.mode = Wave(1.0, [w / extent for w, extent in zip(waves, size, strict=True)], phases)
        self.eigenvalue = physics.eigenvalue(self.mode) + physics.integral("c") / math.prod(size)
        self.state_size = self.spread(-2, 2)
        numbers = [self.uniform(0.5, 4) / extent for extent in size]
        self.state = Wave(self.state_size, numbers, [self.uniform(0, 6) for _ in range(d)])
        self.offset = self.pick(0.0, 0.0, 300.0)
        self.define = physics.definitions | {"wave": self.state.text(), "state": f"{self.offset} + wave"}
        self.kinds: list[str] = []
        self.values: dict[str, float] = {}  # the optimal amplitudes

    def pick(self, *options: Any) -> Any:
        return options[self.random.integers(len(options))]

    def uniform(self, low: float, high: float) -> float:
        return float(self.random.uniform(low, high))

    def spread(self, low: float, high: float) -> float:
        return float(10 ** self.uniform(low, high))

    def maybe(self, kind: str, chance: float = 0.4) -> bool:
        drawn_now = bool(self.random.random() < chance)
        if drawn_now:
            self.kinds.append(kind)
        return drawn_now

    def ramp(self, where: str) -> str:
        axes = self.d - (where == self.wall)
        return f"(2*{self.xi[axes - 1]} - 1 + {WIGGLE if axes > 1 else 0.0}*sin({FREQUENCY}*{self.xi[0]}))"

    def integral(self, text: str, where: str = "domain", kinks: Sequence[float] = ()) -> float:
        """Integrate over `domain`, `part` or the wall. The function has kinks where the ramp equals one of `kinks`."""
        axes = self.d - (where == self.wall)
        halves = [np.concatenate([POINTS, POINTS + 1]) / 2, np.tile(WEIGHTS, 2) / 2]
        first = [each[: len(POINTS)] for each in halves] if where == "part" else halves
        rules = [first, [POINTS, WEIGHTS]][: axes - 1]
        outer = [each[..., None] for each in np.meshgrid(*(points for points, _ in rules), indexing="ij")]
        weights = math.prod(np.meshgrid(*(weights for _, weights in rules), indexing="ij"))
        shift = WIGGLE * np.sin(FREQUENCY * outer[0]) if outer else 0.0
        ends, total = [0.0, *((1 + kink - shift) / 2 for kink in sorted(kinks)), 1.0], 0.0
        for a, b in itertools.pairwise(ends):
            unit = [*outer, a + (b - a) * POINTS, 1.0]
            values = value(text, self.define, [x * extent for x, extent in zip(unit, self.size, strict=False)])
            total += np.sum(weights * (((b - a) * values * np.ones_like(unit[axes - 1] + shift)) @ WEIGHTS))
        return float(total * math.prod(self.size[:axes]))

    def terms(self, adjoint_size: float) -> tuple[dict[str, Any], dict[str, Any], float]:
        """Draw the first term and the others, and return them with their sum at the state. This defines the adjoint."""
        physics, d, xi = self.physics, self.d, self.xi
        adjoint, terms, cost = replace(self.mode, amplitude=adjoint_size), {}, 0.0
        if self.maybe("wall term"):  # an adjoint that misses the wall's condition leaves a load there
            adjoint = replace(adjoint, numbers=[*adjoint.numbers[:-1], 0.7 * adjoint.numbers[-1]])
            conductance, biot = physics.diagonal[-1], physics.biots[-1][1]
            if physics.biots[-1][0] != DIRICHLET:  # the opposite wall keeps its condition
                phase = math.atan2(adjoint.numbers[-1] * self.size[-1], physics.biots[-1][0])
                adjoint = replace(adjoint, phases=[*adjoint.phases[:-1], phase])
            load = f"{conductance!r}*grade*({adjoint.text(d - 1)} + {biot / self.size[-1]!r}*{adjoint.text()})"
            weight = f"({self.size[-1] * self.spread(-1, 1) * (1 + biot) ** 2!r}*(1 + {xi[0]}))"
            terms["wall"] = {"on": self.wall, "weight": weight, "target": f"state - {load}/{weight}"}
            cost += self.integral(f"({load})^2/{weight}", self.wall)
        self.define["adjoint"] = adjoint.text()
        rest, kinks = physics.applied(adjoint), []
        if self.maybe("soft limit"):
            weight, ramp, kinks = repr(self.spread(-1, 2)), self.ramp("domain"), self.pick([-0.4, 0.3], [0.3])
            slope = self.state_size * self.spread(-1, 0)
            ends = {
                key: f"state - {slope!r}*({ramp} - {kink})"
                for key, kink in zip(("upper", "lower"), kinks[::-1], strict=False)
            }
            excess = f"{slope!r}*(max({ramp} - 0.3, 0) + {len(kinks) - 1}*min({ramp} + 0.4, 0))"
            terms["limit"] = {"weight": weight, **ends}
            rest, cost = f"{rest} - {weight}*{excess}", cost + self.integral(f"{weight}*({excess})^2", kinks=kinks)
        if self.maybe("flux term", 0.3):  # wA(∇y − σ^d) runs along x, and vanishes at both ends of the part
            weight, number = f"({self.spread(-1, 1) / self.eigenvalue!r}*(1 + {xi[1]}))", 2 * math.pi / self.size[0]
            size = adjoint_size * physics.diagonal[0] / self.size[0]
            misfit = f"{size!r}*sin({number!r}*x)/({weight}*{physics.diagonal[0]!r}*grade)"
            target = [f"{self.state.text(0)} - {misfit}", *(self.state.text(i) for i in range(1, d))]
            terms["slope"] = {"tracking": "flux", "on": "part", "weight": weight, "target": target}
            rest += f" + where({xi[0]} < 0.5, {size * number!r}*cos({number!r}*x), 0)"
            cost += self.integral(f"{misfit}*{size!r}*sin({number!r}*x)", "part")
        if self.maybe("energy term", 0.2):
            number = self.spread(-1, 1) / self.eigenvalue
            mode = replace(self.mode, amplitude=adjoint_size / number)
            terms["energy"] = {"tracking": "energy", "weight": number, "target": f"state - {mode.text()}"}
            rest += f" - {number!r}*{physics.applied(mode)}"
            cost += number * self.integral(f"{physics.applied(mode)}*{mode.text()}")
        weight = f"(1.5 + sin(3*{xi[1]}))" if self.maybe("weight") else "1"
        first = {"tracking": "l2", "weight": weight, "target": f"state - ({rest})/{weight}"}
        return first, terms, cost + self.integral(f"({rest})^2/{weight}", kinks=kinks)

    def budget(self, pull: float) -> tuple[str, float]:
        """Draw a budget's weight, and its multiplier ν: positive at an upper limit, and zero if none is reached."""
        return self.pick("1", f"({self.xi[0]} - 0.3)"), self.pick(-1, 1, 1, 0) * pull * self.maybe("budget", 0.5)

    def limits(self, weight: str, multiplier: float, used: float, size: float) -> dict[str, Any]:
        room = size * self.spread(-5, 0)
        ends = {"lower": used - room if multiplier >= 0 else used, "upper": used + room if multiplier <= 0 else used}
        if multiplier and self.pick(False, True):
            del ends["lower" if multiplier > 0 else "upper"]
        return {"budgets": {"total": {"weight": weight, **ends}}} if "budget" in self.kinds else {}

    def function(
        self, where: str, size: float, alpha: float
    ) -> tuple[dict[str, Any], dict[str, Any], dict[str, str], float]:
        """Draw a function as the control. Return [control], its keys of [cost], its value on each set, and its cost."""
        self.define["alpha"] = f"{alpha!r}*exp(2*{self.xi[0]} - 1)" if self.maybe("varying α") else repr(alpha)
        mu, kink = alpha * self.spread(-1, 1) * self.maybe("ball", 0.25), 0.2 * self.maybe("sparse")
        low, high = (-0.3, 0.5) if self.maybe("box", 0.6) else (-9.0, 9.0)
        weight, nu = self.budget(alpha * size * self.uniform(0.2, 1))
        ramp = self.ramp(where)
        self.define["optimum"] = f"{size!r}*clip({ramp} - clip({ramp}, -{kink}, {kink}), {low}, {high})"
        kinks = [each for each in (low - kink, -kink, kink, high + kink) if abs(each) < 1]
        cost = {
            "alpha": "alpha",
            "control_target": f"((alpha + {mu!r})*{size!r}*{ramp} + adjoint + {nu!r}*{weight})/alpha",
            "sparsity": f"2*(alpha + {mu!r})*{size * kink!r}",
        }

        def integral(text: str) -> float:
            return self.integral(text, where, kinks)

        control = {"on": where} | self.limits(weight, nu, integral(f"{weight}*optimum"), integral("abs(optimum)"))
        control |= {"lower": low * size, "upper": high * size} if "box" in self.kinds else {}
        control |= {"radius": math.sqrt(integral("optimum^2"))} if mu else {}
        price = integral(f"alpha*(optimum - {cost['control_target']})^2 + {cost['sparsity']}*abs(optimum)")
        return control, cost, {where: "optimum"}, price

    def amplitudes(
        self, size: float, alpha: float, adjoint_size: float
    ) -> tuple[dict[str, Any], dict[str, Any], dict[str, str], float]:
        """Draw amplitudes, and return what `function` does.

        With α, the free amplitudes solve their equations. Without, their profiles are made to.
        """
        count, (weight, nu) = self.pick(1, 2, 3, 5), self.budget(0.3 * adjoint_size)
        sets = [self.pick("domain", "part", self.wall) for _ in range(count)]
        free, pull = self.random.random(count) < 0.6, f"(adjoint + {nu!r}*{weight})"
        free[0] |= bool(nu)  # a vertex of the box on a budget's limit might be the only admissible control
        profiles = [f"cos({self.uniform(0, 2) + 2 * i!r}*{self.xi[0]} + {self.uniform(0, 1)!r})" for i in range(count)]
        for i in np.flatnonzero(free & (alpha == 0)):
            share = self.integral(f"{profiles[i]}*{pull}", sets[i]) / self.integral(f"{pull}^2", sets[i])
            profiles[i] = f"({profiles[i]} - {share!r}*{pull})"

        def product(i: int, j: int) -> float:
            both = {sets[i], sets[j]}
            if self.wall in both and len(both) > 1:
                return 0.0
            return self.integral(f"{profiles[i]}*{profiles[j]}", "part" if "part" in both else sets[i])

        gram = alpha * np.array([[product(i, j) for j in range(count)] for i in range(count)])
        slopes = np.array([self.integral(f"{b}*{pull}", where) for b, where in zip(profiles, sets, strict=True)])
        scales = size * np.where(np.array(sets) == self.wall, self.size[-1], 1.0)
        values = scales * self.random.uniform(-1, 1, count)
        if alpha:
            values[free] = -np.linalg.solve(gram[free][:, free], slopes[free] + gram[free][:, ~free] @ values[~free])
        slopes += gram @ values

        members, optimum, used, gross = {}, dict[str, str](), 0.0, 0.0
        for i, (profile, where, a) in enumerate(zip(profiles, sets, values.tolist(), strict=True)):
            room = float(scales[i]) * self.spread(-1, 3)
            ends = {
                "lower": a - room * bool(free[i] or slopes[i] < 0),
                "upper": a + room * bool(free[i] or slopes[i] > 0),
            }
            members[f"a{i}"] = {"on": where, "profile": profile} | ({} if alpha and free[i] and i % 2 else ends)
            self.values[f"a{i}"] = a
            optimum[where] = f"{optimum.get(where, '0')} + {a!r}*{profile}"
            used += a * self.integral(f"{weight}*{profile}", where)
            gross += abs(a) * math.sqrt(self.integral(f"{profile}^2", where) * self.integral("1", where))
        control = {"amplitudes": members} | self.limits(weight, nu, used, gross)
        return control, {"alpha": alpha}, optimum, float(values @ gram @ values)


def manufacture_design(seed: int) -> Manufactured:
    made = _Design(seed)
    d, wall, has_amplitudes = made.d, made.wall, made.maybe("amplitudes")
    where = "domain" if has_amplitudes else made.pick("domain", "domain", "part", wall)
    reach = made.size[-1] if where == wall else 1.0
    control_size, relative_alpha = made.state_size * made.eigenvalue * reach * made.spread(-1, 0.5), made.spread(-6, 1)
    alpha = relative_alpha / (made.eigenvalue**2 * reach)
    adjoint_size = alpha * control_size * made.uniform(0.3, 2)
    if has_amplitudes:  # few numbers leave a misfit, however small α is
        adjoint_size = made.state_size / made.eigenvalue * made.spread(-2, 0)
    first, terms, tracked = made.terms(adjoint_size)
    if has_amplitudes:
        control, cost, optimum, price = made.amplitudes(
            control_size, alpha * (not made.maybe("no α", 0.6)), adjoint_size
        )
    else:
        control, cost, optimum, price = made.function(where, control_size, alpha)

    physics = made.physics
    walls = physics.walls(made.state, made.offset, "state", near_ambient=True)
    walls["neumann"][wall] += f" - ({optimum.get(wall, 0)})"
    source = f"{physics.applied(made.state)} + {made.offset}*c - ({optimum.get('domain', 0)})"
    degree = made.pick(1, 2, 2, 3, 4) if d == 2 else made.pick(1, 2)
    cells = [
        2 * made.pick(*range(1, 7 if d == 2 else 3)),
        *(made.pick(*range(2, 12 if d == 2 else 4)) for _ in range(d - 1)),
    ]
    case = {
        "mesh": {"shape": "rectangle" if d == 2 else "box", "size": made.size, "cells": cells},
        "define": made.define,
        "regions": {"part": f"{made.xi[0]} < 0.5"},
        "state": {
            "conductivity": physics.conductivity,
            "source": {"part": f"{source} - ({optimum.get('part', 0)})", "default": source},
            "reaction": "c",
            **walls,
        },
        "control": control,
        "cost": first | cost | {"terms": terms},
        "solver": {"degree": degree},
    }
    kind = {
        "dimension": d,
        "tracking": "amplitudes" if has_amplitudes else "sums",
        "support": where,
        "set": ", ".join(made.kinds),
        "degree": degree,
        "alpha": relative_alpha,
        "physics": physics.describe(),
    }
    return Manufactured(case, tracked + price, kind, physics, made.state, 1.0, tracked, control_size, made.values)
