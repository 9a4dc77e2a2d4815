"""Integrands, and linear functionals, on the domain and its boundary."""

from dataclasses import dataclass

from hpcocp.fields.expression import ZERO, Expr, Vector


@dataclass(frozen=True)
class Density:
    """Stands for ∫_Ω cells + ∫_ΓN facets + ∫_ΓD held. In a load the last has no effect, as V₀ vanishes there."""

    cells: Expr = ZERO
    facets: Expr = ZERO
    held: Expr = ZERO

    def __add__(self, other: "Density") -> "Density":
        return Density(self.cells + other.cells, self.facets + other.facets, self.held + other.held)

    def __sub__(self, other: "Density") -> "Density":
        return Density(self.cells - other.cells, self.facets - other.facets, self.held - other.held)

    def __rmul__(self, factor: float) -> "Density":
        return Density(factor * self.cells, factor * self.facets, factor * self.held)


@dataclass(frozen=True)
class Functional:
    """z ↦ (r₀, z) + (s₀, z)_ΓN − (A G, ∇z), where the load is (r₀, s₀) and G is the gradient."""

    load: Density
    gradient: Vector

    @classmethod
    def of_load(cls, load: Density, dimension: int) -> "Functional":
        return cls(load, (ZERO,) * dimension)

    def __add__(self, other: "Functional | Density") -> "Functional":
        if isinstance(other, Density):
            return Functional(self.load + other, self.gradient)
        gradient = tuple(a + b for a, b in zip(self.gradient, other.gradient, strict=True))
        return Functional(self.load + other.load, gradient)
