"""The default method: the mixture, corrected by a short run of MCMC where it cannot be trusted.

A log-concave likelihood gives a posterior with one mode and light tails, which a bent Normal
follows. The others need not, so their fits are checked.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from countvi.inference.mcmc.sampler import OutOfWork, sample, slowest
from countvi.inference.mcmc.target import LONG_TAIL, Target
from countvi.inference.settings import Settings
from countvi.inference.stages import approximate, opened
from countvi.model.layout import Layout
from countvi.model.partitions import InMemory, Parts
from countvi.model.rows import Rows
from countvi.posterior.mixture import Mixture
from countvi.posterior.posterior import Posterior

# Many short chains share the cost of each call, and their spread measures their own mixing.
_CHAINS, _LENGTH = 32, 200
# Effective draws. With the fewer, the end of a 95% interval has a Monte Carlo error of 0.2 sd.
_WANTED, _LEAST_EFFECTIVE, _MOST_THINNING = 400, 200, 4
# Of a correction. The work is gradients times rows, and takes about ten seconds.
_MOST_ROWS, _MOST_COEFFICIENTS, _MOST_WORK = 10_000, 3_000, 3e8
# Of the nodes: the share whose sites may make no distribution, and how many must be effective.
_MOST_LOST, _FEWEST_NODES = 0.02, 50
_REMEDY = "Fit it with method='exact', or simplify the model's other parts."


def fit_refined(
    layout: Layout,
    rows: Parts[Rows],
    settings: Settings,
    on_pass: Callable[[], object] = lambda: None,
) -> Posterior:
    with opened(layout, rows, settings) as (prior, source):
        elbo = settings.elbo(prior, source, on_pass)
        fit, path, lost = approximate(elbo, settings)
        if settings.likelihood.is_log_concave or (cause := _doubt(fit, lost)) is None:
            return fit
        small = layout.starts[-1] <= _MOST_COEFFICIENTS
        if not (
            small
            and isinstance(source.sweeps, InMemory)
            and len(source.sweeps.part.rows) <= _MOST_ROWS
        ):
            return _warned(fit, f"The default method cannot be trusted here: {cause}. {_REMEDY}")
        target, rng = Target(elbo, source.sweeps.part, fit, path), np.random.default_rng(0)
        most = _MOST_WORK / (len(source.sweeps.part.rows) * settings.likelihood.family.cost)

        def on_sweep() -> None:
            elbo.count_pass()
            if target.n_gradients > most:
                raise OutOfWork

        try:
            out = sample(target, fit, (_CHAINS, _LENGTH), rng, on_sweep, _WANTED, _MOST_THINNING)
        except OutOfWork:
            return _warned(fit, f"The default method cannot be trusted here: {cause}. {_REMEDY}")
    name, effective = slowest(out)
    out = replace(out, record=replace(out.record, passes=elbo.passes, effective_nodes=effective))
    if effective >= _LEAST_EFFECTIVE:
        return out
    return _warned(
        out,
        f"The default method cannot be trusted here: {cause}, and a short run of MCMC gave {name} "
        f"only {effective:.0f} effective draws. {_REMEDY}",
    )


def _doubt(fit: Mixture, lost: float) -> str | None:
    directions, layout = fit.sites.directions, fit.layout
    if directions and np.abs(directions.skewness).max() > LONG_TAIL:
        dense = fit.prior.structure.skewable
        worst, covariance = np.abs(directions.skewness).argmax(), fit.dense_moments(dense)[1]
        to_beta = layout.to_beta[:, dense[dense < layout.n_fixed]]
        along = to_beta @ (covariance @ directions.combinations[worst])[: to_beta.shape[1]]
        name = layout.fixed_names[np.abs(along / fit.fixed().sd).argmax()]
        return f"the posterior of {name} is far from Normal"
    if not fit.record.converged and fit.record.reason != "iterations":
        return "its ascent stalled"
    if lost > _MOST_LOST or fit.record.effective_nodes < _FEWEST_NODES < fit.record.nodes / 2:
        return "the likelihood is far from Normal at some values of the variances"
    return None


def _warned(posterior: Posterior, message: str) -> Posterior:
    record = posterior.record
    return replace(posterior, record=replace(record, warnings=(*record.warnings, message)))
