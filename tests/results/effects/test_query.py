"""Columns that a model uses in two ways, and rows that are not the fit's own."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import countvi

FEW = {"draws": 60, "seed": 3}


def sample(n=240):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"f": rng.choice(list("abc"), n), "h": rng.choice(["u", "v"], n)})
    data = data.assign(year=np.sqrt(rng.integers(144, size=n)).astype(int), x=rng.random(n))
    return data.assign(y=rng.poisson(np.exp(0.2 * data.year)) * (rng.random(n) > 0.2), n=40)


def without_a_cell():
    return sample().query("f != 'c' or h != 'v'")


@pytest.mark.parametrize("term", ["(1 | year)", "ar1(year)"])
def test_a_number_stays_one_when_its_levels_are_integrated_out(term):
    data = sample()
    fit, options = countvi.glmm(f"y ~ year + {term}", data), {"grid": "balanced", "draws": 4000}
    averaged = fit.means(random_effects="average", which="linear", seed=0, **options)
    expected = fit.params["Intercept"] + fit.params["year"] * data.year.mean()
    assert averaged.draws.mean() == pytest.approx(expected, abs=0.01)
    slope = fit.effects("year", random_effects="average", scale="ratio", seed=0).draws
    assert np.log(slope).mean() == pytest.approx(fit.params["year"], abs=0.003)
    assert slope.shape == (4000, 1)


@pytest.mark.filterwarnings("ignore:Dropped as aliased")
@pytest.mark.parametrize("term", ["s(x, by=f:h, k=4)", "rw(year, by=f:h)", "f:h + s(x, by=f:h)"])
def test_an_empty_cell_of_by_is_not_estimable(term):
    data = without_a_cell()
    fit = countvi.glmm(f"y ~ f + h + {term}", data)
    with pytest.warns(countvi.DataWarning, match="1 of the 6 estimates"):
        found = fit.means(["f", "h"], **FEW).draws
    assert np.isnan(found).all(0).tolist() == [False] * 5 + [True]
    assert np.median(found[:, 0]) == pytest.approx(
        fit.predict(data.assign(f="a", h="u")).mean(), 0.15
    )
    with pytest.raises(countvi.DataError, match="never saw"):
        fit.means("h", at={"f": "typo"})


@pytest.mark.filterwarnings("ignore:Dropped as aliased")
@pytest.mark.parametrize(("part", "own"), [("dispersion", "kappa"), ("zi", "zero")])
def test_an_empty_cell_matters_only_in_the_parts_that_are_read(part, own):
    fit = countvi.glmm("y ~ f + h", without_a_cell(), **{part: "~ f * h"})
    ratio = fit.effects("h", which="conditional", scale="ratio", seed=0).draws
    assert np.log(ratio).mean() == pytest.approx(fit.params["h[T.v]"], abs=0.01)
    with pytest.warns(countvi.DataWarning, match="not estimable"):
        assert np.isnan(fit.effects("h", which=own, **FEW).draws).all()


def test_weights_that_data_cannot_supply_get_a_warning():
    data = sample().assign(w=lambda d: 1 + 9 * (d.f == "b"))
    with pytest.warns(countvi.DataWarning, match="fit with its name as weights="):
        countvi.glmm("y ~ f", data, weights=data.w).means(data=data, **FEW)
    fit = countvi.glmm("y ~ f", data, weights="w")
    assert_allclose(fit.means(data=data, **FEW).draws, fit.means(**FEW).draws)


def test_an_exposure_that_is_replaced_has_no_effect_and_trials_have_no_slope():
    data = sample().assign(e=lambda d: 1 + d.x, n=lambda d: d.n + d.year)
    assert not countvi.glmm("y ~ f", data, exposure="e").effects("e", exposure=1, **FEW).draws.any()
    fit = countvi.glmm("y ~ log(n)", data, family="binomial", trials="n", hurdle="~ 1")
    with pytest.raises(ValueError, match="Trials are whole numbers"):
        fit.effects("n")


def test_a_fit_of_matrices_says_how_to_give_the_counts():
    data = sample()
    matrix = np.c_[np.ones(len(data)), data.x]
    fit = countvi.fit_matrices(data.y, matrix)
    with pytest.raises(countvi.DataError, match=r"Give \(y, X, Z\)"):
        fit.score(matrix)
    expected = countvi.glmm("y ~ x", data).score(data)
    assert fit.score((data.y.to_numpy(), matrix, None)) == pytest.approx(expected, 1e-6)
