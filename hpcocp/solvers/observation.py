"""The quadratic model of the cost's terms about one state. Nothing here enters a bound. All collective."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcocp.arrays import Floats
from hpcocp.discretisation.lagrange import Lagrange
from hpcocp.discretisation.unknowns import MatrixTerm
from hpcocp.fields import bernstein
from hpcocp.fields.expression import ONE, ZERO, Expr, greater
from hpcocp.parallel.collective import total
from hpcocp.problem.terms.energy import EnergyTerm
from hpcocp.problem.terms.flux import FluxTerm
from hpcocp.problem.terms.soft_limit import SoftLimit
from hpcocp.problem.terms.term import Norm, Term
from hpcocp.quadrature.rules import rule
from hpcocp.quadrature.simplices import Simplices
from hpcocp.solvers.coefficients import of_tensor
from hpcocp.solvers.level import Level, Load
from hpcocp.solvers.roots import step_length

TARGET_ACCURACY = 1e-4  # of the adjoint's load, relative to the discretisation error
LINE_SEARCH_DEGREE = 2  # above that of the squared state, for the rule on which a soft limit's step is chosen


@dataclass(frozen=True, eq=False)
class AdjointLoad:
    """z ↦ Σ (C_j q − t_j, C_j z), by its moments."""

    load: Load
    gradient: Floats | None  # the `flux_moments` of the functional's gradient

    @classmethod
    def at(cls, level: Level, state: Expr, accuracy: float) -> "AdjointLoad":
        first, *others = (term.adjoint_load(level.form, state) for term in level.problem.cost)
        functional = sum(others, first)
        gradient = None if set(functional.gradient) == {ZERO} else level.flux_moments(functional.gradient, accuracy)
        return cls(level.load(functional.load, accuracy), gradient)

    def vector(self, level: Level) -> Floats:
        vector = level.load_vector(self.load)
        return vector if self.gradient is None else vector - level.gradient_vector(self.gradient)


class Observation:
    """The matrix M of Σ (C_j y, C_j z), for any Lagrange space. A soft limit counts where `state` passes it."""

    def __init__(self, level: Level, state: Expr) -> None:
        self._level, cells, cost = level, level.geometry.cells, level.problem.cost
        self._masses = [_mass(level, term, state) for term in cost if term.norm is not Norm.ENERGY]
        self._absorbed = sum(term.weight.heaviest for term in cost if _is_energy(term))
        in_gradient = [term.weight for term in cost if term.norm is Norm.ENERGY]
        weight = sum((each.times(level.mesh, ONE) for each in in_gradient), ZERO)
        self._conduction: Floats | None = None
        self.gradient_weights = np.zeros(len(cells))  # [cell]: the mean weight of the terms that see ∇y
        if weight is not ZERO:
            self.gradient_weights = level.moments(cells, [weight], 0)[0][:, 0] / cells.measures
            varies = level.form.operator.conductivity.constants is None or any(
                each.values.constants(level.mesh) is None for each in in_gradient
            )
            self._conduction = (
                of_tensor(level.form, level.degree, level.moments, weight)
                if varies
                else level.form.metric.stiffness_weights * self.gradient_weights[:, None]
            )

    def terms(self, space: Lagrange, factor: float = 1.0) -> list[MatrixTerm]:
        """Of factor × M."""
        level, terms = self._level, []
        for simplices, moments in self._masses:
            lowering = bernstein.elevation(simplices.dimension, 2 * space.degree, 2 * level.degree)
            terms += space.mass(simplices, moments @ lowering.T if moments.ndim == 2 else moments)
        if (conduction := self._conduction) is not None:
            lowering = bernstein.elevation(level.dimension, 2 * space.degree - 2, 2 * level.degree - 2)
            terms.append(space.stiffness(conduction @ lowering.T if conduction.ndim == 3 else conduction))
        if self._absorbed:
            terms += [
                term._replace(weights=self._absorbed * term.weights) for term in level.coefficients.absorption(space)
            ]
        return terms if factor == 1 else [term._replace(weights=factor * term.weights) for term in terms]

    @cached_property
    def typical_weights(self) -> tuple[float, float]:
        """Of y² in the cells, with that of the facets spread over Ω; and of |∇y|²_A. Each is of where it counts."""
        level, cells = self._level, self._level.geometry.cells
        in_cells, on_facets = np.zeros(len(cells)), 0.0
        for simplices, moments in self._masses:
            integrals = np.maximum(moments.sum(axis=1) if moments.ndim == 2 else moments, 0)
            if simplices.facets is None:
                in_cells[simplices.cells] += integrals / simplices.measures
            else:
                on_facets += total(level.comm, integrals) / total(level.comm, cells.measures)

        def typical(weights: Floats) -> float:
            extent = total(level.comm, cells.measures[weights > 0])
            return (total(level.comm, cells.measures @ np.sqrt(weights)) / extent) ** 2 if extent else 0.0

        return typical(in_cells) + on_facets, typical(np.maximum(self.gradient_weights, 0))


def _is_energy(term: Term) -> bool:
    return isinstance(term, EnergyTerm) or (isinstance(term, FluxTerm) and term.values is not None)


def _mass(level: Level, term: Term, state: Expr) -> tuple[Simplices, Floats]:
    """The term's simplices, and what `Lagrange.mass` needs of its weight on them."""
    mesh, weight = level.mesh, term.weight
    simplices = Simplices.of(mesh, level.watch, weight.subset.mask(mesh))
    if isinstance(term, SoftLimit):
        passed = sum((greater(overshoot, 0) for overshoot in term.overshoots(mesh, state).values()), ZERO)
        return simplices, level.moments(simplices, [weight.values.on(mesh) * passed], 2 * level.degree, np.inf)[0]
    if (constants := weight.values.constants(mesh)) is not None:
        return simplices, simplices.pick(constants) * simplices.measures
    return simplices, level.moments(simplices, [weight.values.on(mesh)], 2 * level.degree, TARGET_ACCURACY)[0]


def soft_limits(level: Level) -> list[SoftLimit]:
    return [term for term in level.problem.cost if isinstance(term, SoftLimit)]


def damped_length(level: Level, old: Expr, new: Expr, curvature: float) -> float:
    """How far to go from the state of a model towards the state of its minimiser, so that the true cost falls.

    `curvature` is half the model's second derivative along that line. Its slope at t is at most −2(1 − t) times that.
    """
    mesh, samples = level.mesh, []
    for term in soft_limits(level):
        simplices = Simplices.of(mesh, level.watch, term.weight.subset.mask(mesh))
        points, weights = rule(simplices.dimension, 2 * level.degree + LINE_SEARCH_DEGREE)
        for sign, overshoot in term.overshoots(mesh, old).items():
            weight, first, change = np.nan_to_num(
                simplices.sample([term.weight.values.on(mesh), overshoot, sign * (new - old)], points)
            )
            samples.append((weight * weights * simplices.measures[:, None], first, change))

    def descent(t: float) -> float:
        unforeseen = (
            np.sum(weight * change * (np.maximum(first + t * change, 0) - (first > 0) * (first + t * change)))
            for weight, first, change in samples
        )
        return (1 - t) * curvature - total(level.comm, list(unforeseen))

    return step_length(descent, curvature)
