"""The exceptions and warnings that callers can catch, and the commonest check that raises one."""

import math


class InputError(ValueError):
    """An argument, an image or a folder cannot be used; the message names the cause."""


class FileFormatError(InputError):
    """A file is damaged, too large, or in a format that this release cannot read."""


class DivergenceError(RuntimeError):
    """An iteration left the finite numbers, and shorter steps did not help."""


class ConvergenceWarning(UserWarning):
    """An iteration stopped before it met its tolerance."""


def check_number(value: float, name: str, *, positive: bool = False) -> float:
    if not math.isfinite(value) or value < 0 or (positive and value == 0):
        raise InputError(
            f"{name} must be a finite number {'above' if positive else 'of at least'} 0; got {value}"
        )
    return float(value)
