"""Starting PETSc as a library should."""

import sys

import petsc4py


def start_petsc() -> None:
    """By default PETSc installs signal handlers that abort. If it is running already, this does nothing."""
    if "petsc4py.PETSc" not in sys.modules:
        petsc4py.init(["hpcocp", "-no_signal_handler"])
