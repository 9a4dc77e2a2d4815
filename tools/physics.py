"""The state equation of a manufactured problem: its coefficients, its walls, and the data that fit a chosen state.

Functions are text in the grammar of a case. `value` evaluates such text with numpy; hpcocp is not used.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import brentq

SIDES = (("left", "right"), ("bottom", "top"), ("front", "back"))
DIRICHLET, INSULATED = math.inf, 0.0  # as Biot numbers
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(24)
_FUNCTIONS = {name: getattr(np, name) for name in ("sin", "cos", "exp", "where", "clip", "abs")}
_FUNCTIONS |= {"max": np.maximum, "min": np.minimum}


@dataclass(frozen=True)
class Wave:
    """The function amplitude × Π sin(k_i x_i + phase_i)."""

    amplitude: float
    numbers: Sequence[float]
    phases: Sequence[float]

    def text(self, *derived: int) -> str:
        """Write the wave, differentiated once along each of these axes."""
        factors = [
            f"{k!r}*cos({k!r}*{x} + {phase!r})" if axis in derived else f"sin({k!r}*{x} + {phase!r})"
            for axis, (k, x, phase) in enumerate(zip(self.numbers, "xyz", self.phases, strict=False))
        ]
        return "*".join([repr(float(self.amplitude)), *factors])


def value(text: str, definitions: dict[str, str], points: Sequence[Any]) -> Any:
    names = _FUNCTIONS | dict(zip("xyz", points, strict=False))
    for name, formula in (*definitions.items(), ("result", text)):
        names[name] = eval(formula.replace("^", "**"), names)
    return names["result"]


def fitted_wave(count: int, biots: tuple[float, float]) -> tuple[float, float]:
    """Return k and the phase of a sin(kξ + phase) on [0, 1] that has ∂_n + Biot = 0 at both ends."""
    turns = (count + (DIRICHLET not in biots)) * math.pi

    def defect(k: float) -> float:
        return k + sum(math.atan2(k, biot) for biot in biots) - turns

    k = brentq(defect, 1, turns + 1, xtol=1e-300, rtol=1e-15)
    return k, math.atan2(k, biots[0])


@dataclass(frozen=True)
class Physics:
    """A is `grade` times a constant diagonal, plus a `shear` between x and y that vanishes on their walls."""

    size: Sequence[float]
    diagonal: Sequence[float]
    biots: Sequence[tuple[float, float]]  # at the two ends of each axis
    rates: Sequence[float]  # of the logarithm of the grade, along each axis
    shear: float  # relative to the largest that keeps A positive definite
    reaction: str

    @property
    def definitions(self) -> dict[str, str]:
        exponent = " + ".join(f"{rate!r}*{x}" for rate, x in zip(self.rates, "xyz", strict=False))
        return {"grade": f"exp({exponent})", "shear": f"grade*{self._shear.text()}", "c": self.reaction}

    @property
    def conductivity(self) -> list[list[str]]:
        matrix = [["0"] * len(self.size) for _ in self.size]
        matrix[0][1] = matrix[1][0] = "shear"
        for i, entry in enumerate(self.diagonal):
            matrix[i][i] = f"{entry!r}*grade"
        return matrix

    @property
    def _shear(self) -> Wave:
        numbers = [math.pi / self.size[0], math.pi / self.size[1], 0.0][: len(self.size)]
        phases = [0.0, 0.0, math.pi / 2][: len(self.size)]
        return Wave(self.shear * math.sqrt(self.diagonal[0] * self.diagonal[1]), numbers, phases)

    def describe(self) -> str:
        numbers = [biot for ends in self.biots for biot in ends]
        present = {
            "graded": any(self.rates),
            "sheared": self.shear,
            "reaction": self.reaction != "0",
            "robin": set(numbers) - {DIRICHLET, INSULATED},
            "floating": DIRICHLET not in numbers,
        }
        return " ".join(name for name, found in present.items() if found) or "plain"

    def eigenvalue(self, wave: Wave) -> float:
        """Return the wave's eigenvalue of −div A∇ without the grade and the shear."""
        return sum(a * k**2 for a, k in zip(self.diagonal, wave.numbers, strict=True))

    def applied(self, wave: Wave) -> str:
        """Apply −div A∇ + c to the wave."""
        terms = [f"({self.eigenvalue(wave)!r}*grade + c)*{wave.text()}"]
        terms += [
            f"{a * rate!r}*grade*{wave.text(i)}"
            for i, (a, rate) in enumerate(zip(self.diagonal, self.rates, strict=True))
        ]
        terms.append(f"2*shear*{wave.text(0, 1)}")
        terms += [f"({self.rates[i]!r}*shear + grade*{self._shear.text(i)})*{wave.text(1 - i)}" for i in (0, 1)]
        return f"({' - '.join(terms)})"

    def walls(self, state: Wave, offset: float, at_walls: str, near_ambient: bool) -> dict[str, dict[str, Any]]:
        """Return the boundary conditions that offset + state meets. `at_walls` is its value on the Dirichlet walls."""
        found: dict[str, dict[str, Any]] = {"dirichlet": {}, "neumann": {}, "robin": {}}
        for axis, ends in enumerate(self.biots):
            for side, sign, biot in zip(SIDES[axis], (-1, 1), ends, strict=True):
                if biot == DIRICHLET:
                    found["dirichlet"][side] = at_walls
                    continue
                found["neumann"][side] = f"{sign * self.diagonal[axis]!r}*grade*{state.text(axis)}"
                if biot != INSULATED:
                    h = f"{biot * self.diagonal[axis] / self.size[axis]!r}*grade"
                    follows = near_ambient or biot > 100
                    found["robin"][side] = {"coefficient": h, "ambient": "state" if follows else offset}
                    found["neumann"][side] += "" if follows else f" + {h}*wave"
        return found

    def integral(self, text: str) -> float:
        """Integrate over the box, by a Gauss rule on each half of each axis."""
        unit, weights = np.concatenate([_POINTS + 1, _POINTS + 3]) / 4, np.tile(_WEIGHTS, 2) / 4
        points = np.meshgrid(*[length * unit for length in self.size], indexing="ij")
        weight = math.prod(np.meshgrid(*[length * weights for length in self.size], indexing="ij"))
        return float(np.sum(weight * value(text, self.definitions, points)))


def drawn(
    random: Any, size: list[float], diagonal: list[float], dirichlet_ends: list[str], tracking: str, plain: bool
) -> Physics:
    """Draw a state equation. Two in five are plain, whatever `plain` says.

    `dirichlet_ends` says which ends of each axis are Dirichlet walls, before some become Robin walls.
    """
    biots = [
        (DIRICHLET if ends != "none" else INSULATED, DIRICHLET if ends == "both" else INSULATED)
        for ends in dirichlet_ends
    ]
    d, plain = len(size), random.random() < 0.4 or plain
    graded, sheared, reacting, robin, floating = (not plain and random.random() < 0.45 for _ in range(5))
    if floating:
        biots, robin = [(INSULATED, INSULATED)] * d, robin or not reacting
    if robin:  # with flux tracking the first axis has no Robin wall: the target has a part that runs along it
        weak = float(10 ** random.uniform(-6, 0))
        spread = (lambda: weak) if random.random() < 0.3 else (lambda: float(10 ** random.uniform(-6, 8)))
        for axis in range(tracking == "flux", d):
            low, _ = biots[axis]
            biots[axis] = (spread() if random.random() < 0.5 else low, spread())
    reaction = "0"
    if reacting:
        strength = diagonal[0] / size[0] ** 2 * float(10 ** random.uniform(-6, 6))
        shapes = ["1", f"(1.2 + sin({3 / size[1]!r}*y))", f"where(x < {size[0] / 2!r}, 1, 0)"]
        reaction = f"{strength!r}*{shapes[random.integers(2 if tracking == 'flux' else 3)]}"
    rates = [float(random.uniform(-2, 2)) / length * graded for length in size]
    shear = float(random.uniform(-0.9, 0.9)) * (sheared and not (reacting and tracking == "flux"))
    return Physics(size, diagonal, biots, rates, shear, reaction)
