"""Each option against averages of `predict_draws`, whose draws are the same for the same seed."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import countvi
from tests.results.models import FORMULAS, fitted, frame, streamed

FEW = {"draws": 60, "seed": 3}
TANGLED = (
    "y ~ f * x + I(x * z) + s(w, by=f, k=4) + offset(log(effort)) + (1 + z | site) + (1 | plot)"
)


@cache
def tangled():
    return countvi.glmm(TANGLED, frame())


def by_hand(fit, frames, which="mean", **options):
    """(draws, frames)."""
    each = [fit.predict_draws(data, which, **FEW | options).mean(1) for data in frames]
    return np.column_stack(each)


@pytest.mark.parametrize("kind", FORMULAS)
def test_every_variable_of_every_kind_of_term_is_set_in_all_rows(kind):
    fit, data = fitted(kind), frame()
    for name in sorted(set(fit._fit.design.columns()) - {"site", "plot"}):
        found = fit.means(name, **FEW)
        values = found.summary_frame().index
        assert len(values) == (3 if name == "f" else 25)
        assert values.name == name
        assert name == "f" or abs(values[-1] - data[name].max()) < 1e-9 * np.ptp(data[name])
        expected = by_hand(fit, [data.assign(**{name: value}) for value in values[::12]])
        assert_allclose(found.draws[:, ::12], expected, rtol=1e-9)


def test_variables_at_and_by_are_crossed_in_that_order():
    fit, data = tangled(), frame()
    found = fit.means(["f", "x"], at={"x": [0.9, 0.1], "z": 1}, by="plot", **FEW)
    index = pd.MultiIndex.from_product([list("abc"), [0.9, 0.1], range(5)])
    assert list(found.summary_frame().index) == list(index)
    assert found.summary_frame().index.names == ["f", "x", "plot"]
    for at, (f, x, plot) in list(enumerate(index))[::7]:
        drawn = fit.predict_draws(data.assign(f=f, x=x, z=1), **FEW)
        assert_allclose(found.draws[:, at], drawn[:, data["plot"] == plot].mean(1))
    assert "at z = 1" in repr(found)


@pytest.mark.parametrize("which", ["mean", "linear", "conditional", "kappa"])
@pytest.mark.parametrize("kept", [True, False, ["plot"]])
def test_which_and_random_effects(which, kept):
    fit, frames = tangled(), [frame().assign(f=f) for f in "abc"]
    found = fit.means("f", which=which, random_effects=kept, **FEW)
    assert_allclose(found.draws, by_hand(fit, frames, which, random_effects=kept))


def test_without_variables_the_rows_stay_as_they_are():
    assert_allclose(tangled().means(**FEW).draws, by_hand(tangled(), [frame()]))
    constant = countvi.glmm("y ~ 1", frame())
    assert_allclose(constant.means(**FEW).draws, by_hand(constant, [frame()]))
    assert_allclose(constant.means(grid="balanced", **FEW).draws, by_hand(constant, [frame()]))


def test_data_may_lack_what_is_set_and_hold_what_splits_it():
    fit, data = fitted("spline"), frame(50, seed=1).assign(late=lambda data: data.hour > 24)
    data.loc[100, "x"] = np.nan
    with pytest.warns(countvi.DataWarning, match="Dropped 1 row"):
        found = fit.means("f", by="late", data=data.drop(columns=["f", "y"]), **FEW)
    frames = [rows.assign(f=f) for f in "abc" for _, rows in data.dropna().groupby("late")]
    assert_allclose(found.draws, by_hand(fit, frames))


def test_a_grouping_factor_can_be_set_and_new_levels_are_independent():
    fit, data = fitted("groups"), frame()
    found = fit.means("site", **FEW)
    stacked = pd.concat([data.assign(site=site) for site in sorted(set(data.site))])
    assert_allclose(found.draws, fit.predict_draws(stacked, **FEW).reshape(60, 12, -1).mean(2))
    new = np.log(fit.means("site", at={"site": ["here", "there"]}).draws)
    sd = fit.variance_components.loc["1|site", "mean"]
    assert np.std(new[:, 0] - new[:, 1]) == pytest.approx(sd * np.sqrt(2), rel=0.1)


def test_unseen_levels_keep_their_own_slopes():
    fit, data = countvi.glmm("y ~ x + z + (1 + x | plot)", frame()), frame(40)
    data["plot"] = np.repeat([30, 10, 20, 1], [25, 5, 5, 5])
    found = fit.means("x", at={"x": [0, 1]}, data=data, **FEW)
    assert_allclose(found.draws, by_hand(fit, [data.assign(x=0), data.assign(x=1)]))


def test_weights_count_as_copies():
    data = frame().assign(copies=lambda data: data["plot"])
    for weights in ("copies", data.copies.to_numpy()):
        fit = countvi.glmm("y ~ f * x", data, weights=weights)
        written_out = data.loc[data.index.repeat(data.copies)]
        expected = by_hand(fit, [written_out.assign(f=f) for f in "abc"])
        assert_allclose(fit.means("f", **FEW).draws, expected)
        at_mean = by_hand(fit, [{"f": [f], "x": written_out.x.mean()} for f in "abc"])
        assert_allclose(fit.means("f", grid="balanced", **FEW).draws, at_mean)


def test_exposure_gives_rates_however_the_fit_had_it():
    data = frame()
    fits = [
        countvi.glmm("y ~ f + x", data, exposure="effort"),
        countvi.glmm("y ~ f + x", data, exposure=data.effort),
        countvi.glmm("y ~ f + x", data, offset=np.log(data.effort)),
        countvi.glmm("y ~ f + x + offset(log(effort))", data),
    ]
    counts = by_hand(fits[0], [data.assign(f=f) for f in "abc"])
    rates = by_hand(fits[0], [data.assign(f=f) for f in "abc"], exposure=100)
    for fit in fits:
        assert_allclose(fit.means("f", **FEW).draws, counts, rtol=1e-6)
        assert_allclose(fit.means("f", exposure=100, **FEW).draws, rates, rtol=1e-6)
    for fit in fits[::3]:
        assert_allclose(fit.means("f", at={"effort": 100}, **FEW).draws, rates, rtol=1e-6)
    given = fits[2].means("f", data=data, offset=np.log(data.effort), **FEW)
    assert_allclose(given.draws, counts, rtol=1e-6)


def test_the_balanced_grid_averages_on_the_link_scale():
    fit, data = tangled(), frame()
    centre = {"z": data.z.mean(), "w": data.w.mean(), "effort": np.exp(np.log(data.effort).mean())}
    grids = [pd.DataFrame({"f": list("abc"), "x": x, **centre}) for x in (0.2, 0.7)]
    expected = np.exp(by_hand(fit, grids, "linear", random_effects=False))
    assert_allclose(fit.means("x", at={"x": [0.2, 0.7]}, grid="balanced", **FEW).draws, expected)
    cells = fit.means(by="f", at={"x": 0.2}, grid="balanced", **FEW)
    assert_allclose(cells.draws, fit.predict_draws(grids[0], random_effects=False, **FEW))


@pytest.mark.parametrize("grid", ["observed", "balanced"])
def test_the_average_over_groups_is_that_over_many_new_ones(grid):
    fit, rng = tangled(), np.random.default_rng(0)
    rows = frame()[:3].assign(z=[-1.0, 2.0, 2.0])
    found = fit.means(
        "f", data=rows.drop(columns=["site", "plot"]), random_effects="average", grid=grid
    )
    if grid == "balanced":
        rows = rows[:1].assign(**rows[["x", "z", "w"]].mean(), effort=rows.effort.prod() ** (1 / 3))
    many = rows.iloc[rng.permutation(np.arange(900) % len(rows))]
    many = many.assign(site=[f"new{at}" for at in range(900)], plot=100 + np.arange(900))
    expected = by_hand(fit, [many.assign(f=f) for f in "abc"], draws=1500)
    assert_allclose(found.summary_frame().estimate, np.median(expected, 0), rtol=0.02)
    typical = fit.means("f", data=rows, random_effects=False, grid=grid).summary_frame().estimate
    assert (found.summary_frame().estimate > 1.1 * typical).all()


@pytest.mark.parametrize("scale", ["difference", "ratio"])
def test_effects_of_a_factor_are_against_its_first_level(scale):
    fit, compare = tangled(), np.subtract if scale == "difference" else np.divide
    a, b, c = by_hand(fit, [frame().assign(f=f) for f in "abc"]).T
    found = fit.effects("f", scale=scale, **FEW)
    assert list(found.summary_frame().index) == ["b", "c"]
    assert_allclose(found.draws.T, [compare(b, a), compare(c, a)])
    turned = fit.effects("f", scale=scale, at={"f": ["c", "a"]}, **FEW)
    assert_allclose(turned.draws[:, 0], compare(a, c))
    split = fit.effects("f", scale=scale, by="plot", at={"x": [0, 1]}, **FEW)
    cells = fit.means("f", by="plot", at={"x": [0, 1]}, **FEW).draws
    assert_allclose(split.draws, compare(cells[:, 10:], np.tile(cells[:, :10], 2)))


@pytest.mark.parametrize(
    ("kind", "name", "step"),
    [("tangled", "z", 1e-5), ("by factor", "x", 1e-5), ("dates", "day", pd.Timedelta(minutes=1))],
)
def test_effects_of_a_number_are_slopes(kind, name, step):
    fit, data = tangled() if kind == "tangled" else fitted(kind), frame()
    length = step / pd.Timedelta(days=1) if name == "day" else step
    for at, start in [(None, data[name]), ({name: data[name].iloc[0]}, data[name].iloc[0])]:
        low, high = by_hand(fit, [data.assign(**{name: start + s * step}) for s in (-1, 1)]).T
        slope = fit.effects(name, at=at, **FEW).draws[:, 0]
        assert_allclose(slope, (high - low) / 2 / length, atol=1e-4 * slope.std())
        ratio = np.log(fit.effects(name, at=at, scale="ratio", **FEW).draws[:, 0])
        assert_allclose(ratio, np.log(high / low) / 2 / length, atol=1e-4 * ratio.std())


def test_a_slope_stays_where_a_transform_is_defined():
    data = frame().assign(x=lambda data: np.exp(12 * data.x))
    fit = countvi.glmm("y ~ log(x) + bs(w, df=4)", data)
    assert np.isfinite(fit.effects("w", **FEW).draws).all()
    low, high = by_hand(fit, [data.assign(x=data.x + step) for step in (-1e-5, 1e-5)]).T
    assert_allclose(fit.effects("x", **FEW).draws[:, 0], (high - low) / 2e-5, rtol=1e-3)


@pytest.mark.parametrize(
    "term", ["I(hour > 9)", "I(z * (hour > 9))", "floor(hour)", "I(hour % 24)"]
)
def test_a_jump_has_no_slope(term):
    with pytest.raises(ValueError, match="moves in jumps"):
        countvi.glmm(f"y ~ hour + {term}", frame()).effects("hour")


@pytest.mark.parametrize("term", ["I(k == 2)", "I(k in [1, 2])", "z:I(k != 2)", "sqrt(abs(k - 2))"])
def test_there_is_no_slope_at_a_value_that_is_singled_out(term):
    data = frame().assign(k=lambda data: data.index % 7)
    fit = countvi.glmm(f"y ~ k + {term}", data)
    with pytest.raises(ValueError, match=r"is a step or is vertical at [12],"):
        fit.effects("k")
    low, high = by_hand(fit, [data.assign(k=4 + step) for step in (-1e-5, 1e-5)]).T
    assert_allclose(fit.effects("k", at={"k": 4}, **FEW).draws[:, 0], (high - low) / 2e-5, 1e-3)


def test_an_exposure_that_another_part_reads_too_is_set_by_name():
    fit = countvi.glmm("y ~ x + offset(log(effort))", frame(), hurdle="~ offset(-log(effort))")
    with pytest.warns(countvi.DataWarning, match="hurdle= keeps each row's own 'effort'"):
        fit.means(exposure=1, **FEW)
    expected = by_hand(fit, [frame().assign(effort=1.0)])
    assert_allclose(fit.means(at={"effort": 1}, **FEW).draws, expected)


def test_kinks_cycles_and_exposures_have_slopes():
    data, formula = frame(), "y ~ abs(hour - 9) + sqrt(hour) + s(hour % 24, period=24, k=4)"
    fit = countvi.glmm(formula, data, exposure="effort")
    for name in ("hour", "effort"):
        low, high = by_hand(fit, [data.assign(**{name: data[name] + s}) for s in (-1e-5, 1e-5)]).T
        assert_allclose(fit.effects(name, **FEW).draws[:, 0], (high - low) / 2e-5, atol=1e-4)


def test_numbers_that_the_model_codes_are_factors():
    fit = countvi.glmm("y ~ C(plot) + C(hour > 24) + day", frame())
    assert list(fit.effects("plot", **FEW).summary_frame().index) == [1, 2, 3, 4]
    with pytest.raises(ValueError, match="no slope"):
        fit.effects("hour")
    with pytest.raises(ValueError, match="cannot hold it at its mean"):
        fit.means("plot", grid="balanced")
    noon = pd.Timestamp("2021-06-01 12:00", tz="Europe/Rome")
    found = fit.means("day", at={"day": "2021-06-01 12:00"}, **FEW)
    assert_allclose(found.draws, by_hand(fit, [frame().assign(day=noon)]))


@pytest.mark.filterwarnings("ignore:.*aliased")
@pytest.mark.parametrize("grid", ["observed", "balanced"])
def test_an_empty_cell_is_not_estimable(grid):
    data = frame().assign(g=lambda data: np.where(data.z > 0, "u", "v"))
    data = data[(data.f != "a") | (data.g != "u")]
    fit = countvi.glmm("y ~ f * g", data, family="poisson")
    with pytest.warns(countvi.DataWarning, match="1 of the 6 estimates are not estimable"):
        cells = fit.means("f", by="g", grid=grid)
    table = cells.summary_frame()
    assert table.loc["a", "u"].isna().all()
    assert_allclose(table.estimate[1:], data.groupby(["f", "g"]).y.mean(), rtol=0.01)
    assert "not estimable" in repr(cells)
    assert cells.prob(above=0).isna().sum() == 1
    assert cells.pairs().summary_frame().estimate.isna().sum() == 2
    with pytest.warns(countvi.DataWarning, match="not estimable"):
        assert list(fit.means("f", grid=grid).prob(above=0).isna()) == [True, False, False]
    with pytest.warns(countvi.DataWarning, match="not estimable"):
        assert np.isnan(fit.means(at={"f": "a", "g": "u"}, grid=grid).draws).all()


def test_a_loaded_fit_gives_the_same(tmp_path):
    tangled().save(tmp_path / "fit")
    loaded = countvi.load(tmp_path / "fit")
    for options in ({"by": "plot"}, {"grid": "balanced"}):
        found, expected = (fit.means("f", **options, **FEW).draws for fit in (loaded, tangled()))
        assert_allclose(found, expected)


def test_results_without_rows_take_data():
    dask = pytest.importorskip("dask.dataframe")
    data = frame()
    lazy = countvi.glmm("y ~ s(x, k=6) + (1 | site)", dask.from_pandas(data, npartitions=2))
    for fit in (streamed(), lazy):
        with pytest.raises(countvi.DataError, match="data="):
            fit.means("x")
        found = fit.means("x", at={"x": [0.2, 0.6]}, data=data, **FEW)
        assert_allclose(found.draws, by_hand(fit, [data.assign(x=0.2), data.assign(x=0.6)]))
        assert fit.effects("x", by="f", data=data, **FEW).draws.shape == (60, 3)


def test_a_file_of_version_1_takes_data(request):
    folder = request.config.rootpath / "tests" / "fixtures" / "v1"
    fit, data = countvi.load(folder / "fit-groups.countvi"), pd.read_csv(folder / "rows.csv")
    name = fit._fit.design.columns(random_effects=False)[0]
    found = fit.means(name, data=data, random_effects=False, **FEW)
    frames = [data.assign(**{name: value}) for value in found.summary_frame().index]
    assert_allclose(found.draws, by_hand(fit, frames, random_effects=False))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"variables": "ff"}, "no variable 'ff'"),
        ({"variables": {"f": "a"}}, "Values go in at="),
        ({"variables": "f", "by": "f"}, "both"),
        ({"by": "hour"}, "pass them as data="),
        ({"at": {"f": "d"}}, "never saw"),
        ({"at": {"x": []}}, "one or more values"),
        ({"at": {"x": [1, np.nan]}}, "missing"),
        ({"at": {"x": [1, 1]}}, "twice"),
        ({"at": {"x": "high"}}, "'x'"),
        ({"at": [1]}, "dict"),
        ({"variables": "site", "grid": "balanced"}, "only in group effects"),
        ({"variables": "site", "random_effects": "average"}, "only in group effects"),
        ({"random_effects": "sight"}, "no grouping factor"),
        ({"grid": "equal"}, "grid must be"),
        ({"which": "zero"}, "which"),
        ({"exposure": 1}, "no exposure"),
        ({"draws": 0}, "draws"),
        ({"data": frame().drop(columns="x")}, "no column 'x'"),
        ({"data": frame()[:0]}, "no complete rows"),
        ({"at": {"x": np.arange(1e6)}, "draws": 10**6}, "too large"),
    ],
)
def test_bad_input_is_refused(options, words):
    with pytest.raises(ValueError, match=words):
        fitted("groups").means(**options)


@pytest.mark.parametrize("weekend", ["C(day % 7 >= 5)", "np.isin(day % 7, [5, 6])"])
def test_a_column_of_integers_is_read_at_whole_numbers(weekend):
    rng = np.random.default_rng(0)
    day = rng.integers(200, size=600)
    data = pd.DataFrame({"day": day, "y": rng.poisson(np.where(day % 7 >= 5, 30, 5))})
    fit = countvi.glmm(f"y ~ s(day, k=5) + {weekend}", data)
    means = fit.means("day", **FEW).summary_frame()["estimate"]
    assert_allclose(means, np.where(means.index % 7 >= 5, 30, 5), rtol=0.15)
    assert (means > 15).sum() == 7
    level = np.exp(fit.predict(which="linear").mean())
    assert_allclose(fit.smooth("s(day)", which="mean")["mean"], level, rtol=0.1)


def test_the_labels_of_a_new_column_in_by_are_checked():
    data = frame().assign(tree=lambda data: np.resize(["Oak", "oak "], len(data)))
    with pytest.warns(countvi.DataWarning, match="'Oak' and 'oak '"):
        tangled().means(by="tree", data=data, **FEW)


def test_a_small_effect_is_printed_with_digits_enough():
    fit = countvi.glmm("y ~ income", frame().assign(income=lambda data: 1e5 * data.x))
    effects = fit.effects("income", scale="ratio", **FEW)
    printed = np.array(repr(effects).splitlines()[2].split()[1:], float)
    assert_allclose(printed - 1, effects.summary_frame().iloc[0] - 1, rtol=0.05)
