"""The sizes past which a model is refused, before any memory is taken for it."""

from collections.abc import Mapping

from countvi.errors import FormulaError

MAX_DENSE_COLUMNS = 2_500
MAX_GROUP_EFFECTS = 20
MAX_BY_LEVELS = 30  # whole numbers with more values than this are not taken for a factor


def check_dense_size(widths: Mapping[str, int]) -> None:
    """`widths` gives the number of columns of each term."""
    total = sum(widths.values())
    if total <= MAX_DENSE_COLUMNS:
        return
    largest = max(widths, key=widths.__getitem__)
    if largest.startswith("s("):
        remedy = "Lower k, or the number of by= levels."
    else:
        remedy = f"A factor with many levels belongs in a random effect: (1 | {largest})."
    raise FormulaError(
        f"The model needs {total:,} fixed and smooth columns, and the limit is "
        f"{MAX_DENSE_COLUMNS:,}; {largest} takes {widths[largest]:,} of them. {remedy}"
    )
