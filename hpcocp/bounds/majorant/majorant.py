"""M with |ρ(z)| ≤ M|||z||| on V₀, for a residual ρ, from any flux τ in H(div). All collective."""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpcocp.arrays import Floats
from hpcocp.bounds.bound import NOTHING, Bound
from hpcocp.bounds.discrete_problem import DiscreteProblem
from hpcocp.bounds.eigenvalues.poincare import Floating, measure
from hpcocp.bounds.indicators import shares_of_norms
from hpcocp.bounds.majorant.integrals import Squares, net_load, residual_squares
from hpcocp.discretisation.raviart_thomas import Flux
from hpcocp.parallel.collective import anywhere
from hpcocp.problem.functional import Functional
from hpcocp.problem.operator import Form
from hpcocp.quadrature.simplices import Simplices

NET_ACCURACY = 0.02


@dataclass(frozen=True, eq=False)
class Estimate:
    value: Bound
    shares: Floats  # [cell], for refinement; they sum to 1


def sharpest(*estimates: Estimate) -> Estimate:
    return min(estimates, key=lambda estimate: estimate.value.upper)


class Squared(NamedTuple):
    """The squares, on each cell, of the three norms whose sum is M."""

    local: Bound  # ‖τ − F‖², or η_K²
    in_cells: Bound  # c_Ω²‖r‖², or that of r̄ where c does not take it up
    on_facets: Bound  # c_Γ²‖s‖², or that of s̄ where h does not


class Local(NamedTuple):
    """A bound of the form G‖∇z‖_A + (X(‖z‖²_c + ‖z‖²_h))^½, on each cell."""

    on_gradient: Bound  # G
    absorbed: Bound  # X


class Forms(NamedTuple):
    whole: Squared  # the paper's
    by_means: Squared
    choices: list[Local]  # η_K² is the least G_K² + X_K. In the first, c and h take up only r̄ and s̄
    means: tuple[Bound, Bound]  # all of ‖r̄‖² and ‖s̄‖²


class Split(NamedTuple):
    """ρ is a sum of two functionals. One is at most on_gradient ‖∇z‖_A, and the other at most beyond |||z|||."""

    on_gradient: Bound
    beyond: Bound


@dataclass(frozen=True, eq=False)
class Majorant(Estimate):
    splits: list[Split]
    net: Bound | None  # |ρ(1)|, on a floating domain
    # These two serve the paper's algorithms, and enter no bound.
    parts: Floats  # ‖τ − F‖, c_Ω‖r‖ and c_Γ‖s‖
    imbalance: Floats  # [cell]: c_Ω²‖r‖² + c_Γ²‖s‖²


def majorant(
    discrete: DiscreteProblem, residual: Functional, flux: Flux, split: bool = True, for_l2: bool = False
) -> Majorant:
    """The paper's M or, if `split` allows it and it is smaller, one that splits r and s into means and the rest.

    `for_l2` says that `representer_norm` will be asked for, which needs ρ(1) more accurately.
    """
    whole, by_means, choices, (r_means, s_means) = forms(discrete, residual, flux, split)

    def norm(square: Bound) -> Bound:
        return square.total(discrete.comm).sqrt()

    estimates = [sum_of_norms(discrete, squares) for squares in ([whole, by_means] if split else [whole])]
    left = norm(by_means.in_cells) + norm(by_means.on_facets)
    splits, net = [Split(norm(g**2), norm(x) + left) for g, x in choices], None
    if floating := discrete.floating:
        # ρ(z) = ρ(z − m) + mρ(1), where m is the weighted mean of z, so that a(1, 1)m² ≤ ‖z‖²_c + ‖z‖²_h.
        squares = [choices[0].on_gradient ** 2, floating.in_cells**2 * r_means, floating.on_facets**2 * s_means]
        centred = sum_of_norms(discrete, squares)
        net = net_load(discrete, residual.load, _net_accuracy(discrete, floating, centred.value, for_l2))
        of_the_mean = net / math.sqrt(floating.anchor)
        estimates.append(Estimate((centred.value**2 + of_the_mean**2).sqrt(), centred.shares))
        splits.append(Split(centred.value, of_the_mean))
    best = sharpest(*estimates)
    parts, imbalance = np.array([norm(square).upper for square in whole]), whole.in_cells.upper + whole.on_facets.upper
    return Majorant(best.value, best.shares, splits, net, parts, imbalance)


def _net_accuracy(discrete: DiscreteProblem, floating: Floating, beside: Bound, for_l2: bool) -> float:
    """ρ(1)/a(1, 1) is the mean of the error. It should be small beside the rest, in energy or in L²."""
    weight = math.sqrt(floating.anchor)
    if for_l2:
        weight = min(weight, floating.in_cells * floating.anchor / measure(discrete.geometry.cells).sqrt().upper)
    return float(NET_ACCURACY * weight * beside.upper)


def representer_norm(discrete: DiscreteProblem, residual: Majorant, energy: Bound, simplices: Simplices) -> Bound:
    """The L² norm of e on some cells or facets, where a(e, z) = ρ(z), and |||e||| is at most `energy`."""
    in_cells, floating = simplices.facets is None, discrete.floating
    plain = (discrete.friedrichs if in_cells else discrete.trace) * energy
    if floating is None or residual.net is None:
        return plain
    mean = residual.net / floating.anchor
    centred = (floating.in_cells if in_cells else floating.on_facets) * energy + measure(simplices).sqrt() * mean
    return plain.or_smaller(centred)


def forms(discrete: DiscreteProblem, residual: Functional, flux: Flux, split: bool) -> Forms:
    """M = ‖τ − F‖ + c_Ω‖r‖ + c_Γ‖s‖, and M = (Σ η_K²)^½ + c_Ω‖r̄‖ + c_Γ‖s̄‖ with η_K² = G_K² + X_K."""
    form, cells, facets = discrete.form, discrete.geometry.cells, discrete.geometry.neumann
    squares = residual_squares(discrete, *form.by_parts(residual, flux), split)
    r, s, c_omega, c_gamma = squares.cells, squares.facets, discrete.friedrichs, discrete.trace

    def by_cell(on_facets: Bound) -> Bound:
        return on_facets.per_cell(facets, len(cells))

    in_cell = _ways(form, cells, r, discrete.inverse_reaction)
    on_facets = [Local(*map(by_cell, way)) for way in _ways(form, facets, s, discrete.inverse_robin)]
    choices = [
        Local(squares.misfit.sqrt() + of_r.on_gradient + of_s.on_gradient, of_r.absorbed + of_s.absorbed)
        for of_r, of_s in itertools.product(in_cell, on_facets)
    ]
    eta_squared = functools.reduce(Bound.or_smaller, (g**2 + x for g, x in choices))

    r_left, s_left = r.mean * (discrete.inverse_reaction == 0), s.mean * (discrete.inverse_robin == 0)
    return Forms(
        Squared(squares.misfit, c_omega**2 * r.whole, by_cell(c_gamma**2 * s.whole)),
        Squared(eta_squared, c_omega**2 * r_left, by_cell(c_gamma**2 * s_left)),
        choices,
        (r.mean, by_cell(s.mean)),
    )


def _ways(form: Form, simplices: Simplices, r: Squares, inverse: Floats) -> list[Local]:
    """To bound (r, z): c takes up the mean of r, or all of it. Where `inverse` is zero, the mean is left out."""
    oscillation = (form.oscillation_constants(simplices) * r.oscillation).sqrt()
    ways = [Local(oscillation, inverse * r.mean)]
    if anywhere(simplices.comm, inverse):
        ways.append(Local(oscillation * (inverse == 0), inverse * r.whole))
    return ways


def sum_of_norms(discrete: DiscreteProblem, squares: Sequence[Bound]) -> Estimate:
    """Each of `squares` holds one norm's square on each cell."""
    norms = [square.total(discrete.comm).sqrt() for square in squares]
    return Estimate(sum(norms, NOTHING), shares_of_norms(squares, norms))
