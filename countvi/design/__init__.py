"""Data checks, spline bases and group codes: turns any frame into rows, from stored state."""

from countvi.design.design import Design, Encoded
from countvi.design.groups import Grouping
from countvi.design.matrices import from_matrices
from countvi.design.smooths import Curve, Smooth
from countvi.design.sources import is_dask
from countvi.design.training import Training, learn

__all__ = [
    "Curve",
    "Design",
    "Encoded",
    "Grouping",
    "Smooth",
    "Training",
    "from_matrices",
    "is_dask",
    "learn",
]
