"""The numerical test of O. Mali, "Error estimates for a certain class of elliptic optimal control problems"."""

import math
from collections.abc import Callable, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from hpcocp.api import load_problem, solve
from hpcocp.errors import InputError
from hpcocp.expressions.calculus import gradient
from hpcocp.expressions.expression import dot
from hpcocp.parallel.collective import Comm, on_root, total
from hpcocp.parallel.watch import Watch
from hpcocp.presentation import plots
from hpcocp.presentation.wording import caveats
from hpcocp.problem.problem import Problem
from hpcocp.quadrature.integrator import integrate, relative
from hpcocp.quadrature.simplices import Simplices
from hpcocp.storage.folder import as_csv
from hpcocp.storage.run_folder import RunFolder

FILES = ("cost.png", "error.png", "iterates.csv")
PARAMETERS = ("k1", "k2", "m1", "m2", "beta", "alpha")
_DEFAULTS = {"solver.method": "projected-gradient", "solver.gradient_steps": 10, "solver.gradient_tolerance": 0}
_BOUNDS = {"paper": ("the paper's", plots.ORANGE, "o"), "shifted": ("shifted", plots.BLUE, "s")}


def run_experiments(
    comm: Comm, overrides: Mapping[str, Any], out: Callable[[], Path], force: bool, say: Callable[[str], None]
) -> None:
    """Collective. `out` names the folder, once the overrides are seen to be valid."""
    # The cost's α is part of the manufactured solution.
    overrides = {
        f"define.{name}" if (name := key.removeprefix("cost.")) in PARAMETERS else key: value
        for key, value in overrides.items()
    }
    for key in overrides:
        section, _, name = key.partition(".")
        if not (
            key == "mesh.cells"
            or (section == "define" and name in PARAMETERS)
            or (section == "solver" and name not in ("degree", "bound", "method"))
        ):
            raise InputError(
                f"--set {key}: the experiments can change define.{', define.'.join(PARAMETERS)}, "
                "mesh.cells and the solver's limits"
            )
    problems = {
        (degree, bound): load_problem(
            "paper", {**_DEFAULTS, **overrides, "solver.degree": degree, "solver.bound": bound}, comm=comm
        )
        for degree in (1, 2)
        for bound in _BOUNDS
    }
    exact = exact_cost(problems[1, "paper"])
    with closing(RunFolder(comm, out(), force=force, files=FILES)) as folder:
        say(f"J* = {exact:.14g}")
        rows = []
        for (degree, bound), problem in problems.items():
            summary = solve(problem).summary
            level, control_degree = summary["levels"][-1], problem.settings.control_degree
            spaces = f"DG{control_degree}/P{degree}/RT{problem.settings.flux_degree}"
            sizes = {
                "control_dofs": math.comb(control_degree + 2, 2) * level["cells"],
                "state_dofs": level["dofs"],
                "flux_dofs": level["flux_dofs"],
            }
            rows += [
                {"spaces": spaces, **sizes, "bound": bound, **iterate, "exact_optimal_cost": exact}
                for iterate in summary["iterates"]
            ]
            dimensions = "/".join(map(str, sizes.values()))
            say(
                f"{spaces} ({dimensions}), {_BOUNDS[bound][0]} bounds: "
                f"J* − {exact - level['lower']:.2e} to J* + {level['upper'] - exact:.2e}"
            )
            for line in caveats(summary):
                say(line)
        folder.write("iterates.csv", as_csv(rows))
        folder.write("cost.png", on_root(comm, lambda: plots.png(_figure(rows, _draw_cost))))
        folder.write("error.png", on_root(comm, lambda: plots.png(_figure(rows, _draw_error))))
    say(f"Figures and numbers are in {folder.path}")


def exact_cost(problem: Problem) -> float:
    """J* = |||y − y^d|||² + α‖u‖², from the manufactured optimum."""
    names = problem.definitions
    for name in PARAMETERS[:4]:
        if not (names[name].is_constant and float(names[name].value).is_integer()):
            raise InputError(f"define.{name}: the wave numbers must be whole, or the optimum is not known")
    if not names["beta"].is_constant:
        raise InputError("define.beta: expected a constant")
    misfit = gradient(names["beta"] * names["bump"], 2)
    density = dot(misfit, misfit) + names["alpha"] * names["optimum"] ** 2
    (integral,) = integrate(Simplices.of(problem.mesh, Watch(problem.comm)), [density], relative(1e-13), 3)
    return total(problem.comm, integral.values)


def _figure(rows: list[dict[str, Any]], draw: Callable[[Any, dict[str, list[Any]], str], None]) -> Figure:
    figure = Figure(figsize=(11, 4.8), layout="constrained")
    experiments = list(dict.fromkeys(row["spaces"] for row in rows))
    for plot, spaces in zip(figure.subplots(1, 2), experiments, strict=True):
        for bound in _BOUNDS:
            chosen = [row for row in rows if (row["spaces"], row["bound"]) == (spaces, bound)]
            draw(plot, {key: [row[key] for row in chosen] for key in chosen[0]}, bound)
        plot.set(title=spaces, xlabel="iteration")
        plot.xaxis.get_major_locator().set_params(integer=True)
        plot.autoscale(axis="y")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    return figure


def _draw_cost(plot: Any, columns: dict[str, list[Any]], bound: str) -> None:
    """Relative to J*, on a scale that is logarithmic on both sides of it."""
    (name, colour, marker), steps, exact = _BOUNDS[bound], columns["step"], columns["exact_optimal_cost"][0]
    upper, lower, optimal = (
        [cost - exact for cost in columns[key]] for key in ("control_upper", "control_lower", "optimal_lower")
    )
    plot.plot(steps, upper, f"{marker}-", color=colour, markersize=4, label=f"upper bound on J(v), {name}")
    if bound == "shifted":  # the two share their lower bounds
        plot.plot(steps, lower, "x--", color=plots.GREY, label="lower bound on J(v)")
        plot.plot(steps, optimal, "^-", color=plots.GREEN, markersize=4, label="lower bound on J*")
        plot.axhline(0, color="black", linewidth=0.8, label=f"exact J* = {exact:.10g}")
        plot.set_yscale("symlog", linthresh=10 ** math.floor(math.log10(max(upper[-1], 1e-15))))
        plot.set(ylabel="cost − J*")


def _draw_error(plot: Any, columns: dict[str, list[Any]], bound: str) -> None:
    (name, colour, marker), steps = _BOUNDS[bound], columns["step"]
    plot.semilogy(
        steps, columns["error_squared_upper"], f"{marker}-", color=colour, markersize=4, label=f"upper bound, {name}"
    )
    lower = [value or math.nan for value in columns["error_squared_lower"]]
    plot.semilogy(
        steps,
        lower,
        f"{marker}--",
        color=colour,
        fillstyle="none",
        markersize=8,
        label=f"lower bound (where positive), {name}",
    )
    plot.set(ylabel="err²(v) = J(v) − J*")
