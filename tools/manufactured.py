"""Seeded problems with a known optimum. J* comes from Gauss rules split at the kinks; hpcocp is not used.

On a box, in coordinates ξ from 0 to 1, the adjoint p is a product of sines that meets the walls' conditions. The
optimal control is u = clip(s) for a chosen s, which fixes u^d. The state is free, and fixes f, g and y_D.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from physics import DIRICHLET, SIDES, Physics, Wave, drawn, fitted_wave

Function = Callable[..., Any]  # of the coordinates ξ
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(48)
POINTS, WEIGHTS = (_POINTS + 1) / 2, _WEIGHTS / 2


@dataclass(frozen=True)
class Manufactured:
    case: dict[str, Any]
    optimal_cost: float
    kind: dict[str, Any]
    # The rest serves with_outputs.py.
    physics: Physics
    state: Wave  # but for a constant
    unit_weight: float  # of an L² term that weighs about as much as the first term
    tracked: float  # the terms' part of the optimal cost
    control_size: float
    amplitudes: dict[str, float] = field(default_factory=dict)  # the optimal ones
    gross_cost: float = 0.0  # the sum of the sizes of the optimal cost's parts, if they may cancel


def layered_mean(function: Function, axes: int, first: float, breaks: Function) -> float:
    """Integrate over ξ₀ < first, with the last axis split at `breaks` of the others."""
    outer = np.meshgrid(*[POINTS * (first if axis == 0 else 1) for axis in range(axes - 1)], indexing="ij")
    weights = math.prod(np.meshgrid(*[WEIGHTS] * (axes - 1), indexing="ij")) * (first if axes > 1 else 1)
    outer = [coordinate[..., None] for coordinate in outer]
    ends = [0.0, *breaks(*outer), 1.0]
    layers = ((b - a) * function(*outer, a + (b - a) * POINTS) @ WEIGHTS for a, b in itertools.pairwise(ends))
    return float(np.sum(weights * sum(layers)))


def disc_integral(function: Function, centre: list[float], radius: float) -> float:
    r, angle = radius * POINTS[:, None], 2 * math.pi * np.arange(96) / 96
    values = function(centre[0] + r * np.cos(angle), centre[1] + r * np.sin(angle))
    return float(2 * math.pi * radius * WEIGHTS @ (r * values).mean(axis=1))


def _flux_target(physics: Physics, state: Wave, adjoint: Wave, swirl: float) -> tuple[list[str], float]:
    """Return σ^d = ∇y − ∇p − A⁻¹H, and the tracking term.

    It needs (H, ∇z) = (cp, z), since p vanishes on the Robin walls. One part of H runs along x, on which c does not
    depend. The other is a curl, and orthogonal to every gradient.
    """
    d = len(physics.size)
    stream = Wave(swirl * (not physics.shear), [math.pi / length for length in physics.size], [0.0] * d)
    fields = [f"c*{adjoint.text(0)}/{adjoint.numbers[0] ** 2!r} + {stream.text(1)}", f"-{stream.text(0)}", "0"]
    misfit = [f"({adjoint.text(i)} + ({fields[i]})/({physics.conductivity[i][i]}))" for i in range(d)]
    density = " + ".join(
        f"{a}*{misfit[i]}*{misfit[j]}" for i, row in enumerate(physics.conductivity) for j, a in enumerate(row)
    )
    return [f"{state.text(i)} - {misfit[i]}" for i in range(d)], physics.integral(density)


def manufacture(seed: int, plain: bool = False) -> Manufactured:
    """Draw a problem. A `plain` one has a constant diagonal conductivity, no reaction and no Robin wall."""
    random = np.random.default_rng(seed)

    def pick(*options: Any) -> Any:
        return options[random.integers(len(options))]

    def spread(low: float, high: float) -> float:
        return float(10 ** random.uniform(low, high))

    d = pick(2, 2, 2, 2, 2, 3)
    tracking, support = pick("energy", "energy", "flux", "l2"), pick("domain", "domain", "region", "boundary")
    admissible = pick(
        "free", "box", "box", "upper", "ball", "box and ball", "island" if (d, support) == (2, "domain") else "box"
    )
    degree = pick(1, 2, 2, 3, 4) if d == 2 else pick(1, 2)
    length, stiffness = pick(1, 1, 1e-3, 1e2), pick(1, 1, 50, 1e-2)
    size = [length * pick(1, 1, 1.5, 0.5, 8 if d == 2 else 2) for _ in range(d)]
    conductivity = [stiffness * pick(1, 1, 1, 5) for _ in range(d)]
    cells = [2 * int(random.integers(1, 7 if d == 2 else 3))] + [
        int(random.integers(2, 12 if d == 2 else 4)) for _ in range(d - 1)
    ]
    xi = [f"{name}/{extent!r}" for name, extent in zip("xyz", size, strict=False)]

    # Which ends of each axis are Dirichlet walls. A boundary control needs the last one free.
    dirichlet_ends = [pick("both", "low") if axis == 0 else pick("both", "both", "low", "none") for axis in range(d)]
    if support == "boundary" and dirichlet_ends[-1] == "both":
        dirichlet_ends[-1] = "low"
    physics = drawn(np.random.default_rng([seed, 1]), size, conductivity, dirichlet_ends, tracking, plain)
    # With flux tracking the adjoint need meet no condition on a Robin wall, and is zero there.
    biots = [tuple(DIRICHLET if tracking == "flux" and biot else biot for biot in ends) for ends in physics.biots]
    waves, phases = zip(*(fitted_wave(int(random.integers(1, 3)), (low, high)) for low, high in biots), strict=True)
    mode = Wave(1.0, [w / extent for w, extent in zip(waves, size, strict=True)], phases)
    eigenvalue = physics.eigenvalue(mode) + physics.integral("c") / math.prod(size)

    # α, and the control's size, relative to what makes the two terms of the cost comparable.
    state_size, reach = spread(-2, 2), min(size) if support == "boundary" else 1.0
    control_size = state_size * eigenvalue * reach * spread(-1, 0.5)
    relative_alpha = spread(-8, 2)
    alpha = relative_alpha / (eigenvalue ** (2 if tracking == "l2" else 1) * reach)
    multiplier = alpha * spread(-1, 1) if "ball" in admissible else 0.0
    adjoint_size = alpha * control_size * random.uniform(0.3, 2)

    def adjoint(*x: Any) -> Any:
        return adjoint_size * math.prod(np.sin(w * c + phase) for w, c, phase in zip(waves, x, phases, strict=True))

    generic = pick(False, True)
    state_waves = (
        [float(random.uniform(0.5, 5)) for _ in range(d)] if generic else [math.pi * pick(1, 2) for _ in range(d)]
    )
    state_phases = [float(random.uniform(0, 6)) * generic for _ in range(d)]
    state = Wave(state_size, [w / extent for w, extent in zip(state_waves, size, strict=True)], state_phases)
    mode = replace(mode, amplitude=adjoint_size)
    offset = pick(0.0, 0.0, 300.0)

    # s rises along the support's last axis, and its level sets wave across the others.
    axes = d - (support == "boundary")
    wiggle, frequency = float(random.uniform(0, 0.3)) * (axes > 1), float(random.uniform(1, 7))
    low = float(random.uniform(-0.6, -0.1)) if "box" in admissible else -math.inf
    high = float(random.uniform(0.1, 0.6)) if admissible not in ("free", "ball") else math.inf
    centre, island = [float(random.uniform(0.3, 0.7)) for _ in range(2)], spread(-3, -0.7)

    def unclipped(*x: Any) -> Any:
        if admissible == "island":
            return control_size * (high + island**2 - (x[0] - centre[0]) ** 2 - (x[1] - centre[1]) ** 2)
        return control_size * (2 * x[axes - 1] - 1 + wiggle * np.sin(frequency * x[0]))

    def breaks(*outer: Any) -> list[Any]:
        shift = wiggle * np.sin(frequency * outer[0]) if outer else 0
        return [(1 + bound - shift) / 2 for bound in (low, high) if math.isfinite(bound)]

    def over_support(density: Callable[[Any, Any], Any]) -> float:
        """Integrate a function of u and u^d over the control's support."""

        def at(*x: Any, clipping: bool = True) -> Any:
            s = unclipped(*x)
            target = ((alpha + multiplier) * s + adjoint(*x, *[1.0] * (d - axes))) / alpha
            return density(np.clip(s, low * control_size, high * control_size) if clipping else s, target)

        if admissible == "island":
            mean = layered_mean(lambda *x: at(*x, clipping=False), 2, 1, lambda _: [])
            return math.prod(size) * (mean + disc_integral(lambda *x: at(*x) - at(*x, clipping=False), centre, island))
        return math.prod(size[:axes]) * layered_mean(at, axes, 0.5 if support == "region" else 1, breaks)

    shape = f"{high!r} + {island!r}^2 - ({xi[0]} - {centre[0]!r})^2 - ({xi[1]} - {centre[1]!r})^2"
    if admissible != "island":
        shape = f"2*{xi[axes - 1]} - 1 + {wiggle!r}*sin({frequency!r}*{xi[0]})"
    bounds = {name: bound * control_size for name, bound in (("lower", low), ("upper", high)) if math.isfinite(bound)}
    optimum = {0: "s", 1: "min(s, {upper!r})", 2: "clip(s, {lower!r}, {upper!r})"}[len(bounds)]
    define = physics.definitions | {
        "wave": state.text(),
        "state": f"{offset} + wave",
        "adjoint": mode.text(),
        "s": f"{control_size!r}*({shape})",
        "optimum": optimum.format(**bounds),
    }
    source = f"{physics.applied(state)} + {offset}*c"
    walls = physics.walls(state, offset, "state" if generic else repr(offset), near_ambient=generic)
    if support == "boundary":
        walls["neumann"][SIDES[d - 1][1]] += " - optimum"

    target: Any
    if tracking == "energy":  # |||p|||², integrated by parts
        target, tracked = "state - adjoint", physics.integral(f"{physics.applied(mode)}*{mode.text()}")
    elif tracking == "l2":
        target, tracked = f"state - {physics.applied(mode)}", physics.integral(f"{physics.applied(mode)}^2")
    else:
        target, tracked = _flux_target(physics, state, mode, pick(0, 1) * adjoint_size * stiffness)

    control = {"on": {"domain": "domain", "region": "part", "boundary": SIDES[d - 1][1]}[support], **bounds}
    if multiplier:
        control["radius"] = math.sqrt(over_support(lambda u, _: u**2))
    case = {
        "mesh": {"shape": "rectangle" if d == 2 else "box", "size": size, "cells": cells},
        "define": define,
        "regions": {"part": f"{xi[0]} < 0.5"},
        "state": {
            "conductivity": physics.conductivity,
            "source": {
                "part": source if support == "boundary" else f"{source} - optimum",
                "default": f"{source} - optimum" if support == "domain" else source,
            },
            "reaction": "c",
            **walls,
        },
        "control": control,
        "cost": {
            "tracking": tracking,
            "target": target,
            "alpha": alpha,
            "control_target": f"({alpha + multiplier!r}*s + adjoint)/{alpha!r}",
        },
        "solver": {"degree": degree},
    }
    kind = {
        "dimension": d,
        "tracking": tracking,
        "support": support,
        "set": admissible,
        "degree": degree,
        "alpha": relative_alpha,
        "physics": physics.describe(),
    }
    cost = tracked + alpha * over_support(lambda u, target: (u - target) ** 2)
    return Manufactured(
        case, cost, kind, physics, state, 1.0 if tracking == "l2" else eigenvalue, tracked, control_size
    )
