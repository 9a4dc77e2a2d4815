"""Tables over several runs: parameter sweeps and scaling studies. Not collective."""

import json
import os
from collections.abc import Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

from mpi4py import MPI

from hpcocp.errors import HpcocpError, InputError
from hpcocp.presentation import plots
from hpcocp.presentation.wording import caveats, outwards
from hpcocp.storage.folder import SUMMARY, as_csv
from hpcocp.storage.run_folder import RunFolder
from hpcocp.storage.summary import Summary, assumptions_of, read_summary

Row = dict[str, Any]
_INTERVALS = ("lower", "budget.", "misfit.")  # how the columns start that are printed rounded outwards


def as_text(rows: Sequence[Mapping[str, Any]]) -> str:
    columns = list(dict.fromkeys(key for row in rows for key in row))

    def cell(value: Any) -> str:
        return "" if value is None else f"{value:.4g}" if isinstance(value, float) else str(value)

    lines = [columns, *([cell(row.get(column)) for column in columns] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.rjust, line, widths)) for line in lines)


def _settings(summary: Summary) -> Row:
    """By the keys that --set takes. A named amplitude, budget or term has a column for each of its own keys."""
    tables = {section: table for section, table in summary.get("case", {}).items() if isinstance(table, dict)}
    values = {f"{section}.{key}": value for section, table in tables.items() for key, value in table.items()}
    for key in ("control.amplitudes", "control.budgets", "cost.terms"):
        entries = values.pop(key, None) or {}
        values |= {f"{key}.{name}.{own}": value for name, entry in entries.items() for own, value in entry.items()}
    return {
        key: json.dumps(value, ensure_ascii=False) if isinstance(value, list | dict) else value
        for key, value in values.items()
    }


def _design(summary: Summary) -> Row:
    """The columns that describe a run's control. Runs of earlier releases have none."""
    row: Row = {}
    for key, prefix in (
        ("amplitudes", "amplitude"),
        ("control_integrals", "integral"),
        ("terms", "term"),
        ("excesses", "excess"),
    ):
        row |= {f"{prefix}.{name}": value for name, value in (summary.get(key) or {}).items()}
    for key, prefix in (("budgets", "budget"), ("misfits", "misfit"), ("state_ranges", "state")):
        for name, ends in (summary.get(key) or {}).items():
            row |= {f"{prefix}.{name}.{end}": value for end, value in (ends or {}).items()}
    if summary.get("terms"):
        row["control_norm"] = sum(summary["control_norm"].values()) / 2
        row["relative_distance"] = (summary["relative_control_distance"] or {}).get("upper")
        row["active_limits"] = " ".join(key.removeprefix("control.") for key in summary["active_limits"])
    return row


def gather_runs(folders: Sequence[Path], out: Path | None, force: bool) -> str:
    """One row per run, with the values in which their cases differ. A run without a summary shows as missing."""
    # A folder that is no run itself stands for the runs inside it.
    folders = [
        run
        for f in folders
        for run in ([] if os.path.exists(f / SUMMARY) else sorted(s.parent for s in f.glob(f"*/{SUMMARY}"))) or [f]
    ]
    summaries: list[Summary] = []
    unreadable: dict[Path, str] = {}
    for folder in folders:
        try:
            summaries.append(read_summary(folder))
        except HpcocpError as error:
            summaries.append({})
            if not isinstance(error.__context__, FileNotFoundError | NotADirectoryError):
                unreadable[folder] = str(error)
    if not any(summaries):
        read_summary(folders[0])
    settings = [_settings(summary) for summary in summaries]
    keys = dict.fromkeys(key for values in settings for key in values)
    varied = [key for key in keys if len({values.get(key) for values in settings if values}) > 1]
    rows, shown = [], []
    for folder, summary, values in zip(folders, summaries, settings, strict=True):
        row = {
            "run": str(folder),
            **{key: values.get(key) for key in varied},
            "status": summary.get("status", "unreadable" if folder in unreadable else "missing"),
        }
        printed: Row = {}
        if cost := summary.get("optimal_cost"):
            row |= cost | {
                "gap": cost["upper"] - cost["lower"],
                "dofs": summary["dofs"],
                "seconds": summary["seconds"]["total"],
            }
            row["proved"] = "false" if assumptions_of(summary) else "true"
            for key, sentences in (("assumptions", assumptions_of(summary)), ("warnings", summary["warnings"])):
                row[key], printed[key] = " | ".join(sentences), len(sentences)
            row |= _design(summary)
            for prefix in [
                key.removesuffix("lower") for key in row if key.endswith("lower") and key.startswith(_INTERVALS)
            ]:
                ends = [f"{prefix}lower", f"{prefix}upper"]
                printed |= dict(zip(ends, outwards(*(row[end] for end in ends)), strict=True))
        rows.append(row)
        shown.append(row | printed)
    if out is not None:
        with closing(RunFolder(MPI.COMM_SELF, out, force=force, files=["runs.csv"])) as target:
            target.write("runs.csv", as_csv(rows))
    remarks = [f"{run}: {line}" for run, summary in zip(folders, summaries, strict=True) for line in caveats(summary)]
    return "\n".join([as_text(shown), *remarks, *unreadable.values()])


def scaling_study(folders: Sequence[Path], out: Path, force: bool) -> str:
    """Efficiency is unknowns per second and rank, relative to the run on the fewest ranks.

    For a fixed problem that is strong scaling; for one that grows with the ranks, weak scaling.
    """
    runs = [read_summary(folder) for folder in folders]
    for folder, run in zip(folders, runs, strict=True):
        if run.get("status") != "done":
            raise InputError(f"{folder}: this is not a finished solve")
    runs.sort(key=lambda run: run["ranks"])
    # The main phases, and only those that every run has.
    first = runs[0]["seconds"]
    phases = [p for p in first if first[p] >= 0.02 * first["total"] and all(run["seconds"].get(p) for run in runs)]

    def rate(run: Summary, phase: str) -> float:
        return float(sum(level["dofs"] for level in run["levels"]) / run["ranks"] / run["seconds"][phase])

    efficiencies = [{phase: rate(run, phase) / rate(runs[0], phase) for phase in phases} for run in runs]
    sizes = [{"ranks": run["ranks"], "dofs": run["dofs"], "seconds": run["seconds"]["total"]} for run in runs]
    kind = "Strong" if len({run["dofs"] for run in runs}) == 1 else "Weak"
    plot = plots.axes(f"{kind} scaling", "ranks", "parallel efficiency")
    ranks = [run["ranks"] for run in runs]
    for phase in phases:
        style = {"color": "black", "linewidth": 2.5} if phase == "total" else {"linewidth": 1}
        plot.semilogx(ranks, [row[phase] for row in efficiencies], "o-", label=phase, **style)
    plot.set(xticks=ranks, xticklabels=ranks, ylim=(0, None))
    plot.minorticks_off()
    plot.legend(ncols=2)

    rows = [
        size
        | {f"{p}_seconds": run["seconds"][p] for p in phases[1:]}
        | {f"{p}_efficiency": value for p, value in row.items()}
        for size, run, row in zip(sizes, runs, efficiencies, strict=True)
    ]
    with closing(RunFolder(MPI.COMM_SELF, out, force=force, files=["scaling.csv", "scaling.png"])) as target:
        target.write("scaling.csv", as_csv(rows))
        target.write("scaling.png", plots.png(plot.figure))
    table = as_text([size | row for size, row in zip(sizes, efficiencies, strict=True)])
    return f"{kind} scaling: efficiency per phase\n{table}\nThe table and the plot are in {out}"
