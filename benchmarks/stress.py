"""Fits random problems and counts the failures, beside glmmTMB's or mgcv's on the first of them.

python -m benchmarks.stress [--problems 2000] [--peers 200] [--method refined] [--wider]
"""

import argparse
import re
import signal
import subprocess
import tempfile
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np

import countvi
from benchmarks import peers
from benchmarks.problems import problem, wider_problem

SECONDS = 60
IN_R = {"negbin": "nbinom2", "negbin1": "nbinom1"}


@contextmanager
def limited():
    def stop(*_):
        raise TimeoutError

    signal.signal(signal.SIGPROF, stop)
    signal.setitimer(signal.ITIMER_PROF, SECONDS)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


def with_countvi(make, method, seed):
    case = make(seed)
    family = "negbin" if method == "convex" else case.family
    with warnings.catch_warnings(action="error"), limited():
        warnings.simplefilter("ignore", countvi.DataWarning)
        try:
            fit = countvi.glmm(
                case.formula, case.data, family=family, method=method, **case.options
            )
            tables = fit.params, fit.bse, fit.variance_components, fit.predict(which="linear")
        except Exception as error:
            print(f"problem {seed}: {error!r}", flush=True)
            if isinstance(error, TimeoutError):
                return "timed out"
            if "cannot be trusted" in str(error):
                return "referred"
            return "warning" if isinstance(error, Warning) else "error"
    return (
        "ok" if fit.converged and all(np.isfinite(t.to_numpy()).all() for t in tables) else "error"
    )


def with_r(make, seed):
    """mgcv where there are no groups. glmmTMB has no smooths here, so it gets those without."""
    case = make(seed)
    options = case.options
    smooth, grouped = "s(" in f"{case.formula} {options}", "|" in case.formula
    lacks_zeros = "hurdle" in options or "truncated" in options
    if smooth and (grouped or make is wider_problem):
        return None
    if "|" in options.get("dispersion", "") or (lacks_zeros and "trials" in options):
        return None  # glmmTMB has no such model
    formula = re.sub(r"k=(\d+)", lambda k: f'bs="cr", k={int(k[1]) + 2}', case.formula)
    formula = formula.replace("y ~", "cbind(y, n - y) ~") if "trials" in options else formula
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
            "truncated_" * lacks_zeros + IN_R.get(case.family, case.family),
            options.get("zi", options.get("hurdle", "~ 0")),
            options.get("dispersion", "~ 1"),
        ]
        try:
            return engine, subprocess.check_output(command, text=True, timeout=SECONDS).split()[-1]
        except subprocess.TimeoutExpired:
            return engine, "timed out"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=2000)
    parser.add_argument("--peers", type=int, default=400, help="how many of them R looks at")
    parser.add_argument("--method", default="refined")
    parser.add_argument("--wider", action="store_true", help="every family and part")
    arguments = parser.parse_args()
    make = wider_problem if arguments.wider else problem
    with ProcessPoolExecutor() as pool:
        ours = pool.map(partial(with_countvi, make, arguments.method), range(arguments.problems))
        print("countvi:", dict(Counter(ours)), flush=True)
        if arguments.peers and peers.has_r_package("glmmTMB") and peers.has_r_package("mgcv"):
            theirs = Counter(filter(None, pool.map(partial(with_r, make), range(arguments.peers))))
            for (engine, outcome), count in sorted(theirs.items()):
                print(f"{engine}: {count} {outcome}")
