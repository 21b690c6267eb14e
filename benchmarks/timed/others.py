"""Tables from the scripts on terms, effects and Dask; and the cost of a stream."""

import tempfile
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd

import countvi
from benchmarks import datasets, effects, simulate, terms
from benchmarks.harness import apart, best_of, rows_of, timed


def structured(options):
    steps, areas = options.size((10_000, 100_000), (200,)), options.size((2500, 10_000), (144,))
    for term, sizes in {"ar1(t)": steps, "rw(t)": steps, "bym2(t, graph=lattice)": areas}.items():
        for n in sizes:
            yield apart(terms.at_size, term, n, cap=60) | {"term": f"`{term}`"}


def ar1(options):
    for row in terms.against_glmmtmb():
        yield row | {"countvi is": row["glmmTMB's seconds"] / row["seconds"]}
        if options.quick:
            return


def tensor_time(options):
    """The cases beside mgcv, each fitted to one of its folds."""
    names, splits = list(terms.CASES)[: options.size(None, 1)], terms.splits
    with patch.object(terms, "splits", lambda name: splits(name)[:1]):
        for name, row in zip(names, terms.against_mgcv(), strict=False):
            ours, theirs = (terms.FOLDS * row[own] for own in ("seconds", "mgcv's seconds"))
            yield {"case": name, "seconds": ours, "mgcv's": theirs, "countvi is": theirs / ours}


def means(options):
    small = effects.small(datasets.from_glmmtmb("Salamanders"))
    for row in rows_of(small, "model", "zi"):
        model = f"salamanders, `{row['model']}`" + ", zero-inflated" * bool(row["zi"])
        call = '`means("spp", by="mined")`'
        yield {"model": model, "rows": 644, "call": call, **{x: row[x] for x in small.columns}}
    n = options.size(10**6, 2000)
    for name in ("smooth, 1,000 groups", "smooth, groups of 10"):
        calls = effects.calls(effects.simulated(name, n))
        for text in ('means("f")', 'effects("x")'):
            yield {"model": name, "rows": n, "call": f"`{text}`", **effects.measured(calls[text])}


def dask(options):
    from benchmarks import dask_parquet

    n = options.size(10**7, 4000)
    partition = patch.object(dask_parquet, "PARTITION", options.size(dask_parquet.PARTITION, 2000))
    with tempfile.TemporaryDirectory() as folder, partition:
        dask_parquet.write(folder, n)
        lazy, data = dask_parquet.on_dask(folder, "4GB"), pd.read_parquet(folder)
    for formula, (fit, seconds) in zip(dask_parquet.FORMULAS, lazy, strict=True):
        reference, in_memory = dask_parquet.timed(formula, data)
        yield {
            "model": f"`{formula}`",
            "rows": n,
            "on Dask, s": seconds,
            "in memory, s": in_memory,
            "ratio of speeds": in_memory / seconds,
            "apart, sds": ((fit.params - reference.params) / reference.bse).abs().max(),
        }


def stream_cost(options):
    n, chunk = options.size((10**6, 10_000), (3000, 1000))
    data, ranges = simulate.additive(n, 1), {"x1": (0, 1), "x2": (0, 1)}
    singles = simulate.additive(options.size(200, 5), 2).to_dict("records")
    for seen in (2 * chunk, n):
        stream = countvi.online(simulate.ADDITIVE, data[:chunk], ranges=ranges)
        chunks = [timed(stream.update, data[i : i + chunk])[1] for i in range(chunk, seen, chunk)]
        single = np.median([timed(stream.update, row)[1] for row in singles])
        refit = best_of(lambda rows=data[:seen]: countvi.glmm(simulate.ADDITIVE, rows).params)[1]
        with tempfile.TemporaryDirectory() as folder:
            stream.save(path := Path(folder) / "stream")
            size = path.stat().st_size
        yield {
            "rows so far": seen,
            "all updates, s": sum(chunks),
            f"the last {chunk:,} rows, ms": 1e3 * chunks[-1],
            "one more row, ms": 1e3 * single,
            "a batch fit, ms": 1e3 * refit["seconds"],
            "saved, kB": size / 1e3,
        }
