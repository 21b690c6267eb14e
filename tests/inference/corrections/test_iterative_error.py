import numpy as np
import pytest

import countvi
from countvi.inference.corrections.iterative_error import iterative_errors
from countvi.linalg import elimination
from tests.inference.quadrature import at_the_mode
from tests.oracle import table, written_out

FORMULA, DATA = "y ~ x + (1 | g) + (1 | h)", table(600, n_g=200, n_h=150, mean=3.0)


@pytest.fixture(autouse=True)
def iterative(monkeypatch):
    monkeypatch.setattr(elimination, "MOST_WORK", 0)


def test_the_probes_find_most_of_the_largest_error():
    elbo, mode, _ = at_the_mode(FORMULA, DATA)
    point, pattern = mode.point, elbo.pattern
    matrix = elbo.prior.add_to(point.position.precision.copy(), point.multipliers)
    exact = np.linalg.inv(written_out(pattern, matrix)).diagonal()
    largest = np.abs(np.sqrt(point.covariance[pattern.diagonal] / exact) - 1).max()
    assert largest / 3 < iterative_errors(elbo, mode)[0] <= largest


def test_a_crossing_that_it_suits_poorly_is_a_warning():
    with pytest.warns(countvi.ConvergenceWarning, match="too large to factorise exactly"):
        countvi.glmm(FORMULA, DATA, family="poisson")
