"""Elliptic optimal control, with an interval that is guaranteed to hold the optimal cost."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from hpcocp.errors import HpcocpError, HpcocpWarning, InputError, SolverError, StorageError
from hpcocp.version import __version__

if TYPE_CHECKING:
    from hpcocp.api import build_problem, certify, load_problem, load_result, solve
    from hpcocp.problem.problem import Problem
    from hpcocp.quadrature.interval import Interval
    from hpcocp.storage.result import Result

__all__ = [
    "HpcocpError",
    "HpcocpWarning",
    "InputError",
    "Interval",
    "Problem",
    "Result",
    "SolverError",
    "StorageError",
    "__version__",
    "build_problem",
    "certify",
    "load_problem",
    "load_result",
    "solve",
]


def __getattr__(name: str) -> Any:
    """MPI and dolfinx start on first use, so that the command line can prepare for them."""
    if name not in __all__:
        raise AttributeError(f"module 'hpcocp' has no attribute {name!r}")
    import_module("hpcocp.startup").start_petsc()
    return getattr(import_module("hpcocp.quadrature.interval" if name == "Interval" else "hpcocp.api"), name)


def __dir__() -> list[str]:
    return __all__
