"""The control of an earlier run, as one that another run can certify. All collective."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hpcocp.arrays import Floats
from hpcocp.errors import InputError
from hpcocp.fields.bernstein import Polynomial
from hpcocp.fields.expression import Expr, where
from hpcocp.fields.tape import Listing, flatten, rebuild
from hpcocp.mesh.mesh import Mesh, distribute, facet_corners
from hpcocp.parallel.collective import Comm
from hpcocp.problem.data import Datum, Digest, Field, Subset
from hpcocp.problem.problem import Problem
from hpcocp.storage.archive import read_archive
from hpcocp.storage.fingerprint import MESH, fingerprint
from hpcocp.storage.store import stored_functions, stored_supports


@dataclass(frozen=True)
class _ByFacet:
    """A constant on each facet of the stored mesh's cells. Refinement carries cellwise polynomials only.

    So each facet of a cell has a field for its value, and one for the barycentric coordinate that vanishes on it.
    """

    values: tuple[Field, ...]
    coordinates: tuple[Field, ...]

    def on(self, mesh: Mesh) -> Polynomial:
        constants = np.zeros(mesh.boundaries.labels.shape)
        for value, coordinate in zip(self.values, self.coordinates, strict=True):
            lies_on_it = ~mesh.fields[coordinate.name][:, facet_corners(mesh.dimension)].any(axis=2)
            constants = np.where(lies_on_it, mesh.fields[value.name], constants)
        return Polynomial(constants, 0, per_facet=True)


@dataclass(frozen=True, eq=False)
class StoredControl(Datum):
    """The very function that was certified, on every refinement of the mesh on which it was stored."""

    listing: Listing
    leaves: tuple[Field | _ByFacet, ...]
    support: Subset

    def on(self, mesh: Mesh) -> Expr:
        data = [leaf.on(mesh).data if isinstance(leaf, Field) else leaf.on(mesh) for leaf in self.leaves]
        return where(self.support.indicator(mesh), rebuild(self.listing, data)[-1], 0)

    def digest(self) -> Digest:
        return ["stored", self.listing, self.leaves, self.support.digest()]


def earlier_amplitudes(comm: Comm, path: Path) -> dict[str, Any]:
    amplitudes = read_archive(comm, path)[0]["summary"].get("amplitudes")
    if not amplitudes:
        raise InputError(f"{path}: that run has no amplitudes, and this case needs them")
    return amplitudes


def earlier_control(problem: Problem, path: Path) -> tuple[Datum, Mesh]:
    """With that run's last mesh, which carries it."""
    document, arrays = read_archive(problem.comm, path)
    (own,), (stored, *others) = (place.support for place in problem.control.places), stored_supports(document)
    if document["fingerprint"][MESH] != fingerprint(problem)[MESH]:
        raise InputError(f"{path}: that run began on another mesh, or with other named sets")
    if others or not stored <= own:
        raise InputError(f"{path}: that run's control acts outside control.on")
    if "control" not in document["functions"]:
        raise InputError(f"{path}: that run's control was a Python callable, which cannot be stored")

    by_cell = {name: rows for name, rows in arrays.items() if not name.startswith("point_data/")}
    grid, rows = distribute(problem.comm, by_cell.pop("points"), by_cell.pop("cells"), by_cell)
    mesh = problem.mesh.labelled_like(grid, rows["cell_data/region"], rows["facet_labels"])
    listing, _, polynomials = flatten([stored_functions(document, rows)["control"]])

    def carried(coefficients: Floats) -> Field:
        nonlocal mesh
        field, mesh = Field.added_to(mesh, f"control {len(mesh.fields)}", np.ascontiguousarray(coefficients))
        return field

    corners = list(np.eye(mesh.dimension + 1)) if any(each.per_facet for each in polynomials) else []
    coordinates = tuple(carried(np.tile(corner, (mesh.local_cells, 1))) for corner in corners)
    leaves = [
        _ByFacet(tuple(carried(column[:, None]) for column in each.coefficients.T), coordinates)
        if each.per_facet
        else carried(each.coefficients)
        for each in polynomials
    ]
    return StoredControl(listing, tuple(leaves), stored), mesh
