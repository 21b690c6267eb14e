"""The levels of a factor, and the code of each."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from countvi.arrays import Codes
from countvi.data.column import Column, factorize
from countvi.errors import DataError
from countvi.formula.syntax import folded

_WHOLE = re.compile(r"0*(\d+)(\.0+)?")


@dataclass(frozen=True, eq=False)
class Levels:
    """Text, numbers, booleans or timestamps; for an interaction, tuples of those."""

    labels: list[Any]

    @classmethod
    def sorted(cls, labels: Iterable[Any], name: str) -> "Levels":
        try:
            return cls(tidied(sorted(labels)))
        except TypeError as error:
            message = f"{name!r} has different types in different partitions. Give it one dtype."
            raise DataError(message) from error

    def __len__(self) -> int:
        return len(self.labels)

    @cached_property
    def code_of(self) -> dict[Any, int]:
        return dict(zip(self.labels, range(len(self)), strict=True))

    @cached_property
    def index(self) -> pd.Index:
        if isinstance(self.labels[0], tuple):
            return pd.Index([":".join(map(str, label)) for label in self.labels])
        return pd.Index(self.labels)

    def codes(self, local: Codes, labels: list[Any], name: str) -> tuple[Codes, list[Any]]:
        """The codes of `labels[local]`, and the unseen labels, whose codes follow the known."""
        found = list(map(self.code_of.get, labels))
        unseen: dict[Any, int] = {}
        if None in found:
            for at in [at for at, code in enumerate(found) if code is None]:
                label = _conformed(labels[at], self.labels[0], name)
                found[at] = self.code_of.get(label)
                if found[at] is None:
                    found[at] = unseen.setdefault(label, len(self) + len(unseen))
        return np.array(found, np.intp)[local], list(unseen)

    def extended(self, labels: list[Any]) -> "Levels":
        levels = Levels(self.labels + labels)
        # Copying the table is far quicker than hashing every label again.
        added = {label: len(self) + at for at, label in enumerate(labels)}
        vars(levels)["code_of"] = self.code_of | added
        vars(levels)["_by_likeness"] = self._by_likeness | Levels(labels)._by_likeness
        return levels

    def near(self, label: Any) -> Any:
        """A known level that differs from `label` only in how it is written, or None."""
        plain = likeness(label)
        code = self.code_of.get(plain)
        return self._by_likeness.get(plain) if code is None else self.labels[code]

    @cached_property
    def _by_likeness(self) -> dict[Any, Any]:
        """Only the levels that `code_of` would not find."""
        pairs = zip(map(likeness, self.labels), self.labels, strict=True)
        return {plain: label for plain, label in pairs if plain != label}


def crossed(columns: Sequence[Column]) -> tuple[Codes, list[Any]]:
    """Codes into the combinations that occur, and those combinations."""
    if len(columns) == 1:
        return columns[0].factorized
    codes, first = columns[0].factorized
    labels = [(label,) for label in first]
    for column in columns[1:]:
        inner, names = column.factorized
        codes, pairs = factorize(codes.astype(np.int64) * len(names) + inner)
        left, right = np.divmod(pairs, len(names))
        labels = [
            (*labels[i], names[j]) for i, j in zip(left.tolist(), right.tolist(), strict=True)
        ]
    return codes, labels


def tidied(labels: list[Any]) -> list[Any]:
    """Whole floats as integers, since one missing value turns a column of years into floats."""
    if isinstance(labels[0], tuple) and any(isinstance(part, float) for part in labels[0]):
        return list(zip(*(tidied(list(part)) for part in zip(*labels, strict=True)), strict=True))
    if isinstance(labels[0], float) and all(float(label).is_integer() for label in labels):
        return [int(label) for label in labels]
    return labels


def likeness(label: Any) -> Any:
    """What is left of a label after a spreadsheet or a change of dtype has been at it."""
    if isinstance(label, tuple):
        return tuple(map(likeness, label))
    if isinstance(label, str):
        text = folded(label)
        if not text.isprintable():
            text = "".join(filter(str.isprintable, text))
        whole = _WHOLE.fullmatch(text := text.rstrip(".,;") or text)
        return whole[1] if whole else text
    if isinstance(label, float) and not label.is_integer():
        return float(f"{label:.6g}")
    return label


def _conformed(label: Any, known: Any, name: str) -> Any:
    """`label` in the type of the known levels, so that a change of dtype makes no new levels."""
    if isinstance(known, tuple):
        return tuple(_conformed(*pair, name) for pair in zip(label, known, strict=True))
    if isinstance(label, float) and label.is_integer() and not isinstance(known, float):
        label = int(label)
    if isinstance(known, str) and isinstance(label, int | float):
        return str(label)
    if _sort(label) != _sort(known):
        raise DataError(
            f"{name!r} holds values such as {label!r}, but the model knows levels such as "
            f"{known!r}. Give the column the type that it had in the fit."
        )
    return label.tz_convert(known.tz) if getattr(known, "tz", None) else label


def _sort(label: Any) -> tuple[bool, bool, bool]:
    return isinstance(label, str), isinstance(label, pd.Timestamp), bool(getattr(label, "tz", None))
