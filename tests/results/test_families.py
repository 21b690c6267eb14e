"""All that follows a fit, for every family and part."""

from functools import cache

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import countvi
from benchmarks.simulate import counts
from countvi.families import FAMILIES
from tests.families.cases import Geometric, simulated

MODELS = [
    "negbin zi",
    "negbin hurdle",
    "negbin dispersion",
    "poisson truncated",
    "negbin1 zi dispersion",
    "compois",
    "binomial",
    "betabinomial hurdle",
    "geometric",
    "geometric zi",
]
every_model = pytest.mark.parametrize("model", MODELS)


@cache
def fitted(model, **changes):
    name, *parts = model.split()
    family = FAMILIES.get(name) or Geometric()
    data = simulated(family, 600, **dict.fromkeys(parts, True))
    options = {part: part == "truncated" or "~ z" for part in parts}
    options |= {"family": family} | ({"trials": "n"} if family.has_trials else {})
    return countvi.glmm("y ~ x + (1 | g)", data, **options | changes), data


def notes(fit):
    return " ".join(fit.summary().notes)


def check_intervals(fit, rows):
    table = fit.get_prediction(rows).summary_frame(0.1)
    means, drawn = (fit.predict_draws(rows, w, draws=10_000, seed=0) for w in ("mean", "response"))
    for end, level in (("lower", 0.05), ("upper", 0.95)):
        assert_allclose((means < table[f"mean_ci_{end}"].to_numpy()).mean(0), level, atol=0.015)
        count = table[f"obs_ci_{end}"].to_numpy()
        assert ((drawn <= count).mean(0) > level - 0.008).all()
        assert ((drawn < count).mean(0) < level + 0.008).all()


@every_model
def test_intervals_are_those_of_the_draws(model):
    fit, data = fitted(model)
    check_intervals(fit, data[:4].assign(g=[0, 29, 15, 15 if "geometric" in model else 99]))


@every_model
def test_a_right_model_has_normal_residuals_and_no_complaint(model):
    fit, data = fitted(model)
    assert stats.kstest(fit.quantile_residuals(seed=0), "norm").pvalue > 0.01
    assert fit.resid_pearson.std() == pytest.approx(1, abs=0.12)
    per_row = data.n if "binomial" in model else 1
    assert (fit.fittedvalues * per_row).mean() == pytest.approx(data.y.mean(), rel=0.04)
    assert len(fit.summary().notes) == 1
    plt.close(fit.plot_diagnostics())


def test_each_quantity_follows_from_the_coefficients():
    (fit, _), row = fitted("negbin1 zi dispersion"), pd.DataFrame({"x": [1.0], "z": [1]})
    eta, zeta, log_kappa = fit.params.to_numpy().reshape(3, 2).sum(1)
    expected = {"linear": eta, "conditional": np.exp(eta), "mean": np.exp(eta) * expit(-zeta)}
    for which, value in (expected | {"zero": expit(zeta), "kappa": np.exp(log_kappa)}).items():
        assert fit.predict(row, which, random_effects=False).item() == pytest.approx(value)
        drawn = fit.predict_draws(row, which, seed=0, random_effects=False)
        assert (drawn < value).mean() == pytest.approx(0.5, abs=0.12)


def test_what_a_model_lacks_is_refused_with_a_remedy():
    with pytest.raises(ValueError, match="zi= or hurdle="):
        fitted("compois")[0].predict(which="zero")
    with pytest.raises(ValueError, match="family that has a κ"):
        fitted("binomial")[0].predict_draws(which="kappa")
    with pytest.raises(ValueError, match="which='kappa'"):
        fitted("negbin dispersion")[0].plot_kappa()
    with pytest.raises(ValueError, match="no κ"):
        fitted("binomial")[0].plot_kappa()


def test_the_export_has_the_whole_likelihood_and_no_kappa_with_a_dispersion_model():
    fit, data = fitted("negbin1 zi dispersion")
    export = fit.to_inference_data(50, 2, seed=0, posterior_predictive=True)
    drawn = export.posterior.isel(chain=1, draw=7)
    assert "kappa" not in drawn
    (a, b), (c, d), (e, f) = drawn["beta"].values.reshape(3, 2)
    mean, kappa = np.exp(a + b * data.x + drawn["1|g"].values[data.g]), np.exp(e + f * data.z)
    zero, own = expit(c + d * data.z), stats.nbinom(mean * kappa, kappa / (1 + kappa)).pmf(data.y)
    expected = np.log((1 - zero) * own + zero * (data.y == 0))
    assert_allclose(export.log_likelihood["y"].values[1, 7], expected, rtol=1e-8)
    zeros = (export.posterior_predictive["y"].values == 0).mean()
    assert zeros == pytest.approx((data.y == 0).mean(), abs=0.02)


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_loo_prefers_the_true_model():
    fits = {"true": fitted("negbin zi")[0], "plain": fitted("negbin zi", zi=None)[0]}
    exports = {name: fit.to_inference_data(200, 2, seed=0) for name, fit in fits.items()}
    assert az.compare(exports).index[0] == "true"


def test_the_summary_has_a_table_for_each_part():
    fit = fitted("negbin1 zi dispersion")[0]
    text, ratios = str(fit.summary()), fit.summary(rate_ratios=True)
    assert "zero-inflated Negative Binomial (NB1)" in text and "zi: ~ z" in text
    assert [[row[0] for row in table.cells] for table in ratios.tables[1:4]] == [
        [prefix + "Intercept", prefix + slope]
        for prefix, slope in (("", "x"), ("zi~", "z"), ("dispersion~", "z"))
    ]
    assert [t.headers[1] for t in ratios.tables[1:4]] == ["rate ratio", "odds ratio", "kappa ratio"]
    assert "alpha" not in text and "kappa (nu)" in str(fitted("compois")[0].summary())


@pytest.mark.parametrize(
    ("model", "changes", "advice"),
    [
        ("poisson zi", {"zi": None}, "zi='~ 1'"),
        ("binomial zi", {"zi": None}, "zi='~ 1'"),
        ("negbin truncated", {"truncated": False}, "truncated=True"),
        ("negbin zi", {"family": "poisson"}, "family='negbin'"),
        ("negbin truncated", {"family": "poisson"}, "family='negbin'"),
        ("betabinomial", {"family": "binomial"}, "family='betabinomial'"),
        ("binomial", {"family": "betabinomial"}, "compatible with Binomial"),
        ("poisson", {"family": "negbin1"}, "compatible with Poisson"),
        ("compois", {"family": "negbin1"}, "family='compois'"),
        ("compois hurdle", {"family": "negbin"}, "family='compois'"),
    ],
)
def test_a_note_names_the_option_that_helps(model, changes, advice):
    assert advice in notes(fitted(model, **changes)[0])


def test_a_smooth_in_any_part_is_shown_on_its_own_scale():
    rng = np.random.default_rng(0)
    t = rng.random(5000)
    truths = {"": np.exp(2 + np.sin(5 * t)), "zi~": expit(np.cos(6 * t) - 1)}
    truths["dispersion~"] = np.exp(1 + np.sin(4 * t))
    y = counts(rng, np.log(truths[""]), truths["dispersion~"]) * (rng.random(5000) > truths["zi~"])
    fit = countvi.glmm("y ~ s(t, k=8)", {"y": y, "t": t}, zi="~ .", dispersion="~ .")
    for (prefix, truth), which in zip(
        truths.items(), ("conditional", "zero", "kappa"), strict=True
    ):
        curve = fit.smooth(f"{prefix}s(t)", t[:50], which="mean")
        assert_allclose(curve["mean"], fit.predict({"t": t[:50]}, which), rtol=1e-6)
        assert np.abs((curve["mean"] - truth[:50]) / curve["sd"]).max() < 3.5
    figure = fit.plot_smooths(which="mean", residuals=True)
    labels = ["conditional mean y", "probability of an extra zero", "κ"]
    assert [ax.get_ylabel() for ax in figure.axes] == labels
    plt.close(figure)


def test_complete_separation_gives_a_finite_and_decided_answer():
    x = np.linspace(-1, 1, 60)
    with pytest.warns(countvi.DataWarning, match="x alone separates the successes from the fail"):
        fit = countvi.glmm("y ~ x", {"y": (x > 0) * 1, "x": x}, family="binomial")
    assert fit.converged and 0 < fit.conf_int().loc["x", 0] < fit.params["x"] < 30
    assert fit.predict({"x": [0.5]}).item() > 0.9


def test_no_inflation_leaves_the_other_estimates_alone():
    (inflated, data), plain = fitted("poisson", zi="~ 1"), fitted("poisson")[0]
    assert np.quantile(inflated.predict_draws(data[:1], "zero", seed=0), 0.975) < 0.05
    assert np.abs((inflated.params[:2] - plain.params) / plain.bse).max() < 0.3


def test_a_truncated_kappa_that_runs_to_zero_still_predicts_the_counts():
    truth = stats.logser(0.9)
    data = pd.DataFrame({"y": truth.rvs(1000, random_state=np.random.default_rng(0))})
    fit = countvi.glmm("y ~ 1", data, truncated=True)
    assert fit.converged and fit.kappa_pmf[:0.2].sum() > 0.9
    assert fit.predict().iloc[0] == pytest.approx(data.y.mean(), rel=0.05)
    assert fit.quantile_residuals(seed=0).std() == pytest.approx(1, abs=0.06)
    table = fit.get_prediction(data[:1]).summary_frame().iloc[0]
    width = table.mean_ci_upper - table.mean_ci_lower
    assert width == pytest.approx(2 * 1.96 * data.y.sem(), rel=0.25)
    check_intervals(fit, data[:1])


def test_counts_wider_than_geometric_send_compois_to_the_negative_binomial():
    y = counts(np.random.default_rng(0), np.ones(400), 0.4)
    assert "family='negbin'" in notes(countvi.glmm("y ~ 1", {"y": y}, family="compois"))


@pytest.mark.parametrize("hurdle", [None, "~ s(t, k=5)"])
def test_only_the_part_with_too_small_a_basis_is_blamed(hurdle):
    rng = np.random.default_rng(0)  # the checks must not reuse these numbers
    t = rng.random(3000)
    y = counts(rng, np.sin(3 * t), 5) + bool(hurdle)
    y *= rng.random(3000) > expit(2 * np.sin(40 * t)) * bool(hurdle)
    said = notes(countvi.glmm("y ~ s(t, k=5)", {"y": y, "t": t}, hurdle=hurdle))
    assert said.count("may be too small") == said.count("too small for hurdle~s(t)") == bool(hurdle)


def test_the_intervals_of_closely_known_zeros_are_those_of_the_draws():
    data = simulated(FAMILIES["negbin"], 6000, zi=True).assign(h=np.arange(6000) % 600)
    check_intervals(countvi.glmm("y ~ x + (1 | h)", data, zi="~ 1"), data[:3].assign(h=[0, 1, -1]))


class Handmade(countvi.Family):
    name, has_kappa = "handmade", True

    def log_density(self, y, eta, log_kappa, trials):
        return stats.nbinom.logpmf(y, np.exp(log_kappa), expit(log_kappa - eta))


def test_a_family_from_outside_matches_the_compiled_one_and_can_be_saved(tmp_path):
    (compiled, data), own = fitted("negbin zi"), fitted("negbin zi", family=Handmade())[0]
    own.save(tmp_path / "fit")
    own = countvi.load(tmp_path / "fit", context={"handmade": Handmade()})
    assert_allclose(own.params, compiled.params, atol=0.02)
    ours, theirs = (fit.get_prediction(data[:5]).summary_frame() for fit in (own, compiled))
    assert_allclose(ours.filter(like="mean"), theirs.filter(like="mean"), rtol=0.03)
    assert_allclose(ours.obs_ci_upper, theirs.obs_ci_upper, atol=1)
    assert "zero-inflated handmade regression" in str(own.summary())
