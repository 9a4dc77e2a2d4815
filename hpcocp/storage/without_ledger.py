"""Knowing hpcocp's files without the folder's ledger: an older folder has none, and a copy may leave it behind.

Each file must be just what hpcocp writes for the run that the folder holds. Not collective.
"""

import base64
import contextlib
import csv
import io
import json
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from html import unescape
from pathlib import Path
from typing import Any

from hpcocp.errors import InputError
from hpcocp.storage.archive import read_document
from hpcocp.storage.folder import (
    FIELDS,
    HISTORY,
    ITERATES,
    REPORT,
    REPORT_FILES,
    RESULT,
    SUMMARY,
    as_csv,
    as_json,
    signed,
)
from hpcocp.storage.migration import SUMMARY_KEYS
from hpcocp.storage.paraview import described_arrays
from hpcocp.storage.summary import Summary, history_rows

MOST_BYTES = 1 << 27  # hpcocp's own files, but for result.h5, are far smaller
_UNSETTLED = {"seconds", "warnings", "assumptions", "proved"}  # a level that was cut short changes these in the summary

# The pages of the releases that did not sign them. These patterns never change.
_PAGE = re.compile(
    r'<!DOCTYPE html>\n<html lang="en">\n'
    r'<head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">\n'
    r"<title>(?P<title>hpcocp: [^<]*)</title><style>[^<]*</style></head>\n<body>\n<h1>(?P=title)</h1>\n(?P<body>.*)"
    r"<h2>Case</h2>\n<pre>[^<]*</pre>\n</body>\n</html>\n",
    re.DOTALL,
)
_PARAGRAPH = re.compile(r"<p>(?:<strong>)?([^<]*)(?:</strong>)?</p>")
_IMAGE = re.compile(r'<img alt="[^"]*" src="data:image/png;base64,([^"]*)">')
_LAYOUT = re.compile(
    r'<div class="[a-z ]+">|</div>|<h2>(The design|How good it is|Pictures|Levels|Constants of the domain)</h2>|'
    r"<table>\n<tr><th>(amplitude|budget|set|term|unknowns|constant)</th>(<th>[^<]*</th>)+</tr>\n"
    r"(<tr>(<td>[^<]*</td>)+</tr>\n)*</table>"
)
_OPENING = re.compile(
    r"Solved on the given mesh|The tolerance is |Stopped before |The optimal cost J\*|The (given|computed) control cost"
    r"|It is within |Without α, |The intervals (are|assume|hold|include) |What dominates the gap |More unknowns would "
    r"|A coarser first mesh |The constants of the sharp |Here α acts as |Warning: |They show the certified control "
    r"|The last start of this run |[\d.]+ s in all, |Limits reached: |The control (reaches no limit|is zero on)"
    r"|Amplitudes: |The control's integral: |Budgets used: |Parts of the cost: |Term .*: |The cost tracks "
)

# The tables of the commands that write no run: the form of the header, and the pictures that go with each.
_STUDIES = {
    "runs.csv": (
        r"run,((mesh|define|data|regions|boundaries|state|control|cost|outputs|labels|solver)\.[^,]+,)*status,lower,upper,gap,dofs,"
        r"seconds(,proved,assumptions,warnings)?"
        r"(,((amplitude|deviation|optimal|output|integral|term|excess|budget|misfit|state)\.[^,]+"
        r"|feasible|out_of_reach|control_norm|relative_distance|active_limits))*",
        (),
    ),
    "scaling.csv": (r"ranks,dofs,seconds(,\w+_seconds)*,total_efficiency(,\w+_efficiency)*", ("scaling.png",)),
    ITERATES: (
        "spaces,control_dofs,state_dofs,flux_dofs,bound,step,control_lower,control_upper,optimal_lower,"
        "error_squared_lower,error_squared_upper,exact_optimal_cost",
        ("cost.png", "error.png"),
    ),
}
_FIGURES = re.compile(r"lower|upper|gap|dofs|ranks|\w*(seconds|efficiency|_lower|_upper|_cost)")  # columns of numbers
_PLOT_MARKS = (b"tEXtSoftware\0Matplotlib", b"pHYs\0\0\x13\xfe\0\0\x13\xfe")  # at 130 dots per inch


def recognised(folder: Path, listed: Collection[str]) -> Iterator[tuple[str, bytes]]:
    """Yield the names and contents of hpcocp's files, but for those whose names are `listed` in the ledger."""
    yield from _of_a_run(folder, listed)
    for table, (header, plots) in _STUDIES.items():
        if table not in listed and _is_table(content := _content(folder / table), header):
            yield table, content
            for name in set(plots).difference(listed):
                content = _content(folder / name)
                if all(mark in content for mark in _PLOT_MARKS):
                    yield name, content


def _is_table(content: bytes, header: str) -> bool:
    """Tell whether it has that header, and is laid out and has its numbers just as `as_csv` writes them."""
    with contextlib.suppress(ValueError, TypeError, csv.Error):
        text, again = content.decode(), io.StringIO()
        columns, *lines = csv.reader(io.StringIO(text, newline=""))
        rows = [
            {key: json.loads(cell) if cell and _FIGURES.fullmatch(key) else cell for key, cell in cells}
            for cells in (zip(columns, line, strict=True) for line in lines)
        ]
        csv.writer(again, lineterminator="\n").writerows([columns, *(row.values() for row in rows)])
        gaps_fit = all(row["gap"] == float(row["upper"]) - float(row["lower"]) for row in rows if row.get("gap"))
        return bool(rows and re.fullmatch(header, ",".join(columns))) and gaps_fit and again.getvalue() == text
    return False


def _of_a_run(folder: Path, listed: Collection[str]) -> Iterator[tuple[str, bytes]]:
    names = (SUMMARY, FIELDS, HISTORY, ITERATES, *REPORT_FILES)
    found = {name: content for name in names if name not in listed and (content := _content(folder / name))}
    if not found:
        return
    document: dict[str, Any] = {}
    with contextlib.suppress(InputError):
        document = read_document(folder / RESULT)
    stored, latest = document.get("summary"), _summary(_content(folder / SUMMARY))
    summaries = [each for each in (stored, latest) if each and each.get("levels")]
    tables = {
        HISTORY: [as_csv(rows[:end]) for rows in map(history_rows, summaries) for end in range(1, len(rows) + 1)],
        ITERATES: [as_csv(each["iterates"]) for each in summaries if "iterates" in each],
    }
    notes = [f"{note}." for each in summaries for note in each.get("notes", [])]
    pictures = _pictures(found.get(REPORT, b"").decode(errors="replace"), notes)
    for name, content in found.items():
        text = content.decode(errors="replace")
        if name == SUMMARY:
            is_own = latest is not None and (stored is None or _agrees(latest, stored))
        elif name == FIELDS:
            is_own = _is_description(text, document.get("checksums", ()))
        elif name in tables:
            is_own = text in tables[name]
        else:
            is_own = pictures is not None and (name == REPORT or base64.b64encode(content).decode() in pictures)
        if is_own:
            yield name, content


def _content(path: Path) -> bytes:
    with contextlib.suppress(OSError):
        if path.is_file() and not path.is_symlink() and path.stat().st_size <= MOST_BYTES:
            return path.read_bytes()
    return b""


def _summary(content: bytes) -> Summary | None:
    """Return the summary that the content holds, if it has the keys of one and the very layout."""
    with contextlib.suppress(ValueError, TypeError, LookupError, AttributeError, RecursionError):
        summary = json.loads(content)
        if "levels" in summary:
            history_rows(summary)
        if {"format", "constants"} <= summary.keys() <= SUMMARY_KEYS and as_json(summary).encode() == content:
            return dict(summary)
    return None


def _agrees(latest: Summary, stored: Summary) -> bool:
    """Compare summary.json with the summary in result.h5, which is written first and so may be a level ahead."""
    levels, ahead = latest.get("levels", []), stored["levels"]
    if len(levels) < len(ahead):
        return all(level.items() <= other.items() for level, other in zip(levels, ahead, strict=False))
    return all(latest.get(key) == stored.get(key) for key in (latest.keys() | stored.keys()) - _UNSETTLED)


def _is_description(text: str, arrays: Mapping[str, int]) -> bool:
    described = described_arrays(text)
    fields = {name for name in arrays if name.startswith(("point_data/", "cell_data/"))}
    return described is not None and fields <= set(described)


def _pictures(page: str, notes: Sequence[str]) -> list[str] | None:
    """Return the pictures in a report, in base 64; or None if the page has a part that hpcocp does not write."""
    if signed(page.rpartition("<!--")[0].encode()) == page.encode():
        return _IMAGE.findall(page)
    if not (match := _PAGE.fullmatch(page)):
        return None
    body = match["body"]
    if not all(text in notes or _OPENING.match(text) for text in map(unescape, _PARAGRAPH.findall(body))):
        return None
    rest = _LAYOUT.sub("", _PARAGRAPH.sub("", _IMAGE.sub("", body)))
    return None if rest.strip() else _IMAGE.findall(body)
