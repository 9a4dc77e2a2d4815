"""A control from elsewhere, checked to be admissible or projected. All collective."""

import os
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from hpcocp.arrays import ROUNDOFF, Floats
from hpcocp.case.document import plain
from hpcocp.discretisation.level import Level
from hpcocp.errors import InputError
from hpcocp.fields import bernstein
from hpcocp.fields.expression import Expr, clip, external, polynomial
from hpcocp.fields.parser import parse
from hpcocp.formats.control_field import SUFFIXES, field_from_file, field_from_function
from hpcocp.mesh.mesh import CellData
from hpcocp.parallel.watch import Watch
from hpcocp.problem.checks import largest_excess, require_square_integrable
from hpcocp.problem.problem import Problem
from hpcocp.quadrature.integrator import norm_squared
from hpcocp.quadrature.interval import Interval
from hpcocp.quadrature.simplices import Simplices
from hpcocp.solvers.roots import multiplier_for

_REMEDY = "--project certifies its projection instead"
_FILE_NAME = re.compile(r"[\w./~-]*\w\.[A-Za-z]{2,}\d*")  # which no expression resembles


@dataclass(frozen=True, eq=False)
class GivenControl:
    """The control is clip(C / (1 + shrinkage)), which is C itself, to rounding, if C is admissible."""

    expression: Expr | None  # None for a field, which travels with the mesh
    data: CellData
    shrinkage: float = 0.0

    def unprojected(self, dimension: int, data: CellData) -> Expr:
        if self.expression is not None:
            return self.expression
        coefficients = data["given"]
        degree = bernstein.degree_of(dimension, coefficients)
        # From the change of basis, and from each refinement since.
        noise = 64 + np.abs(bernstein.from_nodal(dimension, degree)).sum(axis=0).max()
        return polynomial(coefficients, degree, noise * ROUNDOFF * np.abs(coefficients).max(axis=1) if degree else None)

    def __call__(self, level: Level, data: CellData) -> Expr:
        return level.support.clipped(self.unprojected(level.dimension, data) / (1 + self.shrinkage))


def given_control(problem: Problem, control: Any, field: str | None, project: bool, watch: Watch) -> GivenControl:
    try:
        return _admitted(problem, _read(problem, control, field), project, watch)
    except InputError as error:
        raise InputError(f"control: {error}") from None


def _read(problem: Problem, control: Any, field: str | None) -> GivenControl:
    mesh, support = problem.mesh, problem.control.support.mask(problem.mesh)
    needed = support if support.ndim == 1 else support.any(axis=1)
    if isinstance(control, os.PathLike) or (isinstance(control, str) and control.lower().endswith(SUFFIXES)):
        return GivenControl(None, {"given": field_from_file(mesh, needed, Path(control), field)})
    if field is not None:
        raise InputError("a field can be chosen from a file only")
    if hasattr(control, "function_space"):
        return GivenControl(None, {"given": field_from_function(mesh, needed, control)})
    if hasattr(control, "ufl_shape") and not hasattr(control, "value"):
        raise InputError("a UFL expression is not understood; interpolate it into a Function")
    if callable(control):
        return GivenControl(external(_checked(control)), {})
    if isinstance(control, str) and (os.path.isfile(control) or _FILE_NAME.fullmatch(control)):
        raise InputError(f"{control}: a control file must be one of {', '.join(SUFFIXES)}")
    return GivenControl(parse(str(plain(control)), mesh.dimension, problem.definitions), {})


def _checked(function: Callable[[Floats], Any]) -> Callable[[Floats], Floats]:
    def values(points: Floats) -> Floats:
        result = np.asarray(function(points), dtype=float)
        if result.size not in (1, points.shape[1]):
            raise InputError(f"given points of shape {points.shape}, the function must return {points.shape[1]} values")
        return np.array(np.broadcast_to(result.ravel(), points.shape[1]))

    return values


def _admitted(problem: Problem, given: GivenControl, project: bool, watch: Watch) -> GivenControl:
    mesh, control = problem.mesh, problem.control
    support = Simplices.of(mesh, watch, control.support.mask(mesh))
    value, lower, upper = given.unprojected(mesh.dimension, given.data), control.lower.on(mesh), control.upper.on(mesh)
    require_square_integrable(support, value)
    for side, above, below in (
        () if project else (("above control.upper", value, upper), ("below control.lower", lower, value))
    ):
        if excess := largest_excess(mesh, support, above, below):
            raise InputError(f"it is not admissible: near {excess[1]} it is {side} by {excess[0]:.3g}; {_REMEDY}")
    if control.radius is None:
        return given

    def square(shrinkage: float) -> Interval:
        return norm_squared(support, clip(value / (1 + shrinkage), lower, upper), 1e-13, 4)

    norm = square(0.0).sqrt()
    if not project and norm.lower > control.radius * (1 + 256 * ROUNDOFF):
        raise InputError(
            f"it is not admissible: its norm {norm.lower:.9g} exceeds control.radius "
            f"by {norm.lower - control.radius:.3g}; {_REMEDY}"
        )
    if not project and norm.upper > control.radius * (1 + 1e-11):
        raise InputError(
            f"its norm lies in [{norm.lower:.12g}, {norm.upper:.12g}], which may be outside the ball; {_REMEDY}"
        )
    limit = Interval.outwards(control.radius**2, control.radius**2).lower
    return replace(given, shrinkage=multiplier_for(lambda s: square(s).upper, limit, 0.0, 1.0, 1e-13))
