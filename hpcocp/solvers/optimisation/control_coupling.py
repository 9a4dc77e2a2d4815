"""The control at the points of a fixed rule, joined to the state's space. All collective.

Arrays are [simplex of the support, point]. Nothing here enters a bound.
"""

from collections.abc import Callable

import numpy as np

from hpcocp.arrays import Floats
from hpcocp.bounds.certificate import Conflict
from hpcocp.discretisation.dofmap import MatrixTerm
from hpcocp.discretisation.lagrange import Lagrange, basis_at
from hpcocp.expressions import bernstein
from hpcocp.expressions.expression import ZERO, Expr
from hpcocp.parallel.collective import anywhere, total
from hpcocp.problem.linear_functional import Integrand
from hpcocp.solvers.optimisation.control_quadrature import MULTIPLIER_ACCURACY, ControlQuadrature, SampledParabola
from hpcocp.solvers.pde.assembly import Assembly, Load

RAMP = 0.5  # a ramp's least width, as a share of the distance between a simplex's nodes
UNSETTLED = 0.25  # the share of the crossed simplices whose α must halve or double for the change to count


class ControlCoupling(ControlQuadrature):
    """The control's cost at the points, and the maps between values there and the state's space."""

    def __init__(self, assembly: Assembly, degree: int | None = None) -> None:
        """Take a rule that is exact for products of two polynomials of `degree`, by default the state's."""
        controls = assembly.controls
        super().__init__(controls, max(degree or 0, assembly.degree))
        self.assembly = assembly
        pull, alpha, kink = controls.parabola(ZERO)
        self._true_cost = tuple(
            map(self.sample, (alpha, pull / alpha if controls.regularisation else controls.target, kink))
        )
        self.alpha, self.target, self.kink = self._true_cost
        self.alphas = self.alpha if np.ndim(self.alpha) == 0 else self.alpha @ self.weights  # [simplex]
        self.sparse = not controls.control.sparsity.is_zero
        self.kinked = self.boxed or self.sparse  # whether v̂ has kinks
        self._basis = basis_at(assembly.degree, self.points)
        self._functions = self.simplices.functions(assembly.degree)
        # These two, and the next four methods, are for an `OutputCoupling` to change.
        self.offset: Floats | float = 0.0  # what prices add to the adjoint at the points
        self.conflict: Conflict | None = None  # if no control keeps the limits on this mesh

    @property
    def plain(self) -> "ControlCoupling":
        """The same with the control's own constraints as its only rows."""
        return self

    def slopes(self, multipliers: Floats) -> Floats:
        """Return the outputs' γ_k that go with the rows' multipliers."""
        return np.zeros(len(self.assembly.problem.outputs))

    def best_control(self, adjoint: Expr, multipliers: Floats) -> Expr:
        """Return v̂ for the terms' adjoint and the rows' multipliers."""
        return self.controls.minimiser(adjoint, multipliers)

    def exact_usages(self, control: Expr, load: Load) -> Floats:
        """Return each row's G(v) by adaptive integrals. `load` is that of the control and the data."""
        return np.array([usage.interval.upper for usage in self.assembly.discrete.usages(control)])

    def parabola(self, adjoint: Floats) -> SampledParabola:
        """Return `ControlSpace.parabola` at the points."""
        return SampledParabola(self.alpha * self.target - adjoint, self.alpha, self.kink)

    def widen_ramps(self, adjoint: Floats) -> bool | None:
        """Raise α until the rule resolves the ramp on which v̂ crosses the box, and keep the ramp's centre in place.

        On the rule a narrower ramp is a staircase, on which Newton's method crawls. What the wider one changes is a
        part of what the rule misses. Return whether α has changed much, or None if no ramp needs widening.
        """
        if not self.boxed:
            return None
        alpha, target, kink = self._true_cost
        span = self.upper - self.lower
        closed = np.isfinite(span) & (span > 0)
        by_point = np.ascontiguousarray(adjoint.T)  # numpy reduces short rows slowly
        wanted = RAMP / self.assembly.degree * np.ptp(by_point, axis=0)[:, None] / np.where(closed, span, np.inf)
        if not anywhere(self.assembly.comm, wanted > alpha) and self.alpha is alpha:
            return None
        extra = np.maximum(wanted - alpha, 0) + 0 * adjoint
        span = np.where(closed, span, 0)
        centre = np.where(closed, self.lower, 0) + span / 2
        two_ramps = (kink > 0) & (self.lower < 0) & (self.upper > 0) & closed  # with the L¹ term's rest between them
        extra = np.where(two_ramps, np.minimum(extra, 4 * kink / np.where(closed, span, 1)), extra)
        before, self.alpha = self.alpha, alpha + extra
        self.target = (alpha * target + extra * centre * np.where(two_ramps, 0.5, 1)) / self.alpha
        self.kink = kink - np.where(two_ramps, extra * span / 4, 0) if self.sparse else kink
        control = self.clipped(self.free_minimum(self.parabola(adjoint), np.zeros(len(self.limits))))
        crossed = (control > self.lower).any(axis=1) & (control < self.upper).any(axis=1)
        changed = np.abs(np.log2(self.alpha / before)).max(axis=1, initial=0) > 1
        return total(self.assembly.comm, crossed & changed) > UNSETTLED * total(self.assembly.comm, crossed)

    def restore_ramps(self) -> None:
        self.alpha, self.target, self.kink = self._true_cost

    def of_function(self, nodal_values: Floats) -> Floats:
        """Return the values at the points of a function of the state's space, from those [cell, node]."""
        return nodal_values[self._functions] @ self._basis.T

    def load_vector(self, values: Floats) -> Floats:
        """Return the vector of z ↦ (values, z)."""
        local = self.densities(values) @ (self.weights[:, None] * self._basis)
        local *= self.simplices.measures[:, None]
        if not isinstance(self._functions, slice):
            local, parts = np.zeros(self.assembly.space.dofs.shape), local
            np.add.at(local, self._functions, parts)
        return self.assembly.space.assemble(local)

    def load(self, values: Floats) -> Load:
        """Return the moments of z ↦ (values, z)."""
        assembly = self.assembly
        table = self.weights[:, None] * bernstein.tabulate(assembly.moment_degree, self.points)
        load = assembly.load(Integrand())
        measure = self.controls.measure
        rows = assembly.geometry.simplices[measure].pick(self.controls.mask)
        load[measure][rows] = self.densities(values) @ table * self.simplices.measures[:, None]
        return load

    def reaction(self, coefficient: Floats, factor: float = 1.0) -> Callable[[Lagrange], list[MatrixTerm]]:
        """Return the map from a Lagrange space to its element matrices of factor × (coefficient y, z)."""
        simplices, densities = self.simplices, self.densities(coefficient)
        rows = np.flatnonzero(np.einsum("sq->s", densities != 0))
        cells = np.arange(self.assembly.mesh.local_cells)[simplices.cells][rows]
        weights = densities.take(rows, axis=0)
        weights *= factor * simplices.measures[rows, None]

        def tensors(degree: int, points: Floats) -> Floats:
            basis = basis_at(degree, points)
            return np.einsum("q,qa,qb->qab", self.weights, basis, basis).reshape(len(points), -1)

        def terms(space: Lagrange) -> list[MatrixTerm]:
            if simplices.facets is None:
                return [MatrixTerm(weights, tensors(space.degree, self.points), cells)]
            groups = [(i, simplices.facets[rows] == i) for i in range(simplices.dimension + 2)]
            return [
                MatrixTerm(weights[g], tensors(space.degree, np.insert(self.points, i, 0, axis=1)), cells[g])
                for i, g in groups
            ]

        return terms

    def rank_one_terms(self, slope: Floats, normals: list[Floats], gram: Floats) -> list[Floats]:
        """Return vectors b such that the constraints, by keeping their usage, take Σ b bᵀ from the Jacobian."""
        units = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1.0))  # the constraints' scales may differ widely
        sizes, axes = np.linalg.eigh(gram / units / units[:, None])
        loads = np.array([self.load_vector(slope * normal) / unit for normal, unit in zip(normals, units, strict=True)])
        kept = sizes > MULTIPLIER_ACCURACY * sizes.max(initial=0)
        return [axis @ loads / np.sqrt(size) for size, axis in zip(sizes[kept], axes.T[kept], strict=True)]
