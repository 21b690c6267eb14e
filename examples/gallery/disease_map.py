# %% [markdown]
# # Sudden infant deaths: a disease map
#
# In which of North Carolina's 100 counties was the risk of sudden infant death raised in 1974 to
# 1978? Many counties had only a few deaths, so their raw rates are mostly noise. The data are from
# Cressie (1993), and come with `pip install libpysal`.

# %%
import geopandas
import libpysal
import matplotlib.pyplot as plt

import countvi

counties = geopandas.read_file(libpysal.examples.get_path("sids2.shp"))
counties = counties.rename(columns={"NAME": "county", "SID74": "deaths", "BIR74": "births"})
counties["expected"] = counties["births"] * counties["deaths"].sum() / counties["births"].sum()
borders = libpysal.graph.Graph.build_contiguity(counties.set_index("county"), rook=False)

# %% [markdown]
# ## Fit
#
# `bym2` lets each county borrow from its neighbours, as far as the data say that neighbours are
# alike.

# %%
fit = countvi.glmm(
    "deaths ~ bym2(county, graph=borders)",
    counties,
    family="poisson",
    exposure="expected",
    context={"borders": borders},
)
print(fit.summary())

# %% [markdown]
# ## Map
#
# With an exposure of 1, a prediction is the risk relative to the state's. The share of its draws
# above 1 is the probability of a raised risk.

# %% Three maps: the raw ratio, the smoothed relative risk, and the probability that it exceeds 1
risk = fit.predict_draws(counties.assign(expected=1.0), draws=4000, seed=1)
counties["raw"] = counties["deaths"] / counties["expected"]
counties["risk"], counties["raised"] = risk.mean(axis=0), (risk > 1).mean(axis=0)
shown = counties.set_index("county").loc[["Anson", "Northampton", "Robeson", "Wake", "Alleghany"]]
print(shown[["deaths", "expected", "raw", "risk", "raised"]].round(2))

maps = {"raw": "Deaths / expected", "risk": "Relative risk", "raised": "P(relative risk > 1)"}
figure, panels = plt.subplots(3, figsize=(6.5, 6.5))
for axes, (column, title) in zip(panels, maps.items(), strict=True):
    scale = plt.Normalize(0, 1) if column == "raised" else plt.Normalize(0, 2.5)
    colours = "Purples" if column == "raised" else "YlOrRd"
    counties.plot(column, cmap=colours, norm=scale, ax=axes, edgecolor="0.5", linewidth=0.3)
    bar = plt.cm.ScalarMappable(scale, colours)
    figure.colorbar(bar, ax=axes, shrink=0.8, extend="neither" if column == "raised" else "max")
    axes.set_title(title)
    axes.set_axis_off()

# %% [markdown]
# Two clusters stand out, in the north-east and along the southern border. Anson's raw ratio is
# halved, but its risk is almost surely raised.
#
# ## The same in R
#
# mgcv has no BYM2 term. Its nearest model adds a Markov random field to an independent effect, and
# plugs in estimates of their variances.

# %%
counties[["county", "deaths", "expected"]].to_csv("counties.csv")
borders.adjacency.to_csv("borders.csv")

# %% [r]
# library(mgcv)
# d <- transform(read.csv("counties.csv"), county = factor(county), own = factor(county))
# nb <- with(read.csv("borders.csv"), split(match(neighbor, levels(d$county)), focal))
# m <- gam(deaths ~ s(county, bs = "mrf", xt = list(nb = nb)) + s(own, bs = "re"), poisson,
#          rbind(d, d, d), weights = rep(1 / 3, 300), offset = log(expected), method = "REML")
# shown <- d[match(c("Anson", "Northampton", "Robeson", "Wake", "Alleghany"), d$county), ]
# p <- predict(m, shown, se.fit = TRUE)
# print(data.frame(shown["county"], risk = round(exp(p$fit + p$se.fit^2 / 2), 2),
#                  raised = round(pnorm(p$fit / p$se.fit), 2)), row.names = FALSE)

# %% [markdown]
# `gam` refuses more coefficients than rows, so each row is given three times, at a third of the
# weight.
