"""The coordinate systems in which a deck may give its nodes. Angles are in degrees."""

from typing import NamedTuple

import numpy as np

from hpcocp.arrays import Floats
from hpcocp.errors import InputError

_IN_LINE = 1e-12  # the sine of an angle that rounding explains


class Frame(NamedTuple):
    """A right-handed Cartesian system."""

    origin: Floats
    axes: Floats  # a unit vector in each row

    @staticmethod
    def with_x_axis(name: str, origin: Floats, on_x: Floats, in_xy: Floats) -> "Frame":
        x, z = on_x - origin, np.cross(on_x - origin, in_xy - origin)
        if not np.linalg.norm(z) > _IN_LINE * np.linalg.norm(x) * np.linalg.norm(in_xy - origin):
            raise InputError(f"the three points of {name} lie on one line")
        x, z = x / np.linalg.norm(x), z / np.linalg.norm(z)
        return Frame(origin, np.array([x, np.cross(z, x), z]))

    @staticmethod
    def with_z_axis(name: str, origin: Floats, on_z: Floats, in_xz: Floats) -> "Frame":
        return Frame(origin, Frame.with_x_axis(name, origin, on_z, in_xz).axes[[1, 2, 0]])

    def placed(self, coordinates: Floats) -> Floats:
        """Return the global coordinates [point, axis] of local ones."""
        return self.origin + coordinates @ self.axes


def from_cylindrical(coordinates: Floats) -> Floats:
    """Return Cartesian coordinates for rows of the radius, the angle and the height."""
    from scipy.special import cosdg, sindg  # exact at right angles

    radius, angle, height = coordinates.T
    return np.column_stack([radius * cosdg(angle), radius * sindg(angle), height])


def from_spherical(coordinates: Floats) -> Floats:
    """Return Cartesian coordinates for rows of the radius, the angle from the z axis, and the angle round it."""
    height, distance, _ = from_cylindrical(coordinates).T
    return from_cylindrical(np.column_stack([distance, coordinates[:, 2], height]))
