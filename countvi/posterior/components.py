"""Merges the posterior's many nodes into a few Normal components with the same moments.

Intervals for rows, curves and group effects need a covariance for every component, which would be
too much for every node.
"""

from dataclasses import dataclass

import numpy as np

from countvi.arrays import Array
from countvi.linalg.factor import Factor
from countvi.penalties.prior import Prior
from countvi.posterior.frozen_sites import FrozenSites, SkewDirections, condition, skewed_effects
from countvi.posterior.nodes import Nodes
from countvi.posterior.skewness import third_moment, widening

_MOST_COMPONENTS, _MOST_CELLS = 16, 20_000_000
# Where no log sd or log κ has a posterior sd over this, the covariance is all but linear in them,
# and that at their mean is the mean of the nodes' to 1%. It is used past this much work.
_PINNED, _LITTLE_WORK = 0.07, 1e6
N_VARIANTS = 8


@dataclass(frozen=True)
class Components:
    weights: Array  # (components,)
    means: Array  # (components, coefficients)
    covariances: Array  # (components, entries)
    log_kappas: Array  # (components,)
    thetas: Array  # (components, N_VARIANTS, θ): equally likely values, for unseen groups
    thirds: Array  # (coefficients,) what the skewness of levels adds to their third moments
    loadings: Array  # (directions, coefficients): a combination c has Σ (loadings c)³ more
    edf: Array  # (blocks,) of the penalised columns


def merge(prior: Prior, sites: FrozenSites, nodes: Nodes) -> Components:
    pattern, n_blocks = prior.pattern, len(prior.layout.blocks)
    points = np.column_stack([nodes.log_kappas, nodes.thetas])
    pinned = np.sqrt(nodes.weights @ (points - nodes.weights @ points) ** 2).max() < _PINNED
    pinned &= len(points) * prior.solver.work > _LITTLE_WORK
    most = 1 if pinned else int(np.clip(_MOST_CELLS // pattern.n_entries, 1, _MOST_COMPONENTS))
    clusters = _clusters(points, nodes.weights, most)
    of_groups = prior.is_sd & (np.arange(prior.size) >= n_blocks)
    out = Components(
        np.array([nodes.weights[members].sum() for members in clusters]),
        np.zeros((len(clusters), pattern.size)),
        np.zeros((len(clusters), pattern.n_entries)),
        np.zeros(len(clusters)),
        np.stack([_variants(nodes, members, of_groups) for members in clusters]),
        np.zeros(pattern.size),
        np.zeros((len(sites.directions.skewness) if sites.directions else 0, pattern.size)),
        np.array([float(block.size) for block in prior.layout.blocks]),
    )
    for at, members in enumerate(clusters):
        shares, means = nodes.weights[members] / out.weights[at], nodes.means[members]
        out.means[at], out.log_kappas[at] = shares @ means, shares @ nodes.log_kappas[members]
        out.covariances[at] = pattern.outer((means - out.means[at]) * np.sqrt(shares[:, None]))
        blends, thetas = nodes.blends[members], nodes.thetas[members]
        if pinned:
            blends, thetas, shares = (shares @ blends)[None], (shares @ thetas)[None], np.ones(1)
        for some, batch in condition(prior, sites, blends, thetas):
            own, weights = batch.factor.covariance(), shares[some] * out.weights[at]
            traces = prior.traces(own)[:, :n_blocks]
            out.edf[...] -= weights @ (traces * np.exp(-2 * thetas[some, :n_blocks]))
            if sites.skews is not None:
                levels = skewed_effects(prior.structure)[1]
                sds, skewness = sites.level_skewness(blends[some], batch.factor, levels)
                own[:, pattern.diagonal[levels]] += sds * sds * (widening(skewness) - 1)
                out.thirds[levels] += weights @ (third_moment(skewness) * sds * sds * sds)
            if sites.directions:
                loadings, wider = _skewed(sites.directions, batch.factor, shares[some])
                out.loadings[...] += out.weights[at] * loadings
                out.covariances[at] += wider
            out.covariances[at] += shares[some] @ own
    return out


def _skewed(directions: SkewDirections, factor: Factor, shares: Array) -> tuple[Array, Array]:
    """The nodes' part of `Components.loadings`, and what the skewness adds to their covariance."""
    pattern, (units, skewness) = factor.pattern, directions.at(factor)
    out, wider = np.empty((units.shape[1], pattern.size)), np.zeros(pattern.n_entries)
    noise = np.zeros((len(units), pattern.size))
    for at, own in enumerate(skewness.T):
        noise[:, : pattern.corner_size] = units[:, at]
        loadings = factor.backward(noise)
        wider += pattern.outer(loadings * np.sqrt(shares * (widening(own) - 1))[:, None])
        out[at] = shares * np.cbrt(third_moment(own)) @ loadings
    return out, wider


def _clusters(points: Array, weights: Array, most: int) -> list[Array]:
    """Keep halving the cluster, along the parameter, with the most weighted spread."""

    def spread(members: Array) -> tuple[float, Array]:
        own = weights[members]
        away = points[members] - own @ points[members] / own.sum()
        # Rounded, so that ties fall the same way for equivalent data.
        each = np.round(own @ away**2, 10)
        return each.max(), away[:, each.argmax()] > 0

    clusters = [np.arange(len(points))]
    spreads = [spread(clusters[0])]
    while len(clusters) < most:
        widest = int(np.argmax([size for size, _ in spreads]))
        if spreads[widest][0] == 0:
            break
        members, (_, above) = clusters.pop(widest), spreads.pop(widest)
        clusters += [members[above], members[~above]]
        spreads += [spread(half) for half in clusters[-2:]]
    return clusters


def _variants(nodes: Nodes, members: Array, of_groups: Array) -> Array:
    """θ at equally spaced quantiles of the total group variance."""
    members = members[np.argsort(np.exp(2 * nodes.thetas[members][:, of_groups]).sum(-1))]
    cumulative = np.cumsum(nodes.weights[members])
    levels = (np.arange(N_VARIANTS) + 0.5) / N_VARIANTS
    return nodes.thetas[members[np.searchsorted(cumulative, levels * cumulative[-1])]]
