"""VTK's own readers, as a program: it takes the contents of files, and gives their pieces as arrays, both pickled.

A damaged file can crash those readers or send them into a loop, so they get a process of their own. That process
imports nothing of hpcocp, which would start MPI.
"""

import codecs
import os
import pickle
import re
import resource
import signal
import sys
from collections import Counter
from typing import Any
from xml.etree import ElementTree

import numpy as np
from vtkmodules import vtkCommonCore, vtkIOLegacy, vtkIOXML
from vtkmodules.util.numpy_support import numpy_to_vtk, vtk_to_numpy

CPU_SECONDS, CPU_SECONDS_PER_BYTE = 15, 1e-5  # many times what a sound file takes
_XML_TYPES = ("UnstructuredGrid", "PolyData", "ImageData", "RectilinearGrid", "StructuredGrid")
_LEGACY_TYPES = (b"UNSTRUCTURED_GRID", b"POLYDATA", b"STRUCTURED_POINTS", b"RECTILINEAR_GRID", b"STRUCTURED_GRID")
_HOLDERS = ("PointData", "CellData")
_REPEATED_NAME = re.compile(r".*\n.*Another \w+ data array named .* already exists.*")  # which is judged elsewhere
# In legacy files meshio gives small integers names that VTK does not know.
_MESHIO_TYPE = re.compile(rb" vtktype(u?int(?:8|16|32))(?=\s)")
_MESHIO_TYPES = {
    b"int8": b"signed_char",
    b"int16": b"short",
    b"int32": b"int",
    b"uint8": b"unsigned_char",
    b"uint16": b"unsigned_short",
    b"uint32": b"unsigned_int",
}
_POLYGON, _BEZIER_TO_LAGRANGE = 7, dict(zip(range(75, 81), range(68, 74), strict=True))
_SAME_AREA = 1e-6  # relatively, of a polygon and its triangles


class Refusal(Exception):
    """What is wrong with a file, as a clause."""


def decoded(content: bytes) -> list[dict[str, Any]] | str:
    """Return the arrays of each piece of a file, or why it is refused."""
    vtkCommonCore.vtkOutputWindow.SetInstance(vtkCommonCore.vtkStringOutputWindow())
    vtkCommonCore.vtkLogger.SetStderrVerbosity(vtkCommonCore.vtkLogger.VERBOSITY_OFF)
    content = content.removeprefix(codecs.BOM_UTF8).lstrip()
    try:
        pieces = [_arrays(each) | {"repeated": names} for each, names in _datasets(content) if each.GetNumberOfCells()]
        _require_no_complaint()
        return pieces
    except Refusal as refusal:
        return str(refusal)


def _datasets(content: bytes) -> list[tuple[Any, frozenset[str]]]:
    signal.setitimer(signal.ITIMER_PROF, CPU_SECONDS + CPU_SECONDS_PER_BYTE * len(content))  # ends an endless loop
    try:
        return [_legacy_dataset(content)] if content[:5].lower() == b"# vtk" else _xml_datasets(content)
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


def _require_no_complaint() -> None:
    """Refuse a file that VTK complains of. Its readers go on, with arrays that they fill only in part."""
    said = _text(vtkCommonCore.vtkOutputWindow.GetInstance().GetOutput())
    if complaints := _REPEATED_NAME.sub("", said).strip():
        if re.search(r"(?i)(unable to|cannot) allocate", complaints):
            raise MemoryError
        first = re.search(r"line \d+\s+(?:vtk\w+ \(\w+\): )?([ -~]*)", complaints)
        is_telling = first and "returned failure" not in first[1]
        raise _damaged(re.split(r" (?:for|in) file", first[1])[0][:200] if first and is_telling else "VTK rejects it")


def _text(given: str | bytes | None) -> str:
    """Return one of VTK's strings as text. It gives bytes for what is not UTF-8."""
    return given.decode(errors="replace") if isinstance(given, bytes) else given or ""


def _damaged(sign: str) -> Refusal:
    return Refusal(f"the file is truncated or damaged: {sign}")


def _reading(reader: Any, content: bytes) -> Any:
    characters = vtkCommonCore.vtkCharArray()
    characters.SetNumberOfValues(len(content))
    memoryview(characters).cast("B")[:] = content
    reader.ReadFromInputStringOn()
    reader.SetInputArray(characters)
    return reader


def _xml_datasets(content: bytes) -> list[tuple[Any, frozenset[str]]]:
    """Return a dataset for each piece, with the names that several of its arrays have."""
    markup, appended, _ = content.partition(b"<AppendedData")  # which need not be XML
    try:
        root = ElementTree.fromstring(markup + b"</VTKFile>" if appended else markup)
    except ElementTree.ParseError as error:
        raise _damaged(f"it is neither a legacy file nor sound XML ({error})") from None
    if (kind := root.get("type", root.tag)) not in _XML_TYPES:
        raise Refusal(f"it holds a {kind}, which is not supported; in ParaView, apply Merge Blocks")
    reader = _reading(getattr(vtkIOXML, f"vtkXML{kind}Reader")(), content)
    pieces, found = list(root.iter("Piece")), []
    for index, piece in enumerate(pieces):
        if extent := piece.get("Extent"):  # the reader would leave the rest of the whole extent undefined
            reader.UpdateExtent(list(map(int, extent.split())))
        else:
            reader.UpdatePiece(index, len(pieces), 0)
        _require_no_complaint()
        dataset = reader.GetOutput().NewInstance()
        dataset.ShallowCopy(reader.GetOutput())
        if dataset.GetNumberOfCells():
            _take_the_text_as_written(piece, dataset)
        names = [[each.get("Name", "") for each in piece.iterfind(f"{holder}/DataArray")] for holder in _HOLDERS]
        found.append((dataset, _repeated(names)))
    return found


def _take_the_text_as_written(piece: ElementTree.Element, dataset: Any) -> None:
    """Read ASCII arrays again, since VTK rounds them to their stated type and skips surplus numbers."""
    for holder in piece:
        for item in (each for each in holder.iterfind("DataArray") if each.get("format", "ascii") == "ascii"):
            name, data, array = item.get("Name", ""), None, None
            if holder.tag in _HOLDERS:
                data = getattr(dataset, f"Get{holder.tag}")()
                array = data.GetArray(name)
            elif holder.tag == "Points":
                array = dataset.GetPoints().GetData()
            if array is None and (holder.tag, name) != ("Cells", "types"):
                continue
            try:
                values = np.array((item.text or "").split(), dtype=float)
            except ValueError as error:
                raise _damaged(f"in its array {name or holder.tag!r}: {error}") from None
            if len(values) != (count := dataset.GetNumberOfCells() if array is None else array.GetNumberOfValues()):
                raise _damaged(f"its array {name or holder.tag!r} has {len(values):,} numbers in place of {count:,}")
            if array is None or array.IsA("vtkBitArray") or np.array_equal(values, np.ravel(vtk_to_numpy(array)), True):
                continue
            if vtk_to_numpy(array).dtype.kind in "iu" and np.all((np.abs(values) < 2**53) & (values % 1 == 0)):
                values = values.astype(np.int64)
            exact = numpy_to_vtk(values.reshape(array.GetNumberOfTuples(), -1), deep=True)
            exact.SetName(name)
            if data is None:
                dataset.GetPoints().SetData(exact)
            else:
                data.AddArray(exact)


def _repeated(lists: list[list[str]]) -> frozenset[str]:
    return frozenset(name for names in lists for name, count in Counter(names).items() if count > 1)


def _legacy_dataset(content: bytes) -> tuple[Any, frozenset[str]]:
    """Return the dataset, with the names that several of its arrays have."""
    stated = re.search(rb"(?i)\n\s*(?:ASCII|BINARY)\s+DATASET\s+(\w+)", content)
    if stated is None:
        raise _damaged("it has no DATASET")
    if stated[1].upper() not in _LEGACY_TYPES:
        raise Refusal(f"its DATASET is {stated[1].decode()}, which is not supported; in ParaView, apply Merge Blocks")
    content = _MESHIO_TYPE.sub(lambda found: b" " + _MESHIO_TYPES[found[1]], content)
    reader = _reading(vtkIOLegacy.vtkDataSetReader(), content)
    for kind in ("Scalars", "ColorScalars", "Vectors", "Normals", "Tensors", "TCoords", "Fields"):
        getattr(reader, f"ReadAll{kind}On")()  # by default, only the first of each kind is read
    reader.Update()
    _require_no_complaint()
    sections = re.split(rb"\n(?:POINT|CELL)_DATA ", content)
    names = [[_text(name) for name in re.findall(rb"\nSCALARS +(\S+)", section)] for section in sections]
    return reader.GetOutput(), _repeated(names)


def _arrays(dataset: Any) -> dict[str, Any]:
    nodal = _named(dataset.GetPointData(), dataset.GetNumberOfPoints())
    cellwise = _named(dataset.GetCellData(), dataset.GetNumberOfCells())
    grid = dataset if dataset.IsA("vtkUnstructuredGrid") else _unstructured(dataset)
    if not grid.GetNumberOfPoints():
        raise _damaged("it has no points")
    points = vtk_to_numpy(grid.GetPoints().GetData()).astype(float)
    offsets = vtk_to_numpy(grid.GetCells().GetOffsetsArray()).astype(np.int64)
    nodes = vtk_to_numpy(grid.GetCells().GetConnectivityArray()).astype(np.int64)
    types = np.fromiter(map(grid.GetCellType, range(grid.GetNumberOfCells())), np.int64)
    if offsets[0] != 0 or offsets[-1] != len(nodes) or np.any(np.diff(offsets) < 0):
        raise _damaged("the offsets of its cells do not fit their nodes")
    if np.any((nodes < 0) | (nodes >= len(points))):
        raise Refusal("an element refers to a node that the file does not have")
    off_by = 0.0
    if (bezier := np.isin(types, list(_BEZIER_TO_LAGRANGE))).any():
        points, off_by = _as_lagrange(grid, np.flatnonzero(bezier), types, offsets, nodes, points, nodal)
        types[bezier] = [_BEZIER_TO_LAGRANGE[code] for code in types[bezier]]
    polygons = np.flatnonzero((types == _POLYGON) & (np.diff(offsets) > 4))
    triangles = {int(cell): _triangles(grid.GetCell(cell), points) for cell in polygons}
    cells = {"types": types, "offsets": offsets, "nodes": nodes, "triangles": triangles, "off_by": off_by}
    return {"points": points, **cells, "nodal": nodal, "cellwise": cellwise}


def _named(data: Any, count: int) -> dict[str, Any]:
    """Return the arrays of numbers. Those that the file declares to be VTK's book-keeping get names that say so."""
    found = {}
    for array in filter(None, map(data.GetArray, range(data.GetNumberOfArrays()))):
        name = _text(array.GetName())
        if array.GetNumberOfTuples() != count:
            raise _damaged(f"its array {name!r} does not have one value for each point or cell")
        if array is data.GetGlobalIds():
            name = "vtkGlobalIds"
        elif array is data.GetPedigreeIds() or array is data.GetProcessIds():
            name = f"vtk{name}"
        if array.IsA("vtkBitArray"):
            array, bits = vtkCommonCore.vtkUnsignedCharArray(), array
            array.DeepCopy(bits)
        found[name] = np.array(vtk_to_numpy(array))
    return found


def _unstructured(dataset: Any) -> Any:
    """Return an unstructured grid with the same points and cells, in their order."""
    from vtkmodules.vtkFiltersCore import vtkAppendFilter  # slow to import

    if dataset.IsA("vtkPointSet") and dataset.GetPoints() is None:
        raise _damaged("it has no points")
    dataset.GetPointData().Initialize()  # or hidden cells would lose their nodes
    dataset.GetCellData().Initialize()
    append = vtkAppendFilter()
    append.SetOutputPointsPrecision(append.DOUBLE_PRECISION)
    append.AddInputData(dataset)
    append.Update()
    return append.GetOutput()


def _as_lagrange(grid: Any, cells: Any, types: Any, offsets: Any, nodes: Any, points: Any, nodal: dict) -> Any:
    """Turn the control points of Bézier cells, and the `nodal` coefficients, into the values at their nodes.

    Return the nodes, and about how far rational cells lie from the polynomial ones through them.
    """
    stated, degrees = grid.GetPointData().GetRationalWeights(), grid.GetCellData().GetHigherOrderDegrees()
    weights = np.ones(len(points)) if stated is None else np.array(vtk_to_numpy(stated), dtype=float)
    if stated is not None:
        del nodal[stated.GetName()]
        grid.GetPointData().Initialize()
    given = {name: each for name, each in nodal.items() if each.dtype.kind == "f" and not name.startswith("vtk")}
    nodal.update({name: each.astype(float) for name, each in given.items()})
    moved, off_by = points.copy(), 0.0
    shapes = [types[cells], np.diff(offsets)[cells], *([] if degrees is None else vtk_to_numpy(degrees)[cells].T)]
    groups = np.unique(np.column_stack(shapes), axis=0, return_inverse=True)[1].ravel()
    for group in range(groups.max() + 1):
        example = grid.GetCell(cells[groups == group][0])
        places = np.reshape(example.GetParametricCoords(), (size := example.GetNumberOfPoints(), 3))
        basis = _tabulated(example, places)
        own = nodes[offsets[cells[groups == group], None] + np.arange(size)]
        for old, new in [(points, moved), *((given[name], nodal[name]) for name in given)]:
            weighted = old[own].reshape(*own.shape, -1) * weights[own, None]
            values = basis @ np.nan_to_num(weighted) / (basis @ weights[own, None])
            values[(basis != 0) @ ~np.isfinite(weighted)] = np.nan
            new[own] = values.reshape(old[own].shape)
        if np.ptp(weights[own], axis=1).any():
            between = _tabulated(example, np.unique((places[:, None] + places).reshape(-1, 3) / 2, axis=0))
            rational = between @ (points[own] * weights[own, None]) / (between @ weights[own, None])
            polynomial = between @ np.linalg.inv(basis) @ moved[own]
            off_by = max(off_by, float(np.linalg.norm(rational - polynomial, axis=2).max()))
    return moved, off_by


def _tabulated(cell: Any, places: Any) -> Any:
    """Return the values [place, function] of the cell's basis."""
    basis = np.zeros((len(places), cell.GetNumberOfPoints()))
    for row, place in zip(basis, places, strict=True):
        cell.InterpolateFunctions(place, row)
    return basis


def _triangles(polygon: Any, points: Any) -> Any:
    """Return the triangles [triangle, corner] that fill the polygon."""
    chosen = vtkCommonCore.vtkIdList()
    polygon.Triangulate(0, chosen, vtkCommonCore.vtkPoints())
    triangles = np.array([chosen.GetId(i) for i in range(chosen.GetNumberOfIds())], dtype=np.int64).reshape(-1, 3)
    ring = points[[polygon.GetPointId(i) for i in range(polygon.GetNumberOfPoints())]]
    area = np.linalg.norm(np.cross(ring - ring[0], np.roll(ring, -1, axis=0) - ring[0]).sum(axis=0))
    a, b, c = points[triangles.T]
    if not abs(np.linalg.norm(np.cross(b - a, c - a), axis=1).sum() - area) < _SAME_AREA * area:
        raise Refusal(f"its polygon with a corner at {tuple(ring[0].tolist())} is not flat, or crosses itself")
    return triangles


def main() -> None:
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what VTK prints must not get among them
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    print("ready", file=sys.stderr, flush=True)
    for content in pickle.load(sys.stdin.buffer):
        pickle.dump(decoded(content), answers)
        answers.flush()


if __name__ == "__main__":
    main()
