"""A band of fixed effects is the dense whitening in another basis."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import countvi
from countvi.design import learn, specification
from countvi.errors import DataError, DataWarning, FormulaError
from countvi.io.design import design_from_state, design_to_state
from countvi.linalg import structure
from countvi.results.curves.curves import Curves
from countvi.results.summary.smooths import flatness
from countvi.terms import banded
from tests.design.frames import assert_same_design, dense, sample

pytestmark = pytest.mark.filterwarnings("ignore:All counts are zero", "ignore:.*numbers as text")


def data():
    rows = sample(600)
    return rows.assign(
        g=rows.g.astype(str), h=np.arange(600) % 9, w=rows.w + 1, t=1.7e9 + rows.x * 1e4
    )


def densely(monkeypatch, call, *arguments, **options):
    with monkeypatch.context() as patch:
        for module in (banded, specification):
            patch.setattr(module, "MANY_LEVELS", 1000)
        return call(*arguments, **options)


def assert_same_model(found, expected, tolerance=1e-8):
    """The prior is N(centre, I) on either basis, so they may differ only by a rotation."""
    ours, theirs = (dense(each.design, each.rows.part) for each in (found, expected))
    layout, other, p = found.design.layout, expected.design.layout, found.design.layout.n_fixed
    assert (found.design.coef_names, found.notes) == (expected.design.coef_names, expected.notes)
    rotation = np.linalg.lstsq(theirs[:, :p], ours[:, :p])[0]
    assert_allclose(theirs[:, :p] @ rotation, ours[:, :p], atol=1e-8)
    assert_allclose(rotation.T @ rotation, np.eye(p), atol=tolerance)
    assert_allclose(rotation @ layout.centre, other.centre, atol=100 * tolerance)
    size = np.abs(other.to_beta).max(axis=1, keepdims=True)
    assert_allclose(other.to_beta @ rotation / size, layout.to_beta / size, atol=1e-7)
    assert_allclose(ours[:, p:], theirs[:, p:], atol=1e-9)
    assert_allclose(
        found.design.dense_mean, np.average(ours, 0, found.rows.part.weights), atol=1e-9
    )


@pytest.mark.parametrize(
    ("right", "lines"),
    [
        ("s(x, by=g, k=4)", 2),
        ("0 + z + s(x, by=g, k=4)", 2),
        ("0 + f + s(x, by=g, k=4)", 1),
        ("s(x, by=g, k=4) + s(e, k=4) + (1 | year)", 2),
        ("s(x, by=g, period=1, k=4) + z", 1),
        ("s(x, by=g, k=4) + s(z, by=g, k=3) + s(e, by=h, k=3)", 3),
        ("C(g, Sum) + s(x, by=g, k=4) + z", 2),
        ("poly(z, 2):g:f + s(x, by=g, k=3)", 8),
        ("f * g * flag + s(x, by=g, k=3)", None),
        ("f * z * g + s(x, by=g, k=3)", 7),
        ("s(x, z, by=g, k=5) + e", 3),
        ("te(x, z, by=g, k=3)", 4),
    ],
)
def test_the_model_and_its_prior_are_unchanged(right, lines, monkeypatch, recwarn):
    found = learn(f"y ~ {right}", data(), weights="w")
    assert lines is None or found.design.fixed.band_shape == (12, lines)
    assert_same_model(found, densely(monkeypatch, learn, f"y ~ {right}", data(), weights="w"))
    assert_same_design(design_from_state(design_to_state(found.design)), found.design, data())
    fixed = found.design.fixed
    rows = np.random.default_rng(0).normal(size=(fixed.matrix.width, 3))
    assert_allclose(internal := fixed.to_internal(rows), fixed.whitening.apply(rows), atol=1e-8)
    assert_allclose(fixed.from_internal(internal[:, 0]), rows[fixed.whitening.kept, 0], atol=1e-8)


def test_a_fit_gives_the_same_answers(monkeypatch):
    # With so few levels the solver treats both alike, and corrects all coefficients for skewness.
    call = countvi.glmm, "y ~ z + s(x, by=h, k=4)", data()
    fit, expected = call[0](*call[1:]), densely(monkeypatch, *call)
    assert_allclose((fit.params - expected.params) / expected.bse, 0, atol=0.01)
    assert_allclose(fit.bse, expected.bse, rtol=0.01)
    assert_allclose(fit.smooth("s(x):h")["mean"], expected.smooth("s(x):h")["mean"], atol=0.01)
    assert flatness(fit._fit) == pytest.approx(flatness(expected._fit), abs=0.01)


def test_a_centred_curve_among_many_has_the_sd_of_the_whole_covariance():
    fit = countvi.glmm(
        "y ~ z + s(x, by=g, k=10) + (1 | year)", data().assign(y=lambda d: d.y + 2)
    )._fit
    curves = Curves.named(fit, "s(x):g[3]")
    matrix = curves.matrix(curves.chosen[0], curves.given([0.1, 0.5, 0.8]))
    variances = np.vecdot(matrix @ fit.posterior.dense_moments()[1], matrix)
    assert_allclose(fit.posterior.combinations(matrix).sd ** 2, variances, rtol=1e-8)


def test_levels_with_few_events_keep_their_skewness_or_say_so(monkeypatch):
    call = countvi.glmm, "y ~ s(x, by=g, k=4)", data().assign(y=lambda d: d.y // 6)
    fit = call[0](*call[1:])
    with monkeypatch.context() as patch:
        patch.setattr(structure, "_FEW_CURVES", 1000)
        shifts = fit.conf_int() - densely(monkeypatch, *call).conf_int()
    assert_allclose(shifts.div(fit.bse, axis=0), 0, atol=0.05)
    assert "skewness" not in str(fit.summary())
    monkeypatch.setattr(structure, "_MOST_SKEWED", 10)
    assert "skewness" in str(call[0](*call[1:]).summary())


def test_bands_in_two_parts_are_fitted_saved_and_predicted(tmp_path):
    rows = data().assign(y=lambda d: (d.y + 2) * (d.e < 2.5))
    fit = countvi.glmm("y ~ s(x, by=g, k=3)", rows, hurdle="~ s(z, by=h, k=3) + x")
    assert [predictor.fixed.band_shape for predictor in fit._fit.design.predictors] == [
        (12, 2),
        (9, 2),
    ]
    rate = np.exp(fit.predict(which="linear"))[rows.y > 0].mean()
    assert rate == pytest.approx(rows.y[rows.y > 0].mean(), rel=0.05)
    fit.save(tmp_path / "fit")
    loaded = countvi.load(tmp_path / "fit")
    assert_allclose(loaded.predict(rows), fit.predict())
    assert_allclose(loaded.params, fit.params)


def test_to_beta_has_exact_zeros():
    design = learn("y ~ z + s(x, by=g, k=4)", data()).design
    touched = dict(zip(design.coef_names, map(np.flatnonzero, design.layout.to_beta), strict=True))
    assert touched["z"].tolist() == [24]
    assert touched["x:g[T.10]"].tolist() == [1, 5, 24]


@pytest.mark.parametrize(
    ("right", "is_banded"),
    [("region + z + I(t - 1.7e9)", True), ("s(size, k=3)", False), ("lone", False)],
)
def test_aliased_columns_are_those_of_the_dense_test(right, is_banded, monkeypatch):
    rows = data().assign(region=lambda d: d.g < "4", size=lambda d: d.g.astype(int), lone=0)
    if right == "lone":
        rows.loc[0, "g"] = "99"
    formula = f"y ~ {right} + s(t, by=g, k=4)"
    with pytest.warns(DataWarning, match="Dropped as aliased"):
        found, expected = learn(formula, rows), densely(monkeypatch, learn, formula, rows)
    assert any(found.design.fixed.band_shape) == is_banded
    assert_same_model(found, expected, 1e-5)  # with t so far from 0, the dense way loses digits
    assert len(found.design.encode(rows).rows) == 600
    if is_banded:
        with pytest.raises(DataError, match="not estimable"):
            found.design.encode(rows.assign(region=True))


def test_partitions_that_lack_levels_give_the_same_band():
    dd = pytest.importorskip("dask.dataframe")
    formula, rows = "y ~ z + f + s(x, by=g, k=4)", data().sort_values("g", ignore_index=True)
    cuts = [slice(0, 1), slice(1, 1), slice(1, 250), slice(250, None)]
    lazy = learn(formula, dd.from_map(lambda cut: rows.iloc[cut], cuts, meta=rows.iloc[:0]))
    assert_same_design(lazy.design, learn(formula, rows).design, rows)


def test_a_thousand_levels_take_no_array_of_rows_by_levels():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"x": rng.random(30_000), "g": np.arange(30_000) % 1000, "y": 1})
    tracemalloc.start()
    layout = learn("y ~ s(x, by=C(g), k=10)", rows).design.layout
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert layout.n_dense == 12_000
    assert peak < layout.to_beta.nbytes + 20e6
    with pytest.raises(FormulaError, match=r"60,000 columns.*s\(x\):g with k=60"):
        learn("y ~ s(x, by=C(g), k=60)", rows)
