"""Fits a Parquet data set on two local worker processes, and the same rows in memory.

python -m benchmarks.dask_parquet [ROWS] [MEMORY A WORKER]

The default is 10,000,000 rows and 4GB, in which the encoded rows can be kept. With 1GB, most are
read again on every pass. The time on Dask includes reading the files; that in memory does not.
"""

import sys
import tempfile
from pathlib import Path
from time import perf_counter

import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster

import countvi
from benchmarks import peers, simulate

PARTITION, GROUPS = 500_000, 1000
FORMULAS = [simulate.ADDITIVE, simulate.ADDITIVE + " + (1 | g)"]


def write(folder, rows):
    effects = np.random.default_rng(0).normal(0, 0.5, GROUPS)
    for part in range(rows // PARTITION):
        data, rng = simulate.additive(PARTITION, part), np.random.default_rng([1, part])
        data["g"] = rng.integers(GROUPS, size=PARTITION)
        data["y"] = simulate.counts(
            rng, simulate.additive_truth(data.x1, data.x2) + effects[data.g], 3.8
        )
        data.to_parquet(Path(folder) / f"{part:04}.parquet")


def timed(formula, data):
    """After a small fit, so that every process has loaded its compiled code."""
    countvi.glmm(formula, data.partitions[:2] if hasattr(data, "partitions") else data[:PARTITION])
    start = perf_counter()
    fit = countvi.glmm(formula, data)
    return fit, perf_counter() - start


def on_dask(folder, memory):
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1"}
    cluster = LocalCluster(**options, memory_limit=memory, dashboard_address="127.0.0.1:0")
    with cluster, Client(cluster) as client:
        workers = set(client.nthreads())
        found = [timed(formula, dd.read_parquet(folder)) for formula in FORMULAS]
        peaks = client.run(peers.peak_megabytes).values()
        print("peak MB by worker:", [round(peak) for peak in peaks])
        print(f"peak MB of the client: {peers.peak_megabytes():.0f}")
        print("workers restarted:", len(workers - set(client.nthreads())))
    return found


if __name__ == "__main__":
    rows = int(sys.argv[1]) if sys.argv[1:] else 10_000_000
    with tempfile.TemporaryDirectory() as folder:
        write(folder, rows)
        lazy = on_dask(folder, sys.argv[2] if sys.argv[2:] else "4GB")
        data = pd.read_parquet(folder)
    for formula, (fit, seconds) in zip(FORMULAS, lazy, strict=True):
        reference, in_memory = timed(formula, data)
        distance = ((fit.params - reference.params) / reference.bse).abs().max()
        print(
            f"{formula}: {seconds:.1f} s on Dask ({fit.convergence.passes} passes), "
            f"{in_memory:.1f} s in memory, speed ratio {in_memory / seconds:.2f}; "
            f"the estimates differ by {distance:.1g} sd"
        )
