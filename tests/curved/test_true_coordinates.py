"""Data, given controls and results of a curved mesh are functions of the true point."""

import shutil

import h5py
import meshio
import numpy as np
import pytest
import ufl
from bent_boxes import bent_box, curved_box
from dolfinx import fem
from helpers import ROOT, load, refusal, summary_of
from mpi4py import MPI
from round_parts import bowed, bowed_box, inside_the_bowed_box, over_the_bowed_square, ring
from scipy.spatial import KDTree

import hpcocp
from hpcocp.mesh.location import nearest
from hpcocp.mesh.placed import PlacedSimplices, subdivision
from hpcocp.parallel.collective import on_root
from hpcocp.presentation.report import write_report
from hpcocp.presentation.scenes import Scenes
from hpcocp.storage.result import solution_of

pytestmark = pytest.mark.filterwarnings("ignore::hpcocp.HpcocpWarning")
STATE, CONTROL = "1 + 2*x - y", "3 - x"


def linear(target=STATE, **sections):
    """The optimum is STATE and CONTROL, which quadratics on quadratic cells hold."""
    cost = {"tracking": "l2", "target": target, "alpha": 1, "control_target": CONTROL}
    solver = {"degree": 2} | sections.pop("solver", {})
    return {"state": {"source": f"-({CONTROL})", "dirichlet": STATE}, "cost": cost, "solver": solver, **sections}


def state_at(x):
    return 1 + 2 * x[0] - x[1]


def function_on(grid, degree, function):
    made = fem.Function(fem.functionspace(grid, ("Lagrange", degree)))
    made.interpolate(function)
    return made


@pytest.mark.ranks
@pytest.mark.parametrize("dimension", [2, 3])
def test_a_result_and_its_files(comm, folder, dimension):
    solved = hpcocp.solve(hpcocp.build_problem(linear(), mesh=bowed_box(comm, 2, dimension)), out=folder)
    points, outside = inside_the_bowed_box(20, dimension), [[0.08, 0.25, 0.5][:dimension]]
    for result in (solved, hpcocp.load_result(folder, comm=comm)):
        assert result.state(points) == pytest.approx(state_at(points.T), abs=1e-7)
        assert result.control(points) == pytest.approx(3 - points[:, 0], abs=1e-7)
        assert np.isnan(result.state(outside)).all()  # though a straight cell holds it

        grid, state, control = result.as_dolfinx()
        volume = fem.assemble_scalar(fem.form(1 * ufl.dx(grid)))
        assert comm.allreduce(volume) == pytest.approx(9 / 8)
        assert state.x.array == pytest.approx(state_at(state.function_space.tabulate_dof_coordinates().T), abs=1e-7)
        assert control.x.array == pytest.approx(3 - control.function_space.tabulate_dof_coordinates()[:, 0], abs=1e-7)

    shown = meshio.read(folder / "fields.xdmf")
    (cells,) = shown.cells
    assert cells.type == {2: "triangle6", 3: "tetra10"}[dimension]
    assert shown.point_data["state"] == pytest.approx(state_at(shown.points.T), abs=1e-7)
    ends = shown.points[cells.data[:, [[0, 1], [1, 2], [2, 0], [0, 3], [1, 3], [2, 3]][: 3 * (dimension - 1)]]]
    assert 0.01 < np.abs(shown.points[cells.data[:, dimension + 1 :]] - ends.mean(axis=2)).max() < 0.05


def test_the_pictures_show_the_round_part(tmp_path):
    result = hpcocp.solve(ring(MPI.COMM_SELF, 2), out=tmp_path)
    scenes = {scene.name: scene for scene in Scenes(MPI.COMM_SELF, solution_of(result, "state")).all()}
    ((panel,),) = scenes["state"].rows
    assert write_report(MPI.COMM_SELF, tmp_path).read_text().count("<img") >= 3
    pixel = np.prod((panel.view.high - panel.view.low) / panel.values.shape)
    assert np.isfinite(panel.values).sum() * pixel == pytest.approx(np.pi, rel=1e-3)  # the polygon lacks 1.2%


@pytest.mark.ranks
@pytest.mark.parametrize("source", ["the same mesh", "another curved mesh", "points", "a result's file"])
def test_data_are_taken_at_their_true_places(comm, folder, source):
    """Each holds STATE exactly, so the least cost is nearly zero. On the straight cells it would be 1e-3."""
    grid = bowed_box(comm, 2)
    if source == "points":
        points = np.mgrid[-0.1:1.5:9j, 0:1:5j].reshape(2, -1).T
        datum = {"points": points, "values": state_at(points.T), "degree": 2}
    elif source == "a result's file":
        hpcocp.solve(hpcocp.build_problem(linear(), mesh=grid), out=folder)
        datum = {"file": folder / "fields.xdmf", "field": "state"}
    else:
        datum = function_on(grid if source == "the same mesh" else bowed_box(comm, 3), 2, state_at)
    result = hpcocp.solve(hpcocp.build_problem(linear(target="given", data={"given": datum}), mesh=grid))
    assert result.proved
    assert result.optimal_cost.upper < 1e-12


@pytest.mark.ranks
@pytest.mark.parametrize("kind", ["text", "callable", "function", "function of another mesh", "run", "refined run"])
def test_a_given_control_is_taken_at_its_true_places(comm, folder, kind):
    """The state of CONTROL is STATE, whose misfit is known."""
    grid, exact = bowed_box(comm, 3), over_the_bowed_square(lambda x, y: (x * y) ** 2)
    if kind.endswith("run"):
        case = linear(solver={"tolerance": 1e-6, "max_dofs": 200} if kind == "refined run" else {})
        case["state"]["source"], case["cost"]["alpha"] = "10*sin(9*x)", 1e6  # which keeps the control to 1e-7
        levels = hpcocp.solve(hpcocp.build_problem(case, mesh=grid), out=folder).summary["levels"]
        assert (len(levels) > 1) == (kind == "refined run")
        given = folder
    elif kind.startswith("function"):
        given = function_on(grid if kind == "function" else bowed_box(comm, 2), 2, lambda x: 3 - x[0])
    else:
        given = CONTROL if kind == "text" else lambda x: 3 - x[0]
    found = hpcocp.certify(hpcocp.build_problem(linear(target=f"{STATE} + x*y"), mesh=grid), given).control_cost
    assert found.lower - 1e-8 < exact < found.upper + 1e-8
    assert found.width < 1e-5


@pytest.mark.ranks
def test_points_of_the_round_wall_count_as_points_of_the_mesh(comm):
    """The parabolas of order 2 lie inside the circle. The optimum is y = 1 + v with the uniform v = ½."""
    angles = np.linspace(0, 2 * np.pi, 50, endpoint=False)
    wall = np.column_stack([np.cos(angles), np.sin(angles)])
    case = {
        "data": {"wanted": (wall, 2 + 0 * angles)},
        "state": {"robin": {"coefficient": 1, "ambient": 1}},
        "control": {"on": "rim"},
        "cost": {"tracking": "l2", "on": "rim", "target": "wanted", "alpha": 1},
    }
    result = hpcocp.solve(ring(comm, 2, case))
    assert result.state(wall) == pytest.approx(1.5)
    assert result.boundary_control(wall) == pytest.approx(0.5)
    assert np.isnan(result.state(1.002 * wall)).all()
    assert "At 50 samples" in result.summary["notes"][0]


def test_a_linear_field_is_of_this_mesh_only_if_its_cells_are_straight_or_curved_alike(comm):
    def note(placed, order):
        field = function_on(curved_box(comm, [1, 1], [2, 2], order, placed), 1, state_at)
        case = linear(target="given", data={"given": {"function": field, "fill": "nearest"}})
        return hpcocp.build_problem(case, mesh=bowed_box(comm, 2)).notes[0]

    assert "taken exactly" in note(bowed, 2)
    assert "bent with the cells" in note(bowed, 1)
    assert "interpolated" in note(lambda x: bowed(x) + 0.03 * np.sin(2 * np.pi * x[:, 1:]) * [1, 0], 2)


@pytest.mark.parametrize("dimension", [2, 3])
def test_the_nearest_point_of_curved_cells(dimension):
    """Against a dense cloud of their points."""
    grid = bent_box(MPI.COMM_SELF, [1] * dimension, [2] * dimension, 2, seed=0, height=0.5)
    mesh = hpcocp.build_problem(linear(), mesh=grid).mesh
    cells, points = (
        PlacedSimplices(mesh.vertices, mesh.displacements),
        np.random.default_rng(0).uniform(-0.3, 1.7, (200, dimension)),
    )
    cloud = cells.at(subdivision(dimension, 24 // (dimension - 1)).reshape(-1, dimension + 1)).reshape(-1, dimension)
    found, at_most = nearest(cells, points, 0.3), KDTree(cloud).query(points)[0]
    assert set(np.flatnonzero(at_most < 0.3)) <= set(found.points)
    assert np.all(found.distances <= at_most[found.points] + 1e-12)
    feet = cells[found.simplices].each_at(found.coordinates)
    assert np.linalg.norm(feet - points[found.points], axis=1) == pytest.approx(found.distances, abs=1e-12)


@pytest.mark.ranks
def test_a_curved_run_resumes_as_if_it_had_gone_on(comm, folder):
    def run(tolerance, **options):
        return hpcocp.solve(ring(comm, 2, solver={"tolerance": tolerance, "degree": 2}), **options)

    first = run(1e-4, out=folder)
    with h5py.File(folder / "result.h5") as file:
        assert file.attrs["format"] == 2
    comm.Barrier()
    resumed, whole = run(2e-6, out=folder, resume=True), run(2e-6)
    assert first.summary["cells"] < resumed.summary["cells"]
    assert resumed.proved and resumed.optimal_cost.intersection(whole.optimal_cost)
    for other in (ring(comm, 4), ring(comm, 2, mesh={"curved": False}), ring(comm, 1)):
        assert "cannot resume" in refusal(hpcocp.solve, other, out=folder, resume=True)


@pytest.mark.ranks
def test_a_run_on_the_vertices_of_a_curved_mesh_opens_and_resumes_with_the_key(comm, folder):
    """A release that took no curved cells wrote it."""
    stored = ROOT / "tests" / "output" / "read-otherwise" / "by-vertices"
    on_root(comm, lambda: (shutil.copytree(stored, folder, dirs_exist_ok=True), (folder / "result.h5").touch()))
    old, case = hpcocp.load_result(folder, comm=comm), folder / "case.toml"
    assert old.summary["levels"] == summary_of(folder)["levels"]
    assert "set mesh.curved = false" in refusal(hpcocp.solve, load(case, comm), out=folder, resume=True)
    new = hpcocp.solve(load(case, comm, mesh__curved=False, solver__tolerance=1e-4), out=folder, resume=True)
    assert new.summary["levels"][0] == old.summary["levels"][0]
    assert new.optimal_cost.width < old.optimal_cost.width and new.optimal_cost.intersection(old.optimal_cost)
