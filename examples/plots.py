"""Draws each of countvi's plots. These are the pictures of docs/prediction.md.

The plot of simulated smooths needs no data. The others need a CSV export of either of:

- `ragweed` in the R package HRW: daily pollen counts by Stark, Ryan, McDonald and Burge (1997);
- `Salamanders` in the R package glmmTMB: stream surveys by Price, Muncy, Bonner, Drayer and
  Barton (2016).
"""

import argparse
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from PIL import Image

import countvi


def simulated():
    rng, n = np.random.default_rng(0), 3000
    radius, angle = np.sqrt(rng.random(n)), rng.uniform(0, 2 * np.pi, n)
    east, north = 2 * radius * np.cos(angle), 2 * radius * np.sin(angle)
    hour, days = rng.uniform(0, 24, n), rng.integers(730, size=n)
    eta = np.sin(1.5 * east) * np.cos(north) + np.sin(hour * np.pi / 12) / 2 + np.sin(days / 90) / 3
    data = {"east": east, "north": north, "hour": hour, "date": np.datetime64("2023-01-01") + days}
    data["calls"] = rng.poisson(rng.gamma(5, np.exp(1 + eta) / 5))
    fit = countvi.glmm("calls ~ s(east, north) + s(hour, period=24) + s(date)", data)
    yield "smooth-kinds", fit.plot_smooths(rug=False)


def ragweed(data):
    formula = "pollenCount ~ temperatureResidual + rain + windSpeed + s(dayInSeason, by=year, k=17)"
    fit = countvi.glmm(formula, data)
    figure, axes = plt.subplots(1, 2, figsize=(8.4, 3.2), layout="constrained")
    fit.plot_smooths(ax=axes[0])
    fit.plot_smooths(which="mean", ax=axes[1])
    yield "ragweed-smooths", figure
    yield "ragweed-panels", fit.plot_smooths(together=False, residuals=True)
    yield "ragweed-diagnostics", fit.plot_diagnostics()


def salamanders(data):
    fit = countvi.glmm("count ~ spp + mined + (1 | site)", data)
    figure, axes = plt.subplots(1, 2, figsize=(8.4, 4), layout="constrained")
    fit.plot_random_effects(ax=axes[0])
    fit.plot_kappa(ax=axes[1])
    yield "salamanders-parameters", figure
    yield "salamanders-diagnostics", fit.plot_diagnostics()


def save(figure, path):
    """With a palette of 256 colours, which makes the file a third of the size."""
    figure.savefig(path, dpi=100)
    plt.close(figure)
    with Image.open(path) as image:
        small = image.convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE)
    small.save(path, optimize=True)
    print(path)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--ragweed", type=Path, metavar="CSV")
    parser.add_argument("--salamanders", type=Path, metavar="CSV")
    parser.add_argument("--out", type=Path, help="a folder; by default, a temporary one")
    options = parser.parse_args()
    folder = options.out or Path(tempfile.mkdtemp())
    folder.mkdir(parents=True, exist_ok=True)
    plt.rcParams.update({"axes.spines.top": False, "axes.spines.right": False})
    figures = list(simulated())
    for draw, path in ((ragweed, options.ragweed), (salamanders, options.salamanders)):
        if path is not None:
            figures += draw(pd.read_csv(path))
    for name, figure in figures:
        save(figure, folder / f"{name}.png")


if __name__ == "__main__":
    main()
