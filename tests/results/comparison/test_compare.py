import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import countvi
from countvi.results.comparison.compare import leave_one_out
from countvi.results.comparison.importance import left_out
from tests.results.models import fitted, frame, streamed

SIDE = 6
LATTICE = {
    at: [b for b in range(SIDE**2) if abs(b // SIDE - at // SIDE) + abs(b % SIDE - at % SIDE) == 1]
    for at in range(SIDE**2)
}


def pointwise(fit):
    return leave_one_out(fit._fit, fit._fit.own_rows().rows, 4000, 0)[:2]


@pytest.mark.parametrize("term", ["(1 | i)", "ar1(i)", "rw(i)", "bym2(i, graph=lattice)"])
def test_it_agrees_with_refits_where_each_row_has_its_own_effect(term):
    rng, i = np.random.default_rng(0), np.arange(SIDE**2)
    x, noise = rng.standard_normal((2, len(i)))
    y = rng.poisson(np.exp(3.5 + 0.3 * x + 0.6 * np.sin(i / 6) + 0.3 * noise))
    data, options = pd.DataFrame({"y": y, "x": x, "i": i}), {"context": {"lattice": LATTICE}}
    fit = countvi.glmm(f"y ~ x + {term}", data, family="poisson", **options)
    refits = [
        countvi.glmm(fit.formula, data.drop(at), family="poisson", **options).score(data.loc[[at]])
        for at in i
    ]
    densities, unreliable = pointwise(fit)
    plain = stats.poisson.logpmf(y, fit.predict_draws(draws=4000, seed=0))
    assert unreliable.sum() <= 1 < 10 <= left_out(plain, np.ones(len(i)))[1].sum()
    assert_allclose(densities, refits, atol=0.2)
    assert countvi.compare({"fit": fit}).elpd.item() == pytest.approx(sum(refits), abs=0.5)


def test_the_table_follows_from_the_rows_densities():
    fits = {kind: fitted(kind) for kind in ("fixed", "spline", "groups")}
    table = countvi.compare(fits)
    each = np.array([pointwise(fits[name])[0] for name in table.index])
    assert list(table) == ["elpd", "se", "elpd_diff", "diff_se", "weight", "unreliable"]
    assert table.elpd.is_monotonic_decreasing
    assert table.index[-1] == "fixed"
    assert_allclose(table[["elpd", "se"]].T, [each.sum(1), each.std(1) * 360**0.5])
    assert_allclose(table.elpd_diff, (each - each[0]).sum(1), atol=1e-9)
    assert_allclose(table.diff_se, (each - each[0]).std(1) * 360**0.5, rtol=1e-3)
    mixtures = np.vstack([table.weight, np.random.default_rng(0).dirichlet([0.5] * 3, 2000)])
    assert np.log(mixtures @ np.exp(each)).sum(1).argmax() == 0
    assert table.weight.sum() == pytest.approx(1)


def test_the_monte_carlo_error_is_the_spread_over_seeds():
    fit = fitted("groups")._fit
    runs = [leave_one_out(fit, fit.own_rows().rows, 200, seed) for seed in range(40)]
    assert np.std([run[0].sum() for run in runs]) == pytest.approx(runs[0][2], rel=0.35)


def test_smoothed_weights_recover_a_normal_mean_left_out():
    rng, y = np.random.default_rng(0), np.array([0.0, 0.5, -1, 1, 2, -2, 0, 0, 25])
    means = rng.normal(y.mean(), len(y) ** -0.5, (20_000, 1))
    found, unreliable = left_out(stats.norm.logpdf(y, means), np.ones(len(y)))
    exact = stats.norm.logpdf(y, (y.sum() - y) / 8, np.sqrt(1 + 1 / 8))
    assert list(unreliable) == [False] * 8 + [True]
    assert_allclose(found[:8], exact[:8], atol=0.1)


def test_a_weighted_row_is_that_many_observations():
    data = frame(80).assign(copies=lambda data: 1 + data["plot"])
    weighted = countvi.glmm("y ~ x", data, weights="copies")
    repeated = countvi.glmm("y ~ x", data.loc[data.index.repeat(data.copies)])
    assert_allclose(countvi.compare({0: weighted}), countvi.compare({0: repeated}), atol=0.2)


def test_fits_to_different_rows_are_refused():
    data, fit = frame(), fitted("fixed")
    others = {
        "360 and 359": countvi.glmm("y ~ x", data[1:]),
        "counts differ": countvi.glmm("y ~ x", data[::-1]),
        "weights differ": countvi.glmm("y ~ x", data, weights=np.full(360, 2)),
    }
    for words, other in others.items():
        with pytest.raises(countvi.DataError, match=f"'a' and 'b' .* different rows.*{words}"):
            countvi.compare({"a": fit, "b": other})
    data.loc[100, "x"] = data.loc[101, "z"] = np.nan
    data.loc[[100, 101], "y"] = 3
    with pytest.warns(countvi.DataWarning):
        fits = {name: countvi.glmm(f"y ~ {name}", data) for name in "xz"}
    with pytest.raises(countvi.DataError, match="each dropped others"):
        countvi.compare(fits)
    with pytest.raises(TypeError, match="dict"):
        countvi.compare([fit])


def test_loaded_fits_and_streams(tmp_path):
    batch = countvi.glmm(streamed().formula, frame())
    batch.save(tmp_path / "fit")
    loaded = countvi.load(tmp_path / "fit")
    assert_frame_equal(countvi.compare({0: batch}), countvi.compare({0: loaded}))
    fits = {"batch": batch, "stream": streamed()}
    assert countvi.compare(fits, data=frame()).elpd_diff.min() > -2
    with pytest.raises(countvi.DataError, match="data="):
        countvi.compare(fits)
    with pytest.raises(countvi.DataError, match="not what 'stream' was fitted to"):
        countvi.compare(fits, data=frame(100))


def test_rows_with_equal_counts_must_be_in_the_same_order_too():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": rng.poisson(3, 60), "x": rng.random(60)}).sort_values(["y", "x"])
    others = {"reordered": data[::-1].sort_values("y", kind="stable"), "doubled": data * [1, 2]}
    fit, fits = (
        countvi.glmm("y ~ x", data),
        {n: countvi.glmm("y ~ x", d) for n, d in others.items()},
    )
    with pytest.raises(countvi.DataError, match="in another order"):
        countvi.compare({"a": fit, "b": fits["reordered"]})
    assert countvi.compare({"a": fit, "b": fits["doubled"]}).elpd_diff.abs().max() < 0.01


def test_equal_counts_of_other_rows_are_refused():
    data = pd.DataFrame({"y": [1, 4] * 40, "x": np.random.default_rng(0).random(80)})
    first, second = (countvi.glmm("y ~ x", rows) for rows in (data[10:40], data[50:]))
    with pytest.raises(countvi.DataError, match="index labels differ"):
        countvi.compare({"a": first, "b": second})
    relabelled = countvi.glmm("y ~ x", data[10:40].reset_index())
    assert countvi.compare({"a": first, "b": relabelled}).elpd_diff.abs().max() == 0
