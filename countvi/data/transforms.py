"""Transforms that learn from the training rows, and then treat every row alike."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS

from countvi.arrays import Array, State
from countvi.data.column import Column
from countvi.data.functions import numbers
from countvi.memory import check_memory

MAX_BASIS = 100
MAX_REPEATED_ROWS = 20_000_000

# Each takes the call's arguments and gives (x, centre, spread, ddof); True means "learn it".
SCALINGS: dict[str, Any] = {
    "center": lambda x: (x, True, False, 0),
    "scale": lambda x, center=True, scale=True, ddof=1: (x, center, scale, ddof),
    "standardize": lambda x, center=True, rescale=True, ddof=0: (x, center, rescale, ddof),
}
BASES = ("poly", "bs", "cr", "cs", "cc")


@dataclass(frozen=True)
class Moments:
    total: float = 0.0
    mean: float = 0.0
    squares: float = 0.0  # about the mean

    @classmethod
    def of(cls, x: Array, weights: Array | None) -> "Moments":
        weights = np.ones(len(x)) if weights is None else weights
        total = weights.sum()
        mean = x[0] + weights @ (x - x[0]) / total
        return cls(float(total), float(mean), float(weights @ (x - mean) ** 2))

    def __add__(self, other: "Moments") -> "Moments":
        total, gap = self.total + other.total, other.mean - self.mean
        share = other.total / total
        squares = self.squares + other.squares + gap * gap * self.total * share
        return Moments(total, self.mean + gap * share, squares)


def learn_scaling(moments: Moments, centre: Any, spread: Any, ddof: Any) -> State:
    centre = moments.mean if centre is True else float(centre)
    if spread is True:
        squares = moments.squares + moments.total * (moments.mean - centre) ** 2
        if squares == 0 or moments.total <= ddof:
            raise ValueError("there is no spread to scale by, so remove the term")
        spread = (squares / (moments.total - ddof)) ** 0.5
    return {"centre": centre, "spread": 1.0 if spread is False else float(spread)}


def learn_basis(name: str, arguments: list[Any], options: State, weights: Array | None) -> State:
    x, *rest = arguments
    x = numbers(x)
    whole = weights is not None and (weights % 1 == 0).all()
    if weights is not None and whole and weights.sum() <= MAX_REPEATED_ROWS:
        x = x.repeat(weights.astype(np.intp))
    state: State = {}
    _call_basis(name, [x, *rest], options, state)
    return {key: _plain(value) for key, value in state.items()}


def apply_basis(name: str, arguments: list[Any], options: State, state: State) -> Column:
    result = _call_basis(name, arguments, options, dict(state))
    plain = getattr(result, "__wrapped__", result)
    if isinstance(plain, dict):
        return Column(np.array(list(plain.values())), fields=tuple(map(str, plain)))
    named = getattr(result, "__formulaic_metadata__", None)
    fields = named.column_names if named else range(plain.shape[1])
    return Column(np.ascontiguousarray(plain.T), fields=tuple(map(str, fields)))


def _call_basis(name: str, arguments: list[Any], options: State, state: State) -> Any:
    x, *rest = arguments
    sizes = [*rest[: 3 if name == "bs" else 1], options.get("df"), options.get("degree")]
    if any(isinstance(size, int | float) and not 0 <= size <= MAX_BASIS for size in sizes):
        raise ValueError(f"its degree and df are limited to {MAX_BASIS}, so use s() instead")
    width = max((size for size in sizes if isinstance(size, int | float)), default=4)
    # formulaic holds a few copies of the basis while it builds one.
    check_memory(32 * np.size(x) * int(width), f"{name}() of {np.size(x):,} rows", "Use s().")
    transform: Any = TRANSFORMS[name]
    return transform(numbers(x), *rest, **options, _state=state)


def _plain(value: Any) -> Any:
    """formulaic's state without NumPy scalars, or dicts that are keyed by 0, 1, 2..."""
    if isinstance(value, dict):
        return [float(value[at]) for at in range(len(value))]
    return value.item() if isinstance(value, np.generic) else value
