"""The weighted L² norms in which the intervals need an error: those of the terms, the control and the outputs."""

from dataclasses import dataclass

import numpy as np

from hpcocp.arrays import Floats
from hpcocp.discretisation.geometry import Geometry, Measure
from hpcocp.expressions.expression import ONE, Expr, where
from hpcocp.mesh.mesh import Mesh
from hpcocp.problem.cost_terms.term import CONTROL_LABEL, Norm, Term
from hpcocp.problem.data import Piecewise, Subset
from hpcocp.problem.linear_functional import Integrand
from hpcocp.problem.operator import largest_values
from hpcocp.problem.outputs import OUTPUTS_LABEL, Flow, Mean
from hpcocp.problem.problem import Problem
from hpcocp.quadrature.simplices import Simplices

_IN_CELLS, _ON_FACETS = "\tin cells", "\ton facets"  # endings of names. No term's label holds a tab


@dataclass(frozen=True)
class WeightedNorm:
    """The norm ‖z‖²_S = ∫_S w z², for z in V₀. So Γ_D is no part of S."""

    name: str  # under which a run stores its constants
    subset: Subset
    weight: Piecewise
    maximum: float

    @property
    def measure(self) -> Measure:
        return Measure.NEUMANN if self.subset.on_facets else Measure.CELLS

    def simplices(self, geometry: Geometry) -> Simplices:
        mask = self.subset.mask(geometry.mesh)
        if self.subset.on_facets:
            mask = mask.copy()
            mask[geometry.dirichlet.cells, geometry.dirichlet.facets] = False
        return Simplices.of(geometry.mesh, geometry.watch, mask)

    def largest_weights(self, geometry: Geometry, simplices: Simplices) -> Floats:
        """Return w_K ≥ w, on each of the norm's `simplices`. Collective."""
        return np.clip(largest_values(geometry, simplices, self.weight), 0, self.maximum)

    def integrand(self, mesh: Mesh, value: Expr) -> Integrand:
        """Return ∫_S w × value."""
        weighted = where(self.subset.indicator(mesh), self.weight.on(mesh) * value, 0)
        return Integrand({self.measure: weighted})


def norm_of_term(problem: Problem, term: Term) -> WeightedNorm:
    """Return the norm of an L² term. Terms with one set and one weight share theirs."""
    weight = term.weight
    first = next(each for each in problem.cost if each.norm is not Norm.ENERGY and each.weight == weight)
    return WeightedNorm(first.label, weight.subset, weight.values, weight.maximum)


def norm_of_control(problem: Problem, support: Subset) -> WeightedNorm:
    """Return the L² norm on one of the control's places."""
    for term in problem.cost:
        if term.norm is not Norm.ENERGY and term.weight.is_one and term.weight.subset == support:
            return norm_of_term(problem, term)
    is_first = support == problem.control.places[0].support
    return _plain_norm(problem, CONTROL_LABEL if is_first else CONTROL_LABEL + _ON_FACETS, support)


def norm_of_outputs(problem: Problem) -> dict[Measure, WeightedNorm]:
    """Return the L² norms on the cells and on the facets that means and sensors may reach, as far as there are any."""
    labels: dict[bool, frozenset[int]] = {}
    for quantity in (output.quantity for output in problem.outputs if not isinstance(output.quantity, Flow)):
        subset = quantity.subset if isinstance(quantity, Mean) else Subset.whole(problem.mesh)
        labels[subset.on_facets] = labels.get(subset.on_facets, frozenset()) | subset.labels
    kinds = {False: (Measure.CELLS, _IN_CELLS), True: (Measure.NEUMANN, _ON_FACETS)}
    return {
        measure: _plain_norm(problem, OUTPUTS_LABEL + suffix, Subset(labels[on_facets], on_facets))
        for on_facets, (measure, suffix) in kinds.items()
        if on_facets in labels
    }


def norms_by_name(problem: Problem) -> dict[str, WeightedNorm]:
    """Return all norms that may have duality constants."""
    norms = [norm_of_term(problem, term) for term in problem.cost if term.norm is not Norm.ENERGY]
    norms += [norm_of_control(problem, place.support) for place in problem.control.places]
    return {norm.name: norm for norm in (*norms, *norm_of_outputs(problem).values())}


def _plain_norm(problem: Problem, name: str, subset: Subset) -> WeightedNorm:
    count = (problem.mesh.boundaries if subset.on_facets else problem.mesh.regions).count
    return WeightedNorm(name, subset, Piecewise((ONE,) * count, subset.on_facets), 1.0)
