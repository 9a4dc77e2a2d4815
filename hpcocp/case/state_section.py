"""The `[state]` section of a case. All collective."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from hpcocp.bounds.eigenvalues.coercivity import floating_cells, integrals
from hpcocp.bounds.lifting import meet_dirichlet_data
from hpcocp.case.conductivity import checked_conductivity, read_tensor
from hpcocp.case.document import ROBIN_KEYS, is_one_wall
from hpcocp.case.inequalities import require_not_negative
from hpcocp.case.reader import Reader, describe
from hpcocp.case.sets import ALL, NamedSets
from hpcocp.discretisation.geometry import Geometry, Measure
from hpcocp.discretisation.lagrange import Lagrange
from hpcocp.errors import InputError
from hpcocp.expressions.expression import ZERO, Expr
from hpcocp.parallel.collective import anywhere
from hpcocp.problem.conductivity import Conductivity
from hpcocp.problem.data import Piecewise, Subset
from hpcocp.problem.operator import Operator
from hpcocp.problem.state import StateEquation
from hpcocp.spelling import suggestion

Table = tuple[dict[int, Any], Any]  # the values by label, and the default or None
_ABSORPTION = {  # the key of each coefficient, and its name in messages
    Measure.CELLS: ("state.reaction", "the reaction"),
    Measure.NEUMANN: ("state.robin", "the Robin coefficient"),
}


class _Wall(NamedTuple):
    coefficient: Expr = ZERO
    ambient: Expr = ZERO


def read_state(reader: Reader, sets: NamedSets) -> StateEquation | None:
    def in_cells(key: str, read: Callable[[Any], Any], default: Any, fallback: Any) -> Any:
        return reader.get(key, lambda value: tuple(sets.by_label(key, value, read, False, fallback)), default)

    def on_boundary(key: str, default: Any) -> Table | None:
        return reader.get(key, lambda value: sets.table(key, value, reader.expression, True), default)

    conductivity = in_cells("state.conductivity", partial(read_tensor, reader), 1, None)
    reaction, source = (in_cells(key, reader.expression, 0, ZERO) for key in ("state.reaction", "state.source"))
    dirichlet = on_boundary("state.dirichlet", {} if "robin" in reader.section("state") else {ALL: 0})
    neumann = on_boundary("state.neumann", {})
    robin = reader.get("state.robin", partial(_read_walls, reader, sets), {})
    if not (sets.mesh and conductivity and reaction and source and dirichlet and neumann and robin):
        return None

    labels = range(sets.mesh.boundaries.count)
    fixed, rest = dirichlet
    if rest is not None:
        named = {*neumann[0], *robin[0]}
        fixed = {label: fixed.get(label, rest) for label in labels if label in fixed or label not in named}
    apart = [_lies_off(reader, key, table, fixed, labels) for key, table in (("neumann", neumann), ("robin", robin))]
    if not all(apart):
        return None

    def everywhere(values: Mapping[int, Expr]) -> Piecewise:
        """Extend values to all labels. Those that need none repeat one that does."""
        return Piecewise(tuple(values.get(label, next(iter(values.values()), ZERO)) for label in labels), True)

    inflows, other_inflow = neumann
    g = everywhere({label: inflows.get(label) or other_inflow or ZERO for label in labels if label not in fixed})
    walls = [_Wall() if label in fixed else robin[0].get(label, robin[1] or _Wall()) for label in labels]
    h, ambient = (Piecewise(values, True) for values in zip(*walls, strict=True))
    operator = Operator(Conductivity(conductivity), Piecewise(reaction), h)
    return StateEquation(operator, Piecewise(source), Subset(frozenset(fixed), True), everywhere(fixed), g, ambient)


def _lies_off(reader: Reader, key: str, table: Table, fixed: Mapping[int, Expr], labels: range) -> bool:
    named, default = table
    if not set(fixed) & set(named) and (default is None or len(fixed) < len(labels)):
        return True
    by_default = "; by default that covers the whole boundary, and dirichlet = {} says that there is none"
    hint = "" if "dirichlet" in reader.section("state") else by_default
    reader.note(f"state.{key}", f"it names facets that state.dirichlet holds too{hint}")
    return False


def _read_walls(reader: Reader, sets: NamedSets, value: Any) -> Table:
    """Read the Robin walls. A single wall is the default, as a single value is for the other keys."""
    if not isinstance(value, dict) or is_one_wall(value):
        return {}, _read_wall(reader, value)
    walls = sets.table("state.robin", value, partial(_read_wall, reader), True)
    if walls[1] is not None and walls[1].ambient is not ZERO:
        for name, wall in value.items():
            if wall.get("ambient") is None and _read_wall(reader, wall).coefficient is not ZERO:
                reader.note(f"state.robin.{name}", "its `ambient` could be 0, or that of the default; give it")
    return walls


def _read_wall(reader: Reader, value: Any) -> _Wall:
    if not isinstance(value, dict):
        raise InputError(f"expected a table such as {{ coefficient = 10, ambient = 293 }}, not {describe(value)}")
    for key in value:
        if key not in ROBIN_KEYS:
            raise InputError(f"unknown key {describe(key)}{suggestion(key, ROBIN_KEYS)}")
    if value.get("coefficient") is None:
        raise InputError("the key `coefficient` is required")
    given = {}
    for key, item in value.items():
        try:
            given[key] = ZERO if item is None else reader.expression(item)
        except InputError as error:
            raise InputError(f"{key}: {error}") from None
    return _Wall() if given["coefficient"] is ZERO else _Wall(**given)


def checked_state(
    reader: Reader, geometry: Geometry, state: StateEquation, degree: int, connected: bool
) -> StateEquation | None:
    """Check the data, and return the equation with what that proved. Return None if it cannot be used."""
    mesh = geometry.mesh
    reader.is_integrable("state.source", geometry.cells, state.source.on(mesh))
    if reader.is_integrable("state.neumann", geometry.neumann, state.neumann.on(mesh)) and not state.ambient.is_zero:
        reader.is_integrable("state.robin", geometry.neumann, state.data(mesh).load[Measure.NEUMANN])
    _check_absorption(reader, geometry, state, connected)
    conductivity = reader.attempt("state.conductivity", checked_conductivity, geometry, state.operator.conductivity)
    if not reader.is_integrable("state.dirichlet", geometry.dirichlet, state.dirichlet.on(mesh)) or not conductivity:
        return None
    state = replace(state, operator=replace(state.operator, conductivity=conductivity))
    parts = state.dirichlet_parts()
    if len(parts) <= 1 and all(part.is_constant for part in parts):
        return state
    met = reader.attempt("state.dirichlet", lambda: meet_dirichlet_data(state, Lagrange(geometry, degree)))
    return None if met is None else replace(state, extensions=met.extensions)


def _check_absorption(reader: Reader, geometry: Geometry, state: StateEquation, connected: bool) -> None:
    """Check that c and h are not negative, and that each piece of the domain has one of them or Dirichlet data."""
    mesh, operator = geometry.mesh, state.operator
    usable = []
    for measure, coefficient in operator.absorption.items():
        key, name = _ABSORPTION[measure]
        simplices = geometry.simplices[measure]
        usable.append(reader.attempt(key, require_not_negative, geometry, name, simplices, coefficient.on(mesh)))
    if not all(usable):
        return
    with_reaction, on_robin = (found.values > found.allowance for found in integrals(operator, geometry))
    if anywhere(mesh.comm, floating := floating_cells(geometry, with_reaction, on_robin, connected)):
        place = geometry.cells.place_of_largest(floating)
        piece = "the domain" if connected else f"the piece of the domain around {place}"
        reader.note(
            "state.dirichlet",
            f"{piece} has no Dirichlet boundary, no Robin wall and no reaction, so nothing fixes its state",
        )
