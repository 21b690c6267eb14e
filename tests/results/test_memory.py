import tracemalloc

import numpy as np
import pytest

import countvi
from countvi import memory
from tests.results.models import fitted, frame


def heavy():
    return countvi.glmm("y ~ x", frame().assign(times=10**8), weights="times", family="poisson")


@pytest.mark.parametrize(
    "call",
    [
        lambda: fitted("groups").predict_draws(draws=10**10),
        lambda: fitted("groups").predict_draws(frame()[:1], draws=10**12),
        lambda: fitted("groups").predict_draws(frame().assign(x=np.nan), draws=10**10),
        lambda: fitted("groups").to_inference_data(10**12, 4, 0, False, random_effects=False),
        lambda: heavy().to_inference_data(1, 1, log_likelihood=True),
        lambda: heavy().to_inference_data(1, 1, log_likelihood=False, posterior_predictive=True),
    ],
)
def test_what_cannot_fit_is_refused_before_it_is_taken(call):
    fitted("groups").to_inference_data(2)
    tracemalloc.start()
    try:
        with pytest.raises(countvi.DataError, match=r"too large: it needs about .* GB.*fewer"):
            call()
        assert tracemalloc.get_traced_memory()[1] < 5e7
    finally:
        tracemalloc.stop()


def test_the_limit_is_the_machines(monkeypatch):
    fit = fitted("by factor")
    monkeypatch.setattr(memory, "memory_limit", lambda: 2e8)
    assert fit.predict_draws(draws=100).shape == (100, 360)
    for call in (
        lambda: fit.predict_draws(draws=100_000),
        lambda: fit.smooth("s(x):f", np.zeros(10**6)),
        lambda: fit.contrast(np.ones((10**5, len(fit.params)))),
    ):
        with pytest.raises(countvi.DataError, match="too large"):
            call()


def test_too_many_values_of_kappa_are_refused_first(monkeypatch):
    monkeypatch.setattr("countvi.memory.memory_limit", lambda: 10**9)
    priors = countvi.Priors(kappa_atoms=np.geomspace(0.1, 100, 100_000))
    with pytest.raises(countvi.DataError, match=r"100,000 values of κ.*fewer kappa_atoms"):
        countvi.glmm("y ~ 1", {"y": [1, 2, 3]}, priors=priors)
