"""Random expressions in one variable t, each as text and as a function in Arb's complex balls.

The functions share no code with the product's parser. They follow Arb's convention for integrands: where `analytic` is
asked for and does not hold on the whole ball, the result is not a number.
"""

import operator
import random
from collections.abc import Callable
from typing import NamedTuple

from flint import acb, arb

Function = Callable[[acb, bool], acb]
UNKNOWN = acb("nan")


class Formula(NamedTuple):
    text: str
    at: Function


T = Formula("t", lambda t, _: t)


def number(value: float) -> Formula:
    exact = acb(value)
    return Formula(f"({value!r})", lambda *_: exact)


def binary(symbol: str, a: Formula, b: Formula) -> Formula:
    operation = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}[symbol]
    return Formula(f"({a.text} {symbol} {b.text})", lambda t, analytic: operation(a.at(t, analytic), b.at(t, analytic)))


def _real_or_unknown(function: Callable[[arb], arb], z: acb, analytic: bool, low: float, high: float) -> acb:
    """Enclose a monotone function with the domain [low, high] on a real ball that touches a branch point."""
    if analytic or not z.is_finite():
        return UNKNOWN
    first, last = (function(end.max(low).min(high).mid()) for end in (z.real.lower(), z.real.upper()))
    return acb(first.union(last))


def power(a: Formula, exponent: float) -> Formula:
    def at(t: acb, analytic: bool) -> acb:
        z = a.at(t, analytic)
        if exponent.is_integer():
            return z ** int(exponent)
        if z.real > 0:
            return z ** acb(exponent)
        return _real_or_unknown(
            lambda x: x ** arb(exponent) if x > 0 else arb(0), z, analytic or exponent < 0, 0, 1e300
        )

    return Formula(f"sqrt({a.text})" if exponent == 0.5 else f"({a.text}^({exponent!r}))", at)


def call(name: str, a: Formula) -> Formula:
    def at(t: acb, analytic: bool) -> acb:
        z = a.at(t, analytic)
        if name in ("asin", "acos") and not abs(z.real) < 1:
            return _real_or_unknown(getattr(arb, name), z, analytic, -1, 1)
        if (name == "log" and not z.real > 0) or (name == "atan" and not (abs(z.imag) < 1 or abs(z.real) > 0)):
            return UNKNOWN
        return getattr(z, name)()

    return Formula(f"{name}({a.text})", at)


def choice(text: str, switch: Formula, on: Formula, off: Formula) -> Formula:
    """Choose `on` where the switch is positive."""

    def at(t: acb, analytic: bool) -> acb:
        s = switch.at(t, analytic).real
        if s > 0 or s <= 0:
            return (on if s > 0 else off).at(t, analytic)
        return UNKNOWN if analytic else acb(on.at(t, False).real.union(off.at(t, False).real))

    return Formula(text, at)


def compare(a: Formula, symbol: str, b: Formula) -> Formula:
    switch = binary("-", a, b) if symbol in (">", "<=") else binary("-", b, a)
    on, off = (1.0, 0.0) if symbol in (">", "<") else (0.0, 1.0)
    return choice(f"({a.text} {symbol} {b.text})", switch, number(on), number(off))


def where(condition: Formula, a: Formula, b: Formula) -> Formula:
    return choice(f"where({condition.text}, {a.text}, {b.text})", binary("-", condition, number(0.5)), a, b)


def maximum(a: Formula, b: Formula) -> Formula:
    return choice(f"max({a.text}, {b.text})", binary("-", a, b), a, b)


def minimum(a: Formula, b: Formula) -> Formula:
    return choice(f"min({a.text}, {b.text})", binary("-", a, b), b, a)


def absolute(a: Formula) -> Formula:
    return choice(f"abs({a.text})", a, a, binary("-", number(0.0), a))


def atan2(y: Formula, x: Formula) -> Formula:
    def at(t: acb, analytic: bool) -> acb:
        above, right = y.at(t, analytic), x.at(t, analytic)
        if right.real > 0 and abs((above / right).imag) < 1:
            return (above / right).atan()
        if abs(above.real) > 0 and abs((right / above).imag) < 1:
            return (1 if above.real > 0 else -1) * acb.pi() / 2 - (right / above).atan()
        return UNKNOWN if analytic else acb(arb(0, 3.15))

    return Formula(f"atan2({y.text}, {x.text})", at)


class Grammar:
    """A source of random formulas that are defined for all t. Their features lie between `low` and `high`."""

    def __init__(self, generator: random.Random, low: float, high: float) -> None:
        self._random, self._low, self._high = generator, low, high

    def formula(self, depth: int) -> Formula:
        if depth == 0:
            return self._feature()
        kinds = (self._arithmetic, self._arithmetic, self._smooth, self._guarded, self._switching, self._extreme)
        return self._random.choice(kinds)(lambda: self.formula(self._random.randrange(depth)))

    def _scale(self, least: float, most: float) -> Formula:
        return number(self._random.choice((-1, 1)) * 10 ** self._random.uniform(least, most))

    def _positive(self, least: float, most: float) -> Formula:
        return number(10 ** self._random.uniform(least, most))

    def _feature(self) -> Formula:
        """Draw a line, a wave, a peak or a layer. Some lie at simple places, where cells and pieces meet."""
        share = self._random.choice([self._random.random(), self._random.random(), self._random.randrange(5) / 4])
        shifted = binary("-", T, number(self._low + share * (self._high - self._low)))
        line = binary("*", number(1 / (self._high - self._low)), shifted)
        match self._random.randrange(8):
            case 0:
                return call("sin", binary("*", self._scale(0, 1.7), line))
            case 1:
                return call("exp", binary("-", number(0.0), binary("*", self._positive(0, 6), power(line, 2.0))))
            case 2:
                return call("tanh", binary("*", self._scale(0, 4), line))
            case 3:
                return call("exp", binary("*", self._scale(0, 1.5), line))
        return binary("*", self._scale(-0.5, 0.7), line)

    def _arithmetic(self, inner: Callable[[], Formula]) -> Formula:
        return binary(
            self._random.choice("+-*"), inner(), inner() if self._random.random() < 0.7 else self._scale(-1, 1)
        )

    def _smooth(self, inner: Callable[[], Formula]) -> Formula:
        if self._random.random() < 0.2:
            return power(inner(), float(self._random.choice((2, 3, 4, 7, 12))))
        return call(self._random.choice(("sin", "cos", "exp", "sinh", "cosh", "tanh", "atan")), inner())

    def _guarded(self, inner: Callable[[], Formula]) -> Formula:
        """Draw a function with a pole or a branch point, which the argument comes near or touches."""
        size = absolute(inner()) if self._random.random() < 0.3 else power(inner(), 2.0)
        positive = binary("+", size, self._positive(-4, 0.5))
        match self._random.randrange(8):
            case 0:
                return binary("/", inner(), positive)
            case 1:
                return call("log", positive)
            case 2:
                return power(positive, self._random.choice((-3.0, -2.0, -0.5, 0.5, 1.5, self._random.uniform(-2, 3))))
            case 3:
                return power(size, self._random.choice((0.5, 0.25, 1.5)))
            case 4:
                return call(self._random.choice(("asin", "acos")), call(self._random.choice(("sin", "tanh")), inner()))
            case 5:
                return call("tan", binary("*", number(1.5), call("sin", inner())))
            case 6:
                return atan2(inner(), inner())
        exponent = call("sin", inner())
        return Formula(
            f"({positive.text}^{exponent.text})", call("exp", binary("*", exponent, call("log", positive))).at
        )

    def _condition(self, inner: Callable[[], Formula]) -> Formula:
        symbol = self._random.choice(("<", ">", "<=", ">="))
        first = compare(inner(), symbol, self._random.choice((inner(), number(0.0), number(1.0), self._scale(-2, 0))))
        if self._random.random() < 0.8:
            return first
        second = self._condition(inner)
        if self._random.random() < 0.5:
            return Formula(f"({first.text} and {second.text})", binary("*", first, second).at)
        return Formula(f"({first.text} or not {second.text})", where(second, first, number(1.0)).at)

    def _switching(self, inner: Callable[[], Formula]) -> Formula:
        a, other = inner(), self._random.choice((inner(), self._scale(-2, 0)))
        match self._random.randrange(7):
            case 0:
                return maximum(a, other)
            case 1:
                return minimum(a, other)
            case 2:
                return absolute(a)
            case 3:
                low, high = number(-self._random.random()), self._positive(-3, 0)
                return Formula(f"clip({a.text}, {low.text}, {high.text})", minimum(maximum(a, low), high).at)
            case 4:
                zero = number(0.0)
                return Formula(f"sign({a.text})", binary("-", compare(a, ">", zero), compare(a, "<", zero)).at)
            case 5:
                return binary("*", self._condition(inner), a)
        return where(self._condition(inner), a, other)

    def _extreme(self, inner: Callable[[], Formula]) -> Formula:
        """Draw cancellation, a large argument, underflow, or a ramp as thin as rounding."""
        a, large = inner(), self._positive(3, 16)
        match self._random.randrange(4):
            case 0:
                return binary("-", binary("+", a, large), large)
            case 1:
                return call(self._random.choice(("sin", "cos")), binary("+", a, large))
            case 2:
                tiny = 10 ** self._random.uniform(-320, -100)
                return binary("*", binary("*", a, number(tiny)), number(min(1 / tiny, 1e300)))
        return minimum(maximum(binary("*", large, a), number(0.0)), number(1.0))
