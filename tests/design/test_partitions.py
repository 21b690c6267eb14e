import numpy as np
import pytest

from countvi.design import learn
from countvi.errors import DataError, DataWarning, FormulaError
from tests.design.frames import EVERY_TERM, assert_same_design, sample

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


def partitioned(data):
    """Partitions that lack levels, with an empty one and one of a single row."""
    ordered = data.sort_values("f")
    cuts = [slice(0, 0), slice(0, 1), slice(1, 70), slice(70, 150), slice(150, None)]
    return dd.from_map(lambda cut: ordered.iloc[cut], cuts, meta=ordered.iloc[:0])


@pytest.mark.parametrize("formula", ["y ~ f * I(scale(center(x))**2)", *EVERY_TERM[3:]])
def test_dask_learns_the_same_design(formula):
    data = sample()
    lazy, eager = (learn(formula, d, weights="w", exposure="e") for d in (partitioned(data), data))
    assert_same_design(lazy.design, eager.design, data[data.w > 0])
    assert lazy.rows.fold(len, int.__add__) == len(eager.rows.part)
    for a, b in zip(lazy.design.layout.groups, eager.design.layout.groups, strict=True):
        np.testing.assert_equal(a.within, b.within)


def test_unknown_categories_and_missing_values():
    data = sample()
    data.loc[:9, "x"] = np.nan
    with pytest.warns(DataWarning, match="x: 10"):
        training = learn("y ~ f + x", partitioned(data).astype({"f": "category"}))
    assert training.design.coef_names == ("Intercept", "f[T.b]", "f[T.c]", "x")
    assert (training.nobs, training.index) == (230, None)


def test_what_needs_all_rows_at_once_is_refused():
    data = sample()
    with pytest.raises(FormulaError, match="Dask"):
        learn("y ~ poly(x, 2)", partitioned(data))
    with pytest.raises(DataError, match="name of one of its columns"):
        learn("y ~ x", partitioned(data), offset=data.e)
