"""Each correction alone, against numerical integration."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.special import logsumexp, polygamma, softmax

from countvi import Priors
from countvi.inference.corrections.skew_directions import skew_directions
from countvi.inference.corrections.variational_gap import gaps
from countvi.inference.hyperparameters import profiles, separable
from countvi.inference.hyperparameters.exploration import Exploration
from countvi.inference.hyperparameters.integration import Integrand
from countvi.inference.kappa_path import trace_path
from countvi.inference.optimizer import ascend
from countvi.posterior.frozen_sites import condition, log_evidence, skewed_effects
from countvi.posterior.skewness import noise_like
from tests.inference.quadrature import FORMULA, PRIORS, at_the_mode, groups, log_likelihood
from tests.oracle import table

PINNED = Priors(s_sigma=1.0, coefficients={"Intercept": (-0.3, 1e-4)})


def explored(formula, data, priors=None):
    elbo, mode, _ = at_the_mode(formula, data, family="poisson", priors=priors)
    with np.errstate(all="ignore"):
        path, first = trace_path(elbo, mode, 500)
        return elbo, path, Exploration(elbo, path, first, 500)


def exact_height(y, log_sd):
    sd = np.exp(log_sd)
    return log_likelihood(y, -0.3, sd) + stats.halfcauchy.logpdf(sd) + log_sd


@pytest.mark.parametrize("sd", [0.5, 1.0, 2.0])
def test_the_gap_is_what_the_bound_lacks(sd):
    data = groups(200)
    elbo, mode, _ = at_the_mode(FORMULA, data, family="poisson", priors=PINNED)
    start = replace(mode.point.position, theta=np.log([sd]))
    point = ascend(elbo, [start], 500, 1e-3, move_theta=False).point
    shortfall = exact_height(data["y"], np.log(sd)) - point.bound
    assert gaps(elbo, point).sum() == pytest.approx(shortfall, rel=0.03)


def test_refits_bring_the_frozen_profile_to_the_exact_one():
    data = groups(200)
    elbo, _, exploration = explored(FORMULA, data, PINNED)
    (correction,), mode = exploration.corrections, exploration.transport.modes[0]
    moves = np.linspace(-0.18, 0.18, 7)  # about two posterior sds
    frozen = profiles.frozen_height(elbo, exploration.sites, mode + moves[:, None])
    errors = frozen - [exact_height(data["y"], mode[0] + move) for move in moves]
    before = np.abs(errors - errors[3]).max()
    after = np.abs(errors - errors[3] + correction.log_density(moves)).max()
    assert after < min(0.1, before / 3), (before, after)


def test_a_levels_skewness_is_that_of_its_conditional_posterior():
    data = groups(60, sd=0.9)
    elbo, path, exploration = explored(FORMULA, data, PINNED)
    sites, theta = replace(exploration.sites, skews=path.skews), path.thetas[0]
    factor = elbo.prior.factorise(path.precisions[0].copy(), elbo.prior.evaluate(theta)[0])
    sds, skewness = sites.level_skewness(
        np.ones(1), factor, skewed_effects(elbo.prior.structure)[1]
    )
    u = np.linspace(-8, 8, 1601)
    likelihood = stats.poisson.logpmf(data[["y"]].to_numpy(), np.exp(u - 0.3))
    masses = softmax(likelihood + stats.norm.logpdf(u, 0, np.exp(theta)), axis=1)
    away = u - (masses @ u)[:, None]
    variances, thirds = (np.vecdot(masses, away**power) for power in (2, 3))
    assert_allclose(skewness, thirds / variances**1.5, rtol=0.2)
    noise = stats.norm.ppf((np.arange(4000)[:, None] + 0.5) / 4000)
    assert_allclose(sds * noise_like(noise, skewness).std(0), variances**0.5, rtol=0.02)


def test_skew_directions_find_the_levels_with_few_events():
    """Under a flat prior, the log rate of a level with k events is the log of a Gamma(k)."""
    events = np.array([3, 9, 4000])
    data = pd.DataFrame({"y": np.repeat(events, 2) * np.tile([1, 0], 3), "f": list("aabbcc")})
    elbo, mode, _ = at_the_mode("y ~ 0 + f", data, family="poisson", priors=Priors(100.0))
    found = skew_directions(elbo, mode.point, elbo.source)
    order, expected = np.abs(found.skewness).argsort()[::-1], events[:2]
    on_levels = (found.combinations @ np.linalg.inv(elbo.prior.layout.to_beta))[order]
    assert_allclose(np.abs(on_levels), np.eye(2, 3) * events**0.5, atol=0.03)
    exact = polygamma(2, expected) / polygamma(1, expected) ** 1.5
    assert_allclose(found.skewness[order] * np.sign(on_levels.diagonal()), exact, rtol=0.08)


def test_the_closed_form_of_a_curves_variance_is_the_refactorised_evidence():
    elbo, path, exploration = explored("y ~ s(t, by=top, k=5)", table(600))
    prior, theta, sites = elbo.prior, path.thetas[0], exploration.sites
    assert prior.is_separable.all()
    mode = condition(prior, sites, np.ones((1, 1)), theta[None])
    rises = separable.rises(prior, theta, mode.means[0], mode.factor.covariance()[0])

    def rise(axis, moves):
        thetas = theta + np.outer(moves, np.eye(prior.size)[axis])
        return log_evidence(prior, sites, np.ones((len(moves), 1)), thetas) - mode.log_evidence

    fine = np.linspace(-12, 6, 181)
    for axis in (0, 7):
        assert_allclose(rises[axis], rise(axis, separable.MOVES), atol=1e-4)
        total = integrate.trapezoid(np.exp(rise(axis, fine)), fine)
        assert separable.log_integral(rises[[axis]]) == pytest.approx(np.log(total), abs=0.02)


def test_an_outlying_node_is_cut_down_to_its_true_height():
    data = groups(200)
    elbo, path, exploration = explored(FORMULA, data, PINNED)
    integrand = Integrand(elbo, path, exploration, None)
    nodes = integrand.integrate().nodes
    heights, far = np.zeros(len(nodes.weights)), nodes.thetas.argmin()
    heights[far] = 30
    checked = integrand._checked(replace(nodes, weights=heights.copy()), heights)
    drop = exact_height(data["y"], nodes.thetas[far, 0]) - exact_height(
        data["y"], path.thetas[0, 0]
    )
    assert drop < -1
    assert checked[far] == pytest.approx(drop, rel=0.35)
    assert not np.delete(checked, far).any()


def test_the_reported_evidence_is_near_the_exact_one():
    data = groups(20, mean=2.0, sd=0.6)
    elbo, path, exploration = explored(FORMULA, data, PRIORS)
    intercepts, log_sds = np.arange(0, 4, 0.04), np.arange(-3, 1.5, 0.05)
    density = np.array([log_likelihood(data["y"], intercepts, sd) for sd in np.exp(log_sds)]).T
    density += stats.norm.logpdf(intercepts, 0, 2)[:, None]
    exact = logsumexp(density + stats.halfcauchy.logpdf(np.exp(log_sds)) + log_sds, b=0.04 * 0.05)
    found = Integrand(elbo, path, exploration, None).integrate().log_evidence
    assert found == pytest.approx(exact, abs=0.15)
