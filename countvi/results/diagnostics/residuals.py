"""Residuals of the training rows, or of new ones."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from countvi.results.arguments import Seed
from countvi.results.diagnostics.holdout import Holdout, mean_alpha
from countvi.results.fit import Fit
from countvi.results.prediction import fitted_mean


def resid_pearson(fit: Fit) -> pd.Series:
    target = fit.own_rows("Call quantile_residuals(data) instead.")
    mean = np.maximum(fitted_mean(fit), np.finfo(float).tiny)
    sd = np.sqrt(mean) * np.sqrt(1 + mean_alpha(fit.posterior) * mean)
    return target.series((target.rows.y - mean) / sd)


def quantile_residuals(
    fit: Fit, data: Any, seed: Seed, offset: Any, exposure: Any, trials: Any
) -> pd.Series:
    target = fit.target(data, offset, exposure, trials, response=True)
    if not len(target.rows):
        return target.series(np.zeros(0))
    holdout = Holdout.of(fit.posterior, target.rows, fitted=data is None)
    return target.series(ndtri(holdout.uniform(np.random.default_rng(seed))))
