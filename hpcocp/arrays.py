"""Short names for array types, lists of ids, and read-only arrays."""

from collections.abc import Callable, Iterable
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


def joined_ids(arrays: Iterable[Integers]) -> Integers:
    """Join the entries of all arrays in one list, which is empty if there are no arrays."""
    return np.concatenate([np.zeros(0, dtype=np.int64), *(each.ravel() for each in arrays)])


def frozen(value: T) -> T:
    """Make an array, or a tuple of them, read-only. The solvers share these with the judge, which trusts them."""
    for item in value if isinstance(value, tuple) else (value,):
        if isinstance(item, np.ndarray):
            item.flags.writeable = False
    return value


def read_only(function: Callable[P, T]) -> Callable[P, T]:
    """Decorate a function whose results are cached, so that they are frozen."""

    @wraps(function)
    def freezing(*arguments: P.args, **options: P.kwargs) -> T:
        return frozen(function(*arguments, **options))

    return freezing
