"""Random problems for the stress test."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

SMOOTHS = ["", "", "s(t, k=8)", "s(t, k=17)", "s(t, by=f, k=6)"]
GROUPS = ["", "", "(1 | g)", "(1 | g)", "(1 + x | g)", "(1 | g) + (1 | h)", "(1 | h/g)"]


@dataclass
class Problem:
    formula: str
    family: str
    data: pd.DataFrame
    mean: float
    kappa: float


def problem(seed):
    """n from 10 to 5,000, means from 0.01 to 1e5 and κ from 0.05 to 1e4, each log-uniform."""
    rng = np.random.default_rng(seed)

    def between(low, high):
        return np.exp(rng.uniform(np.log(low), np.log(high)))

    n, mean, kappa = int(between(10, 5000)), between(0.01, 1e5), between(0.05, 1e4)
    smooth, groups = rng.choice(SMOOTHS), rng.choice(GROUPS)
    levels = max(2, int(n / between(1.5, 50)))
    x, t = rng.normal(size=n), rng.random(n) ** rng.choice([1, 3])
    f, g, h = (rng.permutation(np.arange(n) % count) for count in (3, levels, min(5, n // 3)))
    eta = rng.normal(0, 0.5) * x + rng.normal(0, 0.5, 3)[f]
    if smooth:
        eta += rng.uniform(0, 1.5) * np.sin(rng.uniform(1, 10) * t + f * ("by=" in smooth))
    if groups:
        eta += rng.normal(0, rng.choice([0, 0.3, 1, 2]), levels)[g]
        eta += rng.normal(0, rng.choice([0, 0.5]), levels)[g] * x * ("x" in groups)
        eta += rng.normal(0, rng.choice([0, 0.5]), 5)[h] * ("h" in groups)
    y = rng.poisson(rng.gamma(kappa, mean * np.exp(eta) / np.exp(eta).mean() / kappa))
    y[0] += not y.any()  # with no positive count there is no model to fit
    columns = {"y": y, "x": x, "t": t, "f": np.array(list("abc"))[f], "g": g, "h": h}
    formula = " + ".join(term for term in ["y ~ x + f", smooth, groups] if term)
    family = "poisson" if rng.random() < 0.15 else "negbin"
    return Problem(formula, family, pd.DataFrame(columns), mean, kappa)
