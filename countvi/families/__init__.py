"""Distributions of counts. No other folder names one."""

from countvi.families.binomial import BetaBinomial, Binomial
from countvi.families.conway_maxwell import ConwayMaxwellPoisson
from countvi.families.family import Family
from countvi.families.negative_binomial import LinearNegativeBinomial, NegativeBinomial
from countvi.families.poisson import Poisson

__all__ = ["FAMILIES", "Family", "family_named"]

FAMILIES: dict[str, Family] = {
    family.name: family
    for family in (
        NegativeBinomial(),
        Poisson(),
        LinearNegativeBinomial(),
        ConwayMaxwellPoisson(),
        Binomial(),
        BetaBinomial(),
    )
}
_SPELLINGS = dict.fromkeys(("nb", "nb2", "nbinom2"), "negbin")
_SPELLINGS |= dict.fromkeys(("nb1", "nbinom1"), "negbin1")
_HINTS = {
    "quasipoisson": " With 'negbin1', too, the variance is a multiple of the mean.",
    "quasibinomial": " 'betabinomial' allows for overdispersion.",
    "bernoulli": " Use 'binomial', without trials.",
}


def family_named(family: str | Family) -> Family:
    if isinstance(family, Family):
        return family
    if not isinstance(family, str) or _SPELLINGS.get(family, family) not in FAMILIES:
        names = ", ".join(map(repr, FAMILIES))
        raise ValueError(
            f"family must be one of {names}, not {family!r}.{_HINTS.get(str(family), '')}"
        )
    return FAMILIES[_SPELLINGS.get(family, family)]
