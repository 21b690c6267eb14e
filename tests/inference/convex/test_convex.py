"""method="convex" is the paper's Algorithm 1."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp

import countvi
from countvi.design import learn
from tests import paper
from tests.data import frame, log_kappa

SHARED = Path(__file__).parents[4] / "shared"
ATOMS = np.geomspace(1, 12, 12)


@pytest.mark.parametrize(("sigma_beta", "s_sigma"), [(1e5, 1e5), (0.7, 0.5)])
def test_it_matches_the_transcription(sigma_beta, s_sigma):
    formula, data = "y ~ x + s(t, k=7) + (1 | g)", frame()
    y, C = paper.matrices(learn(formula, data).design, data)
    model = paper.Model(3, [7, 12], sigma_beta, s_sigma)
    fits = paper.algorithm_1(y, C, model, ATOMS)
    pmf, mean, sd = paper.mixture(fits, 100)
    log_priors = -ATOMS / 100 - logsumexp(-ATOMS / 100)
    elbo = logsumexp([fit.bound for fit in fits] + log_priors) + model.constant(y)

    options = {"method": "convex", "priors": countvi.Priors(sigma_beta, s_sigma, 100, ATOMS)}
    by_formula = countvi.glmm(formula, data, **options)
    for fit in by_formula, countvi.fit_matrices(y, C[:, :3], C[:, 3:], [7, 12], **options):
        assert np.abs((fit.params - mean[:3]) / sd[:3]).max() < 2e-3
        assert_allclose(fit.bse, sd[:3], rtol=1e-3)
        assert_allclose(fit.kappa_pmf, pmf, rtol=1e-3)
        assert fit.elbo == pytest.approx(elbo, abs=1e-3)
        rates = np.array([f.rates for f in fits])
        reached = stats.invgamma.cdf(fit.variance_components["upper"] ** 2, [4, 6.5], scale=rates)
        assert_allclose(pmf @ reached, 0.975, atol=5e-4)
        normals = stats.norm([f.mu[1] for f in fits], [f.Sigma[1, 1] ** 0.5 for f in fits])
        assert pmf @ normals.cdf(fit.conf_int().iloc[1, 0]) == pytest.approx(0.025, abs=2e-4)


def test_the_automatic_grid_covers_the_posterior_finely():
    data = frame()
    fit = countvi.glmm("y ~ x + (1 + x | g)", data, method="convex")
    priors = countvi.Priors(kappa_atoms=np.geomspace(0.5, 10, 80))
    wide = countvi.glmm("y ~ x + (1 + x | g)", data, method="convex", priors=priors)
    assert_allclose(log_kappa(fit), log_kappa(wide), rtol=1e-3)
    assert np.diff(np.log(fit.kappa_pmf.index)).max() < log_kappa(fit)[1] / 4


@pytest.mark.parametrize("method", ["convex", "refined"])
@pytest.mark.parametrize("formula", ["y ~ x + s(t)", "y ~ f + (1 + x | g) + (1 | h)"])
def test_the_bound_never_falls(method, formula):
    data = frame(mean=0.5)
    data.loc[data.f == "a", "y"] //= 4
    trace = countvi.glmm(formula, data, method=method).convergence.trace
    assert len(trace) > 3
    assert (np.diff(trace) > 0).all()


def test_the_bound_stays_below_the_log_evidence():
    """One fixed effect, one penalised coefficient and its sd, integrated on a grid."""
    y, z = np.array([0, 3, 1, 7, 2, 12, 4, 0]), np.array([-1, 0, -0.5, 1, 0, 1.5, 0.5, -1.5])
    atoms = np.array([1.0, 3, 9])
    beta, u, log_sd = np.linspace(-3, 5, 161), np.linspace(-3, 5, 401), np.linspace(-4, 9, 261)
    sd = np.exp(log_sd)
    prior_u = stats.norm.pdf(u[:, None], 0, sd) @ (stats.halfcauchy.pdf(sd, scale=1.5) * sd) * 0.05
    mean = np.exp(beta[:, None, None] + u[:, None] * z)
    evidence = 0
    for kappa in atoms:
        likelihood = stats.nbinom.pmf(y, kappa, kappa / (kappa + mean)).prod(-1)
        evidence += stats.norm.pdf(beta, 0, 2) @ likelihood @ prior_u * 0.05 * 0.02 / 3

    priors = countvi.Priors(2.0, 1.5, kappa_atoms=atoms, kappa_probs=[1, 1, 1])
    with pytest.warns(countvi.ConvergenceWarning, match="kappa_atoms"):
        convex, refined = (
            countvi.fit_matrices(y, np.ones((8, 1)), z[:, None], [1], priors=priors, method=m).elbo
            for m in ("convex", "refined")
        )
    assert np.log(evidence) - 1.5 < convex < refined < np.log(evidence)
    assert refined > np.log(evidence) - 0.1


@pytest.mark.skipif(not SHARED.is_dir(), reason="the reference values are not distributed")
@pytest.mark.parametrize("name", ["additive", "ragweed", "owls"])
def test_reference_values(name):
    case = json.loads((SHARED / "convex-values.json").read_text())[name]
    data = pd.read_csv(SHARED / "data" / f"{name}.csv")
    priors = countvi.Priors(1e5, 1e5, 100, np.geomspace(0.5, 50, 100))
    fit = countvi.glmm(case["formula"], data, method="convex", priors=priors)
    assert np.abs(fit.kappa_pmf - case["kappa_pmf"]).sum() / 2 < 0.005
    assert_allclose(
        fit.predict(data.iloc[case["rows"]], "linear"), case["linear_predictor"], atol=1e-3
    )
    for coefficient, sd in case["bse"].items():
        assert fit.params[coefficient] == pytest.approx(case["params"][coefficient], abs=0.01 * sd)
        assert fit.bse[coefficient] == pytest.approx(sd, rel=0.005)


def test_an_unseen_level_has_the_uncertainty_of_its_variance():
    fit, new = countvi.glmm("y ~ (1 | g)", frame(groups=6), method="convex"), {"g": [99]}
    low, high = fit.get_prediction(new).conf_int().iloc[0]
    draws = fit.predict_draws(new, "mean", draws=100_000, seed=0)
    assert np.mean((draws < low) | (draws > high)) == pytest.approx(0.05, abs=0.004)
