"""Solve many manufactured problems, and count the intervals that miss J*.

Usage: tools/run mpirun -n 2 python tools/sweep.py [COUNT [FIRST_SEED]] [--write]. Each rank takes its own problems.
"""

import itertools
import sys
import time
from typing import Any

import numpy as np
from bent_boxes import bent
from designs import manufacture_design
from doc_tables import DOCS, README, argument_parser, count_table, publish, replace, source, table, two_digits
from manufactured import manufacture
from mpi4py import MPI
from with_outputs import with_outputs, without_alpha

import hpcocp
from hpcocp import Interval
from hpcocp.storage.summary import interval_of

TRACKINGS = ("energy", "flux", "l2", "sums", "amplitudes")
DESIGNS = (3, 4)  # of every five seeds, these draw a problem of designs.py
DISGUISED, CURVED, OUTPUTS, NO_ALPHA = 13, 11, 7, 8  # one problem in so many
ALPHA_BANDS = {"1e-2 to 1e2": (1e-2, 1e2), "1e-5 to 1e-2": (1e-5, 1e-2), "1e-8 to 1e-5": (1e-8, 1e-5)}
NEWTON = "Newton's method did not converge"
REFERENCE_ERROR, AMPLITUDE_ERROR = 1e-13, 1e-9  # of the independent quadrature, and of what is solved with it


def disguised(case: dict[str, Any], seed: int) -> dict[str, Any]:
    """Multiply the source by a 1 that is made of samples, of two jumps, or of a singularity."""
    size, source = case["mesh"]["size"], case["state"]["source"]
    squared = " + ".join(f"({x}/{length} - 0.4)^2" for x, length in zip("xyz", size, strict=False))
    grid = np.array(list(itertools.product(*(np.linspace(0, length, 4) for length in size))))
    one, data = [
        (f"1 + ramp - x/{size[0]}", {"data": {"ramp": (grid, grid[:, 0] / size[0])}}),
        (f"1 + ({squared} < 0.0625) - (sqrt({squared}) < 0.25)", {}),
        (f"({squared})^-0.125*({squared})^0.125", {}),
    ][seed % 3]
    return case | data | {"state": case["state"] | {"source": {key: f"({f})*({one})" for key, f in source.items()}}}


def try_seed(
    seed: int,
    comm: MPI.Intracomm,
    plain: bool = False,
    design: bool = False,
    disguise: bool = False,
    curved: bool = False,
    outputs: bool = False,
    no_alpha: bool = False,
) -> dict[str, Any]:
    """Solve the problem of this seed, and compare its intervals with J*. Every third problem is also refined."""
    made = manufacture_design(seed) if design else manufacture(seed, plain)
    made = without_alpha(made) if no_alpha else made
    made = with_outputs(made, seed, sensors=not curved) if outputs else made
    start = time.perf_counter()
    refinement = {"tolerance": 1e-7, "max_dofs": 3000, "max_seconds": 15} if seed % 3 == 0 else {}
    row = made.kind | {"seed": seed, "curved": curved, "with outputs": outputs}
    try:
        case = made.case | {"solver": made.case["solver"] | refinement}
        case = disguised(case, seed // DISGUISED) if disguise else case
        case, grid = bent(case, seed, comm) if curved else (case, None)
        summary = hpcocp.solve(hpcocp.build_problem(case, mesh=grid, comm=comm)).summary
    except hpcocp.HpcocpError as error:
        return row | {"error": str(error)}
    exact, slack = made.optimal_cost, REFERENCE_ERROR * (made.gross_cost or made.optimal_cost)
    intervals = [interval_of(level) for level in summary["levels"]]
    last, gap = intervals[-1], intervals[-1].width
    bars = [(interval_of(summary["optimal_amplitudes"][name]), value) for name, value in made.amplitudes.items()]
    return row | {
        "intervals": len(intervals) + len(bars),
        "misses": sum(not each.lower - slack <= exact <= each.upper + slack for each in intervals)
        + sum(value not in bar + Interval(-AMPLITUDE_ERROR, AMPLITUDE_ERROR) * abs(value) for bar, value in bars)
        + bool(summary["out_of_reach"]),
        "feasible": summary["feasible"],
        # A lower bound of zero is true of any cost, and says nothing about sharpness.
        "effectivity": gap / max(exact - last.lower, slack) if last.lower > 0 else np.nan,
        "allowance": summary["quadrature_allowance"] / gap,
        "proved": summary["proved"],
        "warnings": summary["warnings"],
        "seconds": time.perf_counter() - start,
    }


def effectivity_table(solved: list[dict[str, Any]]) -> str:
    """Tabulate the median, the 90th percentile and the largest of gap / (J* − lower), where lower > 0."""
    rows = []
    for name, (low, high) in ALPHA_BANDS.items():
        entries = []
        for tracking in TRACKINGS:
            values = [
                run["effectivity"]
                for run in solved
                if run["tracking"] == tracking and low <= run["alpha"] < high and not run["with outputs"]
            ]
            known = [value for value in values if np.isfinite(value)]
            quantiles = " / ".join(map(two_digits, np.quantile(known, [0.5, 0.9, 1]))) if known else "–"
            entries.append(f"{quantiles} ({len(known)} of {len(values)})")
        rows.append([name, *entries])
    return table(["relative α", *TRACKINGS], rows)


def report(runs: list[dict[str, Any]], command: str, write: bool) -> None:
    """Print each run that needs a look, and publish the counts."""
    solved = [run for run in runs if "error" not in run]
    for run in runs:
        if is_faulty(run) or run["warnings"] or not run["proved"]:
            print(run)
    slowest = sorted(solved, key=lambda run: -run["seconds"])[:5]
    print("slowest:", ", ".join(f"seed {run['seed']} {run['seconds']:.1f} s" for run in slowest))

    proved, intervals, misses = (sum(run[key] for run in solved) for key in ("proved", "intervals", "misses"))
    warnings = [run["warnings"] for run in solved]
    small_allowances = np.mean([run["allowance"] < 0.1 for run in solved])
    counts = {
        "problems": len(runs),
        "of them on curved cells": sum(run["curved"] for run in runs),
        "with limits, prices or targets on outputs": sum(run["with outputs"] for run in runs),
        "with a function as the control, and α = 0": sum(not run["alpha"] for run in runs),
        "solved and proved": proved,
        "of them with no control that is proved to keep the limits": sum(not run["feasible"] for run in solved),
        "intervals for the optimal cost or an optimal amplitude": intervals,
        "**intervals that miss**": misses,
        "runs whose allowance is under a tenth of the gap": f"{small_allowances:.0%}",
        "runs that warn that Newton's method did not converge": sum(any(NEWTON in w for w in ws) for ws in warnings),
        "runs with another warning": sum(any(NEWTON not in w for w in ws) for ws in warnings),
    }
    text = f"{count_table(counts)}\n\n{effectivity_table(solved)}\n\n{source(command)}"
    publish(DOCS / "accuracy.md", "sweep", text, write=write)
    if write:
        headline = f"Of {len(runs):,} random problems with a known optimum, {proved:,} are solved and proved"
        replace(README, "sweep", f"{headline}, and {misses or 'none'} of their intervals miss it.")


def is_faulty(run: dict[str, Any]) -> bool:
    return "error" in run or run["misses"] > 0


def _kinds(seed: int) -> dict[str, bool]:
    disguise = seed % DISGUISED == 0  # its samples cover only the straight box
    design, curved = seed % 5 in DESIGNS, seed % CURVED == 1 and not disguise
    outputs, no_alpha = seed % OUTPUTS == 2, seed % NO_ALPHA == 5 and not design
    return {"design": design, "disguise": disguise, "curved": curved, "outputs": outputs, "no_alpha": no_alpha}


def main() -> int:
    parser = argument_parser(__doc__)
    parser.add_argument("count", type=int, nargs="?", default=1000)
    parser.add_argument("first_seed", type=int, nargs="?", default=0)
    options, world = parser.parse_args(), MPI.COMM_WORLD
    seeds = range(options.first_seed + world.rank, options.first_seed + options.count, world.size)
    mine = [try_seed(seed, MPI.COMM_SELF, **_kinds(seed)) for seed in seeds]
    runs = sorted((run for part in world.allgather(mine) for run in part), key=lambda run: run["seed"])
    if world.rank == 0:
        command = f"mpirun -n {world.size} python tools/sweep.py {options.count} {options.first_seed}"
        report(runs, command, options.write)
    return int(any(map(is_faulty, runs)))


if __name__ == "__main__":
    sys.exit(main())
