"""The outputs' targets, prices and limits, for a control that is a function. Nothing here enters a bound. Collective.

With its dual solution φ, an output is o + (ψ, v), where ψ = φ + d. So a limit is one more linear constraint on the
control, a target is one that gives way, and a price shifts the adjoint. Newton's own adjoint holds the terms alone.
"""

from dataclasses import replace

import numpy as np

from hpcocp.arrays import Floats
from hpcocp.bounds.certificate import Conflict
from hpcocp.bounds.lifting import Lifting
from hpcocp.errors import SolverError
from hpcocp.expressions.expression import ZERO, Expr
from hpcocp.parallel.collective import reduced
from hpcocp.solvers.limit_rows import LimitRows
from hpcocp.solvers.optimisation.control_coupling import ControlCoupling
from hpcocp.solvers.optimisation.control_quadrature import SampledParabola
from hpcocp.solvers.optimisation.multipliers import Rows
from hpcocp.solvers.pde.assembly import Load
from hpcocp.solvers.pde.output_loads import OutputLoads
from hpcocp.solvers.pde.state import DiscreteState

YIELDING = 1e-7  # the compliance of limits that cannot be kept, relative to how far the free control would move them
FAR = 1e200  # a limit that is never reached
ROOM = 0.01  # of its excess, by which such a limit is moved beyond what can be reached


class OutputCoupling(ControlCoupling):
    """Its rows are the constraints, the limits and the targets. Those of the last two have G(v) = ±2(ψ, v)."""

    def __init__(self, plain: ControlCoupling, lifting: Lifting, margins: Floats | None) -> None:
        """Aim inside the limits by the `margins` [side, output]."""
        super().__init__(plain.assembly)
        assembly, outputs = self.assembly, self.assembly.problem.outputs
        self._plain, self._loads, self._first = plain, assembly.shared(OutputLoads), len(plain.limits)
        self._state = DiscreteState(assembly, lifting, assembly.fine_accuracy)
        limits, targeted = LimitRows.of(outputs, margins), np.flatnonzero(self._loads.weights)
        self._all = rows = LimitRows(
            np.append(limits.owners, targeted),
            np.append(limits.signs, np.ones(len(targeted))),
            np.append(limits.limits, self._loads.targets[targeted]),
        )
        influences = {k: self.sample(self._influence(self._loads.only(k))) for k in dict.fromkeys(rows.owners.tolist())}
        self.offset = self.sample(self._influence(self._loads.prices / 2))

        self._of_the_lifting = self._loads.values(
            self._state.whole_state(np.zeros(assembly.space.size)), assembly.discrete.data.load
        )
        self._at_rest = self._outputs_of(ZERO, assembly.load(lifting.data.load, assembly.fine_accuracy))
        is_target = np.arange(len(rows.owners)) >= len(limits.owners)
        added = Rows(
            keys=[outputs[k].limit_key(sign) for k, sign in zip(rows.owners.tolist(), rows.signs, strict=True)],
            is_ball=np.zeros(len(is_target), dtype=bool),
            breadths=np.full(len(is_target), np.inf),
            compliances=np.append(np.zeros(len(limits.owners)), 2 / self._loads.weights[targeted]),
            is_free=is_target,
        )
        weights = [
            influences[k] if sign > 0 else -influences[k]
            for k, sign in zip(rows.owners.tolist(), rows.signs, strict=True)
        ]
        self.add_rows(added, weights, 2 * (rows.limits - rows.signs * self._at_rest))
        if len(limits.owners):
            self._make_room()

    @property
    def plain(self) -> ControlCoupling:
        return self._plain

    def _influence(self, slopes: Floats) -> Expr:
        """Return Σ γ_k ψ_k."""
        space = self.assembly.space
        if not slopes.any():
            return ZERO
        direct = self.assembly.discrete.outputs.direct(slopes)[self.controls.measure]
        return space.function(space.gather(self._loads.dual(slopes))) + direct

    def _outputs_of(self, control: Expr, load: Load) -> Floats:
        """Return each row's output for a control, whose `load` holds the data too."""
        assembly, owners = self.assembly, self._all.owners
        vector = assembly.load_vector(load) + self._state.boundary_load
        by_duals = reduced(assembly.comm, np.array([self._loads.dual_of(k) @ vector for k in owners.tolist()]))
        return by_duals + (self._of_the_lifting + self._loads.values(ZERO, self.controls.integrand(control)))[owners]

    def _make_room(self) -> None:
        """If no control keeps the limits, note why, and move them to where some control does."""
        at_rest = SampledParabola(np.zeros((len(self.simplices), len(self.weights))))
        limits, own_rows = np.where(self.rows.is_free, FAR, self.limits), self.rows
        is_limit = ~own_rows.is_free & (np.arange(len(limits)) >= self._first)
        self.rows = replace(own_rows, is_free=np.zeros_like(is_limit), compliances=np.zeros(len(limits)))
        try:
            self.projected(at_rest, limits)
        except SolverError:
            reaches = np.array([2 * self.integral(normal**2) for normal in self.normals(at_rest.numerator)])
            self.rows = replace(self.rows, compliances=np.where(reaches > 0, YIELDING * reaches, 1.0) * is_limit)
            _, _, multipliers = self.projected(at_rest, limits)
            self.limits = self.limits + (1 + ROOM) * self.rows.compliances * multipliers
            self.conflict = Conflict(self._of_rows(multipliers), multipliers[: self._first])
        self.rows = own_rows

    def _of_rows(self, multipliers: Floats) -> Floats:
        return self._all.slopes(multipliers[self._first :], len(self._loads.prices))

    def slopes(self, multipliers: Floats) -> Floats:
        return self._loads.prices / 2 + self._of_rows(multipliers)

    def best_control(self, adjoint: Expr, multipliers: Floats) -> Expr:
        pressure = adjoint + self._influence(self._loads.prices / 2) + self._influence(self._of_rows(multipliers))
        return self.controls.minimiser(pressure, multipliers[: self._first])

    def exact_usages(self, control: Expr, load: Load) -> Floats:
        changes = self._outputs_of(control, load) - self._at_rest
        return np.append(super().exact_usages(control, load), 2 * self._all.signs * changes)
