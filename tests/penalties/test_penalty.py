"""One contract for every penalty, against covariance matrices written from their definitions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.linalg import block_diag
from scipy.stats import qmc

from countvi.model.layout import LOG_FIXED_SD, Covariance, Graph, Series
from countvi.penalties.independent import Independent
from countvi.penalties.spatial import BYM2
from countvi.penalties.temporal import PROCESSES
from countvi.penalties.unstructured import Unstructured, covariance_root, theta_of
from tests.oracle import inverse_given

SCALE = 1.5
# A ring with a chord, a pair, and an island.
EDGES = np.array([[0, 1, 2, 3, 0, 0, 5], [1, 2, 3, 4, 4, 2, 6]])


def independent():
    sets, units = [np.arange(3), np.arange(3, 7)], np.array([10.0, 0.5])
    penalty = Independent(["a", "b"], sets, units, SCALE * units)
    return penalty, lambda sds: np.diag(np.repeat(sds * units, [3, 4]) ** 2)


def unstructured(d):
    basis, pairs = np.eye(d) * 1.2 + np.triu(np.full((d, d), 0.3), 1), np.triu_indices(d, 1)
    kind = Covariance(tuple("abcd"[:d]), tuple(map(str, pairs[0])), basis)

    def covariance(reported):
        corr, back = np.eye(d), np.linalg.inv(basis)
        corr[pairs] = corr[pairs[::-1]] = reported[d:]
        return np.kron(np.eye(3), back @ (corr * np.outer(reported[:d], reported[:d])) @ back.T)

    return Unstructured(kind, np.arange(3 * d).reshape(3, d), basis / SCALE), covariance


def over_time(order, series, steps, sd, rho=0.0):
    """Before any constraint. A walk starts from a vague level, and slope."""
    same, steps = series[:, None] == series, steps + 5
    if order == 0:
        return same * sd**2 * rho ** np.abs(steps[:, None] - steps)
    since = steps[:, None] - np.arange(40)
    loadings = (since > 0) * since ** (order - 1)
    return same * sd**2 * (loadings @ loadings.T)


def process(order):
    series = np.repeat([0, 1], [6, 4])
    steps = np.array(
        [0, 1, 2, 3, 4, 5, 2, 3, 4, 5] if order == 2 else [0, 1, 3, 4, 7, 8, 2, 3, 6, 8]
    )
    fitted = (np.arange(10) != 2) | (order < 2)
    penalty = PROCESSES[order](Series("t", order, series, steps, fitted), np.arange(10))
    penalty.scale = SCALE * penalty.unit

    def covariance(reported):
        out = over_time(order, series, steps, *reported)
        if order == 0:
            return out
        same = series[:, None] == series
        if order == 2:  # the rise from first to last is replaced by an independent, vague one
            line, rises = (np.zeros((10, 2)) for _ in range(2))
            line[np.arange(10), series] = steps / np.array([5, 3])[series]
            rises[[5, 9], [0, 1]], rises[[0, 6], [0, 1]] = 1, -1
            level = np.eye(10) - line @ rises.T
            out = level @ out @ level.T + LOG_FIXED_SD**2 * line @ line.T
        centred = np.eye(10) - same * fitted / (same * fitted).sum(1, keepdims=True)
        return centred @ out @ centred.T

    return penalty, covariance


def areas():
    adjacent = np.zeros((8, 8))
    adjacent[tuple(EDGES)] = adjacent[tuple(EDGES[::-1])] = 1
    laplacian = np.diag(adjacent.sum(1)) - adjacent
    fields = [np.linalg.pinv(laplacian[at, at], 1e-10) for at in (slice(5), slice(5, 7))]
    field = block_diag(*(own / stats.gmean(own.diagonal()) for own in fields), 1)
    penalty = BYM2(Graph("area", EDGES), np.arange(16))
    penalty.scale = SCALE

    def covariance(reported):
        sd, share = reported
        own, spatial = np.diag([1 - share, 0]), np.diag([0, share])
        return sd**2 * (np.kron(np.eye(8), own) + np.kron(field, spatial))

    return penalty, covariance


CASES = {"independent": independent(), "bym2": areas()}
CASES |= {f"unstructured {d}": unstructured(d) for d in (2, 3)}
CASES |= {name: process(order) for order, name in enumerate(["ar1", "rw1", "rw2"])}
every_penalty = pytest.mark.parametrize("name", CASES)
both_signs = pytest.mark.parametrize("sign", [1, -1])


def theta_for(penalty, sign=1):
    return sign * np.random.default_rng(0).uniform(0.3, 0.9, len(penalty.parameters))


def precision(penalty, multipliers):
    out, (terms, rows, columns, values) = np.zeros((len(penalty.members),) * 2), penalty.entries
    np.add.at(out, (rows, columns), multipliers[terms] * values)
    return out + out.T - np.diag(out.diagonal())


def log_hyperprior(penalty, theta):
    """From the stated distributions of the reported parameters, and a numerical Jacobian."""
    steps = 1e-6 * np.eye(len(theta))
    jacobian = (penalty.reported(theta + steps) - penalty.reported(theta - steps)) / 2e-6
    reported, kinds = penalty.reported(theta), np.array([kind for kind, _ in penalty.parameters])
    value = stats.halfcauchy.logpdf(reported[kinds == "sd"], scale=SCALE).sum()
    return value - np.log(2) * (kinds == "corr").sum() + np.linalg.slogdet(jacobian)[1]


@every_penalty
@both_signs
def test_the_precision_inverts_the_models_covariance(name, sign):
    penalty, covariance = CASES[name]
    theta = theta_for(penalty, sign)
    found = inverse_given(precision(penalty, penalty.evaluate(theta)[0]), penalty.zero_sums)[0]
    assert_allclose(found, covariance(penalty.reported(theta)), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("name", [name for name in CASES if "unstructured" not in name])
@both_signs
def test_the_value_is_the_normalising_constant_and_a_proper_hyperprior(name, sign):
    penalty, theta = CASES[name][0], theta_for(CASES[name][0], sign)
    multipliers, value = penalty.evaluate(theta)
    log_determinant = inverse_given(precision(penalty, multipliers), penalty.zero_sums)[1]
    assert value == pytest.approx(log_determinant / 2 + log_hyperprior(penalty, theta), abs=1e-5)


@pytest.mark.parametrize("d", [2, 3])
def test_a_matrix_has_the_huang_wand_prior(d):
    """It integrates to one, its sds are half-t with 2 degrees, and its correlations uniform."""
    penalty = CASES[f"unstructured {d}"][0]
    points = qmc.Sobol(penalty.n_terms + 1, seed=0).random(2**16)
    noise = stats.norm.ppf(points[:, 1:]) * np.sqrt(4 / stats.chi2.ppf(points[:, :1], 4))
    centre, shape = np.zeros(penalty.n_terms), np.eye(penalty.n_terms)
    for _ in range(2):  # importance sampling, from a proposal that is then fitted to the weights
        theta = (centre + noise @ np.linalg.cholesky(shape).T).clip(-12, 12)
        constant = -penalty.count * np.log(covariance_root(theta).diagonal(0, 1, 2)).sum(1)
        proposal = stats.multivariate_t.logpdf(theta, centre, shape, df=4)
        weights = np.exp(penalty.evaluate(theta)[1] - constant - proposal)
        centre, shape = np.average(theta, 0, weights), np.cov(theta.T, aweights=weights)
    assert weights.mean() == pytest.approx(1, abs=0.03)
    (sd, corr), weights = np.hsplit(penalty.reported(theta), [d]), weights / weights.sum()
    assert_allclose(weights @ (sd < SCALE), 2 * stats.t.cdf(1, 2) - 1, atol=0.015)
    assert_allclose(weights @ (corr < 0.5), 0.75, atol=0.015)


@pytest.mark.parametrize("d", [2, 3])
def test_that_prior_is_an_inverse_wishart_with_gamma_scales(d):
    penalty, theta = CASES[f"unstructured {d}"][0], theta_for(CASES[f"unstructured {d}"][0])

    def standardised(at):
        root = penalty.standardiser @ covariance_root(at)
        return root @ root.mT

    steps, omega = 1e-6 * np.eye(len(theta)), standardised(theta)
    slopes = (standardised(theta + steps) - standardised(theta - steps)) / 2e-6
    expected = np.linalg.slogdet(slopes[:, *np.triu_indices(d)])[1]
    at_one = stats.invwishart.logpdf(omega, d + 1, 4 * np.eye(d))
    for rate in 2 * np.linalg.inv(omega).diagonal():
        # How that density changes with one of the scales, times the scale's own.
        def density(a, rate=rate):
            return a ** ((d + 1) / 2) * np.exp(rate * (1 - a)) * stats.gamma.pdf(a, 0.5)

        expected += np.log(integrate.quad(density, 0, np.inf)[0])
    multipliers, value = penalty.evaluate(theta)
    expected += at_one + np.linalg.slogdet(precision(penalty, multipliers))[1] / 2
    assert value == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("d", [1, 2, 4])
def test_theta_and_the_covariance_determine_each_other(d):
    theta = np.random.default_rng(d).normal(0, 0.6, d * (d + 1) // 2)
    assert_allclose(theta_of(covariance_root(theta) @ covariance_root(theta).T), theta)


@every_penalty
@both_signs
def test_derivatives_match_differences(name, sign):
    penalty, theta = CASES[name][0], theta_for(CASES[name][0], sign)
    ups, downs = (penalty.evaluate(theta + h * np.eye(len(theta))) for h in (1e-6, -1e-6))
    for exact, up, down in zip(penalty.derivatives(theta), ups, downs, strict=True):
        assert_allclose(exact, (up - down) / 2e-6, rtol=1e-5, atol=1e-6)


@every_penalty
def test_relative_changes_carry_the_prior_information(name):
    penalty, covariance = CASES[name]
    theta = theta_for(penalty, -1)
    inverse = covariance(penalty.reported(theta))
    effects = inverse @ np.random.default_rng(1).normal(size=len(inverse))
    changes = np.array([precision(penalty, row) @ effects for row in penalty.derivatives(theta)[0]])
    found = changes @ penalty.relative_changes(theta, effects, changes).T
    assert_allclose(found, changes @ inverse @ changes.T, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("name", ["ar1", "rw1", "rw2"])
@both_signs
def test_unseen_times_have_their_conditional_distribution(name, sign):
    penalty, theta = CASES[name][0], theta_for(CASES[name][0], sign)
    times, order = penalty.times, penalty.times.order
    new = [(0, -3), (0, -1), *[(0, 2), (0, 5), (0, 6)] * (order < 2), (0, 9), (0, 12), (1, 0)]
    series, steps = np.array(new + [(2, 1), (2, 2)] * (order == 0)).T
    every = np.append(times.series, series), np.append(times.steps, steps)
    joint = over_time(order, *every, *penalty.reported(theta))
    vague = (order > 0) + (order > 1) * np.outer(every[1], every[1])
    joint = joint + 1e7 * vague * (every[0][:, None] == every[0])
    slopes = np.linalg.solve(joint[:10, :10], joint[:10, 10:])
    left = joint[10:, 10:] - joint[10:, :10] @ slopes

    codes, found = times.unseen_codes(series, steps), np.zeros(slopes.shape)
    levels, weights = penalty.anchors(theta[None], codes)
    np.add.at(found, (levels, np.arange(len(codes))), weights[0])
    assert_allclose(found, slopes, atol=1e-3)
    variances = penalty.unseen_variances(theta[None], codes, np.ones((1, len(codes))))
    assert_allclose(variances[0], left.diagonal(), rtol=1e-3)
    noise = penalty.unseen_noise(np.tile(theta, (40_000, 1)), codes, np.random.default_rng(0))
    scales = np.sqrt(np.outer(variances, variances))
    assert_allclose(np.cov(noise[:, 0].T) / scales, left / scales, atol=0.03)


@pytest.mark.parametrize("d", [2, 3])
def test_unseen_levels_have_the_groups_covariance(d):
    penalty, covariance = CASES[f"unstructured {d}"]
    theta, rng, codes = theta_for(penalty, -1), np.random.default_rng(0), np.arange(3, 40_003)
    own, values = covariance(penalty.reported(theta))[:d, :d], rng.normal(size=(d, 4))
    found = penalty.unseen_variances(theta[None], codes[:4], values)[0]
    assert_allclose(found, np.diag(values.T @ own @ values))
    assert_allclose(np.cov(penalty.unseen_noise(theta[None], codes, rng)[0]), own, atol=0.01)
