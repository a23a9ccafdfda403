"""What the package raises and warns with."""

import warnings


class DataError(ValueError):
    """The data, an option or a path is wrong. The message says what to do about it."""


class ConvergenceError(RuntimeError):
    """The fit was asked to converge and did not."""


class DacCoxWarning(UserWarning):
    """The result stands, but there is something to know before using it."""


def warn(message: str) -> None:
    warnings.warn(message, DacCoxWarning, stacklevel=2)
