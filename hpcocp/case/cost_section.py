"""The term of the `[cost]` section. Each kind has a function that reads and checks it. All collective."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hpcocp.case.sets import Sets
from hpcocp.case.values import Reader, choice
from hpcocp.checks.comparison import agrees_to_rounding
from hpcocp.checks.continuity import Continuity, check_in_h1
from hpcocp.checks.jumps import Crossings, find_switching_wall
from hpcocp.discretisation.geometry import Geometry
from hpcocp.errors import InputError
from hpcocp.fields.calculus import gradient
from hpcocp.fields.expression import Expr, where
from hpcocp.mesh.mesh import INTERIOR
from hpcocp.problem.data import Formula
from hpcocp.problem.state import StateEquation
from hpcocp.problem.terms.energy import EnergyTerm, WrittenTarget
from hpcocp.problem.terms.flux import FluxTerm
from hpcocp.problem.terms.l2 import L2Term
from hpcocp.problem.terms.term import Cost, Term
from hpcocp.quadrature.simplices import Simplices


@dataclass(frozen=True)
class Context:
    """The last two are None if they have mistakes. Values are still read then, so that theirs are found too."""

    reader: Reader
    sets: Sets
    geometry: Geometry | None
    state: StateEquation | None


def read_cost(context: Context) -> Cost | None:
    reader = context.reader
    kind = reader.get("cost.tracking", choice(*_KINDS), EnergyTerm.name)
    if kind is None:
        is_list = isinstance(reader.section("cost").get("target"), list)
        reader.get("cost.target", _components(reader) if is_list else reader.expression, required=True)
        return None
    term = _KINDS[kind](context)
    return None if term is None else (term,)


def _components(reader: Reader) -> Callable[[object], list[Expr]]:
    return reader.per_axis(reader.expression, broadcast=False)


def _require_whole_domain(reader: Reader) -> None:
    if reader.section("cost").get("on", "domain") not in ("domain", ["domain"]):
        reader.note("cost.on", 'only tracking = "l2" can observe a part of the domain')


def _l2(context: Context) -> Term | None:
    reader, geometry = context.reader, context.geometry
    target = reader.get("cost.target", reader.expression, required=True)
    observed = reader.get("cost.on", lambda value: context.sets.subset(value, False), "domain")
    if not (target and observed and geometry):
        return None
    reader.is_integrable("cost.target", geometry.cells, where(observed.indicator(geometry.mesh), target, 0))
    return L2Term(Formula(target), observed)


def _flux(context: Context) -> Term | None:
    reader = context.reader
    _require_whole_domain(reader)
    components = reader.get("cost.target", _components(reader), required=True)
    if not (components and context.geometry):
        return None
    reader.is_integrable("cost.target", context.geometry.cells, *components)
    return FluxTerm(tuple(map(Formula, components)))


def _energy(context: Context) -> Term | None:
    """Tracking the piecewise gradient is the same cost, and needs neither continuity nor the Dirichlet data."""
    reader, geometry, state = context.reader, context.geometry, context.state
    _require_whole_domain(reader)
    target = reader.get("cost.target", reader.expression, required=True)
    if not (target and geometry):
        return None
    continuity = reader.attempt("cost.target", lambda: _without_a_jump(geometry, target, state))
    if not (continuity and state):
        return None
    (finding, function), written = continuity, WrittenTarget(target, geometry.dimension)
    if not finding.proved:
        place = f" near {finding.place}" if finding.place else ""
        geometry.watch.warn(
            f"cost.target could not be shown to be continuous{place}, so its piecewise gradient is tracked. That is "
            "the same cost unless it jumps; min, max, abs and clip are always seen to be continuous"
        )
        if not state.operator.robin.is_zero:
            geometry.watch.assume("on the Robin walls, the values of cost.target are its limits from inside")
    elif agrees_to_rounding(geometry.dirichlet, function, state.dirichlet.on(geometry.mesh)).proved:
        return EnergyTerm(Formula(function), written)
    values = Formula(function) if state.operator.absorbs else None
    return FluxTerm(tuple(map(Formula, gradient(function, geometry.dimension))), written, values)


def _without_a_jump(geometry: Geometry, target: Expr, state: StateEquation | None) -> Continuity:
    """The cost sees its values on the Robin walls, so it must not jump there either."""
    mesh = geometry.mesh
    inside = mesh.boundaries.labels == INTERIOR
    cooled = state.operator.robin.support.mask(mesh) if state else np.zeros_like(inside)
    try:
        found = check_in_h1(geometry.cells, target, Crossings(inside, cooled))
    except InputError as error:
        raise InputError(f'{error}. Energy tracking needs a target in H¹; tracking = "l2" allows jumps') from None
    walls = Simplices.of(mesh, geometry.watch, cooled)
    if not found.finding.proved and (place := find_switching_wall(walls, found.function)):
        raise InputError(f"a condition switches right on the Robin wall at {place}, so its value there is unclear")
    return found


_KINDS: dict[str, Callable[[Context], Term | None]] = {EnergyTerm.name: _energy, FluxTerm.name: _flux, L2Term.name: _l2}
