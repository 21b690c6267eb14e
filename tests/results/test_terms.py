"""All that follows a fit, for effects of time and space and for random curves."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import countvi
from countvi.results.diagnostics.autocorrelation import Timeline, autocorrelations

RING = {f"a{at}": [f"a{(at - 1) % 9}", f"a{(at + 1) % 9}"] for at in range(9)}
WEEKS = pd.date_range("2024-01-07", periods=40, freq="W", tz="Europe/Paris")


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    week, area, x = rng.integers(40, size=500), rng.integers(8, size=500), rng.random(500)
    eta = 2 + 0.5 * np.sin(week / 4) + 0.4 * np.cos(area) * np.sin(5 * x)
    names = np.array(list(RING))[area]
    return pd.DataFrame({"y": rng.poisson(np.exp(eta)), "t": WEEKS[week], "area": names, "x": x})


@pytest.fixture(scope="module")
def fit(data):
    formula = "y ~ s(x, k=5) + (s(x, k=4) | area) + ar1(t) + bym2(area, graph=w)"
    return countvi.glmm(formula, data, family="poisson", context={"w": RING})


def test_tables_are_by_time_and_by_area(fit):
    frames = fit.random_effects
    assert frames["ar1(t)"].index.tolist() == WEEKS.tolist()
    assert frames["area"].columns.unique(0).tolist() == ["Intercept", "x"]
    joined = pd.DataFrame({"area": list(RING)}).join(frames["bym2(area)"]["Intercept"], on="area")
    assert joined["sd"].idxmax() == 8  # the area without rows
    assert fit.correlations.loc["ar1(t)", "lower"] > 0.5
    assert "Spatial share" in str(fit.summary())


def test_arviz_holds_the_effects_and_the_share(fit):
    posterior = fit.to_inference_data(500, seed=0).posterior
    assert posterior["share"].dims[2:] == ("field",)
    frames = fit.random_effects
    for name, table in {
        "ar1(t)": frames["ar1(t)"]["Intercept"],
        "bym2(area)": frames["bym2(area)"]["Intercept"],
        "bym2(area)[spatial]": frames["bym2(area)"]["spatial"],
        "x|area": frames["area"]["x"],
    }.items():
        means = posterior[name].mean(("chain", "draw")).to_numpy()
        assert (np.abs(means - table["mean"]) < 0.12 * table["sd"]).all()


def test_arviz_forecasts_keep_their_times(fit, data):
    new = data[:1].assign(t=WEEKS[-1] + pd.DateOffset(weeks=1))
    exported = fit.to_inference_data(500, seed=0, data=data, predictions=new).predictions["y"]
    expected = fit.predict_draws(new, "response", draws=2000, seed=0)
    assert float(exported.std()) == pytest.approx(expected.std(), rel=0.12)


def test_a_saved_fit_needs_no_graph(fit, data, tmp_path):
    fit.save(tmp_path / "fit")
    loaded, new = countvi.load(tmp_path / "fit"), data[:3].assign(area="a8")
    new["t"] = WEEKS[-1] + pd.DateOffset(weeks=9)
    pd.testing.assert_series_equal(loaded.predict(new), fit.predict(new))
    pd.testing.assert_frame_equal(loaded.random_effects["ar1(t)"], fit.random_effects["ar1(t)"])
    assert np.isfinite(fit.predict({"x": [0.5]}, random_effects=False)).all()


@pytest.mark.parametrize("terms", ["(s(x) | area)", "(x | area) + (0 + s(x, k=4) | area)"])
def test_random_curves_are_each_levels_predictions(data, terms):
    fit = countvi.glmm(f"y ~ s(x) + {terms}", data, family="poisson")
    curves = fit.smooth("s(x)|area", [0.1, 0.6], which="mean")
    predicted = fit.get_prediction(curves)
    np.testing.assert_allclose(curves["mean"], predicted.predicted_mean, rtol=1e-6)
    np.testing.assert_allclose(curves[["lower", "upper"]], predicted.conf_int(), rtol=0.04)
    ratios = fit.smooth("s(x)|area", [0.6], reference=0.1)["mean"]
    np.testing.assert_allclose(ratios, np.diff(np.log(curves["mean"]))[::2], atol=1e-6)


def test_plots_show_the_path_and_the_curves(fit):
    path = fit.plot_random_effects("ar1(t)").axes[0].lines[0].get_ydata()
    np.testing.assert_allclose(path, fit.random_effects["ar1(t)"]["Intercept"]["mean"])
    legend = fit.plot_smooths().axes[1].get_legend()
    assert [text.get_text() for text in legend.texts] == list(RING)[:8]
    assert fit.plot_diagnostics().axes[3].get_xlabel() == "lag in t, in steps of 1 week"
    assert len(fit.plot_diagnostics(ax=plt.subplots(3)[1]).axes) == 3


def lags(formula, data, time=None):
    fit = countvi.glmm(formula, data, family="poisson")._fit
    timeline = Timeline.of(fit, data if time else None, fit.own_rows(), time)
    return autocorrelations(fit, fit.own_rows().rows, timeline, np.random.default_rng(0))


@pytest.mark.parametrize("level", [1, 7])
def test_autocorrelation_shows_what_the_model_misses_and_no_more(level):
    rng, t = np.random.default_rng(0), np.arange(400)
    walk = level + rng.normal(0, 0.1, 400).cumsum()
    data = pd.DataFrame({"t": t, "y": rng.poisson(np.exp(walk))}).sample(frac=0.9, random_state=0)
    for each in lags("y ~ rw(t)", data).values():
        assert (np.abs(each.values) * np.sqrt(each.pairs)).max() < 3.3
    assert lags("y ~ 1", data, "t")["residuals"].values[0] > 0.4
    data["y"] = rng.poisson(np.exp(walk + 0.8 * (t % 7 == 0))[data.t])
    found = lags("y ~ rw(t)", data).values()
    assert max(each.values[6] * np.sqrt(each.pairs[6]) for each in found) > 3.3


@pytest.mark.parametrize("term", ["ar1(t)", "rw(t)", "bym2(t, graph=w)"])
def test_large_counts_keep_the_spread_of_their_residuals(term):
    rng, t = np.random.default_rng(0), np.arange(300)
    data = {"t": t, "y": rng.poisson(np.exp(9 + rng.normal(0, 0.1, 300).cumsum()))}
    context = {"w": pd.DataFrame({"a": t[1:], "b": t[:-1]})}
    fit = countvi.glmm(f"y ~ {term}", data, family="poisson", context=context)
    assert fit.quantile_residuals(seed=0).std() == pytest.approx(1, abs=0.15)
    assert "underdispersed" not in str(fit.summary())


@pytest.fixture(scope="module")
def subjects():
    rng = np.random.default_rng(1)
    x, site, z = rng.random(900), rng.integers(12, size=900), rng.normal(20, 3, 900)
    eta = 2 + (site // 3 - 1.5) * np.sin(5 * x) / 2 + (site % 3 - 1) * (z - 20) / 20
    columns = {"x": x, "site": site, "region": site // 3, "arm": np.where(site < 6, "a", "b")}
    columns |= {"age": 30.0 + site**1.5, "z": z, "f": rng.choice(list("uv"), 900)}
    return pd.DataFrame(columns | {"y": rng.poisson(np.exp(eta))})


@pytest.mark.parametrize(
    "terms",
    [
        "s(x, k=5) + (s(x, k=4) | region) + (s(x, k=4) | site)",
        "s(x, by=arm, k=5) + age + (1 | region) + (s(x, k=4) | site)",
        "s(x, k=5) + z + (z + f | site) + (s(x, k=4) | site)",
        "x * arm + (scale(x) | site) + (s(x, k=4) | site) + (0 + s(z, k=3) | site)",
    ],
)
def test_a_random_curve_is_its_levels_average_prediction(subjects, terms):
    fit = countvi.glmm(f"y ~ {terms}", subjects, family="poisson")
    curves = fit.smooth("s(x)|site", [0.2, 0.8], which="mean")
    for curve in curves.iloc[::5].itertuples():
        own = subjects.loc[subjects.site == curve.site, ["site", "region", "arm", "age"]].iloc[0]
        rows = subjects.assign(x=curve.x, **own)
        assert np.log(curve.mean) == pytest.approx(fit.predict(rows, "linear").mean(), abs=1e-6)
        draws = np.exp(fit.predict_draws(rows, "linear", seed=0).mean(1))
        ends = np.quantile(draws, [0.025, 0.975])
        np.testing.assert_allclose([curve.lower, curve.upper], ends, atol=0.4 * draws.std())
    line = fit.plot_smooths("s(x)|site", which="mean").axes[0].lines[1]
    first = fit.smooth("s(x)|site", line.get_xdata(), which="mean").query("site == 0")
    np.testing.assert_allclose(line.get_ydata(), first["mean"], rtol=1e-6)


def test_without_rows_a_levels_own_arm_is_unknown_and_that_is_said(subjects):
    formula = "y ~ s(x, by=arm, k=5) + (z | site) + (s(x, k=4) | site)"
    fit = countvi.online(formula, subjects, family="poisson").result()
    with pytest.warns(countvi.DataWarning, match="averaged over arm"):
        curves = fit.smooth("s(x)|site", [0.2], which="mean")
    average = fit.predict(subjects.assign(x=0.2, site=0), "linear").mean()
    assert np.log(curves["mean"][0]) == pytest.approx(average, abs=0.01)
