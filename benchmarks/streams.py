"""Streams against batch fits: accuracy, then cost.

python -m benchmarks.streams [accuracy] [cost]
"""

import sys
import tempfile
from pathlib import Path
from time import perf_counter

import numpy as np
import pandas as pd

import countvi
from benchmarks import peers, simulate

CURVE, UNIT = "y ~ s(x, k=37)", {"x": (0, 1)}
GRID = pd.DataFrame({"x": np.linspace(0, 1, 201)})


def describe(fit):
    draws = fit.predict_draws(GRID, "linear", draws=20_000, seed=0)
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


def accuracy():
    """Distances are in the batch fit's posterior sds; each row spans 12 streams."""
    for n, warmup, size in [(1000, 100, 1), (1000, 100, 900), (200_000, 1000, 1000)]:
        runs = [
            compare(n, warmup, size, kappa, seed) for kappa in (5, 10, 20, 40) for seed in (1, 2, 3)
        ]
        print(f"\nn = {n:,}, warm-up {warmup:,}, updates of {size:,}")
        print(pd.DataFrame(runs).agg(["min", "mean", "max"]).round(3).to_string())


def timed(function, *arguments, **options):
    start = perf_counter()
    function(*arguments, **options)
    return perf_counter() - start


def one_row(stream, data):
    return np.mean([timed(stream.update, row) for row in data.to_dict("records")])


def cost():
    data, ranges = simulate.additive(1_000_000, 1), {"x1": (0, 1), "x2": (0, 1)}
    extra = simulate.additive(1000, 2)
    start = perf_counter()
    stream = countvi.online(simulate.ADDITIVE, data[:10_000], ranges=ranges)
    chunks = [timed(stream.update, data[i : i + 10_000]) for i in range(10_000, len(data), 10_000)]
    stream.result().params  # noqa: B018
    print(f"\n1,000,000 rows in chunks of 10,000: {perf_counter() - start:.2f} s")
    if bam := peers.mgcv(data, peers.ADDITIVE_IN_R, "bam"):
        print(f"bam(discrete=TRUE), once: {bam['seconds']:.2f} s")
    print(
        f"a chunk, first and last ten: {np.mean(chunks[:10]):.4f} s, {np.mean(chunks[-10:]):.4f} s"
    )

    early = countvi.online(simulate.ADDITIVE, data[:10_000], ranges=ranges)
    refit = min(
        timed(lambda: countvi.glmm(simulate.ADDITIVE, data[:10_000]).params) for _ in range(5)
    )
    print(f"refitting 10,000 rows: {1e3 * refit:.1f} ms")
    with tempfile.TemporaryDirectory() as folder:
        for own in (early, stream):
            n, seconds, path = own.nobs, one_row(own, extra), Path(folder) / "stream"
            own.save(path)
            print(
                f"at n = {n:,}: one row {1e3 * seconds:.2f} ms ({refit / seconds:.0f} times "
                f"cheaper), saved size {path.stat().st_size:,} bytes"
            )


if __name__ == "__main__":
    for name in sys.argv[1:] or ["accuracy", "cost"]:
        {"accuracy": accuracy, "cost": cost}[name]()
