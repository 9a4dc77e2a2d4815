"""The outputs' targets, prices and limits, for a control that is a function. Nothing here enters a bound. Collective.

With its dual solution φ, an output is o + (ψ, v), where ψ = φ + d. So a limit is one more linear constraint on the
control, a target is one that gives way, and a price shifts the adjoint. Newton's own adjoint holds the terms alone.
"""

import copy

import numpy as np

from hpcocp.arrays import Floats, Mask
from hpcocp.bounds.certificate import Conflict
from hpcocp.bounds.lifting import Lifting
from hpcocp.errors import SolverError
from hpcocp.expressions.expression import ZERO, Expr
from hpcocp.parallel.collective import anywhere, largest, reduced
from hpcocp.solvers.limit_rows import LimitRows
from hpcocp.solvers.optimisation.control_coupling import ControlCoupling
from hpcocp.solvers.optimisation.control_quadrature import ControlQuadrature, SampledParabola
from hpcocp.solvers.optimisation.multipliers import Rows
from hpcocp.solvers.pde.assembly import Load
from hpcocp.solvers.pde.output_loads import OutputLoads
from hpcocp.solvers.pde.state import DiscreteState

YIELDING = 1e-7  # the compliance of limits that cannot be kept, relative to how far the free control would move them
CANCELLED = 1e-8  # the share of the control's heat, in a flow, that is only the solver's error
ROOM = 0.01  # of its excess, by which such a limit is moved beyond what can be reached


class OutputCoupling(ControlCoupling):
    """Its rows are the constraints, the limits and the targets. Those of the last two have G(v) = ±2(ψ, v)."""

    def __init__(self, plain: ControlCoupling, lifting: Lifting, margins: Floats | None) -> None:
        """Aim inside the limits by the `margins` [side, output]."""
        super().__init__(plain.assembly)
        assembly, outputs = self.assembly, self.assembly.problem.outputs
        self._plain, self._loads, self._first = plain, assembly.shared(OutputLoads), len(plain.limits)
        self._state = DiscreteState(assembly, lifting, assembly.fine_accuracy)
        self._seen = [k for k, output in enumerate(outputs) if output.weight or output.has_limits]
        self._influences = {k: self._sampled_influence(k) for k in self._seen}
        self.offset = self.sample(self._influence(self._loads.prices / 2))
        lifted = self._state.whole_state(np.zeros(assembly.space.size))
        self._of_the_lifting = self._loads.values(lifted, assembly.discrete.data.load)
        self._at_rest = self._outputs_of(ZERO, assembly.load(lifting.data.load, assembly.fine_accuracy))

        limits = self._that_see_the_control(self._within_reach(LimitRows.of(outputs, margins)))
        targeted = np.flatnonzero(self._loads.weights)
        # The limit of an output with a target acts on that one's compliance, since two rows with one ψ are singular.
        is_direct = self._loads.weights[limits.owners] == 0
        self._output_rows = LimitRows(
            np.append(limits.owners, targeted),
            np.append(limits.signs * is_direct, np.ones(len(targeted))),
            np.append(
                limits.limits - ~is_direct * limits.signs * self._loads.targets[limits.owners],
                self._loads.targets[targeted],
            ),
        )
        stretches = np.append(-limits.signs * ~is_direct, np.ones(len(targeted)))[:, None] * (
            self._output_rows.owners[:, None] == targeted
        )
        is_target = np.arange(len(stretches)) >= len(limits.owners)
        self._add(self, self._output_rows, 2 * stretches / self._loads.weights[targeted] @ stretches.T, is_target)

    def _add(self, points: ControlQuadrature, rows: LimitRows, compliances: Floats, is_free: Mask) -> None:
        pairs, count = list(zip(rows.owners.tolist(), rows.signs.tolist(), strict=True)), len(rows.owners)
        keys = [self.assembly.problem.outputs[k].key for k, _ in pairs]
        added = Rows(keys, np.zeros(count, dtype=bool), np.full(count, np.inf), compliances, is_free)
        weights = [self._influences[k] if sign == 1 else sign * self._influences[k] for k, sign in pairs]
        points.add_rows(added, weights, 2 * (rows.limits - rows.signs * self._at_rest[rows.owners]))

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

    def _sampled_influence(self, k: int) -> Floats:
        """Return ψ_k at the points. If φ and d cancel, as in a flow that the control cannot change, that is zero."""
        values = self.sample(self._influence(self._loads.only(k)))
        is_noise = (
            k in self.assembly.discrete.outputs.flows and largest(self.assembly.comm, np.abs(values), 0.0) < CANCELLED
        )
        return 0 * values if is_noise else values

    def _outputs_of(self, control: Expr, load: Load) -> Floats:
        """Return the outputs of a control whose `load` holds the data too. Only those that have rows are complete."""
        assembly = self.assembly
        found = self._of_the_lifting + self._loads.values(ZERO, self.controls.integrand(control))
        vector = assembly.load_vector(load) + self._state.boundary_load
        found[self._seen] += reduced(assembly.comm, np.array([self._loads.dual_of(k) @ vector for k in self._seen]))
        return found

    def _within_reach(self, limits: LimitRows) -> LimitRows:
        """Return the limits if some control keeps them. Otherwise note why none does, and move them until one does."""
        count, at_rest = len(limits.owners), SampledParabola(np.zeros((len(self.simplices), len(self.weights))))

        def multipliers_for(compliances: Floats, insist: bool) -> Floats:
            self._add(points := copy.copy(self._plain), limits, np.diag(compliances), np.zeros(count, dtype=bool))
            return points.projected(at_rest, points.limits, insist=insist)[2]

        try:
            if count:
                multipliers_for(np.zeros(count), insist=True)
            return limits
        except SolverError:
            reaches = np.array(
                [2 * self.integral(self._influences[k] ** 2 + at_rest.numerator) for k in limits.owners.tolist()]
            )
        compliances = np.where(reaches > 0, YIELDING * reaches, 1.0)
        of_constraints, of_limits = np.split(multipliers_for(compliances, insist=False), [self._first])
        self.conflict = Conflict(limits.slopes(of_limits, len(self._at_rest)), of_constraints)
        return limits._replace(limits=limits.limits + (1 + ROOM) * compliances * of_limits / 2)

    def _that_see_the_control(self, limits: LimitRows) -> LimitRows:
        """Leave out the others, as on a Dirichlet wall. One with no room to spare would have no central path."""
        comm = self.assembly.comm
        sees = np.array([anywhere(comm, self._influences[k] != 0) for k in limits.owners.tolist()], dtype=bool)
        return LimitRows(*(column[sees] for column in limits))

    def _of_rows(self, multipliers: Floats) -> Floats:
        return self._output_rows.slopes(multipliers[self._first :], len(self._at_rest))

    def slopes(self, multipliers: Floats) -> Floats:
        return self._loads.prices / 2 + self._of_rows(multipliers)

    def best_control(self, adjoint: Expr, multipliers: Floats) -> Expr:
        pressure = adjoint + self._influence(self._loads.prices / 2) + self._influence(self._of_rows(multipliers))
        return self.controls.minimiser(pressure, multipliers[: self._first])

    def exact_usages(self, control: Expr, load: Load) -> Floats:
        changes = self._outputs_of(control, load) - self._at_rest
        return np.append(
            super().exact_usages(control, load), 2 * self._output_rows.signs * changes[self._output_rows.owners]
        )
