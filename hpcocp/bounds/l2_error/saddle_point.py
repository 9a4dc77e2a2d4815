"""The matrix whose inertia proves a duality constant. All collective.

Its unknowns are a Crouzeix-Raviart function w, the manual's Πz, and a conforming linear function v, its z_h:

    [ K − σM   Bᵀ ]      K is a_h, and M the mass on S with weights w_K ≥ w
    [ B        −E ]      B is b_h(w, v), which is near a(w, v); E is D/θ plus t_R times the hat functions' integrals

If it has no more negative eigenvalues than v has unknowns, then σ‖w‖²_M ≤ a_h(w, w) + (Bw)ᵀE⁻¹Bw.
D is a form with |b_h(Πz, v) − a(z, v)|² ≤ |||z|||² D(v, v). All of it is on the straight cells, whose coefficients
and weights hold the Jacobians of the curved ones.
"""

from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from typing import NamedTuple

import numpy as np

from hpcocp import rounding
from hpcocp.arrays import Array, Floats
from hpcocp.bounds.eigenvalues.crouzeix_raviart import CrouzeixRaviart
from hpcocp.bounds.l2_error.mean_conductivity import mean_conductivity
from hpcocp.bounds.l2_error.verified_inertia import ElementMatrices, most_negative_eigenvalues
from hpcocp.discretisation.dofmap import MatrixTerm
from hpcocp.discretisation.geometry import Measure
from hpcocp.discretisation.lagrange import Lagrange
from hpcocp.discretisation.local_constants import interpolation_constants, oscillation_constants
from hpcocp.linalg.factorisation import WITHOUT_MATCHING, Factorisation
from hpcocp.linalg.krylov import Matrix
from hpcocp.parallel.collective import anywhere, largest, total
from hpcocp.problem.operator import Form, largest_values
from hpcocp.quadrature.simplices import Simplices

FAVOUR = 4  # the scale of v against that of w: the constant is far more sensitive to a margin on v


class Parameters(NamedTuple):
    sigma: float
    theta: float
    t: float  # t_R


class SaddlePoint:
    """The matrix on one mesh, by its element matrices [cell, function, function]."""

    def __init__(self, form: Form, nonconforming: CrouzeixRaviart, simplices: Simplices, weights: Floats) -> None:
        """Make the element matrices. `weights` are the w_K of the `simplices`."""
        geometry, d = form.geometry, form.geometry.dimension
        self.comm, self.dimension, self.linear = simplices.comm, d, Lagrange(geometry, 1)
        self.facets, cells = nonconforming.space, geometry.cells
        self._assembler = self.facets.joined(self.linear)
        at_corners, identity = 1 - d * np.eye(d + 1), np.eye(d + 1)  # the values of the Crouzeix-Raviart basis

        mean = mean_conductivity(form)
        conduction, coupled = (
            self._blocks([self.linear.stiffness(each.stiffness_weights)]) for each in (form.metric, mean.means)
        )
        # That basis has the gradients −d∇λ_i.
        self._conduction, self._coupled_conduction = d**2 * conduction, -d * coupled
        self._absorption = nonconforming.absorption[..., None] * identity
        masses = weights * simplices.most_measures
        self._mass = at_corners @ self._blocks(self.linear.mass(simplices, masses)) @ at_corners
        # b_h(w, v) = (Ā∇w, ∇v) + c_K(w, v) + Σ h_E|E| (mean of w)(mean of v)
        least = form.straight_absorption
        walls = geometry.neumann.spread(least[Measure.NEUMANN] * geometry.neumann.measures, geometry.mesh)
        reaction = self._blocks(self.linear.mass(cells, least[Measure.CELLS] * cells.measures))
        on_walls = walls[..., None] * (1 - identity) / d
        self._coupled_absorption = at_corners @ reaction + on_walls
        self._coupled_sizes = reaction.max(axis=(1, 2), keepdims=True) + on_walls
        self.defect = self._defect_blocks(form, conduction, mean.defects)
        self.hats = np.repeat(cells.measures[:, None] / (d + 1), d + 1, axis=1)
        on_each = simplices.spread(masses, geometry.mesh)
        # ∫_S w_K times each basis function
        self._moments = on_each if on_each.ndim == 2 else np.repeat(on_each[:, None] / (d + 1), d + 1, axis=1)
        self.moments = self.facets.assemble(self._moments)

        worst = largest(self.comm, [np.max(each.conditioning, initial=1) for each in (cells, geometry.neumann)])
        self._entry_error = rounding.saddle_point_entry(d, worst)
        self._conduction_errors, self._coupling_errors = form.metric.stiffness_errors(), mean.means.stiffness_errors()

    def _blocks(self, terms: Iterable[MatrixTerm]) -> Floats:
        count, size = self.linear.dofs.shape
        blocks = np.zeros((count, size * size))
        for term in terms:
            assert term.tensors is not None
            blocks[term.cells] += term.weights @ term.tensors
        return blocks.reshape(count, size, size)

    def _defect_blocks(self, form: Form, conduction: Floats, of_conductivity: Floats) -> Floats:
        """Return D.

        Each part of b_h(Πz, v) − a(z, v) is a norm of z times one of v. ((A − Ā)∇z, ∇v), h_E(z − z̄, v − v̄)_E and
        c_K(z − Πz, v) share ‖∇z‖. ((c − c_K)z, v) and ((h − h_E)z, v)_E each have a norm of their own.
        """
        geometry, metric, least = form.geometry, form.metric, form.straight_absorption
        cells, facets, size = geometry.cells, geometry.neumann, conduction.shape[1]

        def mass(simplices: Simplices, coefficients: Floats) -> Floats:
            return self._blocks(self.linear.mass(simplices, coefficients * simplices.measures))

        def of_variation(measure: Measure) -> Floats:
            simplices, below = geometry.simplices[measure], least[measure]
            most = largest_values(geometry, simplices, form.operator.absorption[measure]) * simplices.jacobian_bounds[1]
            return mass(simplices, np.divide((most - below) ** 2, most, out=np.zeros_like(most), where=most != below))

        on_walls = facets.per_cell(least[Measure.NEUMANN] * oscillation_constants(metric, facets), len(cells))
        margin = size * metric.stiffness_errors()[:, None, None] * np.eye(size)
        of_walls = on_walls[:, None, None] ** 2 * (conduction + margin)
        of_reaction = mass(cells, least[Measure.CELLS] ** 2 * interpolation_constants(metric, cells))
        shared = _square_of_sum([of_conductivity, of_walls, of_reaction])
        return shared + of_variation(Measure.CELLS) + of_variation(Measure.NEUMANN)

    def _element_matrices(self, parameters: Parameters) -> tuple[Floats, Floats]:
        """Return the element matrices, and a bound on the rounding error in each entry."""
        sigma, theta, t = parameters
        relief = self.defect / (theta or 1) + t * self.hats[..., None] * np.eye(self.dimension + 1)
        coupling = self._coupled_conduction + self._coupled_absorption
        blocks = _joined(self._conduction + self._absorption - sigma * self._mass, coupling, -relief)
        # The walls' terms may be huge, but do not cancel. A mass matrix errs relative to its largest entry.
        masses = sigma * np.abs(self._mass).max(axis=(1, 2), keepdims=True)
        # E is a sum of positive semidefinite terms, so its diagonal bounds the sum of their sizes.
        roots, of_conduction = np.sqrt(np.einsum("caa->ca", relief)), self._conduction_errors[:, None, None]
        return blocks, _joined(
            self._entry_error * (self._absorption + masses) + of_conduction,
            self._entry_error * self._coupled_sizes + self._coupling_errors[:, None, None],
            self._entry_error * roots[:, :, None] * roots[:, None, :],
        )

    def is_proved(self, parameters: Parameters, mean_weight: float = 0.0) -> bool:
        """Tell whether the inequality holds, with `mean_weight` (∫_S w_K w)² added to its right side."""
        mesh, width = self.linear.geometry.mesh, self.dimension + 1
        blocks, errors = self._element_matrices(parameters)
        # The diagonal may cancel, or nearly vanish, so conduction is added to it.
        of_w = np.einsum("caa->ca", self._conduction)
        of_v = of_w / (self.dimension * FAVOUR) ** 2
        sizes = self._summed(np.abs(np.einsum("caa->ca", blocks)) + np.concatenate([of_w, of_v], axis=1))
        own, others = self.facets.numbers, self.linear.numbers
        numbers = np.concatenate([own, np.where(others < 0, -1, others + self.facets.global_size)], axis=1)
        valences = self._summed(np.ones_like(sizes)).astype(np.int64)
        if mean_weight:  # one more unknown, with the row (∫_S w_K·, 0, −1/mean_weight). All cells share it
            row = np.zeros((len(blocks), 2 * width + 1))
            row[:, :width], row[:, -1] = self._moments, -1 / mean_weight / mesh.global_cells
            blocks, errors = _with_row(blocks, row), _with_row(errors, self._entry_error * np.abs(row))
            numbers = _with_column(numbers, self.facets.global_size + self.linear.global_size)
            valences, sizes = _with_column(valences, mesh.global_cells), _with_column(sizes, 1 / mean_weight)
        elements = ElementMatrices(blocks, errors, numbers, valences, sizes, mesh.vertices.mean(axis=1))
        count = most_negative_eigenvalues(self.linear.geometry.watch, elements)
        return count == self.linear.global_size + bool(mean_weight)

    def _summed(self, values: Floats) -> Floats:
        """Sum values [cell, function] over all cells that have the same unknown."""
        pairs = zip((self.facets, self.linear), np.split(values, 2, axis=1), strict=True)
        return np.concatenate([space.gather(space.assemble(part)) for space, part in pairs], axis=1)

    def _matrix(self, parameters: Parameters) -> Matrix | None:
        """Assemble it for guesses, with about the margin that a proof takes. Return None if it is not finite."""
        blocks, errors = self._element_matrices(parameters)
        margins, width, size = errors.sum(axis=2), self.dimension + 1, blocks.shape[1]
        margins[:, width:] += width * self._conduction_errors[:, None]  # the elimination fills the block of E
        blocks -= margins[..., None] * np.eye(size)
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
                yield Factors(self, factors) if factors.factorise(matrix) else None
        finally:
            matrix.destroy()

    def mass_times(self, w: Floats) -> Floats:
        return self.facets.assemble(np.einsum("cab,cb->ca", self._mass, self.facets.gather(w)))

    def defect_of(self, v: Floats) -> float:
        """Return D(v, v)."""
        values = self.linear.gather(v)
        return total(self.comm, np.einsum("ca,cab,cb->c", values, self.defect, values))

    def scattered(self) -> Floats:
        """Return Crouzeix-Raviart values without a pattern, which depend on the facets' places and not on the ranks."""
        mesh = self.linear.geometry.mesh
        centres = (mesh.vertices.sum(axis=1, keepdims=True) - mesh.vertices) / self.dimension
        phases = (centres - mesh.extent()[0]) / mesh.diameter() @ np.sqrt([2e9, 3e9, 5e9][: self.dimension])
        return self.facets.free_values(np.sin(phases))


class Factors:
    """The factors of the matrix, which serve only to guess the parameters."""

    def __init__(self, saddle: SaddlePoint, factors: Factorisation) -> None:
        self._saddle, self._factors = saddle, factors

    def solve(self, on_w: Floats | None, on_v: Floats | None = None) -> tuple[Floats, Floats]:
        """Return w and v for these loads."""
        sizes = self._saddle.facets.size, self._saddle.linear.size
        load = [np.zeros(size) if part is None else part for part, size in zip((on_w, on_v), sizes, strict=True)]
        solution = self._factors.solve(np.concatenate(load))
        return solution[: sizes[0]], solution[sizes[0] :]


def _square_of_sum(squares: list[Floats]) -> Floats:
    """Bound (Σ a_i)², where each a_i² is a form on each cell. It is at most (Σ s_i) Σ a_i²/s_i, for any s_i > 0."""
    sizes = np.sqrt([np.einsum("caa->c", each) for each in squares])
    with np.errstate(over="ignore"):
        factors = np.divide(sizes.sum(axis=0), sizes, out=np.ones_like(sizes), where=sizes > 0)
    return np.einsum("ic,icab->cab", factors * rounding.upwards(2 * len(squares)), squares)


def _joined(first: Floats, coupling: Floats, second: Floats) -> Floats:
    return np.block([[first, coupling], [coupling.transpose(0, 2, 1), second]])


def _with_row(blocks: Floats, row: Floats) -> Floats:
    """Append a row to each block, and the same numbers as its last column."""
    grown = np.pad(blocks, ((0, 0), (0, 1), (0, 1)))
    grown[:, -1, :] = grown[:, :, -1] = row
    return grown


def _with_column(array: Array, value: float) -> Array:
    return np.pad(array, ((0, 0), (0, 1)), constant_values=value)
