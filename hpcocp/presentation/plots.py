"""Graphs of a run's residuals and history, and of a scaling study. Not collective."""

import io
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, LogLocator, NullFormatter

from hpcocp.presentation.digits import ends
from hpcocp.presentation.outputs import ShownOutput
from hpcocp.presentation.phrases import in_unit, shortened

MOST_NAMED, MOST_UPRIGHT, LONGEST_TICK = 40, 8, 14  # outputs that an axis names, and without turning; their letters
BLUE, ORANGE, GREEN, GREY = "#1f6fb2", "#d1600a", "#2a8a57", "#555555"


def _axes(title: str, xlabel: str, ylabel: str, size: tuple[float, float] = (6.4, 4.2)) -> Any:
    plot = Figure(figsize=size, layout="constrained").add_subplot()
    plot.set(title=title, xlabel=xlabel, ylabel=ylabel)
    return plot


def png(figure: Figure) -> bytes:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # of a user's name; the page has it as text too
        figure.savefig(picture := io.BytesIO(), format="png", dpi=130, bbox_inches="tight")
    return picture.getvalue()


def residuals(outputs: Sequence[ShownOutput]) -> Figure:
    """Plot the residuals of outputs that have one unit, with their intervals and their noise."""
    plot = _axes("Residuals", "", "", size=(11, 3.2))
    plot.set_ylabel(in_unit("output less target", shortened(outputs[0].unit, LONGEST_TICK)), parse_math=False)
    plot.use_sticky_edges = False  # leaves a margin around the bars
    places = np.arange(1, len(outputs) + 1)
    if any(noise := np.array([output.noise or 0 for output in outputs])):
        plot.bar(places, 2 * noise, bottom=-noise, width=1, color=GREY, alpha=0.15, label="± noise")
    plot.axhline(0, color=GREY, linewidth=0.8)
    lower, upper = np.array([ends(output.interval) for output in outputs]).T - [output.target for output in outputs]
    plot.vlines(places, lower, upper, color=ORANGE, linewidth=2, label="interval")
    plot.plot(places, [output.residual for output in outputs], "o", color=BLUE, markersize=4, label="computed")
    if len(outputs) <= MOST_NAMED:
        names = [shortened(output.name, LONGEST_TICK) for output in outputs]
        plot.set_xticks(places, names, parse_math=False, rotation=0 if len(outputs) <= MOST_UPRIGHT else 90)
    else:
        plot.set_xlabel("outputs with a target, in the order of the table")
    plot.figure.legend(loc="outside right center")
    return plot.figure


def bounds(levels: Sequence[Mapping[str, Any]]) -> Figure:
    """Plot the bounds on J* against the unknowns."""
    plot = _axes("The bounds close in on J*", "unknowns", "cost")
    dofs, lower, upper = ([level[key] for level in levels] for key in ("dofs", "lower", "upper"))
    plot.fill_between(dofs, lower, upper, color=BLUE, alpha=0.1)
    plot.semilogx(dofs, upper, "v-", color=ORANGE, label="upper bound")
    plot.semilogx(dofs, lower, "^-", color=BLUE, label="lower bound")
    return _against_unknowns(plot)


def gap(levels: Sequence[Mapping[str, Any]], rate: float) -> Figure:
    """Plot the gap against the unknowns, beside a line of slope −`rate`."""
    plot = _axes("The gap against the optimal slope", "unknowns", "upper − lower")
    dofs = [level["dofs"] for level in levels]
    _beside_a_slope(plot, dofs, [max(level["upper"] - level["lower"], 1e-300) for level in levels], "gap", rate)
    allowances = [level["allowance"] or np.nan for level in levels]
    plot.loglog(dofs, allowances, ".:", color=GREEN, label="allowance for quadrature and rounding")
    return _against_unknowns(plot)


def widest_output(levels: Sequence[Mapping[str, Any]], rate: float) -> Figure:
    """Plot the largest relative width of an output against the unknowns, beside a line of slope −`rate`."""
    plot = _axes("The widest output against the optimal slope", "unknowns", "relative width")
    dofs, widths = ([level[key] for level in levels] for key in ("dofs", "output_width"))
    _beside_a_slope(plot, dofs, widths, "widest output", rate)
    return _against_unknowns(plot)


def _beside_a_slope(plot: Any, dofs: Sequence[int], widths: Sequence[float], name: str, rate: float) -> None:
    plot.loglog(dofs, widths, "o-", color=BLUE, label=name)
    span = np.array([min(dofs[0], dofs[-1] / 4), dofs[-1]])
    plot.loglog(span, widths[-1] * (span / dofs[-1]) ** -rate, "--", color=GREY, label=f"optimal slope, −{rate:.3g}")


def _against_unknowns(plot: Any) -> Figure:
    low, high = plot.get_xlim()
    plot.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
    plot.xaxis.set(major_formatter=EngFormatter(sep=""), minor_formatter=NullFormatter())
    plot.legend()
    return plot.figure


def phases(seconds: Mapping[str, float]) -> Figure:
    """Plot a bar for the seconds of each phase."""
    plot = _axes("Time per phase", "seconds", "")
    ordered = sorted((value, name) for name, value in seconds.items() if name != "total")
    plot.bar_label(
        plot.barh([name for _, name in ordered], [value for value, _ in ordered], color=BLUE), fmt="%.2f", padding=3
    )
    plot.margins(x=0.12)
    return plot.figure


def efficiency(title: str, ranks: Sequence[int], rows: Sequence[Mapping[str, float]]) -> Figure:
    """Plot the parallel efficiency of each phase. `rows` has those of one run for each number of ranks."""
    plot = _axes(title, "ranks", "parallel efficiency")
    for phase in rows[0]:
        style = {"color": "black", "linewidth": 2.5} if phase == "total" else {"linewidth": 1}
        plot.semilogx(ranks, [row[phase] for row in rows], "o-", label=phase, **style)
    plot.set(xticks=ranks, xticklabels=ranks, ylim=(0, None))
    plot.minorticks_off()
    plot.legend(ncols=2)
    return plot.figure
