"""The public functions. Each is collective over its communicator, and raises the same error on all ranks."""

import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

from hpcocp.adaptivity import level_solve
from hpcocp.case import document
from hpcocp.case.builder import build
from hpcocp.case.given_control import given_control
from hpcocp.case.overrides import idle_names, overridden, require_used
from hpcocp.errors import InputError
from hpcocp.mesh.communicator_limit import unpacked
from hpcocp.mesh.dolfinx_mesh import from_dolfinx
from hpcocp.mesh.given_grid import GivenGrid
from hpcocp.parallel.collective import Comm, collectively, on_root, same_ranks
from hpcocp.parallel.watch import Interrupted
from hpcocp.problem.problem import Problem
from hpcocp.run import OnLevel, Run
from hpcocp.storage import store
from hpcocp.storage.folder import RESULT
from hpcocp.storage.result import Result

PathLike = str | os.PathLike[str]


def load_problem(case: PathLike, overrides: Mapping[str, Any] | None = None, *, comm: Comm | None = None) -> Problem:
    """Read and check a case file, or the built-in case of that name.

    `overrides` maps keys such as "solver.degree" to values, as --set does; None removes a key.
    """
    return load_until(None, case, overrides or {}, MPI.COMM_WORLD if comm is None else comm)


def load_until(
    should_stop: Callable[[], bool] | None, case: PathLike, overrides: Mapping[str, Any], comm: Comm
) -> Problem:
    """Load a case as `load_problem` does, but raise `Interrupted` once `should_stop` returns true."""
    path = on_root(comm, lambda: document.locate(os.fspath(case)))
    original = on_root(comm, lambda: document.read(path))
    with collectively(comm):  # the ranks may pass different objects
        overrides, given = document.without_objects(overrides, "data.")
        values, objects = _without_objects(overridden(original, overrides))
    idle = idle_names(original, values)
    problem = build(comm, values, os.fspath(case), path.parent, objects | given, should_stop=should_stop)
    return replace(problem, idle=idle)


def build_problem(
    case: Mapping[str, Any],
    *,
    mesh: Any = None,
    cell_tags: Any = None,
    facet_tags: Any = None,
    comm: Comm | None = None,
) -> Problem:
    """Check a case that is given as nested dictionaries, with the sections and keys of a case file.

    A dolfinx `mesh` takes the place of the "mesh" section, and the values of its MeshTags are the ids of
    physical groups. `comm` is by default that mesh's communicator, or else MPI.COMM_WORLD.

    An entry of "data" may be a dolfinx Function, or a tuple of points [point, axis] and their values.
    """
    if not isinstance(case, Mapping):
        raise InputError("the case must be a dictionary of sections; load_problem reads a file")
    if mesh is None and (cell_tags is not None or facet_tags is not None):
        raise InputError("cell_tags and facet_tags need their mesh")
    if comm is None and (mesh is None or same_ranks(mesh.comm, MPI.COMM_WORLD)):
        comm = MPI.COMM_WORLD
    elif comm is None:  # a mesh frees its own communicator, which a result may outlive
        comm = MPI.COMM_SELF if mesh.comm.size == 1 else mesh.comm.Dup()
    elif mesh is not None and not same_ranks(mesh.comm, comm):
        raise InputError("comm must have the same ranks as the mesh's communicator")
    raw = None if mesh is None else from_dolfinx(mesh, cell_tags, facet_tags)
    with collectively(comm):  # the ranks may pass different objects
        values, objects = _without_objects(case)
        values = document.plain(values)
    problem = build(comm, values, "case", Path(), objects, raw)
    return problem if mesh is None else replace(problem, given_grid=GivenGrid.of(mesh, problem.takes_curved_cells))


def _without_objects(case: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    data, objects = document.without_objects(case.get("data"))
    return {**case, "data": data} if objects else dict(case), objects


def _problem(problem: Problem | PathLike, comm: Comm | None) -> Problem:
    if not isinstance(problem, Problem):
        problem = load_problem(problem, comm=comm)
    elif comm is not None and not same_ranks(problem.comm, comm):
        raise InputError("the problem was built on another communicator")
    return replace(problem, mesh=unpacked(problem.mesh))


def solve(
    problem: Problem | PathLike,
    *,
    out: PathLike | None = None,
    resume: bool = False,
    force: bool = False,
    on_level: OnLevel | None = None,
    should_stop: Callable[[], bool] | None = None,
    comm: Comm | None = None,
) -> Result:
    """Find the optimal control, with an interval that holds the optimal cost.

    Files are written only if `out` names a folder. One that holds a run needs `resume` or `force`.
    `on_level` gets each level's entry of the history, on every rank. The run ends soon after
    `should_stop` returns true on any rank.
    """
    if resume and out is None:
        raise InputError("--resume needs --out, the folder of the run")
    problem = _problem(problem, comm)
    require_used(problem.idle)
    with Run(problem, "solve", should_stop) as run:
        if out is not None:
            run.open(Path(out), resume=resume, force=force)
        return run.execute(level_solve.optimise, problem.mesh, on_level)


def certify(
    problem: Problem | PathLike,
    control: Any,
    *,
    project: bool = False,
    field: str | None = None,
    out: PathLike | None = None,
    force: bool = False,
    on_level: OnLevel | None = None,
    should_stop: Callable[[], bool] | None = None,
    comm: Comm | None = None,
) -> Result:
    """Bound the cost of a given control, and its excess over the optimal cost.

    `control` is an expression; a mapping from amplitudes, or from sets, to their values; an earlier run, as its
    Result, its `control_function` or its folder; a VTK or XDMF file (`field` names one of several); a dolfinx
    Function; or a function from points [axis, point] to values. The last is assumed to have no feature that samples
    miss. An inadmissible control is refused unless `project` is set. The rest is as for `solve`.
    """
    problem = _problem(problem, comm)
    require_used(problem.idle, control)
    with Run(problem, "certify", should_stop) as run:
        given = None
        with suppress(Interrupted):
            given = given_control(problem, control, field, project, run.watch)
        if out is not None:
            run.open(Path(out), force=force, control=control)
        if given is None:
            return run.result()
        return run.execute(partial(level_solve.certify, given), given.mesh, on_level)


def load_result(path: PathLike, *, comm: Comm | None = None) -> Result:
    """Read the result in a run's folder, on any number of ranks."""
    comm = MPI.COMM_WORLD if comm is None else comm
    file = Path(path, RESULT) if os.path.isdir(path) else Path(path)
    return Result(comm, *store.load(comm, file), file.parent)
