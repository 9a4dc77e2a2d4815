"""Which discrete optimality system serves a problem."""

from hpcocp.bounds.certificate import Lift
from hpcocp.problem.cost_terms.flux import FluxTerm
from hpcocp.problem.problem import Problem
from hpcocp.solvers.kkt.coupled_system import CoupledSystem
from hpcocp.solvers.kkt.energy_tracking import EnergySystem
from hpcocp.solvers.kkt.flux_tracking import FluxSystem
from hpcocp.solvers.kkt.system import OptimalitySystem
from hpcocp.solvers.optimisation.control_coupling import ControlCoupling


def system_for(problem: Problem) -> type[OptimalitySystem]:
    """Return the coupled system, unless the cost is the energy of a symmetric form, which eliminates the adjoint."""
    operator, term = problem.state.operator, problem.lone_term
    if operator.is_symmetric and problem.has_energy_identity:
        return EnergySystem
    if operator.is_symmetric and isinstance(term, FluxTerm) and term.is_in_energy(operator):
        return FluxSystem
    return CoupledSystem


def optimality_system(points: ControlCoupling, lift: Lift = Lift.BOUNDARY) -> OptimalitySystem:
    """Return the problem's system for one lifting. Collective."""
    return system_for(points.assembly.problem)(points, points.assembly.discrete.liftings[lift])
