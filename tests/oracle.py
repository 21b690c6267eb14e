"""Small models of every structure, and slow dense versions of what the engine does with them."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import null_space
from threadpoolctl import threadpool_limits

from countvi import Priors
from countvi.design import learn
from countvi.linalg.structure import Sparsity
from countvi.options import likelihood_of
from countvi.penalties.prior import Prior

MODELS = {
    "fixed": ("y ~ x", {}),
    "bands": ("y ~ x + s(t, k=6) + s(x, by=f, k=5) + offset(x / 5)", {"weights": "w"}),
    "one grouping": ("y ~ x + (1 | g)", {"family": "poisson"}),
    "slopes": ("y ~ x + s(t, k=5) + (1 + x | g)", {"weights": "w"}),
    "nested": ("y ~ x + (1 + x | g) + (1 | top)", {}),
    "crossed": ("y ~ x + (1 | g) + (1 + x | h) + (1 | f)", {}),
    "sparse bands": ("y ~ x + s(t, by=top, k=4) + (1 | h)", {"family": "poisson"}),
    "walk": ("y ~ x + rw(day) + (1 | g)", {}),
    "trials": ("y ~ x + (1 | g)", {"family": "binomial", "trials": "n"}),
    "parts": ("y ~ s(t, k=5) + (1 | g)", {"zi": "~ x + (1 | h)", "dispersion": "~ s(x, k=4)"}),
}


def table(n=400, seed=0, n_g=48, n_h=40, n_top=12, mean=1.2):
    rng = np.random.default_rng(seed)
    g, h = (rng.permutation(n) % levels for levels in (n_g, n_h))
    x, t, day = rng.normal(size=n), rng.uniform(size=n), rng.integers(30, size=n)
    eta = mean + 0.3 * x + 0.4 * np.sin(5 * t + g % n_top)
    eta += rng.normal(0, 0.4, n_g)[g] + rng.normal(0, 0.3, n_h)[h]
    y = rng.poisson(np.exp(eta) * rng.gamma(8, 1 / 8, n))
    data = pd.DataFrame({"y": y, "x": x, "t": t, "day": day, "g": g, "h": h, "n": y + 1 + day})
    top, f = [f"r{level:02}" for level in g % n_top], rng.choice(["a", "b"], n)
    return data.assign(top=top, f=f, w=rng.integers(1, 4, n))


def encoded(formula, data, family="negbin", zi=None, dispersion=None, priors=None, **columns):
    """The prior, the likelihood and the rows."""
    likelihood = likelihood_of(family, "refined", False, zi, None, dispersion)
    parts = {"zi": zi, "hurdle": None, "dispersion": dispersion}
    with warnings.catch_warnings(action="ignore"):
        training = learn(formula, data, likelihood=likelihood, parts=parts, **columns)
    layout = training.design.layout
    prior = Prior(layout, priors or Priors(), Sparsity.of(layout, training.rows))
    return prior, likelihood, training.rows.part


@cache
def model(name):
    formula, options = MODELS[name]
    return encoded(formula, table(), **options)


def written_out(pattern, matrix):
    out, (rows, columns) = np.zeros((pattern.size, pattern.size)), pattern.coordinates()
    out[columns, rows] = matrix
    out[rows, columns] = matrix
    return out


def stored(pattern, square):
    return np.ascontiguousarray(square[(..., *pattern.coordinates())])


def inverse_given(square, zero_sums):
    """The covariance and the log determinant, where each set of coefficients sums to zero."""
    sums = [np.isin(np.arange(len(square)), own) * 1.0 for own in zero_sums]
    free = null_space(np.array(sums)) if sums else np.eye(len(square))
    inner = free.T @ square @ free
    return free @ np.linalg.solve(inner, free.T), np.linalg.slogdet(inner)[1]


def design_of(structure, rows):
    """(parts, rows, coefficients), in the solver's order."""
    layout, every = structure.layout, np.arange(len(rows))
    out, dense = np.zeros((len(layout.parts), len(rows), layout.starts[-1])), rows.raw().T
    dense = dense @ layout.transform
    for basis in (*layout.columns, *layout.bands):
        out[basis.part, :, basis.span] = dense[:, basis.span]
    for group, kind, start in zip(rows.groups, layout.groups, layout.starts, strict=False):
        for column, values in enumerate(group.values):
            out[kind.part, every, start + group.codes * kind.dimension + column] = values
    return out[..., np.argsort(structure.positions)]


@pytest.fixture(autouse=True, scope="module")
def one_blas_thread():
    """On a busy machine, BLAS's threads make small dense inverses thirty times slower."""
    with threadpool_limits(1, "blas"):
        yield
