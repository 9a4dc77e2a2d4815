"""Files that VTK's own writers make, and what hpcocp reads in them."""

from pathlib import Path

import numpy as np
from mpi4py import MPI
from vtkmodules import vtkCommonCore, vtkCommonDataModel, vtkIOLegacy, vtkIOXML
from vtkmodules.util.numpy_support import numpy_to_vtk

import hpcocp
from hpcocp.formats.fields.field_file import field_from_file
from hpcocp.formats.vtk import decoder as vtk_decoder
from hpcocp.formats.vtk import reader as vtu
from hpcocp.sampling.cells import CellSamples

FILES = Path(__file__).parent / "case" / "files"


APART = vtu._decoded


def decode_in_this_process(monkeypatch):
    """Save half a second for each file."""
    monkeypatch.setattr(vtu, "_decoded", lambda contents: list(map(vtk_decoder.decoded, contents)))


def problem_on(path, comm=MPI.COMM_SELF, regions=(), **keys):
    """The case uses those regions."""
    cost = {"tracking": "l2", "target": 0, "alpha": 1}
    named = {"regions": {"used": list(regions)}} if regions else {}
    return hpcocp.build_problem({"mesh": {"file": path, **keys}, "cost": cost} | named, comm=comm)


def field_of(path, name=None, dimension=2):
    return field_from_file(MPI.COMM_SELF, path, dimension, name, "datum", "`field`")


def values_of(path, points, name=None):
    points = np.array(points, dtype=float)
    return CellSamples(MPI.COMM_SELF, field_of(path, name, points.shape[1])[0]).at(points).values


def as_points(points):
    held = vtkCommonCore.vtkPoints()
    held.SetData(
        numpy_to_vtk(np.column_stack([np.array(points, dtype=float), np.zeros((len(points), 2))])[:, :3], True)
    )
    return held


def with_arrays(dataset, nodal=None, cellwise=None):
    for data, arrays in ((dataset.GetPointData(), nodal), (dataset.GetCellData(), cellwise)):
        for name, values in (arrays or {}).items():
            array = numpy_to_vtk(np.array(values, dtype=np.uint8 if name == "vtkGhostType" else None), deep=True)
            array.SetName(name)
            data.AddArray(array)
    return dataset


def grid_of(points, cells, nodal=None, cellwise=None):
    """`cells` are pairs of a type and its nodes."""
    grid = vtkCommonDataModel.vtkUnstructuredGrid()
    grid.SetPoints(as_points(points))
    for code, nodes in cells:
        grid.InsertNextCell(code, len(nodes), list(map(int, nodes)))
    return with_arrays(grid, nodal, cellwise)


def saved(path, dataset, *calls):
    writer = vtkIOLegacy.vtkDataSetWriter() if path.suffix == ".vtk" else vtkIOXML.vtkXMLDataSetWriter()
    writer.SetFileName(str(path))
    writer.SetInputData(dataset)
    for name, *arguments in calls:
        getattr(writer, name)(*arguments)
    assert writer.Write()
    return path


def strip(start, stop, nodal=None, cellwise=None):
    """Unit squares side by side. Their points go up each vertical edge in turn."""
    points = [(x, y) for x in range(start, stop + 1) for y in (0, 1)]
    return grid_of(points, [(9, 2 * k + np.array([0, 2, 3, 1])) for k in range(stop - start)], nodal, cellwise)


def in_parallel(folder, *grids):
    names = [saved(folder / f"part{index}.vtu", grid).name for index, grid in enumerate(grids)]
    pieces = "".join(f'<Piece Source="{name}"/>' for name in names)
    (path := folder / "whole.pvtu").write_text(f"<VTKFile><PUnstructuredGrid>{pieces}</PUnstructuredGrid></VTKFile>")
    return path


def in_series(folder, *entries):
    """Each entry is a grid and its attributes."""
    lines = [
        f'<DataSet {keys} file="{saved(folder / f"{i}.vtu", grid).name}"/>' for i, (grid, keys) in enumerate(entries)
    ]
    (path := folder / "series.pvd").write_text(f"<VTKFile><Collection>{''.join(lines)}</Collection></VTKFile>")
    return path
