import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import countvi
from tests.results.models import fitted, frame


def test_tables_match_maximum_likelihood_where_the_data_dominates():
    data = frame(4000)
    fit = countvi.glmm("y ~ x + f", data, family="poisson")
    peer = smf.poisson("y ~ x + f", data).fit(disp=0)
    names = fit.params.index
    assert_allclose(fit.conf_int(0.1), peer.conf_int(0.1).loc[names], atol=1e-3)
    assert_allclose(fit.cov_params(), peer.cov_params().loc[names, names], rtol=0.01, atol=1e-8)
    assert_allclose(fit.resid_pearson, peer.resid_pearson, atol=5e-3)
    found, test = fit.contrast({"f[T.c]": 1, "f[T.b]": -1}), peer.t_test("f[T.c] = f[T.b]")
    assert_allclose(found[["lower", "upper"]], test.conf_int(), atol=1e-3)
    assert list(found.index) == ["f[T.c] - f[T.b]"]


def test_pearson_residuals_use_the_negative_binomial_variance():
    fit = fitted("groups")
    mean, kappa = fit.fittedvalues, fit.kappa_pmf @ fit.kappa_pmf.index
    expected = (frame().y - mean) / np.sqrt(mean + mean**2 / kappa)
    assert_allclose(fit.resid_pearson, expected, rtol=0.02)


@pytest.mark.parametrize("kind", ["by factor", "slopes"])
def test_a_contrast_of_one_coefficient_is_its_interval(kind):
    fit = fitted(kind)
    found = fit.contrast(np.eye(len(fit.params)))
    assert_allclose(found[["lower", "upper"]], fit.conf_int(), rtol=1e-7)


def test_a_level_given_as_alpha_gets_a_warning():
    with pytest.warns(UserWarning, match=r"a 5% interval.*alpha=0\.05"):
        fitted("groups").conf_int(0.95)


def test_every_form_of_a_contrast_means_the_same():
    fit, named = fitted("groups"), {"f[T.c]": 1, "x": -2}
    vector = pd.Series(named).reindex(fit.params.index, fill_value=0)
    expected = fit.contrast(named).to_numpy()
    for form in (vector[::-1], vector.to_numpy(), {"c": named}, pd.DataFrame([named])):
        assert_allclose(fit.contrast(form), expected)
    assert_allclose(
        expected[0, :2], [vector @ fit.params, (vector @ fit.cov_params() @ vector) ** 0.5]
    )


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"f[T.C]": 1}, r"no coefficient 'f\[T.C\]'"),
        ([1, 0], "has 4 coefficients"),
        ({"x": 0}, "not all zero"),
        (pd.Series([1, 1], ["x", "x"]), "named twice"),
        ("x - Intercept", "dict of multipliers"),
    ],
)
def test_a_faulty_contrast_is_named(given, message):
    with pytest.raises(ValueError, match=message):
        fitted("groups").contrast(given)


def test_random_effects_are_what_a_level_adds_to_a_prediction():
    fit = fitted("slopes")
    table = fit.random_effects["site"]
    rows = pd.DataFrame({"site": table.index, "x": 0.5, "z": 2.0})
    added = fit.predict(rows, "linear") - fit.predict(rows, "linear", random_effects=False)
    assert_allclose(added, table["Intercept", "mean"] + 2 * table["z", "mean"], atol=1e-9)
    assert list(fit.correlations.index) == ["1,z|site"]


def test_edf_counts_the_line():
    rng = np.random.default_rng(1)
    x = rng.random(3000)
    data = {"x": x, "y": rng.poisson(np.exp(3 + x)), "wavy": rng.poisson(200 * (2 + np.sin(9 * x)))}
    assert 1 <= countvi.glmm("y ~ s(x)", data, family="poisson").edf["s(x)"] < 3.5
    assert 6.9 < countvi.glmm("wavy ~ s(x, k=6)", data, family="poisson").edf["s(x)"] <= 7


def test_results_cannot_be_changed():
    fit = countvi.glmm("y ~ s(x, k=5) + (1 + z | site)", frame())
    members = ["params", "bse", "kappa_pmf", "variance_components", "correlations", "edf"]
    readers = [lambda name=name: getattr(fit, name) for name in [*members, "fittedvalues"]]
    for read in [*readers, fit.cov_params, fit.conf_int, lambda: fit.random_effects["site"]]:
        before, spoiled = pd.DataFrame(read()).copy(), read()
        spoiled.iloc[:] = 0.0
        spoiled.index.name = "spoiled"
        assert_frame_equal(pd.DataFrame(read()), before)
    with pytest.raises(AttributeError, match="cannot be changed"):
        fit.params = None


def test_matrices_give_the_same_members():
    data = frame()
    X, Z = np.column_stack([np.ones(len(data)), data.x]), pd.get_dummies(data.site).to_numpy(float)
    fit, same = countvi.fit_matrices(data.y, X, Z), countvi.glmm("y ~ x + (1 | site)", data)
    assert_allclose(fit.predict((X, Z)), same.fittedvalues, rtol=0.01)
    assert 9 < fit.edf["u1"] < 12
    assert "columns of Z" in fit.summary().as_text()
    drawn = fit.to_inference_data(seed=0, log_likelihood=False).posterior["u1"]
    expected = same.random_effects["site"]["Intercept", "mean"]
    assert_allclose(drawn.mean(["chain", "draw"]), expected, atol=0.02)


def test_reading_a_fit_loads_no_heavy_library():
    code = """if True:
        import sys, countvi
        fit = countvi.glmm("y ~ s(x, k=4)", {"x": range(30), "y": [1, 4, 2] * 10})
        fit.params, fit.bse, fit.variance_components, fit.predict(), fit.smooth("s(x)")
        print(*{"arviz", "xarray", "matplotlib", "statsmodels", "dask"} & set(sys.modules))
    """
    assert not subprocess.check_output([sys.executable, "-c", code], text=True).strip()


@pytest.mark.filterwarnings("ignore:.*aliased")
def test_a_contrast_with_an_empty_cell_is_not_estimable():
    data = frame().assign(g=lambda data: np.where(data.z > 0, "u", "v"))
    data = data[(data.f != "a") | (data.g != "u")]
    fit = countvi.glmm("y ~ f * g", data, family="poisson")
    cells = np.log(data.groupby(["f", "g"]).y.mean())
    wanted = {"in u": {"f[T.b]": 1}, "in v": {"f[T.b]": 1, "f[T.b]:g[T.v]": 1}}
    with pytest.warns(countvi.DataWarning, match="Not estimable, and so NaN: 'in u'"):
        table = fit.contrast(wanted)
    assert table.loc["in u"].isna().all()
    assert table.loc["in v", "mean"] == pytest.approx(cells.b.v - cells.a.v, abs=0.01)
    through_aliased = fit.contrast({"g[T.v]": 1, "f[T.c]:g[T.v]": 1})["mean"].item()
    assert through_aliased == pytest.approx(cells.c.v - cells.c.u, abs=0.01)
    with pytest.raises(ValueError, match=r"not estimable.*aliased"):
        fit.contrast({"f[T.c]:g[T.v]": 1})
