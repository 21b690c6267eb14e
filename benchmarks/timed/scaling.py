"""How cost grows with the data and falls with the cores, and what surrounds a fit."""

import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from timeit import repeat
from unittest.mock import patch

import numpy as np
import pandas as pd
import psutil

import countvi
from benchmarks import simulate
from benchmarks.harness import ROOT, apart, best_of, peak_megabytes, timed
from countvi.passes.sums import Sweep

GROUPED = "y ~ x + s(t) + (1 | g)"
FIRST_FIT = """
from time import perf_counter as now
start = now()
import countvi
imported = now()
import numpy as np
rng = np.random.default_rng(0)
x, g = rng.random(500), np.arange(500) % 20
y = rng.poisson(rng.gamma(4, np.exp(np.sin(6 * x) + rng.normal(0, 0.5, 20)[g]) / 4))
ready = now()
fit = countvi.glmm("y ~ s(x) + (1 | g)", {"y": y, "x": x, "g": g})
fit.params, fit.bse, fit.variance_components
print(imported - start, now() - ready)
"""


def curves(n):
    rng = np.random.default_rng(1)
    g, x = np.arange(n) // 100, rng.random(n)
    eta = 1.5 + rng.uniform(0.3, 1, n)[g] * np.sin(6 * x + rng.random(n)[g])
    return pd.DataFrame({"y": simulate.counts(rng, eta, 5), "x": x, "g": g})


def crossed(n):
    return simulate.crossed(n, 1, (n // 20, n // 40))


def grouped(n, size=100, zeros=0.0):
    rng = np.random.default_rng(1)
    g, x, t = np.arange(n) // size, rng.normal(size=n), rng.random(n)
    eta = 1 + 0.3 * x + 0.5 * np.sin(6 * t) + rng.normal(0, 0.5, n)[g]
    y = simulate.counts(rng, eta, 4) * (rng.random(n) >= zeros)
    return pd.DataFrame({"y": y, "x": x, "t": t, "g": g})


additive = partial(simulate.additive, seed=1)


def fitted(formula, data, **model):
    fit = countvi.glmm(formula, data, progress=False, **model)
    fit.params, fit.bse, fit.variance_components  # noqa: B018
    return fit


def cost(formula, make, n, model):
    """Seconds, and the peak MB past what a process holds after a small fit; the data counts."""
    fitted(formula, make(400), **model)
    before = psutil.Process().memory_info().rss / 2**20
    data = make(n)
    fit, own = best_of(partial(fitted, formula, data, **model), once_past=12)
    return own["seconds"], peak_megabytes() - before, fit.converged


def growth(options):
    models = {
        "two smooths": (simulate.ADDITIVE, additive, 500_000),
        "a curve for every 100 rows": ("y ~ s(x, by=C(g), k=10)", curves, 3000),
        "crossed, a level for every 20 and 40 rows": ("y ~ x + (1 | a) + (1 | b)", crossed, 40_000),
        "a smooth, and groups of 10": (GROUPED, partial(grouped, size=10), 100_000),
    }
    for name, (formula, make, n) in models.items():
        n = options.size(n, 200)
        few, many = (apart(cost, formula, make, rows, {}, cap=60) for rows in (n, 10 * n))
        yield {
            "model": name,
            "rows": f"{n:,} and {10 * n:,}",
            "seconds": f"{few[0]:.3g} and {many[0]:.3g}",
            "growth in time": many[0] / few[0],
            "added MB": f"{few[1]:,.0f} and {many[1]:,.0f}",
            "growth in memory": many[1] / max(few[1], 1),
            "converged": few[2] and many[2],
        }


def inflated(options):
    n, plain = options.size(10**6, 2000), None
    for name, zeros, model in [("plain", 0, {}), ('`zi="~ 1"`', 0.25, {"zi": "~ 1"})]:
        seconds, added, converged = apart(cost, GROUPED, partial(grouped, zeros=zeros), n, model)
        plain = plain or seconds
        row = {"model": name, "rows": n, "groups": n // 100, "seconds": seconds, "added MB": added}
        yield row | {"times the plain fit": seconds / plain, "converged": converged}


MODELS = {"two smooths": (simulate.ADDITIVE, additive), "a smooth and groups": (GROUPED, grouped)}


def threads(options):
    n = options.size(10**6, 2000)
    for name, (formula, make) in MODELS.items():
        run, times = partial(fitted, formula, make(n)), []
        for count in "12":
            with patch.dict(os.environ, COUNTVI_THREADS=count):
                times.append(best_of(run, once_past=30)[1]["seconds"])
        row = {"model": name, "rows": n, "one thread, s": times[0], "two, s": times[1]}
        yield row | {"speed-up": times[0] / times[1]}


def bytes_a_second(size):
    """Of reading an array far larger than the caches, on every core."""
    pieces = np.array_split(np.ones(size // 8, np.int64), os.cpu_count())
    with ThreadPoolExecutor(len(pieces)) as pool:
        return size / min(repeat(lambda: list(pool.map(np.max, pieces)), number=1, repeat=7))


def one_pass(options):
    """Times the passes that a real fit makes over all of its rows."""
    n, bandwidth = options.size(10**6, 2000), bytes_a_second(options.size(2**29, 2**20))
    passes, sums = [], Sweep.sums

    def watched(sweep, request):
        result, seconds = timed(sums, sweep, request)
        if len(sweep.rows) == n and request.covariance is not None:
            passes.append((seconds / request.log_kappa.size, sweep.rows))
        return result

    for name, (formula, make) in MODELS.items():
        passes.clear()
        with patch.object(Sweep, "sums", watched):
            fitted(formula, make(n))
        times, (rows, *_) = zip(*passes, strict=True)
        arrays = [rows.y, rows.offset, rows.columns]
        arrays += [x for band in rows.bands for x in (band.first, band.values)]
        arrays += [x for group in rows.groups for x in (group.codes, group.values)]
        size = sum(array.nbytes for array in arrays) / n
        yield {
            "model": name,
            "rows": n,
            "ns a row": 1e9 * np.median(times) / n,
            "bytes a row": size,
            "memory's GB/s": bandwidth / 1e9,
            "the limit, ns a row": 1e9 * size / bandwidth,
        }


def first_fit(options):
    with tempfile.TemporaryDirectory() as cache:
        variables = os.environ | ({} if options.quick else {"NUMBA_CACHE_DIR": cache})
        for name, count in [("the first ever", 1), ("a later one", options.size(3, 1))]:
            command = [sys.executable, "-c", FIRST_FIT]
            run = partial(subprocess.check_output, command, env=variables, cwd=ROOT, timeout=90)
            imported, fit = np.min([list(map(float, run().split())) for _ in range(count)], axis=0)
            yield {"process": name, "`import countvi`, s": imported, "its first fit, s": fit}


def after_fit(options):
    n = options.size(10**6, 2000)
    models = MODELS | {"a smooth and groups of 10": (GROUPED, partial(grouped, size=10))}
    calls = {
        "`summary()`": lambda fit, data: str(fit.summary()),
        "`predict`": lambda fit, data: fit.predict(data),
        "intervals of means": lambda fit, data: fit.get_prediction(data).conf_int(),
        "intervals of counts": lambda fit, data: fit.get_prediction(data).conf_int(obs=True),
    }
    for name, (formula, make) in models.items():
        for data in (make(1000), make(n)):  # the first loads the compiled code
            fit = fitted(formula, data)
            row = {label: timed(call, fit, data)[1] for label, call in calls.items()}
        yield {"model": name, "rows": n, **row}
