"""What an error e in the state does to the outputs. All collective.

An output with a dual solution has the bound of `linear_output.py`. Where there are far more outputs than amplitudes,
most go without one: a mean has |ℓ_k(e)| ≤ ‖ℓ_k‖‖e‖ in L², which takes no solve.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from hpcocp import rounding
from hpcocp.arrays import Floats, frozen
from hpcocp.bounds.admit import admit_function
from hpcocp.bounds.bound import NOTHING, Bound
from hpcocp.bounds.cell_shares import Estimate, product, scaled, squared, summed
from hpcocp.bounds.certificate import Auxiliary
from hpcocp.bounds.discrete_problem import DiscreteProblem
from hpcocp.bounds.integrals import enclosed
from hpcocp.bounds.l2_error.error_norms import ErrorNorms
from hpcocp.bounds.l2_error.weighted_norm import norm_of_outputs
from hpcocp.bounds.linear_output import dual_solution
from hpcocp.discretisation.geometry import Measure
from hpcocp.parallel.collective import largest
from hpcocp.problem.linear_functional import Functional
from hpcocp.problem.outputs import Mean
from hpcocp.quadrature.interval import Interval

CORRECTION_ACCURACY = 0.01  # of ρ(φ_h), relative to M_φ|||e|||
TOGETHER = 8  # corrections that are integrated in one pass


@dataclass(frozen=True, eq=False)
class _Dual:
    """A φ_h, by its free nodes since those take the least memory, and its M_φ."""

    values: Floats | None
    majorant: Estimate


# They belong to the mesh, so all certificates on it share them.
_DUALS: WeakKeyDictionary[DiscreteProblem, dict[int, _Dual]] = WeakKeyDictionary()


def _dual(discrete: DiscreteProblem, auxiliary: Auxiliary | None, k: int) -> _Dual:
    known = _DUALS.setdefault(discrete, {})
    if k not in known:
        slopes = np.eye(1, len(discrete.problem.outputs), k)[0]
        values, flux = auxiliary.dual(slopes.copy()) if auxiliary else (None, None)
        values = None if values is None else frozen(np.array(values, dtype=float))
        found = dual_solution(discrete, discrete.form, discrete.outputs.functional(slopes), (values, flux)).majorant
        known[k] = _Dual(values, Estimate(found.value, found.shares))
    return known[k]


class OutputErrors:
    """Each ℓ_k(e) lies within `radius(k)` of a number in `correction(k)`. Here a(e, ·) = ρ, and |||e||| ≤ `energy`."""

    def __init__(
        self,
        discrete: DiscreteProblem,
        residual: Functional,
        energy: Estimate,
        norms: ErrorNorms | None,
        auxiliary: Auxiliary | None,
    ) -> None:
        """Start with no dual solutions. Flows need theirs, and so do all outputs if there are no `norms` of e."""
        self._discrete, self._residual, self.energy = discrete, residual, energy
        self._norms, self._auxiliary = norms, auxiliary
        self._corrections: dict[int, Interval] = {}
        self.sharpen(discrete.outputs.flows if norms else range(len(discrete.problem.outputs)))

    def sharpen(self, chosen: Iterable[int]) -> None:
        """Give these outputs their dual solutions."""
        discrete, new = self._discrete, [k for k in chosen if k not in self._corrections]
        for start in range(0, len(new), TOGETHER):
            duals = {k: _dual(discrete, self._auxiliary, k) for k in new[start : start + TOGETHER]}
            functions = [admit_function(discrete, dual.values, "dual solution") for dual in duals.values()]
            allowed = CORRECTION_ACCURACY * np.array(
                [(self.energy.value * each.majorant.value).upper for each in duals.values()]
            )
            tested = [discrete.form.value(self._residual, function) for function in functions]
            self._corrections.update(zip(duals, enclosed(discrete, tested, allowed=allowed), strict=True))

    def is_sharp(self, k: int) -> bool:
        return k in self._corrections

    def correction(self, k: int) -> Interval:
        return self._corrections.get(k, Interval(0.0, 0.0))

    def radius(self, k: int) -> Estimate:
        if self.is_sharp(k):
            return product(_dual(self._discrete, self._auxiliary, k).majorant, self.energy)
        quantity = self._discrete.problem.outputs[k].quantity
        on_facets = isinstance(quantity, Mean) and quantity.subset.on_facets
        return scaled(float(self._sizes[k]), self._in_l2[Measure.NEUMANN if on_facets else Measure.CELLS])

    def interval(self, k: int) -> Interval:
        """Enclose ℓ_k(e)."""
        radius = float(self.radius(k).value.upper)
        return self.correction(k) + Interval(-radius, radius)

    def together(self, weights: Floats) -> Estimate:
        """Bound Σ w_k r_k², where r_k is ℓ_k(e) less its correction. Outputs that lie apart share one ‖e‖²."""
        parts = [Estimate(NOTHING, self.energy.shares)]
        for k in np.flatnonzero(weights).tolist():
            if self.is_sharp(k):
                parts = [summed(*parts, scaled(float(weights[k]), squared(self.radius(k))))]
        rough = np.array([0.0 if self.is_sharp(k) else weight for k, weight in enumerate(weights)])
        if rough.any():
            heaviest = self._discrete.outputs.means.heaviest(rough * self._sizes**2 * rounding.upwards(2))
            for measure, norm in self._in_l2.items():
                parts.append(scaled(Bound.exact(largest(self._discrete.comm, heaviest[measure], 0.0)), squared(norm)))
        return summed(*parts)

    @cached_property
    def _sizes(self) -> Floats:
        return self._discrete.outputs.means.norms

    @cached_property
    def _in_l2(self) -> Mapping[Measure, Estimate]:
        """Bounds on ‖e‖ in the cells and on the walls, as far as means reach them."""
        assert self._norms
        return {
            measure: self._norms.in_l2(norm, 0.0) for measure, norm in norm_of_outputs(self._discrete.problem).items()
        }
