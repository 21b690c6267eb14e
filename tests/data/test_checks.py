"""Every check runs on the rows of a fit, of a prediction and of an update."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import countvi
from countvi import memory
from countvi.design import from_matrices, learn
from countvi.errors import DataError, DataWarning, FormulaError
from tests.design.frames import sample

pytestmark = pytest.mark.filterwarnings("error::countvi.errors.DataWarning")


def coded(n=240):
    return sample(n).assign(f=lambda d: d.f.map({"a": "oak", "b": "007", "c": "elm"}))


@pytest.mark.parametrize(
    "right", ["(1 | f)", "(1 | f:flag)", "I(f == 'oak')", "np.where(f in ['elm'], x, 0)"]
)
@pytest.mark.parametrize("slip", ["Oak ", "oak.", "oak\u200b", 7, "7.0", "", " ", "nan"])
def test_a_slip_in_text_gets_a_warning_on_every_path(right, slip):
    data = coded()
    spoilt = data.assign(f=data.f.astype(object).where(data.index > 9, slip))
    with pytest.warns(DataWarning, match="'f.*(differ|blank)"):
        learn(f"y ~ {right}", spoilt)
    design = learn(f"y ~ {right}", data, streaming=True).design
    for read in (design.encode, design.extended):
        read(data)
        for rows in (spoilt, spoilt[:1].to_dict("list")):
            with pytest.warns(DataWarning, match="'f.*(differ|blank)"):
                read(rows)


def test_a_number_beside_its_own_text_is_one_level():
    training = learn("y ~ (1 | g)", {"y": [1, 2, 3, 4], "g": [7, "7", "a", 7]})
    assert training.design.columns_seen["g"].frequencies.tolist() == [3, 1]


@pytest.mark.parametrize(
    ("right", "message"),
    [("I(f in ['Oak', 'elm'])", "no row.*Did you mean 'oak'"), ("I(f > 'elm')", "alphabetical")],
)
def test_a_doubtful_comparison_gets_a_warning(right, message):
    with pytest.warns(DataWarning, match=message):
        learn(f"y ~ {right}", coded())


@pytest.mark.parametrize(("right", "options"), [("offset(o)", {}), ("1", {"offset": "o"})])
def test_an_offset_that_lost_its_log_is_noticed_even_in_one_row(right, options):
    data = sample().assign(o=lambda d: np.log(30 * d.e))
    design = learn(f"y ~ {right}", data, **options).design
    for read in (design.encode, design.extended):
        read(data.assign(o=0))
        for rows in (data, data[:1]):
            with pytest.warns(DataWarning, match="give its log"):
                read(rows.assign(o=np.exp(rows.o)))
            with pytest.raises(DataError, match="give its log"):
                read(rows.assign(o=100 * np.exp(rows.o)))


def test_fractional_weights_and_groups_get_a_warning():
    data = sample()
    design = learn("y ~ (1 | g)", data, weights="w").design
    for weights in (1 / 240, data.e / data.e.mean(), data.e * 1000):
        for read in (lambda d: learn("y ~ 1", d, weights="w"), design.extended):
            with pytest.warns(DataWarning, match="cannot be frequencies"):
                read(data.assign(w=weights))
    with pytest.warns(DataWarning, match="fractional numbers"):
        design.encode({"g": 2.5})


@pytest.mark.parametrize(
    ("right", "noted"),
    [
        ("flag / x", True),
        ("I(z > 0):x", True),
        ("0 + flag", True),
        ("flag * x", False),
        ("C(flag) / x", False),
    ],
)
def test_a_boolean_that_r_would_code_differently_is_noted(right, noted):
    assert ("write C(" in " ".join(learn(f"y ~ {right}", sample()).notes)) == noted


@pytest.mark.parametrize(
    "right", ["s(t, period=1, k=4)", "s(t, period=7, k=4)", "sin(2 * np.pi * t)"]
)
def test_a_cycle_across_a_clock_change_gets_a_warning(right):
    t = pd.Series(pd.date_range("2023-03-20", periods=400, freq="h", tz="Europe/Berlin"))
    for rows, streaming in ((t, False), (t[:100], True)):
        with pytest.warns(DataWarning, match="daylight saving"):
            learn(f"y ~ {right}", {"t": rows, "y": 1}, streaming=streaming)
    for same in (t[:100], t.dt.tz_localize(None), t.dt.tz_convert("UTC")):
        learn(f"y ~ {right}", {"t": same, "y": 1})


def test_every_warning_of_a_stream_reaches_its_notes_which_stay_bounded(tmp_path):
    data = coded(120)
    stream = countvi.online("y ~ s(x, k=4) + (1 | f)", data)
    with pytest.warns(DataWarning) as caught:
        stream.update({"y": 1, "x": [5, None], "f": "Oak"})
    stream.save(tmp_path / "stream")
    text = " ".join(str(countvi.load(tmp_path / "stream").result().summary()).split())
    assert len(caught) == 3
    assert all(str(warning.message) in text for warning in caught)
    with pytest.warns(DataWarning):
        for at in range(1, 70):
            stream.update({"y": 1, "x": [0.5, None], "f": "elm" + " " * at})
    assert len(stream._now.notes) < 55
    assert "Dropped 70 rows with missing values (x: 70)." in stream._now.notes


def test_updates_from_several_threads_all_count():
    data = sample(60)
    stream = countvi.online("y ~ x + (1 | g)", data)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(stream.update, data.assign(g=data.index).to_dict("records")))
    assert pickle.loads(pickle.dumps(stream)).nobs == 120
    assert len(stream.result().random_effects["g"]) == 60


def test_what_would_not_fit_in_memory_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: 1 << 27)
    n = 60_000
    data = pd.DataFrame({"y": 1, "x": np.arange(n), "f": np.arange(n) % 400})
    design = learn("y ~ C(f)", data[:400]).design
    for build in (
        lambda: design.encode(data),
        lambda: learn("y ~ C(f)", data),
        lambda: learn("y ~ bs(x, df=90)", data),
        lambda: from_matrices(data.y, data[["x"]], scipy.sparse.eye(n, 400)),
    ):
        with pytest.raises(DataError, match=r"too large.*GB"):
            build()


def test_the_remedy_for_a_wide_model_suits_its_columns():
    wide = pd.DataFrame(np.eye(3, 2600)).add_prefix("v").assign(y=1)
    with pytest.raises(FormulaError, match=r"Use fewer terms\.$"):
        learn("y ~ .", wide)
    with pytest.raises(FormulaError, match=r"\(x \| id\)"):
        learn("y ~ C(id):x", {"y": [1] * 2600, "id": range(2600), "x": 1.0})
