"""Simulated data for the tests of whole fits."""

import numpy as np
import pandas as pd

from benchmarks.simulate import counts


def frame(n=300, seed=0, kappa=3.0, mean=4.0, groups=12):
    """Columns for every kind of term; y depends on x, t and g."""
    rng = np.random.default_rng(seed)
    x, t, g = rng.normal(size=n), rng.random(n), rng.permutation(np.arange(n) % groups)
    eta = np.log(mean) + 0.4 * x + 0.7 * np.sin(2 * np.pi * t) + rng.normal(0, 0.5, groups)[g]
    return pd.DataFrame(
        {
            "y": counts(rng, eta, kappa),
            "x": x,
            "t": t,
            "g": g,
            "z": rng.random(n),
            "e": rng.uniform(0.5, 2, n),
            "f": np.array(list("abc"))[np.arange(n) % 3],
            "h": rng.integers(5, size=n),
        }
    )


def log_kappa(fit):
    """Its posterior mean and sd."""
    atoms, masses = np.log(fit.kappa_pmf.index.to_numpy()), fit.kappa_pmf.to_numpy()
    return masses @ atoms, np.sqrt(masses @ (atoms - masses @ atoms) ** 2)


def linear(fit, data):
    """The posterior mean and sd of the linear predictor."""
    eta = fit._posterior.linear(fit._training.design.encode(data).rows)
    return eta.mean, eta.sd


def distance(fit, reference, data):
    """Between linear predictors, row by row, in the reference's posterior sds."""
    mean, sd = linear(reference, data)
    return np.abs(linear(fit, data)[0] - mean) / sd
