"""The sizes past which a model is refused, before any memory is taken for it."""

from collections.abc import Mapping

from countvi.errors import FormulaError
from countvi.memory import check_memory
from countvi.model.layout import Layout

MAX_DENSE_COLUMNS = 2_500
MANY_LEVELS = 8  # from here on, a by= factor's columns are kept level by level, and are not dense
MAX_LEVEL_COLUMNS = 50_000  # of such curves
MAX_FIXED_COLUMNS = 5_000  # with their lines; `to_beta` and `cov_params` are square in these
MAX_GROUP_EFFECTS = 20
MAX_BY_LEVELS = 30  # whole numbers with more values than this are not taken for a factor


SMALLER_SMOOTH = "Lower k, or the number of by= levels."


def check_dense_size(widths: Mapping[str, int], remedies: Mapping[str, str]) -> None:
    """`widths` gives the number of columns of each term, and `remedies` how to shrink some."""
    total = sum(widths.values())
    if total <= MAX_DENSE_COLUMNS:
        return
    largest = max(widths, key=widths.__getitem__)
    remedy = "Use fewer terms."
    if largest in remedies and 10 * widths[largest] > total - MAX_DENSE_COLUMNS:
        remedy = f"{largest} takes {widths[largest]:,} of them. {remedies[largest]}"
    raise FormulaError(
        f"The model needs {total:,} fixed and smooth columns, and the limit is "
        f"{MAX_DENSE_COLUMNS:,}. {remedy}"
    )


def check_level_size(widths: Mapping[str, int], n_fixed: int) -> None:
    """`widths` gives the columns of each smooth whose by= has many levels."""
    for count, most, kind in (
        (sum(widths.values()), MAX_LEVEL_COLUMNS, "columns for the curves of its by= levels"),
        (n_fixed, MAX_FIXED_COLUMNS, "fixed columns, with the lines of its by= levels"),
    ):
        if count > most:
            raise FormulaError(
                f"The model needs {count:,} {kind}, and the limit is {most:,}. "
                f"{max(widths, key=widths.__getitem__)} takes the most. {SMALLER_SMOOTH} Very many "
                "levels suit a random curve: (s(x) | g)."
            )


def room_to_grow(layout: Layout, n_curves: int) -> int:
    """How many more columns each curve of a smooth may have."""
    bands = [basis for basis in layout.bands if len(basis.scales) >= MANY_LEVELS]
    sizes = [(basis.first >= layout.n_fixed, len(basis.scales) * basis.size) for basis in bands]
    if n_curves >= MANY_LEVELS:
        return (MAX_LEVEL_COLUMNS - sum(size for is_curves, size in sizes if is_curves)) // n_curves
    return (MAX_DENSE_COLUMNS - layout.n_dense + sum(size for _, size in sizes)) // n_curves


def check_rows_fit(n_rows: int, widths: Mapping[str, int]) -> None:
    """`widths` gives the numbers that each kind of term keeps for a row."""
    if n_rows == 1:
        return
    largest = max(widths, key=widths.__getitem__)
    check_memory(
        8 * n_rows * sum(widths.values()),
        f"The design of {n_rows:,} rows, with {widths[largest]:,} columns for its {largest},",
        "Use fewer such columns, or give the rows in parts: as a Dask frame with small "
        "partitions, or a few at a time.",
    )
