"""Kill a rank at seeded random moments, resume on another number of ranks, and check every interval.

Usage: tools/run python tools/faults.py [KILLS [SEED]] [--write]
"""

import contextlib
import json
import os
import random
import signal
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any

from doc_tables import DOCS, argument_parser, count_table, publish, source

EXACT, UNCERTAINTY = 0.11057494853430024, 3e-13  # of the case lshape; see tests/references.json
TOLERANCE = 1e-4


def ranks_of(launcher: int) -> list[int]:
    """Return the Python processes among the launcher's descendants."""
    found, waiting = [], [launcher]
    while waiting:
        process = Path("/proc", str(waiting.pop()))
        with contextlib.suppress(OSError):
            waiting += [
                int(child) for task in process.glob("task/*") for child in (task / "children").read_text().split()
            ]
            if (process / "comm").read_text().startswith("python"):
                found.append(int(process.name))
    return sorted(found)


def start(out: Path, ranks: int) -> subprocess.Popen[str]:
    settings = ["--set", "solver.degree=1", "--set", f"solver.tolerance={TOLERANCE}"]
    command = ["mpirun", "-n", str(ranks), "python", "-m", "hpcocp", "solve", "lshape", "--resume", "--out", str(out)]
    return subprocess.Popen(
        command + settings, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    )


def checked_levels(out: Path, before: list[dict[str, Any]]) -> list[dict[str, Any]]:
    summary = out / "summary.json"
    levels = json.loads(summary.read_text())["levels"] if summary.exists() else []
    if levels[: len(before)] != before:
        raise SystemExit("the history was not kept")
    if not all(level["lower"] - UNCERTAINTY <= EXACT <= level["upper"] + UNCERTAINTY for level in levels):
        raise SystemExit("an interval misses J*")
    return levels


def run_with_kills(kills: int, seed: int, scratch: Path) -> dict[str, int]:
    """Kill and resume runs, and count them. Each may finish after three kills, lest all fall on its last level."""
    chance, counts, ranks = random.Random(seed), {"kills": 0, "runs": 0, "intervals": 0}, 1
    began = time.perf_counter()
    start(scratch / "whole", 2).communicate()
    duration = time.perf_counter() - began
    while counts["kills"] < kills:
        out, levels, finished = scratch / str(counts["runs"]), [], False
        enough = min(counts["kills"] + 3, kills)
        while not finished:
            ranks = chance.choice([n for n in (1, 2, 3) if n != ranks])
            job, killed = start(out, ranks), False
            moment, victim = chance.uniform(0.05, 0.8) * duration, chance.randrange(ranks)
            try:
                output = job.communicate(timeout=moment if counts["kills"] < enough else 300)[0]
            except subprocess.TimeoutExpired:
                with contextlib.suppress(IndexError, ProcessLookupError):
                    os.kill(ranks_of(job.pid)[victim], signal.SIGKILL)
                    killed = True
                output = job.communicate(timeout=120)[0]
            finished = job.returncode == 0
            if not (finished or killed):
                raise SystemExit(f"a resumed run failed with status {job.returncode}:\n{output}")
            counts["kills"] += not finished
            levels = checked_levels(out, levels)
        if levels[-1]["upper"] - levels[-1]["lower"] > TOLERANCE * levels[-1]["upper"]:
            raise SystemExit("a run ended short of its tolerance")
        counts["runs"] += 1
        counts["intervals"] += len(levels)
    return counts


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("kills", type=int, nargs="?", default=50)
    parser.add_argument("seed", type=int, nargs="?", default=0)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        found = run_with_kills(options.kills, options.seed, Path(folder))
    counts = {
        "kills": found["kills"],
        "runs, which all reach their tolerance": found["runs"],
        "intervals, which all hold the optimal cost": found["intervals"],
    }
    command = f"python tools/faults.py {options.kills} {options.seed}"
    publish(DOCS / "cluster.md", "faults", f"{count_table(counts)}\n\n{source(command)}", write=options.write)


if __name__ == "__main__":
    main()
