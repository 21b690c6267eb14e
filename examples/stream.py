"""Animate a stream beside the batch fit, as the movies of Murru and Wand (2026) do.

python examples/stream.py [--gif stream.gif] [--frames 45] [--method convex]
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.animation import FuncAnimation
from scipy.stats import norm

import countvi

FORMULA, WARMUP, ROWS, KAPPA = "y ~ s(x, k=37)", 100, 1000, 5
GRID = pd.DataFrame({"x": np.linspace(0, 1, 201)})
COLOURS = {"batch": "#D55E00", "stream": "#0072B2"}


def simulate():
    rng = np.random.default_rng(2)
    x = rng.random(ROWS)
    eta = (
        0.3 * norm.pdf(x, 0.2, 0.08) - 0.3 * norm.pdf(x, 0.65, 0.23) + 0.4 * norm.pdf(x, 0.45, 0.08)
    )
    return pd.DataFrame({"x": x, "y": rng.negative_binomial(KAPPA, KAPPA / (KAPPA + np.exp(eta)))})


def draw(curve, shape, seen, fits):
    curve.clear()
    shape.clear()
    curve.plot(seen.x, seen.y, ".", color="0.7", markersize=3)
    for name, fit in fits.items():
        band = fit.get_prediction(GRID).summary_frame()
        style = {"color": COLOURS[name], "linewidth": 2.5 if name == "batch" else 1.2}
        curve.plot(GRID.x, band["mean"], label=name, **style)
        curve.plot(GRID.x, band[["mean_ci_lower", "mean_ci_upper"]], ":", **style)
        pmf = fit.kappa_pmf
        shape.plot(pmf.index, pmf / np.gradient(pmf.index.to_numpy()), **style)
    curve.set(xlabel="x", ylabel="count", ylim=(-0.5, 16), title=f"n = {len(seen):,}")
    curve.legend(loc="upper right", frameon=False)
    shape.axvline(KAPPA, color="0.5", linestyle="--", linewidth=1)
    shape.set(xlabel="κ (dashed: the truth)", ylabel="density", xlim=(0, 15), ylim=(0, 0.6))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gif", help="write the animation here instead of showing it")
    parser.add_argument("--frames", type=int, default=45)
    parser.add_argument("--method", default="refined")
    options, data = parser.parse_args(), simulate()
    stream = countvi.online(FORMULA, data[:WARMUP], ranges={"x": (0, 1)}, method=options.method)
    figure, axes = plt.subplots(1, 2, figsize=(8, 3.2), width_ratios=[2, 1], layout="constrained")

    def advance(n):
        for row in data[stream.nobs : n].to_dict("records"):
            stream.update(row)
        batch = countvi.glmm(FORMULA, data[:n], method=options.method)
        draw(*axes, data[:n], {"batch": batch, "stream": stream.result()})

    sizes = np.linspace(WARMUP, ROWS, options.frames).astype(int)
    animation = FuncAnimation(figure, advance, sizes, interval=200, repeat=False)
    if options.gif:
        animation.save(options.gif, writer="pillow", dpi=80)
    else:
        plt.show()


if __name__ == "__main__":
    main()
