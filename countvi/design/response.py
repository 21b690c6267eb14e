"""What a likelihood asks of the counts, and where it centres each part's default prior."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from countvi.arrays import Array
from countvi.data.notes import Notes
from countvi.data.survey import Survey
from countvi.data.table import Table
from countvi.errors import DataError
from countvi.families.likelihood import Likelihood
from countvi.formula import Expression
from countvi.model.layout import LOG_FIXED_SD, LOG_SD_SCALE

# (fixed_sd, sd_scale). A wider Normal on a logit would pile up at 0 and 1. See docs/priors.md.
_LOG_PRIORS, _LOGIT_PRIORS, _DISPERSION_PRIORS = (
    (LOG_FIXED_SD, LOG_SD_SCALE),
    (2.5, 1.0),
    (4.0, 1.0),
)
_MODERATE_KAPPA = 2.0  # at a mean count of 1


@dataclass(frozen=True)
class Response:
    """The counts of a model, and the values that they may take."""

    expression: Expression
    has_trials: bool = False
    truncated: bool = False
    hurdle: bool = False

    @classmethod
    def of(cls, expression: Expression, likelihood: Likelihood) -> "Response":
        hurdle = likelihood.zeros == "hurdle"
        return cls(expression, likelihood.family.has_trials, likelihood.truncated, hurdle)

    @property
    def starts_at_one(self) -> bool:
        """Whether the main part describes only the counts above zero."""
        return self.truncated or self.hurdle

    def trials(self, table: Table) -> Array | None:
        if not self.has_trials:
            return None
        return np.ones(table.length) if table.trials is None else table.trials

    def check(self, table: Table) -> None:
        if not table.length or not (self.truncated or self.has_trials):
            return
        y, trials, name = table.counts(self.expression), self.trials(table), self.expression.name
        if self.truncated and not y.all():
            raise DataError(
                f"The response {name!r} has zeros, but truncated=True says that none can be seen. "
                "Drop those rows, or model the zeros with hurdle='~ 1' in its place."
            )
        if trials is not None and (over := y > trials).any():
            remedy = "trials= is the successes plus the failures: check both columns."
            if table.trials is None:
                remedy = "Give the number of trials in each row as trials=."
            raise DataError(
                f"The response {name!r} has more successes than trials, such as {y[over][0]:g} "
                f"of {trials[over][0]:g}. {remedy}"
            )


def check_extras(likelihood: Likelihood, extras: dict[str, Any]) -> None:
    family = likelihood.family
    if "trials" in extras and not family.has_trials:
        raise ValueError(
            f"family={family.name!r} has no trials. For successes out of a total, use "
            "family='binomial' or 'betabinomial'; for a rate, give the total as exposure=."
        )
    if "exposure" in extras and family.link != "log":
        raise ValueError(
            f"exposure= multiplies a mean, which the {family.link} link of family={family.name!r} "
            "cannot do. Give the total as trials=, or a shift of the log odds as offset=."
        )


def check_totals(name: str, likelihood: Likelihood, found: Survey, notes: Notes) -> None:
    """Refuse, or warn of, counts that as a whole say nothing of some parameter."""
    family, zeros = likelihood.family, likelihood.zeros
    if found.count == 0:
        raise DataError(
            f"All counts in {name!r} are zero, so no rate can be estimated. Check the column, or "
            "add rows with counts above 0."
        )
    if family.has_trials and not found.any_failure:
        raise DataError(
            f"Every trial in {name!r} is a success, so no odds can be estimated. Check the column "
            "and trials=, or add rows with failures."
        )
    if family.has_trials and found.most_trials == 1:
        if zeros or likelihood.dispersion:
            raise DataError(
                f"Each row has one trial, so {zeros or 'dispersion'}= cannot be told from the main "
                "formula. Leave it out, or add rows up and give their number as trials=."
            )
        if family.has_kappa:
            notes.warn(
                "Each row has one trial, so the data says nothing of κ. Use family='binomial', or "
                "add rows up and give their number as trials=."
            )
    if zeros and not found.zeros:
        notes.warn(
            f"No count in {name!r} is zero, so the estimates of {zeros}= rest on the prior. Leave "
            "it out; if zeros cannot be seen, use truncated=True."
        )
    if (likelihood.truncated or zeros == "hurdle") and found.largest_count == 1:
        notes.warn(
            f"No count in {name!r} is above 1, so the main formula's estimates rest on the prior. "
            "For counts of 0 or 1, use family='binomial'."
        )


def prior_scales(part: str, likelihood: Likelihood) -> tuple[float, float]:
    if part == "dispersion":
        return _DISPERSION_PRIORS
    return _LOG_PRIORS if not part and likelihood.family.link == "log" else _LOGIT_PRIORS


def overall_predictors(likelihood: Likelihood, found: Survey) -> list[float]:
    """For each part, the constant that its default prior is centred on, offsets aside."""
    # Half a row of each kind keeps the logits finite.
    zeros = (found.zeros + 0.5) / (found.weight + 1)
    overall = {
        "": _logit((found.count + 0.5) / (found.trials + 1)) if found.count < found.trials else 0.0,
        "hurdle": _logit(zeros),
        "zi": _logit(zeros / 2),
        "dispersion": np.log(_MODERATE_KAPPA)
        + np.log(likelihood.family.kappa_span(*found.means)).mean(),
    }
    offsets = found.offset_sums / found.weight
    centres = [overall[part] - mean for part, mean in zip(likelihood.parts, offsets, strict=True)]
    if likelihood.family.link == "log":
        seen = 1 - zeros if likelihood.zeros == "hurdle" else 1.0
        centres[0] = np.log(found.count / seen) - found.log_exposure
    return centres


def _logit(share: float) -> float:
    return float(np.log(share / (1 - share)))
