"""Residuals of the training rows, or of new ones."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from countvi.results.arguments import Seed
from countvi.results.holdout import Holdout, mean_alpha
from countvi.results.prediction import Predictions


class Residuals(Predictions):
    """The part of `Results` that gives residuals."""

    @property
    def resid_pearson(self) -> pd.Series:
        """(y - μ) / √(μ + μ²/κ), at `fittedvalues` and the posterior mean of 1/κ.

        As in statsmodels, a row's frequency weight doesn't scale its residual.
        """
        target = self._own_rows("Call quantile_residuals(data) instead.")
        mean = np.maximum(self.fittedvalues.to_numpy(), np.finfo(float).tiny)
        sd = np.sqrt(mean) * np.sqrt(1 + mean_alpha(self._posterior) * mean)
        return target.series((target.rows.y - mean) / sd)

    def quantile_residuals(
        self, data: Any = None, *, seed: Seed = None, offset: Any = None, exposure: Any = None
    ) -> pd.Series:
        """Randomised quantile residuals, which are standard Normal if the model is right.

        Each training row is compared with its prediction from all of the other rows, so the
        residuals keep their spread in small groups. A row has one residual, whatever its weight.

        Parameters
        ----------
        data
            Held-out rows, with their response. By default, the rows that were fitted.
        seed
            An integer or a NumPy generator, for the randomisation.
        offset, exposure
            As in `predict`.

        Returns
        -------
        pandas.Series
            On the Normal scale, within about ±8. ``scipy.stats.norm.cdf`` makes them uniform.
        """
        target = self._target(data, offset, exposure, response=True)
        if not len(target.rows):
            return target.series(np.zeros(0))
        holdout = Holdout.of(self._posterior, target.rows, fitted=data is None)
        return target.series(ndtri(holdout.uniform(np.random.default_rng(seed))))
