"""A column means the same in a fit, a prediction and an update, and inside any expression."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import countvi
from countvi.design import from_matrices, learn
from countvi.errors import DataError, FormulaError
from countvi.io.design import design_from_state, design_to_state
from tests.design.frames import sample, written_out

pa = pytest.importorskip("pyarrow")
pl = pytest.importorskip("polars")
pytestmark = pytest.mark.filterwarnings("ignore::countvi.errors.DataWarning")

START = pd.Timestamp("2024-03-25")
CATEGORIES = [
    lambda s: s.astype("category"),
    lambda s: s.astype(pd.CategoricalDtype(s.drop_duplicates().sort_values()[::-1])),
]


def dtypes(*names):
    return [lambda s, name=name: s.astype(name) for name in (*names, object)] + CATEGORIES


# By meaning: the column from whole numbers k, its other dtypes, and a function that shows k again.
MEANINGS = {
    "whole": (
        lambda k: k * 20,
        dtypes("int8", "uint8", "uint64", "float32", "Int16", "int32[pyarrow]"),
        lambda s: (pd.Series(np.asarray(s)) * 100 - 2000) // 2000 + 1,
    ),
    "duration": (
        lambda k: pd.to_timedelta(k, unit="h"),
        dtypes("m8[s]", "m8[ns]", "duration[ms][pyarrow]"),
        lambda s: s.dt.total_seconds() / 3600,
    ),
    "date": (
        lambda k: START + pd.to_timedelta(k, unit="D"),
        [*dtypes("M8[s]", "M8[ns]"), lambda s: s.dt.date, lambda s: s.dt.to_period("D")],
        lambda s: s.dt.day - 25,
    ),
    "zoned": (
        lambda k: START.tz_localize("Europe/Oslo") + pd.to_timedelta(k, unit="h"),
        dtypes("datetime64[s, Europe/Oslo]"),
        lambda s: s.dt.hour,
    ),
    "text": (lambda k: k.map("abcdef".__getitem__), dtypes("string"), lambda s: s.map(ord) - 97),
}
TERMS = ["v", "C(v)", "(1 | v)", "(1 | v:f)", "s(x, by=C(v), k=3)", "s(v, k=3)", "I(v == third)"]


def pick(random, items):
    return items[random.integers(len(items))]


def all_paths(training, new):
    """The rows of `new` in a prediction and an update, from the design and from its saved form."""
    saved = design_from_state(
        design_to_state(training.design), training.design.reader.scope.functions
    )
    for design in (training.design, saved):
        yield written_out(design, design.encode(new).rows)
        yield written_out(design, design.extended(new)[1].rows)


def test_fit_predict_and_update_treat_a_column_alike():
    random, data = np.random.default_rng(0), sample(90)
    k = pd.Series(np.arange(90) % 6)
    for _ in range(150):
        meaning = pick(random, list(MEANINGS))
        make, forms, shown = MEANINGS[meaning]
        column, term = make(k), pick(random, [*TERMS, "shown(v)", "shown(v)"])
        if meaning == "text" and term.startswith("s(v"):
            continue
        context = {"shown": shown, "third": column[2]}
        training = learn(f"y ~ {term}", data.assign(v=pick(random, forms)(column)), context=context)
        expected = written_out(training.design, training.rows.part)
        if term in ("shown(v)", "I(v == third)"):
            raw = np.linalg.solve(training.design.layout.to_beta.T, training.rows.part.columns)
            assert_allclose(raw[1], k if term == "shown(v)" else k == 2, atol=1e-9)
        if meaning == "zoned":
            column = column.dt.tz_convert(pick(random, ["UTC", "Asia/Tokyo"]))
            forms = dtypes()
        some = random.permutation(90)[: random.integers(1, 9)]
        for new in (data.assign(v=pick(random, forms)(column)), training.frame):
            for rows in all_paths(training, new.iloc[some]):
                assert_allclose(rows, expected[some], atol=1e-7, err_msg=f"{meaning} {term}")
        other = pick(
            random, [m for m in MEANINGS if m != meaning and (meaning, m) != ("text", "whole")]
        )
        wrong = data.assign(v=pick(random, MEANINGS[other][1])(MEANINGS[other][0](k)))
        for read in (training.design.encode, training.design.extended):
            with pytest.raises(DataError, match=r"'v' holds .* but in the fit"):
                read(wrong)


def column_of(term, data, new=None, **context):
    training = learn(f"y ~ 0 + {term}", data, context=context)
    rows = np.array(list(all_paths(training, data if new is None else new)))
    assert_allclose(rows, rows[[0] * 4])
    return rows[0, :, 1] / training.design.layout.to_beta.item()


@pytest.mark.parametrize("zone", [None, "America/New_York"])
@pytest.mark.parametrize("categorical", [False, True])
def test_dates_compare_with_text_and_timestamps(zone, categorical):
    t = pd.Series(pd.date_range("2020-08-30", periods=100, freq="h", tz=zone))
    data = pd.DataFrame({"t": t.astype("category") if categorical else t, "y": 1})
    cut = pd.Timestamp("2020-09-01", tz=zone)
    days = (t - cut) / pd.Timedelta(days=1)
    for given in ("2020-09-01", cut, dt.date(2020, 9, 1), np.datetime64("2020-09-01")):
        assert_allclose(column_of("I(t >= cut)", data, cut=given), days >= 0)
    for term, expected in {
        "I('2020-09-01' <= t < '2020-09-02 12:00')": days.between(0, 1.49),
        "I(t in ['2020-09-01', '2020-09-02'])": days.isin([0, 1]),
        "np.maximum(t - cut, 0)": days.clip(lower=0),
        "I(t - cut > '36h')": days > 1.5,
        "I(t > cut + day)": days > 1,
    }.items():
        found = column_of(term, data, cut=cut, day=dt.timedelta(1))
        assert_allclose(found, expected, atol=1e-9, err_msg=term)
    with pytest.raises(DataError, match="2024-01-31"):
        learn("y ~ I(t > '01/09/2020')", data)
    with pytest.raises(DataError, match="time zone"):
        learn("y ~ I(t > u)", data.assign(u=t.dt.tz_localize(None if zone else "UTC")))


def test_an_order_of_categories_holds_in_later_rows_and_in_functions():
    order, labels = ["low", "mid", "high"], ["high", "low", "mid"] * 3
    data = pd.DataFrame({"dose": pd.Categorical(labels, order, ordered=True), "y": 1})
    context = {"above": lambda s: s >= "mid", "code": lambda s: s.cat.codes}
    for new in (labels, pd.Categorical(labels), pd.Categorical(labels, order[::-1], ordered=True)):
        new = data.assign(dose=new)
        for term in ("I(dose >= 'mid')", "I('low' < dose)", "above(dose)"):
            assert_allclose(column_of(term, data, new, **context), [1, 0, 1] * 3)
        assert_allclose(column_of("code(dose)", data, new, **context), [2, 0, 1] * 3)
    with pytest.raises(DataError, match="'huge' is not among the ordered"):
        learn("y ~ I(dose >= 'mid')", data).design.encode({"dose": "huge"})
    with pytest.raises(DataError, match="as_ordered"):
        learn("y ~ I(dose >= 'mid')", data.assign(dose=data.dose.cat.as_unordered()))


def test_functions_written_for_plain_numbers_still_get_them():
    data = sample().assign(
        d=lambda d: pd.to_timedelta(d.e, unit="D"), c=lambda d: d.g.astype("category")
    )
    assert_allclose(column_of("ln(d)", data, ln=np.log), np.log(data.e), atol=1e-9)
    for rounded in (lambda d: 9 * d // 7, lambda d: (9 * d / 7).dt.floor("D")):
        assert_allclose(column_of("weeks(d)", data, weeks=rounded), 9 * data.e // 7, atol=1e-9)
    for hinge in (lambda d: np.asarray(d, float).clip(1), lambda d: pd.to_numeric(d).clip(1)):
        assert_allclose(column_of("hinge(d)", data, hinge=hinge), data.e.clip(1), atol=1e-9)
    assert_allclose(column_of("twice(c)", data, twice=lambda c: 2 * c), 2 * data.g)
    assert_allclose(column_of("half(c)", data, half=lambda c: c.map(lambda v: v / 2)), data.g / 2)


def test_a_function_keeps_the_order_of_the_bins_that_it_makes():
    context = {"bins": lambda x: pd.cut(x, [0, 0.3, 0.6, 1], labels=["low", "mid", "high"])}
    names = learn("y ~ bins(x)", sample(), context=context).design.coef_names
    assert names == ("Intercept", "bins(x)[T.mid]", "bins(x)[T.high]")


def test_an_exposure_keeps_its_units():
    data = sample().assign(d=lambda d: pd.to_timedelta(d.e, unit="h"))
    for fitted, other in (("e", "d"), ("d", "e")):
        for given in (fitted, data[fitted]):
            design = learn("y ~ 1", data, exposure=given).design
            assert not design.encode(data, exposure=1).rows.offset.any()
            for wrong in (other, data[other].to_numpy()):
                with pytest.raises(DataError, match="but in the fit"):
                    design.encode(data, exposure=wrong)
    with pytest.raises(DataError, match="not durations"):
        learn("y ~ 1", data, weights="d")


@pytest.mark.parametrize("frame", [pd.DataFrame, pa.table, pl.from_pandas])
def test_matrices_are_matched_by_name(frame):
    data = sample()
    X, Z = data[["x", "z"]].set_axis(["x0", "x1"], axis=1), pd.get_dummies(data.f, dtype=float)
    training = from_matrices(data.y, frame(X), frame(Z))
    design = design_from_state(design_to_state(training.design))
    assert design.coef_names == ("x0", "x1")
    back = [matrix.iloc[:, ::-1] for matrix in (X, Z, X.join(Z))]
    for new in ((frame(back[0]), frame(back[1])), frame(back[2]), (X.to_numpy(), Z.to_numpy())):
        assert_allclose(design.encode(new).rows.raw(), training.rows.part.raw())
    with pytest.raises(DataError, match="Z has the columns"):
        design.encode((X, frame(Z.rename(columns={"a": "d"}))))


def test_each_column_is_summarised_and_kept(tmp_path):
    data = sample().assign(d=lambda d: pd.to_timedelta(d.e, unit="h").astype("m8[us]"))
    data["f"] = pd.Categorical(data.f, ["c", "unused", "a", "b"])
    options = {"formula": "y ~ f + x + year + s(day, k=4)", "exposure": "d", "weights": "w"}
    training, used = learn(data=data, **options), data[data.w > 0].reset_index(drop=True)
    designs = [training.design, design_from_state(design_to_state(training.design))]
    parts = pytest.importorskip("dask.dataframe").from_pandas(data, npartitions=4)
    for design in (*designs, learn(data=parts, **options).design):
        seen = design.columns_seen
        assert seen["f"].values.tolist() == ["c", "a", "b"]
        assert seen["year"].frequencies.tolist() == used.groupby("year").w.sum().tolist()
        assert seen["x"].mean == pytest.approx(np.average(used.x, weights=used.w))
        assert (seen["x"].values, seen["day"].high) == (None, used.day.max())
        assert seen["d"].series([0.5])[0] == pd.Timedelta(hours=12)
    pd.testing.assert_frame_equal(training.frame, used[training.frame.columns], check_dtype=False)
    countvi.glmm(data=data, **options).save(tmp_path / "fit")
    pd.testing.assert_frame_equal(countvi.load(tmp_path / "fit")._training.frame, training.frame)


def test_the_remedies_for_times_of_day_and_several_column_levels_work():
    data = sample().assign(t=[dt.time(at % 24, at % 60) for at in range(240)])
    for term in ("s(t)", "t"):
        with pytest.raises(DataError, match="times of day") as caught:
            learn(f"y ~ {term}", data)
    hours = eval(str(caught.value).split("hours with ")[1].split(". If")[0])
    assert learn("y ~ s(t)", data.assign(t=hours)).design.smooths[0].ranges[0][1] < 24
    data = data.groupby("g").agg({"y": ["sum"], "x": ["mean"]})
    with pytest.raises(FormulaError, match="MultiIndex") as caught:
        learn("y ~ x", data)
    data.columns = eval(str(caught.value).split("data.columns = ")[1].split(", and use")[0])
    assert learn("y_sum ~ x_mean", data).nobs == 12


@pytest.mark.parametrize("zone", ["dateutil/Europe/Berlin", dt.timezone(dt.timedelta(hours=-5))])
def test_a_function_sees_the_local_time_of_any_kind_of_zone(zone):
    try:
        t = pd.date_range("2023-06-01", periods=30, freq="h", tz=zone)
    except AttributeError:
        pytest.skip("pandas 2.2 cannot use this system's zone files through dateutil")
    data = pd.DataFrame({"t": t, "y": 1})
    new = data.assign(t=data.t.dt.tz_convert("UTC"))
    assert_allclose(column_of("hour(t)", data, new, hour=lambda t: t.dt.hour), data.t.dt.hour)


def test_precision_never_changes_a_comparison_silently():
    data = pd.DataFrame({"v": [0.1, 0.2, 0.3] * 3, "y": 1, "id": np.arange(9) + 2**60})
    assert_allclose(column_of("I(v > 0.1)", data, data.astype({"v": "float32"})), data.v > 0.1)
    with pytest.raises(DataError, match="lose digits"):
        learn("y ~ I(id % 2)", data)


@pytest.mark.parametrize("term", ["I(dose > 0.2)", "I(0.3 == dose)", "I(dose in [0.3, 7])"])
def test_single_precision_compares_as_it_was_written(term):
    data = pd.DataFrame({"dose": [0.1, 0.2, 0.3] * 3, "y": 1})
    for new in (data, single := data.astype({"dose": "float32"})):
        assert_allclose(column_of(term, single, new), [0, 0, 1] * 3)
    design = learn("y ~ C(dose)", single).design
    assert_allclose(design.encode(data).rows.raw(), design.encode(single).rows.raw())


def test_a_function_may_pool_the_categories_of_a_factor():
    data = sample().astype({"f": "category"})
    context = {"pooled": lambda f: f.where(f == "a", "other")}
    names = learn("y ~ pooled(f)", data, context=context).design.coef_names
    assert names == ("Intercept", "pooled(f)[T.other]")


def test_a_function_of_ones_own_may_be_called_interaction():
    context = {"interaction": lambda a, b: 1.0 * (a > b)}
    formula = "y ~ x:z + interaction(x, z) + s(x, by=f:flag, k=3)"
    design = learn(formula, sample(), context=context).design
    assert {"x:z", "interaction(x, z)"} < set(design.coef_names)
    assert len(design.smooths[0].curves) == 6
