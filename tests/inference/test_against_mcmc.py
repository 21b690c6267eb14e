"""The default method against quantiles of 20,000 NUTS draws, which fixtures/make_nuts.py stored."""

import json

import numpy as np
import pytest

import countvi
from tests.fixtures.make_nuts import FILE, LEVELS, MODELS, PRIORS, data_of

# In posterior sds. The Monte Carlo error of a stored tail quantile is about 0.05.
TOLERANCE = np.array([0.2, 0.1, 0.2])


def quantiles(fit, rows):
    posterior = fit.to_inference_data(40_000, 1, 0, False, random_effects=False).posterior
    eta = fit.predict_draws(rows, "linear", draws=40_000, seed=0)
    draws = {f"eta {at}": column for at, column in enumerate(eta.T)}
    draws["log kappa"] = np.log(posterior["kappa"].values)
    found = {name: np.quantile(values, LEVELS) for name, values in draws.items()}
    for name, (low, high) in fit.conf_int().iterrows():
        found[name] = np.array([low, np.median(posterior["beta"].sel(coef=name)), high])
    for name, row in fit.variance_components.iterrows():
        found[f"log sd {name}"] = np.log(row[["lower", "median", "upper"]].to_numpy())
    return found


@pytest.mark.parametrize("name", MODELS)
def test_quantiles_are_those_of_nuts(name):
    data, rows = data_of(name)
    found = quantiles(countvi.glmm(MODELS[name], data, priors=PRIORS), rows)
    stored = json.loads(FILE.read_text())
    assert {f"{name}: {each}" for each in found} == {key for key in stored if key.startswith(name)}
    for quantity, values in found.items():
        expected = np.array(stored[f"{name}: {quantity}"])
        errors = np.abs(values - expected) / (np.ptp(expected) / 3.92)
        assert (errors < TOLERANCE).all(), (quantity, errors)
