"""M with |ρ(z)| ≤ M|||z||| on V₀, for a residual ρ, from any flux τ in H(div). All collective."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpcocp.arrays import Floats
from hpcocp.bounds.bound import NOTHING, Bound
from hpcocp.bounds.gap import shares_of_norms
from hpcocp.bounds.integrals import residual_squares
from hpcocp.bounds.spaces import Spaces
from hpcocp.discretisation.raviart_thomas import Flux
from hpcocp.problem.functional import Functional


@dataclass(frozen=True, eq=False)
class Estimate:
    value: Bound
    shares: Floats  # [cell], for refinement; they sum to 1


@dataclass(frozen=True, eq=False)
class Majorant(Estimate):
    """The last two serve the paper's algorithms, and enter no bound."""

    parts: Floats  # ‖τ − F‖, c_Ω‖r‖ and c_Γ‖s‖
    imbalance: Floats  # [cell]: c_Ω²‖r‖² + c_Γ²‖s‖²


class Squared(NamedTuple):
    """The squares, on each cell, of the three norms whose sum is M."""

    local: Bound  # ‖τ − F‖², or η_K²
    in_cells: Bound  # c_Ω²‖r‖², or that of r̄
    on_facets: Bound  # c_Γ²‖s‖², or that of s̄


def majorant(spaces: Spaces, residual: Functional, flux: Flux, split: bool = True) -> Majorant:
    """The paper's M or, if `split` allows it and it is smaller, the one that splits r and s into means and the rest."""
    whole, by_means = two_forms(spaces, residual, flux, split)
    estimates = [sum_of_norms(spaces, squares) for squares in ([whole, by_means] if split else [whole])]
    best = min(estimates, key=lambda estimate: estimate.value.upper)

    parts = np.array([square.total(spaces.comm).sqrt().upper for square in whole])
    return Majorant(best.value, best.shares, parts, whole.in_cells.upper + whole.on_facets.upper)


def two_forms(spaces: Spaces, residual: Functional, flux: Flux, split: bool) -> tuple[Squared, Squared]:
    """M = ‖τ − F‖ + c_Ω‖r‖ + c_Γ‖s‖, and M = (Σ η_K²)^½ + c_Ω‖r̄‖ + c_Γ‖s̄‖."""
    form, cells, facets = spaces.form, spaces.geometry.cells, spaces.geometry.neumann
    squares = residual_squares(spaces, *form.by_parts(residual, flux), split)
    r, s, c_omega, c_gamma = squares.cells, squares.facets, spaces.friedrichs, spaces.trace

    def by_cell(on_facets: Bound) -> Bound:
        return on_facets.per_cell(facets, len(cells))

    eta = (
        squares.misfit.sqrt()
        + (form.oscillation_constants(cells) * r.oscillation).sqrt()
        + by_cell((form.oscillation_constants(facets) * s.oscillation).sqrt())
    )
    return (
        Squared(squares.misfit, c_omega**2 * r.whole, by_cell(c_gamma**2 * s.whole)),
        Squared(eta**2, c_omega**2 * r.mean, by_cell(c_gamma**2 * s.mean)),
    )


def sum_of_norms(spaces: Spaces, squares: Sequence[Bound]) -> Estimate:
    """Each of `squares` holds one norm's square on each cell."""
    norms = [square.total(spaces.comm).sqrt() for square in squares]
    return Estimate(sum(norms, NOTHING), shares_of_norms(squares, norms))
