"""Constraints on an integral of the control. Each has a multiplier μ ≥ 0."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

from hpcocp.expressions.expression import ZERO, Expr, where
from hpcocp.mesh.mesh import Mesh
from hpcocp.problem.data import Datum, Digest, Subset
from hpcocp.quadrature.interval import Interval


class Usage(NamedTuple):
    interval: Interval  # holds G(v)
    size: float  # about the same integral without cancellation, which its errors are relative to


class Constraint(ABC):
    """The constraint G(v) = ∫_ω (κv² + 2wv) ≤ L. G(v) is called its usage."""

    curvature: float  # κ ≥ 0

    @property
    @abstractmethod
    def key(self) -> str:
        """The key that states it in the case, for messages."""

    @property
    @abstractmethod
    def limit(self) -> Interval:
        """An interval that holds L."""

    @property
    def breadth(self) -> float:
        """How far the usage may fall below L before it breaks an opposite constraint."""
        return math.inf

    def weight(self, mesh: Mesh, on_facets: bool) -> Expr:
        """Return w, on the cells or on the facets of ω."""
        return ZERO

    @abstractmethod
    def digest(self) -> Digest: ...

    @abstractmethod
    def describe(self) -> str:
        """Return the words that follow "a control within".."""

    @abstractmethod
    def describe_excess(self, usage: float) -> str:
        """Say why a control with this usage is not admissible."""


@dataclass(frozen=True)
class Ball(Constraint):
    """The constraint ‖v‖_ω ≤ radius."""

    radius: float
    key = "control.radius"
    curvature = 1.0

    @property
    def limit(self) -> Interval:
        return Interval.outwards(self.radius**2, self.radius**2)

    def digest(self) -> Digest:
        return self.radius

    def describe(self) -> str:
        return f"a ball of radius {self.radius:g}"

    def describe_excess(self, usage: float) -> str:
        return f"its norm {math.sqrt(usage):.9g} exceeds {self.key} by {math.sqrt(usage) - self.radius:.3g}"


@dataclass(frozen=True)
class Budget:
    """The limits lower ≤ ∫ weight × v ≤ upper, over some parts of ω."""

    name: str
    weights: tuple[tuple[Subset, Datum], ...]  # on cells, on facets, or one of each
    lower: float  # −∞ if there is none
    upper: float

    @property
    def key(self) -> str:
        return f"control.budgets.{self.name}"

    @property
    def limits(self) -> tuple["BudgetLimit", ...]:
        """The constraints, one for each finite end."""
        return tuple(BudgetLimit(self, sign) for sign, end in ((-1, self.lower), (1, self.upper)) if math.isfinite(end))

    def weight(self, mesh: Mesh, on_facets: bool) -> Expr:
        for subset, weight in self.weights:
            if subset.on_facets == on_facets:
                return where(subset.indicator(mesh), weight.on(mesh), 0)
        return ZERO


@dataclass(frozen=True)
class BudgetLimit(Constraint):
    """One end of a budget: G(v) = sign × ∫ weight × v. The sign is 1 at the upper end, and −1 at the lower one."""

    budget: Budget
    sign: int
    curvature = 0.0

    @property
    def key(self) -> str:
        return f"{self.budget.key}.{'upper' if self.sign > 0 else 'lower'}"

    @property
    def end(self) -> float:
        return self.budget.upper if self.sign > 0 else self.budget.lower

    @property
    def limit(self) -> Interval:
        return Interval(self.sign * self.end, self.sign * self.end)

    @property
    def breadth(self) -> float:
        return self.budget.upper - self.budget.lower

    def weight(self, mesh: Mesh, on_facets: bool) -> Expr:
        return self.sign / 2 * self.budget.weight(mesh, on_facets)

    def used(self, usage: Interval) -> Interval:
        """Turn an interval for G(v) into one for ∫ weight × v."""
        return usage if self.sign > 0 else Interval(0.0 - usage.upper, 0.0 - usage.lower)

    def digest(self) -> Digest:
        weights = [[subset.digest(), weight.digest()] for subset, weight in self.budget.weights]
        return ["budget", self.budget.name, weights, self.sign, self.end]

    def describe(self) -> str:
        return f"a budget {self.budget.name!r} of at {'most' if self.sign > 0 else 'least'} {self.end:g}"

    def describe_excess(self, usage: float) -> str:
        side = "above" if self.sign > 0 else "below"
        return f"it uses {self.sign * usage:.9g}, which is {side} {self.key} by {usage - self.limit.upper:.3g}"
