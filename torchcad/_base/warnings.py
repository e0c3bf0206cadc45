"""The package's warning class."""

import inspect
import warnings


class ConformalWarning(UserWarning):
    """The result is valid as documented, but is probably not what the caller hoped for."""


def warn(message: str) -> None:
    """Warn at the caller's own line, past this package's frames and torch's call wrappers."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("torchcad", "torch"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ConformalWarning, stacklevel=level)
