"""Measure how sharp the bounds are, and how many iterations they take, for docs/accuracy.md.

Usage: tools/run python tools/accuracy.py [--only TABLE...] [--write]
"""

from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
from benchmark import FIXED_LOSS, HOT_PLATE, PLATE
from doc_tables import DOCS, argument_parser, publish, table, two_digits

import hpcocp
from hpcocp.bounds.cost import remainder
from hpcocp.bounds.eigenvalues import enclosure, friedrichs
from hpcocp.parallel.watch import Watch

PAPER_COST = 3.39078052338485
# Fixed data, whose optimal control does not move with α as a manufactured one does.
TARGET = "sin(pi*x)*sin(pi*y) + 0.5*sin(2*pi*x)*sin(pi*y)"
# The first two are hpcocp's own lower bounds on fine meshes. The last is NGSolve's value on the same curved cells.
REAL_COSTS = {PLATE: 3.678237e-3, FIXED_LOSS: 2.32e-6, HOT_PLATE: 1.63885e-4}
ALPHAS = (1, 1e-2, 1e-4, 1e-6, 1e-8)
ALPHA_COLUMNS = [f"α = {alpha:g}" for alpha in ALPHAS]

Level = dict[str, Any]


def levels(case: str, **settings: Any) -> list[Level]:
    """Solve a built-in case with these keys of `[solver]`."""
    problem = hpcocp.load_problem(case, {f"solver.{key}": value for key, value in settings.items()})
    return hpcocp.solve(problem).summary["levels"]


def on_square(cells: int, cost: dict[str, Any], **sections: Any) -> list[Level]:
    """Solve a case on the unit square, whose target is TARGET unless `cost` has another."""
    case = {"mesh": {"shape": "rectangle", "cells": cells}, "cost": {"target": TARGET} | cost, **sections}
    return hpcocp.solve(hpcocp.build_problem(case)).summary["levels"]


def gap(level: Level) -> float:
    return level["upper"] - level["lower"]


def sharpness(level: Level, exact: float) -> str:
    """Format the gap over J*, with the effectivity in brackets."""
    return f"{gap(level) / exact:.1e} ({two_digits(gap(level) / (exact - level['lower']))})"


def papers_example() -> str:
    rows = []
    for degree in (1, 2, 3):
        (level,) = levels("paper", degree=degree)
        (paper,) = levels("paper", degree=degree, bound="paper")
        distances = PAPER_COST - level["lower"], level["upper"] - PAPER_COST
        figures = *distances, gap(level), level["allowance"], paper["upper"] - PAPER_COST
        rows.append([degree, *(f"{figure:.1e}" for figure in figures)])
    return table(["degree", "J* − lower", "upper − J*", "gap", "allowance", "the paper's upper − J*"], rows)


def rates() -> str:
    def rate(degree: int, refinement: str) -> str:
        last = levels("lshape", degree=degree, refinement=refinement, tolerance=1e-10, max_dofs=200_000)[-4:]
        slope, _ = np.polyfit(np.log([level["dofs"] for level in last]), np.log([gap(level) for level in last]), 1)
        return f"{-slope:.2f}"

    rows = [[degree, rate(degree, "adaptive"), rate(degree, "uniform")] for degree in (1, 2, 3)]
    return table(["degree", "adaptive", "uniform"], rows)


def small_alpha() -> str:
    rows = []
    for alpha in (1e2, *ALPHAS):
        (free,) = on_square(16, {"alpha": alpha})
        box = {"control": {"lower": -20, "upper": 20}, "solver": {"degree": 3, "tolerance": 1e-6}}
        found = on_square(8, {"alpha": alpha}, **box)
        first, *later = (level["newton_iterations"] for level in found)
        unknowns = f"{found[-1]['dofs']:,}"
        rows.append([f"{alpha:g}", f"{gap(free) / free['upper']:.0e}", unknowns, first, max(later, default="–")])
    return table(["α", "free: gap / J*", "box: unknowns", "Newton steps, first level", "the most on a later one"], rows)


def l2_effectivity() -> str:
    """Tabulate the sharpness of L² tracking. Each eigenfunction in a target has its own problem, so J* is a series."""
    odd, rows = np.arange(1, 2000, 2), []
    series = {  # the target, its squared coefficients, their eigenvalues over π², and its squared norm
        "smooth, zero on the boundary": (TARGET, np.array([1 / 4, 1 / 16]), np.array([2, 5]), 5 / 16),
        "1, so with boundary layers": (1, (8 / np.pi**2 / np.outer(odd, odd)) ** 2, np.add.outer(odd**2, odd**2), 1),
    }
    for name, (target, squares, eigenvalues, norm) in series.items():
        entries = []
        for alpha in ALPHAS:
            exact = norm - np.sum(squares / (1 + alpha * (np.pi**2 * eigenvalues) ** 2))
            (level,) = on_square(32, {"tracking": "l2", "target": target, "alpha": alpha})
            entries.append(sharpness(level, exact))
        rows.append([name, *entries])
    rows.append(["1, on an L-shape", *map(_sharpness_on_the_lshape, ALPHAS)])
    return table(["target", *ALPHA_COLUMNS], rows)


def _sharpness_on_the_lshape(alpha: float) -> str:
    """Take the middle of an interval that is 100 times narrower as J*."""
    changes = {"mesh.cells": 32, "cost.tracking": "l2", "cost.target": 1, "cost.alpha": alpha}
    (level,) = hpcocp.solve(hpcocp.load_problem("lshape", changes)).summary["levels"]
    finer = {"solver.tolerance": 0.01 * gap(level) / level["upper"]}
    fine = hpcocp.solve(hpcocp.load_problem("lshape", changes | finer)).optimal_cost
    return sharpness(level, (fine.lower + fine.upper) / 2)


def duality() -> str:
    """Solve real parts on their first meshes, at degree 3, with duality and without."""
    rows = []
    for case, exact in REAL_COSTS.items():
        problem = hpcocp.load_problem(case, {"solver.degree": 3, "solver.tolerance": None})
        (sharp,) = hpcocp.solve(problem).summary["levels"]
        with patch.object(remainder, "WORTH_DUALITY", np.inf):
            (plain,) = hpcocp.solve(problem).summary["levels"]
        rows.append([f"`{case.stem}`", f"{sharp['dofs']:,}", sharpness(sharp, exact), sharpness(plain, exact)])
    return table(["part", "unknowns", "with duality", "without"], rows)


def l2_iterations() -> str:
    halves = {"regions": {"west": "x < 0.5", "east": "x > 0.5"}, "control": {"on": "west"}}
    kinds = {
        "control and observation on Ω": ("domain", {}),
        "the same, with the box ±20": ("domain", {"control": {"lower": -20, "upper": 20}}),
        "each on its own half": ("east", halves),
        "control on one side": ("domain", {"control": {"on": "top"}, "state": {"dirichlet": {"bottom": 0}}}),
    }
    rows = []
    for name, (observed, sections) in kinds.items():
        for cells in (16, 64):
            found = [on_square(cells, {"tracking": "l2", "on": observed, "alpha": a}, **sections)[0] for a in ALPHAS]
            counts = [f"{level['iterations']['coupled']} ({level['newton_iterations']})" for level in found]
            rows.append([name, f"{cells} × {cells}", *counts])
    return table(["kind", "mesh", *ALPHA_COLUMNS], rows)


def walls_and_reactions() -> str:
    ambient = "sin(2*x + y)"
    states: dict[str, dict[str, Any]] = {}
    for h in (1e-6, 1e-3, 1, 1e4, 1e8):
        states[f"h = {h:g}"] = {"source": "cos(3*x)", "robin": {"coefficient": h, "ambient": ambient}}
    states["Dirichlet walls"] = {"source": "cos(3*x)", "dirichlet": ambient}
    for c in (1e-6, 1, 1e3, 1e6):
        states[f"c = {c:g}"] = {"source": f"{1 + c}*cos(pi*x)", "reaction": c, "dirichlet": {}}
    bump = "1 + x + cos(pi*x)*cos(pi*y)"
    targets = {"energy": bump, "flux": ["cos(pi*x)*sin(pi*y)", "sin(pi*x)"], "l2": bump}
    rows = []
    for name, state in states.items():
        entries = []
        for tracking, target in targets.items():
            cost = {"tracking": tracking, "target": target, "alpha": 1e-2}
            coarse, fine = (on_square(cells, cost, state=state, control={"upper": 8})[0] for cells in (32, 128))
            counts = ", ".join(str(sum(level["iterations"].values())) for level in (coarse, fine))
            entries.append(f"{gap(coarse) / coarse['upper']:.0e} ({counts})")
        rows.append([name, *entries])
    return table(["state equation", *targets], rows)


def constants_by_route() -> str:
    """Tabulate the ratio of the ends of c_Ω's enclosure, with one route forced on meshes of every size."""
    rows = []
    for case in ("paper", "lshape", "cooled-plate", "cube", "cube-neumann", PLATE, "anisotropic"):
        problem, ratios = hpcocp.load_problem(case), []
        for cells in (10**9, 0):  # up to which a mesh is factorised
            with patch.multiple(enclosure, CHEAP={2: cells, 3: cells}, AFFORDABLE={2: cells, 3: cells}):
                found = friedrichs.domain_constants(problem, Watch(problem.comm)).friedrichs
            ratios.append(f"{found.upper / found.lower:.3f}")
        rows.append([f"`{Path(case).stem}`", *ratios])
    return table(["case", "by a factorisation", "by the M-matrix"], rows)


TABLES = {  # by their names in the page's markers
    "paper": papers_example,
    "rates": rates,
    "alpha": small_alpha,
    "l2": l2_effectivity,
    "duality": duality,
    "iterations": l2_iterations,
    "walls": walls_and_reactions,
    "constants": constants_by_route,
}


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=TABLES, default=list(TABLES), help="by default all tables")
    options = parser.parse_args()
    for name in options.only:
        publish(DOCS / "accuracy.md", name, TABLES[name](), write=options.write)


if __name__ == "__main__":
    main()
