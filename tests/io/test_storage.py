import datetime as dt
import io
import json
import pickle
import subprocess
import sys
import zipfile
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal, assert_index_equal, assert_series_equal

import countvi
from countvi.io import archive
from countvi.io.indexes import index_from_state, index_to_state
from tests.results.models import FORMULAS, fitted, frame, streamed

TIMES = pd.date_range("2020-03-28", periods=3, tz="Europe/Rome", name="day")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.countvi"


def assert_same(copy, fit):
    rows = frame(30, seed=1).assign(site=["site01", "new"] * 15)
    assert str(copy.summary()) == str(fit.summary())
    tables = (each.get_prediction(rows).summary_frame() for each in (copy, fit))
    assert_frame_equal(*tables, check_exact=True)
    for which in ("linear", "response"):
        assert_array_equal(
            *(each.predict_draws(rows, which, draws=20, seed=1) for each in (copy, fit))
        )


def rewrite(path, name, change):
    with zipfile.ZipFile(path) as archive:
        members = {each: archive.read(each) for each in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for each, content in members.items():
            archive.writestr(each, change(content) if each == name else content)


@pytest.mark.parametrize(
    ("kind", "options"),
    [(kind, {}) for kind in FORMULAS]
    + [("groups", {"method": "convex"}), ("groups", {"family": "poisson"})],
)
def test_a_loaded_fit_is_the_one_saved(kind, options, path):
    fit = fitted(kind, **options)
    fit.save(path)
    copy = countvi.load(path)
    assert_same(copy, fit)
    assert_series_equal(copy.quantile_residuals(seed=0), fit.quantile_residuals(seed=0))
    assert_series_equal(copy.fittedvalues, fit.fittedvalues, check_exact=True)


def test_a_streams_result_saves_and_any_result_pickles(path):
    streamed().save(path)
    assert_same(countvi.load(path), streamed())
    for fit in (streamed(), fitted("fixed"), fitted("crossed")):
        assert_same(pickle.loads(pickle.dumps(fit)), fit)


def test_a_fresh_process_needs_only_the_file(path):
    fitted("crossed").save(path)
    code = "import sys, countvi; print(repr(float(countvi.load(sys.argv[1]).fittedvalues.sum())))"
    printed = subprocess.check_output([sys.executable, "-c", code, path], text=True)
    assert float(printed) == pytest.approx(fitted("crossed").fittedvalues.sum(), rel=1e-12)


def test_a_state_comes_back_bit_for_bit(path):
    arrays = [np.asfortranarray(np.random.default_rng(0).random((3, 4))), np.zeros((0, 2), "i4")]
    plain = {"float": (np.inf, -0.0, 0.1 + 0.2, 2**70), 3: [None, True, "año"], "dict": {}}
    archive.write(path, "stream", {"arrays": arrays, "plain": plain, "nan": np.float64("nan")})
    kind, state = archive.read(path)
    assert (kind, repr(state["plain"])) == ("stream", repr(plain))
    assert np.isnan(state["nan"])
    for found, saved in zip(state["arrays"], arrays, strict=True):
        assert_array_equal(found, saved, strict=True)
        assert (found.flags.writeable, found.flags.f_contiguous) == (True, True)


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(9, 0, -3, name=("a", 1)),
        pd.Index([3, 3, 1], "uint8"),
        pd.Index([1, None, 2], "Int64"),
        pd.Index(["a", None, "ñ"]),
        pd.Index(["a", None], "string"),
        pd.Index([1, "a", (2, "b"), dt.date(2020, 1, 2), Decimal("1.5"), pd.NaT], object),
        TIMES,
        pd.DatetimeIndex(["2020-01-01", None]).as_unit("s"),
        pd.to_timedelta([1, 5], "h"),
        pd.period_range("2020-01", periods=3, freq="M"),
        pd.CategoricalIndex(pd.cut([1, 5, 9], [0, 4, 10])),
        pd.MultiIndex.from_arrays([["b", None, "b"], TIMES], names=["site", None]),
    ],
    ids=lambda index: str(index.dtype),
)
def test_any_index_comes_back(index, path):
    archive.write(path, "fit", index_to_state(index))
    assert_index_equal(index_from_state(archive.read(path)[1]), index, exact=True)


def test_a_failed_save_leaves_the_old_file_and_nothing_else(path, monkeypatch):
    path.write_bytes(b"before")

    def interrupted(*args, **options):
        raise KeyboardInterrupt

    monkeypatch.setattr(np.lib.format, "write_array", interrupted)
    with pytest.raises(KeyboardInterrupt):
        fitted("fixed").save(path)
    assert [each.read_bytes() for each in path.parent.iterdir()] == [b"before"]


def test_truncated_and_corrupted_files_are_refused(path):
    fitted("fixed").save(path)
    whole = path.read_bytes()
    middle = len(whole) // 2
    flipped = (
        whole[:middle] + bytes(byte ^ 1 for byte in whole[middle:][:200]) + whole[middle + 200 :]
    )
    for content in (whole[:10], whole[:middle], whole[:-5], flipped):
        path.write_bytes(content)
        with pytest.raises(countvi.DataError, match="truncated or damaged"):
            countvi.load(path)


def test_foreign_files_are_refused(path):
    archive = io.BytesIO()
    np.savez(archive, a=np.ones(3))
    for content in (b"", b"x,y\n1,2\n", pickle.dumps({}), archive.getvalue()):
        path.write_bytes(content)
        with pytest.raises(countvi.DataError, match="not a countvi file"):
            countvi.load(path)


def test_a_newer_file_asks_for_an_upgrade(path):
    fitted("fixed").save(path)
    rewrite(path, "countvi.json", lambda text: json.dumps(json.loads(text) | {"version": 99}))
    with pytest.raises(countvi.DataError, match=r"newer countvi.*upgrade"):
        countvi.load(path)


def test_an_array_of_objects_is_never_unpickled(path):
    fitted("fixed").save(path)
    pickled = io.BytesIO()
    np.save(pickled, np.array([{}], object))
    rewrite(path, "0.npy", lambda _: pickled.getvalue())
    with pytest.raises(countvi.DataError, match="not numeric"):
        countvi.load(path)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda state: state.pop("posterior"),
        lambda state: state.update(design=[]),
        lambda state: state["rows"].update(y=np.ones(3)),
        lambda state: state["rows"]["groups"][0]["codes"].fill(99),
        lambda state: state["posterior"]["sites"].update(centre=np.ones(2)),
    ],
)
def test_a_malformed_state_is_refused_on_loading(spoil, path):
    fitted("groups").save(path)
    kind, state = archive.read(path)
    spoil(state)
    archive.write(path, kind, state)
    with pytest.raises(countvi.DataError, match="damaged"):
        countvi.load(path)


def test_a_stored_formula_runs_only_what_context_supplies(path):
    context = {"halve": lambda x: x / 2}
    fit = countvi.glmm("y ~ halve(x)", frame(), context=context)
    fit.save(path)
    assert_same(countvi.load(path, context=context), fit)
    with pytest.raises(countvi.FormulaError, match="halve"):
        countvi.load(path)
    marker = path.with_name("marker")
    code = json.dumps(f"open({str(marker)!r}, 'w')").encode()
    rewrite(
        path, "countvi.json", lambda text: text.replace(b'"code", "halve(x)"', b'"code", ' + code)
    )
    with pytest.raises(countvi.FormulaError):
        countvi.load(path, context=context)
    assert not marker.exists()


def test_a_tilde_is_the_home_folder(tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    fitted("fixed").save("~/fit")
    assert (tmp_path / "fit").is_file()
    assert countvi.load("~/fit").params.equals(fitted("fixed").params)
