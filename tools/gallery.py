"""Solve every built-in case, and write docs/gallery.md with its pictures.

Usage: tools/run python tools/gallery.py [--out DIR] [NAME...]
"""

import argparse
import io
from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image

import hpcocp
from hpcocp import examples
from hpcocp.presentation import maps
from hpcocp.presentation.digits import bracketed
from hpcocp.presentation.scenes import Scenes
from hpcocp.storage.result import solution_of

SETTINGS = {"solver.tolerance": 1e-4, "solver.max_dofs": 30_000}
COLOURS = 256  # of a picture, which keeps its file small
FLAT = 0.3  # a part lower than this, for its width, has its three views one above another
INTRODUCTION = """# Gallery

These are the built-in cases. `hpcocp examples NAME` prints one, and `hpcocp solve NAME` solves it. Each picture has the
optimal control, its state and the last mesh; in 3D, a section or the surface.

`tools/run python tools/gallery.py` makes this page. It refines to a tolerance of 1e-4, or to at most 30,000 unknowns.
"""


def picture(result: hpcocp.Result) -> Image.Image:
    scenes = {scene.name: scene for scene in Scenes(result.comm, solution_of(result, "state")).all()}
    control = scenes["control"].rows[-1][-1]
    rows, columns = control.view.shape
    if rows < FLAT * columns:
        shape, size = (3, 1), (7, 3 * (0.55 + 6 * rows / columns))
    else:
        shape, size = (1, 3), (9, 0.55 + 2.2 * min(rows / columns, 1))
    figure = Figure(figsize=size, layout="compressed")
    for plot, name in zip(figure.subplots(*shape), ("control", "state", "mesh"), strict=True):
        panels = [panel for row in scenes[name].rows for panel in row]
        panel = next((each for each in panels if each.title == control.title), panels[-1])
        scale = None if name == "mesh" else maps.colour_scale(scenes[name])
        maps.show(plot, panel, maps.label_colours if scale is None else scale.to_rgba)
        plot.set_title(", ".join(filter(None, (name, panel.title))), fontsize="medium")
        plot.set_axis_off()
        if scale is not None:
            bar = figure.colorbar(scale, ax=plot, shrink=0.9, aspect=20 if shape[0] == 1 else 6)
            bar.ax.tick_params(labelsize="small")
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=90, bbox_inches="tight")
    return Image.open(buffer).convert("RGB").quantize(COLOURS, dither=Image.Dither.NONE)


def entry(name: str, out: Path) -> str:
    problem = hpcocp.load_problem(name, SETTINGS)
    result = hpcocp.solve(problem)
    picture(result).save(out / "gallery" / f"{name}.png", optimize=True)
    summary = result.summary
    goal = " + ".join(term.describe() for term in problem.cost)
    reached = ", ".join(f"`{key}`" for key in result.active_limits) or "no limit"
    return f"""
## `{name}`

![The control, the state and the mesh of {name}](gallery/{name}.png)

- {examples.headline(name)}
- In {summary["dimension"]}D, with {goal}. The optimal control reaches {reached}.
- J\\* lies in {bracketed(summary["optimal_cost"])}, with {summary["dofs"]:,} unknowns of degree {summary["degree"]}.
"""


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path(__file__).parent.parent / "docs")
    parser.add_argument("names", nargs="*", default=examples.names(), help="by default all")
    options = parser.parse_args(arguments)
    (options.out / "gallery").mkdir(parents=True, exist_ok=True)
    entries = "".join(entry(name, options.out) for name in options.names)
    (options.out / "gallery.md").write_text(INTRODUCTION + entries, encoding="utf-8")


if __name__ == "__main__":
    main()
