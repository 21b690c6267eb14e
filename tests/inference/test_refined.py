"""The default method, against numerical integration, statsmodels and asymptotic theory."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import logsumexp, roots_hermitenorm, softmax

import countvi
from benchmarks import simulate
from countvi.inference.hyperparameters import integration
from countvi.passes.sources import Partitions
from tests.data import distance, frame, log_kappa

SCORER = Path(__file__).parents[3] / "shared" / "tools" / "score.py"


@pytest.mark.skipif(not SCORER.exists(), reason="the reference posteriors are not distributed")
def test_every_accuracy_floor_holds_on_the_reference_posteriors():
    run = subprocess.run([sys.executable, SCORER], capture_output=True, text=True)
    assert "below a floor: none" in run.stdout, run.stdout + run.stderr


def exact_poisson_posterior(totals, size, intercepts, log_sds):
    """Of y ~ 1 + (1 | g) with equal groups and flat priors, on a grid."""
    nodes, weights = roots_hermitenorm(120)
    eta = intercepts[:, None, None] + np.exp(log_sds)[:, None] * nodes
    values, repeats = np.unique(totals, return_counts=True)
    each = [logsumexp(total * eta - size * np.exp(eta), b=weights, axis=-1) for total in values]
    return softmax(np.tensordot(repeats, each, 1) + log_sds)


@pytest.mark.parametrize("groups", [150, 20_000])
def test_sparse_groups_match_numerical_integration(groups):
    """Here the best Normal q alone puts the sd about 8% too low, however many groups there are."""
    data = simulate.grouped(1, groups, 4, 0.3, 1e9, 1.0)[0]
    fit = countvi.glmm("y ~ (1 | g)", data, family="poisson", priors=countvi.Priors(1e5, 1e5))
    grid = np.linspace(-1, 1, 61) * 13 / np.sqrt(groups)
    intercepts, log_sds = (
        fit.params.iloc[0] + grid,
        np.log(fit.variance_components.iloc[0, 1]) + grid,
    )
    exact = exact_poisson_posterior(data.groupby("g").y.sum(), 4, intercepts, log_sds)
    draws = fit.to_inference_data(
        10_000, 1, seed=0, random_effects=False, log_likelihood=False
    ).posterior
    ours = draws["beta"].values.ravel(), np.log(draws["sd"].values.ravel())
    for sample, values, masses in zip(
        ours, (intercepts, log_sds), (exact.sum(1), exact.sum(0)), strict=True
    ):
        sd = np.sqrt(masses @ (values - masses @ values) ** 2)
        assert sample.mean() == pytest.approx(masses @ values, abs=min(0.015, 0.7 * sd))
        assert sample.std() == pytest.approx(sd, rel=0.03)
        assert len(np.unique(sample)) == len(sample)


def test_kappa_matches_numerical_integration():
    y = frame(40, kappa=6).y.to_numpy()
    fit = countvi.glmm("y ~ 1", {"y": y}, priors=countvi.Priors(1e5, kappa_scale=100))
    kappa, mean = (
        fit.kappa_pmf.index.to_numpy()[:, None, None],
        np.exp(np.linspace(0, 4, 400))[:, None],
    )
    likelihood = stats.nbinom.logpmf(y, kappa, kappa / (kappa + mean)).sum(-1)
    exact = softmax(logsumexp(likelihood, axis=1) - kappa.ravel() / 100)
    assert np.abs(fit.kappa_pmf - exact).sum() / 2 < 0.01
    assert exact[[0, -1]].max() < 1e-4


@pytest.mark.parametrize("family", ["negbin", "poisson"])
def test_it_agrees_with_statsmodels(family):
    data, formula = frame(20_000), "y ~ x * f + z"
    fit = countvi.glmm(formula, data, family=family, exposure="e")
    model = smf.negativebinomial if family == "negbin" else smf.poisson
    other = model(formula, data, exposure=data.e).fit(
        method="bfgs", maxiter=500, gtol=1e-8, disp=False
    )
    names = fit.params.index
    assert np.abs((fit.params - other.params[names]) / fit.bse).max() < 0.1
    assert_allclose(fit.bse, other.bse[names], rtol=0.02)
    if family == "negbin":
        alpha, sd = other.params["alpha"], other.bse["alpha"] / other.params["alpha"]
        assert log_kappa(fit)[0] == pytest.approx(-np.log(alpha), abs=0.1 * sd)


def test_the_sd_of_log_kappa_is_its_asymptotic_value_at_a_million_rows():
    n, mean, kappa = 1_000_000, 5.0, 3.0
    y = simulate.counts(np.random.default_rng(0), np.full(n, np.log(mean)), kappa)
    low, own, high = (
        stats.nbinom.logpmf(np.arange(300), k, k / (k + mean))
        for k in kappa * np.exp([-1e-4, 0, 1e-4])
    )
    information = np.exp(own) @ ((high - low) / 2e-4) ** 2
    fit = countvi.glmm("y ~ 1", {"y": y})
    assert log_kappa(fit)[1] == pytest.approx((n * information) ** -0.5, rel=0.02)
    assert np.diff(np.log(fit.kappa_pmf.index)).max() < log_kappa(fit)[1] / 4


@pytest.mark.parametrize("method", ["refined", "convex"])
def test_weights_equal_repeated_rows(method):
    data, formula = frame().assign(w=lambda d: d.h % 4), "y ~ x + s(t, k=8) + (1 + x | g)"
    weighted = countvi.glmm(formula, data, weights="w", method=method)
    repeated = countvi.glmm(formula, data.loc[data.index.repeat(data.w)], method=method)
    for name in ("params", "bse", "kappa_pmf", "variance_components", "elbo", "nobs"):
        assert_allclose(getattr(weighted, name), getattr(repeated, name), rtol=1e-5)


def test_a_fit_is_deterministic():
    first, second = (countvi.glmm("y ~ s(t) + (1 | g)", frame()) for _ in range(2))
    assert_array_equal(first.variance_components, second.variance_components)
    assert_array_equal(first.params, second.params)


def test_one_atom_fixes_kappa():
    data = frame(5000)
    fit = countvi.glmm("y ~ x", data, priors=countvi.Priors(kappa_atoms=[2.5]))
    family = pytest.importorskip("statsmodels.api").families.NegativeBinomial(alpha=0.4)
    other = smf.glm("y ~ x", data, family=family).fit(method="newton")
    assert fit.kappa_pmf.to_dict() == {2.5: 1}
    assert_allclose(fit.bse, other.bse, rtol=0.005)


def test_given_atoms_are_used_as_given():
    data, formula = frame(), "y ~ x + s(t) + (1 | g)"
    automatic = countvi.glmm(formula, data)
    atoms = np.geomspace(0.1, 100, 200)
    given = countvi.glmm(formula, data, priors=countvi.Priors(kappa_atoms=atoms))
    assert_array_equal(given.kappa_pmf.index, atoms)
    assert_allclose(log_kappa(given), log_kappa(automatic), atol=0.003)
    assert distance(given, automatic, data).max() < 0.02

    priors = countvi.Priors(kappa_atoms=[0.01, 3, 9, 1e4], kappa_probs=[1, 0, 1, 1])
    only = countvi.glmm(formula, data, priors=priors)
    fixed = countvi.glmm(formula, data, priors=countvi.Priors(kappa_atoms=9))
    assert only.kappa_pmf[9] == pytest.approx(1)
    assert_allclose(only.bse, fixed.bse, rtol=0.02)


@pytest.mark.parametrize("method", ["refined", "convex"])
def test_mass_on_an_end_atom_is_a_warning(method):
    with pytest.warns(countvi.ConvergenceWarning, match="smallest of kappa_atoms, 20"):
        fit = countvi.glmm(
            "y ~ x", frame(), method=method, priors=countvi.Priors(kappa_atoms=[20, 40, 80])
        )
    assert fit.converged


def test_thirty_variances_are_integrated_well():
    data = frame(1500, groups=30)
    record = countvi.glmm("y ~ x + s(t, by=g, k=4)", data).convergence
    assert record.effective_nodes > 100


def test_poor_integration_is_a_warning(monkeypatch):
    monkeypatch.setattr(integration.Integrand, "_checked", lambda *at: 40.0 * np.arange(len(at[2])))
    with pytest.warns(countvi.ConvergenceWarning, match="integration .* is poor"):
        fit = countvi.glmm("y ~ x + s(t)", frame())
    assert fit.convergence.warnings[-1] in " ".join(str(fit.summary()).split())
    assert np.isfinite(fit.variance_components).all(axis=None)


@pytest.mark.parametrize("method", ["refined", "convex"])
def test_running_out_of_iterations_is_never_silent(method):
    with pytest.warns(countvi.ConvergenceWarning, match="did not converge"):
        fit = countvi.glmm("y ~ s(t) + (1 | g)", frame(), method=method, max_iter=1)
    assert not fit.converged
    assert fit.convergence.reason == "iterations"
    assert "did not converge" in str(fit.summary())


@pytest.mark.parametrize(
    ("options", "error", "says"),
    [
        ({"family": "gamma"}, ValueError, "'negbin'.*'poisson'"),
        ({"method": "mcmc"}, ValueError, "'refined', 'exact' or 'convex'"),
        ({"family": "poisson", "method": "convex"}, ValueError, "method='refined'"),
        ({"family": "poisson", "priors": countvi.Priors(kappa_atoms=2)}, ValueError, "no κ"),
        ({"priors": {"sigma_beta": 1}}, TypeError, "countvi.Priors"),
        ({"max_iter": 0}, ValueError, "max_iter"),
        ({"progress": "yes"}, ValueError, "progress"),
        ({"wieghts": "e"}, TypeError, "wieghts"),
    ],
)
def test_bad_options_are_refused(options, error, says):
    with pytest.raises(error, match=says):
        countvi.glmm("y ~ x", frame(), **options)


@pytest.mark.parametrize(
    "fields",
    [
        {"sigma_beta": -1},
        {"s_sigma": np.inf},
        {"kappa_scale": "100"},
        {"kappa_atoms": [1, 1]},
        {"kappa_atoms": []},
        {"kappa_probs": [1]},
        {"kappa_atoms": [1, 2], "kappa_probs": [1]},
    ],
)
def test_bad_priors_are_refused_by_name(fields):
    with pytest.raises(ValueError, match=list(fields)[-1]):
        countvi.Priors(**fields)


def test_the_progress_bar_shows_only_when_wanted(capsys, monkeypatch):
    countvi.glmm("y ~ x", frame(), progress=True)
    assert "passes" in capsys.readouterr().err
    monkeypatch.setattr("countvi.progress._PATIENCE", 0)
    countvi.glmm("y ~ x", frame())
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    countvi.glmm("y ~ x", frame())
    assert "passes" in capsys.readouterr().err


def test_ctrl_c_leaves_nothing_behind(monkeypatch):
    from threadpoolctl import threadpool_info

    def interrupt(*_):
        raise KeyboardInterrupt

    before = threadpool_info(), np.geterr()
    monkeypatch.setattr(Partitions, "sums", interrupt)
    with pytest.raises(KeyboardInterrupt):
        countvi.glmm("y ~ x", pd.DataFrame(frame()), progress=True)
    assert (threadpool_info(), np.geterr()) == before


@pytest.mark.parametrize("source", ["frame", "weights", "dask", "thinned"])
def test_a_level_with_few_events_has_its_log_gamma_posterior(source, monkeypatch):
    events = np.array([2, 2, 3, 5, 10])
    y = (np.arange(200) < events[:, None]).ravel().astype(int)
    data, options = pd.DataFrame({"y": y, "f": np.repeat(list("abcde"), 200)}), {}
    levels = data[::200]
    if source == "weights":
        data, options = data.value_counts().reset_index(), {"weights": "count"}
    elif source == "dask":
        data = pytest.importorskip("dask.dataframe").from_pandas(data, npartitions=3)
    elif source == "thinned":
        monkeypatch.setattr("countvi.inference.corrections.skew_directions._MOST_CELLS", 2000)
    flat = countvi.Priors(sigma_beta=1e3)
    fit = countvi.glmm("y ~ 0 + f", data, family="poisson", priors=flat, **options)

    exact, tails = stats.loggamma(events, loc=-np.log(200)), [[0.025], [0.975]]
    predicted = fit.get_prediction(levels).summary_frame()[["mean_ci_lower", "mean_ci_upper"]]
    draws = fit.predict_draws(levels, "linear", draws=50_000, seed=0)
    for ends in (fit.conf_int().T, np.log(predicted).T, np.quantile(draws, [0.025, 0.975], axis=0)):
        assert np.abs(exact.cdf(ends) - tails).max() < 0.007  # a Normal q is 0.03 off
    np.testing.assert_allclose(fit.bse, exact.std(), rtol=0.03)
