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
_BATCHES = 64  # whose means measure the mixing while the chains run
_TAIL = 0.05
_FEWEST_KEPT = 4  # in a chain, for R-hat
_DRAWS_FOR_TAILS = 600  # in the last window, to learn a mixture from
_KAPPA_BINS = 200


class OutOfWork(Exception):
    """From `on_sweep`: it ends the run, which is given up unless it has half of its draws."""


def sample(
    target: Target,
    fit: Mixture,
    shape: tuple[int, int],
    rng: np.random.Generator,
    on_sweep: Callable[[], object],
    wanted: float,
    most_thinning: int,
) -> Sampled:
    """So many chains of so many draws. While fewer than `wanted` are effective, the run is doubled
    and every other draw dropped. After Ctrl-C it returns the draws that it has, if any."""
    chains, thinning, n_kept = Chains(target, shape[0], rng), 1, 0
    _warm_up(chains, on_sweep)
    kept: dict[str, Array] = {}
    try:
        while True:
            for _ in range(thinning):
                on_sweep()
                latest = chains.sweep()
            latest |= {"lp": chains.log_density, "coefficients": chains.coefficients}
            latest |= {"thetas": chains.chart.thetas, "log_kappas": chains.chart.log_kappas}
            kept = kept or {k: np.empty((*shape, *v.shape[1:]), v.dtype) for k, v in latest.items()}
            for name, values in latest.items():
                kept[name][:, n_kept] = values
            if (n_kept := n_kept + 1) == shape[1]:
                out = _sampled(target, fit, kept, n_kept)
                if thinning >= most_thinning or slowest(out)[1] >= wanted:
                    return out
                thinning, n_kept = 2 * thinning, 0
                for values in kept.values():
                    values[:, : shape[1] // 2] = values[:, 1::2]
                n_kept = shape[1] // 2
    except OutOfWork:
        if n_kept < shape[1] // 2:
            raise
        return _sampled(target, fit, kept, n_kept)
    except KeyboardInterrupt:
        if n_kept < _FEWEST_KEPT:
            raise
        message = (
            f"Sampling was interrupted, and the posterior rests on {shape[0] * n_kept:,} draws of "
            f"the {shape[0] * shape[1]:,} that were asked for."
        )
        return _sampled(target, fit, kept, n_kept, message)


def slowest(posterior: Sampled) -> tuple[str, float]:
    """The parameter with the fewest effective draws, in its rank or in a tail, by batch means."""
    names, values = posterior.parameters()
    ordered = np.sort(values, axis=0)
    ranks = np.array(
        [own.searchsorted(x) for own, x in zip(ordered.T, values.T, strict=True)]
    ) / len(values)
    series = np.array([ranks, ranks < _TAIL, ranks > 1 - _TAIL]).reshape(
        3, len(names), posterior.n_chains, -1
    )
    pieces = max(min(_BATCHES // posterior.n_chains, series.shape[-1] // 2), 1)
    series = series[..., : series.shape[-1] // pieces * pieces].reshape(
        3, len(names), posterior.n_chains * pieces, -1
    )
    effective = series.shape[2] * series.var((2, 3)) / series.mean(3).var(2, ddof=1)
    effective = np.nan_to_num(effective, nan=len(values)).min(0)
    return names[effective.argmin()], float(effective.min())


def _sampled(
    target: Target, fit: Mixture, kept: dict[str, Array], length: int, *warnings: str
) -> Sampled:
    stats = {name: x[:, :length].reshape(len(x) * length, *x.shape[2:]) for name, x in kept.items()}
    coefficients, thetas, log_kappas = map(stats.pop, ("coefficients", "thetas", "log_kappas"))
    atoms, given = fit.kappa_atoms, target.kappa.atoms
    if atoms is not None and given is None:
        atoms = np.exp(np.linspace(log_kappas.min(), log_kappas.max() + 1e-9, _KAPPA_BINS))
    record = replace(fit.record, converged=True, nodes=len(log_kappas), warnings=warnings)
    about = fit.prior, fit.likelihood, fit.method, fit.elbo, record, atoms
    out = Sampled(*about, len(kept["lp"]), coefficients, thetas, log_kappas, stats)
    if given is not None and len(given) > 1 and out.kappa_probs is not None:
        return replace(
            out, record=replace(record, warnings=warnings + piled(given, out.kappa_probs))
        )
    return out


def _warm_up(chains: Chains, on_sweep: Callable[[], object]) -> None:
    length = max(_FIRST_WINDOW // len(chains.noise), _FEWEST_SWEEPS)
    for window in range(_MOST_WINDOWS):
        snapshots = []
        for at in range(length):
            on_sweep()
            chains.sweep(learning_rate=1.5 / (1 + at / 4) ** 0.75)
            snapshots.append(chains.snapshot())
        sample = np.array(snapshots)[length // 4 :]
        few = chains.target.tails is not None and len(sample) * len(chains.noise) < _DRAWS_FOR_TAILS
        # The last window changes nothing, so that the steps' lengths still suit the proposals.
        if window == _MOST_WINDOWS - 1 or not (chains.adapt(sample) or window == 0 or few):
            break
        length *= 2
