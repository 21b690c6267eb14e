"""The application of Murru and Wand (2026), and its two figures, under both methods.

python examples/ragweed.py ragweed.csv [--out FOLDER]

The daily pollen counts are from Stark, Ryan, McDonald and Burge (1997), Aerobiologia 13, 177-184.
They are published in the R package HRW. To export them, run this in R:

    data(ragweed, package="HRW"); write.csv(ragweed, "ragweed.csv", row.names=FALSE)
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.stats import gaussian_kde

import countvi

EFFECTS = {"temperatureResidual": "temperature residual", "rain": "rain", "windSpeed": "wind speed"}
FORMULA = f"pollenCount ~ {' + '.join(EFFECTS)} + s(dayInSeason, by=year, k=17)"
PRIORS = countvi.Priors(1e5, 1e5, kappa_scale=100, kappa_atoms=np.geomspace(0.5, 50, 100))
COLOURS = {"convex": "#D55E00", "refined": "#0072B2"}


def densities(fits):
    figure, panels = plt.subplots(1, 4, figsize=(10, 2.8), layout="constrained")
    for method, fit in fits.items():
        beta = fit.to_inference_data(draws=5000, seed=1, log_likelihood=False).posterior["beta"]
        for axes, (name, label) in zip(panels, EFFECTS.items(), strict=False):
            grid = fits["refined"].params[name] + fits["refined"].bse[name] * np.linspace(
                -4, 4, 200
            )
            density = gaussian_kde(beta.sel(coef=name).values.ravel(), bw_method=0.2)(grid)
            axes.plot(grid, density, color=COLOURS[method])
            axes.set(xlabel=f"effect of {label}", yticks=[])
            axes.locator_params("x", nbins=4)
        panels[3].plot(fit.kappa_pmf, ".-", color=COLOURS[method], label=method)
    panels[0].set(ylabel="posterior density")
    panels[3].set(xlabel="κ", ylabel="probability", xlim=(2, 6))
    panels[3].legend(frameon=False)
    return figure


def curves(fits, data):
    """Each year's linear predictor, with the three weather terms at zero."""
    years = data.groupby("year")["dayInSeason"].max()
    figure, panels = plt.subplots(
        2, 2, figsize=(8, 5.5), sharex=True, sharey=True, layout="constrained"
    )
    for axes, (year, length) in zip(panels.flat, years.items(), strict=False):
        days = pd.DataFrame(
            {"dayInSeason": np.arange(1, length + 1), "year": year, **dict.fromkeys(EFFECTS, 0)}
        )
        for method, fit in fits.items():
            style, band = {"color": COLOURS[method]}, np.log(fit.get_prediction(days).conf_int())
            axes.plot(days.dayInSeason, fit.predict(days, "linear"), label=method, **style)
            axes.plot(days.dayInSeason, band, "--", linewidth=0.8, **style)
        axes.set(title=year)
    figure.supxlabel("day in season")
    figure.supylabel("log mean count, with 95% band")
    panels[0, 0].legend(frameon=False)
    return figure


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("csv", type=Path)
    parser.add_argument("--out", type=Path, default=Path(), help="the folder for the figures")
    options = parser.parse_args()
    data = pd.read_csv(options.csv)
    fits = {method: countvi.glmm(FORMULA, data, method=method, priors=PRIORS) for method in COLOURS}
    print(fits["refined"].summary())
    for name, figure in {"densities": densities(fits), "curves": curves(fits, data)}.items():
        figure.savefig(path := options.out / f"ragweed-{name}.png", dpi=110)
        print("wrote", path)


if __name__ == "__main__":
    main()
