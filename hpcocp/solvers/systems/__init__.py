"""The discrete optimality system of each cost, as far as it is linear. Each kind is one file."""

from hpcocp.bounds.certificate import Lift
from hpcocp.problem.problem import Problem
from hpcocp.problem.terms.energy import EnergyTerm
from hpcocp.problem.terms.flux import FluxTerm
from hpcocp.problem.terms.l2 import L2Term
from hpcocp.problem.terms.term import Term
from hpcocp.solvers.control_points import ControlPoints
from hpcocp.solvers.systems.energy import EnergySystem
from hpcocp.solvers.systems.flux import FluxSystem
from hpcocp.solvers.systems.gradient import GradientSystem
from hpcocp.solvers.systems.l2 import L2System
from hpcocp.solvers.systems.system import System

_SYSTEMS: dict[type[Term], type[System]] = {EnergyTerm: EnergySystem, FluxTerm: FluxSystem, L2Term: L2System}


def system_for(problem: Problem) -> type[System]:
    """The judge takes any sum of terms. These systems are for a single one."""
    (term,) = problem.cost
    if isinstance(term, FluxTerm) and not term.is_in_energy(problem.state.operator):
        return GradientSystem
    return _SYSTEMS[type(term)]


def optimality_system(points: ControlPoints, lift: Lift = Lift.BOUNDARY) -> System:
    """Collective."""
    return system_for(points.level.problem)(points, points.level.spaces.liftings[lift])
