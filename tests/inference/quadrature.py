"""Poisson groups with a common intercept, whose posterior can be integrated on a grid."""

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import logsumexp, softmax

from countvi import Priors
from countvi.inference.mode import find_mode, first_position
from countvi.inference.settings import MAX_ITER, Settings
from countvi.model.partitions import InMemory
from countvi.passes.raw_basis import RawBasis
from countvi.passes.sources import Partitions
from countvi.passes.sums import Sweep
from tests.oracle import encoded

FORMULA, PRIORS = "y ~ 1 + (1 | g)", Priors(sigma_beta=2.0, s_sigma=1.0)
LEVELS = np.array([0.05, 0.5, 0.95])


def groups(count, mean=-0.3, sd=1.0):
    """A row for each."""
    rng = np.random.default_rng(1)
    return pd.DataFrame({"y": rng.poisson(np.exp(rng.normal(mean, sd, count))), "g": range(count)})


def log_likelihood(y, intercepts, sd):
    z, (counts, times) = np.linspace(-7, 7, 141), np.unique(y, return_counts=True)
    eta = (np.asarray(intercepts)[..., None] + sd * z)[..., None, :]
    each = counts[:, None] * eta - np.exp(eta) + stats.norm.logpdf(z) + np.log(z[1] - z[0])
    return (logsumexp(each, axis=-1) + stats.poisson.logpmf(counts, 1) + 1) @ times


def quantiles(y):
    """Of the intercept and of the log sd: (2, levels)."""
    grids = np.linspace(-4, 2, 121), np.linspace(-6, 2, 161)
    density = np.array([log_likelihood(y, grids[0], np.exp(each)) for each in grids[1]]).T
    density += stats.norm.logpdf(grids[0], 0, 2)[:, None]
    masses = softmax(density + stats.halfcauchy.logpdf(np.exp(grids[1])) + grids[1])
    margins = zip(grids, (masses.sum(1), masses.sum(0)), strict=True)
    return np.array([np.interp(LEVELS, own.cumsum() - own / 2, grid) for grid, own in margins])


def at_the_mode(formula, data, **options):
    prior, likelihood, rows = encoded(formula, data, **options)
    basis, settings = (
        RawBasis(prior.structure),
        Settings(likelihood, "refined", prior.priors, MAX_ITER),
    )
    elbo = settings.elbo(prior, Partitions(basis, InMemory(Sweep(basis, rows))))
    elbo.wants_skew = bool(prior.layout.groups)
    with np.errstate(all="ignore"):
        return elbo, find_mode(elbo, first_position(elbo), MAX_ITER), settings
