"""The `[control]` section of a case, where the control is a function. All collective."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from hpcocp.case.budgets import have_usable_weights, out_of_reach, read_budgets
from hpcocp.case.control_cost import read_place, with_checked_cost
from hpcocp.case.document import as_list
from hpcocp.case.inequalities import require_ordered
from hpcocp.case.reader import Reader
from hpcocp.case.sets import DOMAIN, NamedSets, unions
from hpcocp.discretisation.geometry import Geometry
from hpcocp.errors import SolverError
from hpcocp.expressions.expression import ZERO, Expr, constant
from hpcocp.problem.constraints import Ball, BudgetLimit
from hpcocp.problem.control import Control, ControlSpace, Parabola
from hpcocp.problem.data import Piecewise, Subset, on_mesh
from hpcocp.problem.settings import Settings
from hpcocp.quadrature.integrator import enclose_integral
from hpcocp.solvers.optimisation.control_quadrature import ControlQuadrature

ACCURACY, DEGREE = 1e-10, 2  # of the integrals that show an admissible control


def _read_sets(sets: NamedSets, value: Any) -> list[tuple[str, Subset]]:
    on_facets = sets.subset(value, sets.lie_on_facets(value)).on_facets
    return [(str(name), sets.subset(name, on_facets)) for name in as_list(value)]


def read_control(reader: Reader, sets: NamedSets) -> Control | None:
    named = reader.get("control.on", lambda value: _read_sets(sets, value), DOMAIN)
    supports = None if named is None else unions(subset for _, subset in named)
    support = supports[0] if supports else None

    def bound(key: str, none: float) -> Piecewise | None:
        read = reader.expression_or(none)
        return reader.get(key, lambda value: sets.on_support(key, value, read, support, constant(none)), {})

    lower, upper = bound("control.lower", -math.inf), bound("control.upper", math.inf)
    if lower and upper:
        is_bounded = not any(math.isinf(each.value) for each in lower.values + upper.values)
    else:  # they have a mistake, or the mesh has
        is_bounded = {"lower", "upper"} <= reader.section("control").keys()
    place = read_place(reader, sets, named, for_amplitudes=False, may_vanish=is_bounded)
    radius = reader.get(Ball.key, reader.positive)
    budgets = read_budgets(reader, sets, supports)
    if not (place and lower and upper) or budgets is None:
        return None
    constraints = budgets if radius is None else (Ball(radius), *budgets)
    return replace(place, lower=lower, upper=upper, constraints=constraints)


def checked_control(reader: Reader, geometry: Geometry, control: Control, settings: Settings) -> Control | None:
    """Check the control's cost, box and constraints. Return None if its cost cannot be used."""
    controls = control.on(geometry)
    checked = with_checked_cost(reader, geometry, control, may_vanish=control.is_bounded)
    reader.is_integrable("solver.first_control", controls.simplices, on_mesh(settings.first_control, geometry.mesh))
    usable = have_usable_weights(reader, [controls], control.constraints, geometry.mesh)
    for key, bound in (("control.lower", control.lower), ("control.upper", control.upper)):
        varying = Piecewise(tuple(ZERO if value.is_constant else value for value in bound.values), bound.on_facets)
        usable &= reader.is_integrable(key, controls.simplices, varying.on(geometry.mesh))
    box = controls.lower, controls.upper
    check = partial(require_ordered, geometry, "control", controls.simplices, *box, "no control is admissible")
    if usable and reader.attempt("control.lower", check):
        _check_constraints(reader, geometry, control)
    return checked


def _check_constraints(reader: Reader, geometry: Geometry, control: Control) -> None:
    """Check that a smallest control keeps the box and the budgets, and that it lies inside the ball."""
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
    quadrature, nearest_to_zero = ControlQuadrature(controls, DEGREE), Parabola(ZERO)
    try:
        multipliers = quadrature.admitting_multipliers(
            nearest_to_zero,
            lambda mu: controls.usages(controls.minimum(nearest_to_zero, mu), ACCURACY, DEGREE),
            2 * ACCURACY,
        )
        return controls.minimum(nearest_to_zero, multipliers)
    except SolverError:
        pass
    for budget, weight in zip(budgets, controls.weights, strict=True):
        weights = 2 * quadrature.sample(weight) * np.ones((len(quadrature.simplices), len(quadrature.weights)))
        least = quadrature.integral(
            weights, np.select([weights > 0, weights < 0], [quadrature.lower, quadrature.upper])
        )
        if least >= budget.limit.upper - ACCURACY * abs(budget.end):
            reader.note(budget.key, out_of_reach(budget, least, "control.lower and control.upper"))
            return None
    control = "control in the box" if controls.control.has_box else "control"
    reader.note(
        "control.budgets", f"no {control} can be shown to keep them all: the admissible set is empty, or leaves no room"
    )
    return None
