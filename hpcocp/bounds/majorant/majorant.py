"""M with |ρ(z)| ≤ M|||z||| on V₀, for a residual ρ, from any flux τ in H(div). All collective.

By parts, ρ(z) = (τ − F, ∇z) + Σ (r, z), with one r for each measure: on Γ_N the manual calls it s. Each measure has
its constant, c_Ω or c_Γ, and its absorption, c or h.
"""

import functools
import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpcocp.arrays import Floats
from hpcocp.bounds.bound import NOTHING, Bound
from hpcocp.bounds.cell_shares import Estimate, sharpest, sum_of_norms
from hpcocp.bounds.discrete_problem import DiscreteProblem
from hpcocp.bounds.eigenvalues.poincare import PoincareConstants, volume
from hpcocp.bounds.majorant.integrals import Squares, net_load, residual_squares
from hpcocp.discretisation.geometry import LOADED, Measure
from hpcocp.discretisation.raviart_thomas import Flux
from hpcocp.parallel.collective import anywhere
from hpcocp.problem.linear_functional import Functional
from hpcocp.quadrature.simplices import Simplices

NET_ACCURACY = 0.02  # of ρ(1), relative to the rest of the majorant


class Local(NamedTuple):
    """A bound of the form G‖∇z‖_A + (X(‖z‖²_c + ‖z‖²_h))^½, on each cell."""

    on_gradient: Bound  # G
    absorbed: Bound  # X


class Terms(NamedTuple):
    """The squares, on each cell, of the norms that the forms of M add up."""

    whole: list[Bound]  # the paper's: ‖τ − F‖², and c²‖r‖² for each measure
    by_means: list[Bound]  # η_K², and c²‖r̄‖² for each measure where its absorption does not take r̄ up
    choices: list[Local]  # η_K² is the least G_K² + X_K. In the first, the absorption takes up only the means
    means: dict[Measure, Bound]  # all of ‖r̄‖²
    oscillation: Bound  # what the first choice's G_K adds to ‖τ − F‖


class ByCell(NamedTuple):
    """ρ(z) is at most `means_left` |||z|||, plus on each cell η_K|||z|||_K or the `Local` bound of the first choice."""

    misfit: Bound  # ‖τ − F‖
    oscillation: Bound  # the rest of G_K
    absorbed: Bound  # X_K
    eta_squared: Bound
    means_left: Bound


class Split(NamedTuple):
    """ρ is a sum of two functionals. One is at most on_gradient ‖∇z‖_A, and the other at most beyond |||z|||."""

    on_gradient: Bound
    beyond: Bound


@dataclass(frozen=True, eq=False)
class Majorant(Estimate):
    splits: list[Split]
    net: Bound | None  # |ρ(1)|, on a floating domain
    by_cell: ByCell
    # These two serve the paper's algorithms, and enter no bound.
    parts: Floats  # ‖τ − F‖, c_Ω‖r‖ and c_Γ‖s‖
    imbalance: Floats  # [cell]: c_Ω²‖r‖² + c_Γ²‖s‖²


def majorant(
    discrete: DiscreteProblem, residual: Functional, flux: Flux, split: bool = True, for_l2: bool = False
) -> Majorant:
    """Return the paper's M or, if `split` allows it and it is smaller, one that splits off the mean of each r.

    `for_l2` says that `representer_norm` will be asked for, which needs ρ(1) more accurately.
    """
    comm, terms = discrete.comm, majorant_terms(discrete, residual, flux, split)

    def norm(square: Bound) -> Bound:
        return square.total(comm).sqrt()

    estimates = [sum_of_norms(comm, terms.whole)]
    if split:
        estimates.append(sum_of_norms(comm, terms.by_means))
    means_left = sum(map(norm, terms.by_means[1:]), NOTHING)
    splits = [Split(norm(g**2), norm(x) + means_left) for g, x in terms.choices]

    net = None
    if floating := discrete.floating:
        # ρ(z) = ρ(z − ⟨z⟩) + ⟨z⟩ρ(1), where the weighted mean ⟨z⟩ has a(1, 1)⟨z⟩² ≤ ‖z‖²_c + ‖z‖²_h.
        means = [floating.constants[measure] ** 2 * mean for measure, mean in terms.means.items()]
        centred = sum_of_norms(comm, [terms.choices[0].on_gradient ** 2, *means])
        net = net_load(discrete, residual.load, _net_accuracy(discrete, floating, centred.value, for_l2))
        of_the_mean = net / math.sqrt(floating.anchor)
        estimates.append(Estimate((centred.value**2 + of_the_mean**2).sqrt(), centred.shares))
        splits.append(Split(centred.value, of_the_mean))

    best = sharpest(*estimates)
    parts = np.array([norm(square).upper for square in terms.whole])
    imbalance = np.sum([square.upper for square in terms.whole[1:]], axis=0)
    local = terms.whole[0].sqrt(), terms.oscillation, terms.choices[0].absorbed
    misfit, oscillation, absorbed = (Bound.exact(each.upper) for each in local)  # a third of the memory
    by_cell = ByCell(misfit, oscillation, absorbed, terms.by_means[0], means_left)
    return Majorant(best.value, best.shares, splits, net, by_cell, parts, imbalance)


def _net_accuracy(discrete: DiscreteProblem, floating: PoincareConstants, beside: Bound, for_l2: bool) -> float:
    """Return an error in ρ(1) that leaves the error's mean, ρ(1)/a(1, 1), small beside the rest."""
    weight = math.sqrt(floating.anchor)
    if for_l2:
        weight = min(weight, floating.in_cells * floating.anchor / volume(discrete.geometry.cells).sqrt().upper)
    return float(NET_ACCURACY * weight * beside.upper)


def representer_norm(
    discrete: DiscreteProblem, residual: Majorant, energy: Bound, measure: Measure, simplices: Simplices
) -> Bound:
    """Bound the L² norm of e on some simplices of a measure, where a(e, z) = ρ(z) and |||e||| ≤ `energy`."""
    plain, floating = discrete.constants[measure] * energy, discrete.floating
    if floating is None or residual.net is None:
        return plain
    mean = residual.net / floating.anchor
    return plain.or_smaller(floating.constants[measure] * energy + volume(simplices).sqrt() * mean)


def majorant_terms(discrete: DiscreteProblem, residual: Functional, flux: Flux, split: bool) -> Terms:
    """Find the terms of M = ‖τ − F‖ + Σ c‖r‖, and of M = (Σ η_K²)^½ + Σ c‖r̄‖ with η_K² = G_K² + X_K."""
    misfit, residuals = residual_squares(discrete, *discrete.form.by_parts(residual, flux), split)
    whole, left, means, ways = [], [], {}, []
    for measure in LOADED:
        r, c, simplices = residuals[measure], discrete.constants[measure], discrete.geometry.simplices[measure]
        by_cell = functools.partial(Bound.per_cell, simplices=simplices, cell_count=discrete.mesh.local_cells)
        whole.append(by_cell(c**2 * r.whole))
        left.append(by_cell(c**2 * (r.mean * (discrete.inverse_absorption[measure] == 0))))
        means[measure] = by_cell(r.mean)
        ways.append([Local(by_cell(g), by_cell(x)) for g, x in _local_bounds(discrete, measure, r)])

    choices = [
        Local(sum((way.on_gradient for way in chosen), misfit.sqrt()), sum((way.absorbed for way in chosen), NOTHING))
        for chosen in itertools.product(*ways)
    ]
    eta_squared = functools.reduce(Bound.or_smaller, (g**2 + x for g, x in choices))
    oscillation = sum((first.on_gradient for first, *_ in ways), NOTHING)
    return Terms([misfit, *whole], [eta_squared, *left], choices, means, oscillation)


def _local_bounds(discrete: DiscreteProblem, measure: Measure, r: Squares) -> list[Local]:
    """Bound (r, z) on each simplex. The absorption takes up the mean of r, or all of r; where it is weak, neither."""
    simplices, inverse = discrete.geometry.simplices[measure], discrete.inverse_absorption[measure]
    oscillation = (discrete.form.oscillation_constants(simplices) * r.oscillation).sqrt()
    ways = [Local(oscillation, inverse * r.mean)]
    if anywhere(simplices.comm, inverse):
        ways.append(Local(oscillation * (inverse == 0), inverse * r.whole))
    return ways
