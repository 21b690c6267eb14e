# %% [markdown]
# # A stream: fitting in real time
#
# Can a curve be kept up to date as counts arrive, without keeping the counts? This follows the
# simulated stream of Murru and Wand (2026): 1,000 Negative Binomial counts with κ = 5.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.stats import norm

import countvi


def truth(x):
    bumps = 0.3 * norm.pdf(x, 0.2, 0.08) + 0.4 * norm.pdf(x, 0.45, 0.08)
    return np.exp(bumps - 0.3 * norm.pdf(x, 0.65, 0.23))


rng = np.random.default_rng(2)
x = rng.random(1000)
rows = pd.DataFrame({"x": x, "y": rng.negative_binomial(5, 5 / (5 + truth(x)))})
rows.to_csv("rows.csv")  # for R, below

# %% [markdown]
# ## Warm up, then update
#
# The first 100 rows are fitted together. Each later row is seen once. `update` takes one row or
# many, and `result` is an ordinary fit, at any moment.

# %% The stream's curve and band after 100, 300 and 1,000 rows, with the batch fit and the truth
formula, grid = "y ~ s(x, k=37)", pd.DataFrame({"x": np.linspace(0, 1, 201)})
stream = countvi.online(formula, rows[:100], ranges={"x": (0, 1)})

figure, panels = plt.subplots(1, 3, figsize=(9, 3), sharey=True)
for axes, n in zip(panels, [100, 300, 1000], strict=True):
    while stream.nobs < n:
        stream.update(rows[stream.nobs : stream.nobs + 20])
    band = stream.result().get_prediction(grid).summary_frame()
    batch = countvi.glmm(formula, rows[:n])
    axes.plot("x", "y", ".", data=rows[:n], color="0.8", markersize=3, label="_", zorder=1)
    axes.fill_between(grid["x"], band["mean_ci_lower"], band["mean_ci_upper"], alpha=0.3, zorder=2)
    axes.plot(grid["x"], band["mean"], label="stream")
    axes.plot(grid["x"], batch.predict(grid), "--", label="batch")
    axes.plot(grid["x"], truth(grid["x"]), "k:", label="truth")
    axes.set(title=f"{n:,} rows", xlabel="x", ylim=(-0.3, 9))
panels[0].set_ylabel("count")
panels[2].legend(frameon=False)

# %% [markdown]
# The stream stays with the batch fit, which refits all of the rows so far.

# %%
at = pd.DataFrame({"x": [0.2, 0.45, 0.8]})
means = {"stream": stream.result().predict(at), "batch": batch.predict(at), "truth": truth(at["x"])}
print(at.assign(**means).round(2))

# %% [markdown]
# ## The same in R
#
# mgcv's `bam.update` takes only Gaussian models, so this is a fit to all of the rows.

# %% [r]
# library(mgcv)
# m <- gam(y ~ s(x, k = 39), nb(), read.csv("rows.csv"), method = "REML")
# print(round(c(predict(m, data.frame(x = c(0.2, 0.45, 0.8)), type = "response")), 2))

# %% [markdown]
# [Streams and Dask](../streams.md) covers the warm-up, forgetting and saving. `examples/stream.py`
# animates this page.
