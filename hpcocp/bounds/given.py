"""A control from outside: shown to be admissible, or projected, or refused. All collective."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hpcocp import rounding
from hpcocp.arrays import Floats, frozen
from hpcocp.bounds.admit import Admissible
from hpcocp.bounds.spaces import Spaces
from hpcocp.checks.comparison import SLIGHT_DOUBT, at_most
from hpcocp.checks.integrability import require_square_integrable
from hpcocp.discretisation.geometry import Geometry
from hpcocp.errors import InputError, SolverError
from hpcocp.fields.expression import Expr, Op, operations
from hpcocp.mesh.mesh import Mesh
from hpcocp.parallel.watch import Watch
from hpcocp.problem.constraints import Constraint
from hpcocp.problem.control import ControlSpace
from hpcocp.problem.data import Datum
from hpcocp.problem.problem import Problem
from hpcocp.quadrature.interval import Interval

ACCURACY, DEGREE = 1e-13, 4  # for the integrals of the constraints
AT_THE_LIMIT = 200 * ACCURACY  # a usage that the integrator places this close to its limit meets it to rounding
_REMEDY = "--project certifies its projection instead"

# Looks for multipliers at which each usage(index, multipliers) keeps its limit. What it returns is checked.
Search = Callable[[Callable[[int, Floats], float]], Floats]


@dataclass(frozen=True, eq=False)
class GivenControl:
    """The projection of a datum, which is the datum itself, to rounding, if that is admissible."""

    mesh: Mesh  # the first one, which carries the datum if that is a field
    datum: Datum
    multipliers: Floats  # of the projection
    rooms: tuple[float, ...]

    def on(self, spaces: Spaces) -> Admissible:
        """It is the same function on every refinement, so it needs no further check."""
        function = _projection(spaces.controls, self.datum.on(spaces.mesh), self.multipliers)
        return Admissible(spaces.controls, function, self.rooms)


def admit_given(
    problem: Problem, mesh: Mesh, datum: Datum, project: bool, search: Search, watch: Watch
) -> GivenControl:
    geometry = problem.state.geometry(mesh, watch)
    controls, value = problem.control.on(geometry), datum.on(mesh)
    require_square_integrable(controls.simplices, value)
    if Op.EXTERNAL in operations(value):
        watch.assume("the Python function has no peak, jump or overshoot so narrow that its samples miss it")

    def usage(index: int, multipliers: Floats) -> Interval:
        return controls.usage(index, _projection(controls, value, multipliers), ACCURACY, DEGREE)

    if not project:
        _require_in_the_box(geometry, controls, value)
        for index, constraint in enumerate(controls.constraints):
            _require_kept(constraint, usage(index, np.zeros(len(controls.constraints))))

    multipliers = np.maximum(mesh.comm.bcast(search(lambda index, mu: usage(index, mu).upper)), 0.0)
    rooms = [_room(each, usage(j, multipliers), multipliers[j]) for j, each in enumerate(controls.constraints)]
    return GivenControl(mesh, datum, frozen(multipliers), tuple(rooms))


def _room(constraint: Constraint, usage: Interval, multiplier: float) -> float:
    """At least L − G(v). v is the projection if it keeps each limit, and reaches those whose multiplier is positive."""
    room = constraint.limit - usage
    reached = room.lower <= AT_THE_LIMIT * abs(constraint.limit.upper) + usage.width
    if not (room.lower >= 0 and (multiplier == 0 or reached)):
        raise SolverError(f"the search for the control's projection failed at {constraint.key}")
    return room.upper


def _projection(controls: ControlSpace, value: Expr, multipliers: Floats) -> Expr:
    return controls.clipped(controls.parabola_minimum(value, 1.0, multipliers))


def _require_in_the_box(geometry: Geometry, controls: ControlSpace, value: Expr) -> None:
    for side, low, high in (
        ("above control.upper", value, controls.upper),
        ("below control.lower", controls.lower, value),
    ):
        found = at_most(geometry, controls.simplices, low, high)
        if found.refuted:
            raise InputError(f"it is not admissible: near {found.place} it is {side} by {found.amount:.3g}; {_REMEDY}")
        if found.amount > SLIGHT_DOUBT:
            raise InputError(f"it cannot be shown to be admissible: near {found.place} it may be {side}; {_REMEDY}")
        if not found.proved:
            geometry.watch.assume(
                f"the given control is nowhere {side}, which could not be proved; if it is, the intervals are those "
                "of its projection"
            )


def _require_kept(constraint: Constraint, usage: Interval) -> None:
    limit = constraint.limit.upper
    if usage.lower > limit + 2 * rounding.AGREEMENT * abs(limit):
        raise InputError(f"it is not admissible: {constraint.describe_excess(usage.lower)}; {_REMEDY}")
    if usage.upper > limit + AT_THE_LIMIT * abs(limit):
        raise InputError(f"it cannot be shown to keep {constraint.key}; {_REMEDY}")
