"""The discrete optimality system of each cost, as far as it is linear. Each kind is one file."""

from hpcocp.bounds.certificate import Lift
from hpcocp.problem.problem import Problem
from hpcocp.problem.terms.energy import EnergyTerm
from hpcocp.problem.terms.flux import FluxTerm
from hpcocp.solvers.kkt.energy_system import EnergySystem
from hpcocp.solvers.kkt.flux_system import FluxSystem
from hpcocp.solvers.kkt.gradient_system import GradientSystem
from hpcocp.solvers.kkt.system import System
from hpcocp.solvers.kkt.tracking_system import TrackingSystem
from hpcocp.solvers.optimisation.control_points import ControlPoints


def system_for(problem: Problem) -> type[System]:
    """The last serves any cost. The others are faster, or sharper, for one term."""
    match problem.lone_term:
        case EnergyTerm():
            return EnergySystem
        case FluxTerm() as term if term.is_in_energy(problem.state.operator):
            return FluxSystem
        case FluxTerm() as term if term.weight.is_one and term.weight.everywhere:
            return GradientSystem
    return TrackingSystem


def optimality_system(points: ControlPoints, lift: Lift = Lift.BOUNDARY) -> System:
    """Collective."""
    return system_for(points.assembly.problem)(points, points.assembly.discrete.liftings[lift])
