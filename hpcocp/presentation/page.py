"""The order of the report's page, and its sections on how the run went. Not collective."""

from collections.abc import Sequence
from html import escape
from typing import NamedTuple

from hpcocp.presentation import answers, wording
from hpcocp.presentation.amplitudes import largest_total_lines
from hpcocp.presentation.case_text import case_text
from hpcocp.presentation.digits import bracketed
from hpcocp.presentation.levels import interval_columns
from hpcocp.presentation.markup import STYLE, Picture, figures, note, paragraphs, section, table
from hpcocp.presentation.phrases import label
from hpcocp.presentation.standing import ending_lines, tone
from hpcocp.storage.summary import Summary

_CONDITIONS = (
    "The intervals are for the meshed domain, and for the data as they were read. A proof takes the computer's "
    "arithmetic, its elementary functions and its factorisations to be as accurate as the manual's guarantee states."
)
_MISFITS = (
    "A misfit is the state less its target, its excess over a soft limit, or for a flux the size of the difference."
)


class Pictures(NamedTuple):
    """The pictures of each section."""

    of_the_outputs: Sequence[Picture]
    of_the_part: Sequence[Picture]
    of_the_levels: Sequence[Picture]


def page(summary: Summary, run_name: str, pictures: Pictures) -> str:
    title = escape(label(summary, "title") or f"hpcocp: {run_name}")
    sections = [
        _verdict(summary),
        answers.demands(summary),
        answers.design(summary),
        answers.outputs(summary, pictures.of_the_outputs),
        answers.heat_balance(summary),
        _pictures(pictures.of_the_part),
        answers.responses(summary),
        _accuracy(summary),
        _levels(summary, pictures.of_the_levels),
        _constants(summary),
        section("Case", f"<pre>{escape(case_text(summary))}</pre>\n"),
    ]
    return f"""<!DOCTYPE html>
<html lang="en">
<head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title}</title><style>{STYLE}</style></head>
<body>
<h1>{title}</h1>
{"".join(sections)}</body>
</html>
"""


def _verdict(summary: Summary) -> str:
    first, *others = ending_lines(summary)
    others += (largest_total_lines(summary) or wording.cost_lines(summary)) + wording.closing_lines(summary)
    return (
        f'<div class="verdict {tone(summary)}">\n<p><strong>{escape(first)}</strong></p>\n{paragraphs(others)}</div>\n'
    )


def _pictures(pictures: Sequence[Picture]) -> str:
    remarks = ["The pictures show computed values, not bounds. Grey is the rest of the part."]
    if any(picture.name.startswith("misfit") for picture in pictures):
        remarks.append(_MISFITS)
    return section("Pictures", note(remarks), figures(pictures))


def _accuracy(summary: Summary) -> str:
    lines = []
    if not summary["evaluated"]:
        if largest_total_lines(summary):  # it has taken the place of J* in the verdict
            lines += wording.cost_lines(summary)
        lines += wording.control_lines(summary)
        lines += wording.cost_part_lines(summary) if summary["terms"] else wording.tracking_lines(summary)
        lines += wording.allowance_lines(summary)
    return section("How good it is", paragraphs([*lines, _CONDITIONS, *(f"{each}." for each in summary["notes"])]))


def _levels(summary: Summary, graphs: Sequence[Picture]) -> str:
    rows = [
        {
            "unknowns": f"{level['dofs']:,}",
            "cells": f"{level['cells']:,}",
            "degree": str(level["degree"]),
            **interval_columns(level, summary["evaluated"], with_excess=bool(summary["outputs"])),
            "Newton steps": "" if summary["evaluated"] else str(level["newton_iterations"]),
            "seconds": f"{level['seconds']:.2f}",
        }
        for level in summary["levels"]
    ]
    time = f"The last start of this run took {summary['seconds']['total']:.1f} s, on {summary['ranks']} rank(s)."
    levels = table(list(rows[0]), [list(row.values()) for row in rows], words=())
    return section("Levels", levels, paragraphs([time]), figures(graphs))


def _constants(summary: Summary) -> str:
    enclosures = {name: summary["constants"][name] for name in ("friedrichs", "trace")}
    rows = [(name, bracketed(interval)) for name, interval in enclosures.items() if interval]
    return section("Constants of the domain", table(("constant", "enclosure"), rows))
