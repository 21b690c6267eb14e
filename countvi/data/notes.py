"""Sentences for the summary, gathered while rows are read."""

from collections.abc import Iterable

from countvi.errors import DataWarning, warn

_SHOWN = 8


class Notes:
    def __init__(self) -> None:
        self.sentences: list[str] = []
        self._label = ""

    def about(self, part: str) -> "Notes":
        """The same notes. A sentence that the main formula has not given will name `part`."""
        view = Notes()
        view.sentences, view._label = self.sentences, part and f"{part}=: "
        return view

    def add(self, sentence: str) -> bool:
        """Whether it is new."""
        if sentence in self.sentences or self._label + sentence in self.sentences:
            return False
        self.sentences.append(self._label + sentence)
        return True

    def warn(self, sentence: str) -> None:
        if self.add(sentence):
            warn(self.sentences[-1], DataWarning)


def listed(items: Iterable[str]) -> str:
    items = list(items)
    more = f" and {len(items) - _SHOWN} more" if len(items) > _SHOWN else ""
    return ", ".join(items[:_SHOWN]) + more
