"""Outputs: numbers that depend linearly on the state, with their limits and their share of the cost."""

import math
from dataclasses import dataclass, field

from hpcocp.expressions.expression import Expr
from hpcocp.problem.data import Digest, Formula, Subset

OUTPUTS_LABEL, PRICES_LABEL = "outputs", "prices"  # of two parts of the cost: the outputs', and the amplitudes' prices


@dataclass(frozen=True)
class Mean:
    """∫ profile × y on some cells or some facets, divided by ∫ profile unless it `is_integral`."""

    subset: Subset
    profile: Expr
    is_integral: bool

    @property
    def kind(self) -> str:
        return "integral" if self.is_integral else "mean"

    def digest(self) -> Digest:
        return [self.kind, self.subset.digest(), Formula(self.profile).digest()]


@dataclass(frozen=True)
class Sensor:
    """The mean over Ω with the profile max(1 − |x − centre|²/radius², 0)²."""

    centre: tuple[float, ...]
    radius: float
    kind = "sensor"

    def digest(self) -> Digest:
        return [self.kind, list(self.centre), self.radius]


@dataclass(frozen=True)
class Flow:
    """−∫ A∇y·n on some walls. Those on Γ_D touch no other part of Γ_D."""

    subset: Subset
    kind = "flow"

    def digest(self) -> Digest:
        return [self.kind, self.subset.digest()]


@dataclass(frozen=True)
class Output:
    """A number O that must lie from `lower` to `upper`, and adds weight × (O − target)² + price × O to the cost."""

    name: str
    quantity: Mean | Sensor | Flow
    sets: tuple[str, ...] = field(default=(), compare=False)  # as the case names them
    lower: float = -math.inf
    upper: float = math.inf
    target: float | None = None
    weight: float = 0.0  # zero without a target
    price: float = 0.0
    noise: float | None = None  # the standard deviation of the target
    tolerance: float | None = field(default=None, compare=False)  # the widest interval that the user accepts

    @property
    def key(self) -> str:
        return f"outputs.{self.name}"

    @property
    def has_limits(self) -> bool:
        return math.isfinite(self.lower) or math.isfinite(self.upper)

    @property
    def has_cost(self) -> bool:
        return bool(self.weight or self.price)

    @property
    def shapes_the_optimum(self) -> bool:
        return self.has_cost or self.has_limits

    def limit_key(self, sign: float) -> str:
        """Return the key of the upper limit for a positive sign, and otherwise that of the lower one."""
        return f"{self.key}.{'upper' if sign > 0 else 'lower'}"

    def keeps(self, lower: float, upper: float) -> bool:
        """Tell whether all values from `lower` to `upper` keep the limits."""
        return self.lower <= lower and upper <= self.upper

    def breaks(self, lower: float, upper: float) -> bool:
        """Tell whether no value from `lower` to `upper` keeps the limits."""
        return upper < self.lower or lower > self.upper

    def digest(self) -> Digest:
        numbers = [self.lower, self.upper, self.target, self.weight, self.price, self.noise]
        return [self.name, self.quantity.digest(), numbers]
