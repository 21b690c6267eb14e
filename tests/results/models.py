"""Simulated data and fits that the tests of the results share."""

from functools import cache

import numpy as np
import pandas as pd

import countvi

AWKWARD = ["<b>", "50%_a", "$5 & $10"]
FORMULAS = {
    "fixed": "y ~ scale(x) + f",
    "spline": "y ~ f + s(x, k=8)",
    "by factor": "y ~ s(x, by=f, k=6)",
    "varying": "y ~ s(x, by=z, k=6)",
    "cyclic": "y ~ s(hour, period=24, k=6)",
    "dates": "y ~ s(day, k=6)",
    "surface": "y ~ s(x, w, k=12)",
    "groups": "y ~ x + f + (1 | site)",
    "slopes": "y ~ x + (1 + z | site)",
    "nested": "y ~ x + (1 | site/plot)",
    "crossed": "y ~ x + offset(log(effort)) + (1 + z || site) + (1 | plot)",
}


def negative_binomial(mean, kappa, rng):
    return rng.poisson(rng.gamma(kappa, mean / kappa))


def frame(n=360, seed=0):
    rng = np.random.default_rng(seed)
    site, level = rng.integers(12, size=n), rng.integers(3, size=n)
    days = pd.to_timedelta(rng.integers(700, size=n), unit="D")
    data = pd.DataFrame(
        {
            "x": rng.random(n),
            "w": rng.random(n),
            "z": rng.standard_normal(n),
            "hour": rng.uniform(0, 48, n),
            "day": pd.Timestamp("2021-01-01", tz="Europe/Rome") + days,
            "f": np.array(["a", "b", "c"])[level],
            "site": [f"site{code:02}" for code in site],
            "plot": rng.integers(5, size=n),
            "effort": rng.uniform(1, 2, n),
        },
        index=pd.RangeIndex(100, 100 + n, name="row"),
    )
    eta = 1 + np.sin(4 * data.x) + 0.4 * level + np.linspace(-0.7, 0.7, 12)[site]
    return data.assign(y=negative_binomial(np.exp(eta), 5, rng))


@cache
def fitted(kind, **options):
    return countvi.glmm(FORMULAS[kind], frame(), **options)


@cache
def awkward():
    """Every kind of name is one that HTML, LaTeX or matplotlib would read as markup."""
    data = frame()
    names = data.f.map(dict(zip("abc", AWKWARD, strict=True)))
    groups = np.array([*AWKWARD, "_u", "a/b"])[data["plot"]]
    data = pd.DataFrame({"$y$": data.y, "<i>": data.x, "f": names, "g/h": groups})
    return countvi.glmm("`$y$` ~ s(`<i>`, by=f, k=5) + (1 | `g/h`)", data)


@cache
def streamed():
    data = frame()
    stream = countvi.online("y ~ s(x, k=6) + (1 | site)", data[:250], ranges={"x": (0, 1)})
    stream.update(data[250:])
    return stream.result()


def text_of(fit):
    """The summary on one line, so that a search is not defeated by wrapping."""
    return " ".join(fit.summary().as_text().split())
