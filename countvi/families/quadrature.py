"""Sites by quadrature, for a likelihood whose Normal expectation has no closed form.

A row's (η, log κ, ζ) is its mean plus L z, with L the Cholesky factor of its covariance, and each
z has its own number of nodes. ζ, the logit of an extra zero, enters only for zeros. The gradient
and precision are the exact derivatives of that rule, so a short enough step always climbs.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from countvi.arrays import Array
from countvi.families.logistic import softplus
from countvi.numerics.compiler import inlined, kernel

# Gauss-Hermite rules, each up to the variance where the error in softplus nears 1e-6. Then
# trapezoids, whose nodes stay close enough on the predictor's scale not to step over its bend.
_MOST_VARIANCE = np.array([0.0, 1e-3, 0.05, 0.3, 1.0, 4.0, 16.0, 64.0, np.inf])
_RULES = [hermegauss(count) for count in (1, 2, 3, 5, 9, 20)]
_RULES += [(z, np.exp(-z * z / 2)) for z in (np.linspace(-6, 6, n) for n in (49, 97, 193))]
_STARTS = np.cumsum([0, *(len(nodes) for nodes, _ in _RULES)])
_TABLE = np.hstack([[nodes, weights / weights.sum()] for nodes, weights in _RULES])
_MOST_NODES = 5000  # of one row; past it, the longest rule gives way
_ROOM = 2 * _MOST_NODES  # nodes at a time, which stay in the cache
_ROWS = 2048
# Added to each variance, since second derivatives are differences of first ones across the nodes.
_JITTER, _LEAST_JITTER = 1e-10, 1e-16
WIDEST_LOG_KAPPA, LARGEST_ETA = 100.0, 300.0  # so that no product of them overflows


def quadrature_sites(
    terms: Callable[[Array, Array, Array, Array], Array],
    rows: Array,
    data: tuple[Array, ...],
    kappa_part: int,
    zero_part: int,
    bend: bool,
    sites: tuple[Array, Array, Array, Array],
) -> None:
    """Writes the sites of `rows`. `terms` is as `Family.derivatives`, `data` holds the arguments
    of `Likelihood.sites`, and a part that isn't there is 0."""
    nodes, zetas, parents = np.empty((4, _ROOM)), np.empty((3, _ROOM)), np.empty(_ROOM, np.int64)
    factors, plans = np.empty((_ROWS, 6)), np.empty((_ROWS, 5), np.int64)
    done, total = 0, len(rows) * len(data[-1])
    while done < total:
        n_rows, n_nodes, n_zetas = _expand(
            done, rows, *data, kappa_part, zero_part, bend, nodes, zetas[0], parents, factors, plans
        )
        y, eta, log_kappa, trials = nodes[:, :n_nodes]
        values = np.ascontiguousarray(terms(y, eta, log_kappa, trials))
        if n_zetas:
            _add_extra_zeros(values[0], parents[:n_zetas], zetas)
        _reduce(values, zetas, factors, plans[:n_rows], kappa_part, zero_part, *sites)
        done += n_rows


@inlined
def _rule(variance: float) -> int:
    rule = 1
    while variance > _MOST_VARIANCE[rule]:
        rule += 1
    return rule


@inlined
def _size(rule: int) -> int:
    return _STARTS[rule + 1] - _STARTS[rule]


@inlined
def _pivot(variance: float, explained: float) -> float:
    return np.sqrt(max(variance - explained, 1e-9 * variance) + _JITTER)


@kernel
def _expand(
    done: int,
    rows: Array,
    y: Array,
    trials: Array,
    mean: Array,
    covariance: Array,
    log_kappa: Array,
    k: int,
    z: int,
    bend: bool,
    nodes: Array,
    zetas: Array,
    parents: Array,
    factors: Array,
    plans: Array,
) -> tuple[int, int, int]:
    """Lays out as many rows as there is room for. Returns the rows, count nodes and ζ nodes."""
    b, place = done // len(rows), done % len(rows)
    row = node = zeta = 0
    while b < len(log_kappa) and row < len(plans):
        i = rows[place]
        l00 = np.sqrt(max(covariance[0, 0, b, i], 0.0) + max(_JITTER / (1 + y[i]), _LEAST_JITTER))
        l10 = l20 = l21 = 0.0
        l11, l22, r1, r2, centre = np.sqrt(_JITTER), 1.0, int(bend), 0, log_kappa[b]
        if k:
            l10, centre = covariance[k, 0, b, i] / l00, mean[k, b, i]
            l11 = _pivot(covariance[k, k, b, i], l10 * l10)
        if z and y[i] == 0:
            l20 = covariance[z, 0, b, i] / l00
            l21 = (covariance[z, k, b, i] - l20 * l10) / l11 if k else 0.0
            l22 = _pivot(covariance[z, z, b, i], l20 * l20 + l21 * l21)
            r2 = _rule(covariance[z, z, b, i])
        if k:
            r1 = _rule(covariance[k, k, b, i] + l21 * l21)
        r0 = _rule(l00 * l00 + l10 * l10 + l20 * l20)
        while _size(r0) * _size(r1) * _size(r2) > _MOST_NODES:
            longest = max(r0, r1, r2) - 1
            r0, r1, r2 = min(r0, longest), min(r1, longest), min(r2, longest)
        if max(node, zeta) + _size(r0) * _size(r1) * _size(r2) > len(zetas):
            break
        for j0 in range(_STARTS[r0], _STARTS[r0 + 1]):
            for j1 in range(_STARTS[r1], _STARTS[r1 + 1]):
                z0, z1 = _TABLE[0, j0], _TABLE[0, j1]
                shape = centre + l10 * z0 + l11 * z1
                nodes[0, node], nodes[3, node] = y[i], trials[i]
                nodes[1, node] = min(mean[0, b, i] + l00 * z0, LARGEST_ETA)
                nodes[2, node] = min(max(shape, -WIDEST_LOG_KAPPA), WIDEST_LOG_KAPPA)
                if r2:
                    middle = mean[z, b, i] + l20 * z0 + l21 * z1
                    for j2 in range(_STARTS[r2], _STARTS[r2 + 1]):
                        zetas[zeta], parents[zeta] = middle + l22 * _TABLE[0, j2], node
                        zeta += 1
                node += 1
        factors[row, 0], factors[row, 1], factors[row, 2] = l00, l10, l11
        factors[row, 3], factors[row, 4], factors[row, 5] = l20, l21, l22
        plans[row, 0], plans[row, 1], plans[row, 2], plans[row, 3], plans[row, 4] = b, i, r0, r1, r2
        row, place = row + 1, place + 1
        if place == len(rows):
            b, place = b + 1, 0
    return row, node, zeta


@kernel
def _add_extra_zeros(log_zero: Array, parents: Array, zetas: Array) -> None:
    """From ζ to log(exp ζ + P(0)), and the shares of that sum that are extra and ordinary."""
    for i in range(len(parents)):
        zetas[1, i] = log_zero[parents[i]]
    for i in range(len(parents)):
        zeta, ordinary = zetas[0, i], zetas[1, i]
        up, down, zetas[1, i], zetas[2, i] = softplus(zeta - ordinary)
        zetas[0, i] = zeta + down if zeta > ordinary else ordinary + up


@kernel
def _reduce(
    values: Array,
    zetas: Array,
    factors: Array,
    plans: Array,
    k: int,
    z: int,
    value: Array,
    gradient: Array,
    precision: Array,
    skew: Array,
) -> None:
    """With H the lower triangle of Σ w ∇ℓ zᵀ, and S the lower triangle of LᵀH mirrored, the
    precision is -L⁻ᵀ S L⁻¹. Third derivatives come from Stein's identity."""
    node = zeta = 0
    for row in range(len(plans)):
        b, i, r0, r1, r2 = plans[row, 0], plans[row, 1], plans[row, 2], plans[row, 3], plans[row, 4]
        l00, l10, l11 = factors[row, 0], factors[row, 1], factors[row, 2]
        l20, l21, l22 = factors[row, 3], factors[row, 4], factors[row, 5]
        m00, m11, m22 = 1 / l00, 1 / l11, 1 / l22
        m10, m21 = -l10 * m00 * m11, -l21 * m11 * m22
        m20 = -(l20 * m00 + l21 * m10) * m22
        square0, square1 = m00 * m00 + m10 * m10 + m20 * m20, m11 * m11 + m21 * m21
        total = g0 = g1 = g2 = h00 = h10 = h11 = h20 = h21 = h22 = t0 = t1 = t2 = 0.0
        for j0 in range(_STARTS[r0], _STARTS[r0 + 1]):
            for j1 in range(_STARTS[r1], _STARTS[r1 + 1]):
                z0, z1, weight = _TABLE[0, j0], _TABLE[0, j1], _TABLE[1, j0] * _TABLE[1, j1]
                # Over ζ: the log-likelihood, the extra share, and moments of the ordinary one.
                level, extra, share, first, second = values[0, node], 0.0, 1.0, 0.0, 0.0
                if r2:
                    level = share = 0.0
                    for j2 in range(_STARTS[r2], _STARTS[r2 + 1]):
                        z2, w = _TABLE[0, j2], _TABLE[1, j2]
                        level, extra = level + w * zetas[0, zeta], extra + w * zetas[1, zeta]
                        ordinary = w * zetas[2, zeta]
                        share, first = share + ordinary, first + ordinary * z2
                        second += ordinary * z2 * z2
                        zeta += 1
                d0, d1, d2 = weight * values[1, node], weight * values[2, node], weight * extra
                u0, u1 = m00 * z0 + m10 * z1, m11 * z1
                t0 += d0 * ((u0 * u0 - square0) * share + m20 * (2 * u0 * first + m20 * second))
                t1 += d1 * ((u1 * u1 - square1) * share + m21 * (2 * u1 * first + m21 * second))
                t2 += weight * (share - second)
                d0, d1 = d0 * share, d1 * share
                total, g0, g1, g2 = total + weight * level, g0 + d0, g1 + d1, g2 + d2
                h00, h10, h11 = h00 + d0 * z0, h10 + d1 * z0, h11 + d1 * z1
                h20, h21, h22 = h20 + d2 * z0, h21 + d2 * z1, h22 - weight * first
                node += 1
        s00, s11, s22 = l00 * h00 + l10 * h10 + l20 * h20, l11 * h11 + l21 * h21, l22 * h22
        s10, s20, s21 = l11 * h10 + l21 * h20, l22 * h20, l22 * h21
        a0, a1 = s00 * m00 + s10 * m10 + s20 * m20, s10 * m00 + s11 * m10 + s21 * m20
        a2, c1, c2 = s20 * m00 + s21 * m10 + s22 * m20, s11 * m11 + s21 * m21, s21 * m11 + s22 * m21
        value[0, b, i], gradient[0, b, i] = total, g0
        value[1, b, i], value[2, b, i] = (0.0, 0.0) if k else (g1, c1 * m11)
        precision[0, 0, b, i] = -(m00 * a0 + m10 * a1 + m20 * a2)
        # Two nodes cannot see a third derivative, which at their variance hardly matters.
        skew[0, b, i] = -t0 if r0 > 1 else 0.0
        if k:
            gradient[k, b, i], skew[k, b, i] = g1, -t1 if r1 > 1 else 0.0
            precision[k, k, b, i] = -(m11 * c1 + m21 * c2)
            precision[k, 0, b, i] = precision[0, k, b, i] = -(m11 * a1 + m21 * a2)
        if r2:
            gradient[z, b, i], skew[z, b, i] = g2, -t2 * m22 * m22 if r2 > 1 else 0.0
            precision[z, z, b, i] = -s22 * m22 * m22
            precision[z, 0, b, i] = precision[0, z, b, i] = -m22 * a2
            if k:
                precision[z, k, b, i] = precision[k, z, b, i] = -m22 * c2
