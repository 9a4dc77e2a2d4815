"""Reading the control that `certify` is given. All collective."""

import os
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hpcocp.arrays import Floats
from hpcocp.bounds.given import ACCURACY, GivenControl, admit_given
from hpcocp.case.document import plain
from hpcocp.errors import InputError
from hpcocp.fields.expression import external
from hpcocp.fields.parser import parse
from hpcocp.formats.control_field import SUFFIXES, field_from_file, field_from_function
from hpcocp.mesh.mesh import Mesh
from hpcocp.parallel.watch import Watch
from hpcocp.problem.data import Datum, Field, Formula
from hpcocp.problem.problem import Problem
from hpcocp.solvers.roots import find_multipliers

_FILE_NAME = re.compile(r"[\w./~-]*\w\.[A-Za-z]{2,}\d*")  # which no expression resembles


def given_control(problem: Problem, control: Any, field: str | None, project: bool, watch: Watch) -> GivenControl:
    search = partial(find_multipliers, problem.control.constraints, scale=1.0, accuracy=ACCURACY)
    try:
        datum, mesh = _read(problem, control, field)
        return admit_given(problem, mesh, datum, project, search, watch)
    except InputError as error:
        raise InputError(f"control: {error}") from None


def _read(problem: Problem, control: Any, field: str | None) -> tuple[Datum, Mesh]:
    mesh, support = problem.mesh, problem.control.support.mask(problem.mesh)
    needed = support if support.ndim == 1 else support.any(axis=1)
    if isinstance(control, os.PathLike) or (isinstance(control, str) and control.lower().endswith(SUFFIXES)):
        return Field.added_to(mesh, "control", field_from_file(mesh, needed, Path(control), field, problem.scale))
    if field is not None:
        raise InputError("a field can be chosen from a file only")
    if hasattr(control, "function_space"):
        return Field.added_to(mesh, "control", field_from_function(mesh, needed, control, problem.scale))
    if hasattr(control, "ufl_shape") and not hasattr(control, "value"):
        raise InputError("a UFL expression is not understood; interpolate it into a Function")
    if callable(control):
        return Formula(external(_checked(control))), mesh
    if isinstance(control, str) and (os.path.isfile(control) or _FILE_NAME.fullmatch(control)):
        raise InputError(f"{control}: a control file must be one of {', '.join(SUFFIXES)}")
    return Formula(parse(str(plain(control)), mesh.dimension, problem.definitions)), mesh


def _checked(function: Callable[[Floats], Any]) -> Callable[[Floats], Floats]:
    def values(points: Floats) -> Floats:
        result = np.asarray(function(points), dtype=float)
        if result.size not in (1, points.shape[1]):
            raise InputError(f"given points of shape {points.shape}, the function must return {points.shape[1]} values")
        return np.array(np.broadcast_to(result.ravel(), points.shape[1]))

    return values
