"""Levels with few events and a large sd, against numerical integration."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.special import log_expit, logsumexp, softmax

import countvi
from benchmarks.problems import wider_problem
from countvi.inference.corrections.level_integral import level_errors
from countvi.inference.corrections.variational_gap import gaps
from countvi.inference.optimizer import ascend
from tests.inference.quadrature import at_the_mode, groups

LEVELS = {
    "Poisson zero": lambda u: -np.exp(u),
    "Poisson three": lambda u: 3 * u - np.exp(u),
    "NB zeros": lambda u: -0.4 * np.logaddexp(np.log(0.2), u),
    "NB one": lambda u: u - 3 * np.logaddexp(0, u),
    "two successes": lambda u: 2 * log_expit(u),
    "one of each": lambda u: log_expit(u) + log_expit(-u),
}


@pytest.mark.parametrize("name", LEVELS)
@pytest.mark.parametrize(("centre", "sd"), [(-1, 1), (-4, 3), (0, 5)])
def test_a_levels_errors_are_those_of_its_best_normal(name, centre, sd):
    log_likelihood, z = LEVELS[name], np.linspace(-12, 12, 4001)
    weights, prior = softmax(-(z**2) / 2), stats.norm(centre, sd)

    def loss(point):
        u = point[0] + np.exp(point[1]) * z
        return -weights @ (log_likelihood(u) - (u - centre) ** 2 / 2 / sd**2) - point[1]

    best = optimize.minimize(loss, [min(centre, 0), -0.5], method="BFGS", tol=1e-7)
    mean, spread, bound = best.x[0], np.exp(best.x[1]), 0.5 - np.log(sd) - best.fun
    # By Stein's lemma.
    derivatives = [z**2 - 1, (z**3 - 3 * z) / spread] @ (
        weights * log_likelihood(mean + spread * z)
    )
    gap, move = level_errors(*-derivatives[:, None] / spread**2, np.array([spread**2]))
    u = centre + sd * z
    exact = log_likelihood(u) + prior.logpdf(u) + np.log(u[1] - u[0])
    assert gap[0] == pytest.approx(logsumexp(exact) - bound, rel=0.03)
    assert move[0] == pytest.approx(softmax(exact) @ u - mean, rel=0.05, abs=0.002)


def test_the_gap_of_nested_levels_counts_what_they_share():
    rng, z = np.random.default_rng(0), np.linspace(-7, 7, 141)
    y = rng.poisson(np.exp(-2 + rng.normal(size=(100, 1)) + rng.normal(size=(100, 4))))
    data = pd.DataFrame({"y": y.ravel(), "g": np.arange(400) // 4, "row": np.arange(400)})
    priors = countvi.Priors(coefficients={"Intercept": (-2, 1e-4)})
    elbo, mode, _ = at_the_mode("y ~ (1 | g) + (1 | row)", data, family="poisson", priors=priors)
    found = []
    for sd in (1e-3, 1.0):  # the first has no gap, so it gives the constants
        start = replace(mode.point.position, theta=np.log([sd, sd]))
        point = ascend(elbo, [start], 500, 1e-3, move_theta=False).point
        weights, rates = softmax(-(z**2) / 2), np.exp(-2 + sd * (z[:, None] + z))
        chances = stats.poisson.pmf(np.arange(y.max() + 1)[:, None, None], rates) @ weights
        exact = np.log(chances[y].prod(axis=1) @ weights).sum()
        exact += 2 * (stats.halfcauchy.logpdf(sd, 0, 2.5) + np.log(sd))
        found.append((exact - point.bound, gaps(elbo, point).sum()))
    shortfall, estimate = np.diff(found, axis=0)[0]
    assert estimate == pytest.approx(shortfall, rel=0.05)


def test_the_same_levels_in_two_parts_have_the_gaps_of_two_models():
    rng, g = np.random.default_rng(0), np.arange(1500) // 5
    zero = rng.random(1500) < np.exp(log_expit(rng.normal(0, 2.5, 300)[g]))
    data = pd.DataFrame({"y": ~zero * (1 + rng.poisson(np.exp(rng.normal(-1, 1, 300)[g]))), "g": g})
    priors, formula = countvi.Priors(sigma_beta=10, s_sigma=2), "y ~ (1 | g)"
    both = countvi.glmm(formula, data, family="poisson", hurdle="~ .", priors=priors)
    counts = countvi.glmm(formula, data[~zero], family="poisson", truncated=True, priors=priors)
    zeros = countvi.glmm(formula, data.assign(y=zero), family="binomial", priors=priors)
    apart = pd.concat([counts.variance_components, zeros.variance_components])
    errors = both.variance_components["median"].to_numpy() - apart["median"]
    assert (errors.abs() < 0.02 * (apart["upper"] - apart["lower"])).all()


def exact_moments(patterns, times, log_likelihood, intercepts, sds):
    """The means and sds of the intercept and the group sd, under the priors below."""
    z = np.linspace(-8, 8, 401)
    density = np.empty((len(intercepts), len(sds)))
    for at, sd in enumerate(sds):
        each = log_likelihood(patterns[:, None], (intercepts[:, None] + sd * z)[:, None])
        density[:, at] = logsumexp(each - z**2 / 2, axis=-1) @ times
    density += stats.norm.logpdf(intercepts, 0, 10)[:, None] + stats.halfcauchy.logpdf(sds, 0, 5)
    masses = softmax(density)
    assert masses[[0, -1]].sum() + masses[:, [0, -1]].sum() < 1e-3
    margins = (intercepts, masses.sum(1)), (sds, masses.sum(0))
    return np.array([[w @ x, np.sqrt(w @ (x - w @ x) ** 2)] for x, w in margins]).T


def errors_in_sds(data, family, means, sds):
    priors = countvi.Priors(sigma_beta=10, s_sigma=5)
    fit = countvi.glmm("y ~ 1 + (1 | g)", data, family=family, priors=priors)
    return ([fit.params.iloc[0], fit.variance_components["mean"].iloc[0]] - means) / sds


def test_thousands_of_levels_without_events_bias_neither_the_sd_nor_the_intercept():
    data = groups(3000, mean=-3, sd=2.2)
    grids = np.linspace(-3.8, -2.3, 31), np.linspace(1.6, 2.9, 31)
    counts = np.unique(data["y"], return_counts=True)
    exact = exact_moments(*counts, lambda y, eta: y * eta - np.exp(eta), *grids)
    assert np.abs(errors_in_sds(data, "poisson", *exact)).max() < 0.3


def test_binary_pairs_that_mostly_agree_do_not_shrink_the_sd():
    successes, times = np.arange(3), np.array([570, 236, 794])
    y = np.repeat([[0, 0], [0, 1], [1, 1]], times, axis=0).ravel()
    exact = exact_moments(
        successes,
        times,
        lambda y, eta: y * log_expit(eta) + (2 - y) * log_expit(-eta),
        np.linspace(0, 2, 31),
        np.linspace(3.5, 7, 31),
    )
    data = pd.DataFrame({"y": y, "g": np.arange(len(y)) // 2})
    assert np.abs(errors_in_sds(data, "binomial", *exact)).max() < 0.4


def test_a_level_past_the_tables_ends_has_a_bounded_gap():
    """As where rows that are not log-concave cancel the prior's precision."""
    gap, move = level_errors(np.ones(2), np.ones(2), np.array([1e3, 1e12]))
    assert (gap > 0).all() and (gap < 3).all() and np.isfinite(move).all()


def test_slopes_converge_where_a_levels_rows_are_not_log_concave():
    case = wider_problem(650)
    assert "(1 + x | g)" in case.formula and "zi" in case.options
    assert countvi.glmm(case.formula, case.data, family=case.family, **case.options).converged
