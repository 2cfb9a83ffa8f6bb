"""The ways in which tracemesh fails. Each is raised on every rank."""

import os
import warnings


class InputError(ValueError):
    """The input cannot be used. Nothing was changed."""


class SolveError(RuntimeError):
    """A solve failed."""


class Stopped(Exception):
    """A signal has ended a run, after a checkpoint. The argument is the signal's number."""


def warn(message: str) -> None:
    """Issue a ``UserWarning`` that points at the user's own line."""
    warnings.warn(message, stacklevel=2, skip_file_prefixes=(os.path.dirname(__file__) + os.sep,))
