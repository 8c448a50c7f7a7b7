"""The exceptions and warnings that callers can catch."""


class InputError(ValueError):
    """An argument, an image or a folder cannot be used; the message names the cause."""


class FileFormatError(InputError):
    """A file is damaged, too large, or in a format that this release cannot read."""


class DivergenceError(RuntimeError):
    """An iteration left the finite numbers, and shorter steps did not help."""


class ConvergenceWarning(UserWarning):
    """An iteration stopped before it met its tolerance."""
