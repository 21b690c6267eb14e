"""The compiled pass, against one in NumPy on the design written out."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import countvi
from countvi.passes import design_matrix, sums
from countvi.passes.raw_basis import RawBasis
from countvi.passes.sources import Partitions
from countvi.passes.sums import Request, Sweep
from tests.oracle import MODELS, design_of, model, stored, table

every_model = pytest.mark.parametrize("name", MODELS)
LOG_KAPPAS = np.array([0.3, 2.0])


def point(prior):
    """Two means and covariances."""
    rng, size = np.random.default_rng(0), prior.pattern.size
    roots = rng.normal(0, 0.1 / size**0.5, (2, size, size))
    return rng.normal(0, 0.15, (2, size)), roots @ roots.mT


def numpy_pass(structure, likelihood, rows, means, covariances, log_kappas):
    design, ones = design_of(structure, rows), np.ones(len(rows))
    weights, trials = (ones if x is None else x for x in (rows.weights, rows.trials))
    eta = means @ design.mT + np.array([rows.offset, *rows.part_offsets])[:, None]
    spread = np.einsum("pbni,qni->pqbn", design[:, None] @ covariances, design)
    sites = likelihood.sites(rows.y, trials, eta, spread, log_kappas, True)
    constants = [likelihood.saturated(rows.y, k * ones) @ weights for k in log_kappas]
    value = (sites.value[:2] @ weights).T + constants
    gradient = ((sites.gradient * weights) @ design).sum(0)
    scaled = np.einsum("pqbn,qni->pbni", sites.precision * weights, design)
    return value, gradient, (design.mT[:, None] @ scaled).sum(0), sites.skew * weights


def assert_same(found, expected):
    for field in ("value", "gradient", "precision"):
        assert_allclose(getattr(found, field), getattr(expected, field), rtol=1e-6, atol=1e-6)


@every_model
def test_a_pass_agrees_with_numpy(name):
    prior, likelihood, rows = model(name)
    (means, covariances), sweep = point(prior), Sweep(RawBasis(prior.structure), rows)
    at = rows, means, covariances, LOG_KAPPAS
    value, gradient, precision, skews = numpy_pass(prior.structure, likelihood, *at)
    covariances = stored(prior.pattern, covariances)
    found = sweep.sums(Request(likelihood, LOG_KAPPAS, means, covariances, bend=True))
    assert_allclose(found.value[:, :2], value, rtol=1e-9, atol=1e-8)
    assert_allclose(found.gradient, gradient, atol=1e-7)
    assert_allclose(found.precision, stored(prior.pattern, precision), atol=1e-7)

    one = sweep.sums(Request(likelihood, np.array(0.3), means[0], covariances[0], skew=True))
    assert_allclose(one.gradient, gradient[0], rtol=1e-6, atol=1e-5)
    for at, (group, kind) in enumerate(zip(rows.groups, prior.layout.groups, strict=True)):
        z, member = group.values, np.eye(kind.n_levels)[group.codes]
        tensor = np.einsum("n,in,jn,nl,kn->ijlk", skews[kind.part, 0], z, z, member, z)
        upper = np.triu_indices(len(z))
        assert_allclose(one.skews[at][upper], tensor[upper], rtol=1e-5, atol=1e-5)


@every_model
def test_partitions_ranges_and_chunks_add_up_to_one_pass(name, monkeypatch):
    prior, likelihood, rows = model(name)
    (means, covariances), basis = point(prior), RawBasis(prior.structure)
    request = Request(likelihood, LOG_KAPPAS, means, stored(prior.pattern, covariances))
    whole = Sweep(basis, rows).sums(request)
    first, empty, last = (Sweep(basis, rows[at]) for at in np.s_[:37, :0, 37:])
    assert_same(first.sums(request) + empty.sums(request) + last.sums(request), whole)
    monkeypatch.setattr(sums, "_ROWS_A_RANGE", 90)
    monkeypatch.setattr(design_matrix, "_CHUNK_ROWS", (64, 64))
    assert_same(Sweep(basis, rows).sums(request), whole)


@every_model
def test_one_q_serves_a_batch_of_kappas(name):
    prior, likelihood, rows = model(name)
    (means, covariances), sweep = point(prior), Sweep(RawBasis(prior.structure), rows)
    request = Request(likelihood, LOG_KAPPAS, means[0], stored(prior.pattern, covariances[0]))
    batch = sweep.sums(request)
    for at, log_kappa in enumerate(LOG_KAPPAS):
        own = sweep.sums(replace(request, log_kappa=np.array(log_kappa)))
        assert_allclose(batch.precision[at], own.precision, atol=1e-7)
        assert_allclose(batch.value[at, :2], own.value[:2], rtol=1e-9, atol=1e-8)


@every_model
def test_the_samplers_gradient_is_a_pass_without_variance(name):
    prior, likelihood, rows = model(name)
    (means, covariances), sweep = point(prior), Sweep(RawBasis(prior.structure), rows)
    expected = numpy_pass(prior.structure, likelihood, rows, means, 1e-9 * covariances, LOG_KAPPAS)
    value, gradient = sweep.log_likelihood(likelihood, means, LOG_KAPPAS)
    assert_allclose(value + sweep.saturated(likelihood, LOG_KAPPAS)[0], expected[0][:, 0], 1e-6)
    assert_allclose(gradient, expected[1], rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize("method", ["refined", "convex"])
@pytest.mark.parametrize("formula", ["y ~ x", "y ~ s(t) + (1 | g)"])
def test_the_record_counts_every_pass(formula, method, monkeypatch):
    fold, folds = Partitions.fold, []

    def counted(source, function, combine):
        folds.append(getattr(function, "__name__", ""))
        return fold(source, function, combine)

    monkeypatch.setattr(Partitions, "fold", counted)
    fit = countvi.glmm(formula, table(mean=-1), method=method)
    assert fit.convergence.passes == len(folds) - folds.count("_size")
