"""Gmsh files of format 2.2, 4.0 and 4.1, ASCII or binary. Not collective."""

import re
import unicodedata
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np

from hpcocp.arrays import Floats, Integers
from hpcocp.errors import InputError
from hpcocp.formats.common.assembly import ONE_PART, PERIODIC, are_loose, assembled, members, rows_of
from hpcocp.formats.common.files import plain_path, read_bytes
from hpcocp.formats.gmsh.sections import POINT, Contents, Sections, kind_of, read_version_2, read_version_4
from hpcocp.mesh.elements import Block, RawMesh
from hpcocp.mesh.named_points import NamedPoint
from hpcocp.text import decode

_KNOWN_SECTIONS = re.compile(
    r"MeshFormat|PhysicalNames|(Partitioned)?Entities|(Parametric)?Nodes|(Ghost)?Elements|Periodic\w*"
    r"|Parametrizations|(Node|Element|ElementNode)Data|InterpolationScheme|Comments?"
)
_ADVICE = ". Gmsh saves only the elements of physical groups, so put the surfaces or volumes in one too"


def read_gmsh(path: Path) -> RawMesh:
    """Read the mesh, with its physical groups."""
    sections = Sections(read_bytes(path))
    try:
        if 2 <= sections.version < 3:
            contents = read_version_2(sections)
        elif sections.version in (4, 4.1):
            contents = read_version_4(sections)
        else:
            raise InputError(f"Gmsh format {sections.version:g} is not supported; save the mesh in format 4.1 or 2.2")
        names = _names(sections)
    except InputError:
        raise
    except (ValueError, IndexError, OverflowError):
        raise InputError("the file is damaged: its contents do not fit the Gmsh format") from None
    raw = _assemble(contents, names, zero_is_a_group=sections.version > 3)

    periodic = (body for name, bodies in sections.bodies.items() if name.startswith("Periodic") for body in bodies)
    if any(body.strip(b"0\0 \t\r\n") for body in periodic):
        raw = raw.with_unsupported(PERIODIC)
    # Format 2.2 does not count the parts, and the first shows only by the name that Gmsh gives its file.
    if len(contents.owners) == 1 and (contents.partitions > 1 or plain_path(path).stem.endswith("_1")):
        raw = raw.with_unsupported(ONE_PART)
    if unknown := [f"${name}" for name in sections.bodies if not _KNOWN_SECTIONS.fullmatch(name)]:
        note = f"The Gmsh format takes a section that it does not define for a comment: {', '.join(unknown)}"
        raw = raw.with_notes(note)
    return raw


def _names(sections: Sections) -> list[tuple[int, int, str]]:
    """Return the dimension, the id and the name of each physical group. Format 2.0 gives no dimension."""
    names = []
    for body in sections.bodies.get("PhysicalNames", []):
        count, *lines = filter(None, map(str.strip, unicodedata.normalize("NFC", decode(body)).split("\n")))
        found = [re.fullmatch(r'(?:([0-3])\s+)?-?(\d+)\s+(?:"(.*)"|([^"]+))', line) for line in lines]
        if int(count) != len(found) or None in found:
            raise InputError('the $PhysicalNames section is damaged: expected a count, and lines such as 2 1 "name"')
        for dimension, group, quoted, bare in (each.groups() for each in found if each):
            if name := quoted or bare:
                names += [(of, int(group), name) for of in ([int(dimension)] if dimension else range(4))]
    return names


def _assemble(contents: Contents, listed: list[tuple[int, int, str]], zero_is_a_group: bool) -> RawMesh:
    """Build the mesh from elements that are listed once for each group. In 2.2 an unnamed group 0 is the rest."""
    ids, points = (np.concatenate(arrays) for arrays in zip(*contents.nodes, strict=True))
    if not np.array_equal(points[rows_of(ids, ids)], points, equal_nan=True):
        raise InputError("two nodes have the same number")
    names = {(dimension, group): name for dimension, group, name in listed}
    blocks, tagged, rest, curves = [], [], [], []
    for element_type, parts in contents.elements.items():
        connectivity, groups = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
        if (kind := kind_of(element_type)[0]) and len(groups):
            block = Block(kind, rows_of(ids, connectivity), groups)
            kept = groups >= (0 if zero_is_a_group or (block.dimension, 0) in names else 1)
            tagged.append(block.where(kept))
            rest.append(block.where((groups == 0) & ~kept))
            # Gmsh meshes every curve of the drawing, also those that only served to construct it.
            blocks.append(tagged[-1] if kind == "line" else block)
            if kind == "line":
                curves.append(block.where(~kept & (block.nodes >= 0).all(axis=1)))
    raw = replace(assembled(points, blocks, tagged, _ADVICE, once_per_group=True), names=names)
    if any(len(block.nodes) and are_loose(block, raw.cells).any() for block in curves):
        raw = raw.with_notes("The mesh's curves that lie on no cell, and are in no physical group, are left out")

    sets: dict[str, list[Block]] = defaultdict(list)
    if any(len(block.nodes) for block in raw.tagged if block.dimension == raw.dimension):
        sets["0"] = [block for block in rest if block.dimension == raw.dimension]
    for dimension, group, name in listed:
        if names[dimension, group] != name:  # a group with several names
            sets[name] += members((block for block in tagged if block.dimension == dimension), [group])
    named_points = _physical_points(contents, listed, ids, points, zero_is_a_group)
    return replace(raw.with_named_sets(sets), named_points=named_points)


def _physical_points(
    contents: Contents, listed: list[tuple[int, int, str]], ids: Integers, points: Floats, zero_is_a_group: bool
) -> dict[str, NamedPoint]:
    """Return the physical points by id and by name. They need not be nodes of any cell."""
    if not (parts := contents.elements.get(POINT)):
        return {}
    nodes, groups = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    names = [(group, name) for dimension, group, name in listed if dimension == 0]
    least_group = 0 if zero_is_a_group or 0 in dict(names) else 1
    by_id: dict[str, set[int]] = defaultdict(set)
    for group, row in zip(groups.tolist(), rows_of(ids, nodes[:, 0]).tolist(), strict=True):
        if group >= least_group:
            by_id[str(group)].add(row)
    by_name: dict[str, set[int]] = defaultdict(set)
    for group, name in names:
        if str(group) in by_id:
            by_name[name] |= by_id[str(group)]
    found = {name: NamedPoint.of_nodes(points, list(rows)) for name, rows in (by_id | by_name).items()}
    for name in (name for name in by_name if name in by_id and by_id[name] != by_name[name]):
        found[name] = NamedPoint(fault="it is both the id of one group and the name of another; rename that")
    return found
