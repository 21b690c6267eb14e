"""Small random designs at the level of arrays, and their dense equivalents."""

import numpy as np

from countvi.model.layout import Basis, Block, Covariance, GroupEffects, Layout, Part
from countvi.model.rows import Band, Membership, Rows

KINDS = {
    "none": [],
    "intercept": [("a", [1])],
    "slopes": [("a", [3])],
    "uncorrelated": [("a", [1, 1])],
    "crossed": [("a", [1]), ("b", [1])],
    "crossed slopes": [("a", [2]), ("b", [2, 1]), ("c", [1])],
    "nested": [("top", [1]), ("leaf", [1])],
    "deeply nested": [("top", [2]), ("leaf", [2]), ("middle", [1])],
    "nested and crossed": [("leaf", [1]), ("b", [2]), ("middle", [2])],
}
NESTING = ["leaf", "middle", "top"]


def random_design(kind, rng, n=90, weighted=True):
    leaf = rng.permutation(np.arange(n) % 12)
    codes = {"leaf": leaf, "middle": leaf % 6, "top": leaf % 2}
    for name, levels in (("a", 7), ("b", 4), ("c", 3)):
        codes[name] = rng.permutation(np.arange(n) % levels)
    names = [name for name, _ in KINDS[kind]]
    factors, groups = [], []
    for name, dimensions in KINDS[kind]:
        levels = codes[name].max() + 1
        above = NESTING[NESTING.index(name) + 1 :] if name in NESTING else []
        within = {
            names.index(p): np.arange(levels) % (codes[p].max() + 1) for p in above if p in names
        }
        factors.append(
            GroupEffects(name, levels, tuple(covariance(d, rng) for d in dimensions), within)
        )
        groups.append(Membership(codes[name], rng.normal(0.5, 0.5, (sum(dimensions), n))))
    columns = np.vstack([np.ones(n), rng.normal(size=n)]) / 2
    band = Band(rng.integers(0, 3, n), rng.random((4, n)) / 2, 6)
    bases = (Basis(0, 2),), (Basis(2, 6, rng.normal(size=(6, 5)) / 2),)
    blocks = (Block("s1", 3, 0.5), Block("s2", 2, 2.0))
    to_beta = np.triu(rng.normal(size=(2, 2))) + 3 * np.eye(2)
    layout = Layout(
        *bases, to_beta, np.array([2.0, 0]), 3.0, (Part("", 2),), blocks, tuple(factors)
    )
    y = rng.negative_binomial(2, 0.4, n).astype(float)
    weights = rng.integers(1, 4, n).astype(float) if weighted else None
    return layout, Rows(y, rng.normal(0, 0.3, n), weights, columns, (band,), tuple(groups))


def covariance(d, rng):
    pairs = tuple(f"p{i}" for i in range(d * (d - 1) // 2))
    basis = np.triu(rng.normal(size=(d, d)), 1) + np.diag(rng.uniform(0.5, 2, d))
    return Covariance(tuple(f"e{i}" for i in range(d)), pairs, basis)


def dense_design(structure, rows):
    """C, with a column for every coefficient."""
    design = np.zeros((len(rows), structure.n_coefficients))
    design[:, : structure.layout.n_dense] = rows.raw().T @ structure.layout.transform
    for effect in structure.effects:
        group = rows.groups[effect.factor]
        design[np.arange(len(rows)), effect.start + group.codes] = group.values[effect.column]
    return design


def dense_prior(prior, theta):
    """The default prior's precision and mean, from the covariance of each unit."""
    structure = prior.structure
    covariance, mean = 100 * np.eye(structure.n_coefficients), np.zeros(structure.n_coefficients)
    mean[: prior.n_fixed] = structure.layout.centre
    for c in prior.variances.components:
        root = c.root(theta)
        if c.factor is None:
            starts = np.array([c.first])
        else:
            starts = np.array([e.start for e in structure.of_factor(c.factor)[c.first :]])
        for unit in range(c.count):
            at = starts[: c.dimension] + unit
            covariance[np.ix_(at, at)] = root @ root.T
    return np.linalg.inv(covariance), mean
