"""The `[control]` section of a case, where the control is a function. All collective."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from hpcocp.case.budgets import have_usable_weights, out_of_reach, read_budgets
from hpcocp.case.control_cost import read_place, with_checked_cost
from hpcocp.case.inequalities import require_ordered
from hpcocp.case.reader import Reader
from hpcocp.case.sets import DOMAIN, Sets, unions
from hpcocp.discretisation.geometry import Geometry
from hpcocp.errors import SolverError
from hpcocp.expressions.expression import ZERO, Expr, constant
from hpcocp.problem.constraints import Ball, BudgetLimit
from hpcocp.problem.control import Control, ControlSpace, Parabola
from hpcocp.problem.data import Piecewise, Subset, on_mesh
from hpcocp.problem.settings import Settings
from hpcocp.quadrature.integrator import enclose_integral
from hpcocp.solvers.optimisation.control_quadrature import RuledControls

ACCURACY, DEGREE = 1e-10, 2  # of the integrals that show an admissible control


def _read_sets(sets: Sets, value: Any) -> list[tuple[str, Subset]]:
    names = value if isinstance(value, list) else [value]
    on_facets = sets.subset(value, sets.lie_on_facets(value)).on_facets
    return [(str(name), sets.subset(name, on_facets)) for name in names]


def read_control(reader: Reader, sets: Sets) -> Control | None:
    named = reader.get("control.on", lambda value: _read_sets(sets, value), DOMAIN)
    supports = None if named is None else unions(subset for _, subset in named)

    def bound(key: str, none: float) -> Piecewise | None:
        def read(value: Any) -> Expr:
            return constant(none) if value == none else reader.expression(value)

        support = supports[0] if supports else None
        return reader.get(key, lambda value: sets.on_support(key, value, read, support, constant(none)), {})

    lower, upper = bound("control.lower", -math.inf), bound("control.upper", math.inf)
    place, radius = read_place(reader, sets, named, for_amplitudes=False), reader.get(Ball.key, reader.positive)
    budgets = read_budgets(reader, sets, supports)
    if not (place and lower and upper) or budgets is None:
        return None
    return replace(place, lower=lower, upper=upper, constraints=(*([] if radius is None else [Ball(radius)]), *budgets))


def checked_control(reader: Reader, geometry: Geometry, control: Control, settings: Settings) -> Control | None:
    """None if it cannot be used."""
    controls, checked = control.on(geometry), with_checked_cost(reader, geometry, control, for_amplitudes=False)
    reader.is_integrable("solver.first_control", controls.simplices, on_mesh(settings.first_control, geometry.mesh))
    usable = have_usable_weights(reader, [controls], control.constraints, geometry.mesh)
    for key, bound in (("control.lower", control.lower), ("control.upper", control.upper)):
        varying = Piecewise(tuple(ZERO if value.is_constant else value for value in bound.values), bound.on_facets)
        usable &= reader.is_integrable(key, controls.simplices, varying.on(geometry.mesh))
    box = controls.lower, controls.upper
    if usable and reader.attempt(
        "control.lower",
        lambda: require_ordered(geometry, "control", controls.simplices, *box, "no control is admissible"),
    ):
        _check_constraints(reader, geometry, control)
    return checked


def _check_constraints(reader: Reader, geometry: Geometry, control: Control) -> None:
    """The smallest control that keeps the box and the budgets must exist, and must lie inside the ball."""
    budgets = tuple(each for each in control.constraints if isinstance(each, BudgetLimit))
    controls = replace(control, constraints=budgets).on(geometry)
    smallest = _smallest_within_budgets(reader, controls, budgets) if budgets else controls.clipped(ZERO)
    for ball in control.constraints:
        if smallest and isinstance(ball, Ball):
            least = enclose_integral(controls.simplices, smallest**2, ACCURACY, DEGREE).sqrt().upper
            if least >= ball.radius:
                within = "that keeps the box and the budgets" if budgets else "in the box"
                reader.note(
                    ball.key,
                    f"it must exceed {least:.6g}, the least norm {within}; otherwise the admissible set is empty",
                )


def _smallest_within_budgets(reader: Reader, controls: ControlSpace, budgets: tuple[BudgetLimit, ...]) -> Expr | None:
    ruled, nearest_to_zero = RuledControls(controls, DEGREE), Parabola(ZERO)
    try:
        multipliers = ruled.admitting_multipliers(
            nearest_to_zero,
            lambda mu: controls.usages(controls.minimum(nearest_to_zero, mu), ACCURACY, DEGREE),
            2 * ACCURACY,
        )
        return controls.minimum(nearest_to_zero, multipliers)
    except SolverError:
        pass
    for budget, weight in zip(budgets, controls.weights, strict=True):
        weights = 2 * ruled.sample(weight) * np.ones((len(ruled.simplices), len(ruled.weights)))
        least = ruled.integral(weights, np.where(weights > 0, ruled.lower, np.where(weights < 0, ruled.upper, 0)))
        if least >= budget.limit.upper - ACCURACY * abs(budget.end):
            reader.note(budget.key, out_of_reach(budget, least, "control.lower and control.upper"))
            return None
    control = "control in the box" if controls.control.has_box else "control"
    reader.note(
        "control.budgets", f"no {control} can be shown to keep them all: the admissible set is empty, or leaves no room"
    )
    return None
