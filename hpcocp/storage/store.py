"""result.h5: the last finished level. It is the checkpoint, the result, and the data that ParaView reads."""

import sys
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import dolfinx
import h5py
import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from hpcocp.adaptivity.control_summary import ControlSummary
from hpcocp.adaptivity.diagnosis import Diagnosis
from hpcocp.adaptivity.level_result import LevelRecord, LevelResult
from hpcocp.adaptivity.level_state import LevelState
from hpcocp.adaptivity.plot_data import PlotData
from hpcocp.arrays import Array, Floats
from hpcocp.bounds.cost.conclusions import Conclusion
from hpcocp.bounds.eigenvalues.friedrichs import Constants
from hpcocp.bounds.eigenvalues.poincare import Floating
from hpcocp.bounds.l2_error.constant_cache import Sought
from hpcocp.errors import InputError
from hpcocp.expressions.bernstein import Polynomial
from hpcocp.expressions.expression import Expr, Op, operations
from hpcocp.expressions.tape import flatten, rebuild
from hpcocp.mesh.field_transfer import with_fields_of
from hpcocp.mesh.mesh import distribute
from hpcocp.parallel.collective import Comm, anywhere
from hpcocp.parallel.exchange import fetch
from hpcocp.problem.data import Subset
from hpcocp.problem.problem import Problem
from hpcocp.quadrature.interval import Interval
from hpcocp.storage.archive import read_archive
from hpcocp.storage.fingerprint import MESH, require_same_problem
from hpcocp.storage.inheritance import Inheritance, inherited
from hpcocp.storage.paraview import ORIENTED_CELLS, oriented_cells
from hpcocp.storage.run_folder import RunFolder
from hpcocp.storage.solution import Solution
from hpcocp.storage.summary import Summary
from hpcocp.version import __version__

_SUPPORTS = ("support", "boundary_support")  # the second, only if amplitudes lie on both cells and facets


def versions() -> dict[str, str]:
    return {
        "hpcocp": __version__,
        "python": sys.version.split()[0],
        "numpy": np.__version__,
        "dolfinx": dolfinx.__version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "h5py": h5py.__version__,
        "mpi": " ".join(MPI.Get_library_version().splitlines()[0].strip("\0").split()),
    }


def save(
    folder: RunFolder,
    problem: Problem,
    fingerprint: dict[str, str],
    stage: LevelResult,
    summary: Summary,
    bequest: Mapping[str, Any],
) -> dict[str, Array]:
    """Collective. Returns the arrays that were written."""
    mesh, supports = stage.level_state.mesh, [place.support for place in problem.control.places]
    arrays: dict[str, Array] = {
        "points": mesh.owned_points(),
        "cells": mesh.corner_numbers(),
        ORIENTED_CELLS: oriented_cells(mesh),
        "facet_labels": mesh.boundaries.labels.astype(np.int32),
        "cell_data/region": mesh.regions.labels.astype(np.int32),
        "cell_data/indicator": stage.indicators,
        **{f"cell_data/{name}": values for name, values in stage.samples.cells.items()},
        **{f"point_data/{name}": values for name, values in stage.samples.points.items()},
    }

    if mesh.drifts is not None:
        arrays["drifts"] = mesh.drifts

    def stored(values: Array) -> str:
        """The name of an array that holds them. The solver's copy of the state is not stored twice."""
        for name, known in arrays.items():
            if name.startswith("coefficients/") and not anywhere(mesh.comm, not np.array_equal(known, values)):
                return name
        arrays[name := f"coefficients/{len(arrays)}"] = values
        return name

    functions = {
        name: function for name, function in stage.functions.items() if Op.EXTERNAL not in operations(function)
    }
    listing, places, polynomials = flatten(list(functions.values()))
    document = {
        "summary": summary,
        "versions": versions(),
        "fingerprint": fingerprint,
        "regions": {name: sorted(labels) for name, labels in mesh.regions.named.items()},
        "boundaries": {name: sorted(labels) for name, labels in mesh.boundaries.named.items()},
        **dict(zip(_SUPPORTS, map(_written, supports), strict=False)),
        "observed": {term.label: _written(term.weight.subset) for term in problem.cost},
        "instructions": listing,
        "functions": dict(zip(functions, places, strict=True)),
        "polynomials": [
            {"array": stored(p.coefficients), "degree": p.degree, "per_facet": p.per_facet} for p in polynomials
        ],
        "start": {name: stored(values) for name, values in stage.level_state.arrays().items()},
        "rounding": stage.rounding,
        "degree_may_rise": stage.level_state.may_rise,
        "dualities": {name: asdict(each) for name, each in stage.level_state.dualities.items()},
        **bequest,
        "drifts_are_known": True,
    }
    folder.write_result(document, arrays)
    return arrays


def _written(subset: Subset) -> dict[str, Any]:
    return {"labels": sorted(subset.labels), "on_facets": subset.on_facets}


def _subset(written: Mapping[str, Any]) -> Subset:
    return Subset(frozenset(written["labels"]), written["on_facets"])


def _drifts(document: Mapping[str, Any], arrays: Mapping[str, Array]) -> Floats | None:
    """They are stored only if there are any. Earlier releases did not know them."""
    cells, corners = arrays["facet_labels"].shape
    return arrays.get("drifts", np.zeros((cells, corners, corners - 1))) if document.get("drifts_are_known") else None


def stored_functions(document: dict[str, Any], arrays: dict[str, Array]) -> dict[str, Expr]:
    data = [Polynomial(arrays[p["array"]], p["degree"], per_facet=p["per_facet"]) for p in document["polynomials"]]
    nodes = rebuild(document["instructions"], data)
    return {name: nodes[place] for name, place in document["functions"].items()}


def load(comm: Comm, path: Path) -> tuple[Summary, Solution]:
    """Collective."""
    document, arrays = read_archive(comm, path)
    solution = Solution(
        arrays["points"],
        arrays["cells"],
        fetch(comm, arrays["points"], arrays["cells"]),
        arrays["cell_data/region"],
        arrays["facet_labels"],
        document["regions"],
        document["boundaries"],
        [_subset(document[key]) for key in _SUPPORTS if key in document],
        {label: _subset(written) for label, written in document.get("observed", {}).items()},
        stored_functions(document, arrays),
        document["fingerprint"][MESH],
        _drifts(document, arrays),
    )
    return document["summary"], solution


@dataclass(frozen=True, eq=False)
class Checkpoint:
    stage: LevelResult
    constants: Constants
    history: list[LevelRecord]
    inheritance: Inheritance


def load_checkpoint(path: Path, problem: Problem, fingerprint: dict[str, str]) -> Checkpoint:
    """Collective."""
    comm = problem.comm
    document, arrays = read_archive(comm, path)
    summary = document["summary"]
    if summary["command"] != "solve":
        raise InputError(f"{path}: this is a run of {summary['command']}, which cannot be resumed")
    try:
        retaken = require_same_problem(document["fingerprint"], fingerprint, problem)
    except InputError as error:
        cause = _changed_datum(summary, problem) if document["fingerprint"][MESH] == fingerprint[MESH] else None
        raise InputError(f"{path}: {cause or error}") from None

    nodal = {name: arrays.pop(name) for name in list(arrays) if name.startswith("point_data/")}
    grid, rows = distribute(comm, arrays.pop("points"), arrays.pop("cells"), arrays)
    mesh = problem.mesh.labelled_like(grid, rows.pop("cell_data/region"), rows["facet_labels"])
    mesh = with_fields_of(problem.mesh, mesh, _drifts(document, rows))
    owned = np.asarray(grid.geometry.input_global_indices[: len(mesh.owned_points())], dtype=np.int64)
    # An earlier release had one degree for all levels, and its runs keep that.
    summary["levels"] = [{"degree": summary["degree"]} | level for level in summary["levels"]]
    degree, settings = summary["degree"], problem.settings
    if degree != settings.degree and not settings.degree_is_free:
        raise InputError(
            f"{path}: cannot resume at degree {settings.degree}, because the stored run chose degree {degree}"
        )
    inheritance = inherited(document, problem, retaken)
    dualities = document["dualities"] if inheritance.has_dualities else {}
    level_state = LevelState(
        mesh,
        degree,
        settings.degree_is_free and document.get("degree_may_rise", False),
        dualities={name: Sought.of_document(each) for name, each in dualities.items()},
    )
    stage = LevelResult(
        level_state.on(mesh, {name: rows[array] for name, array in document["start"].items()}),
        Conclusion(Interval(**summary["control_cost"]), Interval(**summary["optimal_cost"])),
        False,
        document["rounding"],
        rows.pop("cell_data/indicator"),
        LevelRecord(**summary["levels"][-1]),
        tuple(
            Conclusion(*(Interval(row[key], row["control_upper"]) for key in ("control_lower", "optimal_lower")))
            for row in summary.get("iterates", [])
        ),
        stored_functions(document, rows),
        PlotData(
            {name.partition("/")[2]: fetch(comm, values, owned) for name, values in nodal.items()},
            {name.partition("/")[2]: values for name, values in rows.items() if name.startswith("cell_data/")},
        ),
        ControlSummary.of_summary(summary),
        Diagnosis.of_summary(summary),
        binds=not inheritance.doubts,
    )
    friedrichs, trace, floating = (summary["constants"].get(name) for name in ("friedrichs", "trace", "floating"))
    constants = Constants(Interval(**friedrichs), trace and Interval(**trace), floating and Floating(**floating))
    history = [LevelRecord(**record) for record in summary["levels"][:-1]] + [stage.record]
    return Checkpoint(stage, constants, history[: inheritance.kept_levels], inheritance)


def _changed_datum(summary: Mapping[str, Any], problem: Problem) -> str | None:
    for name, now in problem.data.items():
        before, entry = summary.get("data", {}).get(name, now), problem.case["data"][name]
        if before["degree"] != now["degree"]:
            return f"cannot resume, because the degree of data.{name} has changed"
        if before["checksum"] != now["checksum"]:
            hint = "; values that were computed again, on other ranks, may differ in their last digit"
            from_python = isinstance(entry, Mapping) and "file" not in entry
            return f"cannot resume, because the samples of data.{name} differ{hint * from_python}"
    return None
