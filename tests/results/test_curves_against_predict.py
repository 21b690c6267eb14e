"""A curve is the average prediction with its columns set, however the model is coded."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import countvi
from tests.fixtures.make import FOLDER
from tests.results.models import frame

AXES = ["x", "log(x)", "scale(x)", "sqrt(x)", "I(1 / x)", "I(x - 2000)"]
BYS = {None: [None], "f": ["f", "C(f)"], "arm": ["arm", "C(arm)"]}
OTHERS = [
    *("x * w", "x:w", "I(x * w)", "x * center(w)", "I(x > 1.5)", "I(x > 1.5):w", "x:f", "log(w)"),
    *("f * w", "C(f, Sum) * z", "arm * w", "I(arm * w)", "I(f == 'b'):z", "f * C(plot)"),
    *("s(w, by=f, k=4)", "s(x, w, k=6)", "s(w, by=x, k=4)", "s(hour, period=24, k=4)"),
    *("s(x, by=plot, k=3)", "(1 + x | site)", "offset(log(effort * x))"),
]
pytestmark = pytest.mark.filterwarnings("ignore:.*aliased:countvi.DataWarning")


def rows(n=240):
    data = frame(n)
    return data.assign(x=1 + data.x, w=20 + data.w, arm=data.index % 2, times=1 + data.index % 3)


def average(fit, data, weights=None, **values):
    """Of the linear predictor, without group effects or offset."""
    data = data.assign(**values)
    eta = fit.predict(data.assign(effort=1 / data.x), "linear", random_effects=False)
    return np.average(eta, weights=weights)


@pytest.mark.parametrize("seed", range(40))
def test_curves_and_differences_equal_predictions(seed):
    rng, data = np.random.default_rng(seed), rows()
    axis, by = rng.choice(AXES), list(BYS)[seed % 3]
    coded = rng.choice(BYS[by])
    others = [OTHERS[seed % len(OTHERS)], rng.choice(OTHERS)]
    formula = f"y ~ s({axis}, k=5{f', by={coded}' * bool(by)}) + {' + '.join(sorted(set(others)))}"
    data["f"] = pd.Categorical(data.f, rng.permutation(list("abc")))
    weights = data.times if seed % 2 else None
    fit = countvi.glmm(formula, data, family="poisson", weights=weights)
    term = fit.edf.index[0].rpartition("[")[0] or fit.edf.index[0]
    grid = fit.smooth(term, which="mean")
    assert (grid.x.min(), grid.x.max()) == pytest.approx((data.x.min(), data.x.max()))
    for _, row in pd.concat([grid[::97], fit.smooth(term, [1.7], which="mean")]).iterrows():
        expected = average(fit, data, weights, x=row.x, **({by: row[by]} if by else {}))
        assert np.log(row["mean"]) == pytest.approx(expected, abs=1e-6), formula
    if by:
        levels = data[by].unique()[:2]
        first, second = (average(fit, data, weights, x=1.2, **{by: each}) for each in levels)
        found = fit.smooth_difference(term, *levels, at={"x": 1.2})["mean"]
        assert_allclose(found, first - second, atol=1e-6, err_msg=formula)


@pytest.mark.parametrize(
    ("term", "one", "other"),
    [
        ("s(x)", "s(x, k=5) + x * w", "s(x, k=5) + center(x) * scale(w)"),
        ("s(x)", "s(x, k=5) + s(x, by=f, k=4)", "s(x, k=5) + s(x, by=reordered, k=4)"),
        ("s(x):arm", "s(x, by=arm, k=4) + arm * w", "s(x, by=arm, k=4) + C(arm) * center(w)"),
        ("s(x):z", "s(x, by=z, k=4) + z * w", "s(x, by=z, k=4) + z * center(w)"),
    ],
)
def test_recoding_changes_no_curve(term, one, other):
    data = rows().assign(reordered=lambda d: pd.Categorical(d.f, list("cab")))
    first, second = (countvi.glmm(f"y ~ {f}", data).smooth(term) for f in (one, other))
    assert_allclose(first.iloc[:, -4:], second.iloc[:, -4:], atol=0.005)


@pytest.mark.parametrize("source", ["stream", "dask", "loaded", "large"])
@pytest.mark.parametrize("other", ["x * w", "x:w", "I(x * w)", "x:f", "s(x, by=f, k=4)"])
def test_every_source_of_rows_gives_the_same_averages(source, other, tmp_path):
    data, formula = rows(5000 if source == "large" else 240), f"y ~ s(log(x), k=5) + {other}"
    if source == "stream":
        fit = countvi.online(formula, data, family="poisson").result()
    elif source == "dask":
        lazy = pytest.importorskip("dask.dataframe").from_pandas(data, npartitions=2)
        fit = countvi.glmm(formula, lazy, family="poisson")
    else:
        countvi.glmm(formula, data, family="poisson").save(tmp_path / "fit")
        fit = countvi.load(tmp_path / "fit")
    found = np.log(fit.smooth("s(log(x))", [1.1, 1.9], which="mean")["mean"])
    assert_allclose(found, [average(fit, data, x=x) for x in (1.1, 1.9)], atol=1e-5)


def test_a_file_of_version_1_gives_its_curves():
    fit, data = countvi.load(FOLDER / "v1" / "fit-smooths.countvi"), frame(90)
    for term, values in [("s(x):f[b]", {"x": 0.3, "f": "b"}), ("s(day)", {"day": data.day.max()})]:
        found = fit.smooth(term, values, which="mean")["mean"]
        assert_allclose(np.log(found), average(fit, data, **values))
    surface = countvi.load(FOLDER / "v1" / "fit-surface.countvi")
    slope = average(surface, data, hour=5, z=1) - average(surface, data, hour=5, z=0)
    assert_allclose(surface.smooth("s(hour):z", [5])["mean"], slope)
    assert len(surface.smooth("s(x,w)")) == 900


def test_a_varying_coefficient_moves_its_multiplier_in_every_term():
    data = rows()
    fit = countvi.glmm("y ~ s(x, by=scale(w), k=4) + w * z", data)
    slope = average(fit, data, x=1.3, w=21) - average(fit, data, x=1.3, w=20)
    assert_allclose(fit.smooth(fit.edf.index[0], [1.3])["mean"], slope * data.w.std())


def test_a_curve_that_the_data_cannot_identify_is_a_warning():
    with pytest.warns(countvi.DataWarning, match="aliased"):
        fit = countvi.glmm("y ~ s(x, k=4) + twice", rows().assign(twice=lambda d: 2 * d.x))
    with pytest.warns(countvi.DataWarning, match="depends on how the model is coded"):
        fit.smooth("s(x)")


@pytest.mark.parametrize("weekly", ["s(t, period=7, k=5)", "C(t % 7)", "I(t % 7 > 4)"])
def test_a_trend_is_shown_apart_from_its_cycles(weekly):
    t = np.arange(700)
    y = np.random.default_rng(0).poisson(np.exp(4 + t / 700 + 0.5 * (t % 7 > 4)))
    fit = countvi.glmm(f"y ~ s(t, k=5) + {weekly}", {"t": t, "y": y})
    trend = fit.smooth("s(t)")
    assert_allclose(trend["mean"], (trend.t - t.mean()) / 700, atol=0.03)
    if weekly.startswith("s("):
        assert np.ptp(fit.smooth("s(t,period=7)", [3, 10, 696])["mean"]) < 1e-9
