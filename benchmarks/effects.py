"""Times means and effects, and measures the error of their shortcuts for large data."""

import time
import tracemalloc
from functools import partial

import numpy as np
import pandas as pd

import countvi
from countvi.results.effects import scenarios

MODELS = {
    "fixed": ("y ~ f * x + z", 1, {}),
    "smooth, 1,000 groups": ("y ~ f + s(x) + z + (1 | g)", 1_000, {}),
    "smooth, groups of 10": ("y ~ f + s(x) + z + (1 | g)", None, {}),
    "curves by level": ("y ~ s(x, by=f) + z + (1 | g)", 1_000, {}),
    "zero-inflated": ("y ~ f + x + (1 | g)", 1_000, {"zi": "~ f + z"}),
    "hurdle": ("y ~ f + x + (1 | g)", 1_000, {"hurdle": "~ f + z"}),
}


def simulated(name, n):
    (formula, levels, options), rng = MODELS[name], np.random.default_rng(0)
    levels = levels or n // 10
    x, z, f, g = *rng.random((2, n)), rng.integers(4, size=n), rng.integers(levels, size=n)
    eta = 0.5 + 0.2 * f + np.sin(4 * x) + 0.3 * z + rng.normal(0, 0.5, levels)[g]
    y = rng.poisson(rng.gamma(4, np.exp(eta) / 4)) * (rng.random(n) > 0.3 * bool(options))
    data = pd.DataFrame({"y": y, "x": x, "z": z, "g": g, "f": np.array(list("abcd"))[f]})
    return countvi.glmm(formula, data, progress=False, **options)


def calls(fit):
    return {
        'means("f")': partial(fit.means, "f"),
        'means("x")': partial(fit.means, "x"),
        'effects("f")': partial(fit.effects, "f"),
        'effects("x")': partial(fit.effects, "x"),
    }


def measured(call):
    """Memory is traced in a second run, since tracing slows it."""
    start = time.process_time()
    call().summary_frame()
    seconds = time.process_time() - start
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return {"seconds": round(seconds, 3), "MB": round(peak / 1e6)}


def small(data):
    """CPU seconds and added MB on glmmTMB's salamanders."""
    table = {}
    for terms, zi in [
        ("spp + mined", None),
        ("spp * mined + s(DOY)", None),
        ("spp + mined", "~ mined"),
    ]:
        fit = countvi.glmm(f"count ~ {terms} + (1 | site)", data, zi=zi)
        fit.means(draws=10)  # loads the kernels
        table[terms, zi or ""] = measured(partial(fit.means, "spp", by="mined"))
    return pd.DataFrame(table).T


def error(rows):
    """From sampling rows: the worst estimate's root mean square error, in posterior sds."""
    table, usual = {}, scenarios.MOST_PREDICTIONS
    for name in MODELS:
        for text, call in calls(simulated(name, rows)).items():
            at = {"x": [0.1, 0.5, 0.9]} if text == 'means("x")' else None
            # The sample of rows is the one that the default draws and grid would get.
            made = min(4000, scenarios.MOST_EFFECTS // (MODELS[name][1] or rows // 10))
            scenarios.MOST_PREDICTIONS = usual * 40 // made * (3 if at else 25) // 25
            sampled = call(at=at, draws=40).draws
            scenarios.MOST_PREDICTIONS = 10**15
            exact = call(at=at, draws=40).draws
            table[name, text] = np.sqrt(((sampled - exact) ** 2).mean(0) / exact.var(0)).max()
    scenarios.MOST_PREDICTIONS = usual
    return pd.Series(table).unstack().round(4)
