"""The package's errors and warnings."""

import os
import sys
import warnings
from types import FrameType


class InputError(ValueError):
    """An argument, a formula or a file cannot be used as given."""


class NoAnswerError(RuntimeError):
    """The number that was asked for cannot honestly be given."""


class BackendError(RuntimeError):
    """A back end cannot run here."""


class StorageError(RuntimeError):
    """A result or a checkpoint could not be written, or is in use."""


class AccuracyWarning(UserWarning):
    """A number is less accurate than it looks, or than was asked for."""


class PerformanceWarning(UserWarning):
    """The work goes on, but on a slower path than it could."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the first line of the call stack that is outside this package."""
    package = os.path.dirname(__file__) + os.sep
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
