"""The control of an earlier run, as one that another run can certify. All collective."""

from dataclasses import dataclass

import numpy as np

from hpcocp.expressions.expression import Expr, where
from hpcocp.expressions.tape import Listing, flatten, rebuild
from hpcocp.mesh.field_transfer import with_fields_of
from hpcocp.mesh.mesh import Mesh
from hpcocp.problem.data import Datum, Digest, FacetField, Field, Subset
from hpcocp.storage.solution import Solution


@dataclass(frozen=True, eq=False)
class StoredControl(Datum):
    """The very function that was certified, on every refinement of the mesh on which it was stored."""

    listing: Listing
    leaves: tuple[Datum, ...]
    support: Subset

    def on(self, mesh: Mesh) -> Expr:
        return where(
            self.support.indicator(mesh), rebuild(self.listing, [leaf.on(mesh).data for leaf in self.leaves])[-1], 0
        )

    def digest(self) -> Digest:
        return ["stored", self.listing, [leaf.digest() for leaf in self.leaves], self.support.digest()]


def stored_control(first: Mesh, solution: Solution) -> tuple[Datum, Mesh]:
    """Return the control of a run that began on the mesh `first`, and that run's last mesh, which carries it."""
    listing, _, polynomials = flatten([solution.functions["control"]])
    by_cell = {str(place): each.coefficients for place, each in enumerate(polynomials)}
    by_cell |= {**solution.map_arrays, "regions": solution.regions, "facets": solution.facet_labels}
    grid, rows = solution.on_a_grid(first.comm, by_cell)
    mesh = with_fields_of(first, first.labelled_like(grid, rows["regions"], rows["facets"]), rows)
    leaf: Datum
    leaves = []
    for place, each in enumerate(polynomials):
        name, coefficients = f"control {place}", np.ascontiguousarray(rows[str(place)])
        if each.per_facet:
            leaf, mesh = FacetField.added_to(mesh, name, coefficients[..., None])
        else:
            leaf, mesh = Field.added_to(mesh, name, coefficients)
        leaves.append(leaf)
    return StoredControl(listing, tuple(leaves), solution.supports["control"]), mesh
