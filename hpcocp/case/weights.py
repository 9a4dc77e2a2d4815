"""The `weight` of a term of the cost. All collective."""

import math
from functools import partial
from typing import Any

from hpcocp import rounding
from hpcocp.case.inequalities import require_not_negative
from hpcocp.case.reader import Entry
from hpcocp.case.sets import NamedSets
from hpcocp.checks.coefficient_bounds import least_values, upper_bound
from hpcocp.discretisation.geometry import Geometry
from hpcocp.errors import InputError
from hpcocp.expressions.expression import ZERO, Expr, constant
from hpcocp.parallel.collective import largest, smallest
from hpcocp.problem.cost_terms.weight import Weight
from hpcocp.problem.data import Piecewise, Subset, with_visible_sign
from hpcocp.quadrature.integrator import enclose_integral
from hpcocp.quadrature.interval import Interval
from hpcocp.quadrature.simplices import Simplices

TOTAL_ACCURACY, DEGREE = 1e-10, 2  # of ∫ weight, by which a misfit is divided


def read_weight(entry: Entry, sets: NamedSets, geometry: Geometry | None, subset: Subset | None) -> Weight | None:
    reader, key = entry.reader, f"{entry.key}.weight"

    def read(value: Any) -> Expr:
        weight = reader.expression(value)
        if not weight.is_constant or weight is ZERO:
            return weight
        return constant(reader.non_negative(value) and reader.positive(value))

    values = entry.get("weight", lambda value: sets.on_support(key, value, read, subset, None), 1)
    if not (values and subset and geometry):
        return None
    return reader.attempt(key, _with_its_range, geometry, subset, values)


def _with_its_range(geometry: Geometry, subset: Subset, values: Piecewise) -> Weight:
    mesh, comm = geometry.mesh, geometry.mesh.comm
    simplices = geometry.cells if subset.is_domain(mesh) else Simplices.of(mesh, geometry.watch, subset.mask(mesh))
    if (constants := values.constants(mesh)) is not None:
        own = simplices.pick(constants)
        minimum, maximum = smallest(comm, own), largest(comm, own)
        integrals = own * simplices.measures * ~simplices.is_curved
        errors = (rounding.measure(simplices.conditioning) + rounding.ROUNDOFF) * integrals
        total = Interval.of_sum(comm, integrals, errors)
        if mesh.curved is not None:
            total += enclose_integral(simplices.curved_part, values.on(mesh), TOTAL_ACCURACY, DEGREE)
    else:
        require_not_negative(geometry, "the weight", simplices, values.on(mesh))
        weight = values.rewritten(partial(with_visible_sign, geometry, simplices)).on(mesh)
        minimum = max(smallest(comm, least_values(geometry, simplices, weight)), 0.0)
        maximum = max(upper_bound(geometry, simplices, weight), 0.0)
        if not math.isfinite(maximum):
            raise InputError("it must be bounded, and that cannot be shown; min(..., a number) makes it so")
        total = enclose_integral(simplices, weight, TOTAL_ACCURACY, DEGREE)
    return Weight(subset, values, minimum, maximum, total, subset.is_domain(mesh))
