"""countvi beside mgcv, glmmTMB, GPBoost and gamrs: times, peak memory, and whether they agree.

python -m benchmarks.speed [--ragweed ragweed.csv] [WORKLOAD ...]

A peer agrees if its κ is within 10%, and its linear predictor typically within half a posterior sd
or within 0.02. The second is for a million rows, where the bases differ by more than the noise.
"""

import argparse
import subprocess
from functools import partial
from io import StringIO

import numpy as np
import pandas as pd

from benchmarks import peers, simulate

RAGWEED = "pollenCount ~ temperatureResidual + rain + windSpeed + "


def additive(n, function):
    return (
        simulate.additive(n, 1),
        simulate.ADDITIVE,
        {
            function: partial(peers.mgcv, formula=peers.ADDITIVE_IN_R, function=function),
            "gamrs": partial(peers.gamrs, smooths=["x1", "x2"]),
        },
    )


def ragweed(path):
    if path is None:
        return None
    in_r = RAGWEED + 'year + s(dayInSeason, by=year, bs="cr", k=19)'
    fitters = {
        f: partial(peers.mgcv, formula=in_r, function=f, factors=["year"]) for f in ("gam", "bam")
    }
    return pd.read_csv(path), RAGWEED + "s(dayInSeason, by=year, k=17)", fitters


def salamanders():
    if not peers.has_r_package("glmmTMB"):
        return None
    export = ["Rscript", "-e", "write.csv(glmmTMB::Salamanders, row.names=FALSE)"]
    data = pd.read_csv(StringIO(subprocess.check_output(export, text=True)))
    return mixed(data, "count ~ spp + mined", "(1 | site)", ["site"])


def mixed(data, fixed, random, groups, slope=None):
    formula = f"{fixed} + {random}"
    return (
        data,
        formula,
        {
            "glmmTMB": partial(peers.glmmtmb, formula=formula, factors=groups),
            "GPBoost": partial(peers.gpboost, formula=fixed, groups=groups, slope=slope),
        },
    )


def workloads(ragweed_path):
    return {
        "additive": lambda: additive(500, "gam"),
        "ragweed": lambda: ragweed(ragweed_path),
        "salamanders": salamanders,
        "million": lambda: additive(1_000_000, "bam"),
        "slopes": lambda: mixed(simulate.slopes(20_000, 1), "y ~ x + z", "(1 + x | g)", ["g"], "x"),
        "crossed": lambda: mixed(
            simulate.crossed(100_000, 1), "y ~ x", "(1 | a) + (1 | b)", ["a", "b"]
        ),
    }


def race(name, data, formula, fitters, skipped):
    ours = peers.countvi(data, formula)
    rows = {"countvi": {"seconds": ours["seconds"], "MB": ours["megabytes"]}}
    for peer, fitter in fitters.items():
        if peer in skipped or not (theirs := fitter(data)):
            print(f"{name}: {peer} is skipped, or not installed")
            continue
        apart = np.abs(theirs["linear"][:: len(data) // 500 + 1] - ours["linear"])
        in_sds, kappa_ratio = np.median(apart / ours["linear_sd"]), theirs["kappa"] / ours["kappa"]
        rows[peer] = {
            "seconds": theirs["seconds"],
            "MB": theirs["megabytes"],
            "times slower": theirs["seconds"] / ours["seconds"],
            "η apart": np.median(apart),
            "in sds": in_sds,
            "κ ratio": kappa_ratio,
            "agrees": bool((in_sds < 0.5 or np.median(apart) < 0.02) and 0.9 < kappa_ratio < 1.1),
        }
    table = pd.DataFrame.from_dict(rows, orient="index")
    print(
        f"\n{name}: {formula}, {len(data):,} rows\n{table.round(4).to_string(na_rep='')}",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", default=list(workloads(None)))
    parser.add_argument("--ragweed", help="the CSV of the ragweed data in the R package HRW")
    parser.add_argument("--skip", action="append", default=[], help="a peer to leave out")
    arguments = parser.parse_args()
    for name in arguments.workloads:
        if workload := workloads(arguments.ragweed)[name]():
            race(name, *workload, arguments.skip)
        else:
            print(f"{name}: skipped, because its data is not at hand")
