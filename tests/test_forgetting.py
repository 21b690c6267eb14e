import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import countvi
from tests.oracle import table

PRIORS, N = countvi.Priors(sigma_beta=5.0), 1200
DAYS = pd.Timestamp("2024-01-01") + pd.to_timedelta(np.arange(N) // 10, unit="D")
DATA = table(N).assign(clock=np.arange(N) // 10, date=DAYS)
DATA["y"] += np.random.default_rng(0).poisson(np.arange(N) / N)  # a slow drift


def streamed(data=DATA, **options):
    stream = countvi.online("y ~ x", data[:300], priors=PRIORS, **options)
    for start in range(300, len(data), 300):
        stream.update(data[start : start + 300])
    return stream


def assert_is_weighted(stream, ages):
    """Weights are whole numbers, so the batch fit is by Newton's method here, at the stream's κ."""
    fit, weights, y = stream.result(), 0.5 ** np.asarray(ages), DATA["y"].to_numpy()
    X, kappa = np.column_stack([np.ones(N), DATA["x"]]), fit.kappa_pmf @ fit.kappa_pmf.index
    beta = fit.params.to_numpy()
    for _ in range(5):
        share = 1 / (1 + kappa * np.exp(-X @ beta))
        information = X.T * (weights * (y + kappa) * share * (1 - share)) @ X
        beta = beta + np.linalg.solve(information, X.T @ (weights * (y - (y + kappa) * share)))
    sds = np.linalg.inv(information).diagonal() ** 0.5
    assert np.abs((fit.params - beta) / sds).max() < 0.1
    assert_allclose(fit.bse, sds, rtol=0.03)
    assert stream.nobs == N
    assert f"count as {weights.sum():,.0f}." in " ".join(str(fit.summary()).split())


def test_a_half_life_in_rows_is_a_weighted_fit():
    assert_is_weighted(streamed(half_life=250), np.arange(N)[::-1] / 250)


@pytest.mark.parametrize(
    ("time", "half_life"), [("clock", 25), ("date", 25), ("date", pd.Timedelta(hours=600))]
)
@pytest.mark.parametrize("late", [False, True])
def test_a_half_life_in_time_is_a_weighted_fit(time, half_life, late):
    data = pd.concat([DATA[:600], DATA[900:], DATA[600:900]]) if late else DATA
    assert_is_weighted(streamed(data, half_life=half_life, time=time), (119 - DATA["clock"]) / 25)


def test_it_is_saved_in_constant_space_and_goes_on_bit_for_bit(tmp_path):
    stream = streamed(DATA[:600], half_life=25, time="date")
    stream.save(tmp_path / "early")
    loaded = countvi.load(tmp_path / "early")
    for each in (stream, loaded):
        each.update(DATA[600:])
    assert_array_equal(loaded.result().conf_int(), stream.result().conf_int())
    loaded.save(tmp_path / "late")
    assert (tmp_path / "late").stat().st_size < 1.02 * (tmp_path / "early").stat().st_size


@pytest.mark.parametrize(
    ("options", "says"),
    [
        *(({"half_life": bad}, "positive number") for bad in (0, -1, np.inf, np.nan, True, "7d")),
        ({"time": "date"}, "Give half_life="),
        ({"half_life": pd.Timedelta(days=1)}, "needs time="),
        ({"half_life": pd.Timedelta(days=1), "time": "clock"}, "needs dates"),
        ({"half_life": 5, "time": "f"}, "finite numbers or dates"),
        ({"half_life": 5, "time": "when"}, "when"),
        ({"half_life": 5, "method": "convex"}, "cannot forget"),
    ],
)
def test_bad_options_are_refused(options, says):
    with pytest.raises(ValueError, match=says):
        streamed(**options)


@pytest.mark.parametrize(("dates", "says"), [(pd.NaT, "is missing"), (3.0, "holds numbers")])
def test_bad_times_leave_the_stream_as_it_was(dates, says):
    stream = streamed(DATA[:300], half_life=25, time="date")
    before = stream.result().conf_int()
    with pytest.raises(countvi.DataError, match=says):
        stream.update(DATA[300:310].assign(date=dates))
    assert_array_equal(stream.result().conf_int(), before)


def test_a_mistyped_date_cannot_wipe_out_the_past_unnoticed():
    stream = streamed(DATA[:300], half_life=25, time="date")
    before = stream.result().conf_int()
    with pytest.raises(countvi.DataError, match="start a new stream"):
        stream.update(DATA[300:301].assign(date=pd.Timestamp("2204-01-31")))
    assert_array_equal(stream.result().conf_int(), before)
    with pytest.warns(countvi.DataWarning, match="jumps ahead by 15 half-lives"):
        stream.update(DATA[300:301].assign(date=pd.Timestamp("2025-01-31")))
    with pytest.warns(countvi.DataWarning, match="15 half-lives behind"):
        stream.update(DATA[301:310])
    assert "15 half-lives behind" in " ".join(str(stream.result().summary()).split())
    with pytest.warns(countvi.DataWarning, match="jumps ahead by 28 half-lives"):
        streamed(DATA[:300].replace({"clock": {29: 728}}), half_life=25, time="clock")


def test_old_rows_are_not_left_out_of_a_stream_that_forgot_them(tmp_path):
    streamed(half_life=250).result().save(tmp_path / "fit")
    with pytest.raises(countvi.DataError, match=r"has a half_life.*score\(\)"):
        countvi.compare({"recent": countvi.load(tmp_path / "fit")}, data=DATA)
