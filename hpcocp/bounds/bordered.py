"""The matrix whose inertia proves a duality constant. All collective.

Its unknowns are a Crouzeix-Raviart function w and a conforming linear function v:

    [ K − σM   Bᵀ ]      K is a_h, and M the mass on S with weights w_K ≥ w
    [ B        −E ]      B is b(w, v), which is near a(w, v); E is D/θ plus t times the hat functions' integrals

If it has as many negative eigenvalues as v has unknowns, then σ‖w‖²_M ≤ a_h(w, w) + (Bw)ᵀE⁻¹Bw.
D is a form with |b(Πz, v) − a(z, v)|² ≤ |||z|||² D(v, v).
"""

import math
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from typing import NamedTuple

import numpy as np

from hpcocp import rounding
from hpcocp.arrays import Floats
from hpcocp.bounds.relaxation import Relaxation
from hpcocp.discretisation.lagrange import Lagrange
from hpcocp.discretisation.local_constants import interpolation_constants
from hpcocp.discretisation.unknowns import MatrixTerm
from hpcocp.parallel.collective import anywhere, largest, total
from hpcocp.parallel.factorisation import WITHOUT_MATCHING, Factorisation
from hpcocp.parallel.krylov import Matrix, diagonal_of, product
from hpcocp.problem.operator import Form, largest_values
from hpcocp.quadrature.simplices import Simplices

REFINEMENTS, CONTRACTION = 3, 1e-2  # the factors pass if so many steps of iterative refinement each shrink by this


class Parameters(NamedTuple):
    sigma: float
    theta: float
    t: float


class Bordered:
    """Blocks are element matrices [cell, function, function]."""

    def __init__(self, form: Form, relaxation: Relaxation, simplices: Simplices, weights: Floats) -> None:
        """`weights` are the w_K of the `simplices`."""
        geometry, d = form.geometry, form.geometry.dimension
        self.comm, self.dimension, self.linear = simplices.comm, d, Lagrange(geometry, 1)
        self.facets, cells = relaxation.space, geometry.cells
        self._assembler = self.facets.joined(self.linear)
        at_corners, identity = 1 - d * np.eye(d + 1), np.eye(d + 1)  # the values of the Crouzeix-Raviart basis

        conduction = self._blocks([self.linear.stiffness(form.metric.stiffness_weights)])
        self._conduction, self._absorption = (
            at_corners @ conduction @ at_corners,
            relaxation.absorption[..., None] * identity,
        )
        self._mass = at_corners @ self._blocks(self.linear.mass(simplices, weights * simplices.measures)) @ at_corners
        # b(w, v) = (A_K∇w, ∇v) + c_K(w, v) + Σ h_E|E| (mean of w)(mean of v)
        walls = geometry.neumann.spread(form.least_robin * geometry.neumann.measures, geometry.mesh)
        reaction = self._blocks(self.linear.mass(cells, form.least_reaction * cells.measures))
        self._coupled_conduction = at_corners @ conduction
        self._coupled_absorption = at_corners @ reaction + walls[..., None] * (1 - identity) / d
        self.defect = self._defect_blocks(form, conduction)
        self.hats = np.repeat(cells.measures[:, None] / (d + 1), d + 1, axis=1)
        on_each = simplices.spread(weights * simplices.measures, geometry.mesh)
        # ∫_S w_K times each basis function
        self.moments = self.facets.assemble(
            on_each if on_each.ndim == 2 else np.repeat(on_each[:, None] / (d + 1), d + 1, axis=1)
        )

        valence = largest(self.comm, self.linear.summed(np.ones_like(self.hats)))
        worst = largest(self.comm, [np.max(each.conditioning, initial=1) for each in (cells, geometry.neumann)])
        self._entry_error = rounding.bordered_entry(d, worst, valence)
        self._conduction_errors = form.metric.stiffness_errors()

    def _blocks(self, terms: Iterable[MatrixTerm]) -> Floats:
        count, size = self.linear.dofs.shape
        blocks = np.zeros((count, size * size))
        for term in terms:
            assert term.tensors is not None
            blocks[term.cells] += term.weights @ term.tensors
        return blocks.reshape(count, size, size)

    def _defect_blocks(self, form: Form, conduction: Floats) -> Floats:
        """D. Each part of b(Πz, v) − a(z, v) is a norm of z times one of v; those that see ∇z share it, hence the 2.

        ((A − A_K)∇z, ∇v), h_E(z − z̄, v − v̄)_E and c_K(z − Πz, v) do. ((c − c_K)z, v) and ((h − h_E)z, v)_E do not.
        """
        geometry, operator = form.geometry, form.operator
        cells, facets = geometry.cells, geometry.neumann

        def variation(most: Floats, least: Floats) -> Floats:
            return np.divide((most - least) ** 2, most, out=np.zeros_like(most), where=most != least)

        on_walls = facets.per_cell(form.least_robin * form.oscillation_constants(facets), len(cells))
        on_gradient = 2 * (operator.conductivity.excess(form.metric) + on_walls) ** 2
        in_cells = 2 * form.least_reaction**2 * interpolation_constants(form.metric, cells)
        in_cells += variation(largest_values(geometry, cells, operator.reaction), form.least_reaction)
        on_facets = variation(largest_values(geometry, facets, operator.robin), form.least_robin)
        masses = self.linear.mass(cells, in_cells * cells.measures) + self.linear.mass(
            facets, on_facets * facets.measures
        )
        stiffness_margin = (
            (geometry.dimension + 1) * form.metric.stiffness_errors()[:, None, None] * np.eye(conduction.shape[1])
        )
        return on_gradient[:, None, None] * (conduction + stiffness_margin) + self._blocks(masses)

    def _matrix(self, parameters: Parameters) -> Matrix | None:
        """Less a diagonal that outweighs its rounding errors. None if it is not finite."""
        sigma, theta, t = parameters
        size = 2 * (self.dimension + 1)
        relief = self.defect / (theta or 1) + t * self.hats[..., None] * np.eye(self.dimension + 1)

        def joined(first: Floats, coupling: Floats, second: Floats) -> Floats:
            return np.block([[first, coupling], [coupling.transpose(0, 2, 1), second]])

        coupling = self._coupled_conduction + self._coupled_absorption
        blocks = joined(self._conduction + self._absorption - sigma * self._mass, coupling, -relief)
        # The walls' terms may be huge, but do not cancel. A mass matrix errs relative to its largest entry.
        masses = sigma * np.abs(self._mass).max(axis=(1, 2), keepdims=True)
        sizes = joined(self._absorption + masses, np.abs(self._coupled_absorption), np.abs(relief)).sum(axis=2)
        margin = self._entry_error * sizes + size * self._conduction_errors[:, None]
        blocks -= margin[..., None] * np.eye(size)
        entries = self._assembler.entries([MatrixTerm(blocks.reshape(len(blocks), size * size))])
        return None if anywhere(self.comm, ~np.isfinite(entries)) else self._assembler.matrix(entries)

    @contextmanager
    def factorised(self, parameters: Parameters) -> Iterator["Factors | None"]:
        matrix = self._matrix(parameters)
        if matrix is None:
            yield None
            return
        try:
            with closing(Factorisation(self.comm, self.dimension, "a duality constant", WITHOUT_MATCHING)) as factors:
                yield Factors(self, matrix, factors) if factors.factorise(matrix) else None
        finally:
            matrix.destroy()

    def mass_times(self, w: Floats) -> Floats:
        return self.facets.assemble(np.einsum("cab,cb->ca", self._mass, self.facets.gather(w)))

    def defect_of(self, v: Floats) -> float:
        """D(v, v)"""
        values = self.linear.gather(v)
        return total(self.comm, np.einsum("ca,cab,cb->c", values, self.defect, values))

    def scattered(self) -> Floats:
        """Crouzeix-Raviart values without a pattern, which depend on the facets' places and not on the ranks."""
        mesh = self.linear.geometry.mesh
        centres = (mesh.vertices.sum(axis=1, keepdims=True) - mesh.vertices) / self.dimension
        phases = (centres - mesh.extent()[0]) / mesh.diameter() @ np.sqrt([2e9, 3e9, 5e9][: self.dimension])
        return self.facets.free_values(np.sin(phases))


class Factors:
    def __init__(self, bordered: Bordered, matrix: Matrix, factors: Factorisation) -> None:
        self._bordered, self._matrix, self._factors, self._comm = bordered, matrix, factors, bordered.comm

    def solve(self, on_w: Floats | None, on_v: Floats | None = None) -> tuple[Floats, Floats]:
        """w and v, for these loads."""
        sizes = self._bordered.facets.size, self._bordered.linear.size
        load = [np.zeros(size) if part is None else part for part, size in zip((on_w, on_v), sizes, strict=True)]
        solution = self._factors.solve(np.concatenate(load))
        return solution[: sizes[0]], solution[sizes[0] :]

    def prove(self, mean_weight: float = 0.0, margin: float = 0.0) -> bool:
        """Whether the inequality holds, with `mean_weight` (∫_S w_K w)² added to its right side.

        That term of rank one makes up for one more negative eigenvalue, if the determinant changes its sign. `margin`
        is the relative error allowed in that test.
        """
        extra = self._factors.negative_pivots - self._bordered.linear.global_size
        if extra not in ((0, 1) if mean_weight else (0,)) or not self._are_sound():
            return False
        if extra == 0:
            return True
        load = np.concatenate([self._bordered.moments, np.zeros(self._bordered.linear.size)])
        solution = self._factors.solve(load)
        change = self._factors.solve(load - product(self._comm, self._matrix, solution))
        value, doubt = total(self._comm, load @ solution), abs(total(self._comm, load @ change))
        return doubt < margin / 2 * abs(value) and mean_weight * value < -1 - margin

    def _are_sound(self) -> bool:
        """The factors are those of some matrix F. If I − F⁻¹A contracts, no matrix between F and A is singular.

        So the two have one inertia. This watches that iteration, from a random vector.
        """
        scales = np.sqrt(np.abs(diagonal_of(self._matrix)))
        error = np.random.default_rng(self._comm.rank).standard_normal(len(scales)) / scales
        size = math.sqrt(total(self._comm, (scales * error) ** 2))
        for _ in range(REFINEMENTS):
            error /= size
            error -= self._factors.solve(product(self._comm, self._matrix, error))
            size = math.sqrt(total(self._comm, (scales * error) ** 2))
            if not 0 < size <= CONTRACTION:
                return size == 0
        return True
