"""Fits a Parquet data set on two local worker processes of 1 GB each.

python -m benchmarks.dask_parquet [ROWS]
"""

import sys
import tempfile
from pathlib import Path
from time import perf_counter

import dask.dataframe as dd
import numpy as np
from distributed import Client, LocalCluster

import countvi
from benchmarks import peers, simulate

PARTITION, GROUPS = 500_000, 1000


def write(folder, rows):
    effects = np.random.default_rng(0).normal(0, 0.5, GROUPS)
    for part in range(rows // PARTITION):
        data, rng = simulate.additive(PARTITION, part), np.random.default_rng([1, part])
        data["g"] = rng.integers(GROUPS, size=PARTITION)
        data["y"] = simulate.counts(
            rng, simulate.additive_truth(data.x1, data.x2) + effects[data.g], 3.8
        )
        data.to_parquet(Path(folder) / f"{part:04}.parquet")


if __name__ == "__main__":
    rows = int(sys.argv[1]) if sys.argv[1:] else 30_000_000
    options = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "1GB", "host": "127.0.0.1"}
    with tempfile.TemporaryDirectory() as folder:
        write(folder, rows)
        with LocalCluster(**options, dashboard_address=None) as cluster, Client(cluster) as client:
            workers, start = set(client.nthreads()), perf_counter()
            fit = countvi.glmm(simulate.ADDITIVE + " + (1 | g)", dd.read_parquet(folder))
            seconds = perf_counter() - start
            print(f"{fit.nobs:,} rows: {seconds:.0f} s, {fit.convergence.passes} passes")
            peaks = client.run(peers.peak_megabytes).values()
            print("peak MB by worker:", [round(peak) for peak in peaks])
            print(f"peak MB of the client: {peers.peak_megabytes():.0f}")
            print("workers restarted:", len(workers - set(client.nthreads())))
    print(f"converged: {fit.converged}; κ = {fit.kappa_pmf @ fit.kappa_pmf.index:.3f}")
    print(fit.variance_components)
