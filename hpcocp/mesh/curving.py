"""Giving a mesh of straight simplices the map of its file's elements. All collective."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dolfinx import la

from hpcocp.arrays import Floats, Integers, Mask
from hpcocp.errors import InputError
from hpcocp.expressions import bernstein
from hpcocp.mesh.element_maps import FLAT, STRAIGHT, ElementMaps
from hpcocp.mesh.elements import CELLS, Block
from hpcocp.mesh.location import describe_point
from hpcocp.mesh.mesh import Mesh, lattice_nodes
from hpcocp.mesh.shape_functions import linear_weights
from hpcocp.parallel.collective import Comm, anywhere, largest, row_of_largest
from hpcocp.parallel.exchange import fetch
from hpcocp.parallel.watch import Watch

MOST_DEGREE = {2: 6, 3: 4}  # of the map, whose Jacobian the kernels must hold
FOLDED = 1e-6  # of the largest Jacobian in a cell: the least that counts as positive
APART = 0.01  # of a cell's size: two cells whose shared sides differ by more do not fit together
PROBES = 7  # the degree of the lattice on which the map is compared with an element's
BY_VERTICES = "set curved = false in [mesh] to take the cells by their vertices"


@dataclass(frozen=True, eq=False)
class SplitElements:
    """One block of elements, and this rank's simplices of them."""

    maps: ElementMaps
    simplices: Block  # whose `numbers` are the rows of their elements
    corners: Floats  # [simplex, corner, axis]

    def part(self, elements: Mask) -> tuple[Mask, Block, Floats]:
        """Return the simplices of these elements: their mask, their block and their corners."""
        chosen = elements[self.simplices.numbers]
        return chosen, self.simplices.where(chosen), self.corners[chosen]


def with_curved_cells(mesh: Mesh, blocks: Sequence[SplitElements], sources: Integers, watch: Watch) -> Mesh:
    """Curve the mesh's cells, or refuse them if they fold. `sources` are their rows among all ranks' `blocks`."""
    comm = mesh.comm
    for each in blocks:
        _warn_of_spare_nodes(each, watch)
    chosen = [each.maps.is_bent for each in blocks]
    if not any(anywhere(comm, each) for each in chosen):
        return mesh
    curved, apart = _curved_by(mesh, blocks, chosen, sources)
    if anywhere(comm, _are_folded(curved)):
        # A straight element follows a bent one on their shared side. If it is distorted too, it needs its own map.
        chosen = [np.ones_like(each) for each in chosen]
        whole, apart = _curved_by(mesh, blocks, chosen, sources)
        _require_unfolded(curved, whole)
        curved = whole
    _require_fitting_sides(mesh, apart, watch)
    for each, elements in zip(blocks, chosen, strict=True):
        _tell_of_other_maps(each, elements, curved, watch)
    checksums = (each.maps.checksum(comm) for each in blocks)
    return replace(curved, curvature_checksum=sum(checksums) % 2**64)


def _curved_by(
    mesh: Mesh, blocks: Sequence[SplitElements], chosen: Sequence[Mask], sources: Integers
) -> tuple[Mesh, Floats]:
    """Curve the simplices of the `chosen` elements by their maps. The others only follow on the sides they share.

    Also return how far each cell is from where its own element's nodes put it.
    """
    comm, dimension = mesh.comm, mesh.dimension
    used = [anywhere(comm, each) for each in chosen]
    degrees = [each.maps.shapes.full_degree for each, is_used in zip(blocks, used, strict=True) if is_used]
    degree = min(max(degrees), MOST_DEGREE[dimension])
    parts, marks = [], []
    for each, elements, is_used in zip(blocks, chosen, used, strict=True):
        has_nodes = each.maps.block.nodes.shape[1] > CELLS[each.maps.kind].corners
        known, simplices, corners = each.part(elements | has_nodes)
        parts.append(np.zeros((len(known), len(bernstein.lattice(dimension, degree)), dimension)))
        marks.append(np.column_stack([known, elements[each.simplices.numbers]]).astype(np.int64))
        if is_used or has_nodes:
            parts[-1][known] = each.maps.displacements(simplices, corners, degree)
    own, (is_known, has_a_map) = (
        fetch(comm, np.concatenate(parts), sources),
        fetch(comm, np.vstack(marks), sources).T > 0,
    )
    counts = np.repeat(has_a_map[:, None], own.shape[1], axis=1)
    shared = mean_over_cells(*lattice_nodes(mesh.grid, degree), own, counts)
    # Nodes that only slide within a straight element are dropped, unless a neighbour's map holds them.
    compared = counts | (is_known[:, None] & shared.any(axis=2))
    apart = np.max(np.linalg.norm(shared - own, axis=2) * compared, axis=1, initial=0)
    return mesh.with_displacements(shared, np.zeros_like(shared)), apart


def _require_fitting_sides(mesh: Mesh, apart: Floats, watch: Watch) -> None:
    comm, shares, centres = mesh.comm, apart / np.ptp(mesh.vertices, axis=1).max(axis=1), mesh.vertices.mean(axis=1)
    if anywhere(comm, shares > APART):
        place = describe_point(row_of_largest(comm, shares, centres))
        raise InputError(
            f"the cell at {place} and its neighbour are curved differently on the side that they share, so they "
            f"leave a gap or overlap. Give them the same nodes there, or {BY_VERTICES}"
        )
    if anywhere(comm, shares > FLAT):
        _warn_of_distance(comm, "a cell is fitted to its neighbour, which is curved differently", apart, centres, watch)


def mean_over_cells(index_map: Any, nodes: Integers, values: Floats, counts: Mask) -> Floats:
    """Give each node [cell, node, component] the mean of its values that count, or zero. Its cells agree on it."""
    width = values.shape[2] + 1
    sums = la.vector(index_map, width)
    terms = np.concatenate([values[counts], np.ones((np.count_nonzero(counts), 1))], axis=1)
    np.add.at(sums.array.reshape(-1, width), nodes[counts], terms)
    sums.scatter_reverse(la.InsertMode.add)
    sums.scatter_forward()
    totals = sums.array.reshape(-1, width)
    return (totals[:, :-1] / np.maximum(totals[:, -1:], 1))[nodes]


def _are_folded(mesh: Mesh) -> Mask:
    assert mesh.curved
    least, most = mesh.curved.determinant_bounds
    folded = np.zeros(mesh.local_cells, dtype=bool)
    folded[mesh.curved.rows >= 0] = ~(least > FOLDED * most)
    return folded


def _require_unfolded(first_try: Mesh, mesh: Mesh) -> None:
    comm = mesh.comm
    if not anywhere(comm, folded := _are_folded(mesh)):
        return
    count = comm.allreduce(np.count_nonzero(at_first := _are_folded(first_try)))
    place = describe_point(row_of_largest(comm, at_first * (1 + folded), mesh.vertices.mean(axis=1)))
    others = f", and so do {count - 1:,} more" if count > 1 else ""
    raise InputError(
        f"the curved cell at {place} folds over, or nearly so{others}. Make the mesh finer there, or have the mesher "
        f"untangle it (in Gmsh, by Mesh.HighOrderOptimize = 2); or {BY_VERTICES}"
    )


def _tell_of_other_maps(block: SplitElements, elements: Mask, mesh: Mesh, watch: Watch) -> None:
    """Say how far the map is from that of elements which have no polynomial one of its degree."""
    assert mesh.curved
    comm, maps, degree = mesh.comm, block.maps, mesh.curved.degree
    if not anywhere(comm, elements) or not anywhere(comm, others := elements & ~maps.is_polynomial(degree)):
        return
    _, simplices, corners = block.part(others)
    probes = bernstein.nodes(mesh.dimension, PROBES)
    used = bernstein.tabulate(degree, probes) @ maps.displacements(simplices, corners, degree)
    apart, on_sides = np.linalg.norm(maps.moved(simplices, corners, probes) - used, axis=2), np.zeros(len(corners))
    for group, places in maps.places_in(simplices, probes):
        on_sides[group] = apart[group][:, ~linear_weights(maps.kind, places).all(axis=1)].max(axis=1, initial=0)
    start = (
        f"a {maps.kind} with {maps.block.nodes.shape[1]} nodes has its map replaced by a polynomial of degree {degree}"
    )
    if anywhere(comm, on_sides > PROBES**2 * STRAIGHT * np.ptp(corners, axis=1).max(axis=1, initial=0)):
        _warn_of_distance(comm, start, on_sides, corners.mean(axis=1), watch)
    else:
        inside = largest(comm, apart, 0.0)
        watch.note(f"{start.capitalize()}. That has the same sides, and moves points inside by up to {inside:.2g}")


def _warn_of_spare_nodes(block: SplitElements, watch: Watch) -> None:
    maps, distances = block.maps, block.maps.spare_distances()[block.simplices.numbers]
    if anywhere(watch.comm, distances):
        start = f"a {maps.kind} with {maps.block.nodes.shape[1]} nodes is taken without those inside its faces"
        _warn_of_distance(watch.comm, start, distances, block.corners.mean(axis=1), watch)


def _warn_of_distance(comm: Comm, start: str, distances: Floats, centres: Floats, watch: Watch) -> None:
    place = describe_point(row_of_largest(comm, distances, centres))
    watch.warn(
        f"{start}. That moves its sides by up to {largest(comm, distances):.2g}, near {place}; the bounds hold for the "
        "domain that results"
    )
