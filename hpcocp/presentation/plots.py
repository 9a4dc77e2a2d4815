"""Graphs of a run's history. Not collective."""

import io
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, LogLocator, NullFormatter

BLUE, ORANGE, GREEN, GREY = "#1f6fb2", "#d1600a", "#2a8a57", "#555555"


def axes(title: str, xlabel: str, ylabel: str, size: tuple[float, float] = (6.4, 4.2)) -> Any:
    plot = Figure(figsize=size, layout="constrained").add_subplot()
    plot.set(title=title, xlabel=xlabel, ylabel=ylabel)
    return plot


def png(figure: Figure) -> bytes:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # of a user's name; the page has it as text too
        figure.savefig(picture := io.BytesIO(), format="png", dpi=130, bbox_inches="tight")
    return picture.getvalue()


def bounds(levels: Sequence[Mapping[str, Any]]) -> Figure:
    plot = axes("The bounds close in on J*", "unknowns", "cost")
    dofs, lower, upper = ([level[key] for level in levels] for key in ("dofs", "lower", "upper"))
    plot.fill_between(dofs, lower, upper, color=BLUE, alpha=0.1)
    plot.semilogx(dofs, upper, "v-", color=ORANGE, label="upper bound")
    plot.semilogx(dofs, lower, "^-", color=BLUE, label="lower bound")
    return _against_unknowns(plot)


def gap(levels: Sequence[Mapping[str, Any]], rate: float) -> Figure:
    plot = axes("The gap against the optimal slope", "unknowns", "upper − lower")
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
    plot = axes("Time per phase", "seconds", "")
    ordered = sorted((value, name) for name, value in seconds.items() if name != "total")
    plot.bar_label(
        plot.barh([name for _, name in ordered], [value for value, _ in ordered], color=BLUE), fmt="%.2f", padding=3
    )
    plot.margins(x=0.12)
    return plot.figure
