"""A stream's sums as plain data. The keys are the saved format: never rename one in place."""

from collections.abc import Mapping
from typing import Any

from countvi.arrays import State
from countvi.inference.convex.mean_field import MeanFieldPrior
from countvi.inference.convex.stream import Atoms, ConvexStream
from countvi.inference.elbo import Position
from countvi.inference.online.past_rows import PastRows
from countvi.inference.online.stream import RefinedStream
from countvi.inference.settings import Settings
from countvi.io import posterior, version1
from countvi.io.posterior import PRIORS, RECORD, Codec, check_shapes
from countvi.linalg.structure import Sparsity
from countvi.model.layout import Layout
from countvi.passes.raw_basis import RawBasis
from countvi.penalties.prior import Prior

_SETTINGS = Codec(Settings, "method max_iter smallest_kappa")
_PAST = Codec(PastRows, "log_kappas centre values gradients precisions")
_POSITION = Codec(Position, "precision mean theta log_kappa")
_REFINED = Codec(RefinedStream, "n_rows tuned_at converged")
_ATOMS = Codec(Atoms, "kappas log_priors precisions gradients linear constants used_thetas thetas")


def sums_to_state(sums: RefinedStream | ConvexStream) -> State:
    settings = _SETTINGS.write(sums.settings) | {"priors": PRIORS.write(sums.settings.priors)}
    settings |= posterior.likelihood_to_state(sums.settings.likelihood)
    settings["extra_sds"] = sums.prior.extra_sds
    if isinstance(sums, RefinedStream):
        own = {"lattice": _PAST.write(sums.past), "position": _POSITION.write(sums.position)}
        return {"settings": settings, "sums": _REFINED.write(sums) | own}
    own = {"atoms": _ATOMS.write(sums.atoms), "record": RECORD.write(sums.record)}
    return {"settings": settings, "sums": {"n_rows": sums.n_rows, "window": sums.window} | own}


def sums_from_state(
    state: State, layout: Layout, context: Mapping[str, Any] | None
) -> RefinedStream | ConvexStream:
    stored, sums = state["settings"], state["sums"]
    likelihood, priors = (
        posterior.likelihood_from_state(stored, context),
        PRIORS.read(stored["priors"]),
    )
    settings = _SETTINGS.read(stored, likelihood=likelihood, priors=priors)
    kind = MeanFieldPrior if "atoms" in sums else Prior
    prior = kind(layout, priors, Sparsity.nested(layout), stored.get("extra_sds"))
    size, n_entries = (prior.pattern.size,), (prior.pattern.n_entries,)

    def arrays(key: str) -> State:
        is_old = "own_family" not in stored
        return version1.reordered(sums[key], prior.structure) if is_old else sums[key]

    if isinstance(prior, MeanFieldPrior):
        atoms = _ATOMS.read(arrays("atoms"))
        check_shapes(precisions=(atoms.precisions[0], n_entries), sums=(atoms.gradients[0], size))
        rest = sums["n_rows"], tuple(sums["window"]), RECORD.read(sums["record"])
        return ConvexStream(settings, prior, atoms, *rest)
    past, position = _PAST.read(arrays("lattice")), _POSITION.read(arrays("position"))
    check_shapes(
        precisions=(past.precisions[0], n_entries),
        precision=(position.precision, n_entries),
        mean=(position.mean, size),
    )
    parts = {"prior": prior, "basis": RawBasis(prior.structure), "past": past, "position": position}
    return _REFINED.read(sums, settings=settings, **parts)
