import numpy as np
import pandas as pd
import pytest
from scipy import stats

import countvi
from countvi import DataError, DataWarning, FormulaError
from countvi.design import learn
from countvi.io.design import design_from_state, design_to_state

KEPT = np.array([0, 1, 2, 3, 5, 6, 7, 8, 9, 12, 13, 14, 15, 16, 17])


def learned(times, term="ar1(t)", **columns):
    return learn(f"y ~ {term}", pd.DataFrame({"y": 1, "t": times, **columns}))


def grid(start, freq, tz=None):
    return pd.date_range(start, periods=24, freq=freq, tz=tz)


GRIDS = {
    "1": pd.Index(np.arange(-3, 21)),
    "15 minutes": grid("2024-01-01", "15min"),
    "1 hour": grid("2024-10-26 20:00", "h", "Europe/London"),
    "1 hour ": grid("2024-03-30 20:00", "h", "Europe/London"),
    "6 hours": grid("2024-03-29", "6h").tz_localize("Europe/London"),
    "1 day": grid("2024-03-25", "D", "Europe/London"),
    "1 day ": grid("2024-03-10", "D", "Europe/London"),  # the change comes after the fit
    "1 day  ": grid("2024-03-25", "D", "UTC").tz_convert("Europe/London"),
    "1 day   ": grid("2017-10-08", "D").tz_localize("America/Sao_Paulo", True, "shift_forward"),
    "1 week": grid("2023-12-03", "W"),
    "4 weeks": grid("2023-02-01", "28D"),
    "1 month": grid("2023-11-01", "MS", "America/New_York"),
    "1 month ": grid("2023-11-30", "ME"),
    "1 month  ": grid("2023-11-01", "MS") + pd.Timedelta(days=14, hours=12),
    "3 months": grid("2019-03-31", "QE"),
    "1 year": grid("1950-01-01", "YS"),
    "2 hours": pd.to_timedelta(np.arange(24) * 2, unit="h"),
}


@pytest.mark.parametrize("step", GRIDS)
def test_times_count_in_whole_steps_and_come_back_as_given(step):
    times, order = GRIDS[step], np.random.default_rng(0).permutation(np.tile(KEPT, 2))
    design = design_from_state(design_to_state(learned(times[order]).design))
    (term,), series = design.groupings, design.layout.groups[0].dependence
    assert term.clock.step_text == step.strip()
    assert series.steps.tolist() == KEPT.tolist()
    assert term.levels.tolist() == times[KEPT].tolist()
    codes = design.encode({"t": times}).rows.groups[0].codes
    assert codes[KEPT].tolist() == list(range(len(KEPT)))
    unseen = np.setdiff1d(np.arange(24), KEPT)
    assert series.places(codes[unseen])[1].tolist() == unseen.tolist()


def test_periods_and_irregular_visits():
    months = learned(pd.period_range("2020-01", periods=20, freq="M")[KEPT])
    assert months.design.layout.groups[0].dependence.steps.tolist() == KEPT.tolist()
    days = [0, 3, 8, 19, 23, 26, 40]
    visits = learned(pd.Timestamp("2020-05-01") + pd.to_timedelta(days, unit="D"))
    assert np.diff(visits.design.layout.groups[0].dependence.steps).tolist() == [3, 5, 11, 4, 3, 14]
    assert "In ar1(t), a step is 1 day." in visits.notes


@pytest.mark.parametrize("freq", ["h", "D", "W", "MS", "ME"])
def test_a_stray_time_is_named(freq):
    times = grid("2020-01-05", freq).tolist()
    times[7] += pd.Timedelta(minutes=7) if freq in "hD" else pd.Timedelta(days=2)
    culprit = str(times[7]).removesuffix(" 00:00:00")
    with pytest.raises(DataError, match=f"no common step: {culprit} "):
        learned(times)
    with pytest.raises(DataError, match=f"the time {culprit} is not a whole number of steps"):
        learned(times[:7]).design.encode({"t": times})


@pytest.mark.parametrize(
    ("times", "term", "message"),
    [
        ([1, 2, 3.5], "ar1(t)", "3.5 is not a whole number"),
        (["a", "b"], "rw(t)", "'t' holds text"),
        ([4, 4], "ar1(t)", "2 or more distinct times"),
        ([0, 1, 10**8], "rw(t, order=2)", "from 1 to 100000000"),
        ([0, 1, 10**12], "rw(t)", "1000000000000 is over"),
        (np.arange(16_000), "rw(t, by=t // 2)", "16,000 times in 8,000 series"),
        (pd.to_datetime([0, 1234, 98765, 444441], unit="s"), "ar1(t)", "no common step"),
    ],
)
def test_bad_times(times, term, message):
    with pytest.raises(DataError, match=message):
        learned(times, term)


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ([1990, 1995, 2005], "t // 5"),
        ([202311, 202312, 202401], "look like"),
        ([20193, 20194, 20201], "look like"),
        ([2019364, 2019365, 2020001], "look like"),
        ([20240130, 20240131, 20240201], "look like"),
        (grid("2019-03-01", "MS", "America/New_York").tz_convert("UTC"), "steps of 1 hour apart"),
        (grid("2019-03-01", "BME"), "steps of 1 day apart"),
    ],
)
def test_numbers_that_are_not_steps(times, message):
    with pytest.warns(DataWarning, match=message):
        learned(times)


@pytest.mark.filterwarnings("error")
def test_dates_held_as_numbers_are_noticed_when_a_forecast_crosses_the_year():
    design = learned(202401 + np.arange(11)).design
    design.encode({"t": [202412]})
    with pytest.warns(DataWarning, match="look like dates"):
        design.encode({"t": [202501]})
    learned(19_990 + np.arange(12)).design.encode({"t": [20_011]})  # days since 1970


@pytest.mark.parametrize("dtype", ["int8", "uint8", "float32"])
def test_times_may_have_any_width(dtype):
    assert learned(KEPT.astype(dtype)).design.groupings[0].levels.tolist() == KEPT.tolist()


def test_a_second_order_walk_needs_two_times_for_a_slope():
    with pytest.warns(DataWarning, match="no slope: 'b'"):
        learned([0, 1, 2, 1, 1], "rw(t, by=g, order=2)", g=list("aaabb"))


def test_a_second_order_walk_fills_each_series_and_refuses_a_new_one():
    training = learned([5, 2, 0, 1, 3, 2], "rw(t, by=g, order=2)", g=list("bbaaab"))
    series = training.design.layout.groups[0].dependence
    assert (series.name, series.order) == ("rw(t):g", 2)
    assert series.series.tolist() == [0] * 4 + [1] * 4
    assert series.steps.tolist() == [0, 1, 2, 3, 2, 3, 4, 5]
    assert series.fitted.tolist() == [1, 1, 0, 1, 1, 0, 0, 1]
    assert training.rows.part.groups[0].codes.tolist() == [7, 4, 0, 1, 3, 4]
    with pytest.raises(DataError, match="'c', which the fit never saw"):
        training.design.encode({"t": [1], "g": ["c"]})
    assert not training.design.encode({"x": [1]}, random_effects=False).rows.groups


def test_partitions_give_the_same_series():
    dd = pytest.importorskip("dask.dataframe")
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"y": 1, "t": rng.choice(grid("2020", "W"), 90), "g": rng.choice(3, 90)})
    whole, split = (learn("y ~ ar1(t, by=g)", d) for d in (data, dd.from_pandas(data, 4)))
    assert whole.design.groupings[0].levels.equals(split.design.groupings[0].levels)


def test_streams_and_the_convex_method_refuse():
    data = {"y": [1, 0, 3, 2], "t": [1, 2, 3, 4]}
    with pytest.raises(FormulaError, match=r"A stream cannot fit rw\(t\)"):
        countvi.online("y ~ rw(t)", data)
    with pytest.raises(FormulaError, match=r"'convex' cannot fit ar1\(t\)"):
        countvi.glmm("y ~ ar1(t)", data, method="convex")


@pytest.mark.parametrize("order", [1, 2])
def test_a_common_walk_and_one_for_each_series(order):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"t": np.tile(np.arange(60), 4), "g": np.repeat(range(4), 60)})
    common, own = np.sin(np.arange(60) / 6), rng.normal(0, 0.04, (4, 60)).cumsum(1)
    data["y"] = rng.poisson(np.exp(6 + common + own).ravel())
    fit = countvi.glmm(f"y ~ C(g) + rw(t, order={order}) + rw(t, by=g)", data, family="poisson")
    path = fit.random_effects["rw(t)"]["Intercept"]
    assert abs(path["mean"].mean()) < 1e-6
    assert (np.abs(path["mean"] - common + common.mean()) < 4 * path["sd"]).all()
    low, high = fit.variance_components.loc["rw(t):g", ["lower", "upper"]]
    assert 0.025 < low < 0.04 < high < 0.06


def test_a_long_second_order_walk_may_be_straight():
    t = np.arange(5000)
    y = np.random.default_rng(3).poisson(np.exp(2 + t / 10_000))
    fit = countvi.glmm("y ~ rw(t, order=2)", {"t": t, "y": y}, family="poisson")
    assert not fit.convergence.warnings
    assert np.std(fit.predict(which="linear") - t / 10_000) < 0.02


@pytest.mark.parametrize("rho", [-0.9, 0.9])
def test_a_few_odd_gaps_decide_the_sign_of_a_correlation(rho):
    t = np.cumsum([2] * 10 + [3] + [2] * 6 + [1] + [2] * 8 + [1] + [2] * 8)
    lags, rng = np.abs(t[:, None] - t), np.random.default_rng(5)
    effects = np.linalg.cholesky(0.5 * rho**lags) @ rng.standard_normal(len(t))
    y = rng.poisson(1000 * np.exp(effects))
    own, other = (
        stats.multivariate_normal.logpdf(np.log(y / 1000), cov=0.5 * r**lags) for r in (rho, -rho)
    )
    assert own > other + 3
    with pytest.warns(DataWarning, match="only 3 of the 34 gaps are an odd number"):
        fit = countvi.glmm("y ~ ar1(t)", {"y": y, "t": t}, family="poisson")
    assert fit.correlations["mean"].item() == pytest.approx(rho, abs=0.15)
