"""The judge's own copy of the function that a solver's recipe gave for the control. Collective."""

from collections.abc import Iterable

import numpy as np

from hpcocp.checks.integrability import require_square_integrable
from hpcocp.errors import InputError, SolverError
from hpcocp.expressions import bernstein
from hpcocp.expressions.bernstein import Polynomial
from hpcocp.expressions.expression import ONE, ZERO, Expr, Op, apply, maximum, minimum, ordered
from hpcocp.mesh.mesh import Mesh
from hpcocp.parallel.collective import anywhere
from hpcocp.quadrature.simplices import Simplices

_HARMLESS = {
    Op.CONSTANT,
    Op.COORDINATE,
    Op.MAP,
    Op.POLYNOMIAL,
    Op.ADD,
    Op.SUBTRACT,
    Op.MULTIPLY,
    Op.SQUARE,
    Op.STEP,
    Op.SELECT,
}


def own_copy(function: Expr, trusted: Iterable[Expr], mesh: Mesh, support: Simplices) -> Expr:
    """Check the function, and copy its arrays. Parts of the `trusted` expressions stay as they are."""
    new = {node: node for node in ordered(trusted)}
    sound, may_be_singular = True, False
    for node in ordered([function]):
        if node in new:
            continue
        arguments = [new[argument] for argument in node.arguments]
        if node.op == Op.POLYNOMIAL:
            new[node] = Expr(node.op, data=_copied(node.data))
            sound &= _fits(new[node].data, mesh, support)
        elif _is_what_it_says(node):
            new[node] = apply(node.op, *arguments)
        elif node.op >= Op.SELECT:  # the integrator would take a MAX or a MIN to be continuous
            new[node] = apply(Op.SELECT, *arguments)
            sound &= _is_condition(arguments[2])
        else:
            new[node] = apply(node.op, *arguments, value=node.value) if arguments else node
            sound &= node.op != Op.EXTERNAL and not np.isnan(node.value)
            may_be_singular |= node.op not in _HARMLESS and not _is_cellwise_constant(node)
    if anywhere(mesh.comm, not sound):
        raise SolverError("the proposed control is not made of finite numbers that fit the mesh")
    if anywhere(mesh.comm, may_be_singular):
        try:
            require_square_integrable(support, new[function])
        except InputError as error:
            raise SolverError(f"for the proposed control, {error}") from None
    return new[function]


def _is_what_it_says(node: Expr) -> bool:
    """Tell whether the node is a maximum or a minimum whose condition compares its two branches."""
    if node.op not in (Op.MAX, Op.MIN):
        return False
    first, second, _ = node.arguments
    return node is (maximum(first, second) if node.op == Op.MAX else minimum(second, first))


def _copied(field: Polynomial) -> Polynomial:
    return Polynomial(np.array(field.coefficients, dtype=float), field.degree, per_facet=field.per_facet)


def _fits(field: Polynomial, mesh: Mesh, support: Simplices) -> bool:
    if field.per_facet and support.facets is None:
        return False
    columns = mesh.dimension + 1 if field.per_facet else len(bernstein.lattice(mesh.dimension, field.degree))
    return field.coefficients.shape == (mesh.local_cells, columns) and bool(np.isfinite(field.coefficients).all())


def _is_condition(node: Expr) -> bool:
    """Tell whether the node's only values are 0 and 1."""
    if node.op == Op.POLYNOMIAL:
        return node.data.degree == 0 and bool(np.isin(node.data.coefficients, (0, 1)).all())
    if node.op == Op.SELECT:
        return all(map(_is_condition, node.arguments[:2]))
    return node in (ZERO, ONE) or node.op == Op.STEP


def _is_cellwise_constant(function: Expr) -> bool:
    leaves = [node for node in ordered([function]) if not node.arguments]
    return all(leaf.is_constant or (leaf.op == Op.POLYNOMIAL and leaf.data.degree == 0) for leaf in leaves)
