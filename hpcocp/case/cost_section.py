"""The terms of the cost: that of `[cost]` itself, and those of `cost.terms`. All collective.

Each kind has a function that reads and checks it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcocp.bounds.lifting import meets_dirichlet_data
from hpcocp.case.document import TERM_KEYS, as_list
from hpcocp.case.inequalities import require_ordered
from hpcocp.case.reader import Entry, Reader, choice
from hpcocp.case.sets import DOMAIN, NamedSets
from hpcocp.case.weights import read_weight
from hpcocp.checks.check_result import Finding
from hpcocp.checks.continuity import Continuity
from hpcocp.checks.jumps import Crossings, find_switching_wall
from hpcocp.discretisation.geometry import Geometry
from hpcocp.errors import InputError
from hpcocp.expressions.calculus import gradient
from hpcocp.expressions.expression import Expr
from hpcocp.mesh.mesh import INTERIOR
from hpcocp.problem.cost_terms.energy import EnergyTerm, WrittenTarget
from hpcocp.problem.cost_terms.flux import FluxTerm
from hpcocp.problem.cost_terms.l2 import L2Term
from hpcocp.problem.cost_terms.soft_limit import SoftLimit
from hpcocp.problem.cost_terms.term import CONTROL_LABEL, OWN_LABEL, Cost, Term
from hpcocp.problem.cost_terms.weight import Weight
from hpcocp.problem.data import Formula, Subset, in_h1, named_in, on_mesh
from hpcocp.problem.outputs import OUTPUTS_LABEL, PRICES_LABEL
from hpcocp.problem.state import StateEquation
from hpcocp.quadrature.simplices import Simplices

MOST_TERMS = 100


@dataclass(frozen=True)
class Context:
    """What a term is read in. The geometry and the state are None if they have mistakes."""

    reader: Reader
    sets: NamedSets
    geometry: Geometry | None
    state: StateEquation | None

    def simplices(self, weight: Weight) -> Simplices:
        assert self.geometry
        return Simplices.of(self.geometry.mesh, self.geometry.watch, weight.subset.mask(self.geometry.mesh))

    def on_mesh(self, *expressions: Expr) -> list[Expr]:
        assert self.geometry
        return [on_mesh(each, self.geometry.mesh) for each in expressions]


def read_cost(context: Context, needs_a_term: bool) -> Cost | None:
    """Return the terms, or None if one has a mistake. A case that has nothing else to go by `needs_a_term`."""
    reader, own = context.reader, context.reader.section("cost")
    entries = reader.entries("cost.terms", TERM_KEYS, MOST_TERMS, "overheat = { upper = 400, weight = 100 }")
    terms = []
    if (needs_a_term and entries == {}) or any(key in own for key in TERM_KEYS):
        terms.append(_read_term(context, OWN_LABEL, Entry(reader, "cost", own), EnergyTerm.name))
    for label, entry in (entries or {}).items():
        if label in (OWN_LABEL, CONTROL_LABEL) or (label in (OUTPUTS_LABEL, PRICES_LABEL) and not needs_a_term):
            reader.note(entry.key, "this name is taken, by a part of the cost that the summary lists")
        terms.append(_read_term(context, label, entry, L2Term.name))
    return tuple(filter(None, terms)) if entries is not None and all(terms) else None


def _read_term(context: Context, label: str, entry: Entry, default_kind: str) -> Term | None:
    reader = context.reader
    kind = entry.get("tracking", choice(*_KINDS), default_kind)
    limits = [key for key in ("lower", "upper") if key in entry.values]
    if kind is None:
        is_list = isinstance(entry.values.get("target"), list)
        entry.get("target", _components(reader) if is_list else reader.expression, required=not limits)
        return None
    if not limits:
        return _KINDS[kind](context, label, entry)
    if kind != L2Term.name:
        entry.note(
            limits[0], 'a soft limit on the state needs tracking = "l2"; limits on the control belong in [control]'
        )
    elif "target" in entry.values:
        entry.note(
            limits[0], "a term has a target or limits, not both; give the limits a term of their own in [cost.terms]"
        )
    else:
        return _soft_limit(context, label, entry)
    return None


def _components(reader: Reader) -> Callable[[object], list[Expr]]:
    return reader.per_axis(reader.expression, broadcast=False)


def read_observed(sets: NamedSets, value: Any, kind: str = "term") -> Subset:
    """Read the set of a term, or of another `kind` of entry."""
    on_facets = sets.lie_on_facets(value)
    if on_facets and any(sets.knows(name, False) and not sets.knows(name, True) for name in as_list(value)):
        raise InputError(f"a {kind} lies on regions or on boundary parts; for both, give two {kind}s")
    return sets.subset(value, on_facets)


def _weight(context: Context, entry: Entry, read_set: Callable[[Any], Subset]) -> Weight | None:
    return read_weight(entry, context.sets, context.geometry, entry.get("on", read_set, DOMAIN))


def _l2(context: Context, label: str, entry: Entry) -> Term | None:
    target = entry.get("target", context.reader.expression, required=True)
    weight = _weight(context, entry, lambda value: read_observed(context.sets, value))
    if not (target and weight):
        return None
    context.reader.is_integrable(f"{entry.key}.target", context.simplices(weight), *context.on_mesh(target))
    return L2Term(label, weight, Formula(target))


def _soft_limit(context: Context, label: str, entry: Entry) -> Term | None:
    reader, geometry = context.reader, context.geometry
    lower = entry.get("lower", reader.expression_or(-math.inf), -math.inf)
    upper = entry.get("upper", reader.expression_or(math.inf), math.inf)
    weight = _weight(context, entry, lambda value: read_observed(context.sets, value))
    if not (lower and upper and weight and geometry):
        return None
    simplices = context.simplices(weight)
    limits = {key: limit for key, limit in (("lower", lower), ("upper", upper)) if math.isfinite(limit.value)}
    usable = [
        reader.is_integrable(f"{entry.key}.{key}", simplices, *context.on_mesh(limit)) for key, limit in limits.items()
    ]
    if not limits:
        reader.note(entry.key, "a soft limit needs a finite `lower` or `upper`")
    elif all(usable):
        below, above = context.on_mesh(lower, upper)
        effect = "the limits contradict each other"
        reader.attempt(f"{entry.key}.lower", require_ordered, geometry, entry.key, simplices, below, above, effect)
    if lower is upper:
        return L2Term(label, weight, Formula(lower))
    return SoftLimit(label, weight, *(Formula(limits[key]) if key in limits else None for key in ("lower", "upper")))


def _flux(context: Context, label: str, entry: Entry) -> Term | None:
    components = entry.get("target", _components(context.reader), required=True)
    weight = _weight(context, entry, lambda value: context.sets.subset(value, False))
    if not (components and weight):
        return None
    context.reader.is_integrable(f"{entry.key}.target", context.simplices(weight), *context.on_mesh(*components))
    return FluxTerm(label, weight, tuple(map(Formula, components)))


def _energy(context: Context, label: str, entry: Entry) -> Term | None:
    """Read energy tracking. Where the target may jump or miss the Dirichlet data, track its piecewise gradient."""
    reader, geometry, state = context.reader, context.geometry, context.state
    key = f"{entry.key}.target"

    def whole_domain(value: Any) -> Subset:
        if value not in ("domain", ["domain"]):
            raise InputError('only tracking = "l2" and "flux" can observe a part of the domain')
        return context.sets.subset(value, False)

    weight = _weight(context, entry, whole_domain)
    target = entry.get("target", reader.expression, required=True)
    if weight and weight.minimum != weight.maximum:
        entry.note("weight", 'the weight of energy tracking is one number; that of tracking = "flux" may vary')
    if not (target and geometry):
        return None
    continuity = reader.attempt(key, _without_a_jump, geometry, target, state)
    if not (continuity and state and weight):
        return None
    finding, function = continuity
    written = WrittenTarget(target, geometry.dimension)
    meets = meets_dirichlet_data(state, geometry, on_mesh(function, geometry.mesh))
    if "tracking" not in entry.values and not (state.dirichlet_boundary.labels and meets.proved):
        entry.note("tracking", _which_norm(state, meets))
        return None
    if not finding.proved:
        place = f" near {finding.place}" if finding.place else ""
        geometry.watch.assume(
            f"{key} has no jump{place}, so that its piecewise gradient is its gradient; "
            "one that is written with min, max, abs and clip needs no such assumption"
        )
        if not state.operator.robin.is_zero:
            geometry.watch.assume(f"on the Robin walls, the values of {key} are its limits from inside")
    elif meets.proved:
        return EnergyTerm(label, weight, Formula(function), written)
    values = Formula(function) if state.operator.absorbs else None
    if named_in(function):
        return FluxTerm(label, weight, (), written, values, Formula(function))
    return FluxTerm(label, weight, tuple(map(Formula, gradient(function, geometry.dimension))), written, values)


def _which_norm(state: StateEquation, meets: Finding) -> str:
    """Ask for the norm. Energy tracking is no safe default where it is blind to much, as to a constant target."""
    cause = "there is no Dirichlet wall"
    if state.dirichlet_boundary.labels:
        cause = "the target is not seen to meet the Dirichlet data" + (f" at {meets.place}" if meets.place else "")
    return (
        f'this key is required here, since {cause}. Write tracking = "l2" to bring the state\'s values near the '
        'target, or tracking = "energy" to compare their gradients'
    )


def _without_a_jump(geometry: Geometry, target: Expr, state: StateEquation | None) -> Continuity:
    """Check that the target is in H¹. The cost sees its values on the Robin walls, so those count too."""
    mesh = geometry.mesh
    inside = mesh.boundaries.labels == INTERIOR
    on_robin = state.operator.robin.support.mask(mesh) if state else np.zeros_like(inside)
    try:
        found = in_h1(geometry, geometry.cells, target, Crossings(inside, on_robin))
    except InputError as error:
        raise InputError(f'{error}. Energy tracking needs a target in H¹; tracking = "l2" allows jumps') from None
    walls = Simplices.of(mesh, geometry.watch, on_robin)
    if not found.finding.proved and (place := find_switching_wall(walls, on_mesh(found.function, mesh))):
        raise InputError(f"a condition switches right on the Robin wall at {place}, so its value there is unclear")
    return found


_KINDS: dict[str, Callable[[Context, str, Entry], Term | None]] = {
    EnergyTerm.name: _energy,
    FluxTerm.name: _flux,
    L2Term.name: _l2,
}
