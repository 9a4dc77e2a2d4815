"""Data that must not be negative, or must keep their order. All collective."""

from hpcocp.checks.comparison import SLIGHT_DOUBT, at_most
from hpcocp.checks.integrability import require_square_integrable
from hpcocp.discretisation.geometry import Geometry
from hpcocp.errors import InputError
from hpcocp.expressions.expression import ZERO, Expr
from hpcocp.quadrature.simplices import Simplices


def require_not_negative(geometry: Geometry, name: str, simplices: Simplices, coefficient: Expr) -> bool:
    """Refuse a coefficient that is negative somewhere, and else return True. A slight doubt becomes an assumption."""
    require_square_integrable(simplices, coefficient)
    found = at_most(geometry, simplices, ZERO, coefficient)
    if found.refuted:
        raise InputError(f"{name} must not be negative, but is {-found.amount:.3g} near {found.place}")
    if found.amount > SLIGHT_DOUBT:
        raise InputError(f"{name} must not be negative, and may be so near {found.place}; max(..., 0) rules that out")
    if not found.proved:
        geometry.watch.assume(f"{name} is nowhere negative, which could not be proved")
    return True


def require_ordered(geometry: Geometry, key: str, simplices: Simplices, lower: Expr, upper: Expr, effect: str) -> bool:
    """Refuse a `key`.lower that exceeds `key`.upper somewhere, and else return True. `effect` says what follows."""
    found = at_most(geometry, simplices, lower, upper)
    if found.refuted:
        raise InputError(f"it exceeds {key}.upper by {found.amount:.3g} near {found.place}, so {effect}")
    if found.amount > SLIGHT_DOUBT:
        raise InputError(f"it cannot be shown to stay below {key}.upper near {found.place}; if it does not, {effect}")
    if not found.proved:
        geometry.watch.assume(f"{key}.lower nowhere exceeds {key}.upper, which could not be proved")
    return True
