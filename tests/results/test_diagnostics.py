import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import countvi
from countvi.results.diagnostics import checks
from countvi.results.diagnostics.holdout import Holdout
from tests.results.models import fitted, frame, negative_binomial, text_of

ZEROS, BASIS, POISSON = "more zeros", "may be too small", "compatible with Poisson"


def grouped(seed, n=400, size=4, mean=5.0, kappa=4):
    rng = np.random.default_rng(seed)
    x, g = rng.uniform(-1, 1, n), np.arange(n) // size
    truth = mean * np.exp(0.5 * x + 0.7 * rng.standard_normal(n)[g])
    return pd.DataFrame({"x": x, "g": g, "y": negative_binomial(truth, kappa, rng)})


def inflated(data):
    return data.assign(y=data.y * (np.random.default_rng(0).random(len(data)) > 0.3))


@pytest.mark.parametrize(
    ("size", "mean", "kappa", "family"),
    [(3, 20, 8, "negbin"), (8, 0.3, 2, "negbin"), (1, 500, 1e9, "poisson")],
)
def test_quantile_residuals_are_uniform_even_in_small_groups(size, mean, kappa, family):
    fit = countvi.glmm("y ~ x + (1 | g)", grouped(1, 3000, size, mean, kappa), family=family)
    residuals = fit.quantile_residuals(seed=0)
    assert stats.kstest(stats.norm.cdf(residuals), "uniform").pvalue > 0.05
    assert residuals.std() == pytest.approx(1, abs=0.04)
    assert residuals.equals(fit.quantile_residuals(seed=0))


def test_quantile_residuals_show_a_wrong_family_on_new_rows():
    right, wrong = fitted("groups"), fitted("groups", family="poisson")
    held = frame(1500, seed=5)
    assert right.quantile_residuals(held, seed=0).std() == pytest.approx(1, abs=0.1)
    assert wrong.quantile_residuals(held, seed=0).std() > 1.3


def test_leaving_a_row_out_matches_a_refit_without_it():
    data, formula = grouped(2, 300, 3, 20, 8), "y ~ x + (1 | g)"
    fit = countvi.glmm(formula, data)
    holdout = Holdout.of(fit._posterior, fit._fit.own_rows().rows, fitted=True)
    moved = np.abs(holdout.mean[0] - fit.predict(which="linear"))
    for row in moved.nlargest(40).index[::15]:
        drawn = countvi.glmm(formula, data.drop(row)).predict_draws(
            data.loc[[row]], "linear", seed=0
        )
        assert abs(holdout.mean[0, row] - drawn.mean()) < 0.35 * moved[row]
        assert_allclose(np.sqrt(holdout.covariance[0, 0, row]), drawn.std(), rtol=0.2)


def test_the_zero_check_holds_its_level_with_random_effects():
    fits = (countvi.glmm("y ~ x + (1 | g)", grouped(seed, 200, mean=2)) for seed in range(40))
    assert sum(ZEROS in text_of(fit) for fit in fits) <= 2


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ x + (1 | g)"])
@pytest.mark.parametrize("options", [{}, {"method": "convex"}, {"family": "poisson"}])
def test_the_zero_check_fires_on_30_percent_extra(formula, options):
    data = inflated(grouped(3, 600, 10, mean=10))
    assert ZEROS in text_of(countvi.glmm(formula, data, **options))


@pytest.mark.parametrize("most", [20_000, 1000])
def test_checks_count_rows_by_their_weights_and_in_a_sample(most, monkeypatch):
    monkeypatch.setattr(checks, "MOST_ROWS", most)
    rng = np.random.default_rng(4)
    clean = pd.DataFrame({"x": rng.random(4000).round(2)})
    clean["y"] = negative_binomial(6 * np.exp(clean.x), 4, rng)
    for data, fires in ((clean, False), (inflated(clean), True)):
        table = data.value_counts().reset_index(name="times")
        assert len(table) > 1000
        assert (ZEROS in text_of(countvi.glmm("y ~ x", table, weights="times"))) == fires


@pytest.mark.parametrize(
    ("term", "fires"),
    [
        ("s(x, k=3)", True),
        ("s(x, k=3, by=f)", True),
        ("s(x, k=3, period=1)", True),
        ("s(x)", False),
    ],
)
def test_a_basis_that_is_too_small_is_named(term, fires):
    rng, data = np.random.default_rng(5), frame(900)
    data["y"] = negative_binomial(8 * np.exp(np.sin(8 * np.pi * data.x)), 10, rng)
    text = text_of(countvi.glmm(f"y ~ {term}", data))
    assert (f"{BASIS} for s(x)" in text and "k=6" in text) == fires


def test_a_surface_that_is_too_small_is_named():
    rng, data = np.random.default_rng(6), frame(900)
    data["y"] = rng.poisson(8 * np.exp(np.sin(9 * data.x) * np.sin(9 * data.w)))
    assert BASIS in text_of(countvi.glmm("y ~ s(x, w, k=6)", data))
    assert BASIS not in text_of(countvi.glmm("y ~ s(x, w, k=60)", data))


@pytest.mark.parametrize("mean", [0.5, 5, 1e6])
def test_poisson_counts_are_said_to_be_so_at_any_mean(mean):
    rng = np.random.default_rng(7)
    poisson, doubled = rng.poisson(mean, 800), negative_binomial(np.full(800, mean), mean, rng)
    assert POISSON in text_of(countvi.glmm("y ~ 1", {"y": poisson}))
    assert POISSON not in text_of(countvi.glmm("y ~ 1", {"y": doubled}))
    assert "Use family='negbin'" in text_of(countvi.glmm("y ~ 1", {"y": doubled}, family="poisson"))
    assert "negbin" not in text_of(countvi.glmm("y ~ 1", {"y": poisson}, family="poisson"))


@pytest.mark.parametrize("family", ["negbin", "poisson"])
@pytest.mark.parametrize("formula", ["y ~ x", "y ~ s(x) + (1 | g)"])
@pytest.mark.parametrize(("trials", "chance"), [(10, 0.8), (1, 0.5), (10_000, 0.4)])
def test_underdispersion_is_named_with_its_size(trials, chance, formula, family):
    data = grouped(9).assign(y=np.random.default_rng(8).binomial(trials, chance, 400))
    text = text_of(countvi.glmm(formula, data, family=family))
    assert POISSON not in text
    assert "family='compois'" in text
    ratio = float(text.partition("underdispersed: they have about ")[2].split()[0])
    assert ratio == pytest.approx(1 - chance, abs=0.12)


@pytest.mark.parametrize(("size", "mean"), [(1, 5), (3, 0.05), (3, 2), (10, 1e4)])
def test_poisson_counts_are_not_called_underdispersed(size, mean):
    for seed in range(5):
        fit = countvi.glmm("y ~ x + (1 | g)", grouped(seed, 300, size, mean, 1e12))
        assert "underdispersed" not in text_of(fit)


def test_without_rows_nothing_is_called_compatible_with_poisson():
    y = np.random.default_rng(8).binomial(10, 0.8, 300)
    text = text_of(countvi.online("y ~ 1", {"y": y}).result())
    assert POISSON not in text
    assert "underdispersion and of k were skipped" in text
