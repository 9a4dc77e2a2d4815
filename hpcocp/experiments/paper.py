"""The numerical test of O. Mali, "Error estimates for a certain class of elliptic optimal control problems"."""

import math
from collections.abc import Callable, Mapping
from contextlib import closing
from functools import partial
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
    """Run the experiments, and write their figures. `out` is called once the overrides prove valid. Collective."""
    overrides = {_checked_key(key): value for key, value in overrides.items()}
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
            level = summary["levels"][-1]
            control_degree = problem.settings.control_degree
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


def _checked_key(key: str) -> str:
    """Return the key that an override changes, or refuse it if the optimum is then unknown."""
    if (name := key.removeprefix("cost.")) in PARAMETERS:  # the cost's α is part of the manufactured solution
        return f"define.{name}"
    section, _, name = key.partition(".")
    is_limit = section == "solver" and name not in ("degree", "bound", "method")
    if is_limit or key == "mesh.cells" or (section == "define" and name in PARAMETERS):
        return key
    raise InputError(
        f"--set {key}: the experiments can change define.{', define.'.join(PARAMETERS)}, "
        "mesh.cells and the solver's limits"
    )


def exact_cost(problem: Problem) -> float:
    """Integrate J* = |||y − y^d|||² + α‖u‖² for the manufactured optimum. Collective."""
    names = problem.definitions
    for name in PARAMETERS[:4]:
        if not (names[name].is_constant and float(names[name].value).is_integer()):
            raise InputError(f"define.{name}: the wave numbers must be whole, or the optimum is not known")
    if not names["beta"].is_constant:
        raise InputError("define.beta: expected a constant")
    misfit = gradient(names["beta"] * names["bump"], 2)
    integrand = dot(misfit, misfit) + names["alpha"] * names["optimum"] ** 2
    (integral,) = integrate(Simplices.of(problem.mesh, Watch(problem.comm)), [integrand], relative(1e-13), 3)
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
    """Draw the bounds less J*, on a scale that is logarithmic on both sides of it."""
    name, colour, marker = _BOUNDS[bound]
    steps = columns["step"]
    exact = columns["exact_optimal_cost"][0]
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
    name, colour, marker = _BOUNDS[bound]
    line = partial(plot.semilogy, columns["step"], color=colour)
    line(columns["error_squared_upper"], f"{marker}-", markersize=4, label=f"upper bound, {name}")
    lower = [value or math.nan for value in columns["error_squared_lower"]]
    line(lower, f"{marker}--", fillstyle="none", markersize=8, label=f"lower bound (where positive), {name}")
    plot.set(ylabel="err²(v) = J(v) − J*")
