"""The exceptions of tracemesh. Each is raised on every rank."""

import os
import warnings


class InputError(ValueError):
    """An argument, a mesh or a file is invalid. The mesh and the functions are unchanged."""


class SolveError(RuntimeError):
    """A PETSc solver, MMG or the untangling of a mesh has failed."""


class Stopped(Exception):
    """A signal has ended a run, after a checkpoint. The argument is the signal's number."""


def warn(message: str) -> None:
    """Issue a ``UserWarning`` that points at the user's own line."""
    warnings.warn(message, stacklevel=2, skip_file_prefixes=(os.path.dirname(__file__) + os.sep,))
