"""A control from outside: shown to be admissible, or projected, or refused. All collective."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from hpcocp import rounding
from hpcocp.arrays import Floats, frozen
from hpcocp.bounds.admit import Admissible, admit_amplitudes
from hpcocp.bounds.discrete_problem import DiscreteProblem
from hpcocp.checks.comparison import SLIGHT_DOUBT, at_most
from hpcocp.checks.integrability import require_square_integrable
from hpcocp.discretisation.geometry import Geometry
from hpcocp.errors import InputError, SolverError
from hpcocp.expressions.expression import ONE, ZERO, Expr, Op, minimum, operations
from hpcocp.mesh.mesh import Mesh
from hpcocp.parallel.watch import Watch
from hpcocp.problem.amplitudes import Amplitudes
from hpcocp.problem.constraints import Constraint, Usage
from hpcocp.problem.control import Control, ControlSpace, Parabola
from hpcocp.problem.data import Datum
from hpcocp.problem.problem import Problem
from hpcocp.quadrature.integrator import SAMPLED, enclose_integral

ACCURACY, DEGREE = 1e-13, 4  # for the integrals of the constraints
AT_THE_LIMIT = 200 * ACCURACY  # a usage that the integrator places this close to its limit meets it to rounding
SIZE_ACCURACY = 0.1  # of the norms by which a projection is seen to move the control by rounding alone
_REMEDY = "--project certifies its projection instead"

# Looks for multipliers at which the parabola's minimum has usages that keep their limits. What it returns is checked.
Search = Callable[[ControlSpace, Parabola, Callable[[Floats], list[Usage]]], Floats]


@dataclass(frozen=True, eq=False)
class GivenControl:
    """The projection of a datum, which is the datum itself, to rounding, if that is admissible."""

    mesh: Mesh  # the first one, which carries the datum if that is a field
    datum: Datum
    multipliers: Floats  # of the projection
    usages: tuple[Usage, ...]

    def on(self, discrete: DiscreteProblem) -> Admissible:
        """Return the control on a refinement. It is the same function there, so it needs no further check."""
        function = discrete.controls.minimum(Parabola(self.datum.on(discrete.mesh)), self.multipliers)
        return Admissible(discrete.places, (function,), self.usages)


@dataclass(frozen=True, eq=False)
class GivenAmplitudes:
    mesh: Mesh
    values: Floats

    def on(self, discrete: DiscreteProblem) -> Admissible:
        return admit_amplitudes(discrete, self.values)


def admit_given(
    problem: Problem, mesh: Mesh, datum: Datum, project: bool, search: Search, watch: Watch
) -> GivenControl:
    """Show that the datum is an admissible control or, with `project`, find its projection. Otherwise refuse it."""
    assert isinstance(problem.control, Control)
    geometry = problem.state.geometry(mesh, watch)
    controls, value = problem.control.on(geometry), datum.on(mesh)
    require_square_integrable(controls.simplices, value)
    if Op.EXTERNAL in operations(value):
        watch.assume(SAMPLED)

    def usages(multipliers: Floats) -> list[Usage]:
        return controls.usages(controls.minimum(Parabola(value), multipliers), ACCURACY, DEGREE)

    if not project:
        _require_in_the_box(geometry, controls, value)
        _require_kept(controls.constraints, usages(np.zeros(len(controls.constraints))))

    multipliers = np.maximum(mesh.comm.bcast(search(controls, Parabola(value), usages)), 0.0)
    found = usages(multipliers)
    for constraint, usage, multiplier in zip(controls.constraints, found, multipliers, strict=True):
        _require_projected(constraint, usage, multiplier)
    if not project:
        _require_unmoved(controls, value, multipliers)
    return GivenControl(mesh, datum, frozen(multipliers), tuple(found))


def admit_given_amplitudes(problem: Problem, values: Floats, project: bool, nearest: Floats) -> GivenAmplitudes:
    """Admit the values' projection, `nearest`. Without `project` it may differ from them by rounding alone."""
    amplitudes = problem.control
    assert isinstance(amplitudes, Amplitudes)
    if not project:
        for member, value in zip(amplitudes.members, values, strict=True):
            allowed = 2 * rounding.AGREEMENT * abs(value)
            if not member.lower - allowed <= value <= member.upper + allowed:
                side, end = ("above", "upper") if value > member.upper else ("below", "lower")
                excess = abs(value - getattr(member, end))
                raise InputError(
                    f"it is not admissible: {value:.9g} is {side} {member.key}.{end} by {excess:.3g}; {_REMEDY}"
                )
        _require_kept(amplitudes.constraints, amplitudes.usages(values))
        _require_unmoved_amplitudes(amplitudes, values, np.abs(nearest - values))
    return GivenAmplitudes(problem.mesh, frozen(nearest))


def _require_unmoved_amplitudes(amplitudes: Amplitudes, values: Floats, moves: Floats) -> None:
    """Let each move by its own rounding, and one near zero as far as the smallest of those others."""
    norms, is_rounding = np.linalg.norm(amplitudes.norms, axis=0), moves <= AT_THE_LIMIT * np.abs(values)
    others = is_rounding & (moves > 0)
    sizes = (norms * np.abs(values))[others if others.any() else is_rounding & (values != 0)]
    if np.any((norms * moves)[~is_rounding] > AT_THE_LIMIT * min(sizes, default=0.0)):
        raise InputError(f"it cannot be shown to keep control.budgets; {_REMEDY}")


def _require_projected(constraint: Constraint, usage: Usage, multiplier: float) -> None:
    """Check that v is the projection: it keeps the limit, and reaches it if the multiplier is positive."""
    room = constraint.limit - usage.interval
    reached = room.lower <= AT_THE_LIMIT * usage.size + usage.interval.width
    if not (room.lower >= 0 and (multiplier == 0 or reached)):
        raise SolverError(f"the search for the control's projection failed at {constraint.key}")


def _require_unmoved(controls: ControlSpace, value: Expr, multipliers: Floats) -> None:
    """Refuse a large change. A usage at its limit to rounding may need one, where the box holds the rest of it."""
    for constraint, weight, multiplier in zip(controls.constraints, controls.weights, multipliers, strict=True):
        shrinkage = multiplier * constraint.curvature
        if shrinkage > AT_THE_LIMIT or not _is_rounding(controls, float(multiplier) * weight, value):
            raise InputError(f"it cannot be shown to keep {constraint.key}; {_REMEDY}")


def _is_rounding(controls: ControlSpace, move: Expr, value: Expr) -> bool:
    """Compare the move with the value where the move is, so that large values elsewhere do not hide it."""

    def norm(function: Expr) -> float:
        return enclose_integral(controls.simplices, function**2, SIZE_ACCURACY, DEGREE).sqrt().upper

    if move is ZERO or not (typical := norm(move) / norm(ONE)):
        return True
    place = minimum(abs(move) / typical, 1)
    return norm(place * move) <= AT_THE_LIMIT * norm(place * value)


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


def _require_kept(constraints: Sequence[Constraint], usages: Sequence[Usage]) -> None:
    for constraint, (usage, size) in zip(constraints, usages, strict=True):
        if usage.lower > constraint.limit.upper + 2 * rounding.AGREEMENT * size:
            raise InputError(f"it is not admissible: {constraint.describe_excess(usage.lower)}; {_REMEDY}")
        if usage.upper > constraint.limit.upper + AT_THE_LIMIT * size:
            raise InputError(f"it cannot be shown to keep {constraint.key}; {_REMEDY}")
