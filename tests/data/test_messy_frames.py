import datetime as dt
import io
import warnings
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from countvi.design import learn
from countvi.errors import DataError, DataWarning, FormulaError
from countvi.io.design import design_from_state, design_to_state
from tests.design.frames import assert_same_design, sample, written_out

pa = pytest.importorskip("pyarrow")
pl = pytest.importorskip("polars")

FORMULA = "y ~ f + flag + C(year) + s(x, by=flag, k=4) + s(day, k=4) + (1 + z | g)"


def holed(data):
    data = data.astype({"flag": object})
    for row, name in enumerate(["y", "f", "flag", "year", "x", "day", "g"]):
        data[name] = data[name].where(data.index != row, None)
    return data


CONTAINERS = {
    "objects": lambda d: d.astype(object),
    "nullable": lambda d: d.convert_dtypes(),
    "arrow dtypes": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "categories": lambda d: d.astype(dict.fromkeys(["y", "f", "g", "year"], "category")),
    "arrow table": pa.Table.from_pandas,
    "arrow dictionary": lambda d: pa.table(d).set_column(5, "f", pa.array(d.f).dictionary_encode()),
    "polars": pl.from_pandas,
    "polars categories": lambda d: pl.from_pandas(d).cast({"f": pl.Categorical}),
    "polars enum": lambda d: pl.from_pandas(d).cast({"f": pl.Enum(["unused", "a", "b", "c"])}),
    "lists": lambda d: d.to_dict("list"),
    "records": lambda d: d.to_dict("records"),
    "decimals": lambda d: d.assign(z=[Decimal(z) for z in d.z]),
    "another zone": lambda d: d.assign(day=d.day.dt.tz_convert("Asia/Tokyo")),
}


@pytest.mark.parametrize("convert", CONTAINERS.values(), ids=CONTAINERS)
@pytest.mark.parametrize("with_gaps", [False, True])
def test_every_container_gives_the_same_design(convert, with_gaps):
    data = sample()
    clean = data[7:] if with_gaps else data
    with warnings.catch_warnings(action="ignore" if with_gaps else "error", category=DataWarning):
        training = learn(FORMULA, convert(holed(data) if with_gaps else data))
    expected = learn(FORMULA, clean).design
    assert training.n_dropped == sum(training.dropped.values()) == 7 * with_gaps
    assert training.design.coef_names == expected.coef_names
    assert_same_design(training.design, expected, clean, convert(clean))
    assert_same_design(training.design, expected, clean)


@pytest.mark.parametrize(
    "convert",
    [
        lambda d: d.dt.date,
        lambda d: d.astype("M8[s]"),
        lambda d: d.dt.to_period("D"),
        lambda d: d.astype(pd.ArrowDtype(pa.date32())),
        lambda d: d - d.min(),
    ],
)
def test_dates_of_every_kind_count_in_days(convert):
    data = sample().assign(day=lambda d: d.day.dt.tz_localize(None).dt.normalize())
    ((low, high),) = (
        learn("y ~ s(day)", data.assign(day=convert(data.day))).design.smooths[0].ranges
    )
    assert high - low == 39


def test_small_integers_do_not_overflow_and_large_ids_stay_apart():
    data = sample().assign(small=lambda d: (d.g * 10).astype("int8"), big=lambda d: d.g + 2**60)
    design = learn("y ~ I(small * small) + (1 | big)", data).design
    assert_same_design(design, learn("y ~ I(g * g) + (1 | g)", data).design, data)


def test_declared_categories_choose_the_reference_level():
    data = sample().assign(f=lambda d: pd.Categorical(d.f, ["unused", "c", "a", "b"]))
    assert learn("y ~ f", data).design.coef_names == ("Intercept", "f[T.a]", "f[T.b]")


@pytest.mark.filterwarnings("ignore::countvi.errors.DataWarning")
@pytest.mark.parametrize(("ordered", "first"), [(True, 2004), (False, 2001)])
def test_an_arrow_dictionary_of_numbers_is_a_factor(ordered, first):
    data, years = sample(), [2004, 2003, 2002, 2001]
    data["year"] = pd.Categorical(data.year.where(data.index > 0), years, ordered=ordered)
    names = learn("y ~ year", pa.table(data)).design.coef_names
    assert set(names[1:]) == {f"year[T.{year}]" for year in years if year != first}


def test_long_ids_stay_apart_or_are_refused():
    data = sample().assign(g=lambda d: d.g + 10**17)
    decimals = data.assign(g=[Decimal(g) for g in data.g])
    assert learn("y ~ (1 | g)", decimals).design.layout.groups[0].n_levels == 12
    for rounded in (data.g.astype(float), [g * 1000 for g in data.g.tolist()]):
        with pytest.raises(DataError, match=r"'g'.*too long.*as text"):
            learn("y ~ (1 | g)", data.assign(g=rounded))


def test_a_later_edit_of_the_data_does_not_reach_the_fit():
    data = {"y": np.arange(9), "x": np.arange(9.0)}
    training = learn("y ~ s(x)", data)
    data["x"][:] = 0
    assert training.smooth_values["s(x)"][0].tolist() == list(range(9))


def test_a_column_that_is_there_in_another_form_is_pointed_out():
    with pytest.raises(FormulaError, match="reset_index"):
        learn("y ~ (1 | g)", sample().set_index("g"))
    with pytest.raises(FormulaError, match="accents"):
        learn("y ~ a\xf1o", sample().rename(columns={"x": "an\u0303o"}))


@pytest.mark.parametrize("right", ["log(x) + s(`log(x)`)", "(1 | f:g) + (1 | `f:g`)"])
def test_a_column_may_not_share_its_name_with_another_term(right):
    with pytest.raises(FormulaError, match="Rename the column"):
        learn(f"y ~ {right}", sample().assign(**{"log(x)": range(240), "f:g": 1}))


def test_an_exposure_given_twice_gets_a_warning():
    with pytest.warns(DataWarning, match=r"'e'.*counts twice"):
        learn("y ~ offset(log(e))", sample(), exposure="e")


def test_slips_of_a_first_try_get_their_own_remedy():
    with pytest.raises(DataError, match="exposure="):
        learn("y ~ offset(e)", sample().assign(e=lambda d: d.e * 1000))
    with pytest.raises(DataError, match=r"write \(1 \| f\)"):
        learn("y ~ s(f)", sample())
    with pytest.raises(FormulaError, match="formula comes first"):
        learn(sample(), "y ~ x")
    with pytest.raises(DataError, match=r"no column 'g'.*random_effects=False"):
        learn("y ~ x + (1 | g)", sample()).design.encode({"x": 1})
    raw = learn("y ~ poly(x, 2, raw=TRUE)", sample()).design.coef_names
    assert raw[-1].endswith("[1]")  # a raw polynomial counts from 0


def numbers_as_text(data, form):
    return data.assign(x=[form(at, x) for at, x in enumerate(data.x)])


@pytest.mark.parametrize("right", ["x", "s(x)", "log(x)", "scale(x)", "I(x == 1)", "s(z, by=x)"])
@pytest.mark.parametrize(
    ("form", "example"),
    [
        (lambda at, x: f"{x:.1f}".replace(".", ","), "[01],"),
        (lambda at, x: f"1 {at:03}", "1 000"),
        (lambda at, x: "n/a" if at == 9 else round(3 * x), "n/a"),
        (lambda at, x: "<5" if at == 9 else str(x), "<5"),
        (lambda at, x: f"{at} kg", "0 kg"),
        (lambda at, x: f"EUR {at}.50", "EUR 0.50"),
        (lambda at, x: f"{at // 60}:{at % 60:02}", "0:00"),
        (lambda at, x: f"{1 + at % 28} May {2000 + at}", "to_datetime"),
        (lambda at, x: str(dt.date(2020, 1, 1) + dt.timedelta(at)), "to_datetime"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*blank level")
def test_numbers_as_text_are_refused(right, form, example):
    with pytest.raises(DataError, match=f"'x'.*{example}"):
        learn(f"y ~ {right}", numbers_as_text(sample(), form))


@pytest.mark.filterwarnings("ignore::countvi.DataWarning")
def test_a_row_of_units_is_named_though_it_is_dropped():
    with pytest.raises(DataError, match="'y' holds text, such as 'birds'"):
        learn("y ~ x", {"y": ["birds", "3", "1"], "x": [None, 1, 2]})


@pytest.mark.filterwarnings("error")
def test_text_that_is_plainly_a_factor_passes():
    data = sample().assign(f=lambda d: d.f.map({"a": "<20", "b": "20-40", "c": ">40"}))
    learn("y ~ f + C(year) + (1 | g)", data.astype({"year": str, "g": str}))


@pytest.mark.parametrize(
    ("right", "change", "message"),
    [
        ("f", lambda d: {"f": d.f.where(d.index > 5, "A ")}, "case or spaces: 'A ' and 'a'"),
        ("(1 | g:f)", lambda d: {"f": d.f.where(d.index > 5, "B")}, "case or spaces"),
        ("f", lambda d: {"f": d.f.where(d.index > 5, "a.")}, "stray character.*'a' and 'a.'"),
        ("(1 | f)", lambda d: {"f": d.f.where(d.index > 5, "a\u200b")}, r"stray.*a\\u200b"),
        ("year", lambda d: {"year": d.year.astype(str)}, r"C\(year\)"),
        ("f", lambda d: {"y": d.y * (d.f != "a")}, "zero where f is 'a'"),
        ("s(x, by=f)", lambda d: {"y": d.y * (d.f != "b")}, "zero where f is 'b'"),
        ("flag", lambda d: {"y": d.y * ~d.flag}, "zero where flag is not 0"),
        ("f * C(flag)", lambda d: {"y": d.y * ((d.f != "b") | d.flag)}, "'b' and flag is False"),
        ("f * flag", lambda d: {"y": d.y * ((d.f != "b") | d.flag)}, "'b' and flag is 0"),
        ("f", lambda d: {"f": "a"}, "only the level 'a'"),
        ("(1 | g)", lambda d: {"g": 4}, "only one level"),
        ("f + (1 | f)", lambda d: {}, "both a fixed factor and a random"),
        ("f + (1 | h)", lambda d: {"h": d.f + "!"}, "both a fixed factor and a random"),
        ("(1 | f) + (1 | h)", lambda d: {"h": d.f + "!"}, "same way"),
        ("x", lambda d: {"x": d.x.map("about {}".format), "y": 1}, "factor with 240 levels"),
        ("x", lambda d: {"x": d.x.astype("category"), "y": 1}, "factor with 240 levels"),
        ("(1 | x)", lambda d: {}, "fractional"),
        ("offset(e)", lambda d: {"e": d.e * 100}, "exposure="),
        ("s(x, z)", lambda d: {"x": d.x * 1000}, r"te\(x, z\)"),
    ],
)
def test_doubtful_data_gets_a_warning_and_a_note(right, change, message):
    data = sample()
    with pytest.warns(DataWarning, match=message) as caught:
        training = learn(f"y ~ {right}", data.assign(**change(data)))
    assert {str(warning.message) for warning in caught} <= set(training.notes)


@pytest.mark.parametrize(
    ("right", "note"),
    [
        ("s(year)", "reduced from 17 to 4"),
        ("s(x, bs='cr')", "bs='cr' is ignored"),
        ("s(x, by=year)", "year is read as a factor"),
        ("s(x, by=numeric(year))", "year is read as a number"),
    ],
)
@pytest.mark.filterwarnings("error")
def test_notes(right, note):
    assert note in " ".join(learn(f"y ~ {right}", sample()).notes)


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("s(x, by=id)", r"by=C\(id\).*by=numeric\(id\)"),
        ("s(x, k=100000)", "limit is 2,500"),
        ("s(x, by=C(id), k=300)", "limit is 50,000"),
        ("C(id) * C(g)", r"limit is 2,500.*\(1 \|"),
        ("(C(id) | g)", "1 to 20"),
        ("(1 | g) + (x | g)", r"0 \+ x"),
        ("s(x, k=2.5)", "whole number"),
        ("s(x, period=0)", "above 0"),
        ("poly(x, 1000)", "limited to 100"),
        ("s(flag)", "3 distinct values"),
        ("s(x, I(2 * x))", "one line"),
        ("log(w)", "undefined.*'w' is 0"),
        ("scale(log(w))", "undefined.*'w' is 0"),
        ("lgo(x)", "Did you mean 'log'"),
        ("YEAR", "Did you mean 'year'"),
    ],
)
def test_impossible_models_are_refused(right, message):
    with pytest.raises((FormulaError, DataError), match=message):
        learn(f"y ~ {right}", sample().assign(id=range(240)))


@pytest.mark.parametrize(
    ("options", "title"),
    [({"sep": ";", "decimal": ","}, ""), ({"sep": "\t"}, ""), ({}, "Bird survey,,\n")],
)
def test_a_misread_file_names_the_option_to_set(options, title):
    text = title + sample()[["y", "x", "f"]].to_csv(index=False, **options)
    with pytest.raises(FormulaError, match="skiprows=" if title else "sep="):
        learn("y ~ x + f", pd.read_csv(io.StringIO(text)))


def random_formula(random):
    def name():
        return random.choice(["x", "z", "f", "g", "year", "flag", "day", "w"])

    forms = [
        *("{}", "{}:{}", "{}*{}", "C({})", "log({})", "scale({})", "poly({}, 2)", "bs({}, df=4)"),
        *("I({} > {})", "I({} * {})", "offset({})", "0", "s({})", "s({}, by={})", "s({}, {}, k=5)"),
        *(
            "s({}, period=3)",
            "s(x, by={}:{}, k=3)",
            "I({} > '2024-03-20')",
            "(1 | {})",
            "({} | {})",
            "({} || {})",
            "(1 | {}/{})",
            "C({}, Sum)",
        ),
    ]
    chosen = random.choice(forms, random.integers(1, 4))
    return "y ~ " + " + ".join(form.format(name(), name()) for form in chosen)


@pytest.mark.filterwarnings("error", "ignore::countvi.errors.DataWarning")
def test_random_models_give_finite_rows_or_our_own_errors():
    random, frames = np.random.default_rng(0), [sample(n) for n in (1, 2, 3, 8, 60)]
    frames += [holed(frames[-1]), frames[-1].assign(x=1.0, z=0.0)]
    for _ in range(300):
        data = frames[random.integers(len(frames))]
        try:
            training = learn(random_formula(random), data)
        except (DataError, FormulaError):
            continue
        rows = written_out(training.design, training.rows.part)
        assert np.isfinite(rows).all()
        loaded = design_from_state(design_to_state(training.design))
        np.testing.assert_array_equal(
            written_out(loaded, loaded.encode(data, response=True).rows), rows
        )
