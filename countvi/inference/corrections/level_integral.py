"""What a Normal q misses of one level's effect, by quadrature.

Along that effect, the log-likelihood is taken to be a line less a multiple of log(1 + exp(a + u)),
with the level's own second and third derivatives under q. That is exact for alike rows of a
Negative Binomial or a binomial, and for any rows of a Poisson, which is its limit as a falls.
Three numbers then settle the shape, so the integrals are tabulated once.
"""

import math
from functools import cache

import numpy as np
from numpy.polynomial.hermite_e import hermevander

from countvi.arrays import Array
from countvi.numerics.compiler import for_kernels, inlined, kernel

# Cells along: the root of the prior's share of the precision; sd / (1 + sd); and the square of the
# ratio of the third derivative to the second.
_SHARES, _SDS, _RATIOS = 24, 40, 12
_LEAST, _WIDEST_SD = 1e-2, 8.0  # the table's ends, of the data's share and of the sd
_WIDEST = _WIDEST_SD / (1 + _WIDEST_SD)


def level_errors(second: Array, third: Array, variances: Array) -> tuple[Array, Array]:
    """The bound's shortfall at each level, and its exact mean less that of q.

    `second` and `third` are minus those derivatives of the expected log-likelihood, and the
    second is at least as large.
    """
    out = np.zeros((2, len(second)))
    _interpolate(_table(), *map(for_kernels, (second, third, variances)), out)
    return out[0], out[1]


@kernel
def _interpolate(table: Array, second: Array, third: Array, variances: Array, out: Array) -> None:
    for level in range(len(second)):
        variance, ratio = variances[level], third[level] / second[level]
        # A likelihood that is not log-concave can pass the table's ends.
        share, sd = min(second[level] * variance, 1.0), min(math.sqrt(variance), _WIDEST_SD)
        i, x = _cell(math.sqrt(1 - share), _SHARES)
        j, y = _cell(sd / (1 + sd) / _WIDEST, _SDS)
        k, z = _cell(ratio * ratio, _RATIOS)
        gap, move = 0.0, 0.0
        for corner in range(8):
            a, b, c = corner >> 2, corner >> 1 & 1, corner & 1
            weight = (x if a else 1 - x) * (y if b else 1 - y) * (z if c else 1 - z)
            gap += weight * table[i + a, j + b, k + c, 0]
            move += weight * table[i + a, j + b, k + c, 1]
        leading = (share * sd) ** 2
        out[0, level], out[1, level] = gap * leading, move * leading * sd * ratio


@inlined
def _cell(place: float, count: int) -> tuple[int, float]:
    """Which of so many cells on [0, 1] holds it, and how far along. NaN is in the first."""
    place = (place if place < 1 else 1.0) * count if place > 0 else 0.0
    cell = int(place) if place < count else count - 1
    return cell, place - cell


@cache
def _table() -> Array:
    """The shortfall and the move over their leading factors, which leaves them nearly linear."""
    roots, widths, squares = (np.linspace(0, 1, count + 1) for count in (_SHARES, _SDS, _RATIOS))
    shares = np.maximum(1 - roots**2, _LEAST)[:, None, None]
    sds = np.maximum(_WIDEST * widths / (1 - _WIDEST * widths), _LEAST)[:, None]
    ratios = np.maximum(np.sqrt(squares), _LEAST)
    # Standard scores, dense at the wall of the likelihood and sparse in the long tail.
    steps = np.linspace(-3, 3, 61)
    z = 2 * np.sinh(steps)
    weights = np.cosh(steps) * np.exp(-(z**2) / 2)
    weights, hermite = weights / weights.sum(), hermevander(z, 3)

    def curves(places: Array) -> tuple[Array, Array]:
        values = np.logaddexp(0, places[..., None] + sds[..., None] * z)
        return values, (values * weights) @ hermite

    trials = -(sds**2 + 10) * np.linspace(0, 1, 41) ** 2
    moments = curves(trials)[1]
    reached = np.maximum.accumulate(moments[..., 3] / moments[..., 2] / sds, axis=1)
    places = np.array([np.interp(ratios, *pair) for pair in zip(reached, trials, strict=True)])
    values, moments = curves(places)
    beyond_quadratic = (values - moments[..., :3] / [1, 1, 2] @ hermite.T[:3]) / moments[..., 2:3]
    excess = np.expm1(-shares[..., None] * beyond_quadratic)
    total, leading = excess @ weights, (shares * sds) ** 2
    both = np.log1p(total), excess @ (weights * z) / (1 + total) / ratios
    return np.stack(both, axis=-1) / leading[..., None]
