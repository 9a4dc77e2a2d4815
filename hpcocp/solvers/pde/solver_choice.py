"""Which solver a level's matrices get: factors, multigrid, or both. Nothing here enters a bound. All collective.

The choice follows from the mesh and not from timings, so a run is the same on any machine and any number of ranks.
"""

from functools import cached_property

import numpy as np
from petsc4py import PETSc

from hpcocp.arrays import Mask
from hpcocp.discretisation.dofmap import DofMap
from hpcocp.discretisation.metric import Metric
from hpcocp.linalg.direct import Direct
from hpcocp.linalg.krylov import Matrix
from hpcocp.mesh.separators import separator_size
from hpcocp.parallel.collective import anywhere, total

THIN = 10  # the aspect ratio of a cell from which smoothing unknown by unknown is slow
ALGEBRAIC_DEGREE = 2  # up to which algebraic multigrid is the faster on thin triangles
MOST_FACTORISED = {2: 300_000, 3: 1_000_000}  # unknowns. MUMPS orders them on one rank
LARGEST_SEPARATOR = 40_000  # cut cells times the degree^(d − 1). Beyond it, factors take several gigabytes
# Times, in units of one matrix entry of a multigrid solve: of factorising, for each entry and for each cube of the
# separator's unknowns.
PER_ENTRY, PER_CUBE = 1.5, 3e-5
THIN_ITERATIONS, MANY_THIN = 3, 0.05  # how many times longer multigrid takes from this share of thin cells on


class SolverChoice:
    def __init__(self, metric: Metric) -> None:
        self._metric, self._mesh, self._watch = metric, metric.geometry.mesh, metric.geometry.watch

    def factorised(self, name: str, matrix: Matrix, degree: int, solves: int) -> Direct | None:
        """Return a solver by factors, which then owns the matrix, if that is the faster for so many solves."""
        # Whoever sets PETSc's options for this solver means its multigrid.
        is_tuned = any(option.startswith(f"{name}_") for option in PETSc.Options().getAll())
        if is_tuned or not 0 < matrix.getSize()[0] <= MOST_FACTORISED[self._mesh.dimension]:
            return None
        by_multigrid = solves * (THIN_ITERATIONS if self._is_slow else 1.0)
        if self._is_slow and self._mesh.dimension == 3:
            by_multigrid = max(by_multigrid, 1 + min(self._block_time(degree, matrix), self._without_the_block))
        if by_multigrid < PER_ENTRY or self._factorising_time(self._separator, degree, matrix) > by_multigrid:
            return None
        solver = Direct(self._watch, name, self._mesh.dimension, matrix)
        return solver if solver.factorise() else None

    def thin_unknowns(self, space: DofMap, matrix: Matrix, degree: int) -> Mask | None:
        """Mark the unknowns of the thin cells, if there are any, and their block is cheap to factorise."""
        if self._mesh.dimension == 2 and degree <= ALGEBRAIC_DEGREE:
            return None
        if not anywhere(self._mesh.comm, self._thin) or self._block_time(degree, matrix) > self._without_the_block:
            return None
        return space.assemble(np.broadcast_to(self._thin[:, None], space.dofs.shape).astype(float)) > 0

    def _block_time(self, degree: int, matrix: Matrix) -> float:
        return self._factorising_time(self._thin_separator, degree, matrix)

    def _factorising_time(self, separator: float, degree: int, matrix: Matrix) -> float:
        """Return about how many multigrid solves it takes to factorise, if a plane cuts so many cells."""
        entries = matrix.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"]
        if matrix.getType().endswith("sbaij"):  # it holds the upper triangle, and whole blocks on the diagonal
            entries = 2 * entries - matrix.getSize()[0] * matrix.getBlockSize()
        unknowns = separator * degree ** (self._mesh.dimension - 1)
        return float(PER_ENTRY + PER_CUBE * unknowns**3 / max(entries, 1)) if unknowns <= LARGEST_SEPARATOR else np.inf

    @cached_property
    def _thin(self) -> Mask:
        """The thin cells. A few thin triangles, as at a graded corner, do not count."""
        return (self._metric.aspect_ratios > THIN) & (self._mesh.dimension == 3 or self._metric.is_stretched)

    @cached_property
    def _is_slow(self) -> bool:
        return total(self._mesh.comm, self._thin) > MANY_THIN * self._mesh.global_cells or self._metric.is_stretched

    @cached_property
    def _without_the_block(self) -> float:
        """About how many times longer multigrid takes if it smooths the thin cells unknown by unknown."""
        return max(THIN_ITERATIONS, total(self._mesh.comm, self._metric.aspect_ratios) / self._mesh.global_cells / THIN)

    @cached_property
    def _separator(self) -> float:
        return separator_size(self._mesh.comm, self._mesh.vertices)

    @cached_property
    def _thin_separator(self) -> float:
        return separator_size(self._mesh.comm, self._mesh.vertices[self._thin])
