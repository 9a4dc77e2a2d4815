"""Drawing a scene. Not collective."""

import math
from collections.abc import Callable
from typing import Any

import matplotlib
import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize, to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from hpcocp.arrays import Floats
from hpcocp.presentation.scenes import Panel, Scene

REST_OF_THE_PART, LINES = to_rgb("#d4d4d4"), to_rgb("#222222")
LIGHT = np.array([-0.3, 0.6, 0.74])  # its direction in a view
SHADOW = 0.22  # the most by which a face that is turned from the light is darkened
CREASE = 0.8  # neighbouring pixels whose normals have a smaller product lie across an edge of the part
MOST_IN_A_LEGEND, LONGEST_NAME = 20, 40
ONE_VALUE = 1e-9  # values that differ by less, relatively, get one colour
_COLUMNS = 6  # of the layout, which rows of one, two or three panels divide
_LABEL_COLOURS = np.array(matplotlib.colormaps["tab20"].colors)[[*range(1, 20, 2), *range(0, 20, 2)]]
_LABEL_COLOURS = np.delete(_LABEL_COLOURS, [7, 17], axis=0)  # grey is for the rest of the part
Palette = Callable[[Floats], Floats]


def draw(scene: Scene) -> Figure:
    """Draw a scene's panels, with a colour bar or a legend."""
    is_single = sum(map(len, scene.rows)) == 1
    width = 6.4 if is_single else 11.0
    heights = [_height(row, width - 1.4) + 0.6 for row in scene.rows]
    figure = Figure(figsize=(width, sum(heights) + 0.4), layout="constrained")
    figure.suptitle(_short(scene.title, 2 * LONGEST_NAME), parse_math=False)
    grid = figure.add_gridspec(len(scene.rows), _COLUMNS, height_ratios=heights)
    scale = None if scene.legend else colour_scale(scene)
    for place, row in enumerate(scene.rows):
        span = _COLUMNS // len(row)
        for column, panel in enumerate(row):
            plot = figure.add_subplot(grid[place, column * span : (column + 1) * span])
            show(plot, panel, label_colours if scale is None else scale.to_rgba)
    if scale is None:
        _add_legend(figure, scene, columns=3 if is_single else 5)
    else:
        figure.colorbar(scale, ax=figure.axes, shrink=0.8, aspect=7 * sum(heights), panchor=False)
    return figure


def _height(row: list[Panel], width: float) -> float:
    """Return the height of a row of that width, in inches."""
    steepest = max(panel.view.shape[0] / panel.view.shape[1] for panel in row)
    return min(steepest * (width / len(row) - 0.5), 4.0 if len(row) == 1 and not row[0].title else 3.0)


def colour_scale(scene: Scene) -> ScalarMappable:
    """Return the scale for all panels of a scene. A misfit's has zero in its middle."""
    values = np.concatenate([panel.values.ravel() for row in scene.rows for panel in row])
    low, high = (np.nanmin(values), np.nanmax(values)) if np.isfinite(values).any() else (0.0, 0.0)
    size = max(abs(low), abs(high))
    if scene.name.startswith("misfit"):
        return ScalarMappable(Normalize(-size or -1, size or 1), "RdBu_r")
    if high - low <= ONE_VALUE * size:
        low, high = (min(low, 0), max(high, 0)) if size else (0, 1)
    return ScalarMappable(Normalize(low, high), "viridis" if scene.name == "state" else "plasma")


def label_colours(labels: Floats) -> Floats:
    return _LABEL_COLOURS[np.nan_to_num(labels).astype(int) % len(_LABEL_COLOURS)]


def _add_legend(figure: Figure, scene: Scene, columns: int) -> None:
    shown = list(scene.legend.items())[:MOST_IN_A_LEGEND]
    patches = [Patch(facecolor=label_colours(np.array(label)), edgecolor=LINES, linewidth=0.5) for label, _ in shown]
    more = f"the first {len(shown)} of {len(scene.legend)}" if len(scene.legend) > len(shown) else None
    legend = figure.legend(patches, ["name"] * len(shown), loc="outside lower center", ncols=columns, title=more)
    for text, (_, name) in zip(legend.get_texts(), shown, strict=True):
        text.set(text=_short(name, LONGEST_NAME), parse_math=False, fontsize="small")
    figure.set_figheight(figure.get_figheight() + 0.25 * math.ceil(len(shown) / columns) + 0.2)


def _short(name: str, most: int) -> str:
    name = name.encode(errors="replace").decode()
    return name if len(name) <= most else name[: most - 1] + "…"


def show(plot: Any, panel: Panel, palette: Palette) -> None:
    """Draw one panel into the axes `plot`."""
    view = panel.view
    rows, columns = view.shape
    (left, bottom), (right, top) = view.low, view.high
    aspect = (rows / columns) * (right - left) / (top - bottom) if view.is_stretched else 1
    plot.imshow(_coloured(panel, palette), origin="lower", extent=(left, right, bottom, top), aspect=aspect)
    plot.set_title(f"{panel.title} (stretched)" if view.is_stretched else panel.title, fontsize="medium")
    if panel.axes:
        plot.set(xlabel=panel.axes[0], ylabel=panel.axes[1])
        plot.xaxis.set_major_locator(MaxNLocator(max(2, round(4 * min(columns / rows, 1)))))
        plot.yaxis.set_major_locator(MaxNLocator(max(2, round(4 * min(rows / columns, 1)))))
        plot.tick_params(labelsize="small")
        return
    plot.set_axis_off()
    for name, direction in zip("xyz", view.basis[:, :2], strict=True):
        arrow = {"arrowstyle": "<-", "shrinkA": 1, "shrinkB": 0, "linewidth": 0.8}
        corner = {"xy": (0.02, 0.08), "xycoords": "axes fraction", "textcoords": "offset points"}
        plot.annotate(name, xytext=28 * direction, arrowprops=arrow, ha="center", va="center", **corner)


def _coloured(panel: Panel, palette: Palette) -> Floats:
    """Return the shaded image [row, column, RGB], with the edges of the part, its regions and its mesh."""
    colours = np.where(np.isfinite(panel.values)[..., None], palette(panel.values)[..., :3], REST_OF_THE_PART)
    normals, regions = np.nan_to_num(panel.normals), np.nan_to_num(panel.regions, nan=-1)
    if not panel.axes:
        colours *= 1 - SHADOW * (1 - normals @ LIGHT).clip(0, 1)[..., None]
    colours[regions < 0] = 1
    darkness = np.zeros(regions.shape)
    if panel.from_an_edge is not None:
        darkness = 0.55 * (0.9 - np.nan_to_num(panel.from_an_edge, nan=1)).clip(0, 1)
    for axis in (0, 1):
        bent = (regions >= 0) & (np.sum(normals * np.roll(normals, 1, axis), axis=2) < CREASE)
        darkness[bent | (regions != np.roll(regions, 1, axis))] = 0.6
    return colours + darkness[..., None] * (LINES - colours)
