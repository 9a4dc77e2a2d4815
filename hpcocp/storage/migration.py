"""The one place that turns a stored run of any release into today's form, as it is opened.

Whether such a run's files are unchanged, where they are read otherwise today, is the job of `old_inputs`.
"""

from copy import deepcopy
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from hpcocp import rounding
from hpcocp.arrays import Array, Floats
from hpcocp.parallel.collective import Comm, reduced
from hpcocp.parallel.exchange import fetch
from hpcocp.storage.archive import Document, read_archive

# Each key that the summary has gained since the first release, with its value for a run that lacks it.
_ADDED_KEYS: dict[str, Any] = {
    **dict.fromkeys(["amplitudes", "budgets", "control_integrals", "control_norm", "active_limits", "active_shares"]),
    **dict.fromkeys(["terms", "sparsity_cost", "misfits", "state_ranges", "excesses", "relative_control_distance"]),
    **dict.fromkeys(["scales", "plain_constants", "needed_dofs", "case_folder", "state_norm", "norms", "proved"]),
    **{"gap_parts": {}, "data": {}, "notes": [], "assumptions": [], "unproved_levels": 0},
    **{key: {} for key in ("outputs", "output_details", "responses", "optimal_amplitudes", "amplitude_deviations")},
    **{"labels": {}, "tolerances": {}, "gap_terms": {}, "out_of_reach": [], "normalised_amplitudes": []},
    **{"heat_balance": None, "feasible": True, "evaluated": False},
}
SUMMARY_KEYS = {
    *("format", "status", "ending", "command", "optimal_cost", "control_cost", "control_error_squared", "dofs"),
    *("control_distance", "state_distance", "quadrature_allowance", "cells", "constants", "iterates", "tracking"),
    *("dimension", "degree", "ranks", "levels", "seconds", "warnings", "case", *_ADDED_KEYS),
}
_ESTIMATED = "the allowance for quadrature and rounding, which is estimated, covers their true errors"
_TESTED = "the duality constants of the stored levels, which an earlier release tested and did not prove, are true"
_HIGHEST_DEGREES = {2: 4, 3: 3}  # by dimension, of the releases that stored only whether the degree may rise
_OF_A_LEVEL = "on some mesh"  # in each warning that a level of an earlier release could raise


def migrate(document: Document) -> Document:
    """Return the document of a result.h5 with all of today's keys, also in its `summary`, which may be its only key.

    `doubts` lists why the stored intervals and constants cannot be trusted. `exact_digest` is None if the run has none.
    """
    stored = document["summary"]
    summary = stored | {key: deepcopy(value) for key, value in _ADDED_KEYS.items() if key not in stored}
    doubts = document.get("doubts", [])
    if "unproved_levels" not in stored:
        summary["levels"] = [level | {"degree": level.get("degree", summary["degree"])} for level in stored["levels"]]
        summary["state_norm"] = stored.get("state_norm", stored["tracking"])
        summary["norms"] = _norms(summary)
        doubts = _doubts(summary, document)
        summary["assumptions"] = list(dict.fromkeys([*doubts, *summary["assumptions"]]))
        summary["proved"] = not summary["assumptions"]
        summary["unproved_levels"] = len(summary["levels"]) if doubts else 0
    if "exact_digest" not in document:
        raised = {"warnings": [each for each in summary["warnings"] if _OF_A_LEVEL in each], "notes": []}
        document = document | {"exact_digest": None, "raised": raised, "dualities": {}}
    if "start" in document:  # earlier releases kept the parents' indicators there too
        document = document | {"start": {name: each for name, each in document["start"].items() if name != "inherited"}}
    highest_degree = _HIGHEST_DEGREES[summary["dimension"]] if document.get("degree_may_rise") else 0
    return {"observed": {}, "highest_degree": highest_degree} | document | {"summary": summary, "doubts": doubts}


def _norms(summary: Document) -> dict[str, str]:
    cost = summary["case"]["cost"]
    terms = {label: term for label, term in (cost.get("terms") or {}).items() if term is not None}
    norms = {label: term.get("tracking") or "l2" for label, term in terms.items()}
    if not norms or "cost" in (summary["terms"] or {}):
        return {"cost": cost.get("tracking") or "energy"} | norms
    return norms


def _doubts(summary: Document, document: Document) -> list[str]:
    if not summary["levels"]:
        return []
    # A level without `terms` is of the first release, even if a later one has saved it again and called it proved.
    if summary["terms"] is None or ("versions" in document and not _bounds_its_rounding(document)):
        return [_ESTIMATED]
    if "dualities" in document:
        return [_TESTED] if any(each["found"] for each in document["dualities"].values()) else []
    return [_TESTED] if "l2" in summary["norms"].values() else []  # without its result.h5, the run may have used some


def _bounds_its_rounding(document: Document) -> bool:
    return "exact_digest" in document or "drifts_are_known" in document


def read_result(comm: Comm, path: Path) -> tuple[Document, dict[str, Array]]:
    """Return the migrated document of a result.h5, and this rank's rows of its arrays. Collective."""
    stored, arrays = read_archive(comm, path)
    document = migrate(stored)
    summary, (cells, corners) = document["summary"], arrays["cells"].shape
    is_first_mesh = summary["command"] == "solve" and len(summary["levels"]) == 1
    if _bounds_its_rounding(stored) or is_first_mesh:
        arrays.setdefault("drifts", np.zeros((cells, corners, corners - 1)))  # they are stored only if there are any
    else:
        arrays["drifts"] = _greatest_drifts(comm, fetch(comm, arrays["points"], arrays["cells"]))
    return document, arrays


def _greatest_drifts(comm: Comm, vertices: Floats) -> Floats:
    """Bound how far refinement has moved the vertices. Those on the planes of the bounding box keep them exactly."""
    low = reduced(comm, vertices.min(axis=(0, 1), initial=np.inf), MPI.MIN)
    high = reduced(comm, vertices.max(axis=(0, 1), initial=-np.inf), MPI.MAX)
    inexact = (vertices != low) & (vertices != high)
    return inexact * rounding.MOST_HALVINGS * rounding.ROUNDOFF * np.maximum(-low, high)
