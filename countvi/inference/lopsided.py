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
from countvi.inference.algebra import column_dots
from countvi.inference.blocks import Block, Projection, split
from countvi.inference.frozen import Leaning
from countvi.inference.objective import Objective, Point
from countvi.inference.structure import Structure
from countvi.inference.sweep import VAGUE_SD, Request
from countvi.model.partitions import Parts
from countvi.model.rows import Rows

# A direction's skewness is at most the sd of η in its rows.
_LEAST_SD, _LEAST_SKEWNESS = VAGUE_SD / 2, 0.05
_MOST_CELLS = 2_000_000
_ROUNDS = 4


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
        sizes = np.abs(skews) * column_dots(loadings, loadings) ** 1.5
        step = 2 * sizes.sum() / most
        picks = np.diff(np.round(np.cumsum(sizes) / step), prepend=0)
        kept = picks > 0
        return _Vague(loadings[:, kept], skews[kept] / sizes[kept] * picks[kept] * step)


def leaning(objective: Objective, point: Point, parts: Parts[Rows]) -> Leaning | None:
    """One more pass. None where the posterior is as good as symmetric."""
    if not point.sums.n_vague:
        return None
    structure, here = objective.structure, point.position
    dense = slice(structure.layout.n_dense)
    scales, axes = np.linalg.eigh(structure.corner(point.covariance)[dense, dense])
    usable = scales > 1e-12 * scales.max(initial=0)
    if not usable.any():
        return None
    whitener = (axes[:, usable] / np.sqrt(scales[usable])).T
    request = Request(objective.rule, np.array(here.log_kappa), here.mean, point.covariance)
    vague = parts.fold(partial(_vague_rows, structure, request, whitener), _Vague.__add__)
    directions = _directions(vague)
    skewness = -((directions @ vague.loadings) ** 3) @ vague.skews
    kept = np.abs(skewness) > _LEAST_SKEWNESS
    return Leaning(directions[kept] @ whitener, skewness[kept]) if kept.any() else None


def _vague_rows(structure: Structure, request: Request, whitener: Array, rows: Rows) -> _Vague:
    assert request.covariance is not None
    layout, projection = structure.layout, Projection(structure, request.mean, request.covariance)
    dense = structure.corner(request.covariance)[: layout.n_dense, : layout.n_dense]
    of_raw = whitener @ dense @ layout.transform.T
    of_effects = [whitener @ border for border in structure.borders(request.covariance)]
    found = _Vague(np.empty((len(whitener), 0)), np.empty(0))
    for at in split(len(rows), len(layout.transform)):
        block = Block(structure, rows[at])
        loadings = of_raw @ block.raw()
        for effect, border in zip(block.effects, of_effects, strict=True):
            loadings += border.take(block.codes(effect), axis=1) * block.values(effect)
        if (wide := column_dots(loadings, loadings) > _LEAST_SD**2).any():
            found += _Vague(
                loadings[:, wide], _skews(structure, request, projection, block.rows[wide])
            )
    return found


def _skews(structure: Structure, request: Request, projection: Projection, rows: Rows) -> Array:
    block, raw = Block(structure, rows), rows.raw()
    mean, variance = projection.means(block, raw) + rows.offset, projection.variances(block, raw)
    with np.errstate(all="ignore"):
        skews = request.rule(rows.y, mean, variance, request.log_kappa[None]).skew
    assert skews is not None
    return np.nan_to_num(skews) * (1 if rows.weights is None else rows.weights)


def _directions(vague: _Vague) -> Array:
    """Orthonormal rows, by power iterations on the cumulant from the most uncertain rows."""
    loadings = vague.loadings
    starts = loadings[:, column_dots(loadings, loadings) > VAGUE_SD**2]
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
