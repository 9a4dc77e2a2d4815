"""The paper's Algorithm 2: projected gradient steps on a discontinuous polynomial control. All collective.

The iterate is a polynomial z on each simplex of the support. The control is its pointwise projection Π(z).
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from hpcocp.arrays import Floats, Mask
from hpcocp.expressions import bernstein
from hpcocp.expressions.expression import ZERO, Expr, cellwise, polynomial, where
from hpcocp.problem.data import on_mesh
from hpcocp.solvers.kkt.system import OptimalitySystem
from hpcocp.solvers.optimisation.control_quadrature import SampledParabola
from hpcocp.solvers.optimisation.line_search import golden_section
from hpcocp.solvers.optimisation.outer_loops import exact_load
from hpcocp.solvers.proposal import Proposal, best_multipliers, projection, propose_for_control
from hpcocp.solvers.warm_start import WarmStart

SEARCHES = 4  # each on a shorter line, since one may be too coarse to see a minimum near zero


class ProjectedGradient:
    """The method on one mesh. An iterate z has Bernstein coefficients [simplex, function]."""

    def __init__(self, system: OptimalitySystem) -> None:
        self._system, self._points, self._assembly = system, system.points, system.assembly
        self._settings = system.assembly.problem.settings
        self._degree = self._settings.control_degree
        self._basis = bernstein.tabulate(self._degree, self._points.points)
        weighted = self._points.weights[:, None] * self._basis
        self._fit = weighted @ np.linalg.inv(self._basis.T @ weighted)  # the L² projection onto the polynomials
        self._data = self._assembly.load_vector(exact_load(system, ZERO))

    def iterates(self, start: WarmStart) -> Iterator[Proposal]:
        """Yield a proposal for the first control and for each later one."""
        points, settings = self._points, self._settings
        if start.control is not None:
            z = start.control[points.simplices.functions(self._degree)]
        else:
            first = on_mesh(settings.first_control, self._assembly.mesh)
            z = points.sample(first) * np.ones((len(points.simplices), len(self._basis))) @ self._fit
        for step in range(settings.gradient_steps + 1):
            yield self._proposal(z, step)
            if step == settings.gradient_steps:
                return
            with self._assembly.watch.phase("gradient"):
                next_z = self._step(z)
            if next_z is None:
                return
            z = next_z

    def _control(self, z: Floats) -> Floats:
        return self._points.projected(SampledParabola(z @ self._basis.T), self._points.limits)[0]

    def _half_gradient(self, control: Floats) -> Floats:
        """Return J_h′(v)/2 = p + α(v − u^d)."""
        system, points = self._system, self._points
        adjoint = system.adjoint_at_points(system.respond(self._data + points.load_vector(control)))
        return adjoint + points.alpha * (control - points.target)

    def _step(self, z: Floats) -> Floats | None:
        """Return the next iterate, or None once the control has settled."""
        points, settings = self._points, self._settings
        control = self._control(z)
        gradient = self._half_gradient(control)
        origin, direction = control @ self._fit, -2 * gradient @ self._fit

        def increase(length: float) -> float:
            """Return the change of J_h. That is quadratic, so the trapezoidal rule gives it without cancellation."""
            self._assembly.watch.poll()
            moved = self._control(origin + length * direction)
            return points.integral(moved - control, gradient + self._half_gradient(moved))

        longest = settings.longest_step or 1 / self._assembly.problem.control.smallest_alpha
        for _ in range(SEARCHES):
            length = golden_section(increase, longest, settings.search_steps)
            if descends := increase(length) < 0:
                break
            longest = length
        next_z = origin + length * direction if descends else z
        change = points.integral((self._control(next_z) - control) ** 2)
        tolerance = settings.gradient_tolerance
        settled = tolerance > 0 and change <= tolerance**2 * points.integral(control**2)
        return None if settled else next_z

    def _on_cells(self, z: Floats, rows: Mask | slice = slice(None)) -> Floats:
        size = len(bernstein.lattice(self._assembly.dimension, self._degree))
        coefficients = np.zeros((self._assembly.mesh.local_cells, size))
        simplices = self._points.simplices.subset(np.arange(len(z))[rows])
        coefficients[simplices.functions(self._degree)] = z[rows]
        return coefficients

    def _expression(self, z: Floats) -> Expr:
        facets, corners = self._points.simplices.facets, self._assembly.dimension + 1
        if facets is None:
            return polynomial(self._on_cells(z), self._degree)
        result = ZERO
        for i in range(corners):  # two facets of one cell have independent polynomials
            is_facet = cellwise(np.tile(np.arange(corners) == i, (self._assembly.mesh.local_cells, 1)))
            result = where(is_facet, polynomial(self._on_cells(z, facets == i), self._degree), result)
        return result

    def _proposal(self, z: Floats, step: int) -> Proposal:
        assembly, value = self._assembly, self._expression(z)
        unclipped = projection(self._points, value)(value)
        proposal = propose_for_control(self._system, assembly.controls.clipped(unclipped))
        multipliers = best_multipliers(self._points, proposal.solution.adjoint)
        certificate = replace(proposal.certificate, multipliers=multipliers, control=lambda *_: unclipped)
        solution = replace(proposal.solution, start=WarmStart(control=self._on_cells(z)))
        return Proposal(self._system, solution, certificate, step)
