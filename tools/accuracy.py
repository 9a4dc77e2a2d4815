"""How sharp the bounds are, and how many iterations they take. Usage: tools/run python tools/accuracy.py"""

from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
from benchmark import CASES, HOT_PLATE, PLATE, row, table

import hpcocp
from hpcocp.bounds.cost import remainder
from hpcocp.bounds.eigenvalues import enclosure
from hpcocp.bounds.eigenvalues import friedrichs as constants
from hpcocp.parallel.watch import Watch

PAPER_COST = 3.39078052338485
# Fixed data, whose optimal control does not move with α as a manufactured one does.
TARGET = "sin(pi*x)*sin(pi*y) + 0.5*sin(2*pi*x)*sin(pi*y)"
# The first two are hpcocp's own lower bounds on fine meshes. The last is NGSolve's value on adaptive refinements.
REAL_COSTS = {PLATE: 3.636846e-3, CASES / "hot-plate-fixed-loss.toml": 2.155e-6, HOT_PLATE: 1.3862e-4}
ALPHAS = (1e2, 1, 1e-2, 1e-4, 1e-6, 1e-8)


def levels(case: str, **settings: Any) -> list[dict[str, Any]]:
    problem = hpcocp.load_problem(case, {f"solver.{key}": value for key, value in settings.items()})
    return hpcocp.solve(problem).summary["levels"]


def on_square(cells: int, cost: dict[str, Any], **sections: Any) -> list[dict[str, Any]]:
    case = {"mesh": {"shape": "rectangle", "cells": cells}, "cost": {"target": TARGET} | cost, **sections}
    return hpcocp.solve(hpcocp.build_problem(case)).summary["levels"]


def gap(level: dict[str, Any]) -> float:
    return level["upper"] - level["lower"]


def papers_example() -> None:
    table("degree", "J* − lower", "upper − J*", "gap", "allowance", "the paper's upper − J*")
    for degree in (1, 2, 3):
        (level,), (paper,) = (levels("paper", degree=degree, bound=bound) for bound in ("shifted", "paper"))
        distances = PAPER_COST - level["lower"], level["upper"] - PAPER_COST
        row(degree, *(f"{x:.1e}" for x in (*distances, gap(level), level["allowance"], paper["upper"] - PAPER_COST)))


def rates() -> None:
    table("degree", "adaptive", "uniform")
    for degree in (1, 2, 3):
        slopes = []
        for refinement in ("adaptive", "uniform"):
            found = levels("lshape", degree=degree, refinement=refinement, tolerance=1e-10, max_dofs=200_000)[-4:]
            slopes.append(-np.polyfit(*np.log([(level["dofs"], gap(level)) for level in found]).T, 1)[0])
        row(degree, *(f"{slope:.2f}" for slope in slopes))


def small_alpha() -> None:
    table("α", "free: gap / J*", "box: unknowns", "Newton steps, first level", "the most on a later one")
    for alpha in ALPHAS:
        (free,) = on_square(16, {"alpha": alpha})
        box = {"control": {"lower": -20, "upper": 20}, "solver": {"degree": 3, "tolerance": 1e-6}}
        found = on_square(8, {"alpha": alpha}, **box)
        first, *later = (level["newton_iterations"] for level in found)
        row(f"{alpha:g}", f"{gap(free) / free['upper']:.0e}", f"{found[-1]['dofs']:,}", first, max(later, default="–"))


def l2_effectivity() -> None:
    """Each eigenfunction in the target has a problem of its own, so J* is a series."""
    alphas, odd = ALPHAS[1:], np.arange(1, 2000, 2)
    series = {  # the squared coefficients, the eigenvalues over π², and the target's squared norm
        "smooth, zero on the boundary": (TARGET, np.array([1 / 4, 1 / 16]), np.array([2, 5]), 5 / 16),
        "1, so with boundary layers": (1, (8 / np.pi**2 / np.outer(odd, odd)) ** 2, np.add.outer(odd**2, odd**2), 1),
    }
    table("target", *(f"α = {alpha:g}" for alpha in alphas))
    for name, (target, squares, eigenvalues, norm) in series.items():
        entries = []
        for alpha in alphas:
            exact = norm - np.sum(squares / (1 + alpha * (np.pi**2 * eigenvalues) ** 2))
            (level,) = on_square(32, {"tracking": "l2", "target": target, "alpha": alpha})
            entries.append(f"{gap(level) / exact:.0e} ({gap(level) / (exact - level['lower']):.3g})")
        row(name, *entries)
    row("1, on an L-shape", *(_against_a_finer_run("lshape", {"mesh.cells": 32, **_l2(alpha)}) for alpha in alphas))


def _l2(alpha: float) -> dict[str, Any]:
    return {"cost.tracking": "l2", "cost.target": 1, "cost.alpha": alpha, "control.lower": None, "control.upper": None}


def _against_a_finer_run(case: str, changes: dict[str, Any]) -> str:
    """J* is the middle of an interval that is 100 times narrower."""
    (level,) = hpcocp.solve(hpcocp.load_problem(case, changes)).summary["levels"]
    finer = {"solver.tolerance": 0.01 * gap(level) / level["upper"]}
    fine = hpcocp.solve(hpcocp.load_problem(case, changes | finer)).optimal_cost
    exact = (fine.lower + fine.upper) / 2
    return f"{gap(level) / exact:.0e} ({gap(level) / (exact - level['lower']):.3g})"


def real_parts() -> None:
    """On their first meshes, at degree 3, with duality and without."""
    table("part", "unknowns", "gap / J* (effectivity)", "the same with c_Ω and c_Γ alone")
    for case, exact in REAL_COSTS.items():
        problem, entries = hpcocp.load_problem(case, {"solver.degree": 3, "solver.tolerance": None}), []
        for worth in (remainder.WORTH_DUALITY, np.inf):
            with patch.object(remainder, "WORTH_DUALITY", worth):
                (level,) = hpcocp.solve(problem).summary["levels"]
            entries.append(f"{gap(level) / exact:.2g} ({gap(level) / (exact - level['lower']):.3g})")
        row(f"`{case.stem}`", f"{level['dofs']:,}", *entries)


def l2_iterations() -> None:
    alphas = ALPHAS[1:]
    halves = {"regions": {"west": "x < 0.5", "east": "x > 0.5"}, "control": {"on": "west"}}
    kinds = {
        "control and observation on Ω": ("domain", {}),
        "with the box ±20": ("domain", {"control": {"lower": -20, "upper": 20}}),
        "each on its own half": ("east", halves),
        "control on one side": ("domain", {"control": {"on": "top"}, "state": {"dirichlet": {"bottom": 0}}}),
    }
    table("GMRES iterations (Newton steps)", "cells", *(f"α = {alpha:g}" for alpha in alphas))
    for name, (observed, sections) in kinds.items():
        for cells in (16, 64):
            found = [on_square(cells, {"tracking": "l2", "on": observed, "alpha": a}, **sections)[0] for a in alphas]
            row(name, f"{cells}²", *(f"{x['iterations']['coupled']} ({x['newton_iterations']})" for x in found))


def walls_and_reactions() -> None:
    wall = {"ambient": "sin(2*x + y)"}
    states = {
        f"h = {h:g}": {"source": "cos(3*x)", "robin": wall | {"coefficient": h}} for h in (1e-6, 1e-3, 1, 1e4, 1e8)
    }
    states["Dirichlet"] = {"source": "cos(3*x)", "dirichlet": wall["ambient"]}
    for c in (1e-6, 1, 1e3, 1e6):
        states[f"c = {c:g}"] = {"source": f"{1 + c}*cos(pi*x)", "reaction": c, "dirichlet": {}}
    bump = "1 + x + cos(pi*x)*cos(pi*y)"
    targets = {"energy": bump, "flux": ["cos(pi*x)*sin(pi*y)", "sin(pi*x)"], "l2": bump}
    table("gap / J* (iterations on 32², and on 128²)", *targets)
    for name, state in states.items():
        entries = []
        for tracking, target in targets.items():
            cost = {"tracking": tracking, "target": target, "alpha": 1e-2}
            coarse, fine = (on_square(cells, cost, state=state, control={"upper": 8})[0] for cells in (32, 128))
            counts = ", ".join(str(sum(level["iterations"].values())) for level in (coarse, fine))
            entries.append(f"{gap(coarse) / coarse['upper']:.0e} ({counts})")
        row(name, *entries)


def constants_by_route() -> None:
    """The ratio of the enclosure's ends, for c_Ω."""
    table("case", "by a factorisation", "by the M-matrix")
    for case in ("paper", "lshape", "cooled-plate", "cube", "cube-neumann", str(PLATE), "anisotropic"):
        problem, ratios = hpcocp.load_problem(case), []
        for cells in (10**9, 0):  # up to which a mesh is factorised
            with patch.multiple(enclosure, CHEAP={2: cells, 3: cells}, AFFORDABLE={2: cells, 3: cells}):
                found = constants.domain_constants(problem, Watch(problem.comm)).friedrichs
            ratios.append(f"{found.upper / found.lower:.3f}")
        row(f"`{Path(case).stem}`", *ratios)


if __name__ == "__main__":
    papers_example()
    rates()
    small_alpha()
    l2_effectivity()
    real_parts()
    l2_iterations()
    walls_and_reactions()
    constants_by_route()
