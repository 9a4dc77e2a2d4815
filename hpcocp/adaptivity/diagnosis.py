"""Why a gap is as wide as it is. No interval depends on this. All collective."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hpcocp.bounds.discrete_problem import DiscreteProblem
from hpcocp.bounds.indicators import Gap
from hpcocp.bounds.l2_error.constant_cache import Lack
from hpcocp.parallel.collective import largest, smallest
from hpcocp.problem.cost_terms.term import Norm

MOST_LAYER = 1e70  # times the domain's length, so that its fourth power is finite


@dataclass(frozen=True)
class Scales:
    """α acts as αA²/(wL^power), with the domain's length L. ω and S each add 2 to the power, or 1 on a boundary."""

    length: float
    power: int
    relative_alpha: float
    layer: float  # the length that would make that 1: the width of the state's layers
    cell: float  # the largest on ω


@dataclass(frozen=True)
class Diagnosis:
    """Why a level's gap is as wide as it is. The names are those of summary.json."""

    gap_parts: Mapping[str, float] = field(default_factory=dict)
    gap_terms: Mapping[str, float] = field(default_factory=dict)
    scales: Scales | None = None  # for a control that is a function, and an L² term
    plain_constants: Lack | None = None  # why the level lacks duality constants that it needs

    @classmethod
    def of_summary(cls, summary: Mapping[str, Any]) -> "Diagnosis":
        scales = summary["scales"]
        return cls(summary["gap_parts"], summary["gap_terms"], scales and Scales(**scales), summary["plain_constants"])


def diagnose(discrete: DiscreteProblem, gap: Gap) -> Diagnosis:
    return Diagnosis(gap.parts, gap.terms, _scales(discrete), discrete.dualities.lack)


def _scales(discrete: DiscreteProblem) -> Scales | None:
    terms = [term for term in discrete.problem.cost if term.norm is not Norm.ENERGY and term.weight.maximum]
    if discrete.profiles or not terms or not discrete.problem.control.smallest_alpha:
        return None
    comm, simplices, (low, high) = discrete.comm, discrete.controls.simplices, discrete.mesh.extent()
    power = 4 - discrete.controls.on_boundary - (terms[0].norm is Norm.TRACE)
    conductivity = smallest(comm, 1 / simplices.pick(discrete.form.least_conductivity.largest_resistivity))
    price = discrete.problem.control.smallest_alpha / terms[0].weight.maximum
    length, layer = float(np.max(high - low)), price ** (1 / power) * conductivity ** (2 / power)
    cell = largest(comm, np.ptp(simplices.vertices, axis=1))
    return Scales(length, power, relative_alpha=min(layer / length, MOST_LAYER) ** power, layer=layer, cell=cell)
