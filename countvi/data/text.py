"""Checks on text: numbers, dates or times that arrived as text."""

import re
from typing import Any

from countvi.data.notes import Notes
from countvi.errors import DataError
from countvi.formula import Expression

MAX_CODED_LEVELS = 30
MAX_BINNED_LEVELS = 10
MAX_UNCONFIRMED_LEVELS = 100

_NUMBER = re.compile(
    r"\s*[<>≤≥~=]*\s*[-+−(]?[$€£]?\s*[.,]?\d[\d.,'’_\s]*([eE][-+]?\d+)?\s*[%$€£*)]?\s*"
)
_WITH_UNIT = re.compile(r"\s*[-+]?\d[\d.,\s]*([^\W\d]|[°/ ]){1,6}\s*")
_DRESSED = re.compile(r"\W*([A-Z]{3} )?[-+]?\d+[.,:/]\d.*")  # "EUR 1.50", "9:30", "2.5 mg/m3"
_WHOLE = re.compile(r"-?\d+")
_PLAIN = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*")
_DATE = re.compile(
    r"\s*(\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}"
    r"|\d\d?[-. ]+[^\W\d]{3,9}[-., ]+\d{2,4}|[^\W\d]{3,9}\.? \d\d?,? \d{4})([T ].*)?"
)
_DURATION = re.compile(r"-?\d+ days? \+?[\d:.]+")
_TIME = re.compile(r"\s*\d\d?:\d\d(:\d\d(\.\d+)?)?\s*")
_BLANKS = {"", "-", "--", ".", "?", "na", "n/a", "n.a.", "#n/a", "nan", "null", "missing", "nd"}


def not_numbers(name: str, labels: list[Any]) -> DataError:
    """The error for labels where numbers are needed."""
    texts = [str(label) for label in labels]
    example = next((text for text in texts if not _PLAIN.fullmatch(text)), texts[0])
    if _DATE.fullmatch(example):
        remedy = "Convert dates with pd.to_datetime"
    elif _DURATION.fullmatch(example):
        remedy = "Convert durations with pd.to_timedelta"
    elif _TIME.fullmatch(example):
        text = ".astype(str)" + " + ':00'" * (example.count(":") == 1)
        return DataError(
            f"{name!r} holds times of day, such as {example!r}, where numbers belong. Make them "
            f"hours with pd.to_timedelta(data[{name!r}]{text}) / pd.Timedelta(hours=1)."
        )
    elif example.strip().casefold() in _BLANKS:
        remedy = "Convert it with pd.to_numeric(column, errors='coerce'), or set na_values="
    elif len(set(texts)) == 2 and not re.search(r"\d", "".join(texts)):
        remedy = f"For a 0 or 1, compare it: data[{name!r}] == {max(texts)!r}"
    else:
        remedy = (
            "Read the file with decimal=, thousands= or na_values= set, or remove any units and "
            "signs with .str.replace() and then convert it with pd.to_numeric"
        )
    return DataError(f"{name!r} holds text, such as {example!r}, where numbers belong. {remedy}.")


def check_meant_as_factor(
    factor: Expression, labels: list[Any], declared: bool, most: int, notes: Notes
) -> None:
    """Refuse, or at least remark on, a factor whose levels look like measurements.

    One with over `most` levels is refused later, for its size.
    """
    if isinstance(labels[0], str) and (not declared or len(labels) > MAX_CODED_LEVELS):
        _check_numerals(factor, labels, declared, notes)
    if MAX_UNCONFIRMED_LEVELS < len(labels) <= most and (
        not declared or isinstance(labels[0], float)
    ):
        notes.warn(
            f"{factor.name!r} is used as a fixed factor with {len(labels):,} levels, such as "
            f"{labels[0]!r}. Write C({factor.text}) to confirm that, or (1 | {factor.text}) for a "
            "random effect. If it holds measurements, convert it to numbers."
        )


def _check_numerals(factor: Expression, labels: list[str], declared: bool, notes: Notes) -> None:
    name, spelt = factor.name, factor.text
    filled = [label for label in labels if label.strip().casefold() not in _BLANKS]
    many = len(labels) > MAX_CODED_LEVELS
    patterns = (_NUMBER, _DATE, _WITH_UNIT, _DRESSED, _DURATION) if many else (_NUMBER,)
    numbers = [label for label in filled if any(p.fullmatch(label) for p in patterns)]
    only_bounds = all(label.lstrip()[0] in "<>≤≥" for label in numbers)  # as in "<20", "20-40"
    if only_bounds or 2 * len(numbers) < len(filled):
        return
    whole = len(filled) == len(labels) and all(map(_WHOLE.fullmatch, numbers))
    limit = MAX_CODED_LEVELS if len(numbers) == len(labels) else MAX_BINNED_LEVELS
    if not declared and not (whole and len(labels) <= limit):
        remedy = f"C({spelt}), or (1 | {spelt}) for a random effect" if many else f"C({spelt})"
        raise DataError(f"{not_numbers(name, labels)} If it is a factor, write {remedy}.")
    notes.warn(
        f"{name!r} holds numbers as text, such as {numbers[0]!r}, and is used as a factor with "
        f"{len(labels)} levels. Write C({spelt}) to confirm that, or convert it with pd.to_numeric."
    )
