"""Every family and every way of wrapping one, and each family's density from elsewhere."""

import numpy as np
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
