"""The errors and warnings that countvi raises."""

import sys
import warnings
from pathlib import Path
from types import FrameType

_PACKAGE = str(Path(__file__).parent)


class FormulaError(ValueError):
    """The formula cannot be read, or asks for a model that countvi cannot build."""


class DataError(ValueError):
    """The data cannot be used as given."""


class DataWarning(UserWarning):
    """The fit went ahead, but something in the data deserves a look."""


class ConvergenceWarning(UserWarning):
    """The posterior may be inaccurate."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the line that called into countvi, however deep the cause lies."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
