"""The C++ loops. They form a top-level module, which the source folder cannot shadow."""

from _hpcocp_kernels import (
    Rules,
    Tape,
    condense_cells,
    hilbert_keys,
    integrate,
    lattice,
    pattern,
    sample,
    scatter_add,
    solve_cells,
)

__all__ = [
    "Rules",
    "Tape",
    "condense_cells",
    "hilbert_keys",
    "integrate",
    "lattice",
    "pattern",
    "sample",
    "scatter_add",
    "solve_cells",
]
