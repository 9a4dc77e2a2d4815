"""The conductivity A, and the constant matrices A_K ≤ A that the local constants need."""

from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np

from hpcocp import rounding
from hpcocp.arrays import Floats
from hpcocp.checks.coefficient_bounds import Least, least_factors
from hpcocp.checks.subdivision import Pieces, generic_point
from hpcocp.discretisation.geometry import Geometry
from hpcocp.discretisation.metric import Metric
from hpcocp.errors import InputError
from hpcocp.expressions.expression import ZERO, Expr, Vector, cellwise, constant, dot, where
from hpcocp.mesh.mesh import Mesh
from hpcocp.parallel.collective import anywhere, smallest
from hpcocp.problem.data import Digest, Formula, Piecewise

Tensor = tuple[Vector, ...]  # a symmetric matrix, by rows

MOST_ANISOTROPY = 1e12
LEAST_CONDUCTIVITY = 1e-100
TRUSTED_INVERSE = 1e-6  # the largest relative rounding error with which the formula for A⁻¹ is used on a cell


def isotropic(value: Expr, dimension: int) -> Tensor:
    return tuple(tuple(value if i == j else ZERO for j in range(dimension)) for i in range(dimension))


def constant_tensor(matrix: Floats) -> Tensor:
    return tuple(tuple(map(constant, row)) for row in matrix)


@dataclass(frozen=True)
class Conductivity:
    tensors: tuple[Tensor, ...]  # one for each label of the cells
    floor: float = 0.0  # if A varies, `shown_definite` finds this number below all its eigenvalues
    written: Digest = field(default=None, compare=False)  # the digest of the user's form, if its masks were rewritten

    is_zero = False

    @property
    def constants(self) -> Floats | None:
        """The matrices [label, axis, axis], or None if A varies within a label."""
        if not all(entry.is_constant for tensor in self.tensors for row in tensor for entry in row):
            return None
        return np.array([[[entry.value for entry in row] for row in tensor] for tensor in self.tensors])

    @property
    def is_one_formula(self) -> bool:
        return len(set(self.tensors)) == 1

    def digest(self) -> Digest:
        if self.written is not None:
            return self.written
        if (constants := self.constants) is not None:
            return constants.tolist()
        return [[Formula(entry).digest() for row in tensor for entry in row] for tensor in self.tensors]

    def on(self, mesh: Mesh) -> Tensor:
        piecewise = cache(lambda values: Piecewise(values).on(mesh))  # equal entries become one expression
        return tuple(tuple(map(piecewise, zip(*rows, strict=True))) for rows in zip(*self.tensors, strict=True))

    def shown_definite(self, geometry: Geometry) -> "Conductivity":
        """Prove that a varying A is definite, and return it with its floor. Otherwise refuse it. Collective."""
        cells, tensor = geometry.cells, self.on(geometry.mesh)
        quality = "positive" if _is_isotropic(tensor) else "positive definite"
        shapes, found = _least(geometry, tensor, positive=True)
        if anywhere(cells.comm, refuted := np.isfinite(found.seen) & (found.seen < 0)):
            raise InputError(f"it is not {quality} near {cells.place_of_largest(refuted)}")
        floors = found.proved / shapes.largest_resistivity
        if anywhere(cells.comm, doubted := ~(floors >= LEAST_CONDUCTIVITY)):
            place = cells.place_of_largest(np.where(doubted, -found.seen, -np.inf))
            raise InputError(f"it cannot be shown to be {quality} near {place}")
        return replace(self, floor=smallest(cells.comm, floors) * (1 - rounding.least_eigenvalue(MOST_ANISOTROPY)))

    def least(self, geometry: Geometry) -> Metric:
        """Return matrices A_K ≤ A, each of which holds all over its cell. Collective."""
        if (constants := self.constants) is not None:
            return Metric(geometry, constants, geometry.mesh.regions.labels)
        shapes, found = _least(geometry, self.on(geometry.mesh), positive=False)
        from_floor = self.floor / np.linalg.eigvalsh(shapes.matrices)[shapes.kinds, -1]
        return shapes.scaled(np.maximum(found.proved, from_floor) / rounding.upwards())

    def resistivity(self, least: Metric) -> tuple[Tensor, Floats | float]:
        """Return a matrix that is at least A⁻¹, and the relative rounding error of a squared length in it. Collective.

        It is A⁻¹ itself, but for cells on which intervals cannot bound the formula for that. There it is A_K⁻¹.
        """
        geometry, error = least.geometry, rounding.metric(least.anisotropy)
        if (constants := self.constants) is not None:
            return Conductivity(tuple(map(constant_tensor, np.linalg.inv(constants)))).on(geometry.mesh), error
        tensor, d = self.on(geometry.mesh), geometry.dimension
        inverse = _inverse(tensor)
        lower, upper, noise = Pieces.whole(geometry.cells).ranges(
            [entry for row in (*tensor, *inverse) for entry in row]
        )
        sizes = np.maximum(-lower, upper)
        # Each matrix's norm is at most d times its largest entry. The product with a vector has 2d + 2 roundings.
        with np.errstate(invalid="ignore", over="ignore"):
            inverse_noise = (noise + (2 * d + 2) * rounding.ROUNDOFF * sizes)[d * d :].max(axis=0)
            own_error = d**2 * sizes[: d * d].max(axis=0) * inverse_noise
        # A pivot that overflows makes the inverse zero.
        trusted = (own_error <= TRUSTED_INVERSE) & np.all(lower[d * d :][:: d + 1] > 0, axis=0)
        if not anywhere(geometry.cells.comm, ~trusted):
            return inverse, own_error
        choice, constants = cellwise(trusted), least.resisted(np.repeat(np.eye(d)[..., None], len(trusted), axis=2))
        rows = (zip(*each, strict=True) for each in zip(inverse, constants, strict=True))
        mixed = tuple(tuple(where(choice, entry, cellwise(values)) for entry, values in row) for row in rows)
        return mixed, np.where(trusted, own_error, error)


def _is_isotropic(tensor: Tensor) -> bool:
    return tensor == isotropic(tensor[0][0], len(tensor))


def _least(geometry: Geometry, tensor: Tensor, positive: bool) -> tuple[Metric, Least]:
    """Find a matrix C on each cell, and a θ with θC ≤ A. C is A at one point, or the identity if A is a number."""
    cells, d = geometry.cells, geometry.dimension
    if _is_isotropic(tensor):
        found = least_factors(geometry, cells, [tensor[0][:1]], np.ones((len(cells), 1, 1)), positive)
        return Metric(geometry, np.eye(d)[None], np.zeros(len(cells), dtype=np.int32)), found
    sampled = cells.sample([entry for row in tensor for entry in row], generic_point(d)[None])
    shapes = np.nan_to_num(sampled[..., 0].T.reshape(-1, d, d), posinf=0, neginf=0)
    values = np.linalg.eigvalsh(shapes)
    shapes[~(values[:, 0] * MOST_ANISOTROPY > np.abs(values[:, -1]))] = np.eye(d)
    return Metric(geometry, shapes, np.arange(len(cells))), least_factors(geometry, cells, tensor, shapes, positive)


def _inverse(a: Tensor) -> Tensor:
    """Invert by elimination. A determinant would vary far more than the pivots do, and so widen the integrals."""
    pivot, (first, *others) = 1 / a[0][0], a
    if not others:
        return ((pivot,),)
    factors = [entry * pivot for entry in first[1:]]
    schur = [[row[j + 1] - row[0] * factors[j] for j in range(len(others))] for row in others]
    rest = _inverse(tuple(tuple(schur[min(i, j)][max(i, j)] for j in range(len(others))) for i in range(len(others))))
    border = [-dot(row, factors) for row in rest]
    return (pivot - dot(border, factors), *border), *((entry, *row) for entry, row in zip(border, rest, strict=True))
