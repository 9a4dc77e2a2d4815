"""Drawing the pictures of a run that show something, and writing them with its HTML report."""

from pathlib import Path

from matplotlib.figure import Figure

from hpcocp.errors import InputError
from hpcocp.parallel.collective import Comm, collectively, on_root
from hpcocp.presentation import maps, plots
from hpcocp.presentation.amplitudes import amplitudes_of
from hpcocp.presentation.markup import Picture
from hpcocp.presentation.outputs import outputs_of, targeted_by_unit
from hpcocp.presentation.page import Pictures, page
from hpcocp.presentation.phrases import label
from hpcocp.presentation.scenes import Annotations, Scene, Scenes
from hpcocp.presentation.wording import misfit_unit
from hpcocp.storage import store
from hpcocp.storage.folder import REPORT, REPORT_FILES, RESULT, signed
from hpcocp.storage.own_files import OwnFiles
from hpcocp.storage.summary import Summary, read_summary

LEAST_RESIDUALS = 4  # fewer are taken in from their table
LEAST_SECONDS = 10  # nobody asks where the time of a shorter run went


def write_report(comm: Comm, folder: Path) -> Path:
    """Write the report and its pictures into a run's folder, and return the page's path. Collective."""
    latest = on_root(comm, lambda: read_summary(folder))
    if not latest.get("levels"):
        raise InputError(f"{folder}: this run has no finished level, so there is nothing to report")
    summary, solution = store.load(comm, folder / RESULT)
    if latest["levels"] == summary["levels"]:
        summary = latest  # it has the final times
    pictures = []
    for scene in Scenes(comm, solution, _annotations(summary)).all():
        with collectively(comm):
            if comm.rank == 0 and not maps.is_blank(scene):
                pictures.append(_picture(scene))
    on_root(comm, lambda: _write(folder, summary, pictures))
    return folder / REPORT


def _annotations(summary: Summary) -> Annotations:
    details = summary["output_details"] or {}
    are_totals = bool(amplitudes := amplitudes_of(summary)) and all(each.is_normalised for each in amplitudes)
    return Annotations(
        state_unit=label(summary, "state"),
        length_unit=label(summary, "length"),
        total_unit=label(summary, "amplitudes") if are_totals else "",
        misfit_units={term: misfit_unit(summary, term) for term in summary["norms"]},
        sensors={name: each["at"] for name, each in details.items() if each["kind"] == "sensor"},
        averaged=[name for name, each in details.items() if each["kind"] in ("mean", "integral")],
        has_control=not summary["evaluated"],
    )


def _picture(scene: Scene) -> Picture:
    listed = list(scene.legend.values()) or [each.title for row in scene.rows for each in row if each.title]
    description = f"{scene.title}: {'; '.join(listed)}" if listed else scene.title
    return Picture(scene.name, description, plots.png(maps.draw(scene)), maps.is_wide(scene))


def _write(folder: Path, summary: Summary, of_the_part: list[Picture]) -> None:
    pictures = Pictures(_residuals(summary), of_the_part, _history(summary))
    contents = {f"{picture.name}.png": picture.png for section in pictures for picture in section}
    contents[REPORT] = signed(page(summary, folder.resolve().name, pictures).encode(errors="replace"))
    own = OwnFiles(folder)
    own.require_free(contents)
    for name in REPORT_FILES:
        if name in contents:
            own.write(name, contents[name])
        else:
            own.remove(name)  # an earlier report may have had it


def _graph(name: str, figure: Figure, is_wide: bool = False) -> Picture:
    return Picture(name, figure.axes[0].get_title(), plots.png(figure), is_wide)


def _residuals(summary: Summary) -> list[Picture]:
    group = max(targeted_by_unit(outputs_of(summary)), key=len, default=[])
    return [_graph("residuals", plots.residuals(group), is_wide=True)] if len(group) >= LEAST_RESIDUALS else []


def _history(summary: Summary) -> list[Picture]:
    """Draw how the intervals closed, if there are several to compare, and where the time went."""
    rate, graphs = 2 * summary["degree"] / summary["dimension"], []
    if summary["evaluated"]:
        if len(levels := [level for level in summary["levels"] if level.get("output_width")]) > 1:
            graphs.append(_graph("gap", plots.widest_output(levels, rate)))
    elif len(levels := [level for level in summary["levels"] if level["upper"] is not None]) > 1:
        graphs += [_graph("bounds", plots.bounds(levels)), _graph("gap", plots.gap(levels, rate))]
    if summary["seconds"]["total"] >= LEAST_SECONDS:
        graphs.append(_graph("phases", plots.phases(summary["seconds"])))
    return graphs
