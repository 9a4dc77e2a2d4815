"""States q = ℓ + q_h that equal y_D on Γ_D, with q_h in the finite element space. All collective."""

from dataclasses import dataclass

import numpy as np

from hpcocp.arrays import Floats
from hpcocp.discretisation.lagrange import Lagrange
from hpcocp.discretisation.level import Level
from hpcocp.errors import InputError
from hpcocp.fields import bernstein
from hpcocp.fields.calculus import derivative
from hpcocp.fields.expression import ZERO, Expr, Vector, cellwise, dot, polynomial, transform, where
from hpcocp.problem.checks import is_smooth, rounding_mismatch
from hpcocp.problem.continuity import has_true_trace, require_in_h1
from hpcocp.problem.problem import EnergyTracking, L2Tracking, StateEquation
from hpcocp.quadrature.simplices import Simplices


@dataclass(frozen=True, eq=False)
class Lifting:
    """The state equation for q_h: a(q_h, z) = (source + v, z) + (neumann, z)_ΓN − (A gradient, ∇z)."""

    function: Expr  # ℓ
    boundary_values: Floats | None  # of q_h, [cell, node]; None for zero
    mismatch: float  # by how much rounding may keep q from y_D, or from the energy target
    source: Expr
    neumann: Expr
    gradient: Vector  # ∇ℓ, or zero if it has been integrated by parts


def dirichlet_lifting(level: Level) -> Lifting:
    """The lifting that is zero if the space holds y_D, and otherwise lives next to Γ_D."""
    problem = level.problem
    function, values, mismatch = meet_dirichlet_data(problem.state, level.space)
    if isinstance(problem.tracking, EnergyTracking):
        mismatch += _required_mismatch(level, problem.tracking.target)
    return Lifting(function, values, mismatch, level.source, level.neumann, level.geometry.gradient(function))


def target_lifting(level: Level, by_parts: bool) -> Lifting:
    """ℓ = y^d, so that q_h is small with α, and so are its errors. An L² target must pass `can_lift_by`.

    With `by_parts`, the flux also gets A∇y^d exactly, provided that this is known to be in H(div).
    """
    assert isinstance(level.problem.tracking, EnergyTracking | L2Tracking)
    target, geometry = level.problem.tracking.target, level.geometry
    slope, conductivity = geometry.gradient(target), level.problem.state.conductivity
    mismatch = _required_mismatch(level, target)
    if by_parts and np.all(conductivity == conductivity[0]) and is_smooth(geometry.cells, target):
        flux = transform(geometry.conductivity, slope)
        source = sum((derivative(component, axis) for axis, component in enumerate(flux)), level.source)
        return Lifting(target, None, mismatch, source, level.neumann - dot(flux, geometry.normal), (ZERO,) * len(flux))
    return Lifting(target, None, mismatch, level.source, level.neumann, slope)


def can_lift_by(level: Level, tracking: L2Tracking) -> bool:
    """Whether an L² target is known to be in H¹, and to equal y_D on Γ_D."""
    return (
        len(tracking.observed.labels) == level.mesh.regions.count  # elsewhere it may be undefined
        and is_smooth(level.geometry.cells, tracking.target)
        and _mismatch(level, tracking.target) is not None
    )


def _mismatch(level: Level, target: Expr) -> float | None:
    return rounding_mismatch(level.geometry.dirichlet, target - level.problem.state.dirichlet.on(level.mesh))


def _required_mismatch(level: Level, target: Expr) -> float:
    mismatch = _mismatch(level, target)
    if mismatch is None:
        raise InputError('cost.target: it differs from the Dirichlet data; track its gradient with tracking = "flux"')
    return mismatch


def meet_dirichlet_data(state: StateEquation, space: Lagrange) -> tuple[Expr, Floats | None, float]:
    """ℓ and the boundary values of q_h, and the mismatch that rounding leaves."""
    geometry, parts = space.geometry, state.dirichlet_parts()
    if set(parts) == {ZERO}:
        return ZERO, None, 0.0
    wanted, facets = state.dirichlet.on(geometry.mesh), geometry.dirichlet
    values, counts = np.zeros((2, *space.dofs.shape))
    sampled = facets.sample([wanted], bernstein.nodes(facets.dimension, space.degree))[0]
    values[facets.functions(space.degree)] = np.where(np.isfinite(sampled), sampled, 0.0)
    counts[facets.functions(space.degree)] = 1
    values = (space.summed(values) / np.maximum(space.summed(counts), 1))[space.dofs]
    interpolant, function = space.function(values), ZERO

    for data, part in parts.items():
        on_part = Simplices.of(geometry.mesh, facets.watch, part.mask(geometry.mesh))
        if not data.is_constant and rounding_mismatch(on_part, interpolant - data) is None:
            function += _local_lifting(space, on_part, data)
    mismatch = rounding_mismatch(facets, function + interpolant - wanted)
    if mismatch is None:
        misses = np.abs(facets.sample([function + interpolant - wanted], bernstein.nodes(facets.dimension, 7))[0])
        place = facets.place_of_largest(np.nan_to_num(misses, nan=np.inf).max(axis=1, initial=0))
        raise InputError(
            f"the data cannot be met exactly near {place}. It must be continuous where two parts "
            "meet; if it is, give both parts one expression that is continuous inside the domain too"
        )
    return function, values, mismatch


def _local_lifting(space: Lagrange, part: Simplices, data: Expr) -> Expr:
    """φ (y_D − I y_D), where φ is continuous, 1 on the part and 0 beyond the cells that touch it."""
    geometry = space.geometry
    touched = np.zeros(space.dofs.shape)
    touched[part.functions(space.degree)] = 1
    corners = bernstein.positions(
        geometry.dimension, space.degree, space.degree * np.eye(geometry.dimension + 1, dtype=int)
    )
    cutoff = (space.summed(touched)[space.dofs[:, corners]] > 0).astype(float)
    near = cutoff.any(axis=1)
    try:
        held = geometry.dirichlet.subset(np.flatnonzero(geometry.dirichlet.pick(near)))
        require_in_h1(geometry.cells.subset(np.flatnonzero(near)), data)
        if not has_true_trace(geometry.mesh, held, data):
            raise InputError("it jumps right at the boundary; give each part of the boundary its own entry")
    except InputError as error:
        raise InputError(f"the expression must extend into the domain, but {error}") from None
    return where(cellwise(near), polynomial(cutoff, 1) * (data - space.function(space.interpolate(data))), 0)
