"""The two ways in which tracemesh fails. Both are raised on every rank."""


class InputError(ValueError):
    """The input cannot be used. Nothing was changed."""


class SolveError(RuntimeError):
    """A solve failed."""
