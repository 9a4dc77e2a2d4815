"""The degree of each level, where the case leaves it open. All collective.

Degree 3 is the fastest on most problems. Its tetrahedra are dear to cut at kinks, so in 3D a run with a control that
is a function starts at 2.
"""

import math

from hpcocp.adaptivity.level_state import LevelState
from hpcocp.bounds.admit import Candidate
from hpcocp.bounds.discrete_problem import DiscreteProblem
from hpcocp.expressions.expression import Op, operations
from hpcocp.mesh.mesh import Mesh
from hpcocp.mesh.refinement import count_unknowns
from hpcocp.problem.amplitudes import Amplitudes
from hpcocp.problem.problem import Problem
from hpcocp.problem.settings import Settings
from hpcocp.quadrature.interval import Interval

USUAL, SMALL_START = 3, {2: 30_000, 3: 100_000}  # a run starts at this degree, if that gives at most so many unknowns
# By dimension and present degree: how many times too wide the gap must be for the next degree to pay.
WORTH_RAISING = {(2, 2): 3.0, (3, 2): 10.0, (2, 3): 1000.0}
RESOLVED = 1e-4  # the relative gap below which a degree above the usual one can pay in 2D
ROOM = 2  # times as many unknowns must fit within max_dofs, since singularities will need refinement too


def first_degree(problem: Problem, mesh: Mesh) -> int:
    """Return the degree at which a run starts."""
    settings = problem.settings
    has_kinks = mesh.dimension == 3 and not isinstance(problem.control, Amplitudes)
    if has_kinks or not (settings.degree_is_free and settings.has_tolerance):
        return settings.degree
    fits = count_unknowns(mesh, USUAL) <= min(SMALL_START[mesh.dimension], settings.max_dofs / ROOM)
    return USUAL if fits else settings.degree


def highest_degree(level_state: LevelState, discrete: DiscreteProblem, candidate: Candidate) -> int:
    """Return the degree up to which later levels may go. Kinks or jumps within tetrahedra keep it at the usual one."""
    residuals = candidate.state_residual(discrete), candidate.adjoint_residual_of_terms(discrete)
    functions = [part for each in residuals for part in (*each.load.values(), *discrete.form.conducted(each.gradient))]
    is_rough = discrete.mesh.dimension == 3 and {Op.STEP, Op.EXTERNAL} & operations(*functions)
    return min(level_state.highest_degree, USUAL) if is_rough else level_state.highest_degree


def has_room_to_rise(level_state: LevelState, degree: int, settings: Settings) -> bool:
    """Tell whether this mesh may get a degree."""
    return degree <= level_state.highest_degree and ROOM * count_unknowns(level_state.mesh, degree) <= settings.max_dofs


def is_worth_raising(level_state: LevelState, interval: Interval, excess: float, settings: Settings) -> bool:
    """Tell whether the next degree pays, for an interval that is `excess` times too wide."""
    dimension, degree = level_state.mesh.dimension, level_state.degree
    if excess <= WORTH_RAISING.get((dimension, degree), math.inf):
        return False
    is_resolved = degree < USUAL or interval.width < RESOLVED * interval.size
    return is_resolved and has_room_to_rise(level_state, degree + 1, settings)
