"""Penalised cubic splines of one variable, as four B-spline values a row.

Each works on x mapped to [0, 1]. Its `transform` takes the B-splines to columns whose integrated
squared second derivative is the identity (Wand and Ormerod, 2008).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dtrtri

from countvi.arrays import Array, Codes
from countvi.numerics.compiler import kernel

MARGIN = 0.05
SMALLEST_GAP = 1e-13
EVEN_SHARE_OF_CYCLE = 0.1
_ROWS_AT_ONCE = 512


@dataclass(frozen=True, eq=False)
class Spline:
    origin: float
    length: float
    breaks: Array  # from 0 to 1
    transform: Array  # (B-splines, k)
    cyclic: bool

    @property
    def unit(self) -> float:
        """Columns penalised in the units of x are this multiple of those on [0, 1]."""
        return self.length**1.5

    def evaluate(self, x: Array) -> tuple[Codes, Array]:
        """The first B-spline that each x touches, and the (4, n) values from there on."""
        u = np.subtract(x, self.origin, dtype=float)
        u /= self.length
        if self.cyclic:
            u -= np.floor(u)
        first, values = np.empty(len(u), np.int32), np.empty((4, len(u)))
        _evaluate(u, *self._pieces, first, values)
        return first, values

    @cached_property
    def _pieces(self) -> tuple[Array, Array]:
        """A polynomial for each interval, and a straight line beyond each end: where each starts,
        padded to a power of two, and its coefficients by (piece, spline, power)."""
        inner = _polynomials(_knots(self.breaks, self.cyclic))
        a, b, c, d = inner[:, :, -1]
        h = self.breaks[-1] - self.breaks[-2]
        coefficients = np.zeros((4, 4, inner.shape[2] + 2))
        coefficients[:, :, 1:-1] = inner
        coefficients[:2, :, 0] = inner[:2, :, 0]
        coefficients[:2, :, -1] = a + h * (b + h * (c + h * d)), b + h * (2 * c + 3 * h * d)
        starts = np.full(1 << len(self.breaks).bit_length(), np.inf)
        starts[0], starts[1 : len(self.breaks) + 1] = 0.0, self.breaks
        return starts, coefficients.T.copy()


@kernel
def _evaluate(u: Array, starts: Array, coefficients: Array, first: Codes, values: Array) -> None:
    for low in range(0, len(u), _ROWS_AT_ONCE):
        x, pieces = u[low : low + _ROWS_AT_ONCE], first[low : low + _ROWS_AT_ONCE]
        step, last = len(starts) >> 1, len(coefficients) - 1
        for i in range(len(x)):
            pieces[i] = 0
        while step:  # binary searches side by side, so that none waits for its own last step
            for i in range(len(x)):
                pieces[i] += step * (starts[np.uintp(pieces[i] + step)] <= x[i])
            step >>= 1
        for i in range(len(x)):
            at = np.uintp(last if pieces[i] > last else pieces[i])
            h, row = x[i] - starts[at], np.uintp(low + i)
            pieces[i] = at - np.uintp(at > 0) - np.uintp(at == last)
            for j in range(4):
                inner = coefficients[at, j, 2] + h * coefficients[at, j, 3]
                values[j, row] = coefficients[at, j, 0] + h * (coefficients[at, j, 1] + h * inner)


def osullivan(distinct: Array, low: float, high: float, k: int, covering: bool) -> Spline:
    """The O'Sullivan basis; with `covering`, knots also go where `distinct` has no values."""
    origin, length = low - MARGIN * (high - low), (1 + 2 * MARGIN) * (high - low)
    shares = np.linspace(0, 1, k)[1:-1]
    knots = _covering(distinct, low, high, shares) if covering else _quantiles(distinct, shares)
    breaks = np.concatenate([[0.0], (knots - origin) / length, [1.0]])
    if (np.diff(breaks) < SMALLEST_GAP).any():
        steps = SMALLEST_GAP * np.arange(k)
        breaks = np.maximum.accumulate(breaks - steps) + steps
    return Spline(origin, length, breaks, _open_transform(breaks), cyclic=False)


def cyclic(phases: Array, origin: float, period: float, k: int) -> Spline:
    """A periodic basis, with knots near quantiles of the sorted `phases` in [0, 1)."""
    even = np.linspace(0, 1, k + 2)
    # Some even spacing bounds the penalty's condition number.
    breaks = even + (1 - EVEN_SHARE_OF_CYCLE) * (_quantiles(np.append(phases, 1.0), even) - even)
    knots = _knots(breaks, cyclic=True)
    wrap = np.eye(k + 1)[np.arange(k + 4) % (k + 1)]
    slope_gaps, curvature_gaps = _gaps(knots)
    curvature = np.diff(np.diff(wrap, axis=0) / slope_gaps, axis=0) / curvature_gaps
    _, roots, vectors = np.linalg.svd(_hat_root(breaks).T @ curvature, full_matrices=False)
    return Spline(origin, period, breaks, wrap @ signed(vectors[:k].T / roots[:k])[:, ::-1], True)


def signed(columns: Array) -> Array:
    """Singular vectors with their arbitrary signs settled."""
    return columns * np.where(np.cos(np.arange(len(columns))) @ columns < 0, -1.0, 1.0)


def _quantiles(ordered: Array, shares: Array) -> Array:
    return np.interp(shares * (len(ordered) - 1), np.arange(len(ordered)), ordered)


def _covering(distinct: Array, low: float, high: float, shares: Array) -> Array:
    """Quantiles of a mix of the values and an even spread, which grows as they cover less."""
    covered = (distinct[-1] - distinct[0]) / (high - low)
    trust = covered**0.5 if len(distinct) >= len(shares) + 2 else 0.0
    grid = np.union1d(distinct, [low, high])
    seen = np.interp(grid, distinct, np.linspace(0, 1, len(distinct)))
    return np.interp(shares, trust * seen + (1 - trust) * (grid - low) / (high - low), grid)


def _knots(breaks: Array, cyclic: bool) -> Array:
    if cyclic:
        return np.concatenate([breaks[-4:-1] - 1, breaks, breaks[1:4] + 1])
    return np.concatenate([np.zeros(3), breaks, np.ones(3)])


def _polynomials(knots: Array) -> Array:
    """Coefficients by (power of x − the interval's start, spline, interval), by Cox-de Boor."""
    count = len(knots) - 7
    around = np.array([knots[at : at + count] for at in range(1, 7)]) - knots[3 : 3 + count]
    splines = np.zeros((4, 1, count))
    splines[0] = 1
    for degree in (1, 2, 3):
        left, right = around[3 - degree : 3], around[3 : 3 + degree]
        shared = splines / (right - left)
        times_x = np.zeros_like(shared)
        times_x[1:] = shared[:-1]
        splines = np.zeros((4, degree + 1, count))
        splines[:, :-1] = right * shared - times_x
        splines[:, 1:] += times_x - left * shared
    return splines


def _gaps(knots: Array) -> tuple[Array, Array]:
    """What divides the differences of coefficients, for the first and second derivatives."""
    return (knots[4:-1] - knots[1:-4])[:, None] / 3, (knots[4:-2] - knots[2:-4])[:, None] / 2


def _hat_root(breaks: Array) -> Array:
    """L such that ∫ g² = |Lᵀ g(breaks)|², for a g that is linear between the breaks."""
    h = np.diff(breaks)
    gram = np.diag((np.append(h, 0) + np.append(0, h)) / 3) + np.diag(h / 6, -1)
    return np.linalg.cholesky(gram)


def _open_transform(breaks: Array) -> Array:
    """U d^(-1/2) of the penalty U diag(d) Uᵀ, without forming the penalty.

    Crowded knots give it a condition number past 1e16, which ruins the smoothest columns.
    Integrating orthonormal second derivatives twice gives a root of its pseudo-inverse instead.
    """
    k = len(breaks)
    slope_gaps, curvature_gaps = _gaps(_knots(breaks, cyclic=False))
    curvatures = dtrtri(_hat_root(breaks).T)[0]
    root = np.zeros((k + 2, k))
    root[2:] = (slope_gaps[1:] * (curvature_gaps * curvatures).cumsum(axis=0)).cumsum(axis=0)
    line = np.append(0.0, slope_gaps.cumsum())
    line -= line.mean()
    root -= root.mean(axis=0) + np.outer(line, line @ root / (line @ line))
    return signed(root @ np.linalg.svd(root, full_matrices=False)[2].T)
