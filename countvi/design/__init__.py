"""Data checks, spline bases and group codes: turns any frame into rows, from stored state."""

from countvi.data.column_summary import ColumnSummary
from countvi.data.frames import is_dask
from countvi.design.design import Design, Encoded, Kept
from countvi.design.matrices import from_matrices
from countvi.design.training import Training, learn
from countvi.terms.groups import Grouping
from countvi.terms.smooths import Curve, Smooth

__all__ = [
    "ColumnSummary",
    "Curve",
    "Design",
    "Encoded",
    "Grouping",
    "Kept",
    "Smooth",
    "Training",
    "from_matrices",
    "is_dask",
    "learn",
]
