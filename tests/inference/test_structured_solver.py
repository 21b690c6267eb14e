"""The structured solver against dense linear algebra, on random designs of every kind."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from countvi.errors import DataError
from countvi.inference import algebra, sites
from countvi.inference.blocks import Block, Projection
from countvi.inference.growth import Growth
from countvi.inference.prior import Prior
from countvi.inference.sources import MemorySource
from countvi.inference.stages import Settings, fit
from countvi.inference.structure import Structure
from countvi.inference.sweep import Request
from countvi.model.partitions import InMemory
from countvi.priors import Priors
from tests.inference.designs import KINDS, dense_design, dense_prior, random_design

every_kind = pytest.mark.parametrize("kind", KINDS)


def close(actual, expected):
    assert_allclose(actual, expected, rtol=1e-8, atol=1e-8)


def first_precision(structure, rows):
    request = Request(sites.tight, np.array(0.7), np.zeros(structure.n_coefficients), None)
    return MemorySource(structure, rows).sums(request).precision


def written_out(structure, matrix):
    return algebra.multiply(structure, matrix, np.eye(structure.n_coefficients))


@every_kind
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("rule", [sites.tight, sites.polya_gamma, sites.poisson])
def test_a_cycle_agrees_with_the_dense_oracle(kind, seed, rule):
    rng = np.random.default_rng(seed)
    layout, rows = random_design(kind, rng)
    prior = Prior(layout, Priors(), mean_field=False)
    structure, theta = prior.structure, rng.normal(-0.5, 0.5, prior.variances.size)
    design, (penalty, centre) = dense_design(structure, rows), dense_prior(prior, theta)
    start, mean = first_precision(structure, rows), rng.normal(0, 0.3, structure.n_coefficients)

    precisions, _ = prior.variances.evaluate(theta)
    factor = prior.factorise(start.copy(), precisions)
    dense = written_out(structure, start) + penalty
    covariance = np.linalg.inv(dense)
    close(factor.log_determinant(), np.linalg.slogdet(dense)[1])
    close(factor.solve(mean), covariance @ mean)
    root = factor.backward(np.eye(len(mean)))
    close(root.T @ root, covariance)
    close(prior.pull(precisions, mean), penalty @ (mean - centre))
    expected = (mean - centre) @ penalty @ (mean - centre) + np.trace(penalty @ covariance)
    close(prior.penalty(precisions, mean, factor.covariance()), expected)

    sums = MemorySource(structure, rows).sums(
        Request(rule, np.array(0.7), mean, factor.covariance())
    )
    variances = np.einsum("ij,jk,ik->i", design, covariance, design)
    site = rule(rows.y, design @ mean + rows.offset, variances, np.array([0.7]))
    precision = design.T * (rows.weights * site.precision) @ design
    close(written_out(structure, sums.precision), precision)
    close(sums.gradient, design.T @ (rows.weights * site.gradient))
    trace = algebra.trace_of_product(structure, sums.precision, factor.covariance())
    close(trace, np.trace(precision @ covariance))


@every_kind
def test_the_posterior_agrees_with_its_dense_mixture(kind):
    layout, rows = random_design(kind, np.random.default_rng(5))
    posterior = fit(layout, InMemory(rows), Settings("negbin", "refined", Priors(), 500))
    prior, nodes, stored = posterior.prior, posterior.nodes, posterior.sites
    design = dense_design(prior.structure, rows)
    atoms = np.stack([written_out(prior.structure, matrix) for matrix in stored.precisions])
    means, second = [], 0
    for weight, theta, blend in zip(nodes.weights, nodes.thetas, nodes.blends, strict=True):
        penalty, centre = dense_prior(prior, theta)
        precision = np.tensordot(blend[: len(atoms)], atoms, 1) + penalty
        covariance = np.linalg.inv(precision)
        pull = blend @ stored.gradients - penalty @ (stored.centre - centre)
        means.append(stored.centre + covariance @ pull)
        if stored.leaning is not None:
            combinations, dense = stored.leaning.combinations, slice(layout.n_dense)
            links = covariance[:, dense] @ combinations.T
            variances = np.diag(combinations @ links[dense])
            squares = np.minimum(stored.leaning.skewness**2 * variances, 0.81)
            covariance = covariance + links * squares / 2 / variances @ links.T
        if stored.skews is not None:
            at = np.arange(len(pull))[prior.structure.tiers[0].span]
            skewness = blend[: len(atoms)] @ stored.skews / precision[at, at] ** 1.5
            covariance[at, at] += np.minimum(skewness**2, 0.81) / 2 / precision[at, at]
        second = second + weight * (covariance + np.outer(means[-1], means[-1]))
    mean = nodes.weights @ means
    covariance = second - np.outer(mean, mean)

    linear, _ = posterior.linear(rows)
    close(linear.mean, design @ mean + rows.offset)
    close(posterior.linear_mean(rows), linear.mean)
    close(linear.sd**2, np.einsum("ij,jk,ik->i", design, covariance, design))
    close(posterior.fixed().mean, layout.to_beta @ mean[:2])
    close(
        posterior.fixed().sd ** 2, np.diag(layout.to_beta @ covariance[:2, :2] @ layout.to_beta.T)
    )
    for f, factor in enumerate(layout.groups):
        basis = factor.covariances[0].basis
        at = [effect.start for effect in prior.structure.of_factor(f)[: len(basis)]]
        close(posterior.group_effects(f)[0].mean[0], basis[0] @ mean[at])
        close(
            posterior.group_effects(f)[0].sd[0] ** 2,
            basis[0] @ covariance[np.ix_(at, at)] @ basis[0],
        )

    levels = [np.arange(factor.n_levels) for factor in layout.groups]
    draws = posterior.draw(8000, np.random.default_rng(0), levels).linear(rows, layout.transform)
    assert np.abs((draws.mean(0) - linear.mean) / linear.sd).max() < 0.06
    assert_allclose(draws.std(0), linear.sd, rtol=0.06)


@every_kind
def test_a_batch_equals_its_members(kind):
    rng = np.random.default_rng(6)
    layout, rows = random_design(kind, rng)
    prior = Prior(layout, Priors(), mean_field=False)
    structure, start = prior.structure, first_precision(prior.structure, rows)
    precisions, _ = prior.variances.evaluate(rng.normal(-0.5, 0.5, (3, prior.variances.size)))
    covariances = prior.factorise(np.stack([start] * 3), precisions).covariance()
    means, log_kappas = rng.normal(0, 0.3, (3, structure.n_coefficients)), np.array([-1.0, 0.5, 4])
    source, block = MemorySource(structure, rows), Block(structure, rows)
    batch = source.sums(Request(sites.polya_gamma, log_kappas, means, covariances))
    variances = Projection(structure, means, covariances).variances(block, block.raw())
    for i in range(3):
        covariance = prior.factorise(start.copy(), precisions[i]).covariance()
        one = source.sums(Request(sites.polya_gamma, np.array(log_kappas[i]), means[i], covariance))
        close(
            variances[i], Projection(structure, means[i], covariance).variances(block, block.raw())
        )
        close(batch.precision[i], one.precision)
        close(batch.gradient[i], one.gradient)
        close(batch.value[i, 0], one.value[0])


def test_blocks_add_up_to_one_pass():
    layout, rows = random_design("nested and crossed", np.random.default_rng(7))
    structure, copies = Structure(layout), 1000
    repeated = rows[np.tile(np.arange(len(rows)), copies)]
    close(first_precision(structure, repeated) / copies, first_precision(structure, rows))


@pytest.mark.parametrize("kind", list(KINDS)[1:])
def test_sums_survive_new_levels_even_where_the_chain_changes(kind):
    layout, rows = random_design(kind, np.random.default_rng(8))
    factors = list(layout.groups)
    last, more = factors[-1], 40
    within = {f: np.append(parents, np.zeros(more, int)) for f, parents in last.within.items()}
    factors[-1] = replace(last, n_levels=last.n_levels + more, within=within)
    old, new = Structure(layout), Structure(replace(layout, groups=tuple(factors)))
    close(Growth(old, new).matrix(first_precision(old, rows)), first_precision(new, rows))
    mean = np.random.default_rng(9).normal(size=old.n_coefficients)
    close(dense_design(new, rows) @ Growth(old, new).vector(mean), dense_design(old, rows) @ mean)


@pytest.mark.parametrize(
    ("levels", "says"), [((9000, 8000), "8,007 dense"), ((90000, 900), "90,000")]
)
def test_a_large_remainder_is_refused_with_its_size(levels, says):
    layout, _ = random_design("crossed", np.random.default_rng(0))
    factors = tuple(replace(f, n_levels=n) for f, n in zip(layout.groups, levels, strict=True))
    with pytest.raises(DataError, match=f"{says}.*Pool rare levels"):
        Structure(replace(layout, groups=factors))


def test_narrow_blocks_add_up_to_one_pass():
    layout, rows = random_design("none", np.random.default_rng(7))
    structure, copies = Structure(layout), 300
    repeated, size = rows[np.tile(np.arange(len(rows)), copies)], structure.n_coefficients
    request = Request(
        sites.tight, np.array(0.7), np.linspace(0, 1, size), np.eye(size).ravel() / 50
    )
    many, one = (MemorySource(structure, some).sums(request) for some in (repeated, rows))
    for name in ("value", "gradient", "precision"):
        assert_allclose(getattr(many, name) / copies, getattr(one, name), rtol=1e-6)
