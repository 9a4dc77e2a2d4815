"""Which views of a solution a report shows, and what lies in them. All collective."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain

import numpy as np

from hpcocp.adaptivity.plot_data import misfit_name
from hpcocp.arrays import Floats, Integers, Mask
from hpcocp.expressions import bernstein
from hpcocp.mesh.mesh import INTERIOR
from hpcocp.parallel.collective import Comm, anywhere, largest, smallest
from hpcocp.presentation import surfaces
from hpcocp.presentation.drawn_cells import DrawnCells
from hpcocp.presentation.phrases import shortened
from hpcocp.presentation.raster import Pixels, View, rasterise
from hpcocp.problem.data import Subset
from hpcocp.storage.folder import MISFIT_PICTURES
from hpcocp.storage.solution import Solution

PLANE_PIXELS, SURFACE_PIXELS, SECTION_PIXELS = 800, 560, 380
MARGIN = 0.02  # of a picture's size, around it
RIM = 0.018  # of the longer side of a planar part: the width of the strip that shows a wall
SURROUNDINGS = 0.75  # of a set's size: how much of the part is shown on each side of it
CLOSER = 0.7  # of its size: the surface is cropped to a set only if that leaves less
LONGEST_LIST = 50  # letters of the outputs' names in a title
RANGE_DEGREE = 2  # of the lattice on which the state's range on a set is sampled
MOST_SETS_CUT = 3  # in the pictures of the whole part
EYE = np.array([0.5, -0.7, 0.51])  # the two views of the surface are from here and from the opposite side
_POWERS = {1: "", 2: "²", 3: "³"}
Colouring = Callable[[Pixels], Floats]


@dataclass(frozen=True)
class Annotations:
    """What the pictures take from a run's summary."""

    state_unit: str = ""
    length_unit: str = ""
    total_unit: str = ""  # of the amplitudes, if all are normalised
    misfit_units: Mapping[str, str] = field(default_factory=dict)  # by term
    sensors: Mapping[str, Sequence[float]] = field(default_factory=dict)  # the place of each
    averaged: Sequence[str] = ()  # the outputs that are means or integrals
    has_control: bool = True

    def density_unit(self, dimension: int) -> str:
        """Return the unit of the control on a set of that dimension, if it is known."""
        if not (self.total_unit and self.length_unit):
            return ""
        return f"{self.total_unit} per {self.length_unit}{_POWERS[dimension]}"


@dataclass(frozen=True, eq=False)
class Panel:
    """One view, as images [row, column]."""

    title: str
    view: View
    axes: str  # the names of the two, if it lies along them
    values: Floats  # NaN off the set on which they live
    normals: Floats  # [row, column, direction], NaN beside the part
    regions: Floats
    from_an_edge: Floats | None  # if the mesh is drawn


@dataclass(frozen=True, eq=False)
class Scene:
    name: str  # of its file
    title: str
    rows: list[list[Panel]]
    legend: Mapping[int, str] = field(default_factory=dict)  # if the values are labels
    unit: str = ""  # of the values
    length_unit: str = ""
    focus: tuple[float, float] | None = None  # the values' range on the sets that the case is about
    sensors: Mapping[str, Sequence[float]] = field(default_factory=dict)  # to be marked in a plane


class Scenes:
    """The pictures of a solution."""

    def __init__(self, comm: Comm, solution: Solution, annotations: Annotations | None = None) -> None:
        self._comm, self._solution, self._annotations = comm, solution, annotations or Annotations()
        self._drawn = DrawnCells(comm, solution.placed)
        self._box = surfaces.bounding_box(comm, self._drawn.vertices)
        self._boundary = solution.facet_labels != INTERIOR

    def all(self) -> Iterator[Scene]:
        """Yield the scenes of a report, with those of the design first."""
        for scene in chain(self._of_the_design(), self._of_the_state(), self._of_the_mesh()):
            yield replace(scene, length_unit=self._annotations.length_unit)

    def _of_the_design(self) -> Iterator[Scene]:
        solution = self._solution
        for name, support in solution.supports.items():
            if name in solution.functions and self._annotations.has_control:
                title = "Control on the boundary" if support.on_facets else "Control"
                scene = self.of_function(name, support, name.replace("_", "-"), title)
                yield replace(
                    scene, unit=self._annotations.density_unit(solution.vertices.shape[2] - support.on_facets)
                )
        terms = [label for label in solution.observed if misfit_name(label) in solution.functions]
        for label, picture in zip(terms, MISFIT_PICTURES, strict=False):
            title = f"Misfit of the term {label}"
            scene = self.of_function(misfit_name(label), solution.observed[label], picture, title)
            yield replace(scene, unit=self._annotations.misfit_units.get(label, ""))

    def _of_the_state(self) -> Iterator[Scene]:
        """Yield the state on the whole part, and then on the outputs' sets alone, which get a scale of their own."""
        solution, annotations = self._solution, self._annotations
        focus = self._state_range(self._observed() or self._controlled())
        whole = self.of_function("state", None, "state", "State")
        sensors = annotations.sensors if solution.vertices.shape[2] == 2 else {}
        yield replace(whole, unit=annotations.state_unit, focus=focus, sensors=sensors)
        for names, subset in self._averaged():
            picture = "state-on-walls" if subset.on_facets else "state-in-regions"
            title = f"State on the outputs' sets: {shortened(', '.join(names), LONGEST_LIST)}"
            yield replace(self.of_function("state", subset, picture, title), unit=annotations.state_unit)

    def _of_the_mesh(self) -> Iterator[Scene]:
        yield self.of_regions()
        yield self.of_walls()

    def _controlled(self) -> list[Subset]:
        return list(self._solution.places) if self._annotations.has_control else []

    def _observed(self) -> list[Subset]:
        """Return the sets of the terms, and of the means and integrals."""
        of_terms = [subset for key, subset in self._solution.observed.items() if not key.startswith("outputs.")]
        return of_terms + [subset for _, subset in self._averaged()]

    def _averaged(self) -> Iterator[tuple[list[str], Subset]]:
        """Yield the means and integrals in regions with the union of their sets, and then those on walls."""
        sets = {name: self._solution.observed[f"outputs.{name}"] for name in self._annotations.averaged}
        for on_facets in (False, True):
            names = [
                name for name, each in sets.items() if each.on_facets == on_facets and not self._is_everywhere(each)
            ]
            if names:
                yield names, Subset(frozenset[int]().union(*(sets[name].labels for name in names)), on_facets)

    def _is_everywhere(self, subset: Subset) -> bool:
        return not subset.on_facets and not anywhere(self._comm, ~self._solution.mask(subset))

    def _state_range(self, subsets: Sequence[Subset]) -> tuple[float, float] | None:
        """Return the least and the largest sample of the state on these sets."""
        if not subsets:
            return None
        solution, extremes = self._solution, []
        for subset in subsets:
            simplices = solution.simplices(self._comm, solution.mask(subset))
            nodes = bernstein.nodes(simplices.dimension, RANGE_DEGREE)
            values = simplices.sample([solution.functions["state"]], nodes)
            extremes += [smallest(self._comm, values), largest(self._comm, values)]
        return min(extremes), max(extremes)

    def of_function(self, function: str, subset: Subset | None, name: str, title: str) -> Scene:
        return Scene(name, title, self._rows(partial(self._sampled, function, subset), subset))

    def of_regions(self) -> Scene:
        labels, names = self._solution.regions, self._solution.region_names
        rows = self._rows(lambda pixels: labels[pixels.cells].astype(float), None, with_mesh=True)
        return Scene("mesh", "Mesh and regions", rows, self._legend(labels, names, "domain"))

    def of_walls(self) -> Scene:
        labels = self._solution.facet_labels
        legend = self._legend(labels[self._boundary], self._solution.boundary_names, "all")

        def colouring(pixels: Pixels) -> Floats:
            return np.where(pixels.facets == surfaces.IN_THE_CELL, np.nan, labels[pixels.cells, pixels.facets])

        return Scene("walls", "Boundary parts", self._rows(colouring, Subset(frozenset(legend), True)), legend)

    def _legend(self, labels: Integers, named: Mapping[str, Sequence[int]], whole: str) -> dict[int, str]:
        """Name each label by its sets. An id is left out where a name holds the same set."""
        present = sorted(set[int]().union(*self._comm.allgather(np.unique(labels).tolist())))
        worded = {frozenset(own) for name, own in named.items() if name != whole and not name.isdigit()}
        shown = {n: own for n, own in named.items() if n != whole and not (n.isdigit() and frozenset(own) in worded)}
        rest = "the rest" if len(present) > 1 else whole
        return {label: ", ".join(name for name, own in shown.items() if label in own) or rest for label in present}

    def _sampled(self, function: str, subset: Subset | None, pixels: Pixels) -> Floats:
        solution = self._solution
        values = np.full(len(pixels.cells), np.nan)
        facets = None
        shown: Mask = np.ones(len(values), dtype=bool)
        if subset and subset.on_facets:
            shown = (pixels.facets != surfaces.IN_THE_CELL) & solution.mask(subset)[pixels.cells, pixels.facets]
            facets = pixels.facets[shown]
        elif subset:
            shown = solution.mask(subset)[pixels.cells]
        values[shown] = solution.sample(self._comm, function, pixels.cells[shown], facets, pixels.coordinates[shown])
        return values

    def _rows(self, colouring: Colouring, subset: Subset | None, with_mesh: bool = False) -> list[list[Panel]]:
        """Return the panels of `subset`, or else of the whole part, cut through the control and the observed sets."""
        solution, drawn, vertices = self._solution, self._drawn, self._drawn.vertices
        on_facets = subset is not None and subset.on_facets

        def panel(title: str, surface: surfaces.Surface, view: View, axes: str) -> Panel:
            pixels = rasterise(self._comm, drawn.of_the_cells(surface), view)
            normals = np.stack([pixels.image(component) for component in pixels.normals.T], axis=2)
            regions = pixels.image(solution.regions[pixels.cells].astype(float))
            from_an_edge = pixels.image(pixels.from_an_edge) if with_mesh else None
            return Panel(title, view, axes, pixels.image(colouring(pixels)), normals, regions, from_an_edge)

        if vertices.shape[2] == 2:
            strip = RIM * (self._box[1] - self._box[0]).max() if on_facets else 0
            view = self._along_the_axes([0, 1], subset, PLANE_PIXELS, strip)
            rim = solution.mask(subset) if subset and on_facets else np.zeros_like(self._boundary)
            return [[panel("", surfaces.plane(vertices, drawn.mask(rim), strip), view, "xy")]]

        def outside(title: str, shown: Mask) -> list[Panel]:
            surface = surfaces.boundary(vertices, drawn.mask(shown))
            sides = {f"{title}, from above": EYE, f"{title}, from below": -EYE}
            panels = [panel(side, surface, self._seen_from(eye, surface, subset), "") for side, eye in sides.items()]
            return [each for each in panels if np.isfinite(each.values).any()]

        def section(axis: int, height: float) -> Panel:
            view = self._along_the_axes([other for other in range(3) if other != axis], subset, SECTION_PIXELS)
            name = "xyz"[axis]
            title = f"{name} = {_coordinate_text(height, *(end[axis] for end in self._box))}"
            return panel(title, surfaces.section(vertices, axis, height), view, "xyz".replace(name, ""))

        rows = [outside("surface", self._boundary)]
        if subset and on_facets:  # it may line a cavity
            return [rows[0] or outside("its facets alone", solution.mask(subset))]
        for cuts in self._cuts([subset] if subset else [*self._controlled(), *self._observed()]):
            rows.append([section(axis, height) for axis, height in cuts])
        return [row for row in rows if row]

    def _cuts(self, subsets: list[Subset]) -> list[list[tuple[int, float]]]:
        """Return, for each set of cells, a plane across each axis, unless an earlier set has that plane."""
        solution, drawn = self._solution, self._drawn
        found = []
        seen: set[tuple[int, float]] = set()
        masks = [solution.mask(subset) for subset in dict.fromkeys(subsets) if not subset.on_facets]
        for mask in masks[:MOST_SETS_CUT] or [np.ones(len(solution.vertices), dtype=bool)]:
            corners = drawn.vertices[drawn.mask(mask)]
            cuts = [(axis, surfaces.section_height(self._comm, corners, axis)) for axis in range(3)]
            found.append([cut for cut in cuts if cut not in seen])
            seen.update(cuts)
        return found

    def _along_the_axes(self, axes: list[int], subset: Subset | None, pixels: int, strip: float = 0) -> View:
        """Return the view of a plane of two axes. A small set is shown with its surroundings only."""
        low, high = (end[axes] for end in self._box)
        if subset and not subset.on_facets:
            low, high = self._around(subset, np.eye(len(self._box[0]))[:, axes], low, high)
        border = 2 * MARGIN * (high - low).min() + strip
        basis = np.eye(3)[:, [*axes, *({0, 1, 2} - set(axes))]]
        return View(basis, low - border, high + border, pixels)

    def _around(self, subset: Subset, directions: Floats, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        """Narrow a picture's corners, along its two `directions` [axis, direction], to a set and its surroundings."""
        vertices, mask = self._drawn.vertices, self._drawn.mask(self._solution.mask(subset))
        corners = surfaces.boundary(vertices, mask).corners if subset.on_facets else vertices[mask]
        first, last = surfaces.bounding_box(self._comm, corners @ directions)
        room = SURROUNDINGS * (last - first).max()
        return np.maximum(low, first - room), np.minimum(high, last + room)

    def _seen_from(self, eye: Floats, surface: surfaces.Surface, subset: Subset | None) -> View:
        right = np.cross([0, 0, 1], eye)
        basis = np.column_stack([right, np.cross(eye, right), eye])
        basis /= np.linalg.norm(basis, axis=0)
        low, high = surfaces.bounding_box(self._comm, surface.corners @ basis[:, :2])
        if subset:
            first, last = self._around(subset, basis[:, :2], low, high)
            if (last - first).max() < CLOSER * (high - low).max():
                low, high = first, last
        border = MARGIN * (high - low).max()
        return View(basis, low - border, high + border, SURFACE_PIXELS)


def _coordinate_text(height: float, low: float, high: float) -> str:
    """Write a height to a thousandth of the part's size, however far that lies from the origin."""
    return f"{round(height, 3 - int(np.ceil(np.log10(high - low)))) + 0.0:.12g}"
