"""Finds the directions in which the dense coefficients' posterior is skewed.

A level, or the end of a curve, that rests on a few events has a long lower tail. To first order,
the third cumulant of the whitened coefficients z is -Σ t a ⊗ a ⊗ a over the rows, where t is a
site's skew and a is cov(z, η). A few orthogonal directions hold most of it.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import qr

from countvi.arrays import Array
from countvi.inference.elbo import Elbo, Evaluation
from countvi.passes.sources import Partitions
from countvi.passes.sums import VAGUE_SD, Request, Sweep
from countvi.posterior.frozen_sites import SkewDirections

# A direction's skewness is at most the sd of η in its rows.
_LEAST_SD, _LEAST_SKEWNESS = VAGUE_SD / 2, 0.05
_MOST_CELLS = 2_000_000
_ROUNDS = 4  # the iteration converges quadratically


@dataclass(frozen=True)
class _Vague:
    """Rows whose η is uncertain enough to matter."""

    loadings: Array  # (dense, rows): a
    skews: Array  # t

    def __add__(self, other: "_Vague") -> "_Vague":
        """Both; if they are too many, a systematic sample that stands for them."""
        loadings = np.hstack([self.loadings, other.loadings])
        skews, most = np.append(self.skews, other.skews), _MOST_CELLS // len(loadings)
        if len(skews) <= most:
            return _Vague(loadings, skews)
        sizes = np.abs(skews) * _squared_norms(loadings) ** 1.5
        step = 2 * sizes.sum() / most
        picks = np.diff(np.round(np.cumsum(sizes) / step), prepend=0)
        kept = picks > 0
        return _Vague(loadings[:, kept], skews[kept] / sizes[kept] * picks[kept] * step)


def skew_directions(elbo: Elbo, point: Evaluation, rows: Partitions) -> SkewDirections | None:
    """One more pass. None where the posterior is as good as symmetric."""
    prior, pattern, here = elbo.prior, elbo.pattern, point.position
    positions = prior.structure.positions[prior.structure.skewable]
    if not point.sums.n_vague or not len(positions):
        return None
    if positions.max() < pattern.corner_size:
        rows_of = point.covariance[: pattern.n_bordered].reshape(pattern.size, -1).T[positions]
    else:
        factor = prior.factorise(here.precision.copy(), point.multipliers)
        rows_of = factor.solve(1.0 * (np.arange(pattern.size) == positions[:, None]))
    scales, axes = np.linalg.eigh(rows_of[:, positions])
    usable = scales > 1e-12 * scales.max()
    if not usable.any():
        return None
    whitener = (axes[:, usable] / np.sqrt(scales[usable])).T
    loadings = whitener @ rows_of
    request = Request(elbo.likelihood, np.array(here.log_kappa), here.mean, point.covariance)
    elbo.count_pass()
    vague = rows.fold(
        partial(_vague_rows, request, loadings, pattern.outer(loadings)), _Vague.__add__
    )
    directions = _directions(vague)
    skewness = -((directions @ vague.loadings) ** 3) @ vague.skews
    kept = np.abs(skewness) > _LEAST_SKEWNESS
    return (
        SkewDirections(positions, directions[kept] @ whitener, skewness[kept])
        if kept.any()
        else None
    )


def _vague_rows(request: Request, loadings: Array, explained: Array, sweep: Sweep) -> _Vague:
    """`explained` is the covariance that the dense coefficients account for."""
    assert request.covariance is not None
    basis, found = sweep.basis, _Vague(np.empty((len(loadings), 0)), np.empty(0))
    explained, wide = basis.matrix(explained[None]), np.zeros(len(sweep.rows), bool)
    for at in sweep.design.chunks():
        variances = sweep.design.covariances(explained, at)[:, :, 0].diagonal()
        wide[at] = variances.max(axis=1) > _LEAST_SD**2
    if not wide.any():
        return found
    sweep, loadings = (
        sweep if wide.all() else Sweep(basis, sweep.rows[wide]),
        basis.vector(loadings),
    )
    q = basis.vector(request.mean[None]), basis.matrix(request.covariance[None])
    for at in sweep.design.chunks(batch=len(loadings) // 8 + 1):
        skews = sweep.weighted(np.nan_to_num(sweep.sites(request, *q, at).skew[:, 0]), at)
        for own, skew in zip(sweep.design.means(loadings, at, offsets=False), skews, strict=True):
            found += _Vague(own, skew)
    return found


def _squared_norms(columns: Array) -> Array:
    return np.einsum("in,in->n", columns, columns)


def _directions(vague: _Vague) -> Array:
    """Orthonormal rows, by power iterations on the cumulant from the most uncertain rows."""
    loadings = vague.loadings
    starts = loadings[:, _squared_norms(loadings) > VAGUE_SD**2]
    if not starts.size:
        return starts.T
    basis, triangle, _ = qr(starts, mode="economic", pivoting=True, check_finite=False)
    directions = basis[:, np.abs(triangle.diagonal()) > VAGUE_SD].T
    for _ in range(_ROUNDS):
        pulls = ((directions @ loadings) ** 2 * vague.skews) @ loadings.T
        signs = np.sign(np.vecdot(pulls, directions))[:, None]
        # The second term holds a direction with no skewness in its place.
        left, _, right = np.linalg.svd(signs * pulls + _LEAST_SKEWNESS * directions, False)
        directions = left @ right
    return directions
