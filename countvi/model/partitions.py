"""Data as a list of partitions, which is all that a fit needs to know of where rows live."""

import gc
import sys
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import call
from types import FunctionType, ModuleType
from typing import Any, Protocol, TypeVar

import numpy as np

from countvi.memory import memory_limit

Part = TypeVar("Part")
Part_co = TypeVar("Part_co", covariant=True)
Result = TypeVar("Result")

FAN_IN = 4
# Of memory. A worker starts to spill at 0.6 of its limit, which counts its libraries too. Without a
# cluster, the caller's own data shares the machine.
WORKER_SHARE, LOCAL_SHARE = 0.5, 0.25
_GROWTH = 4  # partitions are kept in waves, each at most so many times those already measured


class Parts(Protocol[Part_co]):
    def map(self, function: Callable[[Part_co], Result]) -> "Parts[Result]":
        """Each partition transformed; lazily, if the partitions are lazy."""
        ...

    def fold(
        self, function: Callable[[Part_co], Result], combine: Callable[[Result, Result], Result]
    ) -> Result:
        """`function` of every partition, combined in the partitions' order."""
        ...

    def persisted(self) -> AbstractContextManager["Parts[Part_co]"]:
        """The same partitions, kept between folds as far as memory allows, until the block ends."""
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

    def persisted(self) -> AbstractContextManager["InMemory[Part]"]:
        return nullcontext(self)


@dataclass(frozen=True)
class Lazy(Parts[Part]):
    """Dask's delayed partitions. A fold recomputes those that are not kept, in one task each."""

    sources: Sequence[Any]
    steps: tuple[Callable[[Any], Any], ...] = ()
    kept: list[Any] = field(default_factory=list)  # the first partitions, after `n_done` steps
    n_done: int = 0

    def map(self, function: Callable[[Part], Result]) -> "Lazy[Result]":
        return Lazy(self.sources, (*self.steps, function), self.kept, self.n_done)

    def fold(
        self, function: Callable[[Part], Result], combine: Callable[[Result, Result], Result]
    ) -> Result:
        from dask import delayed

        level = self.map(function)._tasks()
        while len(level) > 1:
            starts = range(0, len(level), FAN_IN)
            level = [delayed(reduce)(combine, level[i : i + FAN_IN]) for i in starts]
        return level[0].compute()

    @contextmanager
    def persisted(self) -> Iterator["Lazy[Part]"]:
        import dask

        tasks, kept, sizes = self.map(_Kept)._tasks(), list[Any](), list[int]()
        room, count = _room(tasks[0])
        try:
            while count > 0 and len(kept) < len(tasks):
                kept += dask.persist(*tasks[len(kept) : len(kept) + count])
                sizes += dask.compute(*map(dask.delayed(sys.getsizeof), kept[len(sizes) :]))
                count = min(int(room - sum(sizes)) // max(sizes), _GROWTH * len(kept))
            while sizes and sum(sizes) > room:
                del kept[-1], sizes[-1]
            yield replace(self, kept=kept, n_done=len(self.steps))
        finally:
            kept.clear()  # which frees them, even if the caller holds on to what it was given

    def _tasks(self) -> list[Any]:
        from dask import delayed

        # One key for the steps, so that what they carry is sent once and not once a task.
        rest = delayed(_Opaque(_Kept.unwrapped, *self.steps[self.n_done :]), traverse=False)
        whole, run = delayed(_Opaque(*self.steps), traverse=False), delayed(call)
        tasks = [run(rest, part) for part in self.kept]
        return tasks + [run(whole, source) for source in self.sources[len(tasks) :]]


def map_frame(frame: Any, function: Callable[[Any], Any], template: Any) -> Any:
    """`function` of each partition of a Dask frame, which Dask knows to be in step with it."""
    return frame.map_partitions(_Opaque(function), meta=template)


class _Opaque:
    """Functions applied in turn. It keeps Dask from searching their arguments for tasks."""

    def __init__(self, *functions: Callable[[Any], Any]) -> None:
        self.functions, self._token = functions, uuid.uuid4().hex

    def __call__(self, part: Any) -> Any:
        for function in self.functions:
            part = function(part)
        return part

    def __dask_tokenize__(self) -> str:
        return self._token


class _Kept:
    """A partition that tells Dask its size, so that work comes to it and it can be spilled."""

    def __init__(self, part: Any) -> None:
        self.part, self._size = part, _bytes_in(part)

    def unwrapped(self) -> Any:
        return self.part

    def __sizeof__(self) -> int:
        return self._size


def _bytes_in(value: Any) -> int:
    """Of all that it refers to. Views of one array count once."""
    total, seen, pending = 0, set(), [value]
    while pending:
        each = pending.pop()
        if id(each) in seen or isinstance(each, type | ModuleType | FunctionType):
            continue
        seen.add(id(each))
        total += sys.getsizeof(each)  # with an array's numbers, if it owns them
        if not isinstance(each, np.ndarray):
            pending += gc.get_referents(each)
        elif isinstance(each.base, np.ndarray):
            pending.append(each.base)
        elif each.base is not None:
            total += each.nbytes
    return total


def _room(task: Any) -> tuple[float, int]:
    """The bytes that may be kept where the active scheduler works, and a first wave's length."""
    import dask.multiprocessing
    from dask.base import get_scheduler

    scheduler = get_scheduler(collections=[task])
    if hasattr(client := getattr(scheduler, "__self__", None), "nthreads"):
        assert client is not None
        each = client.run(_worker_room, len(client.nthreads()), on_error="ignore").values()
        return sum(each), sum(room > 0 for room in each)
    if scheduler is dask.multiprocessing.get:
        return 0, 0  # its processes last for one fold, so kept rows would be sent each time
    return LOCAL_SHARE * memory_limit(), 2


def _worker_room(n_workers: int, dask_worker: Any) -> float:
    """What else Dask holds there takes no room, since it can be spilled."""
    limit = dask_worker.memory_manager.memory_limit or memory_limit() / max(n_workers, 1)
    held = getattr(getattr(dask_worker.data, "fast", None), "total_weight", 0)
    return float(max(WORKER_SHARE * limit - (dask_worker.monitor.get_process_memory() - held), 0))
