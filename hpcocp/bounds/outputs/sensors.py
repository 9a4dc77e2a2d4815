"""Any number of sensors in a few expressions. A layer has at most one sensor on each cell."""

from collections.abc import Iterator, Mapping

import numpy as np

from hpcocp import rounding
from hpcocp.arrays import Floats, Integers, joined_ids
from hpcocp.discretisation.geometry import Geometry
from hpcocp.expressions.expression import ZERO, Expr, cellwise, coordinate, maximum
from hpcocp.parallel.collective import largest
from hpcocp.problem.outputs import Sensor

EFFORT = 0.1  # of the integrator, for each sensor's kink


def effort_for(count: int) -> float:
    """Return how hard the integrator may try on a function that holds so many sensors."""
    return max(EFFORT * count, 1.0)


def cells_of_sensors(geometry: Geometry, sensors: Mapping[int, Sensor]) -> tuple[Integers, Integers]:
    """Return pairs of a cell and a sensor's number, among which are all where its profile is not zero."""
    cells = geometry.cells
    hull = cells.placed.control_points
    # The true cells are off by their drifts, and by the errors in their displacements.
    slack = 2 * rounding.AGREEMENT * np.abs(hull).max(initial=0)
    if cells.curved_cells is not None:
        slack += cells.curved_cells.errors.max(initial=0)
    low, high = hull.min(axis=1) - slack, hull.max(axis=1) + slack
    found = []
    for sensor in sensors.values():
        centre, reach = np.array(sensor.centre), sensor.radius * (1 + rounding.AGREEMENT)
        near = np.flatnonzero(np.maximum(low[:, 0] - centre[0], centre[0] - high[:, 0]) <= reach)
        apart = np.maximum(np.maximum(low[near] - centre, centre - high[near]), 0)
        found.append(near[np.linalg.norm(apart, axis=1) <= reach])
    return joined_ids(found), np.repeat(np.array(list(sensors), dtype=np.int64), [len(each) for each in found])


def layers(geometry: Geometry, cells: Integers, owners: Integers) -> Iterator[tuple[Integers, Integers]]:
    """Divide pairs of a cell and a sensor's number into layers. Collective."""
    order = np.argsort(cells, kind="stable")
    cells, owners = cells[order], owners[order]
    depths = np.arange(len(cells)) - np.searchsorted(cells, cells)
    for depth in range(int(largest(geometry.mesh.comm, depths, -1)) + 1):
        yield cells[depths == depth], owners[depths == depth]


def on_cells(geometry: Geometry, cells: Integers, values: Floats, elsewhere: float = 0.0) -> Expr:
    """Return the function with these values on some cells."""
    everywhere = np.full(len(geometry.cells), elsewhere)
    everywhere[cells] = values
    return cellwise(everywhere)


def profile(geometry: Geometry, sensors: Mapping[int, Sensor], cells: Integers, owners: Integers) -> Expr:
    """Return the function that is, on each cell of a layer, the profile of its sensor.

    Each is scaled by a power of two to an integral near 1, so that all get the same relative accuracy.
    """
    table = np.zeros((max(sensors) + 1, geometry.dimension + 1))
    table[list(sensors)] = [(sensor.radius, *sensor.centre) for sensor in sensors.values()]
    radii, *centres = table[owners].T
    offsets = (coordinate(axis) - on_cells(geometry, cells, centre) for axis, centre in enumerate(centres))
    distance_squared = sum((offset**2 for offset in offsets), ZERO)
    heights = on_cells(geometry, cells, np.ldexp(1.0, -geometry.dimension * np.frexp(radii)[1]))
    return heights * maximum(1 - distance_squared / on_cells(geometry, cells, radii, 1.0) ** 2, 0) ** 2
