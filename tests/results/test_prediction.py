import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_series_equal
from scipy import stats

import countvi
from tests.results.models import FORMULAS, fitted, frame, negative_binomial, streamed


@pytest.mark.parametrize("kind", FORMULAS)
def test_training_rows_give_the_fitted_values_alone_or_together(kind):
    fit, data = fitted(kind), frame().drop(columns="y")
    assert_series_equal(fit.predict(data), fit.fittedvalues, rtol=1e-12)
    together = fit.get_prediction(data[:40]).summary_frame()
    assert_allclose(fit.get_prediction(data[7:8]).summary_frame(), together[7:8], rtol=1e-9)
    assert_allclose(np.log(together["mean"]), fit.predict(which="linear")[:40])


@pytest.mark.parametrize("form", ["formula", "column", "array"])
def test_exposure_scales_the_mean_and_cannot_be_left_out(form):
    data = frame()
    options = {"formula": {}, "column": {"exposure": "effort"}, "array": {"exposure": data.effort}}
    fit = countvi.glmm(
        "y ~ x" + " + offset(log(effort))" * (form == "formula"), data, **options[form]
    )
    given = {"exposure": 2 * data.effort} if form == "array" else {}
    doubled = fit.predict(data.assign(effort=2 * data.effort), **given)
    assert_allclose(doubled, 2 * fit.fittedvalues)
    for call in (fit.predict, fit.get_prediction, fit.predict_draws):
        with pytest.raises(countvi.DataError, match=r"effort|exposure="):
            call(data[["x"]])


def test_an_exposure_without_rows_is_refused():
    with pytest.raises(countvi.DataError, match="data="):
        fitted("fixed").predict(exposure=2)


def test_incomplete_rows_are_nan_on_the_datas_index():
    fit, data = fitted("groups"), frame()[:4].set_axis(["b", "a", "a", "c"])
    data["x"] = [0.1, np.nan, 0.3, 0.4]
    missing, table = [False, True, False, False], fit.get_prediction(data).summary_frame()
    assert table.index.equals(data.index)
    assert table.isna().all(axis=1).tolist() == table.isna().any(axis=1).tolist() == missing
    assert fit.predict(data).isna().tolist() == missing
    assert np.isnan(fit.predict_draws(data, "response", draws=3)).all(axis=0).tolist() == missing
    for none in (data[:0], data[1:2]):
        assert fit.get_prediction(none).summary_frame().isna().all(axis=None)
        assert fit.predict_draws(none, draws=3).shape == (3, len(none))


def test_population_level_keeps_smooths_and_needs_no_groups():
    fit, x = streamed(), np.linspace(0.1, 0.9, 5)
    population = fit.predict({"x": x}, random_effects=False)
    assert_allclose(population, fit.smooth("s(x)", x, which="mean")["mean"])
    assert_allclose(population, fit.predict({"x": x, "site": "new"}))


def test_rows_of_an_unseen_site_share_one_fresh_effect():
    fit = fitted("groups")
    rows = pd.DataFrame({"site": ["new"] * 3 + ["other", "site05"], "x": 0.5, "f": "a"})
    drawn = fit.predict_draws(rows, "linear", draws=4000, seed=3)
    assert_allclose(drawn[:, 1:3], drawn[:, [0, 0]])
    assert_array_equal(drawn, fit.predict_draws(rows, "linear", draws=4000, seed=3))
    spread = np.std(drawn[:, 0] - drawn[:, 3]) / np.sqrt(2)
    assert spread == pytest.approx(fit.variance_components["mean"].iloc[0], rel=0.1)
    widths = np.diff(np.log(fit.get_prediction(rows).conf_int()))[:, 0]
    assert widths[0] > 2 * widths[4]


def test_an_unseen_fixed_level_names_column_and_level():
    with pytest.raises(countvi.DataError, match="'f' has the level 'd'"):
        fitted("groups").predict({"x": 0.5, "f": "d", "site": "site01"})


@pytest.mark.parametrize(
    ("kind", "options"),
    [("slopes", {}), ("nested", {"family": "poisson"}), ("spline", {"method": "convex"})],
)
def test_intervals_are_the_quantiles_of_draws(kind, options):
    fit, rows = fitted(kind, **options), frame()[:6].copy()
    rows["site"] = [*rows.site[:3], "new", "new", "newer"]
    table = fit.get_prediction(rows).summary_frame(0.1)
    means, drawn = (fit.predict_draws(rows, w, draws=40_000, seed=0) for w in ("mean", "response"))
    for end, level in (("lower", 0.05), ("upper", 0.95)):
        assert_allclose((means < table[f"mean_ci_{end}"].to_numpy()).mean(0), level, atol=0.006)
        count = table[f"obs_ci_{end}"].to_numpy()
        assert ((drawn <= count).mean(0) > level - 0.005).all()
        assert ((drawn < count).mean(0) < level + 0.005).all()


@pytest.mark.parametrize("scale", [3, 1e10])
def test_count_intervals_cover_held_out_data_and_are_as_narrow_as_the_truths(scale):
    rng = np.random.default_rng(2)
    x = rng.random(12_000)
    mean = scale * np.exp(np.sin(5 * x))
    data = pd.DataFrame({"x": x, "y": negative_binomial(mean, 4, rng)})
    fit, held = countvi.glmm("y ~ s(x, k=8)", data[:2000]), data[2000:]
    ends = fit.get_prediction(held).conf_int(0.1, obs=True)
    assert held.y.between(ends[0], ends[1]).mean() >= 0.89
    truth = np.diff(stats.nbinom(4, 4 / (4 + mean[2000:2200])).interval(0.9), axis=0)
    assert (ends[1] - ends[0])[:200].mean() < 1.06 * truth.mean()


def test_memory_beyond_the_answer_does_not_grow_with_the_rows(monkeypatch):
    monkeypatch.setenv("COUNTVI_THREADS", "1")  # or the peak is a matter of how blocks overlap
    fit, peaks = fitted("spline"), []
    for n in (10_000, 40_000):
        prediction = fit.get_prediction({"x": np.linspace(0, 1, n), "f": "a"})
        tracemalloc.start()
        prediction.summary_frame()
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < 30_000 * 8 * 12


def test_far_extrapolation_gives_infinity_and_no_warning():
    table = fitted("fixed").get_prediction({"x": [-1e7, 1e7], "f": "a"}).summary_frame()
    assert sorted(table["mean"]) == [0, np.inf]
    assert not table.isna().any(axis=None)


def test_a_stream_says_what_needs_rows():
    fit = streamed()
    calls = [fit.predict, fit.get_prediction, fit.quantile_residuals, fit.plot_diagnostics]
    for call in [*calls, lambda: fit.fittedvalues, lambda: fit.resid_pearson]:
        with pytest.raises(countvi.DataError, match=r"needs the training rows.*data"):
            call()


def test_a_dask_fit_predicts_lazily_and_travels_without_rows(tmp_path):
    dask = pytest.importorskip("dask")
    data = frame()[["x", "site", "y"]]
    lazy = pytest.importorskip("dask.dataframe").from_pandas(data, npartitions=2)
    with dask.config.set(scheduler="synchronous"):
        fit = countvi.glmm("y ~ x", lazy, family="poisson")
        predicted = fit.predict(lazy)
        assert dask.is_dask_collection(predicted)
        assert_series_equal(predicted.compute(), fit.predict(data))
        with_frame = countvi.Results(fit._training, fit._posterior, lazy)
        assert_series_equal(with_frame.predict().compute(), fit.predict(data))
        with pytest.raises(countvi.DataError, match="no column 'x'"):
            fit.predict(lazy[["y"]])
    fit.save(tmp_path / "fit")
    for copy in (countvi.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        assert str(copy.summary()) == str(fit.summary())
        with pytest.raises(countvi.DataError, match="needs the training rows"):
            copy.predict()


@pytest.mark.parametrize(
    "call",
    [
        lambda fit: fit.predict(which="response"),
        lambda fit: fit.predict(random_effects="no"),
        lambda fit: fit.predict_draws(draws=0),
        lambda fit: fit.get_prediction().summary_frame(alpha=95),
    ],
)
def test_faulty_options_are_refused(call):
    with pytest.raises(ValueError, match="must"):
        call(fitted("fixed"))


def test_a_prediction_has_the_predicted_mean():
    fit, rows = fitted("groups"), frame(9)
    assert_series_equal(fit.get_prediction(rows).predicted_mean, fit.predict(rows))


@pytest.mark.parametrize("indexed", [True, False])
def test_lazy_predictions_line_up_where_dask_merges_small_files(indexed, tmp_path):
    dask, lazy = pytest.importorskip("dask"), pytest.importorskip("dask.dataframe")
    fit, data = fitted("fixed"), frame()
    for at in range(6):
        data.iloc[60 * at : 60 * at + 60].to_parquet(tmp_path / f"{at}.parquet", index=indexed)
    narrow = lazy.read_parquet(tmp_path, calculate_divisions=indexed)[["x", "f"]]
    with dask.config.set(scheduler="synchronous"):
        assert_allclose(narrow.assign(mean=fit.predict(narrow)).compute()["mean"], fit.fittedvalues)


def test_random_effects_can_name_the_factors_to_keep():
    fit, data = fitted("crossed"), frame()
    plots = fit.random_effects["plot"]["Intercept"]["mean"][data["plot"]].to_numpy()
    expected = fit.predict(which="linear", random_effects=False) + plots
    assert_allclose(fit.predict(which="linear", random_effects="plot"), expected, atol=1e-3)
    bare = data.drop(columns=["site", "z"])
    assert_allclose(fit.predict(bare, "linear", random_effects=["plot"]), expected, atol=1e-3)
    assert_series_equal(fit.predict(random_effects=("plot", "site")), fit.predict())
    assert_series_equal(fit.predict(random_effects=[]), fit.predict(random_effects=False))
    drawn = fit.predict_draws(bare[:5], draws=8000, seed=0, random_effects=["plot"])
    ends = fit.get_prediction(bare[:5], random_effects=["plot"]).conf_int()
    assert_allclose(ends.T, np.quantile(drawn, [0.025, 0.975], axis=0), rtol=0.04)
    posterior = fit.to_inference_data(5, 1, random_effects=["plot"]).posterior
    assert ("1|plot" in posterior, "1|site" in posterior) == (True, False)
    with pytest.raises(ValueError, match=r"no grouping factor 'plots'. Did you mean 'plot'"):
        fit.predict(random_effects="plots")
