"""Salome's MED files, with their groups. Not collective."""

import io
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from hpcocp.arrays import Integers
from hpcocp.errors import InputError
from hpcocp.formats.common.assembly import ONE_PART, assembled, members, without_too_many_ids
from hpcocp.formats.common.files import is_gzipped, read_bytes, require_small_enough
from hpcocp.formats.common.node_sets import with_node_sets
from hpcocp.hdf5 import open_hdf5
from hpcocp.mesh.elements import Block, Kind, RawMesh
from hpcocp.text import decode

SUFFIXES = (".med", ".mmed", ".rmed")
# The kind of each type, and how many of its nodes are kept: TR7 has one in its middle.
_TYPES: dict[str, tuple[Kind, int]] = {
    **{f"SE{size}": ("line", size) for size in (2, 3, 4)},
    **{"TR3": ("triangle", 3), "TR6": ("triangle", 6), "TR7": ("triangle", 6)},
    **{f"QU{size}": ("quadrilateral", size) for size in (4, 8, 9)},
    **{"TE4": ("tetrahedron", 4), "T10": ("tetrahedron", 10), "PY5": ("pyramid", 5), "P13": ("pyramid", 13)},
    **{"PE6": ("prism", 6), "P15": ("prism", 15), "P18": ("prism", 18)},
    **{"HE8": ("hexahedron", 8), "H20": ("hexahedron", 20), "H27": ("hexahedron", 27)},
}
_OTHER_TYPES = {"POG": "polygons", "PO2": "polygons", "POE": "polyhedra", "O12": "hexagonal prisms"}
_NAME_BYTES = 80
_EQUIVALENCES = {
    "equivalences": "the file declares nodes or faces equivalent, as for periodic sides, and hpcocp cannot join them"
}


def read_med(path: Path) -> RawMesh:
    """Read the file's one mesh, with its groups by name and its families by id."""
    require_small_enough(path)
    # HDF5 seeks to and fro, which is slow in an archive.
    with io.BytesIO(read_bytes(path)) if is_gzipped(path) else path.open("rb") as stream, open_hdf5(stream) as file:
        meshes = list(file.get("ENS_MAA", ()))
        if len(meshes) != 1:
            listed = f" ({', '.join(meshes)})" if meshes else ""
            raise InputError(f"it holds {len(meshes)} MED meshes{listed}; export the one that is meant by itself")
        mesh = file["ENS_MAA"][meshes[0]]

        def beside(name: str) -> Any:
            """Return a group that version 2 keeps within the mesh, and later ones beside it."""
            return mesh.get(name) or file.get(f"{name}/{meshes[0]}") or {}

        raw = _mesh(_only_step(mesh), beside("FAS"))
        for name, cause in (("EQS", _EQUIVALENCES), ("JNT", ONE_PART)):
            if len(beside(name)):
                raw = raw.with_unsupported(cause)
        if units := dict.fromkeys(_text(mesh.attrs.get("UNI", b"")).split()):
            raw = raw.with_notes(f"The mesh file gives its coordinates in {' and '.join(units)}")
        return raw


def _only_step(mesh: Any) -> Any:
    if mesh.attrs.get("TYP", 0):
        raise InputError("it holds a structured grid; export that as an unstructured mesh")
    steps = [mesh] if "NOE" in mesh else list(mesh.values())
    if len(steps) != 1:
        raise InputError(f"its mesh changes over {len(steps)} steps; export the one that is meant by itself")
    if mesh.attrs.get("REP", 0) or steps[0]["NOE/COO"].attrs.get("REP", 0):
        raise InputError("its coordinates are cylindrical or spherical; export it with Cartesian ones")
    return steps[0]


def _mesh(step: Any, families: Any) -> RawMesh:
    points, blocks = _table(step["NOE/COO"]), []
    for name, elements in (each for entity in ("MAI", "FAC", "ARE") for each in step.get(entity, {}).items()):
        if name == "PO1":
            continue
        if name not in _TYPES:
            what = _OTHER_TYPES.get(name, f"elements of type {name}")
            raise InputError(f"the mesh has {what}, which are not supported")
        if "NOD" not in elements:
            raise InputError("it gives its cells by their faces; export it with nodal connectivity")
        kind, size = _TYPES[name]
        nodes = _table(elements["NOD"]).astype(np.int64)[:, :size] - 1
        blocks.append(Block(kind, nodes, _family_ids(elements, len(nodes))))
    has_families = any(np.any(block.groups) for block in blocks)
    raw = without_too_many_ids(assembled(points, blocks, blocks if has_families else []))
    if len(step.get("STR", ())):
        raw = raw.with_unsupported({"structural elements": "the file has structural elements, such as balls or beams"})

    sets = {name: members(blocks, ids) for name, ids in _groups(families, "ELEME").items()}
    of_nodes = _family_ids(step["NOE"], len(points))
    node_sets = {name: np.flatnonzero(np.isin(of_nodes, ids)) for name, ids in _groups(families, "NOEUD").items()}
    return with_node_sets(raw.with_named_sets(sets), node_sets)


def _table(dataset: Any) -> Any:
    """Return an array [entity, component]. MED stores one component after the other."""
    if _text(dataset.parent.attrs.get("PFL", b"")) not in ("", "MED_NO_PROFILE_INTERNAL"):
        raise InputError("it gives only some of its nodes or elements, by a profile; export the whole mesh")
    count = int(dataset.attrs["NBR"])
    return dataset[()].reshape(-1, count).T if count else np.zeros((0, 27))


def _family_ids(entities: Any, count: int) -> Integers:
    return entities["FAM"][()].astype(np.int64).reshape(count) if "FAM" in entities else np.zeros(count, dtype=np.int64)


def _groups(families: Any, entity: str) -> dict[str, list[int]]:
    """Return the families of each group. A family stands for a combination of groups."""
    groups = defaultdict(list)
    for family in families.get(entity, {}).values():
        names = family["GRO/NOM"][()].tobytes() if "GRO/NOM" in family else b""
        for start in range(0, len(names), _NAME_BYTES):
            if name := _text(names[start : start + _NAME_BYTES]):
                groups[name].append(int(family.attrs["NUM"]))
    return groups


def _text(value: Any) -> str:
    data = value.encode() if isinstance(value, str) else bytes(value)
    return decode(data.partition(b"\0")[0]).strip()
