"""Where a case uses each entry of `[data]`, and whether its samples serve there. All collective."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np

from hpcocp.case.data_section import Loaded
from hpcocp.case.values import Reader
from hpcocp.checks.integrability import where_used
from hpcocp.fields.expression import ONE, Expr, greater, where
from hpcocp.mesh.mesh import INTERIOR, Mesh
from hpcocp.parallel.collective import anywhere
from hpcocp.parallel.watch import Watch
from hpcocp.problem.amplitudes import Amplitudes
from hpcocp.problem.constraints import BudgetLimit
from hpcocp.problem.control import Control
from hpcocp.problem.data import Datum, Formula, Piecewise, Subset, named_in, on_mesh
from hpcocp.problem.state import StateEquation
from hpcocp.problem.terms.term import Cost
from hpcocp.quadrature.integrator import integrate
from hpcocp.quadrature.simplices import Simplices
from hpcocp.sampling.fit import Distance, distance, require_covered
from hpcocp.sampling.taking import Taken, Used

Use = tuple[Expr, Subset]
SLIVER = 1e-6  # of a simplex: a condition that chooses a datum on less of it only rounds
COARSE = 0.05  # of the samples' spread: an RMS distance from which the first mesh is said to be too coarse for them
FEW = 4  # samples where a datum is used; fewer, of many more, suggest a mistake
_REMEDY = '; fill = "nearest", or fill = a number, gives it a value there'


def uses_in(mesh: Mesh, state: StateEquation, control: Control | Amplitudes, cost: Cost, first: Expr) -> Iterator[Use]:
    """Every expression of a problem, with the set on which it counts. `first` is `solver.first_control`."""
    domain, operator = Subset.whole(mesh), state.operator
    free = Subset(frozenset(range(mesh.boundaries.count)) - state.held.labels, True)
    for label, tensor in enumerate(operator.conductivity.tensors):
        yield from ((entry, Subset(frozenset({label}))) for row in tensor for entry in row)
    yield from uses_of(mesh, domain, state.source, operator.reaction)
    yield from uses_of(mesh, state.held, state.dirichlet)
    yield from uses_of(mesh, free, state.neumann, operator.robin, state.ambient)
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


def uses_of(mesh: Mesh, subset: Subset, *data: Datum) -> Iterator[Use]:
    for datum in data:
        if isinstance(datum, Formula):
            yield datum.expression, subset
        elif isinstance(datum, Piecewise) and datum.on_facets == subset.on_facets:
            yield from datum.parts(subset.labels).items()
        elif isinstance(datum, Piecewise):  # on facets, by the regions behind them
            for value, regions in datum.parts(frozenset(range(len(datum.values)))).items():
                yield where(regions.indicator(mesh), value, 0), subset


def judged_data(
    reader: Reader, mesh: Mesh, data: Mapping[Expr, Loaded], uses: Iterable[Use], watch: Watch
) -> dict[str, dict[str, Any]]:
    """Notes the mistakes, and tells `watch` the rest. Returns what the summary says of each entry that is used."""
    summary = {}
    for leaf, used in _places(mesh, data, uses).items():
        loaded = data[leaf]
        key, taken = f"data.{loaded.named.name}", loaded.taken
        if not any(anywhere(mesh.comm, mask) for mask in used):
            watch.warn(f"the case does not use {key}")
            continue
        warnings = reader.attempt(key, partial(require_covered, taken, used, loaded.fill, _REMEDY))
        if warnings is None:
            continue
        found = None if taken.is_exact else distance(taken, used)
        if found and found.rms > COARSE * found.spread > 0:
            warnings.append(
                "it lies far from its samples; a finer first mesh, or a higher `degree`, follows more of them"
            )
        if not taken.is_exact and (found.compared if found else 0) < min(FEW, taken.samples.count / FEW):
            warnings.append("hardly any of its samples lie where it is used; are they in another unit?")
        for warning in (*loaded.warnings, *warnings):
            watch.warn(f"{key}: {warning}")
        watch.tell(f"{key} is {loaded.origin}: {how_taken(taken, found)}")
        summary[loaded.named.name] = {
            "checksum": f"{taken.samples.checksum:016x}",
            "degree": taken.degree,
            "exact": taken.is_exact,
            "distance": found and asdict(found),
        }
    return summary


def flawed_sets(mesh: Mesh, loaded: Loaded) -> tuple[Subset, ...]:
    """The regions, and the boundary parts, in which something is wrong with it that no `fill` has accepted."""
    found = []
    for parts, flaws in zip((mesh.regions, mesh.boundaries), loaded.taken.flaws, strict=True):
        labels = parts.labels[(flaws > 0) & (parts.labels != INTERIOR) & (loaded.fill is None)]
        found.append(Subset(frozenset[int]().union(*mesh.comm.allgather(set(labels.tolist()))), flaws.ndim == 2))
    return tuple(found)


def how_taken(taken: Taken, found: Distance | None) -> str:
    if taken.is_exact:
        return f"{taken.samples.describe()} of this mesh, taken exactly"
    at_nodes = f"the nodes of degree {taken.degree}" if taken.degree else "the centres"
    return f"{taken.samples.describe()}, interpolated at {at_nodes} of the first mesh. " + (
        f"At {found.compared:,} samples, whose range is {found.spread:.3g}, it differs from them by {found.rms:.2g} "
        f"in RMS, and by at most {found.largest:.2g}"
        if found
        else "No sample lies where it is used"
    )


def _places(mesh: Mesh, data: Iterable[Expr], uses: Iterable[Use]) -> dict[Expr, Used]:
    """A datum in a branch of `where` is used only where that branch is chosen."""
    places = {leaf: Used.nowhere(mesh) for leaf in data}
    for expression, subset in dict.fromkeys(uses):
        for leaf in named_in(expression):
            members, condition = subset.mask(mesh), where_used([expression])[leaf]
            if condition is not ONE:
                simplices = Simplices.of(mesh, Watch(mesh.comm), members)
                accuracy = SLIVER / 100 / max(simplices.global_count, 1)
                (chosen,) = integrate(simplices, [on_mesh(condition, mesh)], partial(np.multiply, accuracy), 1)
                members = simplices.spread(~(chosen.values <= SLIVER * simplices.measures), mesh) > 0
            places[leaf][subset.on_facets][members] = True
    return places
