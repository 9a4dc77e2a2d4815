"""Names that could mean two sets, sets that lie partly inside, and the norm that a case leaves out."""

import numpy as np
import pytest
from helpers import measures, refusal
from mpi4py import MPI

import hpcocp
from hpcocp.formats.common.node_sets import with_node_sets
from hpcocp.mesh.elements import Block, RawMesh
from hpcocp.mesh.imported import import_mesh
from hpcocp.mesh.unsupported import Ignored
from hpcocp.parallel.watch import Watch

# Two unit squares side by side. The line from node 2 to node 5 lies between them.
NODES = ["1 0 0 0", "2 1 0 0", "3 2 0 0", "4 0 1 0", "5 1 1 0", "6 2 1 0"]
ELEMENTS = ["1 2 1 1 1 4", "1 2 2 2 3 6", "1 2 3 3 1 2", "1 2 3 4 2 5", "3 2 1 1 1 2 5 4", "3 2 2 2 2 3 6 5"]


def problem_with(tmp_path, names=(), **sections):
    """`names` are the lines of Gmsh's $PhysicalNames."""
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$PhysicalNames", len(names), *names, "$EndPhysicalNames"]
    lines += ["$Nodes", len(NODES), *NODES, "$EndNodes", "$Elements", len(ELEMENTS)]
    lines += [*(f"{number} {row}" for number, row in enumerate(ELEMENTS, 1)), "$EndElements", ""]
    (path := tmp_path / "two.msh").write_text("\n".join(map(str, lines)))
    case = sections | {"mesh": {"file": path} | sections.get("mesh", {})}
    return hpcocp.build_problem(case | {"cost": {"tracking": "l2", "target": 1, "alpha": 1} | sections.get("cost", {})})


@pytest.mark.parametrize(
    ("names", "sections", "words"),
    [
        ((), {"cost": {"on": 1}}, "both a region and a boundary part"),
        ((), {"cost": {"on": [1, 2]}}, "both a region and a boundary part"),
        ((), {"cost": {"terms": {"hot": {"on": 2, "upper": 3}}}}, "both a region and a boundary part"),
        ((), {"cost": {"on": "all", "weight": {"1": 2, "default": 1}}}, "both a region and a boundary part"),
        (['2 1 "2"'], {"state": {"source": {"2": 1}}}, "write 'id 2' or 'id 1'"),
        (['2 1 "domain"'], {"cost": {"on": "domain"}}, "write its id, 1"),
        (['1 1 "all"'], {"state": {"dirichlet": {"all": 0}}}, "write its id, 1"),
        (['1 1 "default"'], {"state": {"dirichlet": {"default": 0}}}, "could mean all the rest"),
        (['2 1 "hot"'], {"define": {"hot": "x > 1"}, "regions": {"a": "hot"}}, "both a set and a condition"),
        (['1 3 "cooled"'], {"state": {"dirichlet": {"cooled": 0}}}, 'ignore = ["interior facets"]'),
        ((), {"boundaries": {"wall": [3]}}, "partly inside"),
    ],
)
def test_a_name_with_two_meanings_is_refused_only_where_it_is_used(tmp_path, names, sections, words):
    assert words in refusal(problem_with, tmp_path, names, **sections)
    assert not problem_with(tmp_path, names).warnings


def test_the_remedies(tmp_path):
    problem = problem_with(tmp_path, ['2 1 "2"'], regions={"near": ["id 1"]}, cost={"on": "near"})
    assert problem.mesh.regions.named["near"] == problem.mesh.regions.named["1"] == problem.cost[0].weight.subset.labels
    problem = problem_with(tmp_path, mesh={"ignore": "Interior facets"}, state={"dirichlet": {"3": 0}})
    assert problem.state.dirichlet_boundary.labels == problem.mesh.boundaries.named["3"]
    assert measures(problem, True)["3"] == 1


def test_a_set_of_nodes_takes_whole_faces_of_the_boundary():
    """On 2 × 2 × 2 bricks, whose nodes are numbered with z running fastest."""
    points = np.indices((3, 3, 3), dtype=float).reshape(3, -1).T
    numbers = np.arange(27).reshape(3, 3, 3)
    bricks = numbers[:2, :2, :2].reshape(-1, 1) + np.array([0, 9, 12, 3, 1, 10, 13, 4])
    floor = numbers[..., 0].ravel()
    sets = {f"without {node}": np.setdiff1d(floor, [node]) for node in (0, 6, 18, 24)}
    sets["deep"] = np.append(floor, numbers[1, 1, 1])
    raw = with_node_sets(RawMesh(points, [Block("hexahedron", bricks)], []), sets)
    walls = import_mesh(raw, Watch(MPI.COMM_SELF), False, Ignored()).boundaries
    triangles = {name: walls.mask(walls.named[name]).sum() for name in sets}
    assert triangles == dict.fromkeys(sets, 6) | {"deep": 8}
    assert list(walls.unusable) == ["deep"]


@pytest.mark.parametrize(
    ("state", "target", "words"),
    [
        ({"dirichlet": {"all": 293}}, 350, "not seen to meet the Dirichlet data"),
        ({"dirichlet": {"left": 350, "right": 293}}, 350, "not seen to meet the Dirichlet data at (1, "),
        ({"robin": {"coefficient": 10, "ambient": 293}}, 350, "no Dirichlet wall"),
        ({"dirichlet": {}, "reaction": 1}, 0, "no Dirichlet wall"),
    ],
)
def test_the_norm_is_asked_for_unless_the_target_meets_a_dirichlet_wall(state, target, words):
    case = {"mesh": {"shape": "rectangle", "cells": 2}, "state": state, "cost": {"target": target, "alpha": 1}}
    message = refusal(hpcocp.build_problem, case)
    assert "cost.tracking" in message
    assert words in message
    case["cost"]["tracking"] = "energy"
    assert hpcocp.build_problem(case).cost[0].written
