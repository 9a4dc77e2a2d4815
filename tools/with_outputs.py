"""Add outputs to a manufactured problem, or take its α away, so that its optimum is still known. hpcocp is not used.

An output with the slope γ at the optimum adds γρ to the adjoint's load, where ρ is its density. A further L² term takes
that off again, and a price takes off what a flow adds to an amplitude's slope. So the state and the control stay.
"""

import math
from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from manufactured import POINTS, WEIGHTS, Manufactured, disc_integral
from physics import SIDES, value

BALL = {2: (math.pi / 3, math.pi / 5), 3: (32 * math.pi / 105, 512 * math.pi / 3465)}  # ∫ profile and ∫ profile²


class _Quantity(NamedTuple):
    keys: dict[str, Any]
    value: float  # at the optimum
    on: str  # where its density lies
    density: str
    square: float  # ∫ density²
    unit: float  # about how much it changes with the state
    direct: dict[str, float]  # on each set, how it sees the control itself


class _Outputs:
    def __init__(self, made: Manufactured, seed: int) -> None:
        self.made, self.case, self.random = made, deepcopy(made.case), np.random.default_rng([seed, 4])
        self.size = made.case["mesh"]["size"]
        self.d, self.limited = len(self.size), set[str]()
        self.wall, self.xi = SIDES[self.d - 1][1], [f"({x}/{end!r})" for x, end in zip("xyz", self.size, strict=False)]
        self.define = {key: made.case["define"][key] for key in ("grade", "shear", "c", "wave", "state", "adjoint")}

    def pick(self, *options: Any) -> Any:
        return options[self.random.integers(len(options))]

    def spread(self, low: float, high: float) -> float:
        return float(10 ** self.random.uniform(low, high))

    def integral(self, text: str, where: str) -> float:
        """Integrate a function that is smooth on both halves of the box."""
        lengths = [self.size[0] / (1 + (where == "part")), *self.size[1:]][: self.d - (where == self.wall)]
        points = np.meshgrid(*(POINTS * length for length in lengths), indexing="ij")
        weights = math.prod(np.meshgrid(*(WEIGHTS * length for length in lengths), indexing="ij"))
        return float(np.sum(weights * value(text, self.define, [*points, self.size[-1]])))

    def mean(self) -> _Quantity:
        where, is_integral = self.pick("domain", "part", self.wall), self.pick(False, True)
        profile = self.pick("1", f"(1.2 + cos({self.random.uniform(1, 9)!r}*{self.xi[0]}))")
        scale = 1.0 if is_integral else 1 / self.integral(profile, where)
        keys, density = {"on": where, "profile": profile, "integral": is_integral}, f"{scale!r}*{profile}"
        return _Quantity(
            keys,
            self.integral(f"{density}*state", where),
            where,
            density,
            self.integral(f"({density})^2", where),
            self.integral(density, where),
            {},
        )

    def sensor(self) -> _Quantity:
        radius = min(self.size) * self.spread(-2, -0.6)
        centre = [float(self.random.uniform(0.3, 0.7)) * length for length in self.size]
        squared = " + ".join(f"({x} - {at!r})^2" for x, at in zip("xyz", centre, strict=False))
        total, square = (each * radius**self.d for each in BALL[self.d])
        profile = f"max(1 - ({squared})/{radius!r}^2, 0)^2"

        def weighted(*x: Any) -> Any:
            return value(f"{profile}*state", self.define, x)

        mean = (disc_integral if self.d == 2 else _ball_integral)(weighted, centre, radius) / total
        return _Quantity(
            {"at": centre, "radius": radius}, mean, "domain", f"{profile}/{total!r}", square / total**2, 1.0, {}
        )

    def flow(self) -> _Quantity:
        """Draw the flow through all walls or through the last. A control that is a function must not cross them."""
        physics, wave, on = self.made.physics, self.made.state, self.case["control"].get("on")
        unit = physics.diagonal[-1] * math.prod(self.size) / self.size[-1] ** 2
        robin = self.case["state"]["robin"].get(self.wall)
        if on == self.wall or (on is None and self.pick(False, True)):
            conducted = self.integral(f"{physics.applied(wave)} - c*wave", "domain")
            return _Quantity(
                {"flow": "all"},
                conducted,
                "domain",
                "-c",
                self.integral("c^2", "domain"),
                unit,
                {"domain": 1, "part": 1},
            )
        if self.wall in self.case["state"]["dirichlet"]:
            return self.mean()
        conducted = -self.integral(f"{physics.diagonal[-1]!r}*grade*{wave.text(self.d - 1)}", self.wall)
        h = f"({robin['coefficient']})" if robin else "0"
        return _Quantity(
            {"flow": self.wall}, conducted, self.wall, h, self.integral(f"{h}^2", self.wall), unit, {self.wall: -1}
        )

    def add(self, name: str, quantity: _Quantity) -> tuple[str, list[float]]:
        """Add an output in a random role. Return the role, and what it adds to the optimal cost."""
        role = self.pick("limit", "limit", "price", "target", "target and limit", "far limit")
        # A limit must leave room where the control may have no say, or where another limit may face it.
        if "limit" in role and (not quantity.square or quantity.keys.get("on", quantity.density) in self.limited):
            role = "far limit"
        self.limited.add(quantity.keys.get("on", quantity.density))
        weight, cost = self.made.unit_weight * self.spread(-2, 0), self.made.optimal_cost * self.spread(-2, 0.5)
        weight *= self.size[-1] if quantity.on == self.wall else 1.0
        change = quantity.unit * self.made.state.amplitude
        slope = self.pick(-1, 1) * (math.sqrt(cost * weight / quantity.square) if quantity.square else cost / change)
        keys, parts = dict(quantity.keys), []
        if role == "far limit":
            slope, keys["upper"] = 0.0, quantity.value + change * self.spread(-2, 0)
        elif role == "price":
            keys["price"] = 2 * slope
            parts.append(2 * slope * quantity.value)
        if "target" in role:
            misfit = slope / 2 if "limit" in role else slope  # the limit's multiplier makes up the rest
            keys["weight"] = abs(slope) / change * self.spread(0, 3)
            keys["target"] = quantity.value - misfit / keys["weight"]
            parts.append(misfit**2 / keys["weight"])
        if role in ("limit", "target and limit"):
            keys["upper" if slope > 0 else "lower"] = quantity.value
        self.case.setdefault("outputs", {})[name] = keys

        if slope and quantity.square:
            term = {"on": quantity.on, "weight": weight, "target": f"state + {slope / weight!r}*({quantity.density})"}
            self.case["cost"].setdefault("terms", {})[name] = term
            parts.append(slope**2 * quantity.square / weight)
        for label, member in self.case["control"].get("amplitudes", {}).items():
            if (
                price := -2
                * slope
                * quantity.direct.get(member["on"], 0)
                * self.integral(member["profile"], member["on"])
            ):
                member["price"] = member.get("price", 0.0) + price
                parts.append(price * self.made.amplitudes[label])
        return role, parts


def _ball_integral(function: Callable[..., Any], centre: list[float], radius: float) -> float:
    heights = radius * (2 * POINTS - 1)
    discs = [
        disc_integral(lambda x, y, z=z: function(x, y, centre[2] + z), centre, math.sqrt(radius**2 - z**2))
        for z in heights
    ]
    return float(2 * radius * WEIGHTS @ discs)


def with_outputs(made: Manufactured, seed: int, sensors: bool = True) -> Manufactured:
    """Add up to three outputs, with limits, prices or targets."""
    outputs = _Outputs(made, seed)
    kinds, parts = [], [made.optimal_cost]
    for number in range(outputs.pick(1, 1, 2, 3)):
        draw = outputs.pick(outputs.mean, outputs.flow, outputs.sensor if sensors else outputs.mean)
        role, added = outputs.add(f"output{number}", draw())
        kinds.append(f"{draw.__name__} with {role}")
        parts += added
    kind = made.kind | {"outputs": ", ".join(kinds)}
    return replace(made, case=outputs.case, optimal_cost=math.fsum(parts), kind=kind, gross_cost=sum(map(abs, parts)))


def without_alpha(made: Manufactured) -> Manufactured:
    """Make the control of a problem of manufactured.py jump between two bounds where the adjoint changes its sign."""
    case, size = deepcopy(made.case), made.control_size
    case["define"]["optimum"] = f"where(adjoint > 0, {-0.4 * size!r}, {0.7 * size!r})"
    case["control"] = {"on": case["control"]["on"], "lower": -0.4 * size, "upper": 0.7 * size}
    case["cost"] = {"tracking": case["cost"]["tracking"], "target": case["cost"]["target"], "alpha": 0}
    return replace(made, case=case, optimal_cost=made.tracked, kind=made.kind | {"set": "box", "alpha": 0.0})
