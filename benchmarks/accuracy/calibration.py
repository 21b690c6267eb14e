"""How often 95% intervals hold the truth, under the default priors."""

import warnings

import numpy as np
import pandas as pd

import countvi
from benchmarks import simulate

# Groups, rows a group, mean, κ, sd of the groups.
GROUPED = {
    "mean 0.2, groups of 8": (60, 8, 0.2, 2, 0.6),
    "mean 500, κ = 2": (25, 8, 500, 2, 0.5),
    "κ = 40": (30, 10, 30, 40, 0.5),
    "six groups": (6, 30, 5, 4, 0.5),
}
SETTINGS = ["additive", *GROUPED]
TAILS = [0.025, 0.975]


def simulated(setting, seed):
    """The formula, the data, the rows whose η is checked, and the truth by name."""
    if setting == "additive":
        data = simulate.additive(500, seed)
        eta = simulate.additive_truth(data.x1[:20], data.x2[:20])
        truth = {f"eta {i}": value for i, value in enumerate(eta)}
        return simulate.ADDITIVE, data, data[:20], truth | {"log kappa": np.log(3.8)}
    *_, kappa, sd = GROUPED[setting]
    data, truth = simulate.grouped(seed, *GROUPED[setting])
    return (
        "y ~ x + f + (1 | g)",
        data,
        data[:1],
        truth | {"log kappa": np.log(kappa), "log sd 1|g": np.log(sd)},
    )


def by_countvi(formula, data, rows):
    warnings.simplefilter("error", countvi.ConvergenceWarning)
    fit = countvi.glmm(formula, data)
    intervals = {name: ends.to_numpy() for name, ends in fit.conf_int().iterrows()}
    means = fit.get_prediction(rows).summary_frame()[["mean_ci_lower", "mean_ci_upper"]]
    intervals |= {f"eta {i}": ends for i, ends in enumerate(np.log(means.to_numpy()))}
    sds = np.log(fit.variance_components[["lower", "upper"]])
    intervals |= {f"log sd {name}": ends.to_numpy() for name, ends in sds.iterrows()}
    pmf = fit.kappa_pmf
    return intervals | {"log kappa": np.interp(TAILS, pmf.cumsum() - pmf / 2, np.log(pmf.index))}


def covered(setting, seed):
    warnings.simplefilter("ignore", countvi.DataWarning)
    *model, truth = simulated(setting, seed)
    intervals = by_countvi(*model)
    hits = pd.Series({k: float(intervals[k][0] <= v <= intervals[k][1]) for k, v in truth.items()})
    return hits.groupby(hits.index.str.replace(r"eta \d+", "η", regex=True), sort=False).mean()


def calibration(options):
    sets = options.repeats(200)
    for setting in SETTINGS:
        held = 100 * pd.DataFrame([covered(setting, seed) for seed in range(sets)]).mean()
        effects = held[~held.index.str.startswith("log ")]
        yield {
            "setting": setting,
            "data sets": sets,
            "least of the effects": effects.min(),
            "greatest": effects.max(),
            "κ": held["log kappa"],
            "sd of the groups": held.get("log sd 1|g"),
        }
