"""Effects that one row alone informs, and their prior given all of the other effects.

Leaving such a row out moves its effect too far for importance sampling. So the effect is
integrated out of the row's likelihood first (Li, Qiu, Zhang and Feng, 2016).
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse
from scipy.linalg import orth

from countvi.arrays import Array, Codes
from countvi.model.rows import Rows
from countvi.penalties.penalty import Penalty
from countvi.posterior.draws import Draws
from countvi.posterior.posterior import Posterior
from countvi.results.fit import weights_of
from countvi.results.group_effects import fresh_variance

# One of a set of effects that sum to zero can move alone only if the fixed effects make up for it,
# as an intercept does. They must account for this share of a shift of the whole set.
_ABSORBED = 0.9


class OwnEffects:
    """Those of the main formula, in draws that hold every level."""

    def __init__(self, posterior: Posterior, drawn: Draws, rows: Rows) -> None:
        self._found: list[tuple[int, Array, Callable[[Rows], tuple[Array, Array]]]] = []
        self.rows_with_one, weights = np.zeros(len(rows), bool), weights_of(rows)
        for at, (own, group) in enumerate(zip(rows.groups, posterior.layout.groups, strict=True)):
            totals = (np.bincount(own.codes, w, group.n_levels) for w in (None, weights))
            alone = (next(totals) == 1) & (next(totals) == 1)
            if group.part == 0 and alone.any():
                prior = _Neighbours(posterior, drawn, rows, at) if group.dependence else None
                self._found.append(
                    (at, alone, prior or partial(_independent, posterior, drawn, at))
                )
                self.rows_with_one |= alone[own.codes]
        self._count = len(drawn.dense)

    def given_the_rest(self, rows: Rows) -> Array:
        """How far the predictor's mean lies from its drawn value, then its variance."""
        out = np.zeros((2, self._count, len(rows)))
        for at, alone, prior in self._found:
            if (own := alone[rows.groups[at].codes]).any():
                out[:, :, own] += prior(rows[own])
        return out


def _independent(posterior: Posterior, drawn: Draws, at: int, rows: Rows) -> tuple[Array, Array]:
    group = rows.groups[at]
    effects = np.einsum("jdn,dn->jn", drawn.groups[at][..., group.codes], group.values)
    return -effects, fresh_variance(posterior, drawn, rows, at)


class _Neighbours:
    """Given the others, effect i has the variance 1 / Qᵢᵢ, and the mean uᵢ - (Qu)ᵢ / Qᵢᵢ."""

    def __init__(self, posterior: Posterior, drawn: Draws, rows: Rows, at: int) -> None:
        ((penalty, _),) = posterior.prior.of_group(at)
        self._at, self._effects = at, drawn.groups[at]
        self._multipliers = penalty.evaluate(_thetas(posterior, drawn, penalty))[0]
        terms, first, second, values = penalty.entries
        both = np.append(np.arange(len(terms)), np.flatnonzero(first != second))
        own, other = (
            np.append(a, b[first != second]) for a, b in ((first, second), (second, first))
        )
        self._entries = terms[both], other, values[both], own == other
        self._of_member = sparse.csr_array((np.ones(len(own)), (own, np.arange(len(own)))))
        self._is_free = _free_members(posterior, rows, at, penalty)

    def __call__(self, rows: Rows) -> tuple[Array, Array]:
        count, dimension, _ = self._effects.shape
        members = (dimension * rows.groups[self._at].codes[:, None] + np.arange(dimension)).ravel()
        found = self._of_member[members]
        terms, other, values, on_diagonal = (each[found.indices] for each in self._entries)
        entries = self._multipliers[:, terms] * values
        pulls = entries * self._effects[:, other % dimension, other // dimension]
        pulls, diagonal = (
            np.add.reduceat(x, found.indptr[:-1], 1) for x in (pulls, entries * on_diagonal)
        )
        variances = self._is_free[members] / diagonal
        shift, variance = (
            x.reshape(count, -1, dimension).sum(2) for x in (-pulls * variances, variances)
        )
        return shift, variance


def _thetas(posterior: Posterior, drawn: Draws, penalty: Penalty) -> Array:
    """The inverse of `Penalty.reported`, for a series or a map."""
    columns, units = [], penalty.reported(np.zeros(len(penalty.parameters)))
    for (kind, name), unit in zip(penalty.parameters, units, strict=True):
        if kind == "sd":
            columns.append(np.log(drawn.sd[:, posterior.sd_names.index(name)] / unit))
            continue
        if kind == "corr":
            value = drawn.corr[:, posterior.pair_names.index(name)]
        else:
            value = 2 * drawn.share[:, posterior.share_names.index(name)] - 1
        columns.append(np.arctanh(np.clip(value, -1 + 1e-12, 1 - 1e-12)))
    return np.column_stack(columns)


def _free_members(posterior: Posterior, rows: Rows, at: int, penalty: Penalty) -> Array:
    is_free, group = np.ones(len(penalty.members), bool), posterior.layout.groups[at]
    if not penalty.zero_sums:
        return is_free
    sets: Codes = np.full(group.n_levels, len(penalty.zero_sums))
    for code, members in enumerate(penalty.zero_sums):
        sets[members // group.dimension] = code
    of_rows, count = sets[rows.groups[at].codes], len(penalty.zero_sums) + 1
    fixed = orth(rows.columns[: posterior.layout.columns[0].width].T).T
    absorbed = sum(np.bincount(of_rows, column, count) ** 2 for column in fixed)
    enough = absorbed >= _ABSORBED * np.bincount(of_rows, minlength=count)
    for members, free in zip(penalty.zero_sums, enough, strict=False):
        is_free[members] = free
    return is_free
