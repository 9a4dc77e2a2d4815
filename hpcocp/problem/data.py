"""Data that hold on every refinement of the first mesh."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcocp import rounding
from hpcocp.arrays import Floats, Mask
from hpcocp.fields import bernstein
from hpcocp.fields.expression import ONE, ZERO, Expr, cellwise, polynomial, where
from hpcocp.fields.tape import flatten
from hpcocp.mesh.mesh import Mesh, Parts

# Nested lists of numbers and text that stand for the meaning of a part of a problem, whatever its spelling.
# Stored runs hold hashes of them, so the digest of a problem that could be stated before must never change.
Digest = Any


class Datum(ABC):
    @abstractmethod
    def on(self, mesh: Mesh) -> Expr: ...

    @abstractmethod
    def digest(self) -> Digest: ...


@dataclass(frozen=True)
class Formula(Datum):
    """One expression everywhere."""

    expression: Expr

    def on(self, mesh: Mesh) -> Expr:
        return self.expression

    def digest(self) -> Digest:
        # Constants such as sin(1) may differ in the last bit between machines.
        return [(name, arguments, f"{number:.14g}") for name, arguments, number in flatten([self.expression])[0]]


@dataclass(frozen=True)
class Piecewise(Datum):
    """One expression for each label of the cells, or of the boundary facets."""

    values: tuple[Expr, ...]
    on_facets: bool = False

    @property
    def support(self) -> "Subset":
        """The labels whose expression is not plainly zero."""
        return Subset(frozenset(label for label, value in enumerate(self.values) if value is not ZERO), self.on_facets)

    @property
    def is_zero(self) -> bool:
        return not self.support.labels

    def constants(self, mesh: Mesh) -> Floats | None:
        """Its value on each cell, or on each facet of each cell. None if it varies within a label."""
        if not all(value.is_constant for value in self.values):
            return None
        return np.array([value.value for value in self.values])[_parts(mesh, self.on_facets).labels]

    def on(self, mesh: Mesh) -> Expr:
        labels = _parts(mesh, self.on_facets).labels
        first, *others = dict.fromkeys(self.values)
        if others and (constants := self.constants(mesh)) is not None:
            return cellwise(constants)
        for value in others:
            first = where(cellwise(np.array([other is value for other in self.values])[labels]), value, first)
        return first

    def parts(self, labels: frozenset[int]) -> dict[Expr, "Subset"]:
        """These labels, divided by their expression."""
        return {
            self.values[i]: Subset(frozenset(j for j in labels if self.values[j] is self.values[i]), self.on_facets)
            for i in sorted(labels)
        }

    def digest(self) -> Digest:
        return [[Formula(value).digest() for value in self.values], self.on_facets]


@dataclass(frozen=True)
class Field(Datum):
    """A polynomial on each cell of the first mesh. Its coefficients travel with the mesh."""

    name: str
    checksum: int

    @classmethod
    def added_to(cls, mesh: Mesh, name: str, coefficients: Floats) -> tuple["Field", Mesh]:
        """The field with Bernstein coefficients [cell, function], and the mesh that carries it. Collective."""
        return cls(name, mesh.checksum(coefficients)), mesh.with_field(name, coefficients)

    def on(self, mesh: Mesh) -> Expr:
        coefficients = mesh.fields[self.name]
        degree = bernstein.degree_of(mesh.dimension, coefficients)
        amplification = np.abs(bernstein.from_nodal(mesh.dimension, degree)).sum(axis=0).max()
        uncertainty = rounding.stored_field(amplification) * np.abs(coefficients).max(axis=1)
        return polynomial(coefficients, degree, uncertainty if degree else None)

    def digest(self) -> Digest:
        return ["field", self.checksum]


@dataclass(frozen=True)
class Subset:
    """Some of the cells, or some of the boundary facets."""

    labels: frozenset[int]
    on_facets: bool = False

    def mask(self, mesh: Mesh) -> Mask:
        return _parts(mesh, self.on_facets).mask(self.labels)

    def indicator(self, mesh: Mesh) -> Expr:
        count = _parts(mesh, self.on_facets).count
        return Piecewise(tuple(ONE if i in self.labels else ZERO for i in range(count)), self.on_facets).on(mesh)

    def is_domain(self, mesh: Mesh) -> bool:
        return not self.on_facets and len(self.labels) == mesh.regions.count

    def __le__(self, other: "Subset") -> bool:
        return self.on_facets == other.on_facets and self.labels <= other.labels

    def digest(self) -> Digest:
        return [sorted(self.labels), self.on_facets]


def _parts(mesh: Mesh, on_facets: bool) -> Parts:
    return mesh.boundaries if on_facets else mesh.regions
