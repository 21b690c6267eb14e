"""Joint draws from a posterior, and the effects of levels that the fit did not see."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from countvi.arrays import Array, Codes
from countvi.model.layout import Layout
from countvi.model.rows import Rows
from countvi.numerics.compiler import for_kernels
from countvi.passes import kernels
from countvi.penalties.prior import Prior


@dataclass(frozen=True)
class Draws:
    """The first axis of every array is the draw."""

    layout: Layout
    kappa: Array | None
    sd: Array  # as reported, in the order of `Posterior.sd_names`
    corr: Array
    share: Array
    dense: Array  # on the internal basis
    levels: list[Codes]  # for each grouping, the codes that `groups` holds
    groups: list[Array]  # for each grouping (draws, dimension, levels), on the internal basis
    stats: dict[str, Array] | None = None  # of the sampler, where these are its chains in order

    @property
    def log_kappa(self) -> Array:
        return np.zeros(len(self.dense)) if self.kappa is None else np.log(self.kappa)

    def linear(self, rows: Rows) -> Array:
        """The predictors with their offsets, (parts, draws, rows), where all levels were drawn."""
        layout, (dense, bands) = self.layout, self._raw
        out, start = np.empty((len(layout.parts), len(self.dense), len(rows))), 0
        for own, raw, offset in zip(out, dense, (rows.offset, *rows.part_offsets), strict=True):
            np.matmul(raw, rows.columns[start : (start := start + raw.shape[1])], out=own)
            own += offset
        for band, basis, raw in zip(rows.bands, layout.bands, bands, strict=True):
            _add(raw, 0, band.first, band.values, out[basis.part])
        drawn = zip(rows.groups, layout.groups, self.levels, self.groups, strict=False)
        for group, kind, levels, effects in drawn:
            at, flat = np.searchsorted(levels, group.codes), effects.reshape(len(effects), -1)
            for column, values in enumerate(group.values):
                _add(flat, column * len(levels), at, values[None], out[kind.part])
        return out

    @cached_property
    def _raw(self) -> tuple[list[Array], list[Array]]:
        layout = self.layout
        dense = [
            np.hstack([b.to_raw(self.dense[:, b.span]) for b in layout.columns if b.part == part])
            for part in range(len(layout.parts))
        ]
        return dense, [basis.to_raw(self.dense[:, basis.span]) for basis in layout.bands]


class Wanted:
    """The coefficients that draws at some levels need, and how to put those draws together."""

    def __init__(self, prior: Prior, levels: list[Codes]) -> None:
        """`levels` has sorted, distinct codes for each grouping, which may include unseen ones."""
        self.prior, self.levels, structure = prior, levels, prior.structure
        self._read: list[Codes] = []
        for at, codes in enumerate(levels):
            seen = codes < prior.layout.groups[at].n_levels
            found = anchors(prior, at, prior.start()[None], codes[~seen])
            self._read.append(codes[seen] if found is None else np.union1d(codes[seen], found[0]))
        groups = (structure.of_group(at)[own].T.ravel() for at, own in enumerate(self._read))
        self.positions = np.concatenate([structure.positions[: prior.layout.n_dense], *groups])

    def draws(
        self, values: Array, thetas: Array, kappa: Array | None, rng: np.random.Generator | None
    ) -> Draws:
        """From `values` at the `positions`. Without `rng`, unseen levels stay at their means."""
        prior, layout, groups = self.prior, self.prior.layout, []
        start = layout.n_dense
        for at, (codes, read) in enumerate(zip(self.levels, self._read, strict=True)):
            shape = len(values), layout.groups[at].dimension, len(read)
            known = values[:, start : (start := start + shape[1] * shape[2])].reshape(shape)
            n_seen = np.searchsorted(codes, layout.groups[at].n_levels)
            unseen, out = codes[n_seen:], np.zeros((*shape[:2], len(codes)))
            everything = n_seen == len(read)
            out[..., :n_seen] = (
                known if everything else known[..., np.searchsorted(read, codes[:n_seen])]
            )
            if found := anchors(prior, at, thetas, unseen):
                out[:, 0, n_seen:] = (known[:, 0, np.searchsorted(read, found[0])] * found[1]).sum(
                    1
                )
            for penalty, span in prior.of_group(at) if rng and len(unseen) else ():
                assert rng is not None
                out[:, penalty.columns, n_seen:] += penalty.unseen_noise(
                    thetas[:, span], unseen, rng
                )
            groups.append(out)
        reported = prior.reported(thetas)
        sd, corr, share = (reported[:, prior.of_kind(kind)] for kind in ("sd", "corr", "share"))
        dense = values[:, : layout.n_dense].copy()
        return Draws(layout, kappa, sd, corr, share, dense, self.levels, groups)


def anchors(prior: Prior, group: int, thetas: Array, unseen: Codes) -> tuple[Codes, Array] | None:
    """As `Penalty.anchors`, for a grouping."""
    penalty, span = next(prior.of_group(group))
    return penalty.anchors(thetas[:, span], unseen) if len(unseen) else None


def unseen_variances(prior: Prior, thetas: Array, rows: Rows) -> Array | None:
    """What unseen levels add to the predictors' variances, (parts, thetas, rows)."""
    out = None
    for at, (group, kind) in enumerate(zip(rows.groups, prior.layout.groups, strict=False)):
        if (unseen := group.codes >= kind.n_levels).any():
            if out is None:
                out = np.zeros((len(prior.layout.parts), len(thetas), len(rows)))
            for penalty, span in prior.of_group(at):
                own = group.codes[unseen], group.values[penalty.columns, unseen]
                out[kind.part][:, unseen] += penalty.unseen_variances(thetas[:, span], *own)
    return out


def _add(vectors: Array, start: int, codes: Codes, values: Array, out: Array) -> None:
    arrays = for_kernels(codes, np.int32), 1, for_kernels(values)
    kernels.add_means(for_kernels(vectors), start, *arrays, 0, out)
