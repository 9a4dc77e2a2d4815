"""The quadratic model of the cost's terms about one state. Nothing here enters a bound. All collective."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from hpcocp.arrays import Floats
from hpcocp.discretisation.dofmap import MatrixTerm
from hpcocp.discretisation.lagrange import Lagrange
from hpcocp.expressions.expression import ONE, ZERO, Expr, greater
from hpcocp.parallel.collective import total
from hpcocp.problem.cost_terms.energy import EnergyTerm
from hpcocp.problem.cost_terms.flux import FluxTerm
from hpcocp.problem.cost_terms.soft_limit import SoftLimit
from hpcocp.problem.cost_terms.term import Norm, Term
from hpcocp.problem.linear_functional import Functional
from hpcocp.quadrature.rules import rule
from hpcocp.quadrature.simplices import Simplices
from hpcocp.solvers.optimisation.line_search import step_length
from hpcocp.solvers.pde.assembly import Assembly, Load
from hpcocp.solvers.pde.stiffness_matrix import ConductionTerms, MassTerms

TARGET_ACCURACY = 1e-4  # of the adjoint's load, relative to the discretisation error
LINE_SEARCH_DEGREE = 2  # above that of the squared state, for the rule on which a soft limit's step is chosen


@dataclass(frozen=True, eq=False)
class AdjointLoad:
    """A functional such as z ↦ Σ (C_j q − t_j, C_j z), by its moments."""

    load: Load
    gradient: Floats | None  # the `flux_moments` of the functional's gradient

    @classmethod
    def at(cls, assembly: Assembly, state: Expr, accuracy: float) -> "AdjointLoad":
        """Return the terms' load at a state."""
        loads = (term.adjoint_load(assembly.form, state) for term in assembly.problem.cost)
        return cls.of(assembly, sum(loads, Functional.zero(assembly.dimension)), accuracy)

    @classmethod
    def of(cls, assembly: Assembly, functional: Functional, accuracy: float) -> "AdjointLoad":
        gradient = None if set(functional.gradient) == {ZERO} else assembly.flux_moments(functional.gradient, accuracy)
        return cls(assembly.load(functional.load, accuracy), gradient)

    def __add__(self, other: "AdjointLoad") -> "AdjointLoad":
        gradients = [each.gradient for each in (self, other) if each.gradient is not None]
        return AdjointLoad(self.load + other.load, np.sum(gradients, axis=0) if gradients else None)

    def vector(self, assembly: Assembly) -> Floats:
        """Return its values on the basis of the state's space."""
        vector = assembly.load_vector(self.load)
        return vector if self.gradient is None else vector - assembly.gradient_vector(self.gradient)


class Observation:
    """The matrix M of Σ (C_j y, C_j z), for any Lagrange space. A soft limit counts where `state` passes it."""

    def __init__(self, assembly: Assembly, state: Expr) -> None:
        self._assembly, cells, cost = assembly, assembly.geometry.cells, assembly.problem.cost
        self._masses = [_mass(assembly, term, state) for term in cost if term.norm is not Norm.ENERGY]
        self._energy_weight = sum(term.weight.maximum for term in cost if _is_energy(term))
        in_gradient = [term.weight for term in cost if term.norm is Norm.ENERGY]
        weight = sum((each.times(assembly.mesh, ONE) for each in in_gradient), ZERO)
        self._conduction: ConductionTerms | None = None
        self.gradient_weights = np.zeros(len(cells))  # [cell]: the mean weight of the terms that see ∇y
        if weight is not ZERO:
            self.gradient_weights = assembly.moments(cells, [weight], 0)[0][:, 0] / cells.measures
            varies = any(each.values.constants(assembly.mesh) is None for each in in_gradient)
            constants = None if varies else self.gradient_weights
            self._conduction = ConductionTerms(assembly.form, weight, constants, assembly.degree, assembly.moments)

    def terms(self, space: Lagrange, factor: float = 1.0) -> list[MatrixTerm]:
        """Return the element matrices of factor × M."""
        terms = [term for mass in self._masses for term in mass.terms(space)]
        if self._conduction is not None:
            terms += self._conduction.terms(space)
        if self._energy_weight:
            terms += _scaled(self._assembly.symmetric_part.element_matrices.lower_order(space), self._energy_weight)
        return _scaled(terms, factor)

    def scale_unseen_mean(self, vector: Floats, factor: float) -> Floats:
        """Multiply the vector's mean by a factor, if the domain floats and M does not see constants."""
        mean = self._assembly.constant_part(vector) if sees_only_gradients(self._assembly) else 0.0
        return vector + (factor - 1) * mean if mean else vector

    @cached_property
    def typical_weights(self) -> tuple[float, float]:
        """The typical weights of y² and of |∇y|²_A, each taken where it is not zero.

        A weight on facets is spread over Ω.
        """
        assembly, cells = self._assembly, self._assembly.geometry.cells
        in_cells, on_facets = np.zeros(len(cells)), 0.0
        for mass in self._masses:
            simplices, weights = mass.simplices, np.maximum(mass.means, 0)
            if simplices.facets is None:
                in_cells[simplices.cells] += weights
            else:
                on_facets += total(assembly.comm, weights * simplices.measures) / total(assembly.comm, cells.measures)

        def typical(weights: Floats) -> float:
            extent = total(assembly.comm, cells.measures[weights > 0])
            return (total(assembly.comm, cells.measures @ np.sqrt(weights)) / extent) ** 2 if extent else 0.0

        return typical(in_cells) + on_facets, typical(np.maximum(self.gradient_weights, 0))


def _scaled(terms: list[MatrixTerm], factor: float) -> list[MatrixTerm]:
    return terms if factor == 1 else [term._replace(weights=factor * term.weights) for term in terms]


def _is_energy(term: Term) -> bool:
    return isinstance(term, EnergyTerm) or (isinstance(term, FluxTerm) and term.values is not None)


def _mass(assembly: Assembly, term: Term, state: Expr) -> MassTerms:
    mesh, values = assembly.mesh, term.weight.values
    simplices = Simplices.of(mesh, assembly.watch, term.weight.subset.mask(mesh))
    weight, constants, accuracy = values.on(mesh), values.constants(mesh), TARGET_ACCURACY
    if isinstance(term, SoftLimit):
        passed = sum((greater(overshoot, 0) for overshoot in term.overshoots(mesh, state).values()), ZERO)
        weight, constants, accuracy = weight * passed, None, np.inf
    return MassTerms(simplices, weight, constants, assembly.degree, partial(assembly.moments, accuracy=accuracy))


def soft_limits(assembly: Assembly) -> list[SoftLimit]:
    return [term for term in assembly.problem.cost if isinstance(term, SoftLimit)]


def sees_only_gradients(assembly: Assembly) -> bool:
    """Tell whether there are terms, and they stay the same when a constant is added to the state."""
    cost = assembly.problem.cost
    return bool(cost) and all(isinstance(term, FluxTerm) and term.values is None for term in cost)


def damped_length(assembly: Assembly, old: Expr, new: Expr, curvature: float) -> float:
    """Return how far to go from a model's state towards that of its minimiser, so that the true cost falls.

    `curvature` is half the model's second derivative along that line. Its slope at t is at most −2(1 − t) times that.
    """
    mesh, samples = assembly.mesh, []
    for term in soft_limits(assembly):
        simplices = Simplices.of(mesh, assembly.watch, term.weight.subset.mask(mesh))
        points, weights = rule(simplices.dimension, 2 * assembly.degree + LINE_SEARCH_DEGREE)
        for sign, overshoot in term.overshoots(mesh, old).items():
            weight, first, change = np.nan_to_num(
                simplices.sample(
                    [term.weight.values.on(mesh) * simplices.jacobian, overshoot, sign * (new - old)], points
                )
            )
            samples.append((weight * weights * simplices.measures[:, None], first, change))

    def descent(t: float) -> float:
        unforeseen = (
            np.sum(weight * change * (np.maximum(first + t * change, 0) - (first > 0) * (first + t * change)))
            for weight, first, change in samples
        )
        return (1 - t) * curvature - total(assembly.comm, list(unforeseen))

    return step_length(descent, curvature)
