import numpy as np
import pytest
from numba import njit
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import digamma, gammaln

from countvi.numerics import elementary
from countvi.numerics.elementary import exp, expm1, log, log1p

SIZES = np.geomspace(1e-300, 700, 4000)


@njit(error_model="numpy")
def _each(values, out):
    for at in range(len(values)):
        x = values[at]
        out[0, at], out[1, at], out[2, at], out[3, at] = exp(x), expm1(x), log(x), log1p(x)
        out[4, at], out[5, at] = elementary.stirling_error(x)


def each(values):
    _each(np.asarray(values, float), out := np.empty((6, len(values))))
    return out


@pytest.mark.parametrize(("at", "name"), list(enumerate(["exp", "expm1", "log", "log1p"])))
def test_it_is_numpys_to_a_few_units_in_the_last_place(at, name):
    ends = [0, -1, 1, 1e300, -1e300, np.inf, -np.inf, np.nan]
    x = np.concatenate([SIZES, -SIZES, np.linspace(-3, 3, 4001), ends])
    with np.errstate(all="ignore"):
        assert_allclose(each(x)[at], getattr(np, name)(x), rtol=2e-15)


def test_exp_is_zero_or_infinite_out_of_range():
    assert_array_equal(each([-800, 800])[0], [0, np.inf])


def test_stirlings_error_and_its_slope():
    x = np.geomspace(1e-8, 200, 500)
    value, slope = each(x)[4:]
    leading = (x - 0.5) * np.log(x) - x + np.log(2 * np.pi) / 2
    assert_allclose(value, gammaln(x) - leading, atol=2e-12, rtol=1e-12)
    assert_allclose(slope, digamma(x) - np.log(x) + 0.5 / x, atol=2e-12, rtol=1e-12)
