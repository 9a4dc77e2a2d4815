"""The HTML report of a run, and its pictures."""

import base64
import json
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path
from typing import Any

from hpcocp.errors import InputError
from hpcocp.fields import bernstein
from hpcocp.parallel.collective import Comm, collectively, on_root
from hpcocp.parallel.watch import Watch
from hpcocp.presentation import plots
from hpcocp.presentation.section import Section, cross_section, gathered
from hpcocp.presentation.wording import bracketed, outwards, verdict
from hpcocp.quadrature.simplices import Simplices
from hpcocp.storage import store
from hpcocp.storage.folder import REPORT, RESULT, SECOND_CONTROL, write_text
from hpcocp.storage.summary import Summary, read_summary

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; max-width: 70rem; margin: 2rem auto; padding: 0 1rem; }
.verdict { border-left: 5px solid #2a8a57; background: #f3f7f4; padding: .4rem 1rem; }
.verdict.open { border-color: #d1600a; background: #fbf4ee; }
.verdict p { margin: .4rem 0; white-space: pre-wrap; }
.pictures { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(26rem, 100%), 1fr)); }
.pictures { gap: 1rem; align-items: center; }
img { max-width: 100%; max-height: 26rem; justify-self: center; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; display: block; overflow-x: auto; }
th, td { padding: .2rem .8rem; text-align: right; border-bottom: 1px solid #ddd; }
pre { background: #f5f5f5; padding: 1rem; overflow-x: auto; }
"""
_CONDITIONS = (
    "The intervals hold for the meshed domain. They rest on the integrator's error estimate, and on a "
    "first-order account of rounding. The pictures show samples of the certified control."
)


def write_report(comm: Comm, folder: Path) -> Path:
    """Collective."""
    latest = on_root(comm, lambda: read_summary(folder))
    if not latest.get("levels"):
        raise InputError(f"{folder}: this run has no finished level, so there is nothing to report")
    summary, solution = store.load(comm, folder / RESULT)
    if latest.get("levels") == summary["levels"]:
        summary = latest  # it has the final times
    coarse = cross_section(comm, solution)
    fine = cross_section(comm, solution, 3) if summary["cells"] < 8000 else coarse
    on_boundary = None
    if (name := solution.on_the_boundary) and name in solution.functions:
        cells, sides = solution.supports[name].nonzero()
        facets = Simplices(Watch(comm), solution.vertices[cells], cells).facets_of(sides)
        values = facets.sample([solution.functions[name]], bernstein.nodes(facets.dimension, 0))[0]
        on_boundary = gathered(comm, facets.vertices), gathered(comm, values)
    with collectively(comm):
        if comm.rank == 0:
            pictures = _draw(folder, summary, coarse, fine, on_boundary)
            write_text(folder / REPORT, _page(folder, summary, pictures))
    return folder / REPORT


def _draw(folder: Path, summary: Summary, coarse: Section, fine: Section, on_boundary: Any) -> list[str]:
    figures = {
        "bounds": plots.bounds(summary["levels"]),
        "gap": plots.gap(summary["levels"], 2 * summary["degree"] / summary["dimension"]),
    }
    if len(coarse.triangles):
        figures["mesh"] = plots.mesh(coarse)
        if "control" in fine.fields:
            figures["control"] = plots.field(fine, "control", fine.controlled)
        if on_boundary is not None:
            name = SECOND_CONTROL if "control" in figures else "control"
            figures[name] = plots.boundary_control(coarse, *on_boundary)
        figures["state"] = plots.field(fine, "state", fine.controlled | True)
    figures["phases"] = plots.phases(summary["seconds"])
    for name, figure in figures.items():
        plots.save(figure, folder / f"{name}.png")
    return list(figures)


def _table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    def line(tag: str, cells: Sequence[object]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(str(cell))}</{tag}>" for cell in cells) + "</tr>"

    return "\n".join(["<table>", line("th", header), *(line("td", row) for row in rows), "</table>"])


def _page(folder: Path, summary: Summary, pictures: list[str]) -> str:
    title = escape(f"hpcocp: {folder.resolve().name}".encode(errors="replace").decode())
    first, *others = verdict(summary) + [f"Warning: {warning}." for warning in summary["warnings"]]
    encoded = {name: base64.b64encode((folder / f"{name}.png").read_bytes()).decode() for name in pictures}
    images = (f'<img alt="Plot: {name}" src="data:image/png;base64,{data}">' for name, data in encoded.items())
    levels = (
        (
            f"{e['dofs']:,}",
            f"{e['cells']:,}",
            e.get("degree", summary["degree"]),
            *outwards(e["lower"], e["upper"]),
            f"{e['upper'] - e['lower']:.2e}",
            e["newton_iterations"],
            f"{e['seconds']:.2f}",
        )
        for e in summary["levels"]
    )
    enclosures = {name: summary["constants"][name] for name in ("friedrichs", "trace")}
    constants = [(name, bracketed(interval)) for name, interval in enclosures.items() if interval]
    case = "\n\n".join(
        "\n".join(
            [f"[{section}]", *(f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in table.items())]
        )
        for section, table in summary["case"].items()
        if isinstance(table, dict)
    )
    return f"""<!DOCTYPE html>
<html lang="en">
<head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title}</title><style>{_STYLE}</style></head>
<body>
<h1>{title}</h1>
<div class="verdict{"" if summary["status"] == "done" else " open"}">
<p><strong>{escape(first)}</strong></p>{"".join(f"<p>{escape(line)}</p>" for line in others)}
</div>
<p>{escape(_CONDITIONS)}</p>
<div class="pictures">{"".join(images)}</div>
<h2>Levels</h2>
{_table(("unknowns", "cells", "degree", "lower", "upper", "gap", "Newton steps", "seconds"), levels)}
<p>{summary["seconds"]["total"]:.1f} s in all, on {summary["ranks"]} rank(s).</p>
<h2>Constants of the domain</h2>
{_table(("constant", "enclosure"), constants)}
<h2>Case</h2>
<pre>{escape(case.encode(errors="replace").decode())}</pre>
</body>
</html>
"""
