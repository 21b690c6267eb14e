"""Checks of the arguments that the results' methods share."""

from collections.abc import Iterable, Sequence
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np

from countvi.data.notes import listed
from countvi.errors import warn
from countvi.formula.syntax import suggestion

Seed: TypeAlias = int | np.random.Generator | None

_LIKELY_A_LEVEL = 0.8  # as R's confint takes it


def tails(alpha: Any) -> tuple[float, float]:
    """The probabilities at the two ends of a central interval."""
    if not isinstance(alpha, Real) or not 1e-10 <= float(alpha) < 1:
        raise ValueError(f"alpha must lie between 0 and 1 (0.05 for 95%), not {alpha!r}.")
    if float(alpha) >= _LIKELY_A_LEVEL:
        warn(
            f"alpha={alpha:g} gives a {100 - 100 * float(alpha):.3g}% interval. For a "
            f"{100 * float(alpha):.4g}% interval, write alpha={1 - float(alpha):.3g}.",
            UserWarning,
        )
    return float(alpha) / 2, 1 - float(alpha) / 2


def check_choice(name: str, value: Any, choices: Sequence[Any]) -> None:
    if not isinstance(value, str | bool | np.bool_) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def check_flag(name: str, value: Any) -> None:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, not {value!r}.")


def check_count(name: str, value: Any, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number from {least} up, not {value!r}.")


def chosen_names(given: str | Sequence[str] | None, known: list[str], kind: str) -> list[str]:
    names = known if given is None else [given] if isinstance(given, str) else list(given)
    if not names:
        raise ValueError(f"There are no {kind} to plot.")
    return names


def unknown(kind: str, name: Any, known: Iterable[Any]) -> ValueError:
    known = list(known)
    hint = suggestion(str(name), [each for each in known if isinstance(each, str)])
    return ValueError(
        f"There is no {kind} {name!r}.{hint} The model has: {listed(map(repr, known)) or 'none'}."
    )
