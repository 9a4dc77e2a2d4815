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
from hpcocp.presentation.digits import outwards
from hpcocp.presentation.wording import caveats
from hpcocp.storage.folder import SUMMARY, as_csv
from hpcocp.storage.run_folder import RunFolder
from hpcocp.storage.summary import Summary, read_summary

Row = dict[str, Any]
_INTERVALS = ("lower", "budget.", "misfit.", "output.", "optimal.")  # how the columns start that are rounded outwards
MOST_OUTPUTS_PRINTED = 12  # of one run; runs.csv has all
# The prefix of the columns for each of these keys of a summary.
_NUMBERS = {
    "amplitude": "amplitudes",
    "deviation": "amplitude_deviations",
    "integral": "control_integrals",
    "term": "terms",
    "excess": "excesses",
}
_RANGES = {"optimal": "optimal_amplitudes", "budget": "budgets", "misfit": "misfits", "state": "state_ranges"}
LEAST_SHARE = 0.02  # of the total time, for a phase to be in a scaling study


def _as_text(rows: Sequence[Mapping[str, Any]]) -> str:
    def cell(value: Any) -> str:
        if value is None:
            return ""
        return f"{value:.4g}" if isinstance(value, float) else str(value)

    columns = list(dict.fromkeys(key for row in rows for key in row))
    lines = [columns, *([cell(row.get(column)) for column in columns] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.rjust, line, widths)) for line in lines)


def _settings(summary: Summary) -> Row:
    """Return a case's values by the keys of --set. A named entry, such as an amplitude, has a column for each key."""
    tables = {section: table for section, table in summary.get("case", {}).items() if isinstance(table, dict)}
    named = {"outputs": tables.pop("outputs", None)}
    values = {f"{section}.{key}": value for section, table in tables.items() for key, value in table.items()}
    named |= {key: values.pop(key, None) for key in ("control.amplitudes", "control.budgets", "cost.terms")}
    for key, entries in named.items():
        for name, entry in (entries or {}).items():
            values |= {f"{key}.{name}.{own}": value for own, value in (entry or {}).items()}
    return {
        key: json.dumps(value, ensure_ascii=False) if isinstance(value, list | dict) else value
        for key, value in values.items()
    }


def _ends(prefix: str, intervals: Mapping[str, Any] | None) -> Row:
    row: Row = {}
    for name, ends in (intervals or {}).items():
        row |= {f"{prefix}.{name}.{end}": value for end, value in (ends or {}).items()}
    return row


def _design(summary: Summary) -> Row:
    """Return the columns that describe a run's control."""
    row: Row = {}
    for prefix, key in _NUMBERS.items():
        row |= {f"{prefix}.{name}": value for name, value in (summary[key] or {}).items()}
    for prefix, key in _RANGES.items():
        row |= _ends(prefix, summary[key])
    row["control_norm"] = sum(summary["control_norm"].values()) / 2
    row["relative_distance"] = (summary["relative_control_distance"] or {}).get("upper")
    row["active_limits"] = " ".join(key.removeprefix("control.") for key in summary["active_limits"])
    return row


def _results(summary: Summary) -> Row:
    """Return the columns of a run's intervals, if it has any."""
    if not (cost := summary.get("optimal_cost")):
        return {}
    if summary["evaluated"]:
        cost = {"lower": None, "upper": None}
    row = cost | {
        "gap": None if cost["upper"] is None else cost["upper"] - cost["lower"],
        "dofs": summary["dofs"],
        "seconds": summary["seconds"]["total"],
        "proved": "true" if summary["proved"] else "false",
        "assumptions": " | ".join(summary["assumptions"]),
        "warnings": " | ".join(summary["warnings"]),
    }
    if summary["outputs"]:
        row["feasible"] = "true" if summary["feasible"] else "false"
        if summary["out_of_reach"]:
            row["out_of_reach"] = " ".join(summary["out_of_reach"])
        row |= _ends("output", summary["outputs"])
    return row | _design(summary) if summary["terms"] and not summary["evaluated"] else row


def _printed(row: Row, summary: Summary) -> Row:
    """Return a row as the terminal shows it: with intervals rounded outwards, and sentences counted."""
    shown = row | {key: len(summary[key]) for key in ("assumptions", "warnings") if key in row}
    if summary.get("evaluated"):
        shown = {key: value for key, value in shown.items() if key not in ("lower", "upper", "gap")}
    if _has_many_outputs(summary):
        shown = {key: value for key, value in shown.items() if not key.startswith("output.")}
    for lower in shown:
        if lower.startswith(_INTERVALS) and lower.endswith("lower"):
            upper = lower.removesuffix("lower") + "upper"
            shown[lower], shown[upper] = outwards(row[lower], row[upper])
    return shown


def _has_many_outputs(summary: Summary) -> bool:
    return len(summary.get("outputs") or {}) > MOST_OUTPUTS_PRINTED


def _runs_in(folder: Path) -> list[Path]:
    """Return the runs inside a folder that is no run itself, or else that folder."""
    if os.path.exists(folder / SUMMARY):
        return [folder]
    return sorted(path.parent for path in folder.glob(f"*/{SUMMARY}")) or [folder]


def gather_runs(folders: Sequence[Path], out: Path | None, force: bool) -> str:
    """Tabulate runs, with the values in which their cases differ. A run without a summary shows as missing."""
    runs = [run for folder in folders for run in _runs_in(folder)]
    summaries: list[Summary] = []
    unreadable: dict[Path, str] = {}
    for run in runs:
        try:
            summaries.append(read_summary(run))
        except HpcocpError as error:
            summaries.append({})
            if not isinstance(error.__context__, FileNotFoundError | NotADirectoryError):
                unreadable[run] = str(error)
    if not any(summaries):
        read_summary(runs[0])  # raises its error
    settings = [_settings(summary) for summary in summaries]
    keys = dict.fromkeys(key for values in settings for key in values)
    varied = [key for key in keys if len({values.get(key) for values in settings if values}) > 1]
    rows = [
        {
            "run": str(run),
            **{key: values.get(key) for key in varied},
            "status": summary.get("status", "unreadable" if run in unreadable else "missing"),
            **_results(summary),
        }
        for run, summary, values in zip(runs, summaries, settings, strict=True)
    ]
    if out is not None:
        _write(out, force, {"runs.csv": as_csv(rows)})
    remarks = [f"{run}: {line}" for run, summary in zip(runs, summaries, strict=True) for line in caveats(summary)]
    if any(map(_has_many_outputs, summaries)):
        remarks.append("There are too many outputs to print. runs.csv, which --out writes, has them all.")
    return "\n".join([_as_text(list(map(_printed, rows, summaries))), *remarks, *unreadable.values()])


def scaling_study(folders: Sequence[Path], out: Path, force: bool) -> str:
    """Tabulate and plot the efficiency: unknowns per second and rank, relative to the run on the fewest ranks.

    For a fixed problem that is strong scaling; for one that grows with the ranks, weak scaling.
    """
    runs = [read_summary(folder) for folder in folders]
    for folder, run in zip(folders, runs, strict=True):
        if run.get("status") != "done":
            raise InputError(f"{folder}: this is not a finished solve")
    runs.sort(key=lambda run: run["ranks"])
    first = runs[0]["seconds"]
    main_phases = [phase for phase in first if first[phase] >= LEAST_SHARE * first["total"]]
    phases = [phase for phase in main_phases if all(run["seconds"].get(phase) for run in runs)]

    def rate(run: Summary, phase: str) -> float:
        return float(sum(level["dofs"] for level in run["levels"]) / run["ranks"] / run["seconds"][phase])

    efficiencies = [{phase: rate(run, phase) / rate(runs[0], phase) for phase in phases} for run in runs]
    sizes = [{"ranks": run["ranks"], "dofs": run["dofs"], "seconds": run["seconds"]["total"]} for run in runs]
    title = "Strong scaling" if len({run["dofs"] for run in runs}) == 1 else "Weak scaling"
    rows = [
        size
        | {f"{phase}_seconds": run["seconds"][phase] for phase in phases[1:]}
        | {f"{phase}_efficiency": value for phase, value in row.items()}
        for size, run, row in zip(sizes, runs, efficiencies, strict=True)
    ]
    figure = plots.efficiency(title, [run["ranks"] for run in runs], efficiencies)
    _write(out, force, {"scaling.csv": as_csv(rows), "scaling.png": plots.png(figure)})
    table = _as_text([size | row for size, row in zip(sizes, efficiencies, strict=True)])
    return f"{title}: efficiency per phase\n{table}\nThe table and the plot are in {out}"


def _write(out: Path, force: bool, contents: Mapping[str, str | bytes]) -> None:
    with closing(RunFolder(MPI.COMM_SELF, out, force=force, files=list(contents))) as folder:
        for name, content in contents.items():
            folder.write(name, content)
