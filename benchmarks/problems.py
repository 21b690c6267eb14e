"""Random problems for the stress test."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.special import expit

from countvi.families import FAMILIES
from countvi.families.likelihood import Likelihood

SMOOTHS = ["", "", "s(t, k=8)", "s(t, k=17)", "s(t, by=f, k=6)"]
GROUPS = ["", "", "(1 | g)", "(1 | g)", "(1 + x | g)", "(1 | g) + (1 | h)", "(1 | h/g)"]
PARTS = ["~ 1", "~ 1", "~ x", "~ f", "~ x + (1 | g)", "~ s(t, k=6)"]


@dataclass
class Problem:
    formula: str
    family: str
    data: pd.DataFrame
    mean: float
    kappa: float
    options: dict = field(default_factory=dict)
    eta: np.ndarray | None = None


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
    return Problem(formula, family, pd.DataFrame(columns), mean, kappa, eta=eta)


def wider_problem(seed):
    """The same designs, with any family, extra zeros, truncation or dispersion model, but never
    what `problem` covers. A third of the inflated ones have no inflation."""
    case, rng = problem(seed), np.random.default_rng([seed, 1])
    data, family = case.data, FAMILIES[rng.choice(list(FAMILIES))]
    x, n, options = data.x.to_numpy(), len(data), {}
    dispersion = family.has_kappa and rng.random() < 0.3
    is_plain = family.name in ("negbin", "poisson") and not dispersion
    zeros = rng.choice(["zi", "zi", "hurdle", "truncated", *[""] * (2 - 2 * is_plain)])
    eta, trials = case.eta + np.log(case.mean / np.exp(case.eta).mean()), np.ones(n)
    if family.has_trials:
        eta, trials = case.eta + rng.uniform(-4, 2), rng.integers(3, rng.choice([6, 50, 5000]), n)
        options["trials"] = "n"
    # ν from 0.2 to 6 spans what κ from 0.05 to 1e4 does elsewhere.
    log_kappa = np.log(case.kappa) if family.name != "compois" else 0.28 * np.log(case.kappa) - 0.77
    predictors = [eta, log_kappa + dispersion * rng.normal(0, 0.5) * x]
    likelihood = Likelihood(family, None, zeros in ("hurdle", "truncated"), family.has_kappa)
    y = likelihood.sample(trials, np.array(predictors), np.array(0.0), rng)
    if zeros in ("zi", "hurdle"):
        options[str(zeros)] = str(rng.choice(PARTS))
        zeta = rng.uniform(-3, 1.5) + rng.normal() * x * ("x" in options[zeros])
        y *= rng.random(n) > expit(zeta) * (zeros == "hurdle" or rng.random() < 2 / 3)
    if zeros == "truncated":
        options["truncated"] = True
    if dispersion:
        options["dispersion"] = str(rng.choice(PARTS[2:]))
    if not y.any() or (family.has_trials and (y == trials).all()):
        y[0] = 1  # or else there is no model to fit
    data = data.assign(y=y.astype(np.int64), n=trials)
    return Problem(case.formula, family.name, data, case.mean, case.kappa, options)
