"""Enclosures of the constants in ‖z‖ ≤ c_Ω|||z||| and ‖z‖_ΓN ≤ c_Γ|||z||| on V₀. All collective.

The upper ends are those of X. Liu, "A framework of verified eigenvalue bounds for self-adjoint
differential operators", from Crouzeix-Raviart elements. The lower ends are conforming Rayleigh quotients.
"""

import math
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from hpcocp.arrays import ROUNDOFF, Floats
from hpcocp.discretisation.geometry import Geometry
from hpcocp.discretisation.lagrange import Lagrange
from hpcocp.discretisation.raviart_thomas import Traces
from hpcocp.discretisation.unknowns import Term
from hpcocp.errors import SolverError
from hpcocp.mesh.mesh import Mesh
from hpcocp.mesh.refinement import refine
from hpcocp.parallel.collective import anywhere, largest, on_root, total
from hpcocp.parallel.krylov import Matrix, default_options
from hpcocp.parallel.watch import Watch
from hpcocp.problem.problem import Problem, StateEquation
from hpcocp.quadrature.interval import Interval
from hpcocp.quadrature.simplices import Simplices

KAPPA = {2: 0.1893, 3: 0.3804}  # ‖z − Πz‖ ≤ κh‖∇(z − Πz)‖ for the Crouzeix-Raviart interpolant
# The ratios of the ends that suffice, for c_Ω and c_Γ, and the size of a mesh that is not refined further.
TIGHT, LOOSE = ((1.045, 1.2), 20_000), ((1.2, 1.6), 3000)
# MUMPS: room for pivoting, and in 2D the minimum-fill ordering, since nested dissection costs more than it saves.
_MUMPS = {2: {"mat_mumps_icntl_14": 100, "mat_mumps_icntl_7": 2}, 3: {"mat_mumps_icntl_14": 100}}


@dataclass(frozen=True)
class Constants:
    friedrichs: Interval
    trace: Interval | None  # None if Γ_N is empty


def domain_constants(problem: Problem, watch: Watch, tight: bool = True) -> Constants:
    comm, goal = problem.comm, TIGHT if tight else LOOSE
    with watch.phase("constants"):
        if not comm.bcast(problem.coarse is not None):
            return _enclose(problem.mesh, problem.state, watch, *goal)
        mesh, state = problem.coarse or (problem.mesh, problem.state)
        return on_root(comm, lambda: _enclose(mesh, state, Watch(mesh.comm), *goal))


def _enclose(mesh: Mesh, state: StateEquation, watch: Watch, ratios: tuple[float, float], most_cells: int) -> Constants:
    while mesh.global_cells < 64:
        mesh = refine(mesh, np.ones(mesh.local_cells, dtype=bool)).fine
    found: list[Interval] = []
    while True:
        geometry = Geometry(mesh, state, watch)
        sets = [geometry.cells, geometry.neumann] if geometry.neumann.global_count else [geometry.cells]
        marked = np.zeros(mesh.local_cells, dtype=bool)
        for i, (simplices, ratio) in enumerate(zip(sets, ratios, strict=False)):
            if i < len(found) and found[i].upper <= ratio * found[i].lower:
                continue
            watch.poll()
            corrections = _interpolation_constants(geometry, simplices)
            enclosure = _constant(geometry, simplices, largest(mesh.comm, corrections))
            found[i : i + 1] = [enclosure]
            if enclosure.upper > ratio * enclosure.lower:
                room = (ratio**2 - 1) * enclosure.lower**2
                coarse = corrections > 0.6 * room
                marked |= coarse if anywhere(mesh.comm, coarse) else True
        if mesh.global_cells > most_cells or not anywhere(mesh.comm, marked):
            return Constants(found[0], found[1] if len(found) > 1 else None)
        mesh = refine(mesh, marked).fine


def _interpolation_constants(geometry: Geometry, simplices: Simplices) -> Floats:
    """Per cell, C² in ‖z − Πz‖ ≤ C|||z − Πz|||_K, with the norm of the cell or of its facets on Γ_N."""
    kappa, h2 = KAPPA[geometry.dimension], geometry.diameters_squared
    if simplices.facets is None:
        return kappa**2 * h2
    areas = simplices.per_cell(simplices.measures, len(h2))
    return areas / geometry.cells.measures * h2 * (kappa**2 + 2 * kappa / geometry.dimension)


def _linear_mass(geometry: Geometry, simplices: Simplices) -> Term:
    """The L² product of the barycentric coordinates over cells or facets."""
    corners = geometry.dimension + 1
    present = np.ones((len(simplices), corners))
    if simplices.facets is not None:
        present[np.arange(len(simplices)), simplices.facets] = 0
    n = simplices.dimension + 1
    matrices = present[:, :, None] * present[:, None] * (1 + np.eye(corners)) / (n * (n + 1))
    entries = simplices.measures[:, None] * matrices.reshape(len(simplices), corners**2)
    return Term(entries, np.eye(corners**2), simplices.cells)


def _constant(geometry: Geometry, simplices: Simplices, correction: float) -> Interval:
    comm, d = geometry.mesh.comm, geometry.dimension
    linear, facets = Lagrange(geometry, 1), Traces(geometry, 0)
    terms = [linear.stiffness, _linear_mass(geometry, simplices)]
    at_corners = 1 - d * np.eye(d + 1)  # of the Crouzeix-Raviart basis
    change = np.kron(at_corners, at_corners)
    with ExitStack() as cleanup:
        matrices = []
        for weights, tensors, cells in terms:
            assert tensors is not None
            matrices.append(facets.assembler.matrix(facets.assembler.entries([Term(weights, tensors @ change, cells)])))
            cleanup.callback(matrices[-1].destroy)
        eigenvalue, mode = _lowest_eigenvalue(_MUMPS[d], *matrices)

    # The mode, averaged at the vertices, is a conforming function. Stiff cells count most.
    weights = np.repeat(np.abs(geometry.stiffness_weights).sum(axis=1)[:, None], d + 1, axis=1)
    averaged = linear.gather(linear.assemble(weights * (facets.gather(mode) @ at_corners)) / linear.assemble(weights))
    energy = total(comm, (averaged - averaged[:, :1]) * linear.act(terms[0], averaged - averaged[:, :1]))
    local = averaged[simplices.cells]
    mass = total(comm, terms[1].weights * (local[:, :, None] * local[:, None]).reshape(terms[1].weights.shape))
    rounding = 256 * ROUNDOFF * geometry.anisotropy * largest(comm, geometry.cells.conditioning)
    lower = math.sqrt(mass / energy) * (1 - rounding) if energy > 0 else 0.0
    return Interval(lower, math.sqrt(1 / eigenvalue + correction) * (1 + rounding))


def _lowest_eigenvalue(mumps: dict[str, int], stiffness: Matrix, mass: Matrix) -> tuple[float, Floats]:
    """A number below the lowest eigenvalue, and an approximate mode."""
    eps = SLEPc.EPS().create(stiffness.comm)
    vector = stiffness.createVecRight()
    try:
        eps.setOptionsPrefix("constants_")
        # The largest eigenvalue of the reversed pencil, since `mass` is singular for the trace.
        eps.setOperators(mass, stiffness)
        eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        eps.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
        eps.setTolerances(1e-4, 1000)
        vector.set(1)
        eps.setInitialSpace([vector])
        factor = {"st_ksp_type": "preonly", "st_pc_type": "cholesky", "st_pc_factor_mat_solver_type": "mumps"}
        with default_options("constants_", factor | {"eps_ncv": 8} | {f"st_{k}": v for k, v in mumps.items()}):
            eps.setFromOptions()
            eps.solve()
        if eps.getConverged() < 1:
            raise SolverError("the eigenvalue solve for the domain's constants did not converge")
        ritz, mode = 1 / eps.getEigenpair(0, vector).real, vector.array_r.copy()
    except PETSc.Error as error:
        raise SolverError(
            f"the eigenvalue solve for the domain's constants failed with PETSc error {error.ierr}"
        ) from error
    finally:
        vector.destroy()
        eps.destroy()

    # A Ritz value lies above the eigenvalue. Inertia shows that the shift does not.
    for margin in (0.002, 0.02, 0.2, 0.8):
        if ritz > 0 and _positive_definite(mumps, stiffness, mass, (1 - margin) * ritz):
            return (1 - margin) * ritz, mode
    raise SolverError("the lowest eigenvalue of the domain could not be bounded from below")


def _positive_definite(mumps: dict[str, int], stiffness: Matrix, mass: Matrix, shift: float) -> bool:
    shifted, pc = stiffness.copy(), PETSc.PC().create(stiffness.comm)
    try:
        shifted.axpy(-shift, mass, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        shifted.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        pc.setOptionsPrefix("inertia_")
        pc.setOperators(shifted)
        pc.setType("cholesky")
        pc.setFactorSolverType("mumps")
        # ICNTL(13) keeps ScaLAPACK, which counts no pivots, away from the last block.
        with default_options("inertia_", mumps | {"mat_mumps_icntl_13": 1, "mat_mumps_icntl_24": 1}):
            pc.setUp()
        return pc.getFailedReason() == 0 and pc.getFactorMatrix().getInertia()[:2] == (0, 0)
    except PETSc.Error as error:
        raise SolverError(
            f"the factorisation for the domain's constants failed with PETSc error {error.ierr}"
        ) from error
    finally:
        pc.destroy()
        shifted.destroy()
