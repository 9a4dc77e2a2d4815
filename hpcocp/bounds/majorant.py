"""Upper bounds on the dual norm of a residual, from any flux in H(div).

Quantities come as arrays over three stages: as computed, widened by rounding, and widened by the
integrator's whole allowance. Only the last is a bound; the others say where its width comes from.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcocp.arrays import ROUNDOFF, Floats
from hpcocp.discretisation.level import Level
from hpcocp.discretisation.raviart_thomas import Flux
from hpcocp.fields.expression import Expr, Vector, dot, minus, transform
from hpcocp.parallel.collective import reduced, total
from hpcocp.quadrature.integrator import Integral, integrate
from hpcocp.quadrature.simplices import Simplices

COMPUTED, ROUNDED, SAFE = range(3)
ACCURACY = 5e-3  # of the integrals, relative to the majorant's square


@dataclass(frozen=True)
class Residual:
    """ρ(z) = (source, z) + (neumann, z)_ΓN − (A gradient, ∇z)"""

    source: Expr
    neumann: Expr
    gradient: Vector

    def by_parts(self, level: Level, flux: Flux) -> tuple[Vector, Expr, Expr]:
        """τ − F, r and s in ρ(z) = (τ − F, ∇z) + (r, z) + (s, z)_ΓN, where F = A gradient. Collective."""
        geometry = level.geometry
        s = self.neumann - dot(flux.field, geometry.normal) if geometry.neumann.global_count else self.neumann
        return minus(flux.field, transform(geometry.conductivity, self.gradient)), self.source + flux.divergence, s


@dataclass(frozen=True, eq=False)
class NormSum:
    value: Floats  # [stage]
    shares: Floats  # [cell]; they sum to 1
    parts: Floats  # the norms


@dataclass(frozen=True, eq=False)
class Majorant(NormSum):
    """sup |ρ(z)| / |||z||| over V₀ is at most value[SAFE]. The parts are the paper's: ‖τ − F‖, c_Ω‖r‖ and c_Γ‖s‖."""

    imbalance: Floats  # [cell]: c_Ω²‖r‖² + c_Γ²‖s‖²


def allowances(integral: Integral) -> Floats:
    """[stage, simplex]"""
    return np.array([np.zeros_like(integral.rounding), integral.rounding, integral.allowance])


def majorant(level: Level, residual: Residual, flux: Flux, split: bool = True) -> Majorant:
    """The smaller of the paper's majorant and, if `split`, of the one that splits r and s into means.

    Guaranteed if `flux` is in H(div), and the level's constants are at least c_Ω and c_Γ. Collective.
    """
    whole, parted = squared_terms(level, residual, flux, split)
    sums = [sum_of_norms(level, terms) for terms in ([whole, parted] if split else [whole])]
    best = min(sums, key=lambda found: found.value[SAFE])
    return Majorant(best.value, best.shares, sums[0].parts, whole[1][SAFE] + whole[2][SAFE])


def sum_of_norms(level: Level, terms: Sequence[Floats]) -> NormSum:
    """Each term holds the squares [stage, cell] of one norm. Collective."""
    norms = np.sqrt(reduced(level.comm, [squares.sum(axis=1) for squares in terms]))  # [term, stage]
    value, shares = norms.sum(axis=0), np.zeros(level.mesh.local_cells)
    for squares, norm in zip(terms, norms[:, SAFE], strict=True):
        shares += squares[SAFE] / (norm * value[SAFE]) if norm > 0 else 0
    # Rounding in A⁻¹, and in sums and roots of positive numbers.
    value[ROUNDED:] *= 1 + ROUNDOFF * (8 * level.geometry.anisotropy + 64 + level.comm.size)
    return NormSum(value, shares, norms[:, SAFE])


def squared_terms(level: Level, residual: Residual, flux: Flux, split: bool) -> tuple[list[Floats], list[Floats]]:
    """The squares [stage, cell] of ‖τ − F‖, c_Ω‖r‖ and c_Γ‖s‖; and those of η_K, c_Ω‖r̄‖ and c_Γ‖s̄‖. Collective."""
    geometry, comm, d = level.geometry, level.comm, level.dimension
    cells, facets = geometry.cells, geometry.neumann
    difference, r, s = residual.by_parts(level, flux)
    misfit_density = dot(difference, transform(geometry.resistivity, difference))

    # The squares of the constants in ‖z − z̄‖ ≤ C |||z|||_K, on a cell and on one of its facets.
    poincare = geometry.diameters_squared / math.pi**2
    facet_scale = facets.measures * facets.pick(geometry.diameters_squared / cells.measures)
    trace = facet_scale * (1 / math.pi**2 + 2 / (d * math.pi))

    r_terms, (square, *components) = _residual_terms(
        level, cells, r, poincare, level.friedrichs, 0.0, split, [misfit_density], difference
    )
    drift = np.sqrt(geometry.largest_resistivity) * np.sum([component.rounding for component in components], axis=0)
    misfit = _widened(cells, np.abs(square.values), square.error, drift)
    known = total(comm, misfit[COMPUTED] + r_terms.oscillation[COMPUTED])
    s_terms, _ = _residual_terms(level, facets, s, trace, level.trace, known, split)

    def on_cells(values: Floats) -> Floats:
        return np.array([facets.per_cell(stage, len(cells)) for stage in values]) if len(facets) else np.zeros((3, 1))

    local = (np.sqrt(misfit) + np.sqrt(r_terms.oscillation) + on_cells(np.sqrt(s_terms.oscillation))) ** 2
    return [misfit, r_terms.whole, on_cells(s_terms.whole)], [local, r_terms.mean, on_cells(s_terms.mean)]


@dataclass(frozen=True, eq=False)
class _Terms:
    """Squared terms [stage, simplex] of a residual r with mean r̄, local constant C and global constant c."""

    oscillation: Floats  # C²‖r − r̄‖²
    mean: Floats  # c²‖r̄‖²
    whole: Floats  # c²‖r‖²


def _residual_terms(
    level: Level,
    simplices: Simplices,
    r: Expr,
    local: Floats,
    c: float,
    known: float,
    split: bool,
    squares: Sequence[Expr] = (),
    others: Sequence[Expr] = (),
) -> tuple[_Terms, list[Integral]]:
    """`known` is the part of the majorant's square found so far.

    The same pass integrates further `squares` of the majorant, and `others` to no particular accuracy.
    """
    weight, count = local if split else np.full(len(simplices), c**2), 1 + len(squares)

    def tolerance(sizes: Floats) -> list[float]:
        size = known + float(sizes[1 : 1 + count].sum())
        if split:
            wanted = [math.sqrt(size) / c, *[size] * count]
        else:  # the paper's bound exceeds the cost by about M c‖r‖, which is far less than M²
            own = float(sizes[1]) + 1e-12 * size
            wanted = [np.inf, own, *[math.sqrt(own * size)] * len(squares)]
        return [ACCURACY * value for value in wanted] + [np.inf] * len(others)

    integrands = [r, simplices.constants(weight, level.mesh) * r**2, *squares, *others]
    densities = [True] + [False] * (len(integrands) - 1)
    plain, weighted, *rest = integrate(simplices, integrands, tolerance, level.moment_degree, as_density=densities)
    square = _widened(simplices, np.abs(weighted.values) / weight, weighted.error / weight, plain.rounding)
    most, least = (np.maximum(np.abs(plain.values) + sign * allowances(plain), 0) ** 2 for sign in (1, -1))
    oscillation = local * np.maximum(square - least / simplices.measures, 0)
    return _Terms(oscillation, c**2 * most / simplices.measures, c**2 * square), rest


def _widened(simplices: Simplices, square: Floats, error: Floats, drift: Floats) -> Floats:
    """‖g‖² by stage, from its integral and the rounding error `drift` of the integral of g.

    The rounding allowance of g² itself would multiply that with an interval for g, which is far wider than g.
    """
    noise = drift / np.sqrt(simplices.measures) + ROUNDOFF * (64 + 4 * simplices.conditioning) * np.sqrt(square)
    return np.array([square, (np.sqrt(square) + noise) ** 2, (np.sqrt(square + error) + noise) ** 2])
