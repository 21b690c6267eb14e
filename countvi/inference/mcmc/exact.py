"""method="exact": the default fit, then MCMC in its coordinates, then the checks of the chains."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from numbers import Integral

import numpy as np

from countvi.arrays import Array
from countvi.errors import DataError
from countvi.inference.mcmc.sampler import sample
from countvi.inference.mcmc.target import Target
from countvi.inference.settings import MAX_ITER, Settings
from countvi.inference.stages import approximate, opened
from countvi.memory import check_memory
from countvi.model.layout import Layout
from countvi.model.partitions import InMemory
from countvi.model.rows import Rows
from countvi.posterior.sampled import Sampled

N_CHAINS, _FEWEST_DRAWS, _DRAWS = 4, 16, 4_000
MOST_STORED = 250_000_000  # numbers: 2 GB
_WANTED_SHARE, _MOST_THINNING = 1 / 6, 8  # of the draws, effective; and sweeps for each one kept
# The limits of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).
_LARGEST_RHAT, _LEAST_ESS = 1.01, 100 * N_CHAINS


def checked_draws(draws: int | None) -> int:
    if draws is None:
        return _DRAWS
    if isinstance(draws, bool) or not isinstance(draws, Integral) or draws < _FEWEST_DRAWS:
        raise ValueError(
            f"draws must be a whole number of at least {_FEWEST_DRAWS}, not {draws!r}."
        )
    return int(draws)


def fit_exact(
    layout: Layout,
    rows: InMemory[Rows],
    settings: Settings,
    draws: int,
    rng: np.random.Generator,
    on_pass: Callable[[], object] = lambda: None,
) -> Sampled:
    length, size = -(-draws // N_CHAINS), layout.starts[-1]
    what = f"A sample of {draws:,} draws of {size:,} coefficients"
    if draws * size > MOST_STORED:
        raise DataError(
            f"{what} is too large: at most {MOST_STORED:,} numbers (2 GB) are stored. Pass "
            f"draws={MOST_STORED // size} or fewer, or use the default method."
        )
    check_memory(8 * draws * size, what, "Pass a smaller draws=, or use the default method.")
    # The default fit only sets the coordinates, and a better one costs little beside the chains.
    settings = replace(settings, method="exact", max_iter=max(settings.max_iter, MAX_ITER))
    wanted = max(draws * _WANTED_SHARE, min(1.5 * _LEAST_ESS, 2 * draws * _WANTED_SHARE))
    with opened(layout, rows, settings) as (prior, source):
        assert isinstance(source.sweeps, InMemory)
        elbo = settings.elbo(prior, source, on_pass)
        fit, path, _ = approximate(elbo, settings)
        target = Target(elbo, source.sweeps.part, fit, path)
        posterior = sample(
            target, fit, (N_CHAINS, length), rng, elbo.count_pass, wanted, _MOST_THINNING
        )
    return _checked(replace(posterior, record=replace(posterior.record, passes=elbo.passes)))


def diagnose(values: Array, n_chains: int) -> Array:
    """R-hat, bulk ESS and tail ESS, a row each, of the columns of (draws, quantities)."""
    with warnings.catch_warnings(action="ignore"):
        import arviz

        tails = {} if arviz.__version__.startswith("0.") else {"prob": (0.05, 0.95)}
        each = (np.ascontiguousarray(column).reshape(n_chains, -1) for column in values.T)
        found = [
            (arviz.rhat(x), arviz.ess(x, method="bulk"), arviz.ess(x, method="tail", **tails))
            if np.ptp(x)
            else (1.0, x.size, x.size)
            for x in each
        ]
    return np.array(found, float).T


def _checked(posterior: Sampled) -> Sampled:
    names, values = posterior.parameters()
    names, values = [*names, "the log density"], np.column_stack([values, posterior.stats["lp"]])
    rhat, bulk, tail = np.nan_to_num(diagnose(values, posterior.n_chains), nan=np.inf)
    record, least = posterior.record, np.minimum(bulk, tail)
    record = replace(record, rhat=float(rhat.max()), ess_tail=float(tail.min()))
    record = replace(record, ess_bulk=float(bulk.min()), effective_nodes=float(bulk.min()))
    if rhat.max() > _LARGEST_RHAT or least.min() < _LEAST_ESS:
        message = (
            f"The chains have not mixed well enough: R-hat is {rhat.max():.3f} for "
            f"{names[rhat.argmax()]}, and {names[least.argmin()]} has {least.min():,.0f} effective "
            f"draws, where at most {_LARGEST_RHAT} and at least {_LEAST_ESS} are wanted. Raise "
            "draws=, or use tighter priors."
        )
        record = replace(record, converged=False, warnings=(*record.warnings, message))
    return replace(posterior, record=record)
