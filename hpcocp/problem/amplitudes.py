"""Controls v = Σ a_i b_i, whose unknowns are the numbers a_i."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from hpcocp import rounding
from hpcocp.arrays import Floats, Mask, frozen
from hpcocp.discretisation.geometry import Geometry
from hpcocp.expressions.expression import ZERO, Expr
from hpcocp.problem.constraints import BudgetLimit, Usage
from hpcocp.problem.control import Control
from hpcocp.problem.data import Digest, Formula, Subset
from hpcocp.problem.linear_functional import Integrand
from hpcocp.problem.profile_sums import Multiple, ProfileSums
from hpcocp.quadrature.integrator import BATCH, integrate
from hpcocp.quadrature.interval import Interval
from hpcocp.quadrature.simplices import Simplices


@dataclass(frozen=True)
class Amplitude:
    """One term a b of the control: b = scale × profile on its sets, and lower ≤ a ≤ upper."""

    name: str
    subsets: tuple[Subset, ...]  # of cells, of facets, or one of each
    profile: Expr
    lower: float  # −∞ if there is none
    upper: float
    normalised: bool
    price: float = 0.0  # the cost gains price × a
    scale: float = 1.0  # 1/∫profile, if it is normalised
    scale_error: float = 0.0  # relative

    @property
    def key(self) -> str:
        return f"control.amplitudes.{self.name}"

    @property
    def is_bounded(self) -> bool:
        return math.isfinite(self.lower) and math.isfinite(self.upper)

    def labels(self, on_facets: bool) -> frozenset[int]:
        return frozenset[int]().union(*(subset.labels for subset in self.subsets if subset.on_facets == on_facets))

    def digest(self) -> Digest:
        sets = [subset.digest() for subset in self.subsets]
        price = [self.price] if self.price else []
        return [self.name, sets, Formula(self.profile).digest(), self.lower, self.upper, self.normalised, *price]


class Enclosed(NamedTuple):
    """Numbers that lie within `radius` of `centre`."""

    centre: Floats
    radius: Floats

    @classmethod
    def of(cls, intervals: Sequence[Interval]) -> "Enclosed":
        lower, upper = np.array([each.lower for each in intervals]), np.array([each.upper for each in intervals])
        centre = lower / 2 + upper / 2
        return cls(centre, np.maximum(upper - centre, centre - lower) * rounding.upwards())


@dataclass(frozen=True, eq=False)
class Amplitudes:
    """A control with amplitudes. Its arrays hold on every refinement, so they are found once, on the first mesh."""

    members: tuple[Amplitude, ...]  # none, if the case is only evaluated
    places: tuple[Control, ...]  # the cells of ω, its facets, or both. They hold α and u^d, and no limits
    constraints: tuple[BudgetLimit, ...]
    unit_usages: Enclosed  # [constraint, i]: G_j(b_i)
    norms: Floats  # [place, i]: at least ‖b_i‖
    convexities: Floats  # d_i with ∫ α(Σ δ_i b_i)² ≥ Σ d_i δ_i²; positive unless a_i is bounded
    # These three serve the solver, and enter no bound.
    gram: Floats  # ∫ α b_i b_j
    pull: Floats  # ∫ α u^d b_i
    interior: Floats  # amplitudes that keep every budget with room to spare

    def __post_init__(self) -> None:
        frozen((*self.unit_usages, self.norms, self.convexities, self.gram, self.pull, self.interior))

    @property
    def smallest_alpha(self) -> float:
        return min(place.smallest_alpha for place in self.places)

    @property
    def box(self) -> tuple[Floats, Floats]:
        return np.array([each.lower for each in self.members]), np.array([each.upper for each in self.members])

    @property
    def prices(self) -> Floats:
        return np.array([each.price for each in self.members])

    def cost(self, values: Floats) -> Interval:
        """Enclose Σ price × a_i."""
        pairs = zip(self.members, values, strict=True)
        exact = sum((Fraction(member.price) * Fraction(value) for member, value in pairs if member.price), Fraction())
        return Interval.enclosing(exact)

    def usages(self, values: Floats) -> list[Usage]:
        """Enclose the G_j(v) in exact arithmetic, so that amplitudes can use up a budget to the last digit."""
        exact, found = [Fraction(value) for value in values], []
        for centres, radii in zip(*self.unit_usages, strict=True):
            centre = sum((Fraction(unit) * value for unit, value in zip(centres, exact, strict=True)), Fraction())
            radius = sum((Fraction(unit) * abs(value) for unit, value in zip(radii, exact, strict=True)), Fraction())
            interval = Interval.enclosing(centre - radius, centre + radius)
            found.append(Usage(interval, float(np.abs(centres) @ np.abs(values))))
        return found

    def digest(self) -> Digest:
        members, places = [each.digest() for each in self.members], [each.digest() for each in self.places]
        return ["amplitudes", members, places, [each.digest() for each in self.constraints]]


class Profiles:
    """The b_i on one mesh. A function on ω is a tuple, with an expression for each place."""

    def __init__(self, members: Sequence[Amplitude], places: Sequence[Control], geometry: Geometry) -> None:
        self.members, self.places, self.geometry = members, tuple(place.on(geometry) for place in places), geometry
        self._sums = ProfileSums(geometry.mesh)

    def overlaps(self) -> Mask:
        """Tell for each pair [i, j] of profiles whether their sets meet."""
        mesh, count = self.geometry.mesh, len(self.members)
        found = np.zeros((count, count), dtype=bool)
        for on_facets, parts in ((False, mesh.regions), (True, mesh.boundaries)):
            has = np.zeros((count, parts.count), dtype=np.float32)
            for row, member in zip(has, self.members, strict=True):
                row[list(member.labels(on_facets))] = 1
            found |= has @ has.T > 0
        return found

    def control(self, values: Floats) -> tuple[Expr, ...]:
        """Return Σ a_i b_i."""
        chosen = [(member, float(value)) for member, value in zip(self.members, values, strict=True) if value]
        return tuple(self._sum(chosen, place.on_boundary) for place in self.places)

    def single(self, index: int) -> tuple[Expr, ...]:
        """Return the profile b_i."""
        return tuple(self._sum([(self.members[index], 1.0)], place.on_boundary) for place in self.places)

    def integrand(self, function: Sequence[Expr]) -> Integrand:
        return sum((place.integrand(part) for place, part in zip(self.places, function, strict=True)), Integrand())

    def _sum(self, chosen: Sequence[tuple[Amplitude, float]], on_facets: bool) -> Expr:
        multiples = (
            Multiple(member.labels(on_facets), member.profile, value * member.scale, member.scale_error)
            for member, value in chosen
        )
        return self._sums.of(multiples, on_facets)

    def tested(
        self,
        function: Sequence[Expr],
        chosen: Sequence[int],
        accuracy: float,
        allowed: Floats | float,
        degree: int,
        within: Amplitude | None = None,
        effort: float = 1.0,
    ) -> Enclosed:
        """Enclose ∫ function × b_i for the chosen i. Collective.

        The integrator aims at a relative `accuracy`, plus the error `allowed`. The function may be known to vanish
        but `within` an amplitude's sets.
        """
        return self._integrals(function, lambda b: b, chosen, accuracy, allowed, degree, within, effort)

    def squared(self, weight: Sequence[Expr], accuracy: float, degree: int) -> Enclosed:
        """Enclose ∫ weight × b_i² for all i. Collective."""
        return self._integrals(weight, lambda b: b**2, range(len(self.members)), accuracy, 0.0, degree, None, 1.0)

    def _integrals(
        self,
        function: Sequence[Expr],
        of_profile: Callable[[Expr], Expr],
        chosen: Sequence[int],
        accuracy: float,
        allowed: Floats | float,
        degree: int,
        within: Amplitude | None,
        effort: float,
    ) -> Enclosed:
        mesh, comm = self.geometry.mesh, self.geometry.mesh.comm
        sums = [Interval(0.0, 0.0)] * len(chosen)
        for start in range(0, len(chosen), BATCH):
            batch = [self.members[index] for index in chosen[start : start + BATCH]]
            floors = np.broadcast_to(allowed, len(chosen))[start : start + BATCH]

            def tolerance(sizes: Floats, floors: Floats = floors) -> Floats:
                return accuracy * sizes + floors

            for place, factor in zip(self.places, function, strict=True):
                labels = frozenset[int]().union(*(member.labels(place.on_boundary) for member in batch))
                labels &= within.labels(place.on_boundary) if within else labels
                if factor is ZERO or not labels:
                    continue
                simplices = Simplices.of(mesh, self.geometry.watch, Subset(labels, place.on_boundary).mask(mesh))
                integrands = [factor * of_profile(self._sum([(member, 1.0)], place.on_boundary)) for member in batch]
                for row, integral in enumerate(
                    integrate(simplices, integrands, tolerance, degree, effort=effort), start
                ):
                    sums[row] += Interval.of_sum(comm, integral.values, integral.allowance)
        return Enclosed.of(sums)
