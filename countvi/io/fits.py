"""A fit as plain data. The keys are part of the saved format: never rename one in place."""

from collections.abc import Mapping
from typing import Any

from countvi.arrays import State
from countvi.design import Training
from countvi.io.design import column_from_state, column_to_state, design_from_state, design_to_state
from countvi.io.indexes import index_from_state, index_to_state
from countvi.io.posterior import posterior_from_state, posterior_to_state
from countvi.model.partitions import InMemory
from countvi.model.rows import Band, Membership, Rows
from countvi.posterior.posterior import Posterior


def fit_to_state(training: Training, posterior: Posterior) -> State:
    return {
        "design": design_to_state(training.design),
        "posterior": posterior_to_state(posterior),
        "nobs": training.nobs,
        "dropped": dict(training.dropped),
        "n_dropped": training.n_dropped,
        "notes": list(training.notes),
        "forgets": training.forgets,
        "rows": _rows_to_state(training),
    }


def fit_from_state(state: State, context: Mapping[str, Any] | None) -> tuple[Training, Posterior]:
    design, kept = design_from_state(state["design"], context), state["rows"]
    training = Training(
        design=design,
        rows=None if kept is None else InMemory(_rows_from_state(kept)),
        index=None if kept is None else index_from_state(kept["index"]),
        nobs=float(state["nobs"]),
        dropped=dict(state["dropped"]),
        n_dropped=int(state["n_dropped"]),
        notes=tuple(map(str, state["notes"])),
        smooth_values={} if kept is None else dict(kept["smooth_values"]),
        columns={name: column_from_state(c) for name, c in (kept or {}).get("frame", ())} or None,
        forgets=bool(state.get("forgets")),
    )
    posterior = posterior_from_state(state["posterior"], design.layout, context)
    if isinstance(training.rows, InMemory):
        _check_rows(training, training.rows.part)
    return training, posterior


def _rows_to_state(training: Training) -> State | None:
    if not isinstance(training.rows, InMemory) or training.index is None:
        return None
    rows: Rows = training.rows.part
    return {
        "y": rows.y,
        "offset": rows.offset,
        "weights": rows.weights,
        "columns": rows.columns,
        "bands": [{"first": b.first, "values": b.values, "width": b.width} for b in rows.bands],
        "groups": [{"codes": group.codes, "values": group.values} for group in rows.groups],
        "trials": rows.trials,
        "part_offsets": list(rows.part_offsets),
        "index": index_to_state(training.index),
        "smooth_values": dict(training.smooth_values),
        "frame": [[name, column_to_state(c)] for name, c in (training.columns or {}).items()],
    }


def _rows_from_state(state: State) -> Rows:
    return Rows(
        state["y"],
        state["offset"],
        state["weights"],
        state["columns"],
        tuple(Band(band["first"], band["values"], band["width"]) for band in state["bands"]),
        tuple(Membership(group["codes"], group["values"]) for group in state["groups"]),
        state.get("trials"),
        tuple(state.get("part_offsets", ())),
    )


def _check_rows(training: Training, rows: Rows) -> None:
    layout, smooths = training.design.layout, training.design.smooths
    arrays = [rows.y, rows.offset, rows.columns, training.index]
    arrays += [a for a in (rows.weights, rows.trials, *rows.part_offsets) if a is not None]
    arrays += [array for band in rows.bands for array in (band.first, band.values)]
    arrays += [array for group in rows.groups for array in (group.codes, group.values)]
    arrays += [array for smooth in smooths for array in training.smooth_values[smooth.name]]
    lengths = {array.shape[-1] for array in arrays}  # type: ignore[union-attr]
    if lengths != {len(rows)} or len(rows[:1].raw()) != layout.n_raw:
        raise ValueError("the rows differ in length or width")
    has_trials = training.design.counts.has_trials
    if len(rows.part_offsets) != len(layout.parts) - 1 or (rows.trials is None) == has_trials:
        raise ValueError("the rows lack the offsets or the trials of the model")
    for group, factor in zip(rows.groups, layout.groups, strict=True):
        if not 0 <= group.codes.min() <= group.codes.max() < factor.n_levels:
            raise ValueError(f"the rows have unknown levels of {factor.name}")
