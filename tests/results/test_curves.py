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
