"""The control's own cost: `cost.alpha`, `cost.control_target` and `cost.sparsity`. All collective."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from hpcocp.case.inequalities import require_not_negative
from hpcocp.case.reader import Reader
from hpcocp.case.sets import NamedSets, unions
from hpcocp.checks.coefficient_bounds import least_of_function
from hpcocp.checks.integrability import require_square_integrable
from hpcocp.discretisation.geometry import Geometry
from hpcocp.errors import InputError
from hpcocp.expressions.expression import ZERO, Expr, constant
from hpcocp.parallel.collective import anywhere, smallest
from hpcocp.problem.control import Control, ControlSpace
from hpcocp.problem.data import Formula, Piecewise, Subset, with_visible_sign
from hpcocp.quadrature.simplices import Simplices

LEAST_ALPHA = 1e-100
_ONLY_IN_A_BOX = "without α, a control needs both control.lower and control.upper everywhere"


def read_place(
    reader: Reader,
    sets: NamedSets,
    named: Sequence[tuple[str, Subset]] | None,
    for_amplitudes: bool,
    may_vanish: bool,
    shared: bool = False,
) -> Control | None:
    """Read the cost of a control on the named sets, without limits. If `shared`, tables name both kinds of set.

    α `may_vanish` if the control has the bounds that this needs.
    """
    support = None if named is None else unions(subset for _, subset in named)[0]

    def piecewise(
        key: str, read: Callable[[Any], Expr], default: float | None, fallback: Expr | None
    ) -> Piecewise | None:
        def read_table(value: Any) -> Piecewise:
            if shared and support and isinstance(value, dict):
                value = _entries_for(sets, value, support)
            return sets.on_support(key, value, read, support, fallback)

        return reader.get(key, read_table, default)

    def read_alpha(value: Any) -> Expr:
        alpha = reader.expression(value)
        if alpha is ZERO and not may_vanish:
            cause = "must be positive, not 0" if reader.section("cost") else "this key is required"
            raise InputError(f"{cause}; {_ONLY_IN_A_BOX}")
        return constant(reader.positive(value)) if alpha.is_constant and alpha is not ZERO else alpha

    def read_sparsity(value: Any) -> Expr:
        sparsity = reader.expression(value)
        if for_amplitudes and sparsity is not ZERO:
            raise InputError(
                "an L¹ term does not go with control.amplitudes; a price or a budget can limit their total"
            )
        return constant(reader.non_negative(value)) if sparsity.is_constant else sparsity

    has_default = for_amplitudes or not reader.section("cost")
    if not has_default and "alpha" not in reader.section("cost"):
        reader.note("cost.alpha", "this key is required" + ("; within these bounds it may be 0" if may_vanish else ""))
    alpha = piecewise("cost.alpha", read_alpha, 0 if has_default else None, None)
    sparsity = piecewise("cost.sparsity", read_sparsity, 0, ZERO)
    target = reader.get("cost.control_target", reader.expression, 0)
    if not (named and support and alpha and sparsity and target):
        return None
    lower, upper = (Piecewise((constant(end),) * len(alpha.values), alpha.on_facets) for end in (-math.inf, math.inf))
    return Control(support, tuple(named), lower, upper, (), alpha, Formula(target), sparsity)


def _entries_for(sets: NamedSets, table: dict[str, Any], support: Subset) -> dict[str, Any]:
    """Return the entries for the support's kind of set. A table of regions serves the facets behind them too."""
    on_facets = {name: subset.on_facets for key in table if key != "default" for name, subset in sets.named(key)}
    if not any(on_facets.values()):
        return table
    return {name: value for name, value in table.items() if on_facets.get(name, support.on_facets) == support.on_facets}


def with_checked_cost(reader: Reader, geometry: Geometry, control: Control, may_vanish: bool) -> Control | None:
    """Return the control with a proved floor under α, or None if its cost cannot be used."""
    controls = control.on(geometry)
    usable = reader.is_integrable("cost.control_target", controls.simplices, controls.target)
    if control.sparsity.constants(geometry.mesh) is None:
        check = partial(require_not_negative, geometry, "the sparsity", controls.simplices, controls.sparsity)
        usable &= bool(reader.attempt("cost.sparsity", check))
    checked = reader.attempt("cost.alpha", _with_checked_alpha, geometry, controls, may_vanish)
    return checked if usable else None


def _with_checked_alpha(geometry: Geometry, controls: ControlSpace, may_vanish: bool) -> Control:
    control, simplices = controls.control, controls.simplices
    if (constants := control.alpha.constants(geometry.mesh)) is not None:
        return replace(control, smallest_alpha=smallest(simplices.comm, simplices.pick(constants)))
    require_square_integrable(simplices, controls.alpha)
    if may_vanish:
        require_not_negative(geometry, "α", simplices, controls.alpha)
    alpha = control.alpha.rewritten(partial(with_visible_sign, geometry, simplices))
    floor = _smallest_alpha(geometry, simplices, alpha.on(geometry.mesh), may_vanish)
    return replace(control, alpha=alpha, smallest_alpha=floor)


def _smallest_alpha(geometry: Geometry, simplices: Simplices, alpha: Expr, may_vanish: bool) -> float:
    found = least_of_function(geometry, simplices, alpha, positive=True)
    if (floor := smallest(simplices.comm, found.proved)) >= LEAST_ALPHA or may_vanish:
        return floor if floor >= LEAST_ALPHA else 0.0
    if anywhere(simplices.comm, refuted := np.isfinite(found.seen) & (found.seen < 0)):
        raise InputError(f"it is not positive near {simplices.place_of_largest(refuted)}")
    place = simplices.place_of_largest(np.where(found.proved >= LEAST_ALPHA, -np.inf, -found.seen))
    raise InputError(f"it cannot be shown to stay above a positive number near {place}; {_ONLY_IN_A_BOX}")
