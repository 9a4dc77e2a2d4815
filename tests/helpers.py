import json
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import pytest

import hpcocp
from hpcocp.bounds.discrete_problem import DiscreteProblem
from hpcocp.bounds.eigenvalues.friedrichs import domain_constants, is_worth_tightness
from hpcocp.mesh.communicator_limit import unpacked
from hpcocp.parallel.collective import on_root, total
from hpcocp.parallel.watch import Watch
from hpcocp.presentation.description import set_measures
from hpcocp.quadrature.integrator import integrate, relative
from hpcocp.solvers.kkt.select_system import optimality_system
from hpcocp.solvers.optimisation.control_coupling import ControlCoupling
from hpcocp.solvers.pde.assembly import Assembly
from hpcocp.solvers.proposal import propose_by_newton
from hpcocp.solvers.warm_start import WarmStart

ROOT = Path(__file__).parent.parent
# Optimal costs of the built-in cases, each with the method by which it was found without dolfinx.
REFERENCES = json.loads((ROOT / "tests" / "references.json").read_text())


def load(case, comm=None, **overrides):
    """solver__degree=3 stands for the key solver.degree."""
    return hpcocp.load_problem(case, {key.replace("__", "."): value for key, value in overrides.items()}, comm=comm)


def solve(case, comm=None, **overrides):
    return hpcocp.solve(load(case, comm, **overrides))


def problem_of(comm, file, **mesh):
    return hpcocp.build_problem({"mesh": {"file": file, **mesh}, "cost": {"target": 0, "alpha": 1}}, comm=comm)


def measures(problem, on_facets=False):
    """The size of each named region, or of each boundary part."""
    parts, sizes = problem.mesh.boundaries if on_facets else problem.mesh.regions, set_measures(problem, on_facets)
    return {name: round(sizes[list(labels)].sum(), 9) for name, labels in parts.named.items()}


def assert_encloses(summary, exact, uncertainty=0.0):
    assert summary["levels"]
    for level in summary["levels"]:
        assert level["lower"] - uncertainty <= exact <= level["upper"] + uncertainty


def assert_reference(summary, name):
    assert_encloses(summary, REFERENCES[name]["optimal_cost"], REFERENCES[name]["uncertainty"])


def assembly_of(problem):
    problem = replace(problem, mesh=unpacked(problem.mesh))
    watch = Watch(problem.comm)
    constants = domain_constants(problem, watch, is_worth_tightness(problem))
    return Assembly(DiscreteProblem(problem, problem.mesh, constants, watch))


def system_of(assembly):
    return optimality_system(ControlCoupling(assembly))


def best_proposal(assembly):
    return propose_by_newton(system_of(assembly), WarmStart())


def integral(simplices, expression, accuracy=1e-12):
    return total(simplices.comm, integrate(simplices, [expression], relative(accuracy), 3)[0].values)


def command_line(*words, ranks=1):
    return [*(["mpirun", "-n", str(ranks)] if ranks > 1 else []), sys.executable, "-m", "hpcocp", *map(str, words)]


def run(*words, ranks=1, **options):
    return subprocess.run(
        command_line(*words, ranks=ranks),
        capture_output=True,
        text=True,
        stdin=subprocess.DEVNULL,
        timeout=200,
        **options,
    )


def summary_of(folder):
    return json.loads((folder / "summary.json").read_text())


def refusal(action, *arguments, **options):
    """The message of the InputError that the action must raise."""
    with pytest.raises(hpcocp.InputError) as caught:
        action(*arguments, **options)
    return str(caught.value)


def written(comm, path, content):
    on_root(comm, lambda: path.write_bytes(content if isinstance(content, bytes) else content.encode()))
    return path


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
