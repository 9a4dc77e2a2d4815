"""Starting PETSc as a library should."""

import sys

import petsc4py


def start_petsc() -> None:
    """Start PETSc without its signal handlers, which abort. If it is running already, do nothing."""
    if "petsc4py.PETSc" not in sys.modules:
        petsc4py.init(["hpcocp", "-no_signal_handler"])
