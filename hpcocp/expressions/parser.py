"""Text to expressions. The text is data: nothing in it is run."""

import math
import re
import unicodedata
from collections.abc import Callable, Mapping
from functools import partial, reduce

from hpcocp.errors import InputError
from hpcocp.expressions import expression as ex
from hpcocp.expressions.calculus import cosh
from hpcocp.expressions.expression import ONE, ZERO, Expr, Op, apply, greater, where
from hpcocp.spelling import suggestion

MAX_CHARACTERS = 20_000
MAX_NESTING = 50
MAX_OPERATIONS = 10_000  # distinct ones, with all definitions expanded

NAME = re.compile(r"[^\W\d]\w*")
_TOKEN = re.compile(rf"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?|{NAME.pattern}|\*\*|[<>=!]=|\S")


def _negation(a: Expr) -> Expr:
    return where(a, ZERO, ONE)


def _differ(a: Expr, b: Expr) -> Expr:
    return where(greater(a, b), ONE, greater(b, a))


def _atan2(y: Expr, x: Expr) -> Expr:
    # Each branch divides by the larger coordinate, so its intervals stay bounded off the origin.
    below, right = greater(0, y), greater(x, 0)
    flat = apply(Op.ATAN, y / x) + where(right, 0, where(below, -math.pi, math.pi))
    steep = where(_differ(y, ZERO), where(below, -math.pi / 2, math.pi / 2) - apply(Op.ATAN, x / y), 0)
    return where(where(greater(x, y), greater(x, -y), where(greater(y, x), greater(-y, x), ZERO)), flat, steep)


def _clip(value: Expr, lower: Expr, upper: Expr) -> Expr:
    if lower.is_constant and upper.is_constant and lower.value <= upper.value:
        return ex.clip(value, lower, upper)
    return ex.minimum(ex.maximum(value, lower), upper)


def is_condition(expression: Expr) -> bool:
    known: set[Expr] = {ZERO, ONE}
    for node in ex.ordered([expression]):
        if node.op == Op.STEP or (node.op == Op.SELECT and known.issuperset(node.arguments)):
            known.add(node)
    return expression in known


def _condition(expression: Expr) -> Expr:
    if not is_condition(expression):
        raise InputError("a condition, such as x < 0.5, is needed in 'where', 'and', 'or' and 'not'")
    return expression


# Each with its number of arguments; None stands for two or more.
_FUNCTIONS: dict[str, tuple[int | None, Callable[..., Expr]]] = {
    **{op.name.lower(): (1, partial(apply, op)) for op in Op if Op.SQRT <= op <= Op.ATAN},
    "tan": (1, lambda a: apply(Op.SIN, a) / apply(Op.COS, a)),
    "acos": (1, lambda a: math.pi / 2 - apply(Op.ASIN, a)),
    "cosh": (1, cosh),
    "atan2": (2, _atan2),
    "abs": (1, abs),
    "sign": (1, lambda a: where(greater(a, 0), 1, where(greater(0, a), -1, 0))),
    "min": (None, lambda *values: reduce(ex.minimum, values)),
    "max": (None, lambda *values: reduce(ex.maximum, values)),
    "clip": (3, _clip),
    "where": (3, lambda condition, a, b: where(_condition(condition), a, b)),
}
_COMPARISONS: dict[str, Callable[[Expr, Expr], Expr]] = {
    ">": greater,
    "<": lambda a, b: greater(b, a),
    "<=": lambda a, b: _negation(greater(a, b)),
    ">=": lambda a, b: _negation(greater(b, a)),
    "!=": _differ,
    "==": lambda a, b: _negation(_differ(a, b)),
}
RESERVED = frozenset({"x", "y", "z", "pi", "and", "or", "not", *_FUNCTIONS})


def parse(text: str, dimension: int, definitions: Mapping[str, Expr] | None = None) -> Expr:
    if len(text) > MAX_CHARACTERS:
        raise InputError(f"the expression is longer than {MAX_CHARACTERS} characters")
    names = {"pi": ex.constant(math.pi), **{name: ex.coordinate(i) for i, name in enumerate("xyz"[:dimension])}}
    parser = _ExpressionParser(text, {**names, **(definitions or {})})
    result = _as_read(parser.disjunction())
    parser.expect("")
    nodes = ex.ordered([result])
    if len(nodes) > MAX_OPERATIONS:
        raise InputError(f"the expression expands to more than {MAX_OPERATIONS} operations")
    if not all(math.isfinite(node.value) for node in nodes):
        raise InputError("a constant in the expression overflows or is undefined")
    return result


def _as_read(expression: Expr) -> Expr:
    """Drop the radii of constants: a constant subexpression means the double that it comes to."""
    while rounded := [node for node in ex.ordered([expression]) if node.radius]:
        expression = ex.substitute(expression, {node: ex.constant(node.value) for node in rounded})
    return expression


class _ExpressionParser:
    """A recursive descent, with one method for each precedence, lowest first."""

    def __init__(self, text: str, names: Mapping[str, Expr]) -> None:
        self._tokens = ["", *reversed(_TOKEN.findall(unicodedata.normalize("NFC", text)))]  # the next one is last
        self._names = names
        self._depth = 0

    def _take(self, *wanted: str) -> str | None:
        return self._tokens.pop() if self._tokens[-1] in wanted else None

    def expect(self, wanted: str) -> None:
        if self._take(wanted) is None:
            raise self._unexpected(repr(wanted) if wanted else "an operator or the end")

    def _unexpected(self, wanted: str) -> InputError:
        found = repr(self._tokens[-1]) if self._tokens[-1] else "the end of the expression"
        return InputError(f"expected {wanted}, but found {found}")

    def _nested(self, rule: Callable[[], Expr]) -> Expr:
        self._depth += 1
        if self._depth > MAX_NESTING:
            raise InputError(f"the expression is nested more than {MAX_NESTING} deep")
        result = rule()
        self._depth -= 1
        return result

    def disjunction(self) -> Expr:
        result = self._conjunction()
        while self._take("or"):
            result = where(_condition(self._conjunction()), ONE, _condition(result))
        return result

    def _conjunction(self) -> Expr:
        result = self._comparison()
        while self._take("and"):
            result = where(_condition(result), _condition(self._comparison()), ZERO)
        return result

    def _comparison(self) -> Expr:
        if self._take("not"):
            return _negation(_condition(self._nested(self._comparison)))
        left, chain = self._sum(), None
        while symbol := self._take(*_COMPARISONS):
            right = self._sum()
            chain, left = where(chain or ONE, _COMPARISONS[symbol](left, right), ZERO), right
        return chain or left

    def _sum(self) -> Expr:
        result = self._product()
        while symbol := self._take("+", "-"):
            result = apply(Op.ADD if symbol == "+" else Op.SUBTRACT, result, self._product())
        return result

    def _product(self) -> Expr:
        result = self._power()
        while symbol := self._take("*", "/"):
            result = result * self._power() if symbol == "*" else result / self._power()
        return result

    def _power(self) -> Expr:
        if sign := self._take("+", "-"):
            operand = self._nested(self._power)
            return -operand if sign == "-" else operand
        base = self._atom()
        return base ** self._nested(self._power) if self._take("^", "**") else base

    def _atom(self) -> Expr:
        if self._take("("):
            result = self._nested(self.disjunction)
            self.expect(")")
            return result
        token = self._tokens[-1]
        if re.match(r"\.?[0-9]", token):
            return ex.constant(float(self._tokens.pop()))
        if not NAME.fullmatch(token):
            raise self._unexpected("a number, a name or '('")
        self._tokens.pop()
        if self._take("("):
            return self._call(token)
        if token in self._names:
            return self._names[token]
        if token == "z":
            raise InputError("the mesh is planar, so there is no coordinate z")
        if token in _FUNCTIONS:
            raise InputError(f"the function {token} needs its arguments in parentheses")
        raise InputError(f"unknown name {token!r}{suggestion(token, self._names)}")

    def _call(self, name: str) -> Expr:
        if name not in _FUNCTIONS:
            raise InputError(f"unknown function {name!r}{suggestion(name, _FUNCTIONS)}")
        arguments = [self._nested(self.disjunction)]
        while self._take(","):
            arguments.append(self._nested(self.disjunction))
        self.expect(")")
        count, function = _FUNCTIONS[name]
        if len(arguments) != (count or max(len(arguments), 2)):
            raise InputError(f"{name} takes {count or 'two or more'} argument(s), not {len(arguments)}")
        return function(*arguments)
