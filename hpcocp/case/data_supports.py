"""Where a case uses each entry of `[data]`. All collective."""

from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np

from hpcocp.checks.integrability import where_used
from hpcocp.discretisation.geometry import Measure
from hpcocp.expressions.expression import ONE, Expr, greater, where
from hpcocp.mesh.mesh import Mesh
from hpcocp.parallel.watch import Watch
from hpcocp.problem.amplitudes import Amplitudes
from hpcocp.problem.constraints import BudgetLimit
from hpcocp.problem.control import Control
from hpcocp.problem.cost_terms.term import Cost
from hpcocp.problem.data import Datum, Formula, Piecewise, Subset, named_in, on_mesh
from hpcocp.problem.outputs import Mean, Output
from hpcocp.problem.state import StateEquation
from hpcocp.quadrature.integrator import integrate
from hpcocp.quadrature.simplices import Simplices
from hpcocp.sampling.nodal_interpolant import UsedPlaces

Use = tuple[Expr, Subset]
SLIVER = 1e-6  # of a simplex: a condition that chooses a datum on less of it only rounds


def uses_in(mesh: Mesh, state: StateEquation, control: Control | Amplitudes, cost: Cost, first: Expr) -> Iterator[Use]:
    """Yield every expression of a problem, with the set on which it counts. `first` is `solver.first_control`."""
    operator = state.operator
    subsets = {
        Measure.CELLS: Subset.whole(mesh),
        Measure.NEUMANN: Subset(frozenset(range(mesh.boundaries.count)) - state.dirichlet_boundary.labels, True),
    }
    for label, tensor in enumerate(operator.conductivity.tensors):
        yield from ((entry, Subset(frozenset({label}))) for row in tensor for entry in row)
    for measure, coefficient in operator.absorption.items():
        yield from uses_of(mesh, subsets[measure], coefficient)
    yield from uses_of(mesh, subsets[Measure.CELLS], state.source)
    yield from uses_of(mesh, subsets[Measure.NEUMANN], state.neumann, state.ambient)
    yield from uses_of(mesh, state.dirichlet_boundary, state.dirichlet)
    for place in control.places:
        yield from uses_of(mesh, place.support, place.lower, place.upper, place.alpha, place.target, place.sparsity)
        yield first, place.support
    for limit in (each for each in control.constraints if isinstance(each, BudgetLimit)):
        for subset, weight in limit.budget.weights:
            yield from uses_of(mesh, subset, weight)
    for member in control.members if isinstance(control, Amplitudes) else ():
        yield from ((member.profile, subset) for subset in member.subsets)
    for term in cost:
        for density, subset in uses_of(mesh, term.weight.subset, term.weight.values):
            yield density, subset
            for target, _ in uses_of(mesh, subset, *term.targets):
                yield where(greater(density, 0), target, 0), subset


def uses_in_outputs(outputs: Iterable[Output]) -> Iterator[Use]:
    return ((each.quantity.profile, each.quantity.subset) for each in outputs if isinstance(each.quantity, Mean))


def uses_of(mesh: Mesh, subset: Subset, *data: Datum) -> Iterator[Use]:
    for datum in data:
        if isinstance(datum, Formula):
            yield datum.expression, subset
        elif isinstance(datum, Piecewise) and datum.on_facets == subset.on_facets:
            yield from datum.parts(subset.labels).items()
        elif isinstance(datum, Piecewise):  # on facets, by the regions behind them
            for value, regions in datum.parts(frozenset(range(len(datum.values)))).items():
                yield where(regions.indicator(mesh), value, 0), subset


def places_of(mesh: Mesh, data: Iterable[Expr], uses: Iterable[Use]) -> dict[Expr, UsedPlaces]:
    """Return where each datum is used. One in a branch of `where` is used only where that branch is chosen."""
    places = {leaf: UsedPlaces.nowhere(mesh) for leaf in data}
    for expression, subset in dict.fromkeys(uses):
        for leaf in named_in(expression):
            members, condition = subset.mask(mesh), where_used([expression])[leaf]
            if condition is not ONE:
                simplices = Simplices.of(mesh, Watch(mesh.comm), members)
                accuracy = SLIVER / 100 / max(simplices.global_count, 1)
                tolerance = partial(np.multiply, accuracy)
                (chosen,) = integrate(simplices, [on_mesh(condition, mesh)], tolerance, 1, straight_measure=True)
                members = simplices.spread(~(chosen.values <= SLIVER * simplices.measures), mesh) > 0
            places[leaf][subset.on_facets][members] = True
    return places
