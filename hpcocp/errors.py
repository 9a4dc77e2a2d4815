"""The failures that hpcocp expects, each raised on all ranks together, and its one kind of warning."""


class HpcocpError(Exception):
    """Base of the errors below."""


class InputError(HpcocpError, ValueError):
    """The case, the mesh, the control or the output folder cannot be used."""


class SolverError(HpcocpError, RuntimeError):
    """A linear or eigenvalue solver failed, or the judge refused what it gave."""


class StorageError(HpcocpError, OSError):
    """Results could not be written, or the system failed to read them."""


class HpcocpWarning(UserWarning):
    """A run's intervals rest on an assumption or are wider than they might be, or the run is slower."""
