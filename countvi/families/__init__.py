"""Distributions of counts. No other folder names one."""

from countvi.families.family import Family
from countvi.families.negative_binomial import NegativeBinomial
from countvi.families.poisson import Poisson

__all__ = ["FAMILIES", "Family", "family_named"]

FAMILIES: dict[str, Family] = {family.name: family for family in (NegativeBinomial(), Poisson())}
_SPELLINGS = {"nb": "negbin", "nb2": "negbin", "nbinom2": "negbin"}


def family_named(family: str | Family) -> Family:
    if isinstance(family, Family):
        return family
    if not isinstance(family, str) or _SPELLINGS.get(family, family) not in FAMILIES:
        raise ValueError(f"family must be one of {', '.join(map(repr, FAMILIES))}, not {family!r}.")
    return FAMILIES[_SPELLINGS.get(family, family)]
