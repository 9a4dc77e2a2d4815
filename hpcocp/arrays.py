"""Short names for array types, and read-only arrays."""

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Integers = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]
Array = NDArray[Any]

T = TypeVar("T")
P = ParamSpec("P")


def frozen(value: T) -> T:
    """The same array, or tuple of them, made read-only. The solvers share these with the judge, which trusts them."""
    for item in value if isinstance(value, tuple) else (value,):
        if isinstance(item, np.ndarray):
            item.flags.writeable = False
    return value


def read_only(function: Callable[P, T]) -> Callable[P, T]:
    """Freezes what a function returns, for results that are cached."""

    @wraps(function)
    def freezing(*arguments: P.args, **options: P.kwargs) -> T:
        return frozen(function(*arguments, **options))

    return freezing
