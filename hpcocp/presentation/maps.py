"""Drawing a scene. Not collective."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize, to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator

from hpcocp.arrays import Floats
from hpcocp.presentation.phrases import in_unit, shortened
from hpcocp.presentation.scenes import Panel, Scene

REST_OF_THE_PART, LINES = to_rgb("#d4d4d4"), to_rgb("#222222")
BELOW_THE_SCALE, ABOVE_THE_SCALE = "#9db4cc", "#e8735a"
LIGHT = np.array([-0.3, 0.6, 0.74])  # its direction in a view
SHADOW = 0.22  # the most by which a face that is turned from the light is darkened
CREASE = 0.8  # neighbouring pixels whose normals have a smaller product lie across an edge of the part
MOST_IN_A_LEGEND, LONGEST_NAME = 20, 40
ONE_VALUE = 1e-9  # values that differ by less, relatively, get one colour
ONE_SHADE = 0.1  # of a scale: values that are nearer to each other look alike
MUCH_OF_A_PICTURE = 0.4
TAIL = 0.03  # the share of the like values that a narrower scale may leave out at each end
ROOM = 0.25  # of its length: how far it goes on past an end that cuts values off
FLAT = 0.4  # of a panel's width: one that is lower is drawn wider
_ARROWS = {(False, False): "neither", (True, False): "min", (False, True): "max", (True, True): "both"}
_COLUMNS = 6  # of the layout, which rows of one, two or three panels divide
_LABEL_COLOURS = np.array(matplotlib.colormaps["tab20"].colors)[[*range(1, 20, 2), *range(0, 20, 2)]]
_LABEL_COLOURS = np.delete(_LABEL_COLOURS, [7, 17], axis=0)  # grey is for the rest of the part
Palette = Callable[[Floats], Floats]


def _panels(scene: Scene) -> list[Panel]:
    return [panel for row in scene.rows for panel in row]


def _shown_values(scene: Scene) -> Floats:
    values = np.concatenate([np.empty(0), *(panel.values.ravel() for panel in _panels(scene))])
    return values[np.isfinite(values)]


def is_blank(scene: Scene) -> bool:
    """Tell whether a picture would show nothing: one wall alone, zero, or one value all over the part."""
    if scene.name in ("mesh", "walls"):
        return scene.name == "walls" and len(scene.legend) == 1
    values = _shown_values(scene)
    if not values.any():
        return True
    fills_the_part = len(values) == sum(np.isfinite(panel.regions).sum() for panel in _panels(scene))
    return bool(fills_the_part and _is_one_value(float(values.min()), float(values.max())))


def _is_one_value(low: float, high: float) -> bool:
    return high - low <= ONE_VALUE * max(abs(low), abs(high))


def is_wide(scene: Scene) -> bool:
    """Tell whether a picture needs the page's whole width, for several panels or a flat one."""
    shapes = [panel.view.shape for panel in _panels(scene)]
    return len(shapes) > 1 or any(rows < FLAT * columns for rows, columns in shapes)


def draw(scene: Scene) -> Figure:
    """Draw a scene's panels, with a colour bar or a legend."""
    width = 11.0 if is_wide(scene) else 6.4
    heights = [_height(row, width - 1.4) + 0.6 for row in scene.rows]
    figure = Figure(figsize=(width, sum(heights) + 0.4), layout="constrained")
    figure.suptitle(shortened(scene.title, 2 * LONGEST_NAME), parse_math=False)
    grid = figure.add_gridspec(len(scene.rows), _COLUMNS, height_ratios=heights)
    scale = None if scene.legend else colour_scale(scene)
    for place, row in enumerate(scene.rows):
        span = _COLUMNS // len(row)
        for column, panel in enumerate(row):
            plot = figure.add_subplot(grid[place, column * span : (column + 1) * span])
            show(plot, panel, label_colours if scale is None else scale.to_rgba, scene.length_unit)
            _mark_sensors(plot, scene.sensors)
    if scale is None:
        _add_legend(figure, scene, columns=5 if is_wide(scene) else 3)
    else:
        _add_colour_bar(figure, scene, scale, aspect=7 * sum(heights))
    return figure


def _height(row: list[Panel], width: float) -> float:
    """Return the height of a row of that width, in inches."""
    steepest = max(panel.view.shape[0] / panel.view.shape[1] for panel in row)
    return min(steepest * (width / len(row) - 0.5), 4.0 if len(row) == 1 and not row[0].title else 3.0)


def colour_scale(scene: Scene) -> ScalarMappable:
    """Return the scale for all panels of a scene. A misfit's has zero in its middle."""
    values = _shown_values(scene)
    low, high = (float(values.min()), float(values.max())) if len(values) else (0.0, 0.0)
    size = max(abs(low), abs(high))
    if scene.name.startswith("misfit"):
        return ScalarMappable(Normalize(-size or -1, size or 1), "RdBu_r")
    colours = matplotlib.colormaps["viridis" if scene.name.startswith("state") else "plasma"]
    if _is_one_value(low, high):
        low, high = (min(low, 0), max(high, 0)) if size else (0, 1)
    elif narrower := scene.focus and _narrower_scale(scene.focus, values):
        low, high = narrower
        colours = colours.with_extremes(under=BELOW_THE_SCALE, over=ABOVE_THE_SCALE)
    return ScalarMappable(Normalize(low, high), colours)


def _narrower_scale(focus: tuple[float, float], values: Floats) -> tuple[float, float] | None:
    """Return the ends of a scale for the sets of interest, if the whole one gives them and much else one colour."""
    shade, middle = ONE_SHADE * np.ptp(values), sum(focus) / 2
    alike = values[np.abs(values - middle) < shade]
    if focus[1] - focus[0] > shade or len(alike) < MUCH_OF_A_PICTURE * len(values):
        return None
    low, high = np.quantile(alike, [TAIL, 1 - TAIL]).tolist()
    low, high = min(low, focus[0]), max(high, focus[1])
    if _is_one_value(low, high):
        return None
    # An end that is nearly the values' own gains little by cutting them off.
    least, most, span = float(values.min()), float(values.max()), high - low
    low = least if low - least < span else low - ROOM * span
    high = most if most - high < span else high + ROOM * span
    return low, high


def _add_colour_bar(figure: Figure, scene: Scene, scale: ScalarMappable, aspect: float) -> None:
    values = _shown_values(scene)
    below, above = bool((values < scale.norm.vmin).any()), bool((values > scale.norm.vmax).any())
    extend = _ARROWS[below, above]
    bar = figure.colorbar(scale, ax=figure.axes, shrink=0.8, aspect=aspect, panchor=False, extend=extend)
    bar.formatter.set_useOffset(False)
    text = shortened(scene.unit, LONGEST_NAME)
    if below or above:
        text = f"{text}\nvalues run from {values.min():.4g} to {values.max():.4g}".strip()
    bar.set_label(text, parse_math=False)


def _mark_sensors(plot: Any, sensors: Mapping[str, Sequence[float]]) -> None:
    are_named = len(sensors) <= MOST_IN_A_LEGEND
    halo = [withStroke(linewidth=2.5, foreground="white")]
    plot.set_autoscale_on(False)
    for name, place in sensors.items():
        plot.plot(*place, "o", color="white", markeredgecolor=LINES, markersize=5 if are_named else 3)
        if are_named:
            beside = {"xytext": (0, 6), "textcoords": "offset points", "ha": "center", "path_effects": halo}
            plot.annotate(shortened(name, LONGEST_NAME), place, parse_math=False, fontsize="small", **beside)


def label_colours(labels: Floats) -> Floats:
    return _LABEL_COLOURS[np.nan_to_num(labels).astype(int) % len(_LABEL_COLOURS)]


def _add_legend(figure: Figure, scene: Scene, columns: int) -> None:
    shown = list(scene.legend.items())[:MOST_IN_A_LEGEND]
    patches = [Patch(facecolor=label_colours(np.array(label)), edgecolor=LINES, linewidth=0.5) for label, _ in shown]
    more = f"the first {len(shown)} of {len(scene.legend)}" if len(scene.legend) > len(shown) else None
    legend = figure.legend(patches, ["name"] * len(shown), loc="outside lower center", ncols=columns, title=more)
    for text, (_, name) in zip(legend.get_texts(), shown, strict=True):
        text.set(text=shortened(name, LONGEST_NAME), parse_math=False, fontsize="small")
    figure.set_figheight(figure.get_figheight() + 0.25 * math.ceil(len(shown) / columns) + 0.2)


def show(plot: Any, panel: Panel, palette: Palette, length_unit: str = "") -> None:
    """Draw one panel into the axes `plot`."""
    view = panel.view
    rows, columns = view.shape
    (left, bottom), (right, top) = view.low, view.high
    aspect = (rows / columns) * (right - left) / (top - bottom) if view.is_stretched else 1
    plot.imshow(_coloured(panel, palette), origin="lower", extent=(left, right, bottom, top), aspect=aspect)
    plot.set_title(f"{panel.title} (stretched)" if view.is_stretched else panel.title, fontsize="medium")
    if panel.axes:
        for axis, name in zip((plot.xaxis, plot.yaxis), panel.axes, strict=True):
            axis.set_label_text(in_unit(name, shortened(length_unit, LONGEST_NAME)), parse_math=False)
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
        edges = bent | (regions != np.roll(regions, 1, axis))
        edges.swapaxes(0, axis)[0] = False  # rolling has set it beside the picture's far side
        darkness[edges] = 0.6
    return colours + darkness[..., None] * (LINES - colours)
