"""Expressions multiplied out, to see whether they cancel where a switch vanishes. Nothing here communicates.

An expansion is a polynomial in atoms: the scaled coordinates, and whatever cannot be multiplied out, such as sin(πy).
"""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

from hpcocp import rounding
from hpcocp.arrays import Floats
from hpcocp.checks.integrability import divides
from hpcocp.expressions.expression import Expr, Op, apply, ordered

# Rounding explains a difference only while it is this small beside the data. Beyond that, nothing is known.
LARGEST_DOUBT = 2.0**-30
MOST_TERMS = 400  # of a product that is multiplied out; a larger one is an atom
HIGHEST_POWER = 8  # that is multiplied out
MOST_REPLACEMENTS = 2000  # that reducing one product by the switch may take


@dataclass(frozen=True)
class Coefficient:
    """A number in ball arithmetic. The radius is what rounding may have moved it by."""

    centre: float
    radius: float = 0.0

    @property
    def size(self) -> float:
        return abs(self.centre) + self.radius

    @property
    def may_be_zero(self) -> bool:
        return not abs(self.centre) > self.radius

    def __add__(self, other: "Coefficient") -> "Coefficient":
        centre = self.centre + other.centre
        return Coefficient(centre, self.radius + other.radius + rounding.ROUNDOFF * abs(centre))

    def __mul__(self, other: "Coefficient") -> "Coefficient":
        centre = self.centre * other.centre
        return Coefficient(
            centre, self.size * other.radius + self.radius * other.size + rounding.ROUNDOFF * abs(centre)
        )


Monomial = tuple[int, ...]  # its atoms, largest first, so that tuples compare in the lexicographic order of algebra
Expansion = dict[Monomial, Coefficient]
_ONE: Expansion = {(): Coefficient(1.0)}


def add(a: Expansion, b: Expansion) -> Expansion:
    return a | {monomial: a[monomial] + ball if monomial in a else ball for monomial, ball in b.items()}


def subtract(a: Expansion, b: Expansion) -> Expansion:
    return {} if a == b else add(a, {monomial: Coefficient(-ball.centre, ball.radius) for monomial, ball in b.items()})


def scaled(a: Expansion, factor: Coefficient) -> Expansion:
    return {monomial: ball * factor for monomial, ball in a.items()}


def reciprocal(ball: Coefficient) -> Coefficient:
    """Return the reciprocal of a coefficient that is clear of zero."""
    centre = 1 / ball.centre
    return Coefficient(centre, abs(centre) * (ball.radius / (abs(ball.centre) - ball.radius) + rounding.ROUNDOFF))


def significant(a: Expansion) -> list[Monomial]:
    return [monomial for monomial, ball in a.items() if not ball.may_be_zero]


class Algebra:
    def __init__(self, box: tuple[Floats, Floats], magnitudes: Mapping[Expr, float]) -> None:
        """Prepare for the places within `box`, where `magnitudes` bound the subexpressions."""
        self._magnitudes = magnitudes
        self._coordinates = [
            {(): Coefficient(float(low + high) / 2), (axis,): Coefficient(float(high - low) / 2)}
            for axis, (low, high) in enumerate(zip(*box, strict=True))
        ]
        self._atom_sizes = [1.0] * len(self._coordinates)
        self._atoms: dict[object, list[tuple[int, list[Expansion]]]] = {}
        self._conditions: set[int] = set()  # the atoms that are 0 or 1
        self._rule: tuple[Monomial, Expansion] | None = None  # on the switch, the monomial equals the expansion

    def size(self, a: Expansion) -> float:
        sizes = (ball.size * math.prod(self._atom_sizes[i] for i in m) for m, ball in a.items() if ball.size)
        return sum(sizes, 0.0)

    def vanishes(self, a: Expansion, scale: float) -> bool:
        """Tell whether only rounding is left of an expansion, and that is small beside `scale`."""
        return not significant(a) and self.size(a) <= LARGEST_DOUBT * scale

    def restrict_to_zeros(self, switch: Expansion) -> bool:
        """Take the switch to be zero in all later expansions, and tell whether it can be."""
        varying = [monomial for monomial in significant(switch) if monomial]
        rest = {monomial: switch[monomial] for monomial in varying} | {(): self._constant_part(switch)}
        if not varying:
            return rest[()].may_be_zero
        affine = all(len(monomial) == 1 and monomial[0] < len(self._coordinates) for monomial in varying)
        leading = max(varying, key=lambda monomial: rest[monomial].size) if affine else max(varying)
        factor = reciprocal(rest.pop(leading)) * Coefficient(-1.0)
        self._rule = leading, scaled(rest, factor)
        return True

    def expand(self, root: Expr, known: Mapping[Expr, bool]) -> Expansion | None:
        """Multiply an expression out, given the `known` conditions. Return None if it is undefined or too large."""
        found: dict[Expr, Expansion | None] = {}
        for node in ordered([root]):
            arguments = [found[argument] for argument in node.arguments[: 3 if node.op == Op.SELECT else 2]]
            defined = [argument for argument in arguments if argument is not None]
            if node in known:
                found[node] = _ONE if known[node] else {}
            elif node.op == Op.SELECT and arguments[2] in (_ONE, {}):  # the other branch may be undefined
                found[node] = arguments[0] if arguments[2] else arguments[1]
            elif ratio := self._ratio(node, found):
                found[node] = ratio
            else:
                found[node] = self._operation(node, defined) if len(defined) == len(arguments) else None
        return found[root]

    def _ratio(self, node: Expr, found: Mapping[Expr, Expansion | None]) -> Expansion | None:
        """Return the constant a/b, if a is a multiple of b, as on the diagonals at which atan2 changes branch."""
        if node.op != Op.MULTIPLY or node.arguments[1].op != Op.RECIPROCAL:
            return None
        a, b = found[node.arguments[0]], found[node.arguments[1].arguments[0]]
        if not a or not b or not (leading := max(significant(b), default=())) or leading not in a:
            return None
        factor = a[leading] * reciprocal(b[leading])
        return {(): factor} if self.vanishes(subtract(a, scaled(b, factor)), self.size(a)) else None

    def _operation(self, node: Expr, arguments: list[Expansion]) -> Expansion | None:
        match node.op, arguments:
            case Op.CONSTANT, []:
                doubt = 0.0 if node.value.is_integer() else rounding.CONSTANT * abs(node.value)
                return {(): Coefficient(node.value, doubt)} if node.value else {}
            case Op.COORDINATE, []:
                return self._reduced(self._coordinates[int(node.value)])
            case Op.ADD, [a, b]:
                return add(a, b)
            case Op.SUBTRACT, [a, b]:
                return subtract(a, b)
            case Op.MULTIPLY, _:
                return self._product(node, arguments, arguments)
            case Op.SQUARE, _:
                return self._product(node, arguments, arguments * 2)
            case Op.POWER, _ if node.value in range(1, HIGHEST_POWER + 1):
                return self._product(node, arguments, arguments * int(node.value))
            case Op.SELECT, [a, b, condition]:
                chosen = self._reduced(self._times(condition, subtract(a, b)))
                return None if chosen is None else add(b, chosen)
            case Op.MAX | Op.MIN, [a, b]:
                excess = self._as_constant(subtract(a, b))
                if excess is None:
                    return self._atom(node, arguments)
                chosen = a if (excess.centre > 0) == (node.op == Op.MAX) else b
                return add(chosen, {(): Coefficient(0.0, excess.size)}) if excess.may_be_zero else chosen
            case Op.STEP, [a]:
                value = self._as_constant(a)
                if value is None or value.may_be_zero:
                    return self._atom(node, arguments)
                return _ONE if value.centre > 0 else {}
            case _, [a]:
                value = self._as_constant(a)
                return self._atom(node, arguments) if value is None else _function_of(node, value)
        return None

    def _constant_part(self, a: Expansion) -> Coefficient:
        """Return the constant term, widened by the terms that are only rounding."""
        doubt = self.size({monomial: ball for monomial, ball in a.items() if monomial and ball.may_be_zero})
        return a.get((), Coefficient(0.0)) + Coefficient(0.0, doubt)

    def _as_constant(self, a: Expansion) -> Coefficient | None:
        return None if any(significant(a)) else self._constant_part(a)

    def _times(self, a: Expansion, b: Expansion) -> Expansion:
        product: Expansion = {}
        for left, x in a.items():
            for right, y in b.items():
                new = [atom for atom in right if not (atom in self._conditions and atom in left)]
                monomial = tuple(sorted([*left, *new], reverse=True))
                product[monomial] = product[monomial] + x * y if monomial in product else x * y
        return product

    def _product(self, node: Expr, arguments: list[Expansion], factors: list[Expansion]) -> Expansion | None:
        product = factors[0]
        for factor in factors[1:]:
            if len(product) * len(factor) > MOST_TERMS and min(len(product), len(factor)) > 1:
                return self._atom(node, arguments)
            product = self._times(product, factor)
        return self._reduced(product)

    def _atom(self, node: Expr, arguments: list[Expansion]) -> Expansion | None:
        """Return the node as an atom. Equal operations on equal arguments are one, but conditions are independent."""
        alike = self._atoms.setdefault(node if node.op == Op.STEP else (node.op, node.value), [])
        unit = 1.0 if node.op == Op.EXP or Op.SIN <= node.op <= Op.ATAN else math.inf  # the others take any units
        for number, others in alike:
            pairs = zip(arguments, others, strict=True)
            if all(self.vanishes(subtract(a, b), min(self.size(a), unit)) for a, b in pairs):
                return self._reduced({(number,): Coefficient(1.0)})
        number = len(self._atom_sizes)
        alike.append((number, arguments))
        self._atom_sizes.append(self._magnitudes.get(node, math.inf))
        if node.op == Op.STEP:
            self._conditions.add(number)
        return {(number,): Coefficient(1.0)}

    def _reduced(self, a: Expansion) -> Expansion | None:
        """Replace the switch's leading monomial wherever it is a factor."""
        if self._rule is None:
            return a
        leading, replacement = Counter(self._rule[0]), self._rule[1]
        for _ in range(MOST_REPLACEMENTS):
            multiple = max((m for m in a if self._rule[0][0] in m and leading <= Counter(m)), default=None)
            if multiple is None:
                return a
            quotient = {tuple((Counter(multiple) - leading).elements()): a[multiple]}
            a = add({m: ball for m, ball in a.items() if m != multiple}, self._times(quotient, replacement))
        return None


def _function_of(node: Expr, a: Coefficient) -> Expansion | None:
    """Return the elementary function of a constant."""

    def function(x: float) -> float:
        return apply(node.op, x, value=node.value).value

    low, high = a.centre - a.radius, a.centre + a.radius
    if divides(node) and a.may_be_zero:
        return None
    if node.op == Op.SQRT or (node.op == Op.POWER and node.value % 1):
        low = min(max(low, 0.0), high)
    if node.op == Op.ASIN:
        low, high = min(max(low, -1.0), high), max(min(high, 1.0), low)
    if node.op in (Op.SIN, Op.COS):
        values = [function(a.centre) - a.radius, function(a.centre) + a.radius]
    else:  # each is monotone on both sides of zero
        values = [function(x) for x in (low, high, min(max(0.0, low), high))]
    if not all(map(math.isfinite, values)):
        return None
    doubt = rounding.ELEMENTARY_FUNCTION * max(map(abs, values))
    return {(): Coefficient((max(values) + min(values)) / 2, (max(values) - min(values)) / 2 + doubt)}
