"""Integrands, and linear functionals, on the domain and its boundary."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from hpcocp.discretisation.geometry import Measure
from hpcocp.expressions.expression import ZERO, Expr, Vector, plus


class Integrand(Mapping[Measure, Expr]):
    """A sum of integrals, with one expression for each measure. Those that are not given are zero."""

    __array_ufunc__ = None  # numpy's numbers defer to the operators below

    def __init__(self, parts: Mapping[Measure, Expr] | None = None) -> None:
        self._parts = dict.fromkeys(Measure, ZERO) | dict(parts or {})

    def __getitem__(self, measure: Measure) -> Expr:
        return self._parts[measure]

    def __iter__(self) -> Iterator[Measure]:
        return iter(self._parts)

    def __len__(self) -> int:
        return len(self._parts)

    def __hash__(self) -> int:
        return hash(tuple(self._parts.values()))

    def __add__(self, other: "Integrand") -> "Integrand":
        return Integrand({measure: self[measure] + other[measure] for measure in Measure})

    def __sub__(self, other: "Integrand") -> "Integrand":
        return Integrand({measure: self[measure] - other[measure] for measure in Measure})

    def __rmul__(self, factor: float) -> "Integrand":
        return Integrand({measure: factor * self[measure] for measure in Measure})


@dataclass(frozen=True)
class Functional:
    """z ↦ (r₀, z) + (s₀, z)_ΓN − (A G, ∇z), where the load is (r₀, s₀) and G is the gradient.

    A load on Γ_D has no effect, as V₀ vanishes there.
    """

    load: Integrand
    gradient: Vector

    @classmethod
    def of_load(cls, load: Integrand, dimension: int) -> "Functional":
        return cls(load, (ZERO,) * dimension)

    @classmethod
    def zero(cls, dimension: int) -> "Functional":
        return cls.of_load(Integrand(), dimension)

    def __rmul__(self, factor: float) -> "Functional":
        return Functional(factor * self.load, tuple(factor * component for component in self.gradient))

    def __add__(self, other: "Functional | Integrand") -> "Functional":
        if isinstance(other, Integrand):
            return Functional(self.load + other, self.gradient)
        return Functional(self.load + other.load, plus(self.gradient, other.gradient))
