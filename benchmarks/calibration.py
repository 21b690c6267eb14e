"""How often 95% intervals hold the truth, under the default priors.

python -m benchmarks.calibration [--replications 400] [--nuts 0] [SETTING ...]

With --nuts N, the first N data sets are also fitted by NUTS, to show what exact inference covers.
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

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


def by_nuts(formula, data, rows):
    from benchmarks import nuts

    draws = nuts.sample(formula, data, draws=2000, warmup=500).marginals(rows)
    return {name: np.quantile(values, TAILS) for name, values in draws.items()}


def covered(fitter, setting, seed):
    warnings.simplefilter("ignore", countvi.DataWarning)
    *model, truth = simulated(setting, seed)
    intervals = fitter(*model)
    hits = pd.Series({k: float(intervals[k][0] <= v <= intervals[k][1]) for k, v in truth.items()})
    return hits.groupby(hits.index.str.replace(r"eta \d+", "η", regex=True), sort=False).mean()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("settings", nargs="*", default=SETTINGS)
    parser.add_argument("--replications", type=int, default=400)
    parser.add_argument("--nuts", type=int, default=0)
    arguments, table = parser.parse_args(), {}
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        for setting in arguments.settings:
            runs = [("countvi", by_countvi, arguments.replications)]
            if arguments.nuts:
                runs += [("countvi", by_countvi, arguments.nuts), ("NUTS", by_nuts, arguments.nuts)]
            for name, fitter, count in runs:
                hits = pd.DataFrame(pool.map(partial(covered, fitter, setting), range(count)))
                table[setting, name, count] = 100 * hits.mean()
    print(pd.DataFrame(table).T.round(1).to_string(na_rep=""))
