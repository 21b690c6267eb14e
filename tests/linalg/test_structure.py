"""Whole fits with each factor, against the fit that keeps those coefficients dense."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import countvi
from countvi.inference.hyperparameters import integration
from countvi.linalg import elimination, structure
from countvi.linalg.structure import Sparsity
from tests.oracle import encoded, table

CROSSED = "y ~ x + (1 | g) + (1 | h)"
CASES = {
    "crossed": (CROSSED, {"n": 1500, "n_g": 150, "n_h": 80}),
    "iterative": (CROSSED, {"n": 4000, "n_g": 200, "n_h": 120}),
    "curves": ("y ~ x + s(t, by=top, k=5)", {"n": 1500}),
}


def summaries(fit):
    """The centre, the sd and the interval's width, of each kind of quantity."""
    posterior, sds = fit._posterior, fit.variance_components
    kinds = {"fixed": posterior.fixed(), "rows": posterior.linear(fit._training.rows.part[:300])}
    for at, group in enumerate(posterior.layout.groups):
        kinds[group.name] = posterior.group_effects(at)[0]
    out = {k: (m.mean, m.sd, m.quantile(0.975) - m.quantile(0.025)) for k, m in kinds.items()}
    width = (sds["upper"] - sds["lower"]).to_numpy()
    return out | {"sds": (sds["median"].to_numpy(), width / 3.92, width)}


@cache
def compared(name):
    """The fit and its data; and by kind, its largest shift in sds and error in a width."""
    formula, data = CASES[name][0], table(**CASES[name][1])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Sparsity, "of", lambda layout, rows: Sparsity.nested(layout))
        if name == "curves":  # twelve joint variances need more nodes, to serve as a reference
            patch.setattr(integration, "_NODES", 2048)
            patch.setattr(integration, "_BUDGET", np.inf)
        dense = countvi.glmm(formula, data)
    with pytest.MonkeyPatch.context() as patch:
        if name == "iterative":
            patch.setattr(elimination, "MOST_WORK", 0)
        fit = countvi.glmm(formula, data)
    assert fit._posterior.prior.solver.is_exact == (name != "iterative")
    assert fit._posterior.prior.pattern.corner_size < dense._posterior.prior.pattern.corner_size
    ours, errors = summaries(fit), {}
    for kind, (centre, sd, width) in summaries(dense).items():
        shift, ratio = (ours[kind][0] - centre) / sd, ours[kind][2] / width
        errors[kind] = np.abs(shift).max(), np.abs(ratio - 1).max()
    return fit, data, errors


@pytest.mark.parametrize("name", CASES)
def test_every_factor_gives_the_dense_ones_answers(name):
    for kind, (shift, width) in compared(name)[2].items():
        assert shift < 0.05, kind
        assert width < 0.02, kind


@pytest.mark.parametrize("name", CASES)
def test_draws_and_saving_work_with_every_factor(name, tmp_path, monkeypatch):
    fit, data, _ = compared(name)
    if name == "iterative":
        monkeypatch.setattr(elimination, "MOST_WORK", 0)
    ours = summaries(fit)
    draws = np.asarray(fit.predict_draws(data[:300], "linear", draws=3000, seed=0))
    assert np.abs((draws.mean(0) - ours["rows"][0]) / ours["rows"][1]).max() < 0.1
    assert_allclose(draws.std(0), ours["rows"][1], rtol=0.08)
    fit.save(tmp_path / "fit")
    for kind, own in summaries(countvi.load(tmp_path / "fit")).items():
        assert_array_equal(own, ours[kind])


def test_a_fit_that_gave_up_the_iterative_factor_is_loaded_without_it(tmp_path, monkeypatch):
    data = table(600, n_g=200, n_h=150, mean=3.0)
    work = encoded(CROSSED, data)[0].solver.elimination.work
    monkeypatch.setattr(elimination, "MOST_WORK", work / 5)
    assert not encoded(CROSSED, data)[0].solver.is_exact
    fit = countvi.glmm(CROSSED, data)
    assert fit._posterior.prior.solver.is_exact
    fit.save(tmp_path / "fit")
    assert_array_equal(summaries(countvi.load(tmp_path / "fit"))["g"], summaries(fit)["g"])


@pytest.mark.parametrize(
    ("limit", "says"), [("MAX_CORNER", "dense columns.*limit is 10"), ("MAX_ENTRIES", "numbers")]
)
def test_a_large_corner_is_refused_with_its_size(limit, says, monkeypatch):
    monkeypatch.setattr(structure, limit, 10)
    with pytest.raises(countvi.DataError, match=says):
        encoded("y ~ s(t) + (1 | g) + (1 | f)", table())
