"""M with |ρ(z)| ≤ M|||z||| on V₀, for a residual ρ, from any flux τ in H(div). All collective."""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpcocp.arrays import Floats
from hpcocp.bounds.bound import NOTHING, Bound
from hpcocp.bounds.gap import shares_of_norms
from hpcocp.bounds.integrals import Squares, residual_squares
from hpcocp.bounds.spaces import Spaces
from hpcocp.discretisation.raviart_thomas import Flux
from hpcocp.problem.functional import Functional
from hpcocp.problem.operator import Form
from hpcocp.quadrature.simplices import Simplices


@dataclass(frozen=True, eq=False)
class Estimate:
    value: Bound
    shares: Floats  # [cell], for refinement; they sum to 1


class Squared(NamedTuple):
    """The squares, on each cell, of the three norms whose sum is M."""

    local: Bound  # ‖τ − F‖², or η_K²
    in_cells: Bound  # c_Ω²‖r‖², or that of r̄ where c does not take it up
    on_facets: Bound  # c_Γ²‖s‖², or that of s̄ where h does not


class Forms(NamedTuple):
    whole: Squared  # the paper's
    by_means: Squared
    on_gradient: Bound  # G_K² and X_K, where c and h take up only the means
    absorbed: Bound


@dataclass(frozen=True, eq=False)
class Majorant(Estimate):
    # Also |ρ(z)| ≤ on_gradient ‖∇z‖_A + beyond |||z|||.
    on_gradient: Bound
    beyond: Bound
    # These two serve the paper's algorithms, and enter no bound.
    parts: Floats  # ‖τ − F‖, c_Ω‖r‖ and c_Γ‖s‖
    imbalance: Floats  # [cell]: c_Ω²‖r‖² + c_Γ²‖s‖²


def majorant(spaces: Spaces, residual: Functional, flux: Flux, split: bool = True) -> Majorant:
    """The paper's M or, if `split` allows it and it is smaller, the one that splits r and s into means and the rest."""
    whole, by_means, on_gradient, absorbed = forms(spaces, residual, flux, split)
    estimates = [sum_of_norms(spaces, squares) for squares in ([whole, by_means] if split else [whole])]
    best = min(estimates, key=lambda estimate: estimate.value.upper)

    def norm(square: Bound) -> Bound:
        return square.total(spaces.comm).sqrt()

    beyond = norm(absorbed) + norm(by_means.in_cells) + norm(by_means.on_facets)
    parts, imbalance = np.array([norm(square).upper for square in whole]), whole.in_cells.upper + whole.on_facets.upper
    return Majorant(best.value, best.shares, norm(on_gradient), beyond, parts, imbalance)


class _Local(NamedTuple):
    """A bound, on each cell, of the form on_gradient ‖∇z‖_A + (absorbed (‖z‖²_c + ‖z‖²_h))^½."""

    on_gradient: Bound
    absorbed: Bound


def forms(spaces: Spaces, residual: Functional, flux: Flux, split: bool) -> Forms:
    """M = ‖τ − F‖ + c_Ω‖r‖ + c_Γ‖s‖, and M = (Σ η_K²)^½ + c_Ω‖r̄‖ + c_Γ‖s̄‖ with η_K² = G_K² + X_K."""
    form, cells, facets = spaces.form, spaces.geometry.cells, spaces.geometry.neumann
    squares = residual_squares(spaces, *form.by_parts(residual, flux), split)
    r, s, c_omega, c_gamma = squares.cells, squares.facets, spaces.friedrichs, spaces.trace

    def by_cell(on_facets: Bound) -> Bound:
        return on_facets.per_cell(facets, len(cells))

    in_cell = _ways(form, cells, r, spaces.inverse_reaction)
    on_facets = [_Local(*map(by_cell, way)) for way in _ways(form, facets, s, spaces.inverse_robin)]
    choices = [
        ((squares.misfit.sqrt() + of_r.on_gradient + of_s.on_gradient) ** 2, of_r.absorbed + of_s.absorbed)
        for of_r, of_s in itertools.product(in_cell, on_facets)
    ]
    eta_squared = functools.reduce(Bound.or_smaller, (g_squared + x for g_squared, x in choices))

    r_left, s_left = r.mean * (spaces.inverse_reaction == 0), s.mean * (spaces.inverse_robin == 0)
    return Forms(
        Squared(squares.misfit, c_omega**2 * r.whole, by_cell(c_gamma**2 * s.whole)),
        Squared(eta_squared, c_omega**2 * r_left, by_cell(c_gamma**2 * s_left)),
        *choices[0],
    )


def _ways(form: Form, simplices: Simplices, r: Squares, inverse: Floats) -> list[_Local]:
    """To bound (r, z): c takes up the mean of r, or all of it. Where `inverse` is zero, the mean is left out."""
    oscillation = (form.oscillation_constants(simplices) * r.oscillation).sqrt()
    only_the_mean = _Local(oscillation, inverse * r.mean)
    return (
        [only_the_mean, _Local(oscillation * (inverse == 0), inverse * r.whole)] if inverse.any() else [only_the_mean]
    )


def sum_of_norms(spaces: Spaces, squares: Sequence[Bound]) -> Estimate:
    """Each of `squares` holds one norm's square on each cell."""
    norms = [square.total(spaces.comm).sqrt() for square in squares]
    return Estimate(sum(norms, NOTHING), shares_of_norms(squares, norms))
