"""The degree of each level, where the case leaves it open. All collective.

Degree 3 is the fastest on most problems. In 3D its cells are dear to cut at kinks, so a run there starts at 2.
"""

import math

from hpcocp.adaptivity.level_state import LevelState
from hpcocp.mesh.mesh import Mesh
from hpcocp.mesh.refinement import count_unknowns
from hpcocp.problem.settings import Settings
from hpcocp.quadrature.interval import Interval

USUAL, SMALL_START = 3, 30_000  # a run in 2D starts at this degree, if that gives at most so many unknowns
# By dimension and present degree: how many times too wide the gap must be for the next degree to pay.
WORTH_RAISING = {(2, 2): 3.0, (2, 3): 1000.0}
RESOLVED = 1e-4  # the relative gap below which a degree above the usual one can pay
ROOM = 2  # times as many unknowns must fit within max_dofs, since singularities will need refinement too


def first_degree(mesh: Mesh, settings: Settings) -> int:
    """Return the degree at which a run starts."""
    if not (settings.degree_is_free and settings.has_tolerance and mesh.dimension == 2):
        return settings.degree
    fits = count_unknowns(mesh, USUAL) <= min(SMALL_START, settings.max_dofs / ROOM)
    return USUAL if fits else settings.degree


def is_worth_raising(level_state: LevelState, interval: Interval, excess: float, settings: Settings) -> bool:
    """Tell whether the next degree pays more than refinement, for an interval that is `excess` times too wide."""
    mesh, degree = level_state.mesh, level_state.degree
    if not level_state.may_rise or excess <= WORTH_RAISING.get((mesh.dimension, degree), math.inf):
        return False
    is_resolved = degree < USUAL or interval.width < RESOLVED * interval.size
    return is_resolved and ROOM * count_unknowns(mesh, degree + 1) <= settings.max_dofs


def highest_degree_in_3d(problem) -> int:
    import os
    from hpcocp.problem.amplitudes import Amplitudes
    return int(os.environ.get("KMAX", 5 if isinstance(problem.control, Amplitudes) else 3))
