"""Expressions as sums of multiples of terms, in exact arithmetic. Nothing communicates."""

import math
from fractions import Fraction

from hpcocp import rounding
from hpcocp.expressions.expression import ONE, Expr, Op, constant, dot, ordered

Sum = dict[Expr, Fraction]  # the factor of each term. The term ONE holds the constant part
FACTOR_BITS = 1000  # a factor stays between 2 to minus this power and 2 to this power, so that it is a double


def as_sums(*expressions: Expr) -> dict[Expr, Sum]:
    """Write each subexpression as a sum."""
    sums: dict[Expr, Sum] = {}
    for node in ordered(expressions):
        found = _sum_of(node, [sums[argument] for argument in node.arguments])
        sums[node] = {node: Fraction(1)} if found is None else found
    return sums


def _sum_of(node: Expr, parts: list[Sum]) -> Sum | None:
    if node.is_constant and math.isfinite(node.value) and node.radius <= rounding.CONSTANT * abs(node.value):
        return {ONE: Fraction(node.value)} if node.value else {}
    if node.op in (Op.ADD, Op.SUBTRACT):
        return _combined(parts[0], parts[1], 1 if node.op == Op.ADD else -1)
    if node.op == Op.SQUARE and (inner := node.arguments[0]).op == Op.MULTIPLY:  # as in (x/a)²
        number, rest = sorted(inner.arguments, key=lambda each: not each.is_constant)
        if number.is_constant and (factor := _sum_of(number, [])):
            return _in_range({rest**2: factor[ONE] ** 2})
    if node.op != Op.MULTIPLY:
        return None
    single, other = sorted(parts, key=lambda part: (len(part), ONE not in part))
    if len(single) != 1 or not (ONE in single or len(other) == 1):
        return None
    ((term, multiple),) = single.items()
    return _in_range({term * t: multiple * f for t, f in other.items()})


def _in_range(terms: Sum) -> Sum | None:
    exponents = (factor.numerator.bit_length() - factor.denominator.bit_length() for factor in terms.values())
    return terms if all(abs(exponent) < FACTOR_BITS for exponent in exponents) else None


def _combined(a: Sum, b: Sum, sign: int) -> Sum:
    result = dict(a)
    for term, factor in b.items():
        result[term] = result.get(term, 0) + sign * factor
        if not result[term]:
            del result[term]
    return result


def nearest(number: Fraction) -> Expr:
    """Return the nearest double, or an infinite one."""
    try:
        return constant(float(number))
    except OverflowError:
        return constant(math.inf if number > 0 else -math.inf)


def _enclosed(number: Fraction) -> Expr:
    """Return the nearest double with its radius, so that 1e15 − 1e-3 does not pass for 1e15."""
    value = nearest(number).value
    return constant(value, 0.0 if value == number or math.isinf(value) else math.ulp(value) / 2)


def nearly_equal(a: Fraction, b: Fraction) -> bool:
    """Tell whether two numbers in an expression differ by their rounding alone."""
    return abs(a - b) <= Fraction(rounding.CONSTANT) * (abs(a) + abs(b))


def are_proportional(a: Expr, b: Expr) -> bool:
    """Tell whether two expressions are proportional term by term, to rounding."""
    sums = as_sums(a, b)
    first, second = sums[a], sums[b]
    if not first or first.keys() != second.keys():
        return False
    ratio, *others = (factor / second[term] for term, factor in first.items())
    return all(nearly_equal(ratio, other) for other in others)


def difference(a: Expr, b: Expr) -> Expr:
    """Return a − b with like terms combined, so that intervals see that 0.9 g − g has the sign of −g.

    A term is left out if its factors on the two sides differ by their rounding alone.
    """
    sums = as_sums(a, b)
    first, second = sums[a], sums[b]
    kept = {
        term: _enclosed(factor)
        for term, factor in _combined(first, second, -1).items()
        if not (term in first and term in second and nearly_equal(first[term], second[term]))
    }
    return dot(kept.values(), kept)
