"""Signs that the coordinates of samples are in another unit than the mesh. All collective."""

import math

import numpy as np

from hpcocp.arrays import Floats
from hpcocp.errors import InputError
from hpcocp.mesh.location import describe_point
from hpcocp.mesh.mesh import Mesh
from hpcocp.sampling.samples import ROUNDED, Samples

WIDER, NARROWER = 8, 200  # times the mesh; a patch may well be much smaller than the part
ALIKE = 3  # times: a table that states its unit, and is within this of the mesh in size, has the mesh's unit
MATCH = 0.05  # of the mesh's size: two boxes whose sides are so close are the same
_RATIOS = (10, 100, 1e3, 1e4, 1e6, 1e9, 25.4, 1 / 0.0254, 304.8, 1 / 0.3048)  # between usual units


def require_same_unit(
    mesh: Mesh, samples: Samples, factor: float, mesh_scale: float, unit: tuple[str, float] | None
) -> None:
    """Refuse samples that seem to be in another unit, once multiplied by `factor`. `unit` has its length in metres."""
    sign, better = sign_of_another_unit(mesh, samples)
    # A mesh without a scale may be in any unit, so also in the table's.
    may_share_it = mesh_scale == 1 and not sign and 1 / ALIKE < _relative_size(mesh, samples) < ALIKE
    if unit and not math.isclose(unit[1], factor) and not may_share_it:
        sign, better = f"its coordinates are in {unit[0]}", better or unit[1] / factor
    if sign:
        low, high = (end[samples.axes] for end in mesh.extent())
        first = f"set scale = {better * factor:g} to convert them" if better else "set `scale` to convert them"
        raise InputError(
            f"{sign}: times {factor:g}, they lie from {describe_point(samples.low)} to {describe_point(samples.high)}, "
            f"and the mesh from {describe_point(low)} to {describe_point(high)}; {first}, "
            f"or scale = {factor:g} if they are right"
        )


def sign_of_another_unit(mesh: Mesh, samples: Samples) -> tuple[str | None, float | None]:
    """Return such a sign in words, and the usual factor with which the samples would fill the mesh's box, if any."""
    size, boxes = _relative_size(mesh, samples), _boxes(mesh, samples)
    theirs, own = boxes[:2], boxes[2:]
    for ratio in (*_RATIOS, *(1 / each for each in _RATIOS)):
        if np.abs(ratio * theirs - own).max() <= MATCH * math.dist(*own):
            return "its coordinates seem to be in another unit", ratio
    if not 1 / NARROWER < size < WIDER or np.any(theirs[0] > own[1]) or np.any(theirs[1] < own[0]):
        return "its coordinates may be in another unit, or have another origin", None
    return None, None


def lies_within(mesh: Mesh, samples: Samples) -> bool:
    """Tell whether the samples lie within the mesh's bounding box."""
    low, high, least, most = _boxes(mesh, samples)
    return bool(max((least - low).max(), (high - most).max()) <= MATCH * math.dist(least, most))


def _boxes(mesh: Mesh, samples: Samples) -> Floats:
    """Return two corners [corner, axis] of the samples' box and two of the mesh's, along the axes of their spread."""
    sizes = samples.high - samples.low
    corners = np.array([samples.low, samples.high, *(end[samples.axes] for end in mesh.extent())])
    return corners[:, sizes >= ROUNDED * sizes.max()]


def _relative_size(mesh: Mesh, samples: Samples) -> float:
    low, high, least, most = _boxes(mesh, samples)
    return math.dist(low, high) / math.dist(least, most)
