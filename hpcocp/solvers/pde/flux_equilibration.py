"""The flux that minimises the majorant, by hybridised Raviart-Thomas elements. All collective.

It minimises ‖τ − F‖²_{A_K⁻¹} + ‖r₀ + div τ‖²/c + ‖s₀ − τ·n‖²_ΓN/h. The compliances c and h are those of a(·,·), plus
any that the caller adds. Where they are zero, the two residuals have no moments at all. Broken τ, a cell
multiplier u and a facet multiplier λ solve

    (A_K⁻¹τ, ξ) + (u, div ξ) − ⟨λ, ξ·n⟩ = (A_K⁻¹F, ξ),   div τ − c u = −r₀,   Σ τ·n + h λ = s₀

weakly. Each cell eliminates τ and u. Since u and λ approximate the state's error, zero is a good start.
"""

import math
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from hpcocp import kernels
from hpcocp.arrays import Floats
from hpcocp.bounds.discrete_problem import WEAK
from hpcocp.discretisation.dofmap import MatrixTerm
from hpcocp.discretisation.geometry import symmetric_tensors
from hpcocp.discretisation.raviart_thomas import reference_basis
from hpcocp.expressions import bernstein
from hpcocp.expressions.expression import Expr
from hpcocp.linalg.krylov import Matrix, in_blocks, product
from hpcocp.linalg.multigrid import Multigrid
from hpcocp.parallel.collective import reduced
from hpcocp.rounding import ROUNDOFF
from hpcocp.solvers.pde.assembly import Assembly, Load

WORTH_BLOCKS = 3  # unknowns on a facet, from which a matrix of blocks repays its making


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


def _absorption(assembly: Assembly) -> tuple[Floats, Floats]:
    """c_K and h_E. Where a coefficient's patch holds no whole cell, a little of it keeps the system regular."""
    form, geometry = assembly.form, assembly.geometry
    reaction, robin = assembly.coefficients.integrals
    return (
        np.maximum(form.least_reaction, np.minimum(reaction / geometry.cells.measures, WEAK / assembly.friedrichs**2)),
        np.maximum(form.least_robin, np.minimum(robin / geometry.neumann.measures, WEAK / (assembly.trace or 1) ** 2)),
    )


class FluxSolution(NamedTuple):
    coefficients: Floats  # [cell, function]
    error_means: Floats  # [free facet]: those of the multiplier λ


class FluxSolver:
    def __init__(
        self, assembly: Assembly, compliance: Floats | float = 0.0, neumann_compliance: float = 0.0, many: bool = False
    ) -> None:
        """`many` says that several solves will follow."""
        with assembly.watch.phase("flux"):
            self._assembly, self._space = assembly, assembly.discrete.fluxes
            geometry, traces = assembly.geometry, self._space.traces
            self._element = element = _element(assembly.dimension, self._space.degree)
            measures = geometry.cells.measures
            reaction, robin = _absorption(assembly)
            self._weights = np.column_stack(
                [
                    *(assembly.form.metric.edge_products / measures),
                    (reaction + compliance) * measures,
                    np.ones(len(measures)),
                ]
            )
            size = len(element.coupling)
            self._cell_tensors = np.ascontiguousarray(element.tensors[:, :-size, :-size])

            condensed = np.empty((len(measures), size, size))
            kernels.condense_cells(element.tensors, self._weights, condensed)
            condensed *= -1
            self._on_neumann = (
                np.asarray(geometry.neumann.cells)[:, None],
                np.arange(size).reshape(assembly.dimension + 1, -1)[geometry.neumann.facets],
            )
            on_facets = (robin + neumann_compliance) * geometry.neumann.measures
            condensed[*self._on_neumann, self._on_neumann[1]] += on_facets[:, None]
            flat = condensed.reshape(len(measures), size**2)
            coarse = None if assembly.form.metric.is_stretched else self._on_linear_elements(flat)
            block = traces.per_facet if many and coarse is not None and traces.per_facet >= WORTH_BLOCKS else 1
            matrix = traces.assembler.matrix(traces.assembler.entries([MatrixTerm(flat)]), block)
            matrix = in_blocks(matrix) if block > 1 else matrix
            del condensed, flat, traces.assembler
            self._prolongation = None if coarse is None else traces.prolongation(assembly.linear, element.from_linear)
            smoothing = max(self._space.degree, 2) if assembly.dimension == 3 else 2
            self._solver = Multigrid(
                assembly.watch, "flux", assembly.dimension, matrix, coarse, self._prolongation, smoothing
            )
            # Averaging leaves half of a facet's residual in each cell, where it costs c_Ω‖r̄‖ or ‖r̄‖/√c.
            weight = assembly.discrete.mean_weights[0] ** 2
            costs = weight / np.maximum(weight * reaction, 1)
            self._imbalance_weights = traces.assemble(np.repeat((costs / 4 / measures)[:, None], size, axis=1))

    def _on_linear_elements(self, condensed: Floats) -> Matrix:
        assembler, change = self._assembly.linear.assembler, self._element.from_linear
        return assembler.matrix(assembler.entries([MatrixTerm(condensed, np.kron(change, change))]))

    def close(self) -> None:
        self._solver.close()
        if self._prolongation is not None:
            self._prolongation.destroy()

    def solve(self, load: Load, potential: Expr, extra: Floats | None = None, accuracy: float = 5e-3) -> FluxSolution:
        """For the residual z ↦ load(z) − a(potential, z) − (F′, ∇z), where F′ has the moments `extra`.

        The solve's error adds about `accuracy` to the majorant, relatively.
        """
        assembly, space, element = self._assembly, self._space, self._element
        with assembly.watch.phase("flux"):
            size = len(element.coupling)
            if assembly.form.operator.absorbs:
                load = load - assembly.load(assembly.form.absorbed(potential))
            data = np.concatenate(
                [self._tested(potential, extra), -assembly.lowered(load.cells, space.degree - 1)], axis=1
            )
            outflow = self._solve_cells(data.copy())[:, :size] @ element.coupling.T
            scale = np.abs(space.traces.assemble(np.abs(outflow)))
            outflow[self._on_neumann] -= assembly.lowered(load.facets, space.degree - 1, True) @ element.orthonormal
            multiplier = self._solve_facets(-space.traces.assemble(outflow), scale, accuracy)
            data[:, :size] += space.traces.gather(multiplier) @ element.coupling
            means = multiplier.reshape(-1, space.traces.per_facet).sum(axis=1) / math.sqrt(space.traces.per_facet)
            return FluxSolution(self._solve_cells(data)[:, : len(space.basis)].copy(), means)

    def _tested(self, potential: Expr, extra: Floats | None) -> Floats:
        """(A_K⁻¹F, ξ) for the basis functions ξ."""
        assembly, space, d = self._assembly, self._space, self._assembly.dimension
        result = np.zeros((assembly.mesh.local_cells, len(space.basis)))
        if assembly.form.operator.conductivity.constants is None:
            extra = assembly.flux_moments(assembly.geometry.gradient(potential)) + (0 if extra is None else extra)
        elif not potential.is_constant:
            coefficients, degree = potential.data.coefficients, potential.data.degree
            slopes = bernstein.derivatives(d, degree) @ bernstein.mass(d, degree - 1, space.degree)
            result += (coefficients - coefficients[:, :1]) @ np.einsum("iab,nib->an", slopes, space.basis)
        if extra is not None:
            edges = assembly.form.metric.resisted(assembly.geometry.edges) / assembly.geometry.cells.measures
            along = np.einsum("iac,acb->icb", edges, assembly.lowered(extra, space.degree))
            result += np.sum(along @ space.basis.transpose(1, 2, 0), axis=0)
        return result

    def _solve_cells(self, vectors: Floats) -> Floats:
        kernels.solve_cells(self._cell_tensors, self._weights, vectors)
        return vectors

    def _solve_facets(self, jumps: Floats, scale: Floats, accuracy: float) -> Floats:
        """Iterate until the imbalance that is left no longer moves the majorant, or is rounding."""
        comm, weights = self._assembly.comm, self._imbalance_weights
        multiplier, residual = np.zeros_like(jumps), jumps
        floor = ROUNDOFF * math.sqrt(reduced(comm, weights @ scale**2))
        tolerance = 1e-2 * self._assembly.mesh.global_cells ** (-1 / self._assembly.dimension) * accuracy / 5e-3 / 4
        for _ in range(4):
            multiplier += self._solver.solve(residual, tolerance)
            residual = jumps - product(comm, self._solver.matrix, multiplier)
            imbalance, energy = np.sqrt(np.abs(reduced(comm, [weights @ residual**2, multiplier @ jumps])))
            if imbalance <= max(accuracy * energy, floor):
                break
            tolerance = max(0.3 * max(accuracy * energy, floor) / imbalance, 1e-10)
        return multiplier
