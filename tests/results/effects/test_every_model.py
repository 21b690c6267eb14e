"""Means, scores and comparisons, for each family, part, structured term and method."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import gammaln, logsumexp

import countvi
from countvi.families import Family
from countvi.results.effects import scenarios
from tests.results.effects.test_means import FEW, by_hand
from tests.results.models import frame

RING = {"ring": {at: [(at - 1) % 12, (at + 1) % 12] for at in range(12)}}


class Shifted(Family):
    """A family from outside, whose mean is not exp(η)."""

    name = "shifted"

    def log_density(self, y, eta, log_kappa, trials):
        mean = 0.5 + np.exp(eta)
        return y * np.log(mean) - mean - gammaln(y + 1)


MODELS = {
    "own family": ("y ~ f + x", {"family": Shifted()}),
    "negbin1": ("y ~ f + x + (1 | site)", {"family": "negbin1"}),
    "compois": ("y ~ f + x", {"family": "compois"}),
    "binomial": ("y ~ f + x + (1 | site)", {"family": "binomial", "trials": "n"}),
    "betabinomial": ("y ~ f + x", {"family": "betabinomial", "trials": "n", "hurdle": "~ x"}),
    "zi": ("y ~ f + x + (1 | site)", {"zi": "~ f + z", "family": "poisson"}),
    "hurdle": ("y ~ f + x + (1 | site)", {"hurdle": "~ f + s(x, k=4) + (1 | site)"}),
    "truncated": ("I(y + 1) ~ f + x + (1 | site)", {"truncated": True}),
    "dispersion": ("y ~ f + x", {"dispersion": "~ f + offset(w)"}),
    "ar1": ("y ~ f + x + ar1(t, by=f)", {}),
    "rw": ("y ~ f + x + rw(t)", {}),
    "bym2": ("y ~ f + x + bym2(area, graph=ring)", {"context": RING}),
    "te": ("y ~ f + te(x, w, k=4)", {}),
    "curves": ("y ~ f + s(x, k=4) + (s(x, k=4) | site)", {}),
    "exact": ("y ~ f + x + (1 | site)", {"method": "exact", "draws": 2000, "seed": 1}),
    "convex": ("y ~ f + x + (1 | site)", {"method": "convex"}),
}


def rows(n=360, seed=0):
    data = frame(n, seed)
    data["y"] *= data.z < 1 + 0.3 * np.random.default_rng(seed).standard_normal(n) + data.w
    area = data.site.str[4:].astype(int)
    return data.assign(n=np.maximum(data.y, 40), t=data.hour.astype(int) // 3, area=area)


@pytest.fixture(scope="module", params=MODELS)
def fit(request):
    formula, options = MODELS[request.param]
    return countvi.glmm(formula, rows(), **options)


def test_means_and_slopes_are_averages_of_predictions(fit):
    data = rows()
    for which in fit._posterior.likelihood.quantities:
        expected = by_hand(fit, [data.assign(f=f) for f in "abc"], which)
        assert_allclose(fit.means("f", which=which, **FEW).draws, expected)
        expected = by_hand(fit, [data.assign(x=x) for x in (0.2, 0.9)], which)
        assert_allclose(fit.means(at={"x": [0.2, 0.9]}, which=which, **FEW).draws, expected)
    low, high = by_hand(fit, [data.assign(x=data.x + step) for step in (-1e-5, 1e-5)]).T
    assert_allclose(fit.effects("x", **FEW).draws[:, 0], (high - low) / 2e-5, rtol=1e-3, atol=1e-3)


def test_a_balanced_mean_is_the_prediction_at_the_numbers_means(fit):
    grid = rows()[:3].assign(f=list("abc"), **rows()[["x", "z", "w"]].mean())
    grid["n"] = round(rows().n.mean())
    expected = fit.predict_draws(grid, random_effects=False, **FEW)
    assert_allclose(fit.means("f", grid="balanced", **FEW).draws, expected)


def test_the_average_over_groups_is_that_over_new_ones(fit):
    data = rows()[::90]
    found = fit.means(data=data, random_effects="average", draws=1000).draws
    many = data.iloc[np.arange(400) % 4].assign(site=[f"new{at}" for at in range(400)])
    if "ar1" in fit.formula:
        many["t"] = 10_000 * np.arange(1, 401)
    expected = by_hand(fit, [many], draws=1000)
    if "bym2" in fit.formula:
        sd = fit.to_inference_data(1000, 1, 0, False).posterior["sd"].values.reshape(-1, 1)
        expected = by_hand(fit, [many], draws=1000, random_effects=False) * np.exp(sd**2 / 2)
    assert np.median(found) == pytest.approx(np.median(expected), rel=0.03)


def test_a_sample_of_rows_is_accurate(fit, monkeypatch):
    exact = fit.means("x", at={"x": [0.2, 0.9]}, **FEW).draws
    monkeypatch.setattr(scenarios, "MOST_PREDICTIONS", 0)
    monkeypatch.setattr(scenarios, "FEWEST_ROWS", 200)
    errors = (fit.means("x", at={"x": [0.2, 0.9]}, **FEW).draws - exact) / exact.std(0)
    assert np.sqrt((errors**2).mean()) < 0.15


def test_score_and_compare_are_those_of_arviz_draws(fit):
    import arviz

    new = rows(60, seed=1)
    exported = fit.to_inference_data(4000, 1, 0, data=new)
    (drawn,) = exported.log_likelihood.data_vars.values()
    expected = np.mean(logsumexp(drawn.values[0], axis=0) - np.log(4000))
    assert fit.score(new) == pytest.approx(expected, abs=0.02)
    loo = arviz.loo(fit.to_inference_data(1000, 1, 0))
    elpd = loo.elpd_loo if arviz.__version__.startswith("0.") else loo.elpd
    found = countvi.compare({"fit": fit}, draws=1000).loc["fit"]
    assert [found.elpd, found.se] == pytest.approx([elpd, loo.se], abs=1.0)


def test_the_summary_has_evidence_for_each_smooth(fit):
    tables = {table.data[0][0]: table.data[1:] for table in fit.summary().tables}
    chances = {row[0]: float(row[-1].lstrip("<")) for row in tables.get("Smooths", [])}
    assert list(chances) == list(fit.edf.index)
    assert all((chance < 0.01) == ("~" not in name) for name, chance in chances.items())
