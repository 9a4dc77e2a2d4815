"""Data that hold on every refinement of the first mesh."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from hpcocp import rounding
from hpcocp.arrays import Floats, Mask
from hpcocp.checks.case_splitting import split_into_cases
from hpcocp.checks.continuity import Continuity, check_in_h1
from hpcocp.checks.jumps import Crossings
from hpcocp.checks.subdivision import Pieces
from hpcocp.discretisation.geometry import Geometry
from hpcocp.errors import InputError
from hpcocp.expressions import bernstein
from hpcocp.expressions.branches import conditions
from hpcocp.expressions.expression import ONE, ZERO, Expr, Op, cellwise, ordered, polynomial, substitute, where
from hpcocp.expressions.tape import flatten
from hpcocp.mesh.mesh import ERROR, Mesh, Parts, facet_corners
from hpcocp.quadrature.simplices import Simplices

# Nested lists of numbers and text that stand for the meaning of a part of a problem, whatever its spelling.
# Stored runs hold hashes of them, so the digest of a problem that could be stated before must never change.
Digest = Any


class Datum(ABC):
    @abstractmethod
    def on(self, mesh: Mesh) -> Expr: ...

    @abstractmethod
    def digest(self) -> Digest: ...


@dataclass(frozen=True, eq=False)
class NamedDatum(Datum):
    """An entry of `[data]`. Expressions hold it as a leaf."""

    name: str
    field: Datum
    is_continuous: bool  # across the facets of the first mesh
    origin: Digest  # of the samples and options; the field's own last bits may differ between machines

    def on(self, mesh: Mesh) -> Expr:
        return self.field.on(mesh)

    def digest(self) -> Digest:
        return self.origin


def named_in(*expressions: Expr) -> dict[Expr, NamedDatum]:
    """Return the entries of `[data]` that the expressions use, by their leaves."""
    return {node: node.data for node in ordered(expressions) if node.op == Op.DATUM}


def on_mesh(expression: Expr, mesh: Mesh) -> Expr:
    """Replace each entry of `[data]` in the expression by the polynomial that it is on the mesh."""
    leaves = {leaf: named.on(mesh) for leaf, named in named_in(expression).items()}
    return substitute(expression, leaves) if leaves else expression


def in_h1(geometry: Geometry, cells: Simplices, expression: Expr, crossings: Crossings) -> Continuity:
    """Run `check_in_h1` on an expression that may name data. The returned function holds on any mesh. Collective."""
    leaves = {named.on(geometry.mesh): leaf for leaf, named in named_in(expression).items()}
    for named in named_in(expression).values():
        if not named.is_continuous:
            raise InputError(f"data.{named.name} may jump between cells, so it is not in H¹")
    finding, function = check_in_h1(geometry, cells, on_mesh(expression, geometry.mesh), crossings)
    return Continuity(finding, substitute(function, leaves) if leaves else function)


@dataclass(frozen=True)
class Formula(Datum):
    """One expression everywhere."""

    expression: Expr

    def on(self, mesh: Mesh) -> Expr:
        return on_mesh(self.expression, mesh)

    def digest(self) -> Digest:
        # Constants such as sin(1) may differ in the last bit between machines.
        listing = [(name, arguments, f"{number:.14g}") for name, arguments, number in flatten([self.expression])[0]]
        return listing + [named.digest() for named in named_in(self.expression).values()]


@dataclass(frozen=True)
class Piecewise(Datum):
    """One expression for each label of the cells, or of the boundary facets."""

    values: tuple[Expr, ...]
    on_facets: bool = False
    written: Digest = field(default=None, compare=False)  # the digest of the user's form, if this is `rewritten`

    @property
    def support(self) -> "Subset":
        """The labels whose expression is not plainly zero."""
        return Subset(frozenset(label for label, value in enumerate(self.values) if value is not ZERO), self.on_facets)

    @property
    def is_zero(self) -> bool:
        return not self.support.labels

    def constants(self, mesh: Mesh) -> Floats | None:
        """Return the values [cell] or [cell, facet], or None if the datum varies within a label."""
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
        return on_mesh(first, mesh)

    def parts(self, labels: frozenset[int]) -> dict[Expr, "Subset"]:
        """Divide these labels by their expression."""
        return {
            self.values[i]: Subset(frozenset(j for j in labels if self.values[j] is self.values[i]), self.on_facets)
            for i in sorted(labels)
        }

    def rewritten(self, rewrite: Callable[[Expr], Expr]) -> "Piecewise":
        """Return the datum with each expression in another form of the same function. The digest stays."""
        forms = {value: rewrite(value) for value in dict.fromkeys(self.values)}
        values = tuple(forms[value] for value in self.values)
        return self if values == self.values else Piecewise(values, self.on_facets, written=self.digest())

    def digest(self) -> Digest:
        return self.written or [[Formula(value).digest() for value in self.values], self.on_facets]


def with_visible_sign(geometry: Geometry, simplices: Simplices, coefficient: Expr) -> Expr:
    """Return the same function, split into cases if masks hide its sign from intervals. Collective."""
    if not conditions(coefficient):
        return coefficient
    (least,), _, _ = Pieces.whole(simplices).hull([on_mesh(coefficient, geometry.mesh)])
    return coefficient if least > 0 else split_into_cases(simplices, coefficient)


@dataclass(frozen=True)
class Field(Datum):
    """A polynomial on each cell of the first mesh. Its coefficients travel with the mesh."""

    name: str
    checksum: int

    @classmethod
    def added_to(cls, mesh: Mesh, name: str, coefficients: Floats) -> tuple["Field", Mesh]:
        """Return the field with Bernstein coefficients [cell, function], and the mesh that carries it. Collective."""
        carrier = mesh.with_field(name, coefficients)
        if degree := bernstein.degree_of(mesh.dimension, coefficients):
            amplification = np.abs(bernstein.from_nodal(mesh.dimension, degree)).sum(axis=0).max()
            errors = rounding.stored_field(amplification) * np.abs(coefficients).max(axis=1, keepdims=True)
            carrier = carrier.with_field(ERROR.format(name), errors)
        return cls(name, mesh.checksum(coefficients)), carrier

    def on(self, mesh: Mesh) -> Expr:
        coefficients = mesh.fields[self.name]
        if (known := _leaves.get(id(coefficients))) is not None:
            return known
        degree = bernstein.degree_of(mesh.dimension, coefficients)
        uncertainty = mesh.field_errors(self.name)
        _leaves[id(coefficients)] = leaf = polynomial(coefficients, degree, uncertainty if degree else None)
        return leaf

    def digest(self) -> Digest:
        return ["field", self.checksum]


# One leaf for each array, so that checks see two uses of a field as equal. A leaf keeps its array's id in use.
_leaves: "WeakValueDictionary[int, Expr]" = WeakValueDictionary()


@dataclass(frozen=True)
class FacetField(Datum):
    """A polynomial on each facet of the first mesh's cells. It is zero in the cells.

    Refinement carries cellwise polynomials only. So each facet of a cell has a field that extends its polynomial, and
    one for the barycentric coordinate that vanishes on it.
    """

    extensions: tuple[Field, ...]
    coordinates: tuple[Field, ...]

    @classmethod
    def added_to(cls, mesh: Mesh, name: str, coefficients: Floats) -> tuple["FacetField", Mesh]:
        """Return the field with coefficients [cell, facet, function], and the mesh that carries it. Collective."""
        d = mesh.dimension
        degree = bernstein.degree_of(d - 1, coefficients[:, 0])
        extensions, coordinates = [], []
        for facet, functions in enumerate(bernstein.on_facets(d, degree)):
            extended = np.zeros((mesh.local_cells, len(bernstein.lattice(d, degree))))
            extended[:, functions] = coefficients[:, facet]
            extension, mesh = Field.added_to(mesh, f"{name} on facet {facet}", extended)
            rising = np.tile(np.eye(d + 1)[facet], (mesh.local_cells, 1))
            coordinate, mesh = Field.added_to(mesh, f"{name} off facet {facet}", rising)
            extensions.append(extension)
            coordinates.append(coordinate)
        return cls(tuple(extensions), tuple(coordinates)), mesh

    def on(self, mesh: Mesh) -> Expr:
        constants, varying = np.zeros(mesh.boundaries.labels.shape), ZERO
        for extension, coordinate in zip(self.extensions, self.coordinates, strict=True):
            lies_on_it = ~mesh.fields[coordinate.name][:, facet_corners(mesh.dimension)].any(axis=2)
            if mesh.fields[extension.name].shape[1] == 1:
                constants = np.where(lies_on_it, mesh.fields[extension.name], constants)
            else:
                varying = where(cellwise(lies_on_it), extension.on(mesh), varying)
        return cellwise(constants) if varying is ZERO else varying

    def digest(self) -> Digest:
        return [extension.digest() for extension in self.extensions]


@dataclass(frozen=True)
class Subset:
    """Some of the cells, or some of the boundary facets."""

    labels: frozenset[int]
    on_facets: bool = False

    @classmethod
    def whole(cls, mesh: Mesh, on_facets: bool = False) -> "Subset":
        return cls(frozenset(range(_parts(mesh, on_facets).count)), on_facets)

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
