"""The `[control]` section of a case, with the control's own cost. All collective."""

import math
from collections.abc import Callable
from typing import Any

from hpcocp.case.sets import Sets
from hpcocp.case.values import Reader, Reported
from hpcocp.checks.comparison import SLIGHT_DOUBT, at_most
from hpcocp.discretisation.geometry import Geometry
from hpcocp.errors import InputError
from hpcocp.fields.expression import ZERO, Expr, constant
from hpcocp.problem.constraints import Ball, Constraint
from hpcocp.problem.control import Control, ControlSpace
from hpcocp.problem.data import Formula, Piecewise, Subset
from hpcocp.problem.settings import Settings

LEAST_NORM_ACCURACY = 1e-10


def _read_support(sets: Sets, value: Any) -> Subset:
    names = value if isinstance(value, list) else [value]
    regions, boundaries = (all(sets.knows(name, on_facets) for name in names) for on_facets in (False, True))
    if regions and boundaries and names and names != ["domain"]:
        raise InputError(
            f"{value!r} is both a region and a boundary part; give one of them a new name in [regions] or [boundaries]"
        )
    return sets.subset(value, not regions and bool(names) and sets.knows(names[0], True))


def read_control(reader: Reader, sets: Sets) -> Control | None:
    support = reader.get("control.on", lambda value: _read_support(sets, value), "domain")

    def piecewise(key: str, read: Callable[[Any], Expr], fallback: Expr | None) -> Piecewise | None:
        def read_table(value: Any) -> Piecewise:
            if support is None:
                for item in value.values() if isinstance(value, dict) else [value]:
                    read(item)
                raise Reported
            # A boundary control's data may go by boundary part, or by the region behind it.
            by_region = isinstance(value, dict) and not all(
                name == "default" or sets.knows(name, True) for name in value
            )
            on_facets = support.on_facets and not by_region
            needed = support.labels if on_facets == support.on_facets else None
            return Piecewise(tuple(sets.by_label(key, value, read, on_facets, fallback, needed)), on_facets)

        return reader.get(key, read_table, None if fallback is None else {}, required=True)

    def bound(sign: float) -> Callable[[Any], Expr]:
        return lambda value: constant(value) if value == sign * math.inf else reader.expression(value)

    lower = piecewise("control.lower", bound(-1), constant(-math.inf))
    upper = piecewise("control.upper", bound(1), constant(math.inf))
    alpha = piecewise("cost.alpha", lambda value: constant(reader.positive(value)), None)
    constraints, target = _read_constraints(reader), reader.get("cost.control_target", reader.expression, 0)
    if not (support and lower and upper and alpha and target):
        return None
    return Control(support, lower, upper, constraints, alpha, Formula(target))


def _read_constraints(reader: Reader) -> tuple[Constraint, ...]:
    radius = reader.get(Ball.key, reader.positive)
    return () if radius is None else (Ball(radius),)


def check_control(reader: Reader, geometry: Geometry, control: Control, settings: Settings) -> None:
    controls = control.on(geometry)
    reader.is_integrable("cost.control_target", controls.simplices, controls.target)
    reader.is_integrable("solver.first_control", controls.simplices, settings.first_control)
    usable = True
    for key, bound in (("control.lower", control.lower), ("control.upper", control.upper)):
        varying = Piecewise(tuple(ZERO if value.is_constant else value for value in bound.values), bound.on_facets)
        usable &= reader.is_integrable(key, controls.simplices, varying.on(geometry.mesh))
    if usable and _box_holds_a_control(reader, geometry, controls):
        _check_constraints(reader, controls)


def _box_holds_a_control(reader: Reader, geometry: Geometry, controls: ControlSpace) -> bool:
    found = at_most(geometry, controls.simplices, controls.lower, controls.upper)
    if found.refuted:
        cause = f"it exceeds control.upper by {found.amount:.3g} near {found.place}, so no control is admissible"
    elif found.amount > SLIGHT_DOUBT:
        cause = f"it cannot be shown to stay below control.upper near {found.place}, so no control may be admissible"
    else:
        if not found.proved:
            geometry.watch.assume("control.lower nowhere exceeds control.upper, which could not be proved")
        return True
    reader.note("control.lower", cause)
    return False


def _check_constraints(reader: Reader, controls: ControlSpace) -> None:
    for index, constraint in enumerate(controls.constraints):
        if isinstance(constraint, Ball):
            least = controls.usage(index, controls.clipped(ZERO), LEAST_NORM_ACCURACY, 2).sqrt().upper
            if least >= constraint.radius:
                cause = f"it must exceed {least:.6g}, the least norm in the box; otherwise the admissible set is empty"
                reader.note(constraint.key, cause)
