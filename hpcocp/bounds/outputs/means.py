"""The outputs that weigh the state's values with a profile: means, integrals and sensors. All collective.

Each profile is integrated once on a mesh, against the Bernstein basis. That gives the output of any polynomial.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcocp import rounding
from hpcocp.arrays import Floats, Integers, frozen, read_only
from hpcocp.bounds.outputs import sensors
from hpcocp.discretisation.geometry import LOADED, Geometry, Measure
from hpcocp.errors import SolverError
from hpcocp.expressions import bernstein
from hpcocp.expressions.expression import ZERO, Expr, Op, where
from hpcocp.parallel.collective import reduced, total
from hpcocp.problem.amplitudes import Enclosed
from hpcocp.problem.data import on_mesh
from hpcocp.problem.linear_functional import Integrand
from hpcocp.problem.outputs import Mean, Output, Sensor
from hpcocp.problem.profile_sums import Multiple, ProfileSums
from hpcocp.quadrature.integrator import Integral, integrate, relative
from hpcocp.quadrature.simplices import Simplices

NORM_ACCURACY = 0.01
# Of the profiles' integrals. Bounds are linear in their errors, so that is relative to the squared resolution.
SHARE, FINEST, COARSEST = 1e-3, 1e-13, 1e-6
# A sensor's kink is dear to integrate, and its dual solution is only as good as the cells that it covers.
SENSOR_SHARE, COARSEST_SENSOR, CELLS_BESIDE = 0.1, 1e-4, 8


@dataclass(frozen=True, eq=False)
class Patch:
    """Some simplices of one measure, on each of which `profile` is that of one output."""

    measure: Measure
    rows: Integers  # among the measure's simplices
    simplices: Simplices
    owners: Integers  # the outputs' numbers
    profile: Expr
    accuracy: float  # that its integrals aim at, relatively

    def __post_init__(self) -> None:
        frozen((self.rows, self.owners))


class Means:
    """The functionals ℓ_k(z) = scale_k × ∫ profile_k × z. Arrays have an entry for each output, flows included."""

    def __init__(
        self, outputs: Sequence[Output], geometry: Geometry, degree: int, resolution: float, finer: float = 1.0
    ) -> None:
        """Integrate the profiles against the basis of `degree`. `resolution` is about a state's relative error.

        The integrals are so many times `finer` than that calls for.
        """
        self._finer = finer
        self._geometry, self._comm, self._count = geometry, geometry.mesh.comm, len(outputs)
        self._degree, self._resolution, self._sums = degree, resolution, ProfileSums(geometry.mesh)
        self.accuracy = max(min(SHARE * resolution**2, COARSEST) / finer, FINEST)
        quantities = [output.quantity for output in outputs]
        self._means = {k: each for k, each in enumerate(quantities) if isinstance(each, Mean)}
        self._sensors = {k: each for k, each in enumerate(quantities) if isinstance(each, Sensor)}
        self._sensor_cells = frozen(sensors.cells_of_sensors(geometry, self._sensors)) if self._sensors else None
        self.patches = tuple(self._patches())
        self.integrals = tuple(self._integrated(patch, patch.profile, degree) for patch in self.patches)
        for integral in self.integrals:
            frozen(tuple(vars(integral).values()))

        self._is_mean = frozen(np.array([each.kind in ("mean", "sensor") for each in quantities]))
        sums = self._by_output([(each.values, _allowance(each)) for each in self.integrals])
        least = np.abs(sums.centre) - sums.radius
        for k in np.flatnonzero(self._is_mean & ~(least > 0)).tolist():
            raise SolverError(f"the integral of the profile of {outputs[k].key} cannot be told from zero")
        self.scales = frozen(1 / np.where(self._is_mean, sums.centre, 1.0))
        errors = np.divide(sums.radius, least, out=np.zeros(self._count), where=self._is_mean)
        self._scale_errors = frozen((errors + 2 * rounding.ROUNDOFF) * rounding.upwards(3))  # with one product

    def _patches(self) -> Iterator[Patch]:
        geometry, mesh = self._geometry, self._geometry.mesh
        for k, mean in self._means.items():
            for measure in (Measure.NEUMANN, Measure.DIRICHLET) if mean.subset.on_facets else (Measure.CELLS,):
                whole = geometry.simplices[measure]
                rows = np.flatnonzero(whole.pick(mean.subset.mask(mesh)))
                yield Patch(
                    measure, rows, whole.subset(rows), np.full(len(rows), k), on_mesh(mean.profile, mesh), self.accuracy
                )
        if self._sensor_cells is None:
            return
        covered = max(total(self._comm, len(self._sensor_cells[0])) / len(self._sensors) / CELLS_BESIDE, 1)
        accuracy = min(SENSOR_SHARE * self._resolution, COARSEST_SENSOR) * covered ** (
            -self._degree / geometry.dimension
        )
        for cells, owners in sensors.layers(geometry, *self._sensor_cells):
            profile = sensors.profile(geometry, self._sensors, cells, owners)
            yield Patch(
                Measure.CELLS, cells, geometry.cells.subset(cells), owners, profile, max(accuracy / self._finer, FINEST)
            )

    def _integrated(self, patch: Patch, integrand: Expr, moments: int = 0, accuracy: float | None = None) -> Integral:
        tolerance, effort = relative(accuracy or patch.accuracy), sensors.effort_for(len(self._sensors))
        return integrate(patch.simplices, [integrand], tolerance, self._degree, moments=moments, effort=effort)[0]

    def _by_output(self, parts: Sequence[tuple[Floats, Floats]]) -> Enclosed:
        """Sum values and their errors, which each patch gives for its simplices, over each output."""
        sums = np.zeros((4, self._count))
        for patch, (values, errors) in zip(self.patches, parts, strict=True):
            for row, terms in zip(sums, (values, errors, np.abs(values), None), strict=True):
                row += np.bincount(patch.owners, terms, self._count)
        centre, radius, size, count = reduced(self._comm, sums)
        summing = (count + 2) * rounding.ROUNDOFF  # no term goes through more additions than there are terms
        return Enclosed(centre, (radius + summing * (size + radius)) * (1 + 2 * summing))

    def of(self, function: Expr) -> Enclosed:
        """Enclose the ℓ_k of a function. Taking a mean's own level off keeps the profile's error from scaling that."""
        levels = np.where(self._is_mean, self.scales * self._weighted(function, np.zeros(self._count)).centre, 0.0)
        centre, radius = self._weighted(function, levels)
        values = levels + self.scales * centre
        errors = np.abs(self.scales) * (radius + self._scale_errors * (np.abs(centre) + radius))
        return Enclosed(values, (errors + rounding.ROUNDOFF * np.abs(values)) * rounding.upwards(5))

    def _weighted(self, function: Expr, levels: Floats) -> Enclosed:
        """Enclose ∫ profile_k × (function − level_k)."""
        parts = []
        for patch, integral in zip(self.patches, self.integrals, strict=True):
            if function.op == Op.POLYNOMIAL:
                field = patch.simplices.restrict(function.data)
                parts.append(self._by_moments(patch, integral, field, levels[patch.owners]))
            else:
                level = patch.simplices.constants(levels[patch.owners], self._geometry.mesh)
                found = self._integrated(patch, patch.profile * (function - level))
                parts.append((found.values, found.allowance))
        return self._by_output(parts)

    def _by_moments(
        self, patch: Patch, integral: Integral, field: bernstein.Polynomial, levels: Floats
    ) -> tuple[Floats, Floats]:
        """Return ∫ profile × (field − level) on each simplex, and its error."""
        changes = field.coefficients - levels[:, None]
        raised = changes @ bernstein.elevation(patch.simplices.dimension, field.degree, self._degree)
        largest, sizes = np.abs(changes).max(axis=1, initial=0), np.abs(integral.moments).sum(axis=1)
        # The difference, raising the degree, and the sum of the products.
        noise = (rounding.ROUNDOFF + 2 * rounding.restriction(raised.shape[1])) * largest
        errors = integral.allowance * (largest + noise) + sizes * noise
        if field.uncertainty is not None:  # a profile may change its sign within a simplex, so Cauchy and Schwarz
            measures = patch.simplices.most_measures * (1 + rounding.measure(patch.simplices.conditioning))
            errors += field.uncertainty * np.sqrt(measures * self._squares[patch.owners])
        return np.einsum("sf,sf->s", integral.moments, raised), errors * rounding.upwards(raised.shape[1] + 4)

    @cached_property
    @read_only
    def _squares(self) -> Floats:
        """Upper bounds on ∫ profile_k²."""
        found = (self._integrated(each, each.profile**2, accuracy=NORM_ACCURACY) for each in self.patches)
        centre, radius = self._by_output([(each.values, each.allowance) for each in found])
        return np.maximum(centre + radius, 0) * rounding.upwards()

    @property
    def norms(self) -> Floats:
        """Numbers with |ℓ_k(z)| ≤ norm_k × ‖z‖, in L² on the output's patches."""
        return np.sqrt(self._squares) * np.abs(self.scales) * (1 + self._scale_errors) * rounding.upwards(4)

    def heaviest(self, weights: Floats) -> dict[Measure, Floats]:
        """Return on each simplex the sum of the weights of the outputs that reach it, rounded up."""
        found = {measure: np.zeros(len(self._geometry.simplices[measure])) for measure in LOADED}
        for patch in self.patches:
            if patch.measure in found:
                found[patch.measure][patch.rows] += weights[patch.owners]
        return {measure: sums * rounding.upwards(len(self.patches)) for measure, sums in found.items()}

    def load(self, slopes: Floats) -> Integrand:
        """Return the load of z ↦ Σ γ_k ℓ_k(z) on V₀, for the `slopes` γ."""
        factors, loads = slopes * self.scales, {}
        for measure, on_facets in ((Measure.CELLS, False), (Measure.NEUMANN, True)):
            multiples = (
                Multiple(mean.subset.labels, mean.profile, float(factors[k]), float(self._scale_errors[k]))
                for k, mean in self._means.items()
                if slopes[k] and mean.subset.on_facets == on_facets
            )
            loads[measure] = self._sums.of(multiples, on_facets)
        return Integrand(loads) + Integrand({Measure.CELLS: self._load_of_sensors(factors)})

    def _load_of_sensors(self, factors: Floats) -> Expr:
        if self._sensor_cells is None:
            return ZERO
        geometry, errors, load = self._geometry, np.abs(factors) * self._scale_errors, ZERO
        counted = factors[self._sensor_cells[1]] != 0
        for cells, owners in sensors.layers(geometry, *(each[counted] for each in self._sensor_cells)):
            factor, error, is_reached = (
                sensors.on_cells(geometry, cells, each[owners]) for each in (factors, errors, factors != 0)
            )
            profile = sensors.profile(geometry, self._sensors, cells, owners)
            load += where(is_reached, (factor + error * self._sums.doubt) * profile, 0)
        return load


def _allowance(integral: Integral) -> Floats:
    """Bound the error of the sum of the moments."""
    summing = integral.moments.shape[1] * rounding.ROUNDOFF
    return (integral.allowance + summing * np.abs(integral.moments).sum(axis=1)) * rounding.upwards(2)
