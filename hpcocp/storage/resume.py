"""What a resumed run takes over from the stored one, and when it is refused. All collective.

It goes on from the stored level only if that is proved for the very same problem. Otherwise it proves afresh.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from hpcocp.adaptivity.control_summary import ControlSummary
from hpcocp.adaptivity.diagnosis import Diagnosis
from hpcocp.adaptivity.level_result import LevelRecord, LevelResult
from hpcocp.adaptivity.level_state import LevelState
from hpcocp.adaptivity.output_summary import OutputSummary
from hpcocp.adaptivity.plot_data import PlotData, plotted_nodes
from hpcocp.arrays import Array, Integers
from hpcocp.bounds.cost.conclusions import Conclusion
from hpcocp.bounds.eigenvalues.friedrichs import Constants
from hpcocp.bounds.eigenvalues.poincare import PoincareConstants
from hpcocp.bounds.l2_error.constant_cache import CachedConstants
from hpcocp.errors import InputError
from hpcocp.mesh.field_transfer import with_fields_of
from hpcocp.mesh.grids import distribute
from hpcocp.mesh.mesh import CellData, Mesh
from hpcocp.parallel.exchange import fetch
from hpcocp.problem.amplitudes import Amplitudes
from hpcocp.problem.problem import Problem
from hpcocp.quadrature.interval import Interval
from hpcocp.storage.archive import Document
from hpcocp.storage.fingerprint import MESH, METHOD, OUTPUTS, as_stated, data_with_other_samples, exact_digest
from hpcocp.storage.migration import read_result
from hpcocp.storage.old_inputs import Inputs, compare_inputs
from hpcocp.storage.paraview import ORIENTED_CELLS, oriented
from hpcocp.storage.store import named_sets, stored_functions, stored_solution
from hpcocp.storage.summary import Summary, interval_of

# Why a run proves afresh.
_READ_OTHERWISE = "This release reads the case or its files otherwise than the stored run did"
_LAST_DIGITS = "A constant of the case differs from the stored run's in its last digits"
_REWRITTEN = "The case is not written as the stored run's was, and that run's record cannot show that it means the same"
_UNPROVED = "The stored run's intervals have no proof"


@dataclass(eq=False)
class Checkpoint:
    """Where a run starts. The default is that of a new run."""

    start: LevelResult | LevelState | None = None  # a level to go on from, or one to solve; None for the first mesh
    constants: Constants | None = None
    history: list[LevelRecord] = field(default_factory=list)
    unproved_levels: int = 0  # the first so many of the history, on which no later level builds
    assumptions: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)  # but for those that reading the case raises again
    notes: list[str] = field(default_factory=list)


def load_checkpoint(path: Path, problem: Problem, fingerprint: dict[str, str]) -> Checkpoint:
    """Read the result.h5 at `path`, or refuse it if the user has changed the problem."""
    document, arrays = read_result(problem.comm, path)
    summary, degree = document["summary"], problem.settings.degree
    if summary["command"] != "solve":
        raise InputError(f"{path}: this is a run of {summary['command']}, which cannot be resumed")
    stored = document["fingerprint"]
    changed = [part for part in fingerprint | stored if stored.get(part) != fingerprint.get(part)]
    if cause := _other_cells(summary, "displacements" in arrays, problem):
        raise InputError(f"{path}: cannot resume, because {cause}")
    inputs = _inputs(path, document, arrays, problem, changed) if changed else None
    if inputs is Inputs.CHANGED:
        raise InputError(f"{path}: cannot resume, because {_change(summary, problem, changed)}")
    if summary["degree"] != degree and not problem.settings.degree_is_free:
        raise InputError(
            f"{path}: cannot resume at degree {degree}, because the stored run chose degree {summary['degree']}"
        )

    cause = _READ_OTHERWISE if changed else _cause_of_distrust(document, problem)
    is_other_problem = cause == _LAST_DIGITS or inputs is Inputs.OTHER_PROBLEM
    history = [] if is_other_problem else [_stored_record(record) for record in summary["levels"]]
    if MESH in changed:  # the stored mesh need not refine the case's, and its labels mean other sets
        note = f"{cause}, so this run started again on the case's own mesh"
        return Checkpoint(history=history, unproved_levels=len(history), notes=[note])
    level_state, rows = _stored_state(document, arrays, problem)
    if cause:
        note = f"{cause}, so this run started again on that run's last mesh"
        return Checkpoint(level_state, history=history, unproved_levels=len(history), notes=[note])
    return Checkpoint(
        start=_stored_level(document, arrays, rows, level_state, history[-1], problem).ended(problem),
        constants=_stored_constants(summary),
        history=history,
        unproved_levels=summary["unproved_levels"],
        assumptions=summary["assumptions"],
        **document["raised"],
    )


def _other_cells(summary: Summary, was_curved: bool, problem: Problem) -> str | None:
    """Say so if the stored run took cells as straight that are now curved, or the reverse."""
    by_vertices = "To go on with the cells taken by their vertices, set mesh.curved = false; --force starts again"
    if problem.mesh.curved is not None and not was_curved:
        return f"the case's mesh has curved cells, and those of the stored run are straight. {by_vertices}"
    if was_curved and not problem.takes_curved_cells:
        return "the stored run has curved cells, and mesh.curved is false"
    for name in data_with_other_samples(summary, problem):
        if problem.data[name]["curved"] and not summary["data"][name].get("curved"):
            return f"data.{name} has curved cells, and those of the stored run's are straight. {by_vertices}"
    return None


def _inputs(path: Path, document: Document, arrays: dict[str, Array], problem: Problem, changed: list[str]) -> Inputs:
    """Find whether it is by the user's doing that the digests of the `changed` parts are not the stored run's."""
    summary = document["summary"]
    if METHOD in changed or OUTPUTS in changed:  # a table of readings may have changed under its name
        return Inputs.CHANGED
    if document["exact_digest"] is None:
        return compare_inputs(path, summary, stored_solution(problem.comm, document, arrays), problem)
    is_same_mesh = MESH not in changed and named_sets(problem.mesh).items() <= document.items()
    is_same_case = as_stated(summary["case"]) == as_stated(problem.case)
    is_same = is_same_mesh and is_same_case and not data_with_other_samples(summary, problem)
    return Inputs.SAME_PROBLEM if is_same else Inputs.CHANGED


def _change(summary: Summary, problem: Problem, changed: list[str]) -> str:
    """Say what has changed, for a refusal."""
    if names := data_with_other_samples(summary, problem):
        name, entry = names[0], problem.case["data"][names[0]]
        if isinstance(entry, Mapping) and "file" not in entry:
            hint = "values that were computed again, on other ranks, may differ in their last digit"
            return f"the samples of data.{name} differ; {hint}"
        return f"the samples of data.{name} differ"
    for name, now in problem.data.items():
        if summary["data"].get(name, now)["degree"] != now["degree"] and MESH not in changed:
            return f"the degree of data.{name} has changed"
    part = METHOD if METHOD in changed else changed[0]
    return f"the {part} has changed; only tolerances, the limits of [solver] and [labels] may"


def _cause_of_distrust(document: Document, problem: Problem) -> str | None:
    """Judge a run with the problem's fingerprint, which forgives the last digits of a constant."""
    if as_stated(document["summary"]["case"]) != as_stated(problem.case):
        if document["exact_digest"] is None:
            return _REWRITTEN
        if document["exact_digest"] != exact_digest(problem):
            return _LAST_DIGITS
    return _UNPROVED if document["doubts"] else None


def _stored_state(document: Document, arrays: dict[str, Array], problem: Problem) -> tuple[LevelState, CellData]:
    """Return the stored mesh with the problem's data and the solver's start; and the cells' arrays in its order."""
    of_cells = {name: rows for name, rows in arrays.items() if not name.startswith("point") and name != "cells"}
    grid, rows = distribute(problem.comm, arrays["points"], arrays["cells"], of_cells)
    mesh = problem.mesh.labelled_like(grid, rows.pop("cell_data/region"), rows["facet_labels"])
    mesh = with_fields_of(problem.mesh, mesh, rows)
    highest_degree = min(problem.settings.highest_degree, document["highest_degree"])
    start = {name: rows[array] for name, array in document["start"].items()}
    return LevelState(mesh, document["summary"]["degree"], highest_degree).on(mesh, start), rows


def _stored_level(
    document: Document,
    arrays: dict[str, Array],
    rows: CellData,
    level_state: LevelState,
    record: LevelRecord,
    problem: Problem,
) -> LevelResult:
    summary, mesh = document["summary"], level_state.mesh
    owned = _stored_rows_of_points(mesh, rows)
    at_points = {name: fetch(mesh.comm, values, owned) for name, values in _group(arrays, "point_data/").items()}
    in_cells = _group(rows, "cell_data/")
    dualities = {name: CachedConstants.of_document(each) for name, each in document["dualities"].items()}
    return LevelResult(
        level_state=replace(level_state, dualities=dualities),
        conclusion=_stored_conclusion(summary, problem),
        is_given=False,
        rounding=document["rounding"],
        indicators=in_cells.pop("indicator"),
        record=record,
        iterates=tuple(
            Conclusion(
                Interval(row["control_lower"], row["control_upper"]),
                Interval(row["optimal_lower"], row["control_upper"]),
            )
            for row in summary.get("iterates", [])
        ),
        functions=stored_functions(document, rows),
        plot_data=PlotData(at_points, in_cells),
        control=ControlSummary.of_summary(summary),
        outputs=OutputSummary.of_summary(summary),
        diagnosis=Diagnosis.of_summary(summary),
    )


def _stored_record(record: Mapping[str, Any]) -> LevelRecord:
    return LevelRecord(**{**record, "upper": interval_of(record).upper})


def _stored_conclusion(summary: Summary, problem: Problem) -> Conclusion:
    """Return the stored intervals. Where a release stored none for the optimal amplitudes, their bounds hold them."""
    members = problem.control.members if isinstance(problem.control, Amplitudes) else ()
    amplitudes = (summary["optimal_amplitudes"].get(each.name) or vars(each) for each in members)
    return Conclusion(
        interval_of(summary["control_cost"]),
        interval_of(summary["optimal_cost"]),
        {output: interval_of(summary["outputs"][output.name]) for output in problem.outputs},
        tuple(map(interval_of, amplitudes)),
        tuple(summary["out_of_reach"]),
    )


def _stored_rows_of_points(mesh: Mesh, rows: CellData) -> Integers:
    """Return for each of this rank's plotted points its row in the stored arrays."""
    if mesh.curved is None:
        return np.asarray(mesh.grid.geometry.input_global_indices[: len(mesh.owned_points())], dtype=np.int64)
    index_map, nodes = plotted_nodes(mesh)
    found = np.zeros(index_map.size_local + index_map.num_ghosts, dtype=np.int64)
    found[oriented(mesh, nodes)] = rows[ORIENTED_CELLS]
    return found[: index_map.size_local]


def _group(arrays: Mapping[str, Array], prefix: str) -> dict[str, Array]:
    return {name.removeprefix(prefix): values for name, values in arrays.items() if name.startswith(prefix)}


def _stored_constants(summary: Summary) -> Constants:
    friedrichs, trace, floating = (summary["constants"].get(name) for name in ("friedrichs", "trace", "floating"))
    return Constants(Interval(**friedrichs), trace and Interval(**trace), floating and PoincareConstants(**floating))
