"""Runs the chains: a warm-up that lasts as long as the fit needs correcting, and then the draws."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from countvi.arrays import Array
from countvi.inference.mcmc.chains import Chains
from countvi.inference.mcmc.target import Target
from countvi.inference.stages import piled
from countvi.posterior.mixture import Mixture
from countvi.posterior.sampled import Sampled

# The warm-up's windows double from this many draws. After the second, it ends with the first
# that changes no proposal much.
_FIRST_WINDOW, _FEWEST_SWEEPS, _MOST_WINDOWS = 120, 12, 6
# Sweeps are thinned until a kept draw is worth about this share of an independent one.
_WORTH, _MOST_THINNING = 1 / 3, 10
_FEWEST_KEPT = 4  # in a chain, for R-hat
_DRAWS_FOR_TAILS = 600  # in the last window, to learn a mixture from
_KAPPA_BINS = 200


def sample(
    target: Target,
    fit: Mixture,
    shape: tuple[int, int],
    rng: np.random.Generator,
    on_sweep: Callable[[], object],
    most_thinning: int = _MOST_THINNING,
) -> Sampled:
    """So many chains of so many draws. After Ctrl-C it returns those that it has, if any."""
    chains = Chains(target, shape[0], rng)
    thinning = min(_warm_up(chains, on_sweep), most_thinning)
    coefficients = np.empty((*shape, target.prior.pattern.size))
    thetas, log_kappas = np.empty((*shape, target.prior.size)), np.empty(shape)
    stats: list[dict[str, Array]] = []
    warnings: tuple[str, ...] = ()
    try:
        for at in range(shape[1]):
            for _ in range(thinning):
                on_sweep()
                latest = chains.sweep()
            coefficients[:, at], thetas[:, at] = chains.coefficients, chains.frame.thetas
            log_kappas[:, at] = chains.frame.log_kappas
            stats.append(latest | {"lp": chains.log_density})
    except KeyboardInterrupt:
        if len(stats) < _FEWEST_KEPT:
            raise
        warnings = (
            f"Sampling was interrupted, and the posterior rests on {shape[0] * len(stats):,} draws "
            f"of the {shape[0] * shape[1]:,} that were asked for.",
        )
    kept = [
        np.concatenate(a[:, : len(stats)])
        if len(stats) < shape[1]
        else a.reshape(shape[0] * shape[1], *a.shape[2:])
        for a in (coefficients, thetas, log_kappas)
    ]
    columns = {name: np.stack([each[name] for each in stats], axis=1).ravel() for name in stats[0]}
    atoms, given = fit.kappa_atoms, target.kappa.atoms
    if atoms is not None and given is None:
        atoms = np.exp(np.linspace(kept[2].min(), kept[2].max() + 1e-9, _KAPPA_BINS))
    record = replace(fit.record, converged=True, nodes=len(kept[2]), warnings=warnings)
    about = fit.prior, fit.likelihood, fit.method, fit.elbo, record, atoms
    out = Sampled(*about, shape[0], kept[0], kept[1], kept[2], columns)
    if given is not None and len(given) > 1 and out.kappa_probs is not None:
        return replace(
            out, record=replace(record, warnings=warnings + piled(given, out.kappa_probs))
        )
    return out


def _warm_up(chains: Chains, on_sweep: Callable[[], object]) -> int:
    """Returns the thinning that the last window calls for."""
    length = max(_FIRST_WINDOW // len(chains.noise), _FEWEST_SWEEPS)
    for window in range(_MOST_WINDOWS):
        snapshots = []
        for at in range(length):
            on_sweep()
            chains.sweep(learning_rate=1.5 / (1 + at / 4) ** 0.75)
            snapshots.append(chains.snapshot())
        sample = np.array(snapshots)[length // 4 :]
        # The last window changes nothing, so that the steps' lengths still suit the proposals.
        if window == _MOST_WINDOWS - 1:
            break
        few = chains.target.tails is not None and len(sample) * len(chains.noise) < _DRAWS_FOR_TAILS
        if not (chains.adapt(sample) or window == 0 or few):
            break
        length *= 2
    sample = sample - sample.mean((0, 1))
    lagged = (sample[1:] * sample[:-1]).mean((0, 1)) / (sample**2).mean((0, 1))
    slowest = min(np.nan_to_num(lagged, nan=1.0).max(initial=0), 0.99)
    return max(round((1 + slowest) / (1 - slowest) * _WORTH), 1)
