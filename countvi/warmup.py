"""Judges a warm-up by running a stream and batch fits side by side."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from countvi.errors import DataError
from countvi.inference.convex.batch import fit_convex
from countvi.inference.refined import fit_refined
from countvi.model.partitions import InMemory
from countvi.model.rows import Rows, joined
from countvi.numerics.threads import numerics
from countvi.posterior.posterior import Posterior
from countvi.streaming import online

_CHECKPOINTS = 5
_MOST_UPDATES = 200
_MOST_PROBES = 2000
_FAR = {"linear_distance": 0.25, "kappa_distance": 0.5}
_SD_RATIOS = (0.9, 1.1)


def check_warmup(
    formula: str,
    warmup: Any,
    validation: Any,
    *,
    ranges: Mapping[str, Any] | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Judge whether a stream that starts from `warmup` keeps up with batch fits.

    The validation rows are streamed in small updates. At five points along the way, the stream
    is compared with a batch fit of the same model to the same rows.

    Parameters
    ----------
    formula, warmup, ranges, **options
        As in `online`. Give any offset, exposure, weights or trials as column names.
    validation
        The rows that follow the warm-up; about as many again is a good number.

    Returns
    -------
    pandas.DataFrame
        By number of observations: `linear_distance`, the mean distance between the two linear
        predictors, and `kappa_distance`, that in log κ, both in the batch fit's posterior sds;
        `sd_ratio`, the mean ratio of the stream's sds to the batch fit's; and `ok`, whether these
        are under 0.25, under 0.5 and within 10% of one. If the last row is not `ok`, lengthen
        the warm-up.
    """
    options |= {"half_life": None, "time": None}  # the batch fits forget nothing
    now = online(formula, warmup, ranges=ranges, **options)._now
    first = now.design.extended(warmup, missing=now.missing)[1].rows
    design, encoded = now.design.extended(validation, missing=now.missing)
    if not len(encoded.rows):
        raise DataError("There are no complete validation rows. Pass the rows after the warm-up.")
    rows, sums, table = joined(first, encoded.rows), now.sums, {}
    ends = _ends(len(first), len(rows), _MOST_UPDATES)
    checkpoints = ends[_ends(0, len(ends), _CHECKPOINTS) - 1]
    with numerics():
        sums = sums.grown(design.layout)
        for start, end in zip([len(first), *ends], ends, strict=False):
            sums = sums.updated(rows[start:end])
            if end in checkpoints:
                fit = fit_convex if sums.settings.method == "convex" else fit_refined
                batch = fit(design.layout, InMemory(rows[:end]), sums.settings)
                probes = rows[: end : end // _MOST_PROBES + 1]
                table[round(sums.n_rows)] = _compare(sums.posterior(), batch, probes)
    return pd.DataFrame.from_dict(table, orient="index").rename_axis("nobs")


def _ends(start: int, stop: int, most: int) -> np.ndarray:
    return np.linspace(start, stop, min(most, stop - start) + 1).round().astype(int)[1:]


def _compare(stream: Posterior, batch: Posterior, rows: Rows) -> dict[str, Any]:
    ours, theirs = stream.linear(rows), batch.linear(rows)
    (log_kappa, _), (target, sd) = stream.log_kappa_moments, batch.log_kappa_moments
    row = {
        "linear_distance": np.mean(np.abs(ours.mean - theirs.mean) / theirs.sd),
        "kappa_distance": abs(log_kappa - target) / sd if sd > 1e-12 else 0.0,
        "sd_ratio": np.mean(ours.sd / theirs.sd),
    }
    near = all(row[name] < limit for name, limit in _FAR.items())
    return row | {"ok": bool(near and _SD_RATIOS[0] < row["sd_ratio"] < _SD_RATIOS[1])}
