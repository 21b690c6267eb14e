"""The Normal prior of the fixed effects, on their internal basis."""

import numpy as np

from countvi.arrays import Array
from countvi.model.layout import Layout
from countvi.penalties.penalty import Entries
from countvi.priors import Priors, by_position


class FixedPrior:
    """Its precision is rootᵀ root. A predictor far from zero makes that matrix ill-conditioned, so
    vectors go through the root."""

    def __init__(self, layout: Layout, priors: Priors) -> None:
        named = by_position(priors, layout.fixed_names)
        sds = np.repeat([p.fixed_sd for p in layout.parts], [p.n_fixed for p in layout.parts])
        at, (means, own_sds) = list(named), np.reshape(list(named.values()), (-1, 2)).T
        self.mean, self._root, self._precisions = layout.centre, None, sds**-2.0
        if priors.sigma_beta is not None:
            sds, self.mean = np.full(len(sds), priors.sigma_beta), np.zeros(len(sds))
            sds[at], self.mean[at] = own_sds, means
            self._root = layout.to_beta / sds[:, None]
            self.mean = np.linalg.solve(layout.to_beta, self.mean) if named else self.mean
        elif named:
            # The others keep their default distribution given these.
            rows = layout.to_beta[at]
            basis, triangle = np.linalg.qr((rows * sds).T)
            basis[np.abs(rows).sum(axis=0) == 0] = 0
            others = (np.eye(len(sds)) - basis @ basis.T) / sds
            self._root = np.vstack([others, rows / own_sds[:, None]])
            self.mean = self.mean + sds * (
                basis @ np.linalg.solve(triangle.T, means - rows @ self.mean)
            )
        if self._root is None:
            every = np.arange(len(sds))
            self.entries = Entries(0 * every, every, every, self._precisions)
            self.log_root = -np.log(sds).sum()
        else:
            precision = self._root.T @ self._root
            i, j = np.nonzero(np.tril(precision))
            self.entries = Entries(0 * i, i, j, precision[i, j])
            self.log_root = np.log(np.abs(np.linalg.qr(self._root).R.diagonal())).sum()

    def pull(self, effects: Array) -> Array:
        """The precision times (effects - mean)."""
        away = effects - self.mean
        return away * self._precisions if self._root is None else away @ self._root.T @ self._root

    def penalty(self, effects: Array) -> Array:
        away = effects - self.mean
        white = away * np.sqrt(self._precisions) if self._root is None else away @ self._root.T
        return np.vecdot(white, white)
