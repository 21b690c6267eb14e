"""Merges the posterior's many nodes into a few Normal components with the same moments.

Intervals for rows, curves and group effects need a covariance for every component, which would be
too much for every node.
"""

from dataclasses import dataclass

import numpy as np

from countvi.arrays import Array
from countvi.inference.algebra import Cholesky, sum_of_outer_products
from countvi.inference.frozen import Leaning, Quadratics, condition
from countvi.inference.nodes import Nodes
from countvi.inference.prior import Prior
from countvi.inference.skewed import third_moment, widening

_MOST_COMPONENTS = 16
_CELLS = 20_000_000
VARIANTS = 8


@dataclass(frozen=True)
class Merged:
    weights: Array  # (components,)
    means: Array  # (components, coefficients)
    covariances: Array  # (components, entries)
    log_kappas: Array  # (components,)
    thetas: Array  # (components, VARIANTS, θ): equally likely values, for unseen groups
    thirds: Array | None  # (levels,) what skewness adds to the first tier's third moments
    leans: Array  # (directions, coefficients): a combination c has a third moment of Σ (leans c)³
    edf: Array  # (blocks,) of the penalised columns


def merge(prior: Prior, sites: Quadratics, nodes: Nodes) -> Merged:
    structure, variances = prior.structure, prior.variances
    most = int(np.clip(_CELLS // max(structure.n_entries, 1), 1, _MOST_COMPONENTS))
    clusters = _clusters(nodes, most)
    means = np.zeros((len(clusters), structure.n_coefficients))
    covariances = np.zeros((len(clusters), structure.n_entries))
    n_blocks = len(structure.layout.blocks)
    edf = np.array([float(block.size) for block in structure.layout.blocks])
    thirds = None if sites.skews is None else np.zeros(sites.skews.shape[1])
    leans = np.zeros((len(sites.leaning.skewness) if sites.leaning else 0, means.shape[1]))
    for shift, covariance, members in zip(means, covariances, clusters, strict=True):
        weights, thetas = nodes.weights[members], nodes.thetas[members]
        shares = weights / weights.sum()
        for at, batch in condition(prior, sites, nodes.blends[members], thetas):
            own, shifts = batch.factor.covariance(), batch.factor.backward(batch.white)
            if (skewness := sites.skewness(nodes.blends[members[at]], batch.factor)) is not None:
                conditional = batch.factor.strips[0][:, 0] ** -2
                structure.strips(own)[0][:, 0] += conditional * (widening(skewness) - 1)
                thirds += weights[at] @ (third_moment(skewness) * conditional**1.5)
            if sites.leaning:
                leans += _lean(sites.leaning, batch.factor, shares[at], weights[at], covariance)
            shift += shares[at] @ shifts
            covariance += shares[at] @ own
            covariance += sum_of_outer_products(structure, shifts * np.sqrt(shares[at, None]))
            traces = prior.second_moments(np.zeros_like(shifts), own)[:, :n_blocks]
            edf -= weights[at] @ (traces * np.exp(-2 * thetas[at, :n_blocks]))
        covariance -= sum_of_outer_products(structure, shift[None])
    weights = np.array([nodes.weights[members].sum() for members in clusters])
    log_kappas = np.array([nodes.weights[m] @ nodes.log_kappas[m] for m in clusters]) / weights
    of_groups = variances.is_sd & variances.of_groups
    thetas = np.stack([_variants(nodes, members, of_groups) for members in clusters])
    return Merged(
        weights, means + sites.centre, covariances, log_kappas, thetas, thirds, leans, edf
    )


def _lean(
    leaning: Leaning, factor: Cholesky, shares: Array, weights: Array, covariance: Array
) -> Array:
    """Adds the nodes' widening to `covariance`, and returns their part of `Merged.leans`."""
    structure, (units, skewness) = factor.structure, leaning.at(factor)
    out = np.empty((units.shape[1], structure.n_coefficients))
    noise = np.zeros((len(units), structure.n_coefficients))
    for r, own in enumerate(skewness.T):
        noise[:, : structure.corner_size] = units[:, r]
        loadings, extra = factor.backward(noise), shares * (widening(own) - 1)
        covariance += sum_of_outer_products(structure, loadings * np.sqrt(extra[:, None]))
        out[r] = weights * np.cbrt(third_moment(own)) @ loadings
    return out


def _clusters(nodes: Nodes, most: int) -> list[Array]:
    """Keep halving the cluster, along the parameter, with the most weighted spread."""
    points = np.column_stack([nodes.log_kappas, nodes.thetas])

    def spread(members: Array) -> tuple[float, Array]:
        weights = nodes.weights[members]
        away = points[members] - weights @ points[members] / weights.sum()
        # Rounded, so that ties fall the same way for equivalent data.
        each = np.round(weights @ away**2, 10)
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
    levels = (np.arange(VARIANTS) + 0.5) / VARIANTS
    return nodes.thetas[members[np.searchsorted(cumulative, levels * cumulative[-1])]]
