"""The simulated data sets that the benchmarks share."""

import numpy as np
import pandas as pd
from scipy.stats import norm

ADDITIVE = "y ~ s(x1, k=17) + s(x2, k=17)"


def counts(rng, eta, kappa):
    return rng.poisson(rng.gamma(kappa, np.exp(eta) / kappa))


def additive_truth(x1, x2):
    """Section 5.1 of Murru and Wand (2026)."""
    bumps = 0.4 * norm.pdf(x2, 0.38, 0.08) + 0.08 * norm.pdf(x2, 0.75, 0.03)
    return np.cos(4 * np.pi * x1) + 2 * x1 + bumps - 1.02 * x2 + 0.018 * x2**2


def additive(n, seed):
    rng = np.random.default_rng(seed)
    x1, x2 = rng.random((2, n))
    return pd.DataFrame({"y": counts(rng, additive_truth(x1, x2), 3.8), "x1": x1, "x2": x2})


def stream_truth(x):
    """Section 5.2 of Murru and Wand (2026)."""
    peaks = 0.3 * norm.pdf(x, 0.2, 0.08) + 0.4 * norm.pdf(x, 0.45, 0.08)
    return peaks - 0.3 * norm.pdf(x, 0.65, 0.23)


def stream(n, kappa, seed):
    rng = np.random.default_rng(seed)
    x = rng.random(n)
    return pd.DataFrame({"y": counts(rng, stream_truth(x), kappa), "x": x})


def slopes(groups, seed, size=10, correlation=0.0, curve=0.0):
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(groups), size)
    x, z, t = *rng.normal(size=(2, len(g))), rng.random(len(g))
    first, second = rng.normal(size=(2, groups))
    slope = 0.3 * (correlation * first + np.sqrt(1 - correlation**2) * second)
    rest = curve * np.sin(2 * np.pi * t) if curve else -0.2 * z
    eta = 1 + 0.6 * first[g] + (0.3 + slope[g]) * x + rest
    return pd.DataFrame({"y": counts(rng, eta, 4), "x": x, "z": z, "t": t, "g": g})


def crossed(n, seed, levels=(5000, 200)):
    rng = np.random.default_rng(seed)
    a, b, x = rng.integers(levels[0], size=n), rng.integers(levels[1], size=n), rng.normal(size=n)
    eta = 1 + 0.3 * x + rng.normal(0, 0.6, levels[0])[a] + rng.normal(0, 0.4, levels[1])[b]
    return pd.DataFrame({"y": counts(rng, eta, 4), "x": x, "a": a, "b": b})


def nested(schools, seed, classes=5, size=10):
    rng = np.random.default_rng(seed)
    room = np.repeat(np.arange(schools * classes), size)
    school, x, t = room // classes, rng.normal(size=len(room)), rng.random(len(room))
    groups = rng.normal(0, 0.5, schools)[school] + rng.normal(0, 0.3, schools * classes)[room]
    y = counts(rng, 1 + 0.3 * x + 0.5 * np.sin(2 * np.pi * t) + groups, 4)
    return pd.DataFrame({"y": y, "x": x, "t": t, "school": school, "class": room % classes})


def grouped(seed, groups, size, mean, kappa, sd):
    """y ~ x + f + (1 | g), with effects 0.3 for x and -0.4 for f."""
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(groups), size)
    x, f = rng.normal(size=len(g)), rng.integers(2, size=len(g))
    intercept = np.log(mean) + 0.2 - (0.3**2 + sd**2) / 2
    eta = intercept + 0.3 * x - 0.4 * f + rng.normal(0, sd, groups)[g]
    data = pd.DataFrame({"y": counts(rng, eta, kappa), "x": x, "f": f, "g": g})
    return data, {"Intercept": intercept, "x": 0.3, "f": -0.4}
