"""Checks the options that every way of fitting shares."""

from numbers import Integral

from countvi.inference.stages import Settings
from countvi.priors import Priors

MAX_ITER = 500


def settings_of(family: str, method: str, priors: Priors | None, max_iter: int) -> Settings:
    if family not in ("negbin", "poisson"):
        raise ValueError(f"family must be 'negbin' or 'poisson', not {family!r}.")
    if method not in ("refined", "convex"):
        raise ValueError(f"method must be 'refined' or 'convex', not {method!r}.")
    if priors is None:
        priors = Priors()
    if not isinstance(priors, Priors):
        raise TypeError(f"priors must be a countvi.Priors(...), not a {type(priors).__name__}.")
    if isinstance(max_iter, bool) or not isinstance(max_iter, Integral) or max_iter < 1:
        raise ValueError(f"max_iter must be a positive whole number, not {max_iter!r}.")
    if family == "poisson" and method == "convex":
        raise ValueError(
            "method='convex' exists only for the Negative Binomial. Use method='refined' with "
            "family='poisson'."
        )
    if family == "poisson" and priors.kappa_atoms is not None:
        raise ValueError(
            "family='poisson' has no κ. Leave out kappa_atoms, or use family='negbin'."
        )
    return Settings(family, method, priors, int(max_iter))
