"""Solve many manufactured problems, and count the intervals that miss J*.

Usage: tools/run mpirun -n 2 python tools/sweep.py [COUNT [FIRST_SEED]]. Each rank takes its own problems.
"""

import itertools
import sys
import time
from typing import Any

import benchmark
import numpy as np
from designs import manufacture_design
from manufactured import manufacture
from mpi4py import MPI

import hpcocp

TRACKINGS = ("energy", "flux", "l2", "sums", "amplitudes")
DESIGNS = (3, 4)  # of every five seeds, these draw a problem of designs.py
DISGUISED = 13  # one problem in so many
REFERENCE_ERROR = 1e-13  # of the independent quadrature, relative


def disguised(case: dict[str, Any], seed: int) -> dict[str, Any]:
    """The same problem, with its source times a 1 that is made of samples, of two jumps, or of a singularity."""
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
    seed: int, comm: MPI.Intracomm, plain: bool = False, design: bool = False, disguise: bool = False
) -> dict[str, Any]:
    """Every third problem is also refined a few times."""
    made, start = manufacture_design(seed) if design else manufacture(seed, plain), time.perf_counter()
    refinement = {"tolerance": 1e-7, "max_dofs": 3000, "max_seconds": 15} if seed % 3 == 0 else {}
    row = made.kind | {"seed": seed}
    try:
        case = made.case | {"solver": made.case["solver"] | refinement}
        case = disguised(case, seed // DISGUISED) if disguise else case
        summary = hpcocp.solve(hpcocp.build_problem(case, comm=comm)).summary
    except hpcocp.HpcocpError as error:
        return row | {"error": str(error)}
    exact, slack, last = made.optimal_cost, REFERENCE_ERROR * made.optimal_cost, summary["levels"][-1]
    gap = last["upper"] - last["lower"]
    return row | {
        "intervals": len(summary["levels"]),
        "misses": sum(not level["lower"] - slack <= exact <= level["upper"] + slack for level in summary["levels"]),
        # A lower bound of zero is true of any cost, and says nothing about sharpness.
        "effectivity": gap / max(exact - last["lower"], slack) if last["lower"] > 0 else np.nan,
        "allowance": summary["quadrature_allowance"] / gap,
        "proved": summary["proved"],
        "warnings": summary["warnings"],
        "seconds": time.perf_counter() - start,
    }


def print_effectivity(rows: list[dict[str, Any]]) -> None:
    """The median, the 90th percentile and the largest of gap / (J* − lower), where lower > 0."""
    bands = {"1e-2 to 1e2": (1e-2, 1e2), "1e-5 to 1e-2": (1e-5, 1e-2), "1e-8 to 1e-5": (1e-8, 1e-5)}
    benchmark.table("relative α", *TRACKINGS)
    for name, (low, high) in bands.items():
        entries = []
        for tracking in TRACKINGS:
            values = [row["effectivity"] for row in rows if row["tracking"] == tracking and low <= row["alpha"] < high]
            quantiles = np.nanquantile([*values, np.nan], [0.5, 0.9, 1])
            entries.append(
                " / ".join(f"{q:.3g}" for q in quantiles) + f" ({np.isfinite(values).sum()} of {len(values)})"
            )
        benchmark.row(name, *entries)


def main(count: int = 2000, first: int = 0) -> int:
    world = MPI.COMM_WORLD
    seeds = range(first + world.rank, first + count, world.size)
    mine = [try_seed(seed, MPI.COMM_SELF, design=seed % 5 in DESIGNS, disguise=seed % DISGUISED == 0) for seed in seeds]
    rows = sorted((row for part in world.allgather(mine) for row in part), key=lambda row: row["seed"])
    solved = [row for row in rows if "error" not in row]
    faulty = [row for row in rows if "error" in row or row["misses"]]
    if world.rank == 0:
        for row in rows:
            if row in faulty or row["warnings"] or not row["proved"]:
                print(row)
        intervals, misses = (sum(row[key] for row in solved) for key in ("intervals", "misses"))
        print(f"{count} problems, {count - len(solved)} not solved; {intervals} intervals, {misses} miss J*")
        print_effectivity(solved)
        print(f"{sum(bool(row['warnings']) for row in solved)} runs gave a warning")
        print(f"{sum(row['proved'] for row in solved)} runs are proved")
        print(f"allowance under a tenth of the gap in {np.mean([row['allowance'] < 0.1 for row in solved]):.1%}")
        print(
            "slowest:",
            ", ".join(
                f"seed {r['seed']} {r['seconds']:.1f} s" for r in sorted(solved, key=lambda r: -r["seconds"])[:5]
            ),
        )
    return int(bool(faulty))


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
