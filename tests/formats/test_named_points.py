"""The points that mesh files name. Those of Gmsh are drawn in case/meshes/points.geo."""

import numpy as np
import pytest
from abaqus_decks import BAR, assembly
from helpers import ROOT, problem_of, refusal, written

import hpcocp
from hpcocp.mesh.communicator_limit import unpacked
from hpcocp.mesh.refinement import refine

MESHES = ROOT / "tests" / "case" / "meshes"


@pytest.mark.ranks
@pytest.mark.parametrize("file", ["points22.msh", "points41.msh"])
def test_physical_points_by_name_and_by_id(comm, file):
    mesh = problem_of(comm, MESHES / file, scale=0.5).mesh
    for name, place in {"tc1": [0.625, 0.375], 1: [0.625, 0.375], "corner": [2, 1], "7": [2, 1], 11: [0, 0]}.items():
        assert mesh.named_point(name).tolist() == place


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("tc2", "no point 'tc2'; did you mean 'tc1'?"),
        ("pair", "it holds 2 points"),
        ("plate", "that is a region"),
        ("left", "that is a boundary part"),
        ("above", "it has z = 3, and the mesh lies in the plane z = 0"),
        (10, "both the id of one group and the name of another"),
    ],
)
def test_names_that_are_no_point(comm, name, words):
    assert words in refusal(problem_of(comm, MESHES / "points41.msh").mesh.named_point, name)


def test_a_shape_names_no_points():
    assert "give the coordinates" in refusal(hpcocp.load_problem("lshape").mesh.named_point, "tc1")


def test_points_survive_sets_data_refinement_and_packing(comm, monkeypatch):
    monkeypatch.setattr("hpcocp.mesh.communicator_limit.MOST_UNPACKED", 0)
    places = np.stack(np.meshgrid(np.linspace(0, 4, 41), np.linspace(0, 2, 21)), axis=-1).reshape(-1, 2)
    case = {
        "mesh": {"file": MESHES / "points22.msh"},
        "data": {"wave": (places, np.sin(3 * places[:, 0]))},
        "regions": {"half": "x < 5"},
        "boundaries": {"floor": "y < 1e-9"},
        "cost": {"tracking": "l2", "target": "wave", "alpha": 1},
    }
    problem = hpcocp.build_problem(case, comm=comm)
    assert any("The first mesh is refined" in note for note in problem.notes)
    first = unpacked(problem.mesh)
    for mesh in (problem.mesh, first, refine(first, np.ones(first.local_cells, dtype=bool)).fine):
        assert mesh.named_point("tc1").tolist() == [1.25, 0.75]


def test_node_sets_of_abaqus(comm, folder):
    part = BAR + "*Nset, nset=tc\n17\n*Nset, nset=edge\n1, 2, 3\n"
    own = "*Nset, nset=Probe, instance=Right\n5\n"
    mesh = problem_of(comm, written(comm, folder / "m.inp", assembly(part, own, instances=("Left", "Right")))).mesh
    assert mesh.named_point("Left.tc").tolist() == [1, 1, 1]
    assert mesh.named_point("Right.tc").tolist() == [1, 4, 1]
    assert mesh.named_point("Probe").tolist() == [4, 3, 0]
    assert "2 points; those of single instances are 'Left.tc', 'Right.tc'" in refusal(mesh.named_point, "tc")
    assert "3 points" in refusal(mesh.named_point, "Left.edge")
    assert "names no wall" in mesh.boundaries.unusable["Probe"]
