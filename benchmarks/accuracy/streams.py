"""Streams against batch fits, and the coverage of a stream that forgets."""

import numpy as np
import pandas as pd

import countvi
from benchmarks import simulate

CURVE, UNIT = "y ~ s(x, k=37)", {"x": (0, 1)}
GRID = pd.DataFrame({"x": np.linspace(0, 1, 201)})


def describe(fit):
    draws = fit.predict_draws(GRID, "linear", draws=4000, seed=0)
    atoms, masses = np.log(fit.kappa_pmf.index.to_numpy()), fit.kappa_pmf.to_numpy()
    kappa_sd = np.sqrt(masses @ (atoms - masses @ atoms) ** 2)
    return fit.predict(GRID, "linear").to_numpy(), draws.std(0), masses @ atoms, kappa_sd


def compare(n, warmup, size, kappa, seed):
    data = simulate.stream(n, kappa, seed)
    stream = countvi.online(CURVE, data[:warmup], ranges=UNIT)
    for start in range(warmup, n, size):
        stream.update(data[start : start + size])
    ours, batch = describe(stream.result()), describe(countvi.glmm(CURVE, data))
    return {
        "curve": np.mean(np.abs(ours[0] - batch[0]) / batch[1]),
        "log κ": abs(ours[2] - batch[2]) / batch[3],
        "curve sd ratio": np.mean(ours[1] / batch[1]),
        "log κ sd ratio": ours[3] / batch[3],
    }


def streams(options):
    """Distances are in the batch fit's posterior sds."""
    usual = [(1000, 100, 1), (1000, 100, 900), (200_000, 1000, 1000)]
    seeds, kappas = range(1, 1 + options.repeats(2, 1)), options.size((5, 40), (5,))
    for n, warmup, size in options.size(usual, [(300, 100, 100)]):
        runs = pd.DataFrame([compare(n, warmup, size, k, seed) for k in kappas for seed in seeds])
        row = {"rows": n, "warm-up": warmup, "rows an update": size, "streams": len(runs)}
        yield row | {
            name: f"{own.min():.2f} to {own.max():.2f}" if "ratio" in name else own.max()
            for name, own in runs.items()
        }


def after_drift(drift, half_life, seed):
    """Whether the next rows' 95% intervals hold their mean, and their count."""
    rng, n, ahead = np.random.default_rng(seed), 8 * half_life, 50
    x = rng.standard_normal(n + ahead)
    eta = 3 + 0.3 * x + drift * np.arange(n + ahead) / half_life
    data = pd.DataFrame({"x": x, "y": simulate.counts(rng, eta, 4)})
    stream = countvi.online("y ~ x", data[:half_life], half_life=half_life)
    for start in range(half_life, n, half_life // 2):
        stream.update(data[start : start + half_life // 2])
    prediction, inside = stream.result().get_prediction(data[n:]), []
    for obs, truth in [(True, data.y.to_numpy()[n:]), (False, np.exp(eta[n:]))]:
        low, high = np.asarray(prediction.conf_int(obs=obs)).T
        inside.append(np.mean((low <= truth) & (truth <= high)))
    return inside


def forgetting(options):
    sets, half_life = options.repeats(60), 200
    for drift in (0, 0.01, 0.05):
        held = 100 * np.array([after_drift(drift, half_life, seed) for seed in range(sets)])
        cells = [f"{own.mean():.1f} ± {own.std() / np.sqrt(sets):.1f}" for own in held.T]
        row = {"drift a half-life": drift, "half-life, rows": half_life, "streams": sets}
        yield row | dict(zip(["counts", "means"], cells, strict=True))
