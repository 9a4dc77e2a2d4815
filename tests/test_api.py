"""The public interface, and the shape of the package."""

import ast
import gc
import inspect
import os
import re
import resource
import subprocess
import sys
from collections import Counter

import pytest
from dolfinx import mesh
from helpers import ROOT, load
from mpi4py import MPI

import hpcocp

RUN = "out=None, {}force=False, on_level=None, should_stop=None, comm=None)"
SIGNATURES = {
    "load_problem": "(case, overrides=None, *, comm=None)",
    "build_problem": "(case, *, mesh=None, cell_tags=None, facet_tags=None, comm=None)",
    "solve": "(problem, *, " + RUN.format("resume=False, "),
    "certify": "(problem, control, *, project=False, field=None, " + RUN.format(""),
    "load_result": "(path, *, comm=None)",
}


def test_released_signatures_are_kept():
    classes = {"Problem", "Result", "Interval", "HpcocpError", "InputError", "SolverError", "StorageError"}
    classes.add("HpcocpWarning")
    assert set(hpcocp.__all__) == {*SIGNATURES, *classes, "__version__"}
    assert all(isinstance(getattr(hpcocp, name), type) for name in classes)
    for name, released in SIGNATURES.items():
        parameters = inspect.signature(getattr(hpcocp, name)).parameters.values()
        assert str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters])) == released


LAYERS = [
    "cli",
    "experiments",
    "api",
    "run",
    "case presentation",
    "formats storage",
    "sampling",
    "adaptivity",
    "solvers",
    "bounds",
    "problem",
    "checks",
    "discretisation",
    "quadrature",
    "expressions",
    "mesh",
    "linalg",
    "parallel kernels examples",
]


def test_each_part_imports_only_from_below():
    """Above all, the bounds never depend on the solvers."""
    depth = {part: i for i, layer in enumerate(LAYERS) for part in layer.split()}
    upwards = set()
    for path in (ROOT / "hpcocp").rglob("*.py"):
        part = path.relative_to(ROOT / "hpcocp").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("hpcocp") and part in depth:
                for name in (f"{node.module}.{alias.name}" for alias in node.names):
                    if depth.get(name.split(".")[1], len(LAYERS)) < depth[part]:
                        upwards.add((part, name))
    # A mesh carries polynomials, whose basis depends on nothing.
    assert {(part, name.removesuffix(".Polynomial")) for part, name in upwards} == {
        ("mesh", "hpcocp.expressions.bernstein")
    }


def test_only_the_judge_makes_what_it_trusts():
    trusted = {"Admissible", "Candidate", "GivenControl", "Lifting", "Judgement", "Bound", "cost_between"}
    made = set()
    for path in (ROOT / "hpcocp").rglob("*.py"):
        calls = [node.func for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.Call)]
        part = path.relative_to(ROOT / "hpcocp").parts[0]
        made |= {(part, call.id) for call in calls if isinstance(call, ast.Name) and call.id in trusted}
    assert made == {("bounds", name) for name in trusted}


def test_no_two_classes_have_one_name():
    trees = (ast.parse(path.read_text()) for path in (ROOT / "hpcocp").rglob("*.py"))
    names = Counter(node.name for tree in trees for node in tree.body if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


@pytest.mark.ranks
def test_a_sweep_on_sub_communicators(comm):
    alphas = [1, 0.01]
    group = comm.Split(comm.rank % 2)
    mine = hpcocp.solve(load("lshape", group, cost__alpha=alphas[comm.rank % 2], solver__tolerance=1e-3))
    alone = hpcocp.solve(load("lshape", MPI.COMM_SELF, cost__alpha=alphas[comm.rank % 2], solver__tolerance=1e-3))
    assert mine.summary["ranks"] == group.size
    assert mine.optimal_cost.upper == pytest.approx(alone.optimal_cost.upper, rel=1e-3)
    group.Free()


def free_communicators():
    held = []
    try:
        while len(held) < 70_000:
            held.append(MPI.COMM_SELF.Dup())
    except MPI.Exception:
        pass
    for comm in held:
        comm.Free()
    return len(held)


def resident_megabytes():
    with open("/proc/self/statm") as file:
        return int(file.read().split()[1]) * resource.getpagesize() / 2**20


@pytest.mark.slow
def test_thousands_of_solves_leak_nothing():
    """MPICH has 2,048 communicators. The collector is off: it cannot be relied on to run on all ranks together."""
    grid = mesh.create_unit_square(MPI.COMM_SELF, 6, 6)
    case = {"control": {"upper": 1}, "state": {"source": 1}, "solver": {"degree": 1}}
    costs = [{"target": 0, "alpha": 0.1}, {"target": 1, "alpha": 0.1, "tracking": "l2"}]

    def solve_many(count):
        for i in range(count):
            hpcocp.solve(hpcocp.build_problem(case | {"cost": costs[i % 10 == 0]}, mesh=grid))
        return free_communicators(), resident_megabytes()

    gc.disable()
    try:
        before, after = solve_many(100), solve_many(2100)
    finally:
        gc.enable()
    assert after[0] == before[0]
    assert after[1] - before[1] < 20


@pytest.mark.slow
def test_every_petsc_object_is_destroyed():
    """By PETSc's own count, with the collector off."""
    code = """
import gc, hpcocp
gc.disable()
small = {"mesh.cells": 4, "solver.tolerance": 1e-2}
for case in ("l2-box", "box-and-ball", "flux", "small-alpha"):
    hpcocp.solve(hpcocp.load_problem(case, small))
hpcocp.certify(hpcocp.load_problem("neumann", small | {"solver.bound": "paper"}), "0")
from petsc4py import PETSc
PETSc.Log.view()
"""
    environment = os.environ | {"PETSC_OPTIONS": "-log_view"}
    log = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, text=True, timeout=100)
    for kind in ("Matrix", "Vector", "Krylov Solver", "Preconditioner", "EPS Solver"):
        created, destroyed = re.search(rf"^ +{kind} +(\d+) +(\d+)", log.stdout, re.MULTILINE).groups()
        assert created == destroyed != "0", kind
