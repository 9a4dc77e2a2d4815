"""The C++ loops. They form a top-level module, which the source folder cannot shadow."""

from _hpcocp_kernels import (
    HIGHEST_RULE_DEGREE,
    LEBESGUE_CONSTANTS,
    RULE_DEFECT,
    Request,
    Rules,
    Tape,
    Ticker,
    condense_cells,
    enclose,
    hilbert_keys,
    integrate,
    lattice,
    pattern,
    sample,
    scatter_add,
    solve_cells,
)

__all__ = [
    "HIGHEST_RULE_DEGREE",
    "LEBESGUE_CONSTANTS",
    "RULE_DEFECT",
    "Request",
    "Rules",
    "Tape",
    "Ticker",
    "condense_cells",
    "enclose",
    "hilbert_keys",
    "integrate",
    "lattice",
    "pattern",
    "sample",
    "scatter_add",
    "solve_cells",
]
