"""The penalties that a layout calls for, in the order of θ: the blocks, then each grouping."""

from collections.abc import Iterator
from itertools import accumulate, groupby

import numpy as np

from countvi.model.layout import Graph, Layout
from countvi.penalties.independent import Independent
from countvi.penalties.penalty import Penalty
from countvi.penalties.spatial import BYM2
from countvi.penalties.temporal import PROCESSES, Walk
from countvi.penalties.unstructured import Unstructured


def block_penalties(
    layout: Layout, s_sigma: float | None, sparse_runs: tuple[int, ...]
) -> Iterator[tuple[Independent, bool]]:
    """Each with whether it is the curves of a sparse band, which meet only through the corner."""
    firsts = list(accumulate((block.size for block in layout.blocks), initial=layout.n_fixed))
    sizes = dict(zip(firsts, (block.size for block in layout.blocks), strict=False))
    bands = (basis for run, basis in enumerate(layout.bands) if run in sparse_runs)
    # A level of a tensor product has several blocks, whose variances depend on one another.
    sparse = [basis.span for basis in bands if sizes.get(basis.first) == basis.size]

    def band_of(first: int) -> int:
        return next((span.start for span in sparse if span.start <= first < span.stop), -1)

    for band, run in groupby(zip(layout.blocks, firsts, strict=False), lambda b: band_of(b[1])):
        blocks, starts = zip(*run, strict=True)
        units = np.array([block.unit for block in blocks])
        defaults = np.array([layout.parts[block.part].sd_scale for block in blocks])
        sets = [start + np.arange(block.size) for block, start in zip(blocks, starts, strict=True)]
        scales = defaults if s_sigma is None else s_sigma * units
        yield Independent([block.name for block in blocks], sets, units, scales), band >= 0


def group_penalties(layout: Layout, s_sigma: float | None) -> Iterator[Penalty]:
    n_walks = 0
    for at, group in enumerate(layout.groups):
        members = np.arange(*layout.starts[at : at + 2])
        default, first = layout.parts[group.part].sd_scale, 0
        if isinstance(group.dependence, Graph):
            field = BYM2(group.dependence, members)
            field.group, field.scale = at, s_sigma or default
            yield field
        elif group.dependence is not None:
            process = PROCESSES[group.dependence.order](group.dependence, members)
            process.group, process.scale = at, s_sigma * process.unit if s_sigma else default
            if isinstance(process, Walk) and (n_walks := n_walks + 1) > 1:
                process.make_definite()
            yield process
        for covariance in group.covariances:
            columns = slice(first, first := first + covariance.width)
            own, basis = members.reshape(group.n_levels, -1)[:, columns], covariance.basis
            standardiser = np.eye(len(basis)) / default if s_sigma is None else basis / s_sigma
            penalty: Penalty
            if len(basis) == 1:
                units, scales = 1 / np.abs(basis[0]), 1 / np.abs(standardiser[0])
                penalty = Independent(list(covariance.names), [own], units, scales)
            else:
                penalty = Unstructured(covariance, own, standardiser)
            penalty.group, penalty.columns = at, columns
            yield penalty
