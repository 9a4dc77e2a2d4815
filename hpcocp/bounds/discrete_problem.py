"""A problem on one mesh, as the judge sees it. Solvers share it, so its arrays are read-only. All collective."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from hpcocp.arrays import Floats, frozen
from hpcocp.bounds.eigenvalues.friedrichs import Constants
from hpcocp.bounds.l2_error.constant_cache import CachedConstants, DualityCache
from hpcocp.bounds.lifting import Liftings
from hpcocp.bounds.outputs.functionals import OutputFunctionals
from hpcocp.bounds.outputs.sensors import effort_for
from hpcocp.discretisation.geometry import Measure
from hpcocp.discretisation.lagrange import Lagrange
from hpcocp.discretisation.raviart_thomas import RaviartThomas
from hpcocp.expressions.expression import Expr
from hpcocp.mesh.mesh import Mesh
from hpcocp.parallel.watch import Watch
from hpcocp.problem.amplitudes import Amplitudes, Profiles
from hpcocp.problem.constraints import Usage
from hpcocp.problem.control import ControlSpace
from hpcocp.problem.outputs import Sensor
from hpcocp.problem.problem import Problem
from hpcocp.quadrature.simplices import Simplices

COARSEST = 50  # cells; no mesh counts as resolving less than this one
FINEST_USAGE = 1e-14  # the relative accuracy of a constraint's integral that rounding still allows
WEAK = 0.01  # c_K c_Ω² or h_E c_Γ² below this takes up no residual


class DiscreteProblem:
    """The form, the data, the finite element spaces and the constants, by the names that the formulas use."""

    def __init__(
        self,
        problem: Problem,
        mesh: Mesh,
        constants: Constants,
        watch: Watch,
        inherited: Mapping[str, CachedConstants] | None = None,
    ) -> None:
        """Set the problem up on a mesh. `inherited` are the duality constants of meshes that this one refines."""
        self.problem, self.mesh, self.watch, self.comm = problem, mesh, watch, mesh.comm
        self.geometry = problem.state.geometry(mesh, watch)
        self.form = problem.state.operator.on(self.geometry)  # a(·,·)
        self.data = problem.state.data(mesh)  # z ↦ (f, z) + (g + h y_a, z)_ΓN
        self.states = Lagrange(self.geometry, problem.settings.degree)
        control = problem.control
        self.profiles = (
            Profiles(control.members, control.places, self.geometry) if isinstance(control, Amplitudes) else None
        )
        self.places = self.profiles.places if self.profiles else (control.places[0].on(self.geometry),)
        self.liftings = Liftings(problem, self.form, self.states, self.data)

        # Upper bounds on c_Ω and on c_Γ.
        self.friedrichs = constants.friedrichs.upper
        self.trace = constants.trace.upper if constants.trace else 0.0
        self.constants = {Measure.CELLS: self.friedrichs, Measure.NEUMANN: self.trace}
        self.floating = constants.floating
        self.mean_constants = self.constants  # for a function whose mean ⟨z⟩ is zero, or does not matter
        if self.floating:
            self.mean_constants = {each: min(c, self.floating.constants[each]) for each, c in self.constants.items()}
        self.dualities = DualityCache(problem, self.form, inherited or {})

        # 1/c_K and 1/h_E where these take up a residual, and zero where they are too weak to beat c_Ω and c_Γ.
        self._least_absorption = self.form.symmetric_part.least_absorption
        self.inverse_absorption = {
            measure: _inverse(least, self.constants[measure]) for measure, least in self._least_absorption.items()
        }

        # The rest only says how hard the integrator tries.
        self.effort = effort_for(sum(isinstance(output.quantity, Sensor) for output in problem.outputs))
        self.degree = problem.settings.degree
        self.highest_degree = max(self.degree, problem.settings.flux_degree)
        # The relative error in energy of a well resolved solution, and a hundredth of the relative gap that it leaves.
        self.resolution = max(mesh.global_cells, COARSEST) ** (-self.degree / mesh.dimension)
        # An error in the control's integral shifts the whole state, by the more the looser the domain is held.
        firmness = (self.mean_constants[Measure.CELLS] / self.friedrichs) ** 2
        self.usage_accuracy = max(0.01 * self.resolution * min(self.resolution, firmness), FINEST_USAGE)

    @property
    def controls(self) -> ControlSpace:
        """The space of a control that is a function, and so lies in one place."""
        assert self.profiles is None
        return self.places[0]

    @property
    def control_constant(self) -> float:
        """An upper bound on the c of ‖z‖_ω ≤ c|||z|||."""
        return self.constants[self.controls.measure]

    @cached_property
    def linear(self) -> Lagrange:
        return self.states if self.degree == 1 else Lagrange(self.geometry, 1)

    @cached_property
    def fluxes(self) -> RaviartThomas:
        return RaviartThomas(self.geometry, self.problem.settings.flux_degree)

    @cached_property
    def outputs(self) -> OutputFunctionals:
        return self.finer_outputs(1.0)

    def finer_outputs(self, finer: float) -> OutputFunctionals:
        """Return the outputs with integrals that are so many times finer than usual."""
        outputs, degree = self.problem.outputs, self.highest_degree
        with self.watch.phase("loads"):
            return OutputFunctionals(outputs, self.form, self.states, degree, self.resolution, finer)

    def local_weights(self, simplices: Simplices) -> Floats:
        """Return about what ‖r − r̄‖² is multiplied by in M², on some cells or facets of Γ_N. It enters no bound."""
        measure = Measure.CELLS if simplices.facets is None else Measure.NEUMANN
        least = simplices.pick(self.geometry.simplices[measure].spread(self._least_absorption[measure], self.mesh))
        constants = self.form.oscillation_constants(simplices)
        return constants / np.maximum(constants * least, 1)

    def usages(self, control: Expr) -> list[Usage]:
        """Enclose G(v) of each constraint, exactly as the judge will."""
        return self.controls.usages(control, self.usage_accuracy, self.degree)


def _inverse(least: Floats, constant: float) -> Floats:
    return frozen(np.divide(1, least, out=np.zeros_like(least), where=least * constant**2 >= WEAK))
