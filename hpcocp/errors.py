"""The failures that hpcocp expects. Each is raised on all ranks together."""


class HpcocpError(Exception):
    """Base of the errors below."""


class InputError(HpcocpError, ValueError):
    """The case, the mesh, the control or the output folder cannot be used."""


class SolverError(HpcocpError, RuntimeError):
    """A linear or eigenvalue solver failed, or the judge refused what it gave."""


class StorageError(HpcocpError, OSError):
    """Results could not be written."""
