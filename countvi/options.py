"""Checks the options that every way of fitting shares."""

from numbers import Integral

import numpy as np

from countvi.families import FAMILIES, Family, family_named
from countvi.families.likelihood import Likelihood
from countvi.inference.convex.polya_gamma import is_bounded
from countvi.inference.settings import Settings
from countvi.memory import check_memory
from countvi.priors import Priors

METHODS = ("refined", "exact", "convex")
_BYTES_AN_ATOM = 20_000  # a few numbers for each node


def likelihood_of(
    family: str | Family,
    method: str,
    truncated: bool = False,
    zi: str | None = None,
    hurdle: str | None = None,
    dispersion: str | None = None,
) -> Likelihood:
    """What these options say of a row, if they go together."""
    chosen = family_named(family)
    if not isinstance(truncated, bool | np.bool_):
        raise TypeError(f"truncated must be True or False, not {truncated!r}.")
    if zi is not None and hurdle is not None:
        raise ValueError(
            "zi= and hurdle= both model the zeros, so give only one: zi= if the counts have zeros "
            "of their own too, and hurdle= if not."
        )
    zeros = "zi" if zi is not None else "hurdle" if hurdle is not None else None
    if truncated and zeros:
        raise ValueError(
            f"truncated=True says that no zero can be seen, but {zeros}= models zeros. Keep one of "
            "the two. A hurdle's counts are truncated already."
        )
    if dispersion is not None and not chosen.has_kappa:
        others = [n for n, f in FAMILIES.items() if f.has_kappa and f.link == chosen.link]
        raise ValueError(
            f"dispersion= models κ, and family={chosen.name!r} has none. Leave it out, or use a "
            f"family with κ: {', '.join(map(repr, others))}."
        )
    likelihood = Likelihood(chosen, zeros, bool(truncated), dispersion is not None)
    if method == "convex" and not is_bounded(likelihood):
        raise ValueError(
            "method='convex' exists only for the Negative Binomial, without zi=, hurdle=, "
            "dispersion= or truncated=. Use method='refined'."
        )
    return likelihood


def settings_of(
    likelihood: Likelihood, method: str, priors: Priors | None, max_iter: int
) -> Settings:
    if method not in METHODS:
        raise ValueError(f"method must be 'refined', 'exact' or 'convex', not {method!r}.")
    if priors is None:
        priors = Priors()
    if not isinstance(priors, Priors):
        raise TypeError(f"priors must be a countvi.Priors(...), not a {type(priors).__name__}.")
    check_positive("max_iter", max_iter)
    if not likelihood.has_kappa and priors.kappa_atoms is not None:
        cause = (
            "With dispersion=, the model"
            if likelihood.dispersion
            else f"family={likelihood.family.name!r}"
        )
        raise ValueError(f"{cause} has no κ to give atoms to. Leave out kappa_atoms.")
    if priors.kappa_atoms is not None:
        what = f"A posterior on {(count := np.size(priors.kappa_atoms)):,} values of κ"
        remedy = "Give fewer kappa_atoms, or leave them out for an automatic grid."
        check_memory(_BYTES_AN_ATOM * count, what, remedy)
    return Settings(likelihood, method, priors, int(max_iter))


def check_positive(name: str, value: object) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise ValueError(f"{name} must be a positive whole number, not {value!r}.")
