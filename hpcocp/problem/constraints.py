"""Constraints on an integral of the control. Each has a multiplier μ ≥ 0."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

from hpcocp.fields.expression import ZERO
from hpcocp.problem.data import Datum, Digest, Formula
from hpcocp.quadrature.interval import Interval


class Constraint(ABC):
    """G(v) = ∫_ω (κv² + 2wv) ≤ L. G(v) is called its usage."""

    key: str  # in the case, for messages
    curvature: float  # κ ≥ 0
    weight: Datum  # w

    @property
    @abstractmethod
    def limit(self) -> Interval:
        """Holds L."""

    @abstractmethod
    def digest(self) -> Digest: ...

    @abstractmethod
    def describe(self) -> str:
        """The end of the phrase "a control within ..."."""

    @abstractmethod
    def describe_excess(self, usage: float) -> str:
        """Why a control with this usage is not admissible."""

    def straightened(self, usage: float) -> float:
        """A function of the usage that rises about linearly with the multiplier. It only guides the search for one."""
        return -usage


@dataclass(frozen=True)
class Ball(Constraint):
    """‖v‖_ω ≤ R"""

    radius: float
    key = "control.radius"
    curvature = 1.0
    weight = Formula(ZERO)

    @property
    def limit(self) -> Interval:
        return Interval.outwards(self.radius**2, self.radius**2)

    def digest(self) -> Digest:
        return self.radius

    def describe(self) -> str:
        return f"a ball of radius {self.radius:g}"

    def describe_excess(self, usage: float) -> str:
        return f"its norm {math.sqrt(usage):.9g} exceeds {self.key} by {math.sqrt(usage) - self.radius:.3g}"

    def straightened(self, usage: float) -> float:
        return max(usage, 1e-300) ** -0.5  # without a box, this is linear in μ
