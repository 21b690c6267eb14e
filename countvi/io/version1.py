"""Brings the solver's arrays in version 1 of the format to their present order.

There, a vector is the dense coefficients, then each effect at all of its levels: first those of
the crossed groupings, which end the corner, and then those of the nested chain. A matrix is the
square corner, and then for each effect of the chain a row of its levels for itself, each later
effect of the chain, and each column of the corner.
"""

import numpy as np

from countvi.arrays import Array, State
from countvi.linalg.structure import Structure, nested_chain
from countvi.penalties.prior import Prior
from countvi.posterior.frozen_sites import FrozenSites, over_nodes

_VECTORS, _MATRICES = ("centre", "mean", "gradients", "linear"), ("precision", "precisions")


def posterior(state: State, prior: Prior) -> State:
    """Its nodes lack their means."""
    sites, nodes = reordered(state["sites"], prior.structure), state["nodes"]
    if sites["leaning"]:
        sites["leaning"] = sites["leaning"] | {"positions": np.arange(prior.layout.n_dense)}
    frozen = FrozenSites(sites["centre"], sites["precisions"], sites["gradients"])
    with np.errstate(all="ignore"):
        at = prior, frozen, nodes["blends"], nodes["thetas"]
        means = np.vstack([*over_nodes(lambda _, batch: batch.means, *at)])
    return state | {"sites": sites, "nodes": nodes | {"means": means}, "merges_every_node": True}


def reordered(arrays: State, structure: Structure) -> State:
    """With the vectors and matrices among them moved."""
    positions, rows, columns = _old_order(structure)
    pattern, out = structure.pattern, dict(arrays)
    for key in arrays.keys() & _VECTORS:
        out[key] = _placed(arrays[key], positions[None], pattern.size)
    cells = np.array([pattern.locate(rows, columns), pattern.locate(columns, rows)])
    for key in arrays.keys() & _MATRICES:
        out[key] = _placed(arrays[key], cells, pattern.n_entries)
    return out


def _placed(values: Array, places: Array, size: int) -> Array:
    out = np.zeros((*values.shape[:-1], size))
    for own in places:
        out[..., own] = values
    return out


def _old_order(structure: Structure) -> tuple[Array, Array, Array]:
    """The present position of each old coefficient, and of each old entry's row and column."""
    groups, chain = structure.layout.groups, nested_chain(structure.layout.groups)
    crossed = (structure.of_group(at).T.ravel() for at in range(len(groups)) if at not in chain)
    corner = np.concatenate([structure.positions[: structure.layout.n_dense], *crossed])
    tiers = [(at, effect) for at in chain for effect in structure.of_group(at).T]
    rows, columns = [corner.repeat(len(corner))], [np.tile(corner, len(corner))]
    for place, (at, own) in enumerate(tiers):
        later = [other if of == at else other[groups[at].within[of]] for of, other in tiers[place:]]
        rows += [np.tile(own, len(later) + len(corner))]
        columns += [*later, corner.repeat(len(own))]
    positions = np.concatenate([corner, *(own for _, own in tiers)])
    return positions, np.concatenate(rows), np.concatenate(columns)
