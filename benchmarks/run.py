"""Runs the benchmarks, each in a process of its own, and keeps their figures in results.json.

python -m benchmarks.run timed|accuracy [--only KEY ...] [--skip-peers] [--quick]
"""

import argparse
import os
import sys
import tempfile
from importlib import import_module
from pathlib import Path
from time import perf_counter

from benchmarks import harness, report


def _keys(module, names, cap):
    return dict.fromkeys(names.split(), (module, cap))


# In order of importance: the module that has a function of each name, and a cap in seconds.
SUITES = {
    "timed": {
        **_keys("timed.speed", "measles insteval flights crossed_large million slopes", 240),
        **_keys("timed.speed", "crossed calls small salamanders doctors wider", 240),
        **_keys("timed.scaling", "inflated threads first_fit after_fit one_pass growth", 150),
        **_keys("timed.exact", "exact exact_groups", 180),
        **_keys("timed.others", "structured ar1 dask", 120),
        **_keys("timed.speed", "league batting", 90),
        **_keys("timed.others", "means tensor_time stream_cost", 120),
        **_keys("timed.convex_speed", "convex", 45),
        **_keys("timed.exact", "exact_bambi", 240),
    },
    "accuracy": {
        **_keys("accuracy.calibration", "calibration", 300),
        **_keys("accuracy.checks", "bands", 300),
        **_keys("accuracy.streams", "streams forgetting", 300),
        **_keys("accuracy.others", "forecasts sbc stress stress_wider", 3600),
        **_keys("accuracy.paper_study", "paper_study", 600),
        **_keys("accuracy.hard_cases", "hard_cases", 900),
        **_keys("accuracy.checks", "intervals basis poisson underdispersion evidence loo", 300),
        **_keys("accuracy.others", "tensor_deviance sampled_rows", 1200),
    },
}


def measure(module, key, options, path, entry):
    """Stores each row as it comes, so that a benchmark that is stopped keeps what it has."""
    entry |= {"rows": [], "peers": options.peers, "complete": False}
    for row in getattr(import_module(f"benchmarks.{module}"), key)(options):
        entry["rows"].append(row)
        entry["peers_reused"] = options.stored is not None and any(options.peers.values())
        harness.store(path, key, entry)
    harness.store(path, key, entry | {"complete": True})


def parse():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("suite", choices=SUITES)
    add("--only", nargs="+", metavar="KEY", help=", ".join(k for s in SUITES.values() for k in s))
    add("--skip-peers", action="store_true", help="reuse the peers' stored figures")
    add("--quick", action="store_true", help="tiny sizes, stored in a temporary file")
    add("--scale", type=float, default=1.0, help="times the accuracy studies' data sets and draws")
    add("--minutes", type=float, help="when to stop; 18 for the whole timed suite")
    add("--bambi", metavar="PYTHON", help="an interpreter that has bambi and nutpie")
    add("--results", type=Path, help="another file for the figures")
    arguments = parser.parse_args()
    if unknown := set(arguments.only or ()) - set(SUITES[arguments.suite]):
        parser.error(f"no key {sorted(unknown)}; choose from {' '.join(SUITES[arguments.suite])}")
    return arguments


def main(arguments, scratch):
    suite, is_timed = SUITES[arguments.suite], arguments.suite == "timed"
    path = arguments.results or (scratch if arguments.quick else harness.RESULTS)
    minutes = arguments.minutes or (18 if is_timed and not arguments.only else 1e4)
    end, environment, left = perf_counter() + 60 * minutes, harness.environment(), []
    if arguments.quick or not is_timed:
        os.environ |= {"COUNTVI_THREADS": "1", "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    flags = " --skip-peers" * arguments.skip_peers + " --quick" * arguments.quick
    flags += f" --scale {arguments.scale:g}" * (arguments.scale != 1)
    for key in arguments.only or suite:
        (module, cap), start = suite[key], perf_counter()
        if end - start < 10 or (key == "exact_bambi" and not arguments.bambi):
            left.append(key)
            continue
        stored = harness.load(path).get(key, {}).get("peers", {}) if arguments.skip_peers else None
        options = harness.Options(arguments.quick, arguments.scale, arguments.bambi, stored)
        options.peers |= stored or {}
        entry = {"command": f"python -m benchmarks.run {arguments.suite} --only {key}{flags}"}
        cap = min(cap * max(arguments.scale, 1), end - start)
        try:
            harness.apart(measure, module, key, options, path, entry | environment, cap=cap)
            outcome = report.figures([key], harness.load(path))
        except (TimeoutError, RuntimeError) as error:
            outcome = str(error)
            left.append(key)
        print(f"## {key} ({perf_counter() - start:.0f} s)\n{outcome}\n", flush=True)
    if left:
        print("Not finished, so any earlier figures may remain: --only", *left)
    return bool(left)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        sys.exit(main(parse(), Path(folder) / "results.json"))
