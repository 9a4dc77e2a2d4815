"""What to pass in place of an object of UFL or dolfinx that a case cannot hold."""

from typing import Any

import ufl
from dolfinx import fem, mesh

_BY_NAME = 'give it a name in `data`, and use that name here, as in "data": {"f": function} and "source": "f"'
_AS_TEXT = 'write it as text, such as "sin(pi*x)*y", where x, y and z are the coordinates'


def instead_of(value: Any, is_a_datum: bool) -> str | None:
    """Return the remedy as a clause, or None for any other object. A datum is an entry of `data`."""
    if isinstance(value, fem.Function):
        if is_a_datum:
            return "a Function must be a whole entry of `data`, or the `function` of that entry's table"
        return _BY_NAME
    if isinstance(value, fem.Constant):
        where = ", in `define` and not in `data`" if is_a_datum else ""
        return f"pass the Constant's number, as float(constant), or else constant.value{where}"
    if isinstance(value, ufl.core.expr.Expr | fem.Expression):
        if is_a_datum:
            return f"interpolate this UFL expression into a Function and pass that; or, in `define`, {_AS_TEXT}"
        return f"in place of UFL, pass a number, or {_AS_TEXT}; or interpolate it into a Function, {_BY_NAME}"
    if isinstance(value, ufl.Form):
        return f"hpcocp makes its own forms, so pass only the coefficient or the datum: {_AS_TEXT}"
    if isinstance(value, mesh.Mesh | mesh.MeshTags):
        return "pass a mesh and its tags as the arguments `mesh`, `cell_tags` and `facet_tags` of build_problem"
    return None
