"""The flux that minimises the majorant, by hybridised Raviart-Thomas elements. All collective.

It minimises ‖τ − F‖²_{A_K⁻¹} + ‖r₀ + div τ‖²/c + ‖s₀ − τ·n‖²_ΓN/h. The compliances c and h are those of a(·,·), plus
any that the caller adds. Where they are zero, the two residuals have no moments at all. Broken τ, a cell
multiplier u and a facet multiplier λ solve

    (A_K⁻¹τ, ξ) + (u, div ξ) − ⟨λ, ξ·n⟩ = (A_K⁻¹F, ξ),   div τ − c u = −r₀,   Σ τ·n + h λ = s₀

weakly. Each cell eliminates τ and u. Since u and λ approximate the state's error, zero is a good start.
All of this is on the straight cells.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from hpcocp import kernels
from hpcocp.arrays import Floats, Integers
from hpcocp.bounds.discrete_problem import WEAK
from hpcocp.discretisation.dofmap import MatrixTerm
from hpcocp.discretisation.geometry import Measure, symmetric_tensors
from hpcocp.discretisation.raviart_thomas import reference_basis
from hpcocp.expressions import bernstein
from hpcocp.expressions.expression import Expr
from hpcocp.linalg.direct import Direct
from hpcocp.linalg.krylov import Matrix, in_plain_storage, product
from hpcocp.linalg.multigrid import Multigrid
from hpcocp.parallel.collective import anywhere, reduced
from hpcocp.problem.operator import Form
from hpcocp.rounding import ROUNDOFF
from hpcocp.solvers.pde.assembly import Assembly, Load

CONDENSED_AT_A_TIME = 1 << 19  # entries of element matrices, so that those stay in cache
ACCURACY = 1e-2  # about what the facet solve's error adds to the majorant, relatively
FIRST_TOLERANCE = 0.5  # of the facet solve, relative to the accuracy and to the mesh size
TIGHTEST_TOLERANCE = 1e-10
MOST_FACET_SOLVES = 4


@dataclass(frozen=True, eq=False)
class _Element:
    tensors: Floats  # [term, i, j] over (τ, u, λ): the metric's entries, the compliance, and the constraints
    coupling: Floats  # [λ, τ on facets]
    orthonormal: Floats  # λ's basis on one facet, from the Bernstein basis
    from_linear: Floats  # [λ, corner]: the projection of a linear function's trace


@cache
def _element(dimension: int, degree: int) -> _Element:
    basis, divergence = reference_basis(dimension, degree)
    # The symmetric square root commutes with renumbering the facet's corners, and keeps constants constant.
    facet_mass = bernstein.mass(dimension - 1, degree - 1, degree - 1)
    values, vectors = np.linalg.eigh(facet_mass)
    orthonormal = vectors / np.sqrt(values) @ vectors.T
    coupling = np.kron(np.eye(dimension + 1), dimension * orthonormal @ facet_mass)
    linear = orthonormal @ bernstein.mass(dimension - 1, degree - 1, 1)
    from_linear = np.concatenate([np.insert(linear, i, 0, axis=1) for i in range(dimension + 1)])

    masses = symmetric_tensors(np.einsum("mib,njb->ijmn", basis @ bernstein.mass(dimension, degree, degree), basis))
    cell_mass = bernstein.mass(dimension, degree - 1, degree - 1)
    n, m = len(basis), len(basis) + len(cell_mass)
    tensors = np.zeros((len(masses) + 2, m + len(coupling), m + len(coupling)))
    tensors[:-2, :n, :n] = masses
    tensors[-2, n:m, n:m] = -cell_mass
    tensors[-1, n:m, :n] = cell_mass @ divergence.T  # the kernel reads the lower triangle only
    tensors[-1, m:, : len(coupling)] = coupling
    return _Element(tensors, coupling, orthonormal, np.where(np.abs(from_linear) < 1e-12, 0, from_linear))


def _compliance(assembly: Assembly, measure: Measure) -> Floats:
    """Return c_K or h_E. Where a coefficient's patch holds no whole cell, a little of it keeps the system regular."""
    weak = WEAK / (assembly.discrete.constants[measure] or 1) ** 2
    little = np.minimum(assembly.element_matrices.mean_absorption(measure), weak)
    return np.maximum(assembly.form.straight_absorption[measure], little)


class Residual(NamedTuple):
    """The functional z ↦ load(z) − form(potential, z) − (F′, ∇z), which a flux is to balance."""

    form: Form
    load: Load
    potential: Expr
    flux_moments: Floats | None = None  # [axis, cell, function], of F′


class FluxSolution(NamedTuple):
    coefficients: Floats  # [cell, function]
    error_means: Floats  # [free facet]: those of the multiplier λ


class FluxSolver:
    """The facet system of one mesh, with its solver. The caller must close it."""

    def __init__(
        self, assembly: Assembly, compliance: Floats | float = 0.0, neumann_compliance: float = 0.0, many: bool = False
    ) -> None:
        """Add the compliances to c and to h. `many` says that several solves will follow."""
        if not assembly.form.operator.has_only("conductivity", "reaction", "robin"):
            raise NotImplementedError("a(·,·) has a term that the flux's equilibration does not take up")
        with assembly.watch.phase("flux"):
            # The majorant is in the energy norm, so one system serves the state and the adjoint.
            symmetric, geometry = assembly.symmetric_part, assembly.geometry
            self._assembly = assembly
            self._space = assembly.discrete.fluxes
            self._element = _element(assembly.dimension, self._space.degree)
            size = len(self._element.coupling)
            self._cell_tensors = np.ascontiguousarray(self._element.tensors[:, :-size, :-size])
            on_facets = np.arange(size).reshape(assembly.dimension + 1, -1)
            self._on_neumann = np.asarray(geometry.neumann.cells)[:, None], on_facets[geometry.neumann.facets]

            volumes = geometry.cells.measures
            reaction = _compliance(symmetric, Measure.CELLS)
            metric = symmetric.form.metric.edge_products / volumes
            self._weights = np.column_stack([*metric, (reaction + compliance) * volumes, np.ones(len(volumes))])
            self._prolongation: Matrix | None = None
            robin = _compliance(symmetric, Measure.NEUMANN) + neumann_compliance
            is_plain = not (
                anywhere(assembly.comm, compliance) or neumann_compliance or symmetric.form.operator.absorbs
            )
            self._solver = self._facet_solver(robin, assembly.expected_solves if many else 1, is_plain)
            # Averaging leaves half of a facet's residual in each cell, where it costs c_Ω‖r̄‖ or ‖r̄‖/√c.
            weight = assembly.discrete.mean_constants[Measure.CELLS] ** 2
            costs = weight / np.maximum(weight * reaction, 1) / 4 / volumes
            self._imbalance_weights = self._space.traces.assemble(np.repeat(costs[:, None], size, axis=1))

    def _facet_terms(self, robin: Floats, on_linear: Floats | None) -> Iterator[tuple[slice, Floats]]:
        """Yield the element matrices for λ, a few cells at a time. Fill in those `on_linear` elements."""
        element, traces = self._element, self._space.traces
        count, size = traces.dofs.shape
        walls = np.zeros((count, size))
        walls[self._on_neumann] = (robin * self._assembly.geometry.neumann.measures)[:, None]
        step = max(CONDENSED_AT_A_TIME // size**2, 1)
        for first in range(0, count, step):
            cells = slice(first, first + step)
            places = traces.places(cells)
            condensed = np.empty((len(places), size, size))
            kernels.condense_cells(element.tensors, self._weights[cells], places, condensed)
            matrices = np.negative(condensed, out=condensed).reshape(len(places), size**2)
            matrices[:, :: size + 1] += walls[cells]
            if on_linear is not None:
                from_linear = element.from_linear[np.argsort(places, axis=1)]
                on_linear[cells] = (from_linear.mT @ condensed @ from_linear).reshape(len(places), -1)
            yield cells, matrices

    def _facet_solver(self, robin: Floats, solves: int, is_plain: bool) -> Direct | Multigrid:
        """Return the solver for λ. If no compliance is added, so that it `is_plain`, its coarse matrix is about K."""
        assembly, traces, degree = self._assembly, self._space.traces, self._space.degree
        is_shared = is_plain and assembly.form.operator.conductivity.constants is not None
        coarse = assembly.linear_multigrid if is_shared else None
        on_linear = None if coarse else np.empty((len(self._weights), (assembly.dimension + 1) ** 2))
        matrix = traces.symmetric_matrix(traces.per_facet, self._facet_terms(robin, on_linear))
        if direct := assembly.solver_choice.factorised("flux", matrix, degree, solves):
            return direct
        thin = assembly.solver_choice.thin_unknowns(traces, matrix, degree)
        if thin is None and assembly.form.metric.is_stretched:
            return Multigrid(assembly.watch, "flux", assembly.dimension, in_plain_storage(matrix))
        if on_linear is not None:
            linear = assembly.linear.assembler
            coarse = linear.matrix(linear.entries([MatrixTerm(on_linear)]))
        self._prolongation = traces.prolongation(assembly.linear, self._element.from_linear)
        smoothing = max(degree, 2) if assembly.dimension == 3 else 2
        return Multigrid(
            assembly.watch, "flux", assembly.dimension, matrix, coarse, self._prolongation, smoothing, together=thin
        )

    def close(self) -> None:
        self._solver.close()
        if self._prolongation is not None:
            self._prolongation.destroy()

    def solve(
        self, load: Load, potential: Expr, flux_moments: Floats | None = None, accuracy: float = ACCURACY
    ) -> FluxSolution:
        """Return the flux for one `Residual` of the state equation."""
        return self.solve_block([Residual(self._assembly.form, load, potential, flux_moments)], accuracy)[0]

    def solve_adjoint(self, load: Load, potential: Expr, flux_moments: Floats | None = None) -> FluxSolution:
        """Return the flux for one `Residual` of the adjoint equation."""
        return self.solve_block([Residual(self._assembly.form.adjoint, load, potential, flux_moments)])[0]

    def solve_block(self, residuals: Sequence[Residual], accuracy: float = ACCURACY) -> list[FluxSolution]:
        """Return a flux for each residual. The solve's error adds about `accuracy` to each majorant, relatively."""
        with self._assembly.watch.phase("flux"):
            cell_loads, inflows = map(np.array, zip(*map(self._loads, residuals), strict=True))
            multipliers = self._solve_facets(*self._eliminate_cells(cell_loads, inflows), accuracy)
            return self._recover_fluxes(cell_loads, multipliers)

    def _loads(self, residual: Residual) -> tuple[Floats, Floats]:
        """Return the cells' right-hand sides, and the moments of s₀."""
        assembly, space, load = self._assembly, self._space, residual.load
        if residual.form.operator.absorbs:
            load = load - assembly.load(residual.form.absorbed(residual.potential))
        sources = assembly.lowered(load[Measure.CELLS], space.degree - 1)
        inflows = assembly.lowered(load[Measure.NEUMANN], space.degree - 1, Measure.NEUMANN)
        return np.concatenate([self._flux_load(residual), -sources], axis=1), inflows

    def _eliminate_cells(self, cell_loads: Floats, inflows: Floats) -> tuple[Floats, Floats]:
        """Return the facet system's right-hand sides, and the size of the terms that cancel in them."""
        traces, element, jumps, scales = self._space.traces, self._element, [], []
        for solution, inflow in zip(self._solve_cells(cell_loads.copy()), inflows, strict=True):
            outflow = solution[:, : len(element.coupling)] @ element.coupling.T
            scales.append(traces.assemble(np.abs(outflow)))
            outflow[self._on_neumann] -= inflow @ element.orthonormal
            jumps.append(-traces.assemble(outflow))
        return np.array(jumps), np.array(scales)

    def _recover_fluxes(self, cell_loads: Floats, multipliers: Floats) -> list[FluxSolution]:
        traces, coupling = self._space.traces, self._element.coupling
        for loads, multiplier in zip(cell_loads, multipliers, strict=True):
            loads[:, : len(coupling)] += traces.gather(multiplier) @ coupling
        means = multipliers.reshape(len(multipliers), -1, traces.per_facet).sum(axis=2) / math.sqrt(traces.per_facet)
        fluxes = self._solve_cells(cell_loads)[..., : len(self._space.basis)]
        return [FluxSolution(flux.copy(), mean) for flux, mean in zip(fluxes, means, strict=True)]

    def _flux_load(self, residual: Residual) -> Floats:
        """Return (A_K⁻¹F, ξ) for the basis functions ξ, where F = A∇potential + F′."""
        assembly, space, d = self._assembly, self._space, self._assembly.dimension
        potential, cells = residual.potential, assembly.geometry.cells
        result, varying = np.zeros((len(cells), len(space.basis))), assembly.form.cells_with_varying_conductivity
        if varying is not cells and not potential.is_constant:
            coefficients, degree = potential.data.coefficients, potential.data.degree
            slopes = bernstein.derivatives(d, degree) @ bernstein.mass(d, degree - 1, space.degree)
            result += (coefficients - coefficients[:, :1]) @ np.einsum("iab,nib->an", slopes, space.basis)
        if varying is not None:
            moments = assembly.potential_moments(potential, varying)
            result[varying.cells] = self._tested(moments, varying.cells)
        if residual.flux_moments is not None:
            result += self._tested(residual.flux_moments, slice(None))
        return result

    def _tested(self, flux_moments: Floats, cells: Integers | slice) -> Floats:
        """Return (A_K⁻¹F, ξ) on some cells, from the moments of F there."""
        assembly, space = self._assembly, self._space
        along = np.einsum(
            "iac,acb->icb", self._resisted_edges[..., cells], assembly.lowered(flux_moments, space.degree)
        )
        return np.sum(along @ space.basis.transpose(1, 2, 0), axis=0)

    @cached_property
    def _resisted_edges(self) -> Floats:
        geometry = self._assembly.geometry
        return self._assembly.form.metric.resisted(geometry.edges) / geometry.cells.measures

    def _solve_cells(self, vectors: Floats) -> Floats:
        kernels.solve_cells(self._cell_tensors, self._weights, vectors)
        return vectors

    def _solve_facets(self, jumps: Floats, scales: Floats, accuracy: float) -> Floats:
        """Iterate on each row until the imbalance that is left no longer moves its majorant, or is rounding."""
        assembly, weights = self._assembly, self._imbalance_weights
        if isinstance(self._solver, Direct):
            return self._solver.solve(jumps, 0.0)
        multipliers, defects = np.zeros_like(jumps), jumps
        floors = ROUNDOFF * np.sqrt(reduced(assembly.comm, scales**2 @ weights))
        tolerance = FIRST_TOLERANCE * accuracy * assembly.mesh.global_cells ** (-1 / assembly.dimension)
        pending = np.ones(len(jumps), dtype=bool)
        for _ in range(MOST_FACET_SOLVES):
            multipliers[pending] += self._solver.solve(defects[pending], tolerance, is_checked_later=True)
            defects = jumps - product(assembly.comm, self._solver.matrix, multipliers)
            squares = reduced(assembly.comm, [defects**2 @ weights, np.einsum("ri,ri->r", multipliers, jumps)])
            imbalances, energies = np.sqrt(np.abs(squares))
            allowed = np.maximum(accuracy * energies, floors)
            pending = imbalances > allowed
            if not pending.any():
                break
            tolerance = max(0.3 * np.min(allowed[pending] / imbalances[pending]), TIGHTEST_TOLERANCE)
        return multipliers
