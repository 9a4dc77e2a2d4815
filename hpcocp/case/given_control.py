"""Reading the control that `certify` is given. All collective."""

import os
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hpcocp import rounding
from hpcocp.arrays import Floats
from hpcocp.bounds.given_control import (
    ACCURACY,
    DEGREE,
    GivenAmplitudes,
    GivenControl,
    admit_given,
    admit_given_amplitudes,
)
from hpcocp.case.assignments import assignments
from hpcocp.case.control_sources import control_of_a_field, control_of_a_run, control_of_data
from hpcocp.case.document import plain
from hpcocp.case.reader import Reader, first_few
from hpcocp.case.sets import NamedSets
from hpcocp.errors import InputError
from hpcocp.expressions.expression import Expr, external
from hpcocp.expressions.parser import parse
from hpcocp.formats.fields.dolfinx_function import field_from_function
from hpcocp.formats.fields.field_file import SUFFIXES, field_from_file
from hpcocp.mesh.mesh import Mesh
from hpcocp.parallel.collective import anywhere, on_root
from hpcocp.parallel.watch import Watch
from hpcocp.problem.amplitudes import Amplitudes
from hpcocp.problem.constraints import Usage
from hpcocp.problem.control import Control, ControlSpace, Parabola
from hpcocp.problem.data import Datum, Formula, Piecewise
from hpcocp.problem.problem import Problem
from hpcocp.quadrature.rules import rule
from hpcocp.solvers.amplitudes.feasibility import projected
from hpcocp.solvers.optimisation.control_quadrature import ControlQuadrature
from hpcocp.spelling import suggestion
from hpcocp.storage import store
from hpcocp.storage.folder import RESULT
from hpcocp.storage.result import ControlFunction, Result, on_this_rank_alone

_FILE_NAME = re.compile(r"[\w./~-]*\w\.[A-Za-z]{2,}\d*")  # which no expression resembles
CLIPPING_DEGREE = 3  # of the rule at whose points a callable is compared with the box
_CLIPS_ITSELF = (
    "the function seems to clip its own values to the box. The integrator cannot see where its kinks are, which makes "
    "the run many times slower; pass the function without the clipping, and project=True"
)


def given_control(
    problem: Problem, control: Any, field: str | None, project: bool, watch: Watch
) -> GivenControl | GivenAmplitudes:
    """Read the control in any of its forms, and admit it or its projection."""
    try:
        if problem.is_evaluated:
            raise InputError("this case has no control to certify; `solve` evaluates its outputs")
        is_file = isinstance(control, str | os.PathLike) and str(control).lower().endswith(SUFFIXES)
        if field is not None and not is_file:
            raise InputError("a field can be chosen from a file only")
        if isinstance(control, ControlFunction):
            control = control.result
        elif not is_file and (run := on_root(problem.comm, lambda: _earlier_run(problem, control))):
            control = Result(problem.comm, *store.load(problem.comm, run), run.parent)
        elif isinstance(control, str) and not is_file:
            control = assignments(control) or control
        if isinstance(amplitudes := problem.control, Amplitudes):
            values = _amplitudes(problem, amplitudes, control)
            nearest = on_root(problem.comm, partial(projected, amplitudes, values))
            return admit_given_amplitudes(problem, values, project, nearest)
        datum, mesh = _function(problem, amplitudes, control, field, watch)
        return admit_given(problem, mesh, datum, project, find_multipliers, watch)
    except InputError as error:
        raise InputError(f"control: {error}") from None


def find_multipliers(controls: ControlSpace, parabola: Parabola, usages: Callable[[Floats], list[Usage]]) -> Floats:
    if not controls.constraints:
        return np.zeros(0)
    return ControlQuadrature(controls, DEGREE).admitting_multipliers(parabola, usages, ACCURACY)


def _earlier_run(problem: Problem, control: Any) -> Path | None:
    """Return the result file that the control names, if any. An expression stays one, so the folder 1 is ./1."""
    if not isinstance(control, str | os.PathLike) or not os.path.exists(control):
        return None
    if isinstance(control, str) and isinstance(problem.control, Control):
        with suppress(InputError):
            parse(control, problem.mesh.dimension, problem.definitions)
            return None
    path = Path(control)
    if not path.is_dir():
        return path if path.name == RESULT else None
    if not (path / RESULT).is_file():
        raise InputError(f"{path}: this folder holds no {RESULT}, so it is no run with a finished level")
    return path / RESULT


def _reader(problem: Problem) -> Reader:
    reader = Reader({}, "")
    reader.dimension, reader.definitions = problem.mesh.dimension, dict(problem.definitions)
    return reader


def _amplitudes(problem: Problem, amplitudes: Amplitudes, control: Any) -> Floats:
    names = [member.name for member in amplitudes.members]
    if isinstance(control, Result):
        if not control.amplitudes:
            raise InputError("that run has no amplitudes, and this case needs them")
        control = control.amplitudes
    if not isinstance(control, Mapping):
        example = first_few([f"{name}=1" for name in names], 2)
        raise InputError(f"this case has amplitudes; give each by its name, as in {example!r}, or the folder of a run")
    given, reader = plain(control), _reader(problem)
    values = {member.name: member.lower for member in amplitudes.members if member.lower == member.upper}
    for name, value in given.items():
        if name not in (*names, "default"):
            raise InputError(f"there is no amplitude {name[:80]!r}{suggestion(name, names)}")
        try:
            values[name] = reader.number(value)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
    if missing := [repr(name) for name in names if name not in values and "default" not in values]:
        raise InputError(f"no value is given for {', '.join(missing[:5])}; add one, or a `default`")
    return np.array([values.get(name, values.get("default")) for name in names])


def _function(problem: Problem, own: Control, control: Any, field: str | None, watch: Watch) -> tuple[Datum, Mesh]:
    mesh, curved = problem.mesh, problem.takes_curved_cells
    if isinstance(control, Result):
        return control_of_a_run(problem, own.support, control, watch)
    if isinstance(control, os.PathLike) or (isinstance(control, str) and control.lower().endswith(SUFFIXES)):
        source, words = field_from_file(
            mesh.comm, Path(control), mesh.dimension, field, "control", "--field", curved=curved
        )
        return control_of_a_field(problem, own.support, source, words, watch)
    if hasattr(control, "function_space"):
        source = field_from_function(mesh.comm, control, mesh.dimension, curved=curved)
        return control_of_a_field(problem, own.support, source, "a dolfinx Function", watch)
    if hasattr(control, "ufl_shape") and not hasattr(control, "value"):
        raise InputError("a UFL expression is not understood; interpolate it into a Function")
    if callable(control):
        _warn_if_it_clips(problem, own, function := external(_checked(control)), watch)
        return Formula(function), mesh
    if isinstance(control, str) and (os.path.isfile(control) or _FILE_NAME.fullmatch(control)):
        raise InputError(f"{control}: a control file must be one of {', '.join(SUFFIXES)}; a table goes into [data]")
    if isinstance(control, Mapping):
        return control_of_data(problem, own.support, _by_sets(problem, own, plain(control)), watch)
    formula = Formula(parse(str(plain(control)), mesh.dimension, problem.definitions))
    return control_of_data(problem, own.support, formula, watch)


def _warn_if_it_clips(problem: Problem, own: Control, function: Expr, watch: Watch) -> None:
    """Warn if the function equals a limit at some points, and lies inside the box at others."""
    if not own.has_box:
        return
    controls = own.on(problem.state.geometry(problem.mesh, watch))
    points = rule(controls.simplices.dimension, CLIPPING_DEGREE)[0]
    values, lower, upper = controls.simplices.sample([function, controls.lower, controls.upper], points)
    with np.errstate(invalid="ignore"):
        at_a_limit = np.minimum(np.abs(values - lower), np.abs(values - upper)) <= rounding.AGREEMENT * np.abs(values)
    if anywhere(problem.comm, at_a_limit) and anywhere(problem.comm, ~at_a_limit & (lower < values) & (values < upper)):
        watch.warn(_CLIPS_ITSELF)


def _by_sets(problem: Problem, own: Control, table: Mapping[str, Any]) -> Piecewise:
    reader = _reader(problem)
    sets = NamedSets(reader, problem.mesh)
    datum = reader.attempt("by set", sets.on_support, "by set", table, reader.expression, own.support, None)
    if reader.mistakes:
        raise InputError("; ".join(mistake.removeprefix("by set").lstrip(".: ") for mistake in reader.mistakes))
    assert datum
    return datum


def _checked(function: Callable[[Floats], Any]) -> Callable[[Floats], Floats]:
    def values(points: Floats) -> Floats:
        with on_this_rank_alone():
            result = np.asarray(function(points), dtype=float)
        if result.size not in (1, points.shape[1]):
            raise InputError(f"given points of shape {points.shape}, the function must return {points.shape[1]} values")
        return np.array(np.broadcast_to(result.ravel(), points.shape[1]))

    return values
