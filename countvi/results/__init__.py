"""Everything that is read from a fit: estimates, predictions, checks and plots."""

from countvi.results.comparison.compare import compare
from countvi.results.effects.estimates import Estimates
from countvi.results.prediction import Prediction
from countvi.results.results import Results

__all__ = ["Estimates", "Prediction", "Results", "compare"]
