import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import countvi
from tests.results.models import fitted, frame


@pytest.mark.parametrize(
    ("kind", "term"),
    [("spline", "s(x)"), ("cyclic", "s(hour)"), ("dates", "s(day)"), ("surface", "s(x,w)")],
)
def test_a_curve_averages_zero_and_its_mean_is_the_average_prediction(kind, term):
    fit, data = fitted(kind), frame()
    centred, on_response = (fit.smooth(term, data, which=w)["mean"] for w in ("linear", "mean"))
    assert centred.mean() == pytest.approx(0, abs=1e-9)
    assert_allclose(np.log(on_response) - centred, fit.predict(which="linear").mean())


def test_a_band_matches_draws_of_the_centred_prediction():
    fit, data = fitted("cyclic"), frame()
    drawn = fit.predict_draws(data, "linear", draws=8000, seed=0)
    drawn = (drawn - drawn.mean(axis=1, keepdims=True))[:, :10]
    band = fit.smooth("s(hour)", data.hour[:10], alpha=0.1)
    assert_allclose(band[["lower", "upper"]].T, np.quantile(drawn, [0.05, 0.95], axis=0), atol=0.01)


def test_levels_keep_their_heights_and_their_own_ranges():
    fit, data = fitted("by factor"), frame()
    curves = fit.smooth("s(x):f")
    expected = fit.predict(curves, "linear") - fit.predict(which="linear").mean()
    assert_allclose(curves["mean"], expected, atol=1e-9)
    assert_allclose(curves.groupby("f").x.max(), data.groupby("f").x.max())
    assert len(fit.smooth("s(x):f[b]")) == len(curves) / 3


@pytest.mark.parametrize("other", ["f * w", "f:w", "s(w, by=f, k=4)"])
def test_other_terms_by_the_same_factor_count_at_their_average(other):
    data = frame().assign(w=lambda data: data.w + 2000)
    fit = countvi.glmm(f"y ~ s(x, by=f, k=4) + {other}", data)
    for _, row in fit.smooth("s(x):f", [0.3], which="mean").iterrows():
        expected = fit.predict(data.assign(x=0.3, f=row.f), "linear").mean()
        assert np.log(row["mean"]) == pytest.approx(expected, abs=1e-6)


def test_a_varying_coefficient_is_the_slope_in_its_multiplier():
    fit, x = fitted("varying"), np.linspace(0.1, 0.9, 5)
    slope = fit.predict({"x": x, "z": 3.5}, "linear") - fit.predict({"x": x, "z": 2.5}, "linear")
    assert_allclose(fit.smooth("s(x):z", x)["mean"], slope, atol=1e-9)


def test_a_difference_matches_differences_of_draws():
    fit, x = fitted("by factor"), [0.2, 0.7]
    rows = {"x": x + x, "f": ["c", "c", "a", "a"]}
    drawn = fit.predict_draws(rows, "linear", draws=20_000, seed=0)
    drawn = drawn[:, :2] - drawn[:, 2:]
    found = fit.smooth_difference("s(x):f", "c", "a", x)
    assert_allclose(found[["lower", "upper"]].T, np.quantile(drawn, [0.025, 0.975], 0), atol=0.015)
    assert_allclose(found.prob_positive, (drawn > 0).mean(0), atol=0.01)


def test_default_grids_speak_the_variables_language():
    days = fitted("dates").smooth("s(day)").day
    assert (days.min(), days.max()) == (frame().day.min(), frame().day.max())
    assert str(days.dt.tz) == "Europe/Rome"
    cycle = fitted("cyclic").smooth("s(hour)")
    assert np.ptp(cycle.hour) == pytest.approx(24)
    assert cycle["mean"].iloc[0] == pytest.approx(cycle["mean"].iloc[-1])


def test_a_variable_named_like_a_statistic_is_kept():
    fit = countvi.glmm("y ~ s(sd, k=4)", frame().rename(columns={"x": "sd"}))
    assert fit.smooth("s(sd)", pd.Series([0.25]))["sd_"].tolist() == [0.25]


def test_unknown_terms_and_levels_are_named():
    fit = fitted("by factor")
    with pytest.raises(ValueError, match=r"no smooth 's\(x\)'.*s\(x\):f"):
        fit.smooth("s(x)")
    with pytest.raises(ValueError, match="no level of f 'd'"):
        fit.smooth_difference("s(x):f", "d", "a")
    with pytest.raises(ValueError, match="has one curve"):
        fitted("spline").smooth_difference("s(x)", "b", "a")
    with pytest.raises(countvi.DataError, match="no values for 'w'"):
        fitted("surface").smooth("s(x,w)", {"x": [0.5]})


def test_a_levels_curve_includes_the_curve_that_all_levels_share():
    fit = countvi.glmm("y ~ s(x, k=6) + s(x, by=f, k=4)", frame(), family="poisson")
    new = pd.DataFrame({"x": [0.1, 0.4, 0.9], "f": "b"})
    assert_allclose(fit.smooth("s(x):f[b]", new, which="mean")["mean"], fit.predict(new))


def test_values_may_be_those_of_the_column_or_of_its_transform():
    fit = countvi.glmm("y ~ s(log(effort), k=4) + s(scale(x), scale(w), k=5)", frame())
    raw = fit.smooth("s(log(effort))", [1.2, 1.8])
    assert list(raw.columns[:2]) == ["effort", "log(effort)"]
    assert_allclose(fit.smooth("s(log(effort))", raw[["log(effort)"]]), raw)
    surface = fit.smooth("s(scale(x),scale(w))")
    assert_allclose([surface.w.min(), surface.w.max()], [frame().w.min(), frame().w.max()])
    with pytest.raises(countvi.DataError, match=r"log\(effort\) is infinite"):
        fit.smooth("s(log(effort))", [0])


@pytest.mark.parametrize("axis", ["abs(z)", "x / effort", "clock(day)"])
def test_a_transform_with_no_inverse_is_its_own_axis(axis):
    data = frame()
    fit = countvi.glmm(f"y ~ s({axis}, k=4)", data, context={"clock": lambda t: t.dt.day_of_year})
    term = fit.edf.index[0]
    assert fit.smooth(term).columns[0] == axis
    assert_allclose(fit.smooth(term, data, which="mean")["mean"], fit.predict(data))


@pytest.mark.parametrize("axis", ["day", "scale(day)"])
def test_a_date_is_given_as_a_date(axis):
    fit = countvi.glmm(f"y ~ s({axis}, k=4)", frame())
    day = pd.Timestamp("2021-06-01", tz="Europe/Rome")
    for at in ("2021-06-01", day.tz_localize(None), [day.tz_convert("UTC")]):
        found = fit.smooth(f"s({axis})", at, which="mean")
        assert found.day.tolist() == [day]
        assert_allclose(found["mean"], fit.predict({"day": [day]}))
    for at in (2021, {"day": [18_800.0]}):
        with pytest.raises(countvi.DataError, match="'day' holds dates"):
            fit.smooth(f"s({axis})", at)


def test_a_duration_is_given_and_shown_as_one():
    data = frame().assign(wait=lambda data: pd.to_timedelta(data.hour, "h"))
    fit = countvi.glmm("y ~ s(wait, k=4)", data)
    curve = fit.smooth("s(wait)", which="mean")
    assert_allclose(curve["mean"], fit.predict(curve), rtol=1e-6)
    assert abs(curve.wait.max() - data.wait.max()) < pd.Timedelta("1ms")


def test_a_transformed_axis_reaches_as_far_as_a_stream_or_a_cycle():
    data = frame()
    stream = countvi.online("y ~ s(log(effort), k=4)", data, ranges={"log(effort)": (-3, 3)})
    stream.update(data[:2].assign(effort=[0.1, 9]))
    assert_allclose(stream.result().smooth("s(log(effort))").effort.iloc[[0, -1]], [0.1, 9])
    fit = countvi.glmm("y ~ s(hour / 24, period=1, k=4)", data.assign(hour=data.hour // 2))
    assert_allclose(fit.smooth(fit.edf.index[0]).hour.iloc[[0, -1]], [0, 24], atol=1e-9)


@pytest.mark.parametrize("skewed", [False, True])
def test_the_default_grid_is_fine_enough_to_join_its_points(skewed):
    u = np.linspace(0, 1, 1500)
    x, k, waves = (np.exp(6 * u), 30, 6) if skewed else (u, 120, 35)
    y = np.random.default_rng(0).poisson(np.exp(4 + 0.3 * np.sin(2 * np.pi * waves * u)))
    fit = countvi.glmm(f"y ~ s(x, k={k})", {"x": x, "y": y}, family="poisson")
    grid, exact = fit.smooth("s(x)"), fit.smooth("s(x)", x)
    assert (np.abs(np.interp(x, grid.x, grid["mean"]) - exact["mean"]) / exact["sd"]).max() < 0.5


@pytest.mark.parametrize("axis", ["effort", "log(effort)"])
def test_a_slope_is_that_of_the_predictions_in_the_columns_units(axis):
    fit, x = countvi.glmm(f"y ~ s({axis}, k=5)", frame()), np.array([1.0, 1.4, 1.9])
    rows = {"effort": np.concatenate([x - 1e-4, x + 1e-4])}
    low, high = np.hsplit(fit.predict_draws(rows, "linear", draws=20_000, seed=0), 2)
    slopes, found = (high - low) / 2e-4, fit.smooth(f"s({axis})", x, derivative=True)
    assert_allclose(found["mean"], slopes.mean(0), atol=0.03 * found["sd"].max())
    assert_allclose(found["sd"], slopes.std(0), rtol=0.05)


def test_a_slope_stays_within_the_range_of_a_term_that_cannot_leave_it():
    fit = countvi.glmm("y ~ s(x, k=4) + bs(x, df=4):z", frame())
    curve, slope = fit.smooth("s(x)"), fit.smooth("s(x)", derivative=True)
    assert_allclose(slope["mean"], np.gradient(curve["mean"], curve.x, edge_order=2), atol=0.02)


def test_a_reference_value_gives_rate_ratios():
    fit = fitted("by factor")
    found = fit.smooth("s(x):f[b]", [0.2, 0.5], which="mean", reference=0.5, simultaneous=True)
    means = fit.predict({"x": [0.2, 0.5], "f": "b"})
    assert_allclose(found["mean"], means / means[1])
    assert_allclose(found.loc[1, ["lower", "upper"]].astype(float), 1)
    with pytest.raises(ValueError, match="leave out which="):
        fit.smooth("s(x):f", derivative=True, reference=0.5)
    with pytest.raises(ValueError, match="is a surface"):
        fitted("surface").smooth("s(x,w)", derivative=True)


def test_a_simultaneous_band_holds_whole_drawn_curves():
    fit = countvi.glmm("y ~ s(x, k=8)", frame())
    band = fit.smooth("s(x)", which="mean", alpha=0.1, simultaneous=True)
    drawn = fit.predict_draws(band, draws=10_000, seed=1)
    inside = (band.lower.to_numpy() <= drawn) & (drawn <= band.upper.to_numpy())
    assert inside.all(axis=1).mean() == pytest.approx(0.9, abs=0.015)
