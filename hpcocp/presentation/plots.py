"""Pictures of a run. Not collective."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, LogLocator, MaxNLocator, NullFormatter
from matplotlib.tri import Triangulation
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from hpcocp.presentation.section import Section
from hpcocp.storage.folder import commit, partial_name, writing

BLUE, ORANGE, GREEN, GREY = "#1f6fb2", "#d1600a", "#2a8a57", "#555555"


def axes(title: str, xlabel: str, ylabel: str, size: tuple[float, float] = (6.4, 4.2)) -> Any:
    plot = Figure(figsize=size, layout="constrained").add_subplot()
    plot.set(title=title, xlabel=xlabel, ylabel=ylabel)
    return plot


def save(figure: Figure, path: Path) -> None:
    with writing(path):
        figure.savefig(partial_name(path), format="png", dpi=130, bbox_inches="tight")
        commit(partial_name(path), path)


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


def _plane(section: Section, title: str) -> Any:
    plot = axes(title + section.caption, *section.axes)
    extent = np.ptp(section.triangles.reshape(-1, 2), axis=0)
    plot.set_aspect("equal" if extent.max() < 8 * extent.min() else "auto")
    plot.xaxis.set_major_locator(MaxNLocator(5))
    plot.margins(0.01)
    return plot


def _backdrop(plot: Any, section: Section) -> None:
    plot.add_collection(
        PolyCollection(list(section.triangles), facecolors="#e4e4e4", edgecolors="#e4e4e4", linewidths=0.3)
    )


def mesh(section: Section) -> Figure:
    plot = _plane(section, "Mesh and regions")
    width = min(0.6, 25 / np.sqrt(len(section.triangles)))
    cells = PolyCollection(
        list(section.triangles), array=section.regions % 9, cmap="Pastel1", edgecolors="#222222", linewidths=width
    )
    cells.set_clim(-0.5, 8.5)
    plot.add_collection(cells)
    plot.autoscale_view()
    return plot.figure


def field(section: Section, name: str, shown: Any) -> Figure:
    """`shown` selects the triangles on which the field lives."""
    plot = _plane(section, name.capitalize())
    if not np.all(shown):
        _backdrop(plot, section)
    corners, values = section.triangles[shown].reshape(-1, 2), section.fields[name][shown].ravel()
    if len(values):
        triangulation = Triangulation(*corners.T, np.arange(len(values)).reshape(-1, 3))
        colours = plot.tripcolor(
            triangulation, values, shading="gouraud", cmap="viridis" if name == "state" else "plasma"
        )
        plot.figure.colorbar(colours, ax=plot, shrink=0.8)
    plot.autoscale_view()
    return plot.figure


def boundary_control(section: Section, corners: Any, values: Any) -> Figure:
    """On facets [facet, corner, axis], with one value at each corner."""
    if corners.shape[2] == 2:
        plot = _plane(section, "Boundary control")
        _backdrop(plot, section)
        facets: Any = LineCollection(list(corners), array=values.mean(axis=1), cmap="plasma", linewidths=7)
        plot.add_collection(facets)
        plot.margins(0.04)
        plot.autoscale_view()
    else:
        plot = Figure(figsize=(6.4, 4.2), layout="constrained").add_subplot(projection="3d")
        plot.set(title="Boundary control", xlabel="x", ylabel="y", zlabel="z")
        facets = Poly3DCollection(corners, array=values.mean(axis=1), cmap="plasma")
        plot.add_collection3d(facets)
    plot.figure.colorbar(facets, ax=plot, shrink=0.8, pad=0.1)
    return plot.figure
