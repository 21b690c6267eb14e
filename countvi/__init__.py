"""Bayesian regression of counts, with smooths and random effects."""

from countvi._version import __version__
from countvi.errors import ConvergenceWarning, DataError, DataWarning, FormulaError
from countvi.families import Family
from countvi.fitting import fit_matrices, glmm
from countvi.loading import load
from countvi.posterior.record import Convergence
from countvi.priors import Priors
from countvi.results import Estimates, Prediction, Results, compare
from countvi.streaming import Stream, online
from countvi.warmup import check_warmup

__all__ = [
    "Convergence",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "Estimates",
    "Family",
    "FormulaError",
    "Prediction",
    "Priors",
    "Results",
    "Stream",
    "__version__",
    "check_warmup",
    "compare",
    "fit_matrices",
    "glmm",
    "load",
    "online",
]
