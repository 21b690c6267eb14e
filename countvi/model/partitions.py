"""Data as a list of partitions, which is all that a fit needs to know of where rows live."""

import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import call
from typing import Any, Protocol, TypeVar

Part = TypeVar("Part")
Part_co = TypeVar("Part_co", covariant=True)
Result = TypeVar("Result")

FAN_IN = 4


class Parts(Protocol[Part_co]):
    def map(self, function: Callable[[Part_co], Result]) -> "Parts[Result]":
        """Each partition transformed; lazily, if the partitions are lazy."""
        ...

    def fold(
        self, function: Callable[[Part_co], Result], combine: Callable[[Result, Result], Result]
    ) -> Result:
        """`function` of every partition, combined in the partitions' order."""
        ...


@dataclass(frozen=True)
class InMemory(Parts[Part]):
    """One partition, at hand."""

    part: Part

    def map(self, function: Callable[[Part], Result]) -> "InMemory[Result]":
        return InMemory(function(self.part))

    def fold(
        self, function: Callable[[Part], Result], combine: Callable[[Result, Result], Result]
    ) -> Result:
        return function(self.part)


@dataclass(frozen=True)
class Lazy(Parts[Part]):
    """Dask's delayed partitions. Each fold recomputes them, so no worker holds more than a few."""

    parts: Sequence[Any]

    def map(self, function: Callable[[Part], Result]) -> "Lazy[Result]":
        from dask import delayed

        # One key for the function, so that what it carries is sent once and not once a task.
        shared = delayed(_Opaque(function), traverse=False)
        return Lazy([delayed(call)(shared, part) for part in self.parts])

    def fold(
        self, function: Callable[[Part], Result], combine: Callable[[Result, Result], Result]
    ) -> Result:
        from dask import delayed

        level = list(self.map(function).parts)
        while len(level) > 1:
            starts = range(0, len(level), FAN_IN)
            level = [delayed(reduce)(combine, level[i : i + FAN_IN]) for i in starts]
        return level[0].compute()


def map_frame(frame: Any, function: Callable[[Any], Any], template: Any) -> Any:
    """`function` of each partition of a Dask frame, which Dask knows to be in step with it."""
    return frame.map_partitions(_Opaque(function), meta=template)


class _Opaque:
    """Keeps Dask from searching a function's arguments for tasks."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self.function, self._token = function, uuid.uuid4().hex

    def __call__(self, part: Any) -> Any:
        return self.function(part)

    def __dask_tokenize__(self) -> str:
        return self._token
