"""The HTML report of a run, and its pictures."""

import base64
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from pathlib import Path
from typing import NamedTuple

from hpcocp.errors import InputError
from hpcocp.parallel.collective import Comm, collectively, on_root
from hpcocp.presentation import maps, plots
from hpcocp.presentation.case_text import case_text
from hpcocp.presentation.scenes import Scenes
from hpcocp.presentation.wording import bracketed, limit_lines, norm_of, number_or_interval, outwards, verdict
from hpcocp.storage import store
from hpcocp.storage.folder import REPORT, RESULT, signed
from hpcocp.storage.own_files import OwnFiles
from hpcocp.storage.summary import Summary, read_summary

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; max-width: 70rem; margin: 2rem auto; padding: 0 1rem; }
h2 { margin: 1.8rem 0 .5rem; }
.verdict { border-left: 5px solid #2a8a57; background: #f3f7f4; padding: .4rem 1rem; }
.verdict.open { border-color: #d1600a; background: #fbf4ee; }
.verdict p { margin: .4rem 0; white-space: pre-wrap; }
.pictures { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(26rem, 100%), 1fr)); }
.pictures { gap: 1.5rem 1rem; align-items: center; }
.pictures img { max-width: 100%; max-height: 28rem; justify-self: center; }
.pictures.solid { grid-template-columns: 1fr; }
.pictures.solid img { max-height: none; }
.tables { display: flex; flex-wrap: wrap; gap: 1rem 3rem; align-items: start; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; display: block; overflow-x: auto; }
th, td { padding: .2rem .8rem; text-align: right; border-bottom: 1px solid #ddd; }
.tables th:first-child, .tables td:first-child { text-align: left; padding-left: 0; }
pre { background: #f5f5f5; padding: 1rem; overflow-x: auto; }
"""
_CONDITIONS = (
    "The intervals are for the meshed domain, and for the data as they were read. A proof takes the computer's "
    "arithmetic, its elementary functions and its factorisations to be as accurate as the manual's guarantee states."
)
_PICTURES = (
    "They show the certified control and its computed state. A misfit is that state less its target, its excess over "
    "a soft limit, or for a flux the size of the difference. Grey is the rest of the part."
)


class _Picture(NamedTuple):
    name: str
    description: str
    png: bytes


def write_report(comm: Comm, folder: Path) -> Path:
    """Write the report and its pictures into a run's folder, and return the page's path. Collective."""
    latest = on_root(comm, lambda: read_summary(folder))
    if not latest.get("levels"):
        raise InputError(f"{folder}: this run has no finished level, so there is nothing to report")
    summary, solution = store.load(comm, folder / RESULT)
    if latest["levels"] == summary["levels"]:
        summary = latest  # it has the final times
    pictures = []
    for scene in Scenes(comm, solution).all():
        with collectively(comm):
            if comm.rank == 0:
                listed = list(scene.legend.values()) or [each.title for row in scene.rows for each in row if each.title]
                description = f"{scene.title}: {'; '.join(listed)}" if listed else scene.title
                pictures.append(_Picture(scene.name, description, plots.png(maps.draw(scene))))
    on_root(comm, lambda: _write(folder, summary, pictures))
    return folder / REPORT


def _write(folder: Path, summary: Summary, pictures: list[_Picture]) -> None:
    graphs = _graphs(summary)
    contents = {f"{picture.name}.png": picture.png for picture in (*pictures, *graphs)}
    contents[REPORT] = signed(_page(folder, summary, pictures, graphs).encode(errors="replace"))
    own = OwnFiles(folder)
    own.require_free(contents)
    for name, content in contents.items():
        own.write(name, content)


def _graphs(summary: Summary) -> list[_Picture]:
    figures = {
        "bounds": plots.bounds(summary["levels"]),
        "gap": plots.gap(summary["levels"], 2 * summary["degree"] / summary["dimension"]),
        "phases": plots.phases(summary["seconds"]),
    }
    return [_Picture(name, figure.axes[0].get_title(), plots.png(figure)) for name, figure in figures.items()]


def _table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Return an HTML table, or nothing if there are no rows."""

    def line(tag: str, cells: Sequence[object]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(str(cell))}</{tag}>" for cell in cells) + "</tr>"

    body = [line("td", row) for row in rows]
    return "\n".join(["<table>", line("th", header), *body, "</table>"]) if body else ""


def _paragraphs(lines: Iterable[str]) -> str:
    return "".join(f"<p>{escape(line)}</p>" for line in lines)


def _images(pictures: Iterable[_Picture]) -> str:
    def image(picture: _Picture) -> str:
        data = base64.b64encode(picture.png).decode()
        return f'<img alt="{escape(picture.description)}" src="data:image/png;base64,{data}">'

    return "".join(map(image, pictures))


def _design(summary: Summary) -> str:
    if not summary["terms"]:
        return ""

    def reached(key: str) -> str:
        return ", ".join(end for end in ("lower", "upper") if f"{key}.{end}" in summary["active_limits"]) or "none"

    def term(name: str, span: Mapping[str, float]) -> tuple[str, ...]:
        misfit = summary["misfits"][name]
        state = f"{span['lower']:.6g} to {span['upper']:.6g}"
        if summary["excesses"].get(name):
            state += f", {summary['excesses'][name]:.3g} past its limit"
        shown = bracketed(misfit) if misfit else "no weight"
        return name, norm_of(summary, name), shown, state, f"{summary['terms'][name]:.6g}"

    amplitudes = [(n, f"{a:.7g}", reached(f"control.amplitudes.{n}")) for n, a in summary["amplitudes"].items()]
    budgets = [(n, number_or_interval(used), reached(f"control.budgets.{n}")) for n, used in summary["budgets"].items()]
    integrals = [(name, f"{value:.6g}") for name, value in summary["control_integrals"].items()]
    terms = [term(name, span) for name, span in summary["state_ranges"].items()]
    return f"""<h2>The design</h2>
<div class="tables">
{_table(("amplitude", "value", "limit reached"), amplitudes)}
{_table(("budget", "used", "limit reached"), budgets)}
{_table(("set", "integral of the control"), integrals)}
{_table(("term", "tracks in", "true RMS misfit", "computed state", "part of the cost"), terms)}
</div>
{_paragraphs([" ".join([*limit_lines(summary), f"The control itself costs {summary['terms']['control']:.6g}."])])}"""


def _page(folder: Path, summary: Summary, pictures: list[_Picture], graphs: list[_Picture]) -> str:
    title = escape(f"hpcocp: {folder.resolve().name}")
    first, *others = verdict(summary, with_design=False)
    is_settled = summary["status"] == "done" and summary["proved"]
    levels = (
        (
            f"{level['dofs']:,}",
            f"{level['cells']:,}",
            level["degree"],
            *outwards(level["lower"], level["upper"]),
            f"{level['upper'] - level['lower']:.2e}",
            level["newton_iterations"],
            f"{level['seconds']:.2f}",
        )
        for level in summary["levels"]
    )
    enclosures = {name: summary["constants"][name] for name in ("friedrichs", "trace")}
    constants = [(name, bracketed(interval)) for name, interval in enclosures.items() if interval]
    return f"""<!DOCTYPE html>
<html lang="en">
<head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title}</title><style>{_STYLE}</style></head>
<body>
<h1>{title}</h1>
{_design(summary)}
<h2>How good it is</h2>
<div class="verdict{"" if is_settled else " open"}">
<p><strong>{escape(first)}</strong></p>{_paragraphs(others)}
</div>
{_paragraphs([_CONDITIONS, *(f"{note}." for note in summary["notes"])])}
<h2>Pictures</h2>
{_paragraphs([_PICTURES])}
<div class="pictures{" solid" if summary["dimension"] == 3 else ""}">{_images(pictures)}</div>
<h2>Levels</h2>
{_table(("unknowns", "cells", "degree", "lower", "upper", "gap", "Newton steps", "seconds"), levels)}
<p>The last start of this run took {summary["seconds"]["total"]:.1f} s, on {summary["ranks"]} rank(s).</p>
<div class="pictures">{_images(graphs)}</div>
<h2>Constants of the domain</h2>
{_table(("constant", "enclosure"), constants)}
<h2>Case</h2>
<pre>{escape(case_text(summary))}</pre>
</body>
</html>
"""
