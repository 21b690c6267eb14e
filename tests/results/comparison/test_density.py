import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp

import countvi
from countvi.families import family_named
from countvi.families.likelihood import Likelihood
from countvi.model.rows import Rows
from countvi.results.comparison.density import log_density
from tests.results.models import fitted, frame


@pytest.mark.parametrize("family", ["poisson", "negbin"])
@pytest.mark.parametrize("sd", [0.01, 0.5, 2.5])
def test_the_integral_finds_narrow_and_distant_peaks(family, sd):
    y, grid = np.array([0.0, 1, 7, 300, 50_000]), np.linspace(-15, 17, 200_001)[:, None]
    if family == "poisson":
        terms = stats.poisson.logpmf(y, np.exp(grid))
    else:
        terms = stats.nbinom.logpmf(y, 3, 3 / (3 + np.exp(grid)))
    exact = logsumexp(terms + stats.norm.logpdf(grid, 1, sd), axis=0) + np.log(32 / 200_000)
    rows, ones = Rows(y, np.zeros(5), None, np.zeros((0, 5))), np.ones((1, 1, 5))
    found = log_density(
        Likelihood(family_named(family)), rows, ones, np.log([3.0]), sd**2 * ones[0]
    )
    assert_allclose(found[0], exact, atol=0.005, rtol=1e-5)


@pytest.mark.parametrize("kept", [True, False])
def test_score_is_the_mean_log_of_averaged_probabilities(kept):
    fit, new = fitted("groups", family="poisson"), frame(40, seed=1)
    new.loc[:120, "site"] = "new"
    new["y"] = fit.predict_draws(new, "response", draws=1, seed=1, random_effects=kept)[0]
    means = fit.predict_draws(new, draws=40_000, seed=0, random_effects=kept)
    each = logsumexp(stats.poisson.logpmf(new.y.to_numpy(), means), axis=0) - np.log(40_000)
    assert fit.score(new, random_effects=kept) == pytest.approx(each.mean(), abs=0.01)
    weighted = fit.score(new, random_effects=kept, weights="plot")
    assert weighted == pytest.approx(np.average(each, weights=new["plot"]), abs=0.01)


def test_score_reports_rows_that_it_cannot_use():
    fit, new = fitted("fixed"), frame(10).assign(x=[np.nan, *np.linspace(0, 1, 9)])
    with pytest.warns(countvi.DataWarning, match="Dropped 1 row"):
        assert fit.score(new) == fit.score(new[1:])
    with pytest.raises(countvi.DataError, match="no complete rows"):
        fit.score(new[:0])
    with pytest.raises(countvi.DataError, match="no column 'y'"):
        fit.score(new.drop(columns="y"))
