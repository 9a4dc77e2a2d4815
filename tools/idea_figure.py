"""Draw the figure of docs/idea.md from a closed form and a small run.

Usage: tools/run python tools/idea_figure.py
"""

import argparse
import io
import tempfile
from pathlib import Path

import h5py
import numpy as np
from doc_tables import DOCS
from faults import EXACT
from gallery import COLOURS
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

import hpcocp

ROD_CELLS = 4
LSHAPE = {"mesh.cells": 4, "solver.degree": 2, "solver.tolerance": 0.002}
BLUE, ORANGE = "#1f5fa8", "#d9730d"


def draw_fluxes(plot: Axes) -> None:
    """Show both fluxes for −y″ = π² sin πx on a rod.

    In 1D, linear elements are exact at the nodes, and so is the linear flux that balances each cell's source.
    """
    nodes = np.linspace(0, 1, ROD_CELLS + 1)
    gradients = np.diff(np.sin(np.pi * nodes)) / np.diff(nodes)
    fluxes = np.pi * np.cos(np.pi * nodes)
    plot.stairs(gradients, nodes, baseline=None, color=BLUE, linewidth=2, label="the computed gradient")
    plot.plot(nodes, fluxes, color=ORANGE, linewidth=2, label="a flux in balance")
    ends, flux_at_ends = np.repeat(nodes, 2)[1:-1], np.repeat(fluxes, 2)[1:-1]
    plot.fill_between(
        ends, np.repeat(gradients, 2), flux_at_ends, color="0.8", linewidth=0, zorder=0, label="their distance"
    )
    x = np.linspace(0, 1, 200)
    plot.plot(x, np.pi * np.cos(np.pi * x), "k--", linewidth=1, label="the true flux, unknown")
    plot.set(title="Two fluxes bound the error", xlabel="position along a rod", ylabel="flux", ylim=(-4.2, 3.5))
    plot.legend(frameon=False, fontsize="small", loc="lower left")


def draw_intervals(plot: Axes, result: hpcocp.Result) -> None:
    levels = result.summary["levels"]
    numbers = range(len(levels))
    lower, upper = ([level[end] for level in levels] for end in ("lower", "upper"))
    plot.vlines(numbers, lower, upper, color="0.8", linewidth=6)
    plot.plot(numbers, upper, "v", color=ORANGE, label="upper bound")
    plot.axhline(EXACT, color="k", linestyle="--", linewidth=1, label="the optimal cost, unknown")
    plot.plot(numbers, lower, "^", color=BLUE, label="lower bound")
    plot.set_xticks(numbers, [level["dofs"] for level in levels])
    plot.set(title="Each mesh encloses the cost", xlabel="unknowns", ylabel="cost")
    plot.legend(frameon=False, fontsize="small")


def draw_mesh(plot: Axes, folder: Path) -> None:
    with h5py.File(folder / "result.h5") as file:
        points, cells = file["points"][:], file["cells"][:]
    plot.triplot(points[:, 0], points[:, 1], cells, color=BLUE, linewidth=0.4)
    plot.set(title="Refine where the gap arises", aspect="equal")
    plot.set_axis_off()


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    figure = Figure(figsize=(10.5, 3.3), layout="constrained")
    left, middle, right = figure.subplots(1, 3, width_ratios=[1.1, 1.1, 1])
    draw_fluxes(left)
    with tempfile.TemporaryDirectory() as scratch:
        lshape = Path(scratch, "lshape")
        draw_intervals(middle, hpcocp.solve(hpcocp.load_problem("lshape", LSHAPE), out=lshape))
        draw_mesh(right, lshape)
    for plot in (left, middle):
        plot.spines[["top", "right"]].set_visible(False)
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=100)
    Image.open(buffer).convert("RGB").quantize(COLOURS, dither=Image.Dither.NONE).save(DOCS / "idea.png", optimize=True)


if __name__ == "__main__":
    main()
