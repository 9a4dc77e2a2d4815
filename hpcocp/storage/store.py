"""result.h5: the last finished level. It is the checkpoint, the result, and the data that ParaView reads."""

import sys
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import dolfinx
import h5py
import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from hpcocp.adaptivity.level_result import LevelResult
from hpcocp.arrays import Array
from hpcocp.expressions.bernstein import Polynomial
from hpcocp.expressions.expression import Expr, Op, operations
from hpcocp.expressions.tape import flatten, rebuild
from hpcocp.mesh.mesh import MAP_ARRAYS, Mesh
from hpcocp.parallel.collective import Comm, anywhere
from hpcocp.parallel.exchange import fetch
from hpcocp.parallel.watch import Watch
from hpcocp.problem.data import Subset
from hpcocp.problem.problem import Problem
from hpcocp.storage.archive import Document
from hpcocp.storage.fingerprint import MESH, exact_digest
from hpcocp.storage.migration import read_result
from hpcocp.storage.paraview import plotted_cells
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
    folder: RunFolder, problem: Problem, fingerprint: dict[str, str], level: LevelResult, summary: Summary, watch: Watch
) -> dict[str, Array]:
    """Write the level to the folder's result.h5, and return this rank's rows of its arrays. Collective."""
    mesh, supports = level.level_state.mesh, [place.support for place in problem.control.places]
    arrays: dict[str, Array] = {
        "points": mesh.owned_points(),
        "cells": mesh.corner_numbers(),
        **plotted_cells(mesh),
        "facet_labels": mesh.boundaries.labels.astype(np.int32),
        "cell_data/region": mesh.regions.labels.astype(np.int32),
        "cell_data/indicator": level.indicators,
        **{f"cell_data/{name}": values for name, values in level.plot_data.cells.items()},
        **{f"point_data/{name}": values for name, values in level.plot_data.points.items()},
        **mesh.map_arrays(),
    }

    def stored(values: Array) -> str:
        """Return the name of an array that holds the values. The solver's copy of the state is not stored twice."""
        for name, known in arrays.items():
            if name.startswith("coefficients/") and not anywhere(mesh.comm, not np.array_equal(known, values)):
                return name
        arrays[name := f"coefficients/{len(arrays)}"] = values
        return name

    functions = {
        name: function for name, function in level.functions.items() if Op.EXTERNAL not in operations(function)
    }
    listing, places, polynomials = flatten(list(functions.values()))
    document = {
        "summary": summary,
        "versions": versions(),
        "fingerprint": fingerprint,
        **named_sets(mesh),
        **dict(zip(_SUPPORTS, map(_written, supports), strict=False)),
        "observed": {label: _written(subset) for label, subset in problem.observed.items()},
        "instructions": listing,
        "functions": dict(zip(functions, places, strict=True)),
        "polynomials": [
            {"array": stored(p.coefficients), "degree": p.degree, "per_facet": p.per_facet} for p in polynomials
        ],
        "start": {name: stored(values) for name, values in level.level_state.arrays().items()},
        "rounding": level.rounding,
        "highest_degree": level.level_state.highest_degree,
        "dualities": {name: asdict(each) for name, each in level.level_state.dualities.items()},
        "exact_digest": exact_digest(problem),
        "raised": {  # reading the case raises the others again
            "warnings": [each for each in watch.warnings if each not in problem.warnings],
            "notes": [each for each in watch.notes if each not in problem.notes],
        },
    }
    folder.write_result(document, arrays)
    return arrays


def named_sets(mesh: Mesh) -> Document:
    """Return the labels of each named region and boundary part, as a result holds them."""
    kinds = {"regions": mesh.regions, "boundaries": mesh.boundaries}
    return {kind: {name: sorted(labels) for name, labels in parts.named.items()} for kind, parts in kinds.items()}


def _written(subset: Subset) -> dict[str, Any]:
    return {"labels": sorted(subset.labels), "on_facets": subset.on_facets}


def _subset(written: Mapping[str, Any]) -> Subset:
    return Subset(frozenset(written["labels"]), written["on_facets"])


def stored_functions(document: Document, arrays: dict[str, Array]) -> dict[str, Expr]:
    """Rebuild a result's functions on the cells to which the rows of `arrays` belong."""
    data = [Polynomial(arrays[p["array"]], p["degree"], per_facet=p["per_facet"]) for p in document["polynomials"]]
    nodes = rebuild(document["instructions"], data)
    return {name: nodes[place] for name, place in document["functions"].items()}


def stored_solution(comm: Comm, document: Document, arrays: dict[str, Array]) -> Solution:
    """Rebuild a result's mesh and functions from what `read_result` gives. Collective."""
    return Solution(
        points=arrays["points"],
        cells=arrays["cells"],
        vertices=fetch(comm, arrays["points"], arrays["cells"]),
        regions=arrays["cell_data/region"],
        facet_labels=arrays["facet_labels"],
        region_names=document["regions"],
        boundary_names=document["boundaries"],
        places=[_subset(document[key]) for key in _SUPPORTS if key in document],
        observed={label: _subset(written) for label, written in document["observed"].items()},
        functions=stored_functions(document, arrays),
        first_mesh=document["fingerprint"][MESH],
        map_arrays={name: arrays[name] for name in MAP_ARRAYS if name in arrays},
    )


def load(comm: Comm, path: Path) -> tuple[Summary, Solution]:
    """Read a result.h5 of any release. Collective."""
    document, arrays = read_result(comm, path)
    return document["summary"], stored_solution(comm, document, arrays)
