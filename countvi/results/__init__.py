"""Everything that is read from a fit: estimates, predictions, checks, plots and files."""

from countvi.results.prediction import Prediction
from countvi.results.results import Results, results_from_state

__all__ = ["Prediction", "Results", "results_from_state"]
