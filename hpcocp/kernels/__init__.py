"""The C++ loops. They form a top-level module, which the source folder cannot shadow."""

from _hpcocp_kernels import (  # noqa: F401
    ESTIMATED,
    EXTENDED,
    HIGHEST_RULE_DEGREE,
    ISOLATED,
    LEBESGUE_CONSTANTS,
    POINT_ERRORS,
    RULE_DEFECT,
    WEIGHT_ERRORS,
    Request,
    Rules,
    Tape,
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
