"""Speed and memory, as ratios to one Poisson solve. Times are of whole processes, the best of REPEATS.

Usage: tools/run python tools/benchmark.py [--repeats N] [--ngsolve PYTHON] [--only TABLE...]
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import h5py
import numpy as np

BASELINES = Path(__file__).parent / "baselines"
CASES, TUTORIALS = Path(__file__).parent / "cases", Path(__file__).parent.parent / "docs" / "tutorial"
PLATE, HOT_PLATE, BOARD = (TUTORIALS / f"{name}.toml" for name in ("plate", "hot-plate", "board"))
PHASES = ("mesh", "constants", "spaces", "newton", "state", "loads", "flux", "bounds", "refinement", "output")


@dataclass(frozen=True)
class Timing:
    seconds: float
    megabytes: float  # of the largest process
    summary: dict[str, Any] = field(default_factory=dict)

    @property
    def gap(self) -> float:
        return self.summary["optimal_cost"]["upper"] - self.summary["optimal_cost"]["lower"]


class Benchmark:
    def __init__(self, scratch: Path, repeats: int) -> None:
        self.scratch, self.out, self.repeats = scratch, scratch / "run", repeats
        self.poisson = cache(self._poisson)

    def time(self, *command: object, repeats: int | None = None) -> Timing:
        timings = []
        for _ in range(repeats or self.repeats):
            began = time.perf_counter()
            process = subprocess.Popen(list(map(str, command)), stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL)
            _, status, usage = os.wait4(process.pid, 0)
            if status:
                raise SystemExit(f"failed: {command}")
            summary = json.loads((self.out / "summary.json").read_text()) if "hpcocp" in command else {}
            timings.append(Timing(time.perf_counter() - began, usage.ru_maxrss / 1024, summary))
        return min(timings, key=lambda timing: timing.seconds)

    def _poisson(self, ranks: int, dimension: int, cells: int) -> Timing:
        script = BASELINES / "poisson.py"
        self.time(sys.executable, script, dimension, 2, 2, repeats=1)  # compiles its forms
        return self.time("mpirun", "-n", ranks, sys.executable, script, dimension, 2, cells)

    def solve(self, ranks: int, case: str, *settings: str, repeats: int | None = None) -> Timing:
        options = [word for setting in settings for word in ("--set", setting)]
        command = ["mpirun", "-n", ranks, sys.executable, "-m", "hpcocp", "solve", case, "--out", self.out, "--force"]
        return self.time(*command, *options, repeats=repeats)

    def last_mesh(self) -> Path:
        """The mesh of the last run, as a file of its own."""
        import meshio

        with h5py.File(self.out / "result.h5") as result:
            points, cells = result["points"][:], result["cells"][:]
        kind = "triangle" if cells.shape[1] == 3 else "tetra"
        meshio.write_points_cells(self.scratch / "last.xdmf", points, [(kind, cells)])
        return self.scratch / "last.xdmf"


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def table(*header: str) -> None:
    print()
    row(*header)
    row(*["---"] * len(header))


def single_solves(bench: Benchmark) -> None:
    smooth = ("state.source=10*x", "control.upper=1", "control.lower=-2")
    jobs = {
        "2D, `paper`": (2, 2, 500, "paper"),
        "2D, kinks that do not cancel": (2, 2, 500, "paper", *smooth),
        "2D, `l2-box`": (2, 2, 500, "l2-box"),
        "3D, `cube`": (2, 3, 32, "cube"),
    }
    runs = {}
    table("job, degree 2, 2 ranks", "unknowns", "gap", "seconds", "units", "memory ratio")
    for name, (ranks, dimension, cells, case, *settings) in jobs.items():
        unit, run = bench.poisson(ranks, dimension, cells), bench.solve(ranks, case, f"mesh.cells={cells}", *settings)
        runs[name] = run
        ratios = f"{run.seconds / unit.seconds:.1f}", f"{run.megabytes / unit.megabytes:.1f}"
        row(name, f"{run.summary['dofs']:,}", f"{run.gap:.1e}", f"{run.seconds:.1f}", *ratios)
    phases(runs)


def phases(runs: dict[str, Timing]) -> None:
    table("seconds per phase", *PHASES)
    for name, run in runs.items():
        row(name, *(f"{run.summary['seconds'].get(phase, 0):.2f}" for phase in PHASES))


def real_parts(bench: Benchmark) -> None:
    """The degree is left to hpcocp."""
    tolerances = {PLATE: 1e-6, CASES / "lshape-box.toml": 1e-3}
    tolerances |= {CASES / "hot-plate-fixed-loss.toml": 0.3, HOT_PLATE: 0.3}
    unit, runs = bench.poisson(1, 2, 250).seconds, {}
    table(
        "case, 1 rank",
        "tolerance",
        "relative gap",
        "unknowns",
        "degree",
        "levels",
        "seconds",
        "Poisson solves of 251,001",
        "MB",
    )
    for case, tolerance in tolerances.items():
        runs[name := f"`{case.stem}`"] = run = bench.solve(1, str(case), f"solver.tolerance={tolerance}")
        summary = run.summary
        sizes = f"{summary['dofs']:,}", summary["degree"], len(summary["levels"])
        costs = f"{run.seconds:.1f}", f"{run.seconds / unit:.1f}", f"{run.megabytes:.0f}"
        row(name, f"{tolerance:g}", f"{run.gap / summary['optimal_cost']['upper']:.1e}", *sizes, *costs)
    phases(runs)


def ratios(bench: Benchmark, ngsolve: str) -> None:
    table("measure", "value")
    unit = bench.poisson(1, 2, 250).seconds
    digits = bench.solve(1, "paper", "mesh.cells=8", "solver.degree=3", "solver.tolerance=1e-8")
    row("`paper` to 8 digits, adaptively, in Poisson solves of 251,001 unknowns", f"{digits.seconds / unit:.2f}")
    row(
        "`paper` with 251,001 unknowns, 1 rank, in units",
        f"{bench.solve(1, 'paper', 'mesh.cells=250').seconds / unit:.1f}",
    )
    if subprocess.run([ngsolve, "-c", "import ngsolve"], capture_output=True).returncode == 0:
        peer = bench.time(ngsolve, BASELINES / "ngsolve_newton.py", 2, 250)
        row("the same in NGSolve, without bounds", f"{peer.seconds / unit:.1f}")

    tenth, one, two, four = (
        bench.solve(r, "paper", f"mesh.cells={n}") for r, n in ((1, 158), (1, 500), (2, 500), (4, 500))
    )
    row("time for ten times the unknowns", f"{one.seconds / tenth.seconds:.1f}")
    speed_up = bench.poisson(1, 2, 500).seconds / bench.poisson(2, 2, 500).seconds
    row("speed-up on 2 ranks, over the Poisson solve's", f"{one.seconds / two.seconds / speed_up:.2f}")
    row("memory of the largest of 4 ranks, over one rank's", f"{four.megabytes / one.megabytes:.2f}")
    row(
        "bytes per unknown on one rank, 2D",
        f"{(one.megabytes - tenth.megabytes) * 2**20 / (one.summary['dofs'] - tenth.summary['dofs']):.0f}",
    )

    for degree, tolerance in ((1, 5e-5), (2, 1e-8)):
        adaptive = bench.solve(1, "lshape", f"solver.degree={degree}", f"solver.tolerance={tolerance}")
        last = bench.solve(1, "lshape", f"solver.degree={degree}", f"mesh.file={bench.last_mesh()}")
        name = (
            f"`lshape`, degree {degree}, all {len(adaptive.summary['levels'])} levels over one solve on the last mesh"
        )
        name += f" ({last.summary['dofs']:,} unknowns)"
        # A mesh from a file has no coarse mesh for the constants, which would flatter the ratio.
        extra = last.summary["seconds"]["constants"]
        row(name, f"{adaptive.seconds / (last.seconds - extra):.1f}")
        row("the constants on that mesh, over the rest of that solve", f"{extra / (last.seconds - extra):.1f}")

    shifted, paper = (
        bench.solve(1, "paper", "mesh.cells=8", "solver.tolerance=1e-4", f"solver.bound={b}", repeats=1)
        for b in ("shifted", "paper")
    )
    sizes = f"{paper.summary['dofs']:,} against {shifted.summary['dofs']:,} unknowns"
    row(
        f"the paper's bound over the shifted one, to a tolerance of 1e-4 ({sizes})",
        f"{paper.seconds / shifted.seconds:.0f}",
    )


def meshes_from_files(bench: Benchmark) -> None:
    """Over the same built-in mesh, whose constants come from a coarse one."""
    table("`cube` from a file, degree 1, 2 ranks", "time", "memory", "gap", "the constants' share of the time")
    for cells in (38, 56):
        built = bench.solve(2, "cube", "solver.degree=1", f"mesh.cells={cells}")
        read = bench.solve(2, "cube", "solver.degree=1", f"mesh.file={bench.last_mesh()}")
        ratios = read.seconds / built.seconds, read.megabytes / built.megabytes, read.gap / built.gap
        share = read.summary["seconds"]["constants"] / read.seconds
        row(f"{read.summary['cells']:,} tetrahedra", *(f"{ratio:.2f}" for ratio in ratios), f"{share:.0%}")


def data_tables(bench: Benchmark) -> None:
    """Whole solves of the tutorial's board, with other samples of a smooth temperature."""
    path, random = bench.scratch / "table.csv", np.random.default_rng(0)
    table("samples, 1 rank", "rows", "seconds", "MB", "seconds with ten times the rows", "ratio", "MB")
    for layout in ("on a grid", "scattered"):
        runs = []
        for columns, rows in ((640, 480), (2024, 1518)):
            x, y = np.mgrid[0 : 80 : columns * 1j, 0 : 60 : rows * 1j].reshape(2, -1)
            if layout == "scattered":
                x, y = x + random.uniform(-0.01, 0.01, len(x)), y + random.uniform(-0.01, 0.01, len(y))
            values = 35 + np.cos(np.pi * x / 80) * np.cos(np.pi * y / 60)
            np.savetxt(path, np.column_stack([x, y, values]), "%.7g", ",", header="x,y,Temperature", comments="")
            runs.append(bench.solve(1, str(BOARD), f"data.measured.file={path}"))
        usual, large = runs
        costs = f"{large.seconds:.1f}", f"{large.seconds / usual.seconds:.1f}", f"{large.megabytes:.0f}"
        row(layout, "307,200", f"{usual.seconds:.1f}", f"{usual.megabytes:.0f}", *costs)


def counts(bench: Benchmark) -> None:
    table(
        "ranks",
        "`paper`, 160,801 unknowns: Newton steps",
        "their CG iterations",
        "flux CG iterations",
        "`lshape`, adaptive: worst imbalance",
    )
    for ranks in (1, 2, 4, 8):
        level = bench.solve(ranks, "paper", "mesh.cells=200", repeats=1).summary["levels"][-1]
        levels = bench.solve(ranks, "lshape", "solver.tolerance=1e-7", repeats=1).summary["levels"]
        imbalance = np.max([entry["imbalance"] for entry in levels])
        row(
            ranks,
            level["newton_iterations"],
            level["iterations"]["newton"],
            level["iterations"]["flux"],
            f"{imbalance - 1:.1%}",
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--ngsolve", default=sys.executable, metavar="PYTHON", help="an interpreter that has NGSolve")
    parts: dict[str, Callable[[Benchmark], None]] = {
        "single": single_solves,
        "real": real_parts,
        "ratios": lambda bench: ratios(bench, arguments.ngsolve),
        "files": meshes_from_files,
        "tables": data_tables,
        "counts": counts,
    }
    parser.add_argument("--only", nargs="+", choices=parts, help="the tables to measure; by default all")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        benchmark = Benchmark(Path(folder), arguments.repeats)
        for name, part in parts.items():
            if arguments.only is None or name in arguments.only:
                part(benchmark)
