"""Residuals of the training rows, or of new ones."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from countvi.results.arguments import Seed
from countvi.results.diagnostics.holdout import Holdout, typical_log_kappa
from countvi.results.fit import Fit
from countvi.results.prediction import fitted_predictors
from countvi.results.predictive import trials_of


def resid_pearson(fit: Fit) -> pd.Series:
    target = fit.own_rows("Call quantile_residuals(data) instead.")
    posterior, rows = fit.posterior, target.rows
    given = trials_of(rows), fitted_predictors(fit), typical_log_kappa(posterior)
    variance = np.maximum(posterior.likelihood.variance(*given), np.finfo(float).tiny)
    return target.series((rows.y - posterior.likelihood.expected_count(*given)) / np.sqrt(variance))


def quantile_residuals(
    fit: Fit, data: Any, seed: Seed, offset: Any, exposure: Any, trials: Any
) -> pd.Series:
    target = fit.target(data, offset, exposure, trials, response=True)
    if not len(target.rows):
        return target.series(np.zeros(0))
    holdout = Holdout.of(fit.posterior, target.rows, fitted=data is None)
    return target.series(ndtri(holdout.uniform(np.random.default_rng(seed))))
