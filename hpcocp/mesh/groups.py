"""From the groups of an imported mesh to named sets. All collective.

A name that could mean two sets is kept with the reason, and is refused where a case uses it.
"""

import numpy as np

from hpcocp.arrays import Integers, Mask, joined_ids
from hpcocp.errors import InputError
from hpcocp.mesh.elements import MAX_GROUPS, UNNUMBERED, RawMesh
from hpcocp.mesh.mesh import INTERIOR, Mesh, facet_corners
from hpcocp.mesh.unsupported import Ignored
from hpcocp.parallel.collective import Comm, anywhere, largest, reduced
from hpcocp.parallel.exchange import memberships

INSIDE = "interior facets"  # the entry of mesh.ignore that keeps only the boundary facets of a set


def with_groups(mesh: Mesh, raw: RawMesh, cells: Integers, ignored: Ignored) -> Mesh:
    """Add the file's sets, whose elements must be simplices. `cells` has the file's numbers of each cell's corners."""
    facets = cells[:, facet_corners(mesh.dimension)][mesh.boundaries.labels != INTERIOR]
    mesh = _with_tagged(mesh, raw, cells, False, ignored)
    mesh = _with_tagged(mesh, raw, facets, True, ignored)
    mesh = mesh.with_unusable({**raw.unusable, **raw.unusable_regions}, False)
    return mesh.with_unusable({**raw.unusable, **raw.unusable_boundaries}, True)


def _with_tagged(mesh: Mesh, raw: RawMesh, rows: Integers, on_facets: bool, ignored: Ignored) -> Mesh:
    """Add the groups of boundary facets, or of cells, whose corners are `rows`."""
    dimension = mesh.dimension - 1 if on_facets else mesh.dimension
    ids, members, strays = _groups(mesh.comm, raw, rows, dimension)
    titles = {group: raw.names.get((dimension, group), str(group)) for group in ids}
    numbers = {str(group) for group in ids}
    clashes = {title: group for group, title in titles.items() if title in numbers and title != str(group)}
    for group, column, stray in zip(ids, members.T, strays, strict=True):
        names = [] if group >= UNNUMBERED else [str(group)]
        if titles[group] and titles[group] not in numbers:
            names.append(titles[group])
        if str(group) in clashes or titles[group] in clashes:
            names.append(_by_id(group))
        mesh = _with_set(mesh, on_facets, names, _on_the_boundary(mesh, column) if on_facets else column)
        if stray and anywhere(mesh.comm, column):
            mesh = _partly_inside(mesh, names, ignored)
    reasons = {
        title: f"it is both the id of one group and the name of another; write {_by_id(int(title))!r} or "
        f"{_by_id(group)!r}"
        for title, group in clashes.items()
    }
    return mesh.with_unusable(reasons, on_facets)


def _by_id(group: int) -> str:
    return f"id {group}" if group < UNNUMBERED else f"set {group - UNNUMBERED + 1}"


def _on_the_boundary(mesh: Mesh, members: Mask) -> Mask:
    """Spread one entry for each boundary facet to a mask [cell, facet]."""
    mask = mesh.boundaries.labels != INTERIOR
    mask[mask.copy()] = members
    return mask


def _partly_inside(mesh: Mesh, names: list[str], ignored: Ignored) -> Mesh:
    if INSIDE in ignored:
        return mesh
    reason = (
        "it lies partly inside the domain, where hpcocp can put neither a wall, a control nor a term. "
        f"To take only its part on the boundary, {ignored.remedy(INSIDE)}"
    )
    return mesh.with_unusable(dict.fromkeys((name for name in names if name != "all"), reason), True)


def _with_set(mesh: Mesh, on_facets: bool, names: list[str], mask: Mask) -> Mesh:
    for name in names:
        parts = mesh.boundaries if on_facets else mesh.regions
        if name != ("all" if on_facets else "domain"):
            members = mask | parts.mask(parts.named.get(name, frozenset()))
            mesh = mesh.with_boundary(name, members) if on_facets else mesh.with_region(name, members)
        elif anywhere(mesh.comm, mask != (parts.labels != INTERIOR)):
            for_the_group = f"write its id, {names[0]}" if len(names) > 1 else "rename it in the mesh file"
            reason = (
                f"it could mean the whole, or the mesh's smaller group of that name. For the group, {for_the_group}; "
                "for the whole, write `default` in a table, and leave out `on`"
            )
            mesh = mesh.with_unusable({name: reason}, on_facets)
    return mesh


def _groups(comm: Comm, raw: RawMesh, rows: Integers, dimension: int) -> tuple[list[int], Mask, Mask]:
    """Return the ids of the groups of one dimension, which `rows` each holds, and whether it holds others too."""
    tagged = [block for block in raw.tagged if block.dimension == dimension]
    members = np.concatenate([np.zeros((0, dimension + 1), dtype=np.int64), *(block.nodes for block in tagged)])
    groups = joined_ids(block.groups for block in tagged)
    if largest(comm, len(np.unique(groups))) > MAX_GROUPS:
        raise InputError(f"the mesh has more than {MAX_GROUPS} groups")
    ids = sorted({i for of, i in raw.names if of == dimension}.union(*comm.allgather(np.unique(groups).tolist())))
    sets, strays = np.searchsorted(ids, groups), np.zeros(len(ids), dtype=np.int64)
    if not ids:
        return ids, np.zeros((len(rows), 0), dtype=bool), strays > 0
    if dimension < raw.dimension:
        among_rows = memberships(comm, members, rows, np.zeros(len(rows), dtype=np.int64), 1)[:, 0]
        strays = reduced(comm, np.bincount(sets[~among_rows], minlength=len(ids)))
    return ids, memberships(comm, rows, members, sets, len(ids)), strays > 0
