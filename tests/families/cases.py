"""Every family and every way of wrapping one, and each family's density from elsewhere."""

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

from countvi.families import FAMILIES, Family
from countvi.families.likelihood import Likelihood


class Geometric(Family):
    name = "geometric"

    def log_density(self, y, eta, log_kappa, trials):
        return y * eta - (y + 1) * np.logaddexp(0, eta)


EVERY_FAMILY = [*FAMILIES.values(), Geometric()]
EVERY_LIKELIHOOD = [
    Likelihood(family, zeros, truncated, dispersion)
    for family in EVERY_FAMILY
    for zeros, truncated in [(None, False), (None, True), ("zi", False), ("hurdle", False)]
    for dispersion in [False, True][: 1 + family.has_kappa]
]


def label(case):
    if isinstance(case, Family):
        return case.name
    return "-".join([case.family.name, *case.parts[1:], *["truncated"] * case.truncated])


def compois(mean, nu):
    counts = np.arange(int(200 + 60 * mean))

    def pmf(log_rate):
        return special.softmax(counts * log_rate - nu * special.gammaln(counts + 1))

    root = optimize.brentq(lambda x: pmf(x) @ counts - mean, -60, 20 * nu + 1, xtol=1e-15)
    return stats.rv_discrete(values=(counts, pmf(root)))


def reference(family, eta, log_kappa, trials):
    mean, kappa, p = np.exp(eta), np.exp(log_kappa), special.expit(eta)
    return {
        "poisson": lambda: stats.poisson(mean),
        "geometric": lambda: stats.nbinom(1, 1 - p),
        "negbin": lambda: stats.nbinom(kappa, kappa / (kappa + mean)),
        "negbin1": lambda: stats.nbinom(kappa * mean, kappa / (kappa + 1)),
        "compois": lambda: compois(mean, kappa),
        "binomial": lambda: stats.binom(trials, p),
        "betabinomial": lambda: stats.betabinom(trials, kappa * p, kappa * (1 - p)),
    }[family.name]()


def simulated(family, n=3000, seed=0, zi=False, hurdle=False, truncated=False, dispersion=False):
    """From SciPy's distributions, with 30 groups. x moves the mean, and z the zeros and κ."""
    rng = np.random.default_rng(seed)
    x, z, g = rng.integers(-2, 3, n) / 2, rng.integers(2, size=n), np.arange(n) % 30
    trials, has_trials = 12, "binomial" in family.name
    eta = 1.2 - 1.7 * has_trials + 0.5 * x + 0.4 * stats.norm.ppf((g + 0.5) / 30)
    log_kappa, y = 0.7 + 0.8 * z * dispersion, rng.random(n)
    for at in np.unique([eta, log_kappa], axis=1).T:
        own, known = (eta == at[0]) & (log_kappa == at[1]), reference(family, *at, trials)
        least = known.pmf(0) * (hurdle or truncated)
        y[own] = np.searchsorted(known.cdf(np.arange(200)), least + y[own] * (1 - least))
    y *= rng.random(n) > special.expit(z - 1.2) * (zi or hurdle)
    return pd.DataFrame({"y": y.astype(int), "x": x, "z": z, "g": g, "n": trials})
