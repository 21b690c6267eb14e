"""One contract for both kinds of posterior: all that they report agrees with their own draws."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import countvi
from countvi.model.rows import Membership, joined
from countvi.posterior.marginals import NormalMixture
from tests.oracle import MODELS, design_of, inverse_given, model, table, written_out

MIXTURES = ["bands", "slopes", "nested", "crossed", "sparse bands", "walk"]
CASES = [(name, "refined") for name in MIXTURES] + [("crossed", "exact"), ("slopes", "convex")]
pytestmark = pytest.mark.filterwarnings("ignore:The chains have not mixed")
every_posterior = pytest.mark.parametrize(("name", "method"), CASES)


@cache
def fitted(name, method):
    """With rows whose levels are shuffled, so that most never met in the fit."""
    formula, options = MODELS[name]
    options = options | ({"draws": 600, "seed": 0} if method == "exact" else {})
    fit, rng = countvi.glmm(formula, table(), method=method, **options), np.random.default_rng(0)
    rows, posterior = fit._training.rows.part[:80], fit._posterior
    groups = tuple(Membership(rng.permutation(g.codes), g.values) for g in rows.groups)
    levels = [np.arange(group.n_levels + 1) for group in posterior.layout.groups]
    return posterior, replace(rows, groups=groups), posterior.draw(6000, rng, levels)


def assert_describes(marginals, draws, reach=0.07):
    sd = draws.std(0)
    assert np.abs((marginals.mean - draws.mean(0)) / sd).max() < reach
    assert_allclose(marginals.sd, sd, rtol=reach)
    for level in (0.05, 0.95):
        assert_allclose((draws < marginals.quantile(level)).mean(0), level, atol=reach / 3)


@every_posterior
def test_coefficients(name, method):
    posterior, _, draws = fitted(name, method)
    layout = posterior.layout
    fixed = draws.dense[:, : layout.n_fixed] @ layout.to_beta.T
    assert_describes(posterior.fixed(), fixed)
    assert_describes(posterior.contrasts(np.ones((1, layout.n_fixed))), fixed.sum(1)[:, None])
    matrix = np.random.default_rng(1).normal(size=(4, layout.n_dense))
    assert_describes(posterior.combinations(matrix), draws.dense @ matrix.T)
    mean, covariance = posterior.dense_moments()
    assert_allclose(matrix @ mean, posterior.combinations(matrix).mean, atol=1e-8)
    assert_allclose(
        np.diag(matrix @ covariance @ matrix.T) ** 0.5, (draws.dense @ matrix.T).std(0), 0.07
    )


@every_posterior
def test_group_effects_and_variances(name, method):
    posterior, _, draws = fitted(name, method)
    for at, group in enumerate(posterior.layout.groups):
        basis = group.covariances[0].basis if group.covariances else np.eye(1)
        reported = (basis @ draws.groups[at])[..., :-1].swapaxes(0, 1)
        for marginals, own in zip(posterior.group_effects(at), reported, strict=True):
            if group.n_levels > 2:  # two levels leave an sd with no variance
                assert_describes(marginals, own, 0.1)
    sd = posterior.describe_variances([0.1, 0.5, 0.9])[0]
    assert np.abs((draws.sd[:, None] < sd[1:]).mean(0).T - [0.1, 0.5, 0.9]).max() < 0.03


@every_posterior
def test_rows_whose_levels_never_met(name, method):
    posterior, rows, draws = fitted(name, method)
    assert_describes(posterior.linear(rows), draws.linear(rows)[0])
    assert_allclose(posterior.linear_mean(rows)[0], posterior.linear(rows).mean, atol=1e-8)


@pytest.mark.parametrize(("name", "method"), [c for c in CASES if c[0] in ("slopes", "crossed")])
def test_an_unseen_level_adds_a_fresh_effect(name, method):
    posterior, rows, draws = fitted(name, method)
    unseen = Membership(
        np.full(len(rows), posterior.layout.groups[0].n_levels), rows.groups[0].values
    )
    rows = replace(rows, groups=(unseen, *rows.groups[1:]))
    assert_describes(posterior.linear(rows), draws.linear(rows)[0])


@pytest.mark.parametrize("name", MIXTURES)
def test_a_mixture_agrees_with_its_nodes_written_out(name):
    posterior, strangers, _ = fitted(name, "refined")
    rows = joined(model(name)[2][:80], strangers)
    prior, nodes, sites = posterior.prior, posterior.nodes, posterior.sites
    design, variances = design_of(prior.structure, rows)[0], []
    sums = [prior.structure.positions[p.members[s]] for p in prior.penalties for s in p.zero_sums]
    for blend, theta in zip(nodes.blends, nodes.thetas, strict=True):
        precision = blend[: len(sites.precisions)] @ sites.precisions
        square = written_out(prior.pattern, prior.add_to(precision, prior.evaluate(theta)[0]))
        inverse = inverse_given(square, sums)[0] if sums else np.linalg.inv(square)
        variances.append(np.vecdot(design @ inverse, design))
    dense = NormalMixture(nodes.weights, nodes.means @ design.T + rows.offset, np.array(variances))
    assert_allclose(posterior.linear(rows).mean, dense.mean, atol=1e-8)
    errors = np.abs(posterior.linear(rows).sd / dense.sd - 1)
    assert errors[:80].max() < 0.02  # skewness widens it a little
    assert errors[80:].max() < 0.05  # levels that never met covary as at the central node


def test_mixture_quantiles_invert_the_distribution_function():
    rng = np.random.default_rng(0)
    means, variances = rng.normal(0, 5, (6, 300)), np.exp(rng.normal(0, 3, (6, 300)))
    mixture = NormalMixture(rng.dirichlet(np.ones(6)), means, variances)
    for level in (0.001, 0.025, 0.5, 0.975):
        each = stats.norm.cdf(mixture.quantile(level), means, np.sqrt(variances))
        assert_allclose(mixture.weights @ each, level, rtol=1e-7)


def test_a_skewed_mixture_is_a_shifted_log_normal():
    mixture = NormalMixture(np.ones(1), np.array([[2.0]]), np.array([[4.0]]), np.array([4.8]))
    shape = stats.lognorm(0.6 / 3)
    for level in (0.001, 0.025, 0.5, 0.975):
        end = mixture.quantile(level)
        assert_allclose(end, 2 + 2 * (shape.ppf(level) - shape.mean()) / shape.std())
        assert_allclose([mixture.cdf(end), 1 - (-mixture).cdf(-end)], level)
