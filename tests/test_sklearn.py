import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import countvi
from tests.results.models import frame

pytest.importorskip("sklearn")

from sklearn.base import clone, is_regressor
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from countvi.sklearn import CountRegressor


@pytest.mark.parametrize("left", ["", "~", "y ~", "`the ~ count` ~"])
def test_it_is_glmm_with_or_without_a_left_side(left):
    data, options = frame(), {"family": "poisson", "exposure": "effort"}
    fit, X = countvi.glmm("y ~ x + (1 | site)", data, **options), data.drop(columns="y")
    model = CountRegressor(f"{left} x + (1 | site)", **options).fit(X, data.y)
    assert_allclose(pickle.loads(pickle.dumps(model)).predict(X), fit.predict(data))
    assert model.score(X, data.y) == pytest.approx(fit.score(data))
    assert list(model.feature_names_in_) == list(X)


def test_the_response_may_be_in_x_and_a_dot_leaves_it_out():
    data = frame()[["y", "x", "f"]]
    for y in (None, data.y):
        model = CountRegressor("y ~ .").fit(data, y)
        assert list(model.results_.params.index) == ["Intercept", "x", "f[T.b]", "f[T.c]"]
    with pytest.raises(countvi.DataError, match="needs the counts"):
        CountRegressor("~ x").fit(data)


def test_sample_weights_are_frequencies():
    data = frame()
    model = CountRegressor("~ x").fit(data[["x"]], data.y, sample_weight=data["plot"])
    fit = countvi.glmm("y ~ x", data, weights="plot")
    assert_allclose(model.results_.params, fit.params)
    assert model.score(data[["x"]], data.y, data["plot"]) == pytest.approx(fit.score(data))


def test_a_clone_keeps_the_options_and_not_the_fit():
    data, priors = frame(), countvi.Priors(sigma_beta=2.0)
    model = CountRegressor("~ x", priors=priors).set_params(family="poisson").fit(data, data.y)
    copy = clone(model)
    assert is_regressor(copy)
    assert list(copy.get_params()) == ["formula", "family", "priors"]
    assert "family='poisson'" in repr(copy)
    with pytest.raises(NotFittedError):
        copy.predict(data)
    assert_allclose(copy.fit(data, data.y).predict(data), model.predict(data))
    with pytest.raises(ValueError, match="Did you mean 'family'"):
        model.set_params(famly="poisson")


def test_a_grid_search_over_a_pipeline_finds_the_true_model():
    data = frame()
    pipeline = make_pipeline(StandardScaler(), CountRegressor("~ ."))
    grid = {"formula": ["~ .", "~ s(x0, k=5)"], "family": ["poisson", "negbin"]}
    grid = {f"countregressor__{name}": values for name, values in grid.items()}
    search = GridSearchCV(pipeline, grid, cv=3, error_score="raise").fit(data[["x", "w"]], data.y)
    assert set(search.best_params_.values()) == {"~ s(x0, k=5)", "negbin"}
    assert np.isfinite(search.predict(data[["x", "w"]])).all()


def test_counts_that_the_formula_computes_are_not_given_again():
    model = CountRegressor("I(2 * y) ~ x").fit(data := frame())
    assert model.score(data) == model.results_.score(data)
    with pytest.raises(countvi.DataError, match="Leave out y"):
        model.score(data, data.y)


def test_a_constant_exposure_or_number_of_trials_holds_for_new_rows():
    data = frame()
    for options in ({"exposure": 2.0}, {"trials": 500}):
        family = "binomial" if "trials" in options else "poisson"
        fit = countvi.glmm("y ~ x", data, family=family, **options)
        model = CountRegressor("~ x", family=family, **options).fit(data[["x"]], data.y)
        assert_allclose(model.predict(data[["x"]]), fit.predict())
        assert model.score(data[["x"]], data.y) == pytest.approx(fit.score(data, **options))
