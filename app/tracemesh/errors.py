"""The ways in which tracemesh fails. Each is raised on every rank."""


class InputError(ValueError):
    """The input cannot be used. Nothing was changed."""


class SolveError(RuntimeError):
    """A solve failed."""


class Stopped(Exception):
    """A signal has ended a run, after a checkpoint. The argument is the signal's number."""
