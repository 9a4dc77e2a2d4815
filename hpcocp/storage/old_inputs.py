"""Whether the case and the files of an earlier release's run are unchanged, though hpcocp reads them otherwise.

Such a run holds no digests of its files, so this is judged from its mesh and from the files' times. No new interval
depends on the answer: it decides only whether the run is proved afresh, or refused. All collective.
"""

import glob
import re
from collections.abc import Mapping
from enum import Enum, auto
from pathlib import Path
from typing import Any

import numpy as np

from hpcocp.arrays import Floats, Mask
from hpcocp.errors import InputError
from hpcocp.formats.fields.field_file import SUFFIXES
from hpcocp.formats.nastran import reader as nastran
from hpcocp.mesh.mesh import Mesh
from hpcocp.parallel.collective import Comm, anywhere, on_root, reduced
from hpcocp.parallel.exchange import passed_around
from hpcocp.problem.data import Subset
from hpcocp.problem.problem import Problem
from hpcocp.storage.fingerprint import as_stated, data_with_other_samples
from hpcocp.storage.inputs import input_files
from hpcocp.storage.solution import Solution
from hpcocp.storage.summary import Summary

SAME_POINT = 1e-6  # of the largest coordinate: some meshes were read in single precision
SAME_MOMENT = 1e-4  # of a set's measure, which the digits of its points change by more if it is thin
_DECKS = (".inp", ".dat", *nastran.SUFFIXES)
_INCLUDES = re.compile(rb"(?i)include|input\s*=")


class Inputs(Enum):
    """How a case and its files relate to a stored run whose digests they do not give."""

    CHANGED = auto()  # by the user
    SAME_PROBLEM = auto()  # unchanged, and only the digests come out otherwise
    OTHER_PROBLEM = auto()  # unchanged, but the stored run took them for another problem


def compare_inputs(path: Path, summary: Summary, stored: Solution, problem: Problem) -> Inputs:
    """Compare a problem with the run in the result.h5 at `path`. Refuse it if that takes times which are too late."""
    case, mesh, first_cells = _without_upgrades(problem.case), problem.mesh, summary["levels"][0]["cells"]
    if _without_upgrades(summary["case"]) != case or summary["dimension"] != mesh.dimension:
        return Inputs.CHANGED
    # Fields have lost their ghost cells and gained their shape functions, and the first mesh follows the samples.
    samples = data_with_other_samples(summary, problem)
    are_fields = all(Path(case["data"][name].get("file", "")).suffix.lower() in SUFFIXES for name in samples)
    follows_data = bool(problem.data) and mesh.global_cells > first_cells
    has_points = follows_data or (mesh.global_cells == first_cells and _has_points(stored, mesh))
    if not (are_fields and has_points and _has_same_sets(stored, Solution.of(problem, mesh, {}), problem.comm)):
        is_untouched = on_root(problem.comm, lambda: _is_untouched(path, summary, problem))
        return Inputs.OTHER_PROBLEM if is_untouched else Inputs.CHANGED
    if samples or (follows_data and not problem.shape):  # nothing that is stored can vouch for those files
        on_root(problem.comm, lambda: _require_older_files(path, problem))
    return Inputs.OTHER_PROBLEM if problem.data else Inputs.SAME_PROBLEM


def _is_untouched(path: Path, summary: Summary, problem: Problem) -> bool:
    """Tell whether all input comes from the very files that the run read, none of them written or moved since."""
    case, files = _without_upgrades(problem.case), input_files(problem)
    is_from_files = case["mesh"] and all("file" in entry for entry in case["data"].values())
    if not is_from_files or summary["case_folder"] != problem.folder:
        return False
    if any(_INCLUDES.search(file.read_bytes()) for file in files if file.suffix.lower() in _DECKS):
        return False
    # Some formats keep parts of a mesh in files beside it.
    beside = [each for file in files for each in file.parent.glob(f"{glob.escape(file.stem)}*")]
    inputs = [each for each in beside if each.is_file() and each.suffix != ".toml"]
    times = [max(each.lstat().st_ctime, each.stat().st_ctime) for each in inputs]
    return max(times, default=0) < path.stat().st_mtime - summary["seconds"]["total"]


def _require_older_files(path: Path, problem: Problem) -> None:
    for file in input_files(problem):
        if file.stat().st_mtime_ns > path.stat().st_mtime_ns:
            raise InputError(
                f"{path}: cannot resume, because the case's files do not read as they did, and {file.name} is newer "
                f"than the run. If it was only copied, `touch {path}` lets the run resume"
            )


def _without_upgrades(case: Mapping[str, Any]) -> dict[str, Any]:
    """Return the case without the keys that the changelog asks a user to add to it."""
    sections, data = as_stated(case), {}
    for name, entry in (sections.get("data") or {}).items():
        keys = {"fill": "linear"} | ({"file": entry} if isinstance(entry, str) else entry)
        data[name] = {key: value for key, value in keys.items() if key not in ("tolerance", "real", "decimal")}
    mesh = {
        key: value for key, value in (sections.get("mesh") or {}).items() if key not in ("ignore", "slits", "curved")
    }
    return sections | {"mesh": mesh, "data": data, "cost": {"tracking": "energy"} | sections["cost"]}


def _has_points(stored: Solution, mesh: Mesh) -> bool:
    """Tell whether every point of the mesh is one of the stored mesh."""
    from scipy.spatial import KDTree  # slow to import

    points, size = mesh.owned_points(), np.abs(mesh.extent()).max()
    distances = np.full(len(points), np.inf)
    for (theirs,) in passed_around(mesh.comm, stored.points):
        distances = np.minimum(distances, KDTree(theirs).query(points)[0])
    return not anywhere(mesh.comm, distances > SAME_POINT * size)


def _has_same_sets(stored: Solution, first: Solution, comm: Comm) -> bool:
    """Compare the measure and the centre of each set that both meshes name."""
    size = max(comm.allgather(np.abs(first.points).max(initial=0)))

    def moments(solution: Solution, members: Mask) -> Floats:
        simplices = solution.simplices(comm, members)
        centres = simplices.vertices.mean(axis=1) / size
        return reduced(comm, [simplices.measures.sum(), *(simplices.measures @ centres)])

    kinds = (False, stored.region_names, first.region_names), (True, stored.boundary_names, first.boundary_names)
    for on_facets, old_names, new_names in kinds:
        for name in sorted(old_names.keys() & new_names.keys()):
            old = moments(stored, stored.mask(Subset(frozenset(old_names[name]), on_facets)))
            new = moments(first, first.mask(Subset(frozenset(new_names[name]), on_facets)))
            if np.abs(old - new).max() > SAME_MOMENT * old[0]:
                return False
    return True
