"""Section 5.1 of Murru and Wand (2026): both methods against NUTS, on the additive model."""

import pandas as pd
from matplotlib.figure import Figure

import countvi
from benchmarks import nuts, simulate
from benchmarks.harness import ROOT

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


def replicate(seed, n_draws):
    data = simulate.additive(500, seed)
    rows, warmup = data.quantile([0.25, 0.5, 0.75]), min(n_draws, 1000)
    chain = nuts.sample(simulate.ADDITIVE, data, PRIORS, n_draws, warmup, centred=True)
    draws = {"NUTS": chain.marginals(rows)}
    for method in METHODS:
        draws[method] = nuts.marginals(
            countvi.glmm(simulate.ADDITIVE, data, method=method, priors=PRIORS), rows
        )
    return draws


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


def paper_study(options):
    n_draws = options.size(10_000, 50)
    runs = [replicate(seed, n_draws) for seed in range(options.repeats(4, 1))]
    if not options.quick:
        picture(runs[0], ROOT / "docs" / "images" / "accuracy.png")
    for key, label in QUANTITIES.items():
        row = {"quantity": label, "data sets": len(runs), "draws of NUTS": n_draws}
        for method in reversed(METHODS):
            scores = pd.Series([nuts.accuracy(run[method][key], run["NUTS"][key]) for run in runs])
            row |= {method: scores.median(), f"{method}, worst": scores.min()}
        yield row
