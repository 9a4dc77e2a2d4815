"""Exodus II files, with their blocks and sets. Not collective.

The numbers of the elements' sides are those of Sandia's manual, SAND92-2137, and of its library SEACAS.
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hpcocp.arrays import Array, Floats
from hpcocp.errors import InputError
from hpcocp.formats.common.assembly import ONE_PART, assembled
from hpcocp.formats.common.files import plain_path
from hpcocp.formats.common.node_sets import SIDES
from hpcocp.formats.exodus.netcdf import NetcdfFile, read_netcdf
from hpcocp.formats.exodus.sets import ExodusSet, with_sets
from hpcocp.mesh.elements import CELLS, Block, Kind, RawMesh, face_block
from hpcocp.parallel.exchange import row_numbers
from hpcocp.text import decode

# A remeshing adds -s002 to the name, and a decomposition the number of parts and the part's own.
NAME = re.compile(r"(?i).*\.(e|exo|ex2|exii|exoii|g|gen)(-s\d+)?(\.(?P<parts>\d+)\.\d+)?")
_VARIABLES = re.compile(
    r"coord[xyz]?|coor_names|(connect|attrib)\d+|(eb|ss|ns|els)_(prop1|names)|(elem_ss|side_ss|node_ns|elem_els)\d+"
)
# The prefix of each kind's ids and names, and that of their members.
_LISTS = {
    "block": ("eb", "connect"),
    "sideset": ("ss", "elem_ss"),
    "elemset": ("els", "elem_els"),
    "nodeset": ("ns", "node_ns"),
}
_KINDS: dict[str, Kind | None] = {  # by the first letters of the type
    **dict.fromkeys(("SPH", "CIR", "NOD", "POI", "VER"), None),
    **dict.fromkeys(("BAR", "BEA", "TRU", "ROD", "EDG", "LIN"), "line"),
    "TRI": "triangle",
    "QUA": "quadrilateral",
    "SHE": "quadrilateral",
    "TET": "tetrahedron",
    "PYR": "pyramid",
    "WED": "prism",
    "HEX": "hexahedron",
}
# For cubic types with nodes inside faces that no complete element has: how many are corners or lie on edges.
_KEPT_NODES: dict[Kind, dict[int, int]] = {"tetrahedron": {40: 16}, "prism": {52: 24}}
_SIDES: dict[Kind, list[list[int]]] = {
    "line": [[0], [1]],
    "triangle": SIDES["triangle"],
    "quadrilateral": SIDES["quadrilateral"],
    "tetrahedron": [[0, 1, 3], [1, 2, 3], [0, 3, 2], [0, 2, 1]],
    "pyramid": [[0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4], [0, 3, 2, 1]],
    "prism": [[0, 1, 4, 3], [1, 2, 5, 4], [0, 3, 5, 2], [0, 2, 1], [3, 4, 5]],
    "hexahedron": [[0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [0, 4, 7, 3], [0, 3, 2, 1], [4, 5, 6, 7]],
}
_UNREAD = {"num_ed_blk": "edge blocks", "num_fa_blk": "face blocks", "num_edge_sets": "edge sets"}
_UNREAD |= {"num_face_sets": "face sets", "num_assembly": "assemblies"}
_UNCLEAR_SIDES = (
    "the file does not show whether its triangles' sides count from a face or an edge; save it with two coordinates"
)
_AXISYMMETRIC = "the file calls a coordinate r, as for a body of revolution, and hpcocp takes it as plane"


class _ElementBlock(NamedTuple):
    block: Block | None  # None for points
    numbers: range  # of its elements, which sets refer to
    type: str
    is_shell: bool  # its first two sides are its faces, and its edges follow
    is_shortened: bool = False  # by _KEPT_NODES


def read_exodus(path: Path) -> RawMesh:
    """Read the mesh, with its element blocks and its sets of sides, nodes and elements."""
    file = read_netcdf(path, _VARIABLES)
    if not {"num_dim", "num_nodes", "num_el_blk"} <= file.sizes.keys():
        raise InputError("this netCDF file holds no Exodus mesh")
    points, elements, sets = _points(file), list[_ElementBlock](), []
    for number, each in _listed(file, "block"):
        elements.append(_element_block(file, number, elements[-1].numbers.stop if elements else 1))
        sets.append(replace(each, blocks=[block for block in [elements[-1].block] if block]))
    if (count := sum(len(each.numbers) for each in elements)) != file.sizes.get("num_elem", count):
        raise InputError(f"the file is damaged: its blocks have {count} of its {file.sizes['num_elem']} elements")
    raw = assembled(points, [each.block for each in elements if each.block], [])

    sets += _side_sets(file, elements)
    for number, each in _listed(file, "elemset"):
        chosen = _members(elements, file.arrays[f"elem_els{number}"])
        sets.append(replace(each, blocks=[block for _, block, _ in chosen]))
    for number, each in _listed(file, "nodeset"):
        nodes = file.arrays[f"node_ns{number}"].astype(np.int64) - 1
        if np.any((nodes < 0) | (nodes >= len(points))):
            raise InputError(f"the file is damaged: {each.title} has a node that the file does not have")
        sets.append(replace(each, nodes=nodes))
    if unread := [what for size, what in _UNREAD.items() if file.sizes.get(size)]:
        raw = raw.with_notes(f"A case cannot refer to the mesh's {' or '.join(unread)}")
    shortened = dict.fromkeys(each.type for each in elements if each.is_shortened)
    raw = replace(raw, warnings=[f"a {name} is taken without the nodes inside its faces" for name in shortened])
    return with_sets(raw, sets).with_unsupported(_unsupported(plain_path(path), file, raw.dimension))


def _points(file: NetcdfFile) -> Floats:
    if "coord" in file.arrays:
        return file.arrays["coord"].T
    return np.column_stack([file.arrays[f"coord{axis}"] for axis in "xyz"[: file.sizes["num_dim"]]])


def _texts(file: NetcdfFile, variable: str) -> list[str]:
    return [decode(row.tobytes().partition(b"\0")[0]).strip() for row in file.arrays.get(variable, ())]


def _listed(file: NetcdfFile, word: str) -> Iterator[tuple[int, ExodusSet]]:
    """Yield the sets of one kind that are not empty, each with the number in its variables' names."""
    prefix, members = _LISTS[word]
    names = dict(enumerate(_texts(file, f"{prefix}_names"), 1))
    ids = dict(enumerate(file.arrays.get(f"{prefix}_prop1", ()), 1))
    numbers = [int(name.removeprefix(members)) for name in file.arrays if name.startswith(members)]
    if len({ids.get(number, number) for number in numbers}) < len(numbers):
        raise InputError(f"the file is damaged: it gives one id to more than one {word}")
    for number in sorted(numbers):
        if len(file.arrays[f"{members}{number}"]):
            yield number, ExodusSet(word, int(ids.get(number, number)), names.get(number, ""))


def _element_block(file: NetcdfFile, number: int, first: int) -> _ElementBlock:
    name = str(file.attributes[f"connect{number}"].get("elem_type", "")).strip().upper()
    nodes = file.arrays[f"connect{number}"].astype(np.int64) - 1
    if name[:3] not in _KINDS or name.startswith("HEXSHELL"):
        raise InputError(f"the mesh has elements of type {name or 'unknown'}, which is not supported")
    kind, size, numbers = _KINDS[name[:3]], nodes.shape[1], range(first, first + len(nodes))
    if kind is None:
        return _ElementBlock(None, numbers, name, False)
    in_space = file.sizes["num_dim"] == 3
    if name.startswith("SHE") and size in (2, 3, 6, 7):
        kind = "triangle" if in_space and size > 2 else "line"
    if size < CELLS[kind].corners:
        raise InputError(f"the file is damaged: its elements of type {name} have {size} nodes")
    block = Block(kind, nodes[:, : _KEPT_NODES.get(kind, {}).get(size, size)])
    is_shell = "SHELL" in name or (kind == "triangle" and in_space)
    return _ElementBlock(block, numbers, name, is_shell, block.nodes.shape[1] < size)


def _members(elements: list[_ElementBlock], numbers: Array) -> Iterator[tuple[_ElementBlock, Block, Array]]:
    """Yield for each block its elements that have the `numbers`, and which of the numbers they are."""
    if np.any((numbers < 1) | (numbers >= elements[-1].numbers.stop)):
        raise InputError("the file is damaged: a set has an element that the file does not have")
    for each in elements:
        within = (numbers >= each.numbers.start) & (numbers < each.numbers.stop)
        if each.block and within.any():
            yield each, Block(each.block.kind, each.block.corners[numbers[within] - each.numbers.start]), within


def _side_sets(file: NetcdfFile, elements: list[_ElementBlock]) -> list[ExodusSet]:
    """Return the side sets. libMesh and MOOSE give plane triangles three coordinates, yet count edges from 1."""
    listed = list(_listed(file, "sideset"))

    def read(elements: list[_ElementBlock]) -> list[ExodusSet]:
        return [_side_set(each, elements, file.arrays[f"elem_ss{n}"], file.arrays[f"side_ss{n}"]) for n, each in listed]

    as_shells, plane = read(elements), [each for each in elements if each.block and each.block.dimension > 1]
    in_doubt = [each for each in plane if each.is_shell and "SHELL" not in each.type]
    if not in_doubt or any(each.block and each.block.dimension == 3 for each in plane):
        return as_shells
    as_cells = read([each._replace(is_shell="SHELL" in each.type) for each in elements])
    if any(each.fault for each in as_cells) or _bound_blocks(as_shells, plane):
        return as_shells
    if _bound_blocks(as_cells, plane):
        return as_cells
    return [replace(each, fault=_UNCLEAR_SIDES) for each in as_shells]


def _side_set(empty: ExodusSet, elements: list[_ElementBlock], numbers: Array, sides: Array) -> ExodusSet:
    blocks = []
    for owner, block, within in _members(elements, numbers):
        faces = [list(range(CELLS[block.kind].corners))] * 2 if owner.is_shell or owner.type.startswith("BEA") else []
        table = dict(enumerate(faces + _SIDES[block.kind], 1))
        for side in np.unique(sides[within]).tolist():
            if len(table.get(side, ())) < 2:
                return replace(empty, fault=f"it has the side {side} of a {owner.type}, which is no edge or face")
            blocks.append(face_block(block.nodes[sides[within] == side][:, table[side]]))
    return replace(empty, blocks=blocks)


def _bound_blocks(sets: list[ExodusSet], plane: list[_ElementBlock]) -> bool:
    """Tell whether no set mixes faces and edges, and no edge of one lies inside an element block."""
    if any(each.fault or len({block.dimension for block in each.blocks}) > 1 for each in sets):
        return False
    edges = [block.nodes for each in sets for block in each.blocks if block.dimension == 1]
    for block in (each.block for each in plane if each.block):
        own = block.nodes[:, _SIDES[block.kind]].reshape(-1, 2)
        numbers = row_numbers(np.sort(np.concatenate([own, *edges]), axis=1))
        if np.any(np.bincount(numbers[: len(own)], minlength=len(numbers))[numbers[len(own) :]] > 1):
            return False
    return True


def _unsupported(path: Path, file: NetcdfFile, dimension: int) -> dict[str, str]:
    causes, named = dict[str, str](), NAME.fullmatch(path.name)
    parts = int(named["parts"] or 1) if named else 1
    if parts > 1 or file.sizes.get("num_elems_global", 0) > file.sizes.get("num_elem", 0):
        causes |= ONE_PART
    if dimension == 2 and "r" in map(str.lower, _texts(file, "coor_names")):
        causes["axisymmetric"] = _AXISYMMETRIC
    shells = [name for name, own in file.attributes.items() if "SHELL" in str(own.get("elem_type", "")).upper()]
    attributes = [file.arrays[key] for name in shells if (key := name.replace("connect", "attrib")) in file.arrays]
    # A shell's first attribute is its thickness.
    if dimension == 2 and attributes and len(np.unique(np.concatenate([each[:, 0] for each in attributes]))) > 1:
        causes["thickness"] = "the file's shells differ in thickness, which a plane problem does not have"
    return causes
