"""Measure the times and the memory of whole processes, for docs/performance.md and docs/cluster.md.

Usage: tools/run python tools/benchmark.py [--only TABLE...] [--repeats N] [--ngsolve PYTHON] [--write]
"""

import json
import subprocess
import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import meshio
import numpy as np
from doc_tables import DOCS, README, ROOT, argument_parser, hardware, publish, replace, table, two_digits

BASELINES, CASES, MEASURE = (ROOT / "tools" / name for name in ("baselines", "cases", "measure.py"))
PLATE, HOT_PLATE, BOARD = (DOCS / "tutorial" / f"{name}.toml" for name in ("plate", "hot-plate", "board"))
FIXED_LOSS = CASES / "hot-plate-fixed-loss.toml"
# Each part's tolerance, and its optimal cost by NGSolve at rising degrees, to about the digits that are given.
PARTS = ((HOT_PLATE, 0.05, 1.6389e-4), (CASES / "module.toml", 0.02, -575.4), (CASES / "platen.toml", 0.5, 1.466e-4))
PEER_DEGREES = range(1, 6)
IMAGE_SIZES = ((640, 480), (2024, 1518))  # a thermal image, and one with ten times its pixels
UNIT_REPEATS = 4  # at least, since a slow unit would flatter every figure
AT_A_LIMIT = 3  # the exit status of a run that reaches max_dofs
PHASES = ("mesh", "constants", "spaces", "newton", "state", "loads", "flux", "bounds", "refinement", "output")


class Figures(NamedTuple):
    tables: str
    headline: str = ""  # for the README


@dataclass(frozen=True)
class Timing:
    seconds: float
    megabytes: float  # of the largest process
    summary: dict[str, Any] = field(default_factory=dict)

    @property
    def gap(self) -> float:
        return self.summary["optimal_cost"]["upper"] - self.summary["optimal_cost"]["lower"]

    @property
    def relative_gap(self) -> float:
        return self.gap / max(map(abs, self.summary["optimal_cost"].values()))

    @property
    def unknowns(self) -> int:
        return self.summary["dofs"]


class Benchmark:
    """A runner of whole processes, whose results go to one scratch folder."""

    def __init__(self, scratch: Path, repeats: int, ngsolve: str | None) -> None:
        self.scratch, self.repeats, self.ngsolve = scratch, repeats, ngsolve
        self.out = scratch / "run"
        self.poisson = cache(self._poisson)

    def time(self, *command: object) -> Timing:
        """Run the command `repeats` times, and return the fastest run."""
        timings = []
        for _ in range(self.repeats):
            measured = subprocess.check_output([sys.executable, MEASURE, *map(str, command)])
            status, seconds, megabytes = map(float, measured.split())
            if status not in (0, AT_A_LIMIT):
                raise SystemExit(f"failed: {command}")
            timings.append(Timing(seconds, megabytes))
        return min(timings, key=lambda timing: timing.seconds)

    def _poisson(self, ranks: int, dimension: int, cells: int) -> Timing:
        script = BASELINES / "poisson.py"
        self.time(sys.executable, script, dimension, 2, 2)  # compiles its forms
        command = "mpirun", "-n", ranks, sys.executable, script, dimension, 2, cells
        timings = [self.time(*command) for _ in range(0, UNIT_REPEATS, self.repeats)]
        return min(timings, key=lambda timing: timing.seconds)

    def small_unit(self) -> float:
        """Return the seconds of a Poisson solve with 251,001 unknowns on one rank."""
        return self.poisson(1, 2, 250).seconds

    def solve(self, ranks: int, case: str | Path, *settings: str) -> Timing:
        """Time `hpcocp solve`, with each of the settings as a `--set`."""
        options = [word for setting in settings for word in ("--set", setting)]
        command = ["mpirun", "-n", ranks, sys.executable, "-m", "hpcocp", "solve", case, "--out", self.out, "--force"]
        timing = self.time(*command, *options)
        return Timing(timing.seconds, timing.megabytes, json.loads((self.out / "summary.json").read_text()))

    def last_mesh(self) -> Path:
        """Save the mesh of the last run as a file of its own."""
        with h5py.File(self.out / "result.h5") as result:
            points, cells = result["points"][:], result["cells"][:]
        kind = "triangle" if cells.shape[1] == 3 else "tetra"
        meshio.write_points_cells(self.scratch / "last.xdmf", points, [(kind, cells)])
        return self.scratch / "last.xdmf"


def phases(runs: dict[str, Timing]) -> str:
    """Tabulate the seconds of each phase that any of the runs has."""
    seconds = {name: run.summary["seconds"] for name, run in runs.items()}
    present = [phase for phase in PHASES if any(phase in each for each in seconds.values())]
    rows = [[name, *(f"{each.get(phase, 0):.2f}" for phase in present)] for name, each in seconds.items()]
    return table(["seconds", *present], rows)


def single_solves(bench: Benchmark) -> Figures:
    """Time one solve on a large mesh, against a Poisson solve on the same mesh."""
    kinks = ("state.source=10*x", "control.upper=1", "control.lower=-2")
    jobs = {
        "2D, `paper`": (2, 500, "paper"),
        "2D, kinks that do not cancel": (2, 500, "paper", *kinks),
        "2D, `l2-box`": (2, 500, "l2-box"),
        "3D, `cube`": (3, 32, "cube"),
    }
    runs, units, rows = {}, {}, []
    for name, (dimension, cells, case, *settings) in jobs.items():
        poisson = bench.poisson(2, dimension, cells)
        run = runs[name] = bench.solve(2, case, f"mesh.cells={cells}", *settings)
        units[name] = f"{run.seconds / poisson.seconds:.1f}"
        memory_ratio = f"{run.megabytes / poisson.megabytes:.1f}"
        rows.append([name, f"{run.unknowns:,}", f"{run.gap:.1e}", f"{run.seconds:.1f}", units[name], memory_ratio])
    header = ["job, degree 2, 2 ranks", "unknowns", "gap", "seconds", "units", "memory, in units"]
    plane, solid = "2D, `paper`", "3D, `cube`"
    headline = (
        f"In 2D with {runs[plane].unknowns:,} unknowns, a certified optimum takes {units[plane]} times as long as a "
        f"plain Poisson solve on the same mesh.\nIn 3D with {runs[solid].unknowns:,} unknowns, it takes {units[solid]} "
        "times as long."
    )
    return Figures(f"{table(header, rows)}\n\n{phases(runs)}", headline)


def real_parts(bench: Benchmark) -> Figures:
    """Time runs to a tolerance, with the degree left to hpcocp."""
    tolerances = {PLATE: 1e-6, CASES / "lshape-box.toml": 1e-3, FIXED_LOSS: 0.3, HOT_PLATE: 0.3}
    unit = bench.small_unit()
    runs, rows = {}, []
    for case, tolerance in tolerances.items():
        name = f"`{case.stem}`"
        run = runs[name] = bench.solve(1, case, f"solver.tolerance={tolerance}")
        sizes = f"{run.unknowns:,}", run.summary["degree"], len(run.summary["levels"])
        costs = f"{run.seconds:.1f}", f"{run.seconds / unit:.1f}", f"{run.megabytes:.0f}"
        rows.append([name, f"{tolerance:g}", f"{run.relative_gap:.1e}", *sizes, *costs])
    header = ["case", "tolerance", "gap / upper bound", "unknowns", "last degree", "levels", "seconds", "units", "MB"]
    headline = (
        f"The 2D tutorial's plate is certified to six digits in the time of {runs['`plate`'].seconds / unit:.1f} "
        "Poisson solves with 251,001 unknowns."
    )
    return Figures(f"{table(header, rows)}\n\n{phases(runs)}", headline)


def solid_parts(bench: Benchmark) -> Figures:
    """Time the 3D parts on 1 and 2 ranks, and NGSolve's way to the same true accuracy."""
    unit, runs, rows, peers = bench.small_unit(), {}, [], []
    for case, tolerance, exact in PARTS:
        for ranks in (1, 2):
            run = runs[f"`{case.stem}` on {ranks}"] = bench.solve(ranks, case, f"solver.tolerance={tolerance}")
            sizes = f"{run.unknowns:,}", run.summary["degree"], len(run.summary["levels"])
            costs = f"{run.seconds:.0f}", f"{run.seconds / unit:.0f}", f"{run.megabytes / 1024:.1f}"
            rows.append([f"`{case.stem}`", ranks, f"{tolerance:.0%}", f"{run.relative_gap:.1%}", *sizes, *costs])
        if bench.ngsolve:
            degree, error, seconds = _by_ngsolve(bench, case, tolerance, exact)
            peers.append([f"`{case.stem}`", degree, f"{error:.1%}", two_digits(seconds), two_digits(seconds / unit)])
    header = [
        "case",
        "ranks",
        "tolerance",
        "gap",
        "unknowns",
        "last degree",
        "levels",
        "seconds",
        "units",
        "GB per rank",
    ]
    tables = [table(header, rows), phases(runs)]
    if peers:
        tables.append(table(["NGSolve", "degree", "true error", "seconds", "units"], peers))
    first = runs["`hot-plate` on 1"]
    headline = (
        f"The 3D tutorial's hot plate gets a gap of {first.relative_gap:.0%} in {first.seconds / unit:.0f} of them."
    )
    return Figures("\n\n".join(tables), headline)


def _by_ngsolve(bench: Benchmark, case: Path, tolerance: float, exact: float) -> tuple[int, float, float]:
    """Return the least degree that is within the tolerance, its relative error, and its seconds."""
    for degree in PEER_DEGREES:
        command = [str(each) for each in (bench.ngsolve, BASELINES / "ngsolve_parts.py", case, degree)]
        error = abs(float(subprocess.check_output(command)) / exact - 1)
        if error <= tolerance:
            return degree, error, bench.time(*command).seconds
    raise SystemExit(f"NGSolve does not reach the tolerance of {case.stem}")


def against_ngsolve(bench: Benchmark) -> Figures:
    """Time one solve of the paper's example, and NGSolve's on the same mesh."""
    ours = bench.solve(1, "paper", "mesh.cells=250")
    peer = bench.time(bench.ngsolve, BASELINES / "ngsolve_newton.py", 2, 250)
    runs = {"hpcocp": ours, "a Newton method in NGSolve, without bounds": peer}
    rows = [[name, two_digits(run.seconds / bench.small_unit())] for name, run in runs.items()]
    return Figures(table([f"`paper` with {ours.unknowns:,} unknowns, on 1 rank", "units"], rows))


def other_methods(bench: Benchmark) -> Figures:
    """Time the paper's example with refinement, and with the paper's own bound."""
    refined = bench.solve(1, "paper", "mesh.cells=8", "solver.degree=3", "solver.tolerance=1e-8")
    ours = bench.solve(1, "paper", "mesh.cells=8", "solver.tolerance=1e-4")
    papers = bench.solve(1, "paper", "mesh.cells=8", "solver.tolerance=1e-4", "solver.bound=paper")
    slower = f"{papers.seconds / ours.seconds:.0f} times the time"
    sizes = f"{papers.unknowns:,} unknowns against {ours.unknowns:,}"
    rows = [
        ["to a tolerance of 1e-8, at degree 3", f"{two_digits(refined.seconds / bench.small_unit())} units"],
        ["to 1e-4, with the paper's bound over hpcocp's", f"{slower}; {sizes}"],
    ]
    return Figures(table(["`paper`, refined on 1 rank", ""], rows))


def adaptive_overhead(bench: Benchmark) -> Figures:
    """Compare all levels of a run with one solve on its last mesh."""
    rows = []
    for degree, tolerance in ((1, 5e-5), (2, 1e-8)):
        adaptive = bench.solve(1, "lshape", f"solver.degree={degree}", f"solver.tolerance={tolerance}")
        last = bench.solve(1, "lshape", f"solver.degree={degree}", f"mesh.file={bench.last_mesh()}")
        # The adaptive run finds its constants on the first mesh, so counting them here would flatter it.
        constants = last.summary["seconds"]["constants"]
        one_solve = last.seconds - constants
        rows.append([degree, f"{adaptive.seconds / one_solve:.1f}", f"{constants / one_solve:.1f}"])
    return Figures(table(["degree", "all levels", "the constants, if they are computed on the last mesh"], rows))


def scaling(bench: Benchmark) -> Figures:
    """Measure how time and memory change with the unknowns and the ranks."""
    tenth = bench.solve(1, "paper", "mesh.cells=158")
    one, two, four = (bench.solve(ranks, "paper", "mesh.cells=500") for ranks in (1, 2, 4))
    poisson_speed_up = bench.poisson(1, 2, 500).seconds / bench.poisson(2, 2, 500).seconds
    rows = [
        ["the time, over that with a tenth of the unknowns", f"{one.seconds / tenth.seconds:.1f}"],
        ["the speed-up on 2 ranks, over the Poisson solve's", f"{one.seconds / two.seconds / poisson_speed_up:.2f}"],
        ["the memory of the largest of 4 ranks, over that of a single rank", f"{four.megabytes / one.megabytes:.2f}"],
    ]
    return Figures(table([f"`paper` with {one.unknowns:,} unknowns", "ratio"], rows))


def meshes_from_files(bench: Benchmark) -> Figures:
    """Compare a mesh from a file with the same mesh as a built-in shape."""
    rows = []
    for cells in (38, 56):
        built = bench.solve(2, "cube", "solver.degree=1", f"mesh.cells={cells}")
        read = bench.solve(2, "cube", "solver.degree=1", f"mesh.file={bench.last_mesh()}")
        ratios = read.seconds / built.seconds, read.megabytes / built.megabytes, read.gap / built.gap
        share = read.summary["seconds"]["constants"] / read.seconds
        rows.append([f"{read.summary['cells']:,}", *(f"{ratio:.2f}" for ratio in ratios), f"{share:.0%}"])
    return Figures(table(["tetrahedra", "time", "memory", "gap", "the constants' share of the time"], rows))


def data_tables(bench: Benchmark) -> Figures:
    """Time whole solves of the tutorial's board, with large tables of a smooth temperature."""
    path, random, rows = bench.scratch / "table.csv", np.random.default_rng(0), []
    for layout, jitter in (("on a grid", 0.0), ("scattered", 0.01)):
        for width, height in IMAGE_SIZES:
            points = np.mgrid[0 : 80 : width * 1j, 0 : 60 : height * 1j].reshape(2, -1)
            x, y = points + random.uniform(-jitter, jitter, points.shape)
            values = 35 + np.cos(np.pi * x / 80) * np.cos(np.pi * y / 60)
            np.savetxt(path, np.column_stack([x, y, values]), "%.7g", ",", header="x,y,Temperature", comments="")
            run = bench.solve(1, BOARD, f"data.measured.file={path}")
            rows.append([layout, f"{len(x):,}", f"{run.seconds:.1f}", f"{run.megabytes:,.0f}"])
    return Figures(table(["samples", "rows", "seconds", "MB"], rows))


def iteration_counts(bench: Benchmark) -> Figures:
    """Count iterations, and measure the imbalance, on more ranks than can be timed."""
    rows = []
    for ranks in (1, 2, 4, 8):
        (level,) = bench.solve(ranks, "paper", "mesh.cells=200").summary["levels"]
        levels = bench.solve(ranks, "lshape", "solver.tolerance=1e-7").summary["levels"]
        imbalance = max(entry["imbalance"] for entry in levels) - 1
        counts = level["newton_iterations"], level["iterations"]["newton"], level["iterations"]["flux"]
        rows.append([ranks, *counts, f"{imbalance:.1%}"])
    header = ["ranks", "Newton steps", "their CG iterations", "flux CG iterations", "worst imbalance"]
    return Figures(table(header, rows))


def memory(bench: Benchmark) -> Figures:
    """Measure the peak memory of one solve, beyond that of a tiny one."""
    degrees, rows = (1, 2, 4), []
    base = bench.solve(1, "paper", "mesh.cells=4").megabytes
    for name, case, spacings in (("2D, `paper`", "paper", 500), ("3D, `cube`", "cube", 40)):
        runs = [bench.solve(1, case, f"solver.degree={k}", f"mesh.cells={spacings // k}") for k in degrees]
        kilobytes = [1024 * (run.megabytes - base) / run.unknowns for run in runs]
        rows.append([name, f"{base:.0f} MB", *(f"{two_digits(each)} kB" for each in kilobytes)])
    return Figures(table(["case", "per rank", *(f"per unknown, at degree {k}" for k in degrees)], rows))


# Each table's name in its markers, its page, and what measures it.
TABLES: dict[str, tuple[str, Callable[[Benchmark], Figures]]] = {
    "single": ("performance.md", single_solves),
    "real": ("performance.md", real_parts),
    "parts": ("performance.md", solid_parts),
    "ngsolve": ("performance.md", against_ngsolve),
    "methods": ("performance.md", other_methods),
    "adaptive": ("performance.md", adaptive_overhead),
    "files": ("performance.md", meshes_from_files),
    "tables": ("performance.md", data_tables),
    "scaling": ("performance.md", scaling),
    "counts": ("performance.md", iteration_counts),
    "memory": ("cluster.md", memory),
}
HEADLINES = ("single", "real", "parts")  # the tables that also have a sentence in the README


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=TABLES, default=list(TABLES), help="by default all tables")
    parser.add_argument("--repeats", type=int, default=1, help="take the best time of so many runs")
    parser.add_argument(
        "--ngsolve", metavar="PYTHON", help="an interpreter that has NGSolve, for `ngsolve` and `parts`"
    )
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        bench = Benchmark(Path(folder), options.repeats, options.ngsolve)
        for name in options.only:
            if name == "ngsolve" and not options.ngsolve:
                print("\nThe table `ngsolve` is left as it is, since it needs --ngsolve.")
                continue
            page, measure = TABLES[name]
            figures = measure(bench)
            text = f"{figures.tables}\n\nBest of {options.repeats}, on {hardware()}."
            publish(DOCS / page, name, text, write=options.write)
            if options.write and name in HEADLINES:
                replace(README, name, figures.headline)


if __name__ == "__main__":
    main()
