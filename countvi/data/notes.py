"""Sentences for the summary, gathered while rows are read."""

from collections.abc import Iterable

from countvi.errors import DataWarning, warn

_SHOWN = 8


class Notes:
    def __init__(self) -> None:
        self.sentences: list[str] = []

    def add(self, sentence: str) -> None:
        if sentence not in self.sentences:
            self.sentences.append(sentence)

    def warn(self, sentence: str) -> None:
        if sentence not in self.sentences:
            self.sentences.append(sentence)
            warn(sentence, DataWarning)


def listed(items: Iterable[str]) -> str:
    items = list(items)
    more = f" and {len(items) - _SHOWN} more" if len(items) > _SHOWN else ""
    return ", ".join(items[:_SHOWN]) + more
