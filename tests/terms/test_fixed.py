import numpy as np
import pytest
from formulaic import model_matrix
from scipy import sparse

from countvi.design import from_matrices, learn
from countvi.errors import DataError, DataWarning, FormulaError
from countvi.io.design import design_from_state, design_to_state
from tests.design.frames import EVERY_TERM, assert_same_design, dense, sample


@pytest.mark.parametrize(
    "right",
    [
        "f * x + flag",
        "0 + f + C(year):z",
        "f:C(year)",
        "f * C(flag) * x",
        "C(f, Treatment('b')) + C(year, contr.poly) + C(g, Sum):x",
        "C(f, levels=['c', 'a', 'b']) + C(year, contr.custom([[1], [2], [4], [0]]))",
        "scale(x) + center(z):f + standardize(log(e)) + I(scale(center(x)) ** 2)",
        "poly(x, 3) * f + bs(z, df=5) + poly(e, 2, raw=True)",
        "cr(x, df=4, constraints='center') + cc(z, df=4, constraints='center')",
        "np.where(f == 'a', x, -z) + I((x > 0.5) & (z < 0)) + np.clip(z, -1, 1)",
    ],
)
def test_columns_and_names_are_formulaics(right):
    data = sample().astype({"f": object})
    training, expected = learn(f"y ~ {right}", data), model_matrix(right, data)
    assert list(training.design.coef_names) == list(expected.columns)
    internal = expected.to_numpy(float) @ training.design.layout.to_beta
    np.testing.assert_allclose(training.rows.part.columns.T, internal, atol=1e-9)


def test_whitening_and_centre():
    data = sample()
    training = learn("y ~ f * x", data, weights="w", exposure="e")
    rows, layout = training.rows.part, training.design.layout
    x, w = rows.columns.T, rows.weights
    leverage = np.einsum("ij,ji->i", x, np.linalg.solve(x.T * w @ x, x.T))
    np.testing.assert_allclose(x.T * (w * leverage) @ x, np.eye(6), atol=1e-10)
    np.testing.assert_allclose(x @ layout.centre, np.log(data.w @ data.y / (data.w @ data.e)))
    assert training.nobs == data.w.sum()


@pytest.mark.parametrize("formula", EVERY_TERM)
def test_weights_are_repeated_rows(formula):
    data = sample()
    repeated = data.loc[data.index.repeat(data.w)].sample(frac=1, random_state=0)
    weighted, plain = learn(formula, data, weights="w"), learn(formula, repeated)
    assert_same_design(weighted.design, plain.design, repeated)
    np.testing.assert_allclose(
        dense(plain.design, plain.rows.part).mean(axis=0), plain.design.dense_mean, atol=1e-10
    )


@pytest.mark.parametrize(("times", "plus"), [(1e6, 0), (1e-6, 0), (1, 2000)])
@pytest.mark.parametrize("right", ["f * x + I(x**2)", "s(x, by=f)", "(1 + x | g)", "s(x, z, k=9)"])
def test_units_change_nothing_inside(right, times, plus):
    data = sample()
    moved = data.assign(x=data.x * times + plus, z=data.z * times - plus)
    first, second = (learn(f"y ~ {right}", frame).design for frame in (data, moved))
    assert_same_design(first, second, data, moved, tolerance=1e-6)


@pytest.mark.parametrize("extra", ["year", "C(year)", "x", "x * year", "x * C(year)"])
@pytest.mark.filterwarnings("error")
def test_what_a_smooth_supplies_is_entered_once(extra):
    design = learn(f"y ~ {extra} + s(x, by=year)", sample()).design
    assert (len(design.coef_names), design.aliased) == (8, ())


def test_later_columns_are_aliased_even_after_cancellation():
    with pytest.warns(DataWarning, match="aliased"):
        design = learn("y ~ year + I(year**2) + I((year - 2002)**2) + x", sample()).design
    assert design.aliased == ("I((year - 2002) ** 2)",)


@pytest.mark.parametrize("level", ["a", "c"])
def test_an_empty_cell_is_not_estimable(level):
    data = sample()
    empty = (data.f == level) & (data.flag == (level == "c"))
    with pytest.warns(DataWarning, match="aliased"):
        design = learn("y ~ f * flag", data[~empty]).design
    assert len(design.encode(data[~empty]).rows) == (~empty).sum()
    with pytest.raises(DataError, match="not estimable"):
        design.encode(data)


def test_a_model_without_fixed_columns_is_refused():
    with pytest.raises(FormulaError, match="intercept"):
        learn("y ~ 0 + (1 | g)", sample())


def test_matrices():
    data = sample()
    x, z = data[["x", "z"]].assign(one=1.0), np.eye(12)[data.g] * 3
    training = from_matrices(data.y, x, sparse.csr_array(z), [5, 7], exposure=data.e)
    design, found = training.design, dense(training.design, training.rows.part)
    assert design.coef_names == ("x", "z", "one")
    assert [(b.name, b.size, b.unit) for b in design.layout.blocks] == [("u1", 5, 3), ("u2", 7, 3)]
    np.testing.assert_allclose(found, np.c_[x @ design.layout.to_beta, z / 3], atol=1e-12)
    loaded = design_from_state(design_to_state(design))
    for given in ((x, z), np.c_[x, z], (x[["one", "z", "x"]], z)):
        np.testing.assert_array_equal(dense(loaded, loaded.encode(given, exposure=1).rows), found)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, -2], np.ones((2, 1))), "negative"),
        (([1, 2, 3], np.ones((2, 1))), "rows"),
        (([1, 2], [[1.0], [np.inf]]), "infinite"),
        (([1, 2], [["a"], ["b"]]), "text"),
        (([1, 2], np.ones((2, 1)), np.eye(2), [1, 2]), "add up"),
        (([1, 2], np.ones((2, 1)), np.zeros((2, 2))), "zero in every row"),
        (([1, 2], np.ones((2, 1)), sparse.eye_array(2, 10**7)), "limit"),
    ],
)
def test_bad_matrices(arguments, message):
    with pytest.raises(DataError, match=message):
        from_matrices(*arguments)
