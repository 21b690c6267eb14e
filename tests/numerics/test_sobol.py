import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import qmc

from countvi.numerics.sobol import normal_scores, sobol_cells


@pytest.mark.parametrize("dimension", [1, 2, 7, 13, 14])
@pytest.mark.parametrize("count", [8, 128, 4096])
def test_the_points_are_scipys(count, dimension):
    points = qmc.Sobol(dimension, seed=np.random.default_rng(1)).random(count)
    assert_array_equal(sobol_cells(count, dimension), np.floor(points * count))


def test_scores_have_the_first_two_moments_exactly():
    scores = normal_scores(64, 5)
    assert_allclose(scores.mean(0), 0, atol=1e-12)
    assert_allclose(scores.T @ scores / 64, np.eye(5), atol=1e-12)
