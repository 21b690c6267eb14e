"""Section 5.1 of Murru and Wand (2026): both methods against NUTS, on the additive model.

python -m benchmarks.paper_study [--replications 20] [--picture docs/images/accuracy.png]
"""

import argparse
from time import perf_counter

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import countvi
from benchmarks import nuts, simulate

PRIORS = countvi.Priors(sigma_beta=1e5, s_sigma=1e5, kappa_scale=100)
METHODS = {"convex": "#D55E00", "refined": "#0072B2"}
# The score is the same on any monotone scale; on these a kernel estimate is at its best.
QUANTITIES = {
    "eta 0": "log f(Q1, Q1)",
    "eta 1": "log f(Q2, Q2)",
    "eta 2": "log f(Q3, Q3)",
    "log sd s(x1)": "log σ₁",
    "log sd s(x2)": "log σ₂",
    "log kappa": "log κ",
}


def replicate(seed):
    data = simulate.additive(500, seed)
    rows, start = data.quantile([0.25, 0.5, 0.75]), perf_counter()
    draws = {
        "NUTS": nuts.sample(simulate.ADDITIVE, data, PRIORS, draws=10_000, centred=True).marginals(
            rows
        )
    }
    seconds = perf_counter() - start
    for method in METHODS:
        draws[method] = nuts.marginals(
            countvi.glmm(simulate.ADDITIVE, data, method=method, priors=PRIORS), rows
        )
    return draws, seconds


def picture(draws, path):
    figure = Figure(figsize=(8.5, 4.6), layout="constrained")
    for axes, (key, label) in zip(figure.subplots(2, 3).flat, QUANTITIES.items(), strict=True):
        grid, _, exact = nuts.densities(draws["NUTS"][key], draws["NUTS"][key])
        axes.fill_between(grid, exact, color="0.82", linewidth=0, label="NUTS")
        for at, (method, colour) in enumerate(METHODS.items()):
            pair = draws[method][key], draws["NUTS"][key]
            axes.plot(grid, nuts.densities(*pair)[1], color=colour, label=f'method="{method}"')
            score = f"{nuts.accuracy(*pair):.0f}%"
            axes.text(
                0.98, 0.9 - 0.11 * at, score, color=colour, ha="right", transform=axes.transAxes
            )
        axes.set(xlabel=label, yticks=[], ylim=(0, None))
        axes.spines[["left", "top", "right"]].set_visible(False)
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False
    )
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=20)
    parser.add_argument("--picture", help="where to draw the first replication")
    arguments, scores, times = parser.parse_args(), [], []
    for seed in range(arguments.replications):
        draws, seconds = replicate(seed)
        times.append(seconds)
        if seed == 0 and arguments.picture:
            picture(draws, arguments.picture)
        scores.append(
            {
                (method, label): nuts.accuracy(draws[method][key], draws["NUTS"][key])
                for method in METHODS
                for key, label in QUANTITIES.items()
            }
        )
    print(pd.DataFrame(scores).agg(["median", "min"]).T.round(1).to_string())
    print(
        f"NUTS, 1,000 warm-up and 10,000 draws, compiling included: median {np.median(times):.1f} s"
    )
