"""States q = q_lift + q_h that equal y_D on Γ_D, with q_h in the finite element space. All collective."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpcocp.arrays import Floats, frozen
from hpcocp.bounds.certificate import Lift
from hpcocp.checks.check_result import Answer, Finding
from hpcocp.checks.comparison import agrees_to_rounding
from hpcocp.checks.continuity import Continuity
from hpcocp.checks.integrability import is_analytic
from hpcocp.checks.jumps import Crossings
from hpcocp.checks.subdivision import Pieces
from hpcocp.discretisation import lagrange
from hpcocp.discretisation.geometry import Geometry
from hpcocp.discretisation.lagrange import Lagrange
from hpcocp.discretisation.raviart_thomas import Flux
from hpcocp.errors import InputError, SolverError
from hpcocp.expressions.expression import ZERO, Expr, cellwise, polynomial, where
from hpcocp.mesh.mesh import INTERIOR, facet_corners
from hpcocp.problem.data import in_h1, named_in, on_mesh
from hpcocp.problem.linear_functional import Functional
from hpcocp.problem.operator import Form
from hpcocp.problem.problem import Problem
from hpcocp.problem.state import StateEquation
from hpcocp.quadrature.simplices import Simplices

STIFF_WALL = 1.0  # h C_E² from which the wall's error outweighs that of the gradient beside it


@dataclass(frozen=True, eq=False)
class Lifting:
    kind: Lift
    function: Expr  # q_lift
    boundary_values: Floats | None  # [cell, node]: those of q_h on Γ_D, and zero elsewhere. None if all are zero
    mismatch: float  # by how much rounding may keep q from y_D on Γ_D, or from an energy target
    data: Functional  # z ↦ (f, z) + (g + h y_a, z)_ΓN − a(q_lift, z)


class Liftings:
    """The liftings of one mesh, each made from the problem when it is first asked for.

    The data were compared facet by facet when the case was read. Here it is enough to measure their mismatch.
    """

    def __init__(self, problem: Problem, form: Form, space: Lagrange, data: Functional) -> None:
        self._problem, self._form, self._space, self._data = problem, form, space, data
        self._geometry = form.geometry
        self._made: dict[Lift, Lifting | None] = {}

    def offer(self, kind: Lift) -> Lifting | None:
        """Return the lifting of this kind, or None if the problem has none."""
        if kind not in self._made:
            self._made[kind] = self._of_boundary() if kind is Lift.BOUNDARY else self._by_target(kind)
        return self._made[kind]

    def __getitem__(self, kind: Lift) -> Lifting:
        if (lifting := self.offer(kind)) is None:
            raise SolverError("the state cannot be lifted by a target that is not shown to meet the Dirichlet data")
        return lifting

    def _of_boundary(self) -> Lifting:
        function, values, mismatch, _ = meet_dirichlet_data(self._problem.state, self._space, locally=False)
        function += _near_the_ambient(self._problem.state, self._form, self._space)
        if self._problem.has_energy_identity:
            mismatch += self[Lift.TARGET].mismatch
        return Lifting(Lift.BOUNDARY, function, values, mismatch, self._form.residual(self._data, function))

    def _by_target(self, kind: Lift) -> Lifting | None:
        """Take q_lift = y^d, so that q_h is small with α, and so are its errors."""
        geometry, state = self._geometry, self._problem.state
        target = self._problem.cost[0].target_in_h1(geometry) if self._problem.cost else None
        if target is None:
            return None
        meets = meets_dirichlet_data(state, geometry, target, locally=False)
        if not meets.proved:
            return None
        data = self._form.residual(self._data, target)
        by_parts = kind is Lift.TARGET_BY_PARTS and state.operator.conductivity.is_one_formula
        factors = {target: None} | dict.fromkeys(entry for row in self._form.conductivity for entry in row)
        if by_parts and all(is_analytic(geometry.cells, each).proved for each in factors):  # A∇y^d is in H(div)
            field = self._form.conducted(data.gradient)
            divergence = sum((geometry.gradient(part)[axis] for axis, part in enumerate(field)), ZERO)
            data = Functional.of_load(data.load + self._form.balance(Flux(field, divergence)), geometry.dimension)
        return Lifting(kind, target, None, meets.amount, data)


class BoundaryData(NamedTuple):
    function: Expr  # q_lift
    values: Floats | None  # of q_h
    mismatch: float
    extensions: dict[Expr, Continuity]  # of the expressions that the space does not hold


def meet_dirichlet_data(state: StateEquation, space: Lagrange, locally: bool = True) -> BoundaryData:
    """Let q_h interpolate y_D, and q_lift be what it misses. Refuse data that are not shown to be met in this way."""
    geometry, parts = space.geometry, state.dirichlet_parts()
    if set(parts) <= {ZERO}:
        return BoundaryData(ZERO, None, 0.0, {})
    given = state.dirichlet.on(geometry.mesh)
    values, walls, extensions, missed = _values_on_the_boundary(space, given), _walls(state, geometry), {}, {}
    interpolant = polynomial(space.function(values).data.coefficients, space.degree, _nodal_rounding(space, given))

    for data, facets in walls.items():
        if data.is_constant or agrees_to_rounding(facets, interpolant, on_mesh(data, geometry.mesh)).proved:
            continue
        cutoff = space.cutoff(facets)
        # Refinement only shrinks the cells that the cutoff reaches, so the first mesh's finding stands.
        extensions[data] = finding, extended = state.extensions.get(data) or _extension(space, cutoff, data)
        if not finding.proved:
            geometry.watch.assume(
                "the expression of the Dirichlet data is continuous in the cells along its part of the boundary"
            )
        missed[data] = cutoff, _interpolation_error(space, on_mesh(extended, geometry.mesh))

    mismatch = 0.0
    for data, facets in walls.items():
        # A part's own cutoff is 1 on it. Leaving that out lets its data cancel exactly.
        lifted = sum(
            (error if other is data else _cut_off(cutoff, error) for other, (cutoff, error) in missed.items()), ZERO
        )
        meets = agrees_to_rounding(facets, lifted + interpolant, on_mesh(data, geometry.mesh), locally)
        if not meets.proved:
            raise InputError(
                f"the data cannot be met exactly near {meets.place}. It must be continuous where two parts meet, and "
                "must not jump right at the boundary; if so, give both parts one expression that is continuous inside "
                "too"
            )
        mismatch = max(mismatch, meets.amount)
    return BoundaryData(sum((_cut_off(*each) for each in missed.values()), ZERO), values, mismatch, extensions)


def meets_dirichlet_data(state: StateEquation, geometry: Geometry, function: Expr, locally: bool = True) -> Finding:
    """Check whether the function equals y_D on Γ_D, to rounding."""
    mismatch = 0.0
    for data, facets in _walls(state, geometry).items():
        if not (finding := agrees_to_rounding(facets, function, on_mesh(data, geometry.mesh), locally)).proved:
            return finding
        mismatch = max(mismatch, finding.amount)
    return Finding(Answer.PROVED, amount=mismatch)


def _walls(state: StateEquation, geometry: Geometry) -> dict[Expr, Simplices]:
    """Return the facets on which each expression of the Dirichlet data holds."""
    mesh = geometry.mesh
    return {data: Simplices.of(mesh, geometry.watch, part.mask(mesh)) for data, part in state.dirichlet_parts().items()}


def _near_the_ambient(state: StateEquation, form: Form, space: Lagrange) -> Expr:
    """Return a function in V₀ with which the state can follow y_a, as it must on a wall whose h is nearly infinite."""
    geometry, mesh, function = space.geometry, space.geometry.mesh, ZERO
    for ambient, part in state.ambient.parts(
        frozenset(range(mesh.boundaries.count)) - state.dirichlet_boundary.labels
    ).items():
        if ambient.is_constant or named_in(ambient):  # a field is no formula that the cells beside the wall share
            continue
        stiff = form.least_robin * form.oscillation_constants(geometry.neumann) > STIFF_WALL
        facets = geometry.neumann.subset(np.flatnonzero(stiff & geometry.neumann.pick(part.mask(mesh))))
        if not facets.global_count:
            continue
        if agrees_to_rounding(facets, space.function(space.interpolate(ambient)), ambient).proved:
            continue
        cutoff = space.cutoff(facets) * (1 - space.cutoff(geometry.dirichlet))
        if is_analytic(geometry.cells.subset(np.flatnonzero(cutoff.any(axis=1))), ambient).proved:
            function += _cut_off(cutoff, _interpolation_error(space, ambient))
    return function


def _interpolation_error(space: Lagrange, data: Expr) -> Expr:
    return data - space.function(space.interpolate(data))


def _cut_off(cutoff: Floats, function: Expr) -> Expr:
    """Return χ times the function, which need not be defined where χ vanishes."""
    return where(cellwise(cutoff.any(axis=1)), polynomial(cutoff, 1) * function, 0)


def _values_on_the_boundary(space: Lagrange, data: Expr) -> Floats:
    """Return [cell, node], at each node on Γ_D, the mean of the data's values on the facets that share it."""
    facets = space.geometry.dirichlet
    values, counts = np.zeros((2, *space.dofs.shape))
    sampled = facets.sample([data], lagrange.nodes(facets.dimension, space.degree))[0]
    values[facets.functions(space.degree)] = np.where(np.isfinite(sampled), sampled, 0.0)
    counts[facets.functions(space.degree)] = 1
    return frozen((space.summed(values) / np.maximum(space.summed(counts), 1))[space.dofs])


def _nodal_rounding(space: Lagrange, data: Expr) -> Floats:
    """Bound each cell's rounding in those values. A node where two walls meet passes that of one to the other."""
    facets = space.geometry.dirichlet
    nodes = lagrange.nodes(facets.dimension, space.degree)
    points = Pieces.points(facets, np.repeat(np.arange(len(facets)), len(nodes)), np.tile(nodes, (len(facets), 1)))
    noise, errors = points.ranges([data]).noise.reshape(len(facets), len(nodes)), np.zeros(space.dofs.shape)
    np.maximum.at(errors, facets.functions(space.degree), np.where(np.isfinite(noise), noise, 0.0))
    return space.summed(errors)[space.dofs].max(axis=1)


def _extension(space: Lagrange, cutoff: Floats, data: Expr) -> Continuity:
    """Check that χ times the data is in H¹: they must not jump where χ is positive."""
    geometry = space.geometry
    reached = cutoff[:, facet_corners(geometry.dimension)].any(axis=2)
    inside = geometry.mesh.boundaries.labels == INTERIOR
    dirichlet = np.zeros_like(inside)
    dirichlet[geometry.dirichlet.cells, geometry.dirichlet.facets] = True
    cells = geometry.cells.subset(np.flatnonzero(cutoff.any(axis=1)))
    try:
        return in_h1(geometry, cells, data, Crossings(reached & inside, reached & dirichlet))
    except InputError as error:
        raise InputError(f"the expression must extend into the domain, but {error}") from None
