"""Merges the posterior's many nodes into a few Normal components with the same moments.

Intervals for rows, curves and group effects need a covariance for every component, which would be
too much for every node.
"""

from dataclasses import dataclass

import numpy as np

from countvi.arrays import Array
from countvi.linalg.factor import Factor
from countvi.penalties.prior import Prior
from countvi.posterior.frozen_sites import (
    Conditionals,
    FrozenSites,
    SkewDirections,
    condition,
    over_nodes,
    skewed_effects,
)
from countvi.posterior.nodes import Nodes
from countvi.posterior.skewness import third_moment, widening

_MOST_COMPONENTS, _MOST_CELLS = 16, 20_000_000
# Past this much work, a component takes the covariance at its mean θ and κ, and not each node's.
# That is within 1% if it has no sd in them over `_PINNED`, where splitting then stops, and within
# a few percent up to `_NARROW`.
_LITTLE_WORK, _PINNED, _NARROW = 2e6, 0.07, 0.25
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


def merge(prior: Prior, sites: FrozenSites, nodes: Nodes, every_node: bool) -> Components:
    pattern, n_blocks = prior.pattern, len(prior.layout.blocks)
    points = np.column_stack([nodes.log_kappas, nodes.thetas])
    every_node |= len(points) * prior.solver.work < _LITTLE_WORK
    most = int(np.clip(_MOST_CELLS // pattern.n_entries, 1, _MOST_COMPONENTS))
    clusters, widths = _clusters(points, nodes.weights, most, 0 if every_node else _PINNED)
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
    used = []  # by factorisation: its component, its share of that, its blend and its θ
    for at, members in enumerate(clusters):
        shares, means = nodes.weights[members] / out.weights[at], nodes.means[members]
        out.means[at], out.log_kappas[at] = shares @ means, shares @ nodes.log_kappas[members]
        out.covariances[at] = pattern.outer((means - out.means[at]) * np.sqrt(shares[:, None]))
        blends, thetas = nodes.blends[members], nodes.thetas[members]
        if widths[at] < _NARROW and not every_node:
            blends, thetas, shares = (shares @ blends)[None], (shares @ thetas)[None], np.ones(1)
        used.append((np.full(len(shares), at), shares, blends, thetas))
    owners, shares, blends, thetas = map(np.concatenate, zip(*used, strict=True))
    directions = sites.directions
    if directions and directions.are_costly(pattern):
        middle = (np.mean(x, axis=0)[None] for x in (nodes.blends, nodes.thetas))
        (loadings,), (skewness,) = _loadings(directions, condition(prior, sites, *middle).factor)
        out.loadings[...] = np.cbrt(third_moment(skewness))[:, None] * loadings
        out.covariances[...] += pattern.outer(np.sqrt(widening(skewness) - 1)[:, None] * loadings)
        directions = None

    def read(some: slice, batch: Conditionals) -> tuple[slice, Factor, Array]:
        return some, batch.factor, batch.factor.covariance()

    for some, factor, own in over_nodes(read, prior, sites, blends, thetas):
        weights, traces = shares[some] * out.weights[owners[some]], prior.traces(own)[:, :n_blocks]
        out.edf[...] -= weights @ (traces * np.exp(-2 * thetas[some, :n_blocks]))
        if sites.skews is not None:
            levels = skewed_effects(prior.structure)[1]
            sds, skewness = sites.level_skewness(blends[some], factor, levels)
            own[:, pattern.diagonal[levels]] += sds * sds * (widening(skewness) - 1)
            out.thirds[levels] += weights @ (third_moment(skewness) * sds * sds * sds)
        if directions:
            loadings, skewness = _loadings(directions, factor)
            out.loadings[...] += np.einsum(
                "b,bd,bdn->dn", weights, np.cbrt(third_moment(skewness)), loadings
            )
            loadings *= np.sqrt(shares[some, None] * (widening(skewness) - 1))[..., None]
        for at in np.unique(owners[some]):
            mine = slice(*np.searchsorted(owners[some], [at, at + 1]))
            out.covariances[at] += shares[some][mine] @ own[mine]
            if directions:
                out.covariances[at] += pattern.outer(loadings[mine].reshape(-1, pattern.size))
    return out


def _loadings(directions: SkewDirections, factor: Factor) -> tuple[Array, Array]:
    """Each coefficient's covariance with each direction, and the direction's skewness."""
    units, skewness = directions.at(factor)
    noise = np.zeros((*skewness.shape, factor.pattern.size))
    noise[..., : units.shape[-1]] = units
    return factor.backward(noise), skewness


def _clusters(
    points: Array, weights: Array, most: int, enough: float
) -> tuple[list[Array], list[float]]:
    """Keep halving the cluster, along the parameter, with the most weighted spread, unless no
    cluster has an sd over `enough`. Each comes with its largest sd."""

    def spread(members: Array) -> tuple[float, Array, float]:
        own = weights[members]
        away = points[members] - own @ points[members] / own.sum()
        # Rounded, so that ties fall the same way for equivalent data.
        each = np.round(own @ away**2, 10)
        return each.max(), away[:, each.argmax()] > 0, np.sqrt(each.max() / own.sum())

    clusters = [np.arange(len(points))]
    spreads = [spread(clusters[0])]
    while len(clusters) < most and max(sd for _, _, sd in spreads) > enough:
        widest = int(np.argmax([size for size, _, _ in spreads]))
        members, (_, above, _) = clusters.pop(widest), spreads.pop(widest)
        clusters += [members[above], members[~above]]
        spreads += [spread(half) for half in clusters[-2:]]
    return clusters, [sd for _, _, sd in spreads]


def _variants(nodes: Nodes, members: Array, of_groups: Array) -> Array:
    """θ at equally spaced quantiles of the total group variance."""
    members = members[np.argsort(np.exp(2 * nodes.thetas[members][:, of_groups]).sum(-1))]
    cumulative = np.cumsum(nodes.weights[members])
    levels = (np.arange(N_VARIANTS) + 0.5) / N_VARIANTS
    return nodes.thetas[members[np.searchsorted(cumulative, levels * cumulative[-1])]]
