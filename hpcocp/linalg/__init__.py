"""Checked linear solves and eigenvalue guesses, by PETSc, SLEPc and LAPACK."""
