"""The one primitive: a pass over some rows, which returns sums that add across passes."""

from collections.abc import Iterable
from dataclasses import dataclass, fields

import numpy as np

from countvi.arrays import Array
from countvi.inference import sites
from countvi.inference.blocks import Block, MatrixSum, Projection, SkewSum, VectorSum
from countvi.inference.structure import Structure
from countvi.model.rows import Rows

_STEP = 1e-3
VAGUE_SD = 0.2  # of a row's η


@dataclass(frozen=True)
class Request:
    """Where to evaluate the sites. `log_kappa` may be a vector, which makes the sums a batch."""

    rule: sites.SiteRule
    log_kappa: Array
    mean: Array
    covariance: Array | None  # None asks for a start from the counts themselves
    skew: bool = False


@dataclass
class Sums:
    """The rows' part of the bound, and its derivatives, at a request."""

    value: Array  # (..., 3): the value, then its first two derivatives in log κ
    gradient: Array  # in the mean
    precision: Array  # A
    curvature: Array | None = None  # minus the Hessian in the mean, where that is not A
    skew: Array | None = None
    n_vague: int = 0  # without such rows, the posterior is as good as symmetric

    @property
    def hessian(self) -> Array:
        return self.precision if self.curvature is None else self.curvature

    def __add__(self, other: "Sums") -> "Sums":
        pairs = [(getattr(self, f.name), getattr(other, f.name)) for f in fields(self)]
        return Sums(*(None if a is None or b is None else a + b for a, b in pairs))  # type: ignore[arg-type]


def sweep(
    structure: Structure, request: Request, projection: Projection, blocks: Iterable[Block]
) -> Sums:
    """The sums over `blocks`, without the saturated log-likelihood."""
    batch = request.log_kappa.shape
    log_kappa = request.log_kappa[..., None]
    value, n_vague = np.zeros((*batch, 3)), 0
    gradient, precision = VectorSum(structure, batch), MatrixSum(structure, batch)
    loose = request.rule is sites.polya_gamma and not batch
    curvature = MatrixSum(structure, batch) if loose else None
    skew = SkewSum(structure) if request.skew else None
    # Overflow at a trial step is expected: the bound is then not finite, and the step is refused.
    with np.errstate(all="ignore"):
        for block in blocks:
            rows, raw = block.rows, block.raw()
            mean = projection.means(block, raw) + rows.offset
            if request.covariance is None:
                site = _first_sites(rows.y, mean, log_kappa)
            else:
                variance = projection.variances(block, raw)
                site = request.rule(rows.y, mean, variance, log_kappa)
                n_vague += int(np.count_nonzero(variance > VAGUE_SD**2))
            for at, terms in enumerate([site.value, site.kappa_slope, site.kappa_bend]):
                if terms is not None:
                    value[..., at] += _weighted(terms, rows).sum(-1)
            gradient.add(block, raw, _weighted(site.gradient, rows))
            precision.add(block, raw, _weighted(site.precision, rows))
            if curvature:
                curvature.add(block, raw, _weighted(site.curvature, rows))
            if skew and site.skew is not None:
                skew.add(block, _weighted(site.skew, rows))
        bends, skews = (part.total() if part else None for part in (curvature, skew))
        return Sums(value, gradient.total(), precision.total(), bends, skews, n_vague)


class Histogram:
    """The distinct positive counts, which are all that the saturated log-likelihood needs."""

    def __init__(self, rows: Rows) -> None:
        if rows.y.max(initial=0) < 4 * len(rows):
            weights = np.bincount(rows.y.astype(np.intp), rows.weights)
            counts = np.arange(len(weights), dtype=float)
        else:
            counts, which = np.unique(rows.y, return_inverse=True)
            weights = np.bincount(which, rows.weights)
        keep = (counts > 0) & (weights > 0)
        self.counts, self.weights = counts[keep], weights[keep].astype(float)

    def saturated(self, request: Request) -> Array:
        """To be added to `Sums.value`."""
        if request.rule is sites.poisson:
            return np.array([sites.saturated(self.counts, None) @ self.weights, 0, 0])
        # Differences of this form keep their accuracy at huge κ, where digammas would cancel.
        around = request.log_kappa[..., None, None] + _OFFSETS
        return sites.saturated(self.counts, around) @ self.weights @ _DIFFERENCES


_OFFSETS = np.array([[-_STEP], [0], [_STEP]])
_DIFFERENCES = np.array([[0, -0.5, 1], [1, 0, -2], [0, 0.5, 1]]) / _STEP ** np.arange(3)


def _weighted(values: Array, rows: Rows) -> Array:
    return values if rows.weights is None else values * rows.weights


def _first_sites(y: Array, overall: Array, log_kappa: Array) -> sites.Sites:
    """Weighted least squares on the logs of the counts, nudged off zero as in any GLM fit."""
    guess = y + np.clip(np.exp(overall), 0.05, 0.5)
    precision = guess / (1 + guess * np.exp(-log_kappa))
    working = np.log(guess) + y / guess - 1
    return sites.Sites(np.zeros(1), precision * (working - overall), precision, precision)
