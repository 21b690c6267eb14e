"""What a Normal q misses of one level's effect, by quadrature.

Along that effect, the log-likelihood is taken to be a line less a multiple of log(1 + exp(a + u)),
with the level's own second and third derivatives under q. That is exact for alike rows of a
Negative Binomial or a binomial, and for any rows of a Poisson, which is its limit as a falls.
Three numbers then settle the shape, so the integrals are tabulated once.
"""

from functools import cache

import numpy as np
from numpy.polynomial.hermite_e import hermevander

from countvi.arrays import Array

# Cells along: the root of the prior's share of the precision; sd / (1 + sd); and the square of the
# ratio of the third derivative to the second.
_CELLS = np.array([24, 40, 12])
_LEAST, _WIDEST_SD = 1e-2, 8.0  # the table's ends, of the data's share and of the sd
_WIDEST = _WIDEST_SD / (1 + _WIDEST_SD)


def level_errors(second: Array, third: Array, variances: Array) -> tuple[Array, Array]:
    """The bound's shortfall at each level, and its exact mean less that of q.

    `second` and `third` are minus those derivatives of the expected log-likelihood, and the
    second is at least as large.
    """
    from scipy.ndimage import map_coordinates  # slow to import, and only groups need it

    share, sds, ratio = second * variances, np.sqrt(variances), third / second
    where = np.array([np.sqrt(np.maximum(1 - share, 0)), sds / (1 + sds) / _WIDEST, ratio**2])
    where = np.nan_to_num(where) * _CELLS[:, None]
    gap, move = (map_coordinates(table, where, order=1, mode="nearest") for table in _tables())
    return gap * share**2 * variances, move * share**2 * variances * sds * ratio


@cache
def _tables() -> tuple[Array, Array]:
    """Each is divided by its leading factor, so that what is left is nearly linear."""
    roots, widths, squares = (np.linspace(0, 1, count + 1) for count in _CELLS)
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
    return np.log1p(total) / leading, excess @ (weights * z) / (1 + total) / leading / ratios
