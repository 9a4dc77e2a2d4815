"""Graphs of a run's history, and of a scaling study. Not collective."""

import io
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, LogLocator, NullFormatter

BLUE, ORANGE, GREEN, GREY = "#1f6fb2", "#d1600a", "#2a8a57", "#555555"


def _axes(title: str, xlabel: str, ylabel: str) -> Any:
    plot = Figure(figsize=(6.4, 4.2), layout="constrained").add_subplot()
    plot.set(title=title, xlabel=xlabel, ylabel=ylabel)
    return plot


def png(figure: Figure) -> bytes:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # of a user's name; the page has it as text too
        figure.savefig(picture := io.BytesIO(), format="png", dpi=130, bbox_inches="tight")
    return picture.getvalue()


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
    dofs = np.array([level["dofs"] for level in levels], dtype=float)
    gaps = np.array([max(level["upper"] - level["lower"], 1e-300) for level in levels])
    plot.loglog(dofs, gaps, "o-", color=BLUE, label="gap")
    span = np.array([min(dofs[0], dofs[-1] / 4), dofs[-1]])
    plot.loglog(span, gaps[-1] * (span / dofs[-1]) ** -rate, "--", color=GREY, label=f"optimal slope, −{rate:.3g}")
    allowances = [level["allowance"] or np.nan for level in levels]
    plot.loglog(dofs, allowances, ".:", color=GREEN, label="allowance for quadrature and rounding")
    return _against_unknowns(plot)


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
