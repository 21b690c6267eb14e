"""Fits random problems and counts the failures, beside glmmTMB's or mgcv's on the first of them.

python -m benchmarks.stress [--problems 2000] [--peers 200] [--method refined]
"""

import argparse
import re
import subprocess
import tempfile
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

import countvi
from benchmarks import peers
from benchmarks.problems import problem

R_SECONDS = 60


def with_countvi(method, seed):
    case = problem(seed)
    family = "negbin" if method == "convex" else case.family
    with warnings.catch_warnings(action="error"):
        warnings.simplefilter("ignore", countvi.DataWarning)
        try:
            fit = countvi.glmm(case.formula, case.data, family=family, method=method)
            tables = fit.params, fit.bse, fit.variance_components, fit.predict(which="linear")
        except Exception as error:
            print(f"problem {seed}: {error!r}", flush=True)
            return "warning" if isinstance(error, Warning) else "error"
    return (
        "ok" if fit.converged and all(np.isfinite(t.to_numpy()).all() for t in tables) else "error"
    )


def with_r(seed):
    """mgcv where there are no groups. glmmTMB has no smooths here, so it gets those without."""
    case = problem(seed)
    smooth, grouped = "s(" in case.formula, "|" in case.formula
    if smooth and grouped:
        return None
    formula = re.sub(r"k=(\d+)", lambda k: f'bs="cr", k={int(k[1]) + 2}', case.formula)
    engine = "mgcv" if smooth else "glmmTMB"
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data.csv"
        case.data.to_csv(path, index=False)
        command = [
            "Rscript",
            Path(__file__).with_name("stress.R"),
            path,
            engine,
            formula,
            case.family,
        ]
        try:
            return engine, subprocess.check_output(command, text=True, timeout=R_SECONDS).split()[
                -1
            ]
        except subprocess.TimeoutExpired:
            return engine, "timed out"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=2000)
    parser.add_argument("--peers", type=int, default=400, help="how many of them R looks at")
    parser.add_argument("--method", default="refined")
    arguments = parser.parse_args()
    with ProcessPoolExecutor() as pool:
        ours = pool.map(partial(with_countvi, arguments.method), range(arguments.problems))
        print("countvi:", dict(Counter(ours)), flush=True)
        if arguments.peers and peers.has_r_package("glmmTMB") and peers.has_r_package("mgcv"):
            theirs = Counter(filter(None, pool.map(with_r, range(arguments.peers))))
            for (engine, outcome), count in sorted(theirs.items()):
                print(f"{engine}: {count} {outcome}")
