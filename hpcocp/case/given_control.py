"""Reading the control that `certify` is given. All collective."""

import os
import re
import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hpcocp import rounding
from hpcocp.arrays import Floats
from hpcocp.bounds.given import ACCURACY, DEGREE, GivenAmplitudes, GivenControl, admit_given, admit_given_amplitudes
from hpcocp.case.assignments import assignments
from hpcocp.case.data_uses import how_taken, uses_of
from hpcocp.case.document import plain
from hpcocp.case.sets import Sets
from hpcocp.case.values import Reader
from hpcocp.errors import InputError
from hpcocp.fields.expression import Expr, Op, external, operations
from hpcocp.fields.parser import parse, suggestion
from hpcocp.formats.fields import SUFFIXES, field_from_file, field_from_function
from hpcocp.mesh.mesh import Mesh
from hpcocp.parallel.collective import anywhere, on_root, same_ranks
from hpcocp.parallel.watch import Watch
from hpcocp.problem.amplitudes import Amplitudes
from hpcocp.problem.constraints import Usage
from hpcocp.problem.control import Control, ControlSpace, Parabola
from hpcocp.problem.data import Datum, Formula, Subset, named_in
from hpcocp.problem.problem import Problem
from hpcocp.quadrature.rules import rule
from hpcocp.sampling.cells import CellField
from hpcocp.sampling.fit import distance, require_covered
from hpcocp.sampling.taking import Used, by_fit, taken_from_field
from hpcocp.solvers.amplitude_limits import projected
from hpcocp.solvers.ruled import RuledControls
from hpcocp.storage import store
from hpcocp.storage.earlier import earlier_control, sampled_control
from hpcocp.storage.fingerprint import mesh_digest
from hpcocp.storage.folder import RESULT
from hpcocp.storage.result import ControlFunction, Result, on_this_rank_alone, solution_of

_FILE_NAME = re.compile(r"[\w./~-]*\w\.[A-Za-z]{2,}\d*")  # which no expression resembles
CLIPPING_DEGREE = 3  # of the rule at whose points a callable is compared with the box
_CLIPS_ITSELF = (
    "the function seems to clip its own values to the box. The integrator cannot see where its kinks are, which makes "
    "the run many times slower; pass the function without the clipping, and project=True"
)


def given_control(
    problem: Problem, control: Any, field: str | None, project: bool, watch: Watch
) -> GivenControl | GivenAmplitudes:
    try:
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
    return RuledControls(controls, DEGREE).admitting_multipliers(parabola, usages, ACCURACY)


def _earlier_run(problem: Problem, control: Any) -> Path | None:
    """Its result file. Text that is also an expression stays one, so a folder named 1 must be written ./1."""
    if not isinstance(control, str | os.PathLike) or not os.path.exists(control):
        return None
    if isinstance(control, str) and isinstance(problem.control, Control):
        with suppress(InputError):
            parse(control, problem.mesh.dimension, problem.definitions)
            return None
    path = Path(control)
    if path.is_dir() and not (path / RESULT).is_file():
        raise InputError(f"{path}: this folder holds no {RESULT}, so it is no run with a finished level")
    return path / RESULT if path.is_dir() else path if path.name == RESULT else None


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
        example = ", ".join(f"{name}=1" for name in names[:2]) + ", ..." * (len(names) > 2)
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
    mesh, either_unit = problem.mesh, [problem.scale, 1.0]
    if isinstance(control, Result):
        return _of_a_run(problem, own, control, watch)
    if isinstance(control, os.PathLike) or (isinstance(control, str) and control.lower().endswith(SUFFIXES)):
        source, words = field_from_file(mesh.comm, Path(control), mesh.dimension, field, "control", "--field")
        return _of_a_field(problem, own, source, either_unit, words, watch)
    if hasattr(control, "function_space"):
        source = field_from_function(mesh.comm, control, mesh.dimension)
        return _of_a_field(problem, own, source, either_unit, "a dolfinx Function", watch)
    if hasattr(control, "ufl_shape") and not hasattr(control, "value"):
        raise InputError("a UFL expression is not understood; interpolate it into a Function")
    if callable(control):
        _warn_if_it_clips(problem, own, function := external(_checked(control)), watch)
        return Formula(function), mesh
    if isinstance(control, str) and (os.path.isfile(control) or _FILE_NAME.fullmatch(control)):
        raise InputError(f"{control}: a control file must be one of {', '.join(SUFFIXES)}; a table goes into [data]")
    if isinstance(control, Mapping):
        by_sets = _by_sets(problem, own, plain(control))
        _require_sound_data(problem, by_sets, own.support)
        return by_sets, mesh
    formula = Formula(parse(str(plain(control)), mesh.dimension, problem.definitions))
    _require_sound_data(problem, formula, own.support)
    return formula, mesh


def _require_sound_data(problem: Problem, datum: Datum, support: Subset) -> None:
    for expression, subset in uses_of(problem.mesh, support, datum):
        for name in (named.name for named in named_in(expression).values()):
            if problem.flawed[name][subset.on_facets].labels & subset.labels:
                raise InputError(
                    f"the samples of data.{name} do not cover control.on, or some are missing; give it a `fill`"
                )


def _of_a_run(problem: Problem, own: Control, result: Result, watch: Watch) -> tuple[Datum, Mesh]:
    solution = solution_of(result, "control")
    if not same_ranks(result.comm, problem.comm):
        raise InputError("that result lives on another communicator; pass the folder of its run")
    if Op.EXTERNAL in operations(solution.functions["control"]):
        raise InputError("that run's control was a Python callable; pass the callable itself")
    same_mesh = solution.first_mesh == mesh_digest(problem.mesh)
    first, *others = solution.places
    if others or first.on_facets != own.support.on_facets or (same_mesh and not first <= own.support):
        raise InputError("that run's control acts outside control.on")
    if same_mesh:
        return earlier_control(problem.mesh, solution)
    if solution.vertices.shape[2] != problem.mesh.dimension:
        raise InputError("that run's mesh has another dimension")
    source = sampled_control(problem.comm, solution, result.summary["degree"])
    watch.warn("that run began on another mesh, or with other named sets, so only samples of its control are taken")
    return _of_a_field(problem, own, source, [1.0], "sampled from an earlier run", watch)


def _of_a_field(
    problem: Problem, own: Control, source: CellField, scales: list[float], origin: str, watch: Watch
) -> tuple[Datum, Mesh]:
    mesh = problem.mesh
    used = Used.nowhere(mesh)
    used[own.support.on_facets][own.support.mask(mesh)] = True
    taken, scale = taken_from_field(mesh, "control", source, by_fit(mesh, source, scales), source.degree, 0.0, used)
    if len(set(scales)) > 1 and not taken.is_exact:
        unit = "those of the mesh file, and multiplied by mesh.scale" if scale != 1 else "scaled already"
        watch.warn(f"the control's coordinates are taken to be {unit}, as that fits the mesh's size best")
    for warning in require_covered(taken, used, None):
        watch.warn(f"the control: {warning}")
    if not taken.is_exact:
        watch.warn("the given field is not on the case's mesh, so the intervals are those of its interpolant there")
    watch.tell(f"The control is {origin}: {how_taken(taken, None if taken.is_exact else distance(taken, used))}")
    return taken.datum, taken.mesh


def _warn_if_it_clips(problem: Problem, own: Control, function: Expr, watch: Watch) -> None:
    """It does if it equals a limit at some points, and lies inside the box at others."""
    if not own.has_box:
        return
    controls = own.on(problem.state.geometry(problem.mesh, watch))
    points = rule(controls.simplices.dimension, CLIPPING_DEGREE)[0]
    values, lower, upper = controls.simplices.sample([function, controls.lower, controls.upper], points)
    with np.errstate(invalid="ignore"):
        at_a_limit = np.minimum(np.abs(values - lower), np.abs(values - upper)) <= rounding.AGREEMENT * np.abs(values)
    if anywhere(problem.comm, at_a_limit) and anywhere(problem.comm, ~at_a_limit & (lower < values) & (values < upper)):
        watch.warn(_CLIPS_ITSELF)
        if problem.comm.rank == 0:  # now, as the summary comes after the long wait
            print(f"hpcocp: warning: {_CLIPS_ITSELF}.", file=sys.stderr, flush=True)


def _by_sets(problem: Problem, own: Control, table: Mapping[str, Any]) -> Datum:
    reader = _reader(problem)
    sets = Sets(reader, problem.mesh)
    datum = reader.attempt("by set", lambda: sets.on_support("by set", table, reader.expression, own.support, None))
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
