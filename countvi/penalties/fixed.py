"""The Normal prior of the fixed effects, on their internal basis."""

import numpy as np

from countvi.arrays import Array
from countvi.model.layout import Layout
from countvi.penalties.penalty import Entries
from countvi.priors import Priors, by_position

# A conflict is an effect so many prior sds out, which the prior moves by so many posterior sds.
_FAR_OUT, _FELT = 2.5, 0.1
# In small data the prior keeps the effect from getting that far, so a larger move is one as well.
_STRONG = 0.6


class FixedPrior:
    """Its precision is rootᵀ root. A predictor far from zero makes that matrix ill-conditioned, so
    vectors go through the root."""

    def __init__(self, layout: Layout, priors: Priors, extra_sds: Array | None = None) -> None:
        """`extra_sds` add independent variance to reported effects that have the default."""
        named = by_position(priors, layout.fixed_names)
        sds = np.repeat([p.fixed_sd for p in layout.parts], [p.n_fixed for p in layout.parts])
        at, (means, own_sds) = list(named), np.reshape(list(named.values()), (-1, 2)).T
        self.mean, self._root, self._precisions = layout.centre, None, sds**-2.0
        self.is_default = np.full(len(sds), priors.sigma_beta is None)
        self.is_default[at], self.internal_sds, self._to_beta = False, sds, layout.to_beta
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
        self._extra_variances = 0.0 if extra_sds is None else extra_sds**2
        if extra_sds is not None:
            self._root = _widened(
                np.diag(1 / sds) if self._root is None else self._root,
                np.linalg.solve(layout.to_beta, np.diag(extra_sds)[:, extra_sds > 0]),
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

    @property
    def default_sds(self) -> Array:
        """Of the reported effects, with any widening."""
        return np.sqrt(self._to_beta**2 @ self.internal_sds**2 + self._extra_variances)

    def pull(self, effects: Array) -> Array:
        """The precision times (effects - mean)."""
        away = effects - self.mean
        return away * self._precisions if self._root is None else away @ self._root.T @ self._root

    def penalty(self, effects: Array) -> Array:
        away = effects - self.mean
        white = away * np.sqrt(self._precisions) if self._root is None else away @ self._root.T
        return np.vecdot(white, white)


def is_felt(away: Array, posterior_sds: Array, prior_sds: Array) -> Array:
    """Whether the prior moves or narrows effects that lie so far from their priors' centres."""
    return np.maximum(np.abs(away) * posterior_sds, posterior_sds**2) > _FELT * prior_sds**2


def in_conflict(away: Array, posterior_sds: Array, prior_sds: Array) -> Array:
    scores = np.abs(away) / prior_sds
    return scores * posterior_sds > np.where(scores > _FAR_OUT, _FELT, _STRONG) * prior_sds


def _widened(root: Array, columns: Array) -> Array:
    """The root of the precision, after columns columnsᵀ is added to the covariance."""
    axes, lengths, _ = np.linalg.svd(root @ columns, full_matrices=False)
    return root - axes * (1 - 1 / np.hypot(1, lengths)) @ (axes.T @ root)
