import numpy as np
import pandas as pd
import pytest

import countvi


@pytest.mark.filterwarnings("ignore::countvi.DataWarning")
@pytest.mark.parametrize("term", ["s(x)", "f + s(x, by=f)"])
@pytest.mark.parametrize("how", ["batch", "stream"])
def test_one_far_x_still_gives_the_curve(term, how):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.uniform(0, 10, 1000), "f": rng.choice(["a", "b"], 1000)})
    truth = 1.5 + np.sin(data["x"])
    data["y"] = rng.poisson(np.exp(truth) * rng.gamma(10, 0.1, 1000))
    data.loc[0, "x"] = 99_999
    formula = f"y ~ {term}"
    fit = countvi.glmm(formula, data) if how == "batch" else countvi.online(formula, data).result()
    assert fit.converged
    assert np.sqrt(np.mean((fit.predict(data[1:], "linear") - truth[1:]) ** 2)) < 0.12


@pytest.mark.parametrize(
    ("term", "family", "level"),
    [
        ("rw(t, order=2)", "poisson", 3),
        ("rw(t, order=2)", "negbin", 300),
        ("s(t, k=50)", "negbin", 300),
    ],
)
def test_a_short_cycle_is_not_taken_for_noise(term, family, level):
    t, rng = np.arange(100), np.random.default_rng(0)
    truth = np.log(level) + 1.2 * np.sin(2 * np.pi * t / 10)
    counts = rng.poisson(np.exp(truth) * rng.gamma(30, 1 / 30, 100))
    fit = countvi.glmm(f"y ~ {term}", {"y": counts, "t": t}, family=family)
    assert np.corrcoef(fit.predict(which="linear"), truth)[0, 1] > 0.85


def test_a_persistent_series_converges():
    rng = np.random.default_rng(0)
    path = 3 + rng.normal(0, 0.02, 3000).cumsum()
    fit = countvi.glmm("y ~ ar1(t)", {"y": rng.poisson(np.exp(path)), "t": np.arange(3000)})
    assert fit.converged and fit.convergence.iterations < 50
    assert fit.correlations["median"].item() > 0.995
    assert np.sqrt(np.mean((fit.predict(which="linear") - path) ** 2)) < 0.1
