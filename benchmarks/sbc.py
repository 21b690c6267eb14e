"""Simulation-based calibration of method="exact" (Talts et al., 2018).

Parameters are drawn from the prior, and counts given them. If the sampler is right, each true value
has a uniform rank among the posterior draws. Run: python -m benchmarks.sbc [replicates]
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import countvi

SIGMA_BETA, S_SIGMA, ATOMS = 0.7, 0.4, (1.0, 3.0, 10.0, 30.0)
PRIORS = countvi.Priors(SIGMA_BETA, S_SIGMA, kappa_atoms=ATOMS, kappa_probs=[1] * len(ATOMS))
MODELS = {  # the formula, rows and groups
    "smooth": ("y ~ s(x, k=6)", 80, 1),
    "sparse groups": ("y ~ x + (1 | g)", 60, 30),
    "correlated slopes": ("y ~ x + (1 + x | g)", 96, 12),
}
DRAWS, THINNING, BINS = 792, 8, 10  # 99 draws are kept, so there are 100 ranks
# Leaving data sets out by their counts alone changes no posterior, so ranks stay uniform.
MOST_COUNT = 10_000


def run(replicates=200, seed=0, models=tuple(MODELS)):
    """By model and parameter, the p-value of a chi-squared test that the ranks are uniform."""
    rng, figures = np.random.default_rng(seed), {}
    for name in models:
        formula, n, groups = MODELS[name]
        data = pd.DataFrame({"x": rng.uniform(-1, 1, n), "g": np.arange(n) % groups})
        # Any counts will do for the smooth's basis.
        training = countvi.glmm(formula, data.assign(y=rng.poisson(3, n)))._training
        ranks = pd.DataFrame([_ranks(formula, data, training, rng) for _ in range(replicates)])
        bins = ranks * BINS // (DRAWS // THINNING + 1)
        figures[name] = {
            parameter: float(stats.chisquare(np.bincount(own, minlength=BINS)).pvalue)
            for parameter, own in bins.items()
        }
        print(f"{name}: " + ", ".join(f"{k} p = {p:.3f}" for k, p in figures[name].items()))
    every = [p for own in figures.values() for p in own.values()]
    adjusted = min(min(every) * len(every), 1.0)
    print(f"{replicates} replicates. The least p-value, by Bonferroni's rule: {adjusted:.3f}")
    return {"replicates": replicates, "p_values": figures, "adjusted_p": adjusted}


def _ranks(formula, data, training, rng):
    truth, y = _simulated(data, training, rng)
    while not 0 < y.max() <= MOST_COUNT:
        truth, y = _simulated(data, training, rng)
    with warnings.catch_warnings(action="ignore"):  # of short chains, and of the end atoms
        options = {"method": "exact", "priors": PRIORS, "draws": DRAWS, "seed": rng}
        fit = countvi.glmm(formula, data.assign(y=y), progress=False, **options)
    names, draws = fit._posterior.parameters()
    draws = draws[::THINNING]
    tied = np.isclose(draws, truth, rtol=1e-12, atol=0)
    ranks = ((draws < truth) & ~tied).sum(0) + rng.integers(tied.sum(0) + 1)
    return dict(zip(names, ranks, strict=True))


def _simulated(data, training, rng):
    layout, x, g = training.design.layout, data["x"].to_numpy(), data["g"].to_numpy()
    beta, kappa = rng.normal(0, SIGMA_BETA, 2), rng.choice(ATOMS)
    columns = training.rows.part.raw().T @ layout.transform
    eta = columns[:, :2] @ np.linalg.solve(layout.to_beta, beta)
    variances = [abs(S_SIGMA * rng.standard_cauchy())]
    if layout.blocks:
        (block,) = layout.blocks
        eta += columns[:, 2:] @ rng.normal(0, variances[0] * block.unit, block.size)
    elif layout.groups[0].dimension == 1:
        eta += rng.normal(0, variances[0], g.max() + 1)[g]
    else:  # Huang and Wand (2013), with ν = 2
        omega = stats.invwishart.rvs(3, np.diag(4 * rng.gamma(0.5, S_SIGMA**2, 2)), 1, rng)
        effects, sds = rng.multivariate_normal([0, 0], omega, g.max() + 1), omega.diagonal() ** 0.5
        eta += effects[g, 0] + effects[g, 1] * x
        variances = [*sds, omega[0, 1] / sds.prod()]
    means = np.exp(np.minimum(eta, 30)) * rng.gamma(kappa, 1 / kappa, len(x))
    return np.array([*beta, *variances, kappa]), rng.poisson(means)


if __name__ == "__main__":
    run(*map(int, sys.argv[1:]))
