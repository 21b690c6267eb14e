"""The variances of curves by level, one at a time and in closed form.

Raising the precision λ of one block by δ changes the frozen evidence by a sum over the eigenvalues
s of that block's posterior covariance, and the posterior mean's components m along them:
-½ Σ log(1 + δ s) - ½ Σ δ m² / (1 + δ s). So one factorisation gives every curve's whole profile.
"""

import numpy as np

from countvi.arrays import Array
from countvi.penalties.independent import Independent
from countvi.penalties.prior import Prior

# In log sd. They reach past a drop of 9 on both sides for a curve with no signal, and are fine
# enough near the mode for one with some hundreds of degrees of freedom.
FINE_MOVES = 0.4 * np.sinh(np.arange(-63, 55) / 15)
MOVES = FINE_MOVES[::3]  # enough for an integral, though not for the end of an interval
_MASSES = np.gradient(MOVES)


def own_information(prior: Prior, theta: Array, mean: Array, covariance: Array) -> Array:
    """The average information about each separable parameter, and zero for the others."""
    out = np.zeros(prior.size)
    for penalty, span in prior.separable:
        effects, blocks = _blocks(prior, penalty, mean, covariance)
        precisions = np.exp(-2 * theta[span])
        explained = np.vecdot(effects, (blocks @ effects[..., None])[..., 0])
        out[span] = 2 * precisions * (np.vecdot(effects, effects) - precisions * explained)
    return out


def rises(
    prior: Prior, theta: Array, mean: Array, covariance: Array, moves: Array = MOVES
) -> Array:
    """The change in log density at each of `moves` of each separable parameter alone:
    (batch..., parameters, moves)."""
    out = []
    for penalty, span in prior.separable:
        effects, blocks = _blocks(prior, penalty, mean, covariance)
        own, precisions = theta[..., span], np.exp(-2 * theta[..., span, None])
        scales, axes = np.linalg.eigh(np.nan_to_num(blocks))
        shares = np.clip(scales * precisions, 0, 1)[..., None, :]
        squares = precisions * (effects[..., None, :] @ axes)[..., 0, :] ** 2
        ratios = 1 - shares + np.exp(-2 * moves)[:, None] * shares
        pulls = (squares[..., None, :] / ratios).sum(-1)
        fit = np.log(ratios).sum(-1) + np.expm1(-2 * moves) * pulls
        moved = penalty.log_densities(own[..., None, :] + moves[:, None]).swapaxes(-1, -2)
        out.append(moved - penalty.log_densities(own)[..., None] - fit / 2)
    return np.concatenate(out, axis=-2)


def log_integral(changes: Array) -> Array:
    """Of the density over all separable parameters, given their `rises`."""
    peaks = changes.max(-1, keepdims=True)
    return (np.log(np.exp(changes - peaks) @ _MASSES) + peaks[..., 0]).sum(-1)


def _blocks(
    prior: Prior, penalty: Independent, mean: Array, covariance: Array
) -> tuple[Array, Array]:
    count, pattern = penalty.n_terms, prior.pattern
    first, size = int(prior.structure.positions[penalty.members[0]]), len(penalty.members) // count
    cell, batch = int(pattern.diagonal[first]), mean.shape[:-1]
    effects = mean[..., first : first + count * size].reshape(*batch, count, size)
    return effects, covariance[..., cell : cell + count * size**2].reshape(
        *batch, count, size, size
    )
