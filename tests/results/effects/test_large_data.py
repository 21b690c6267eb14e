"""The shortcuts for large data, forced on small data, against the plain average."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import countvi
from countvi.results.effects import scenarios
from tests.results.models import frame


@pytest.fixture(scope="module")
def fit():
    data = frame(4000).assign(unit=lambda data: data.index % 400)
    data["y"] = data.y * (1 + data.unit % 3)
    return countvi.glmm("y ~ f * z + s(x, by=f, k=5) + (1 + z | site) + (1 | unit)", data)


@pytest.mark.parametrize(
    "options",
    [
        {"variable": "f", "by": "site"},
        {"variable": "f", "scale": "ratio"},
        {"variable": "x"},
        {"variable": "z", "random_effects": "average"},
        {},
    ],
)
def test_a_sample_of_rows_errs_by_a_small_share_of_the_sd(fit, options, monkeypatch):
    call = fit.effects if options else fit.means
    exact = call(**options, draws=200).draws
    monkeypatch.setattr(scenarios, "MOST_PREDICTIONS", 0)
    monkeypatch.setattr(scenarios, "FEWEST_ROWS", 1000)
    errors = (call(**options, draws=200).draws - exact) / exact.std(0)
    assert 0 < np.sqrt((errors**2).mean(0)).max() < 0.1


def test_fewer_draws_of_very_many_effects_are_extended(fit, monkeypatch):
    rows = frame(4000)[:400].assign(unit=lambda data: data.index % 400)
    exact = fit.means("f", data=rows).draws
    monkeypatch.setattr(scenarios, "MOST_EFFECTS", 400_000)
    found = fit.means("f", data=rows).draws
    assert len(np.unique(found[:, 0])) == 4000
    assert_allclose((found.mean(0) - exact.mean(0)) / exact.std(0), 0, atol=0.12)
    assert_allclose(found.std(0), exact.std(0), rtol=0.08)
    assert_allclose(np.corrcoef(found.T), np.corrcoef(exact.T), atol=0.1)
