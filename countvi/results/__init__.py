"""Everything that is read from a fit: estimates, predictions, checks and plots."""

from countvi.results.prediction import Prediction
from countvi.results.results import Results

__all__ = ["Prediction", "Results"]
