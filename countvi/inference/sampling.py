"""Draws of the coefficients, given draws of κ and the covariances."""

from dataclasses import dataclass

import numpy as np

from countvi.arrays import Array, Codes
from countvi.inference.frozen import Quadratics
from countvi.inference.hyper import HyperDraws
from countvi.inference.nodes import Nodes
from countvi.inference.prior import Prior
from countvi.inference.skewed import noise_like
from countvi.model.rows import Rows

_NOISE_CELLS = 2_000_000


@dataclass(frozen=True)
class Draws:
    """Joint draws; the first axis of every array is the draw."""

    kappa: Array
    sd: Array  # as reported, in the order of `Posterior.sd_names`
    corr: Array
    dense: Array  # on the internal basis
    levels: list[Codes]  # for each factor, the codes that `groups` holds
    groups: list[Array]  # for each factor (draws, dimension, levels), on the internal basis

    def linear(self, rows: Rows, transform: Array) -> Array:
        """η with its offset, (draws, rows), for rows whose levels are all among `levels`."""
        out = self.dense @ (transform.T @ rows.raw()) + rows.offset
        for group, levels, effects in zip(rows.groups, self.levels, self.groups, strict=False):
            at = np.searchsorted(levels, group.codes)
            out += np.einsum("jdn,dn->jn", effects.take(at, axis=-1), group.values)
        return out


def sample(
    prior: Prior,
    sites: Quadratics,
    nodes: Nodes,
    hyper: HyperDraws,
    kappa: Array,
    levels: list[Codes] | None,
    rng: np.random.Generator,
) -> Draws:
    structure, variances = prior.structure, prior.variances
    factors, n_dense = structure.layout.groups, structure.layout.n_dense
    levels = levels or []
    seen = [codes[codes < factor.n_levels] for codes, factor in zip(levels, factors, strict=False)]
    wanted: list[Codes] = [np.arange(n_dense)]
    wanted += [e.start + codes for f, codes in enumerate(seen) for e in structure.of_factor(f)]
    values = _coefficients(prior, sites, nodes, hyper.nodes, np.concatenate(wanted), rng)

    groups, start = [], n_dense
    for f, codes in enumerate(seen):
        shape = (len(kappa), factors[f].dimension, len(codes))
        known = values[:, start : start + shape[1] * shape[2]].reshape(shape)
        start += shape[1] * shape[2]
        if n_fresh := len(levels[f]) - len(codes):
            fresh = [
                _root(c.matrix(hyper.covariances))
                @ rng.standard_normal((len(kappa), c.dimension, n_fresh))
                for c in variances.components
                if c.factor == f
            ]
            known = np.concatenate([known, np.concatenate(fresh, axis=1)], axis=2)
        groups.append(known)
    return Draws(kappa, *variances.reported(hyper.covariances), values[:, :n_dense], levels, groups)


def _coefficients(
    prior: Prior,
    sites: Quadratics,
    nodes: Nodes,
    chosen: Array,
    wanted: Array,
    rng: np.random.Generator,
) -> Array:
    """The wanted coefficients in each draw. A node is factorised once for all of its draws."""
    structure, out = prior.structure, np.empty((len(chosen), len(wanted)))
    in_corner = wanted.max(initial=-1) < structure.corner_size
    width = structure.corner_size if in_corner else structure.n_coefficients
    step = max(1, _NOISE_CELLS // max(width, 1))
    for node in np.unique(chosen):
        precisions, _ = prior.variances.evaluate(nodes.thetas[node])
        blend = nodes.blends[node]
        factor = prior.factorise(blend[: len(sites.precisions)] @ sites.precisions, precisions)
        white = factor.forward(blend @ sites.gradients - prior.pull(precisions, sites.centre))
        skewness = None if in_corner else sites.skewness(blend, factor)
        lean = sites.leaning.at(factor) if sites.leaning else None
        draws = np.flatnonzero(chosen == node)
        for at in np.split(draws, np.arange(step, len(draws), step)):
            noise = rng.standard_normal((len(at), width))
            if skewness is not None:
                first = structure.tiers[0].span
                noise[:, first] = noise_like(noise[:, first], skewness)
            if lean is not None:
                corner, (units, leans) = noise[:, : structure.corner_size], lean
                along = corner @ units.T
                corner += (noise_like(along, leans) - along) @ units
            noise += white[:width]
            away = noise @ factor.inverse_root if in_corner else factor.backward(noise)
            out[at] = away[:, wanted] + sites.centre[wanted]
    return out


def _root(matrices: Array) -> Array:
    """A square root that survives a correlation rounded to ±1."""
    scales, axes = np.linalg.eigh(matrices)
    return axes * np.sqrt(np.maximum(scales, 0))[..., None, :]
