"""A posterior as plain data. The keys are the saved format: never rename one in place."""

from collections.abc import Mapping
from typing import Any

from countvi.arrays import State
from countvi.errors import DataError
from countvi.families import FAMILIES, Family
from countvi.families.likelihood import Likelihood
from countvi.inference.convex.mean_field import InverseWisharts
from countvi.io import version1
from countvi.linalg.structure import Sparsity
from countvi.model.layout import Layout
from countvi.penalties.prior import Prior
from countvi.posterior.frozen_sites import FrozenSites, SkewDirections
from countvi.posterior.hyperparameters import Hyperparameters, SmoothedNodes
from countvi.posterior.mixture import Mixture
from countvi.posterior.nodes import Nodes
from countvi.posterior.posterior import Posterior
from countvi.posterior.record import Convergence
from countvi.posterior.sampled import Sampled
from countvi.posterior.transport import Transport
from countvi.priors import Priors


class Codec:
    """Saves an object's attributes under keys of their own: `attribute="key"`, or the same name."""

    def __init__(self, kind: type, same: str, **keys: str) -> None:
        self.kind, self.keys = kind, {name: name for name in same.split()} | keys

    def write(self, value: Any) -> State:
        return {key: getattr(value, name) for name, key in self.keys.items()}

    def read(self, state: State, **others: Any) -> Any:
        """A key that a file lacks leaves its attribute at the default."""
        found = {name: state[key] for name, key in self.keys.items() if key in state}
        return self.kind(**found | others)


PRIORS = Codec(Priors, "sigma_beta s_sigma kappa_scale kappa_atoms kappa_probs coefficients")
RECORD = Codec(
    Convergence,
    "converged reason distance tolerance trace passes atoms nodes effective_nodes warnings "
    "rhat ess_bulk ess_tail",
)
_LIKELIHOOD = Codec(Likelihood, "zeros truncated dispersion")
_SITES = Codec(FrozenSites, "centre precisions gradients skews")
_DIRECTIONS = Codec(SkewDirections, "positions combinations skewness")
_NODES = Codec(Nodes, "weights log_kappas thetas blends means fixed_variances fixed_thirds")
_WISHARTS = Codec(InverseWisharts, "weights atoms n_atoms thetas")
_SMOOTHED = Codec(SmoothedNodes, "scores n_points")
_SAMPLED = Codec(Sampled, "n_chains coefficients thetas log_kappas stats")
_ABOUT = ("prior", "likelihood", "method", "elbo", "record", "kappa_atoms")
_TRANSPORT = Codec(
    Transport, "masses parameters saturates tables", modes="ridge", regressions="drags"
)


def likelihood_to_state(likelihood: Likelihood) -> State:
    family = likelihood.family
    return _LIKELIHOOD.write(likelihood) | {
        "family": family.name,
        "own_family": type(FAMILIES.get(family.name)) is not type(family),
    }


def likelihood_from_state(state: State, context: Mapping[str, Any] | None) -> Likelihood:
    name = state["family"]
    family = (context or {}).get(name) if state.get("own_family") else FAMILIES[name]
    if not isinstance(family, Family):
        raise DataError(
            f"The file was fitted with your own family, {name!r}, and holds no code. Pass that "
            f"family again, as load(path, context={{{name!r}: family}})."
        )
    return _LIKELIHOOD.read(state, family=family)


def posterior_to_state(posterior: Posterior) -> State:
    """Without the layout, which the design holds."""
    sparsity = posterior.prior.structure.sparsity
    return likelihood_to_state(posterior.likelihood) | {
        "priors": PRIORS.write(posterior.priors),
        "extra_sds": posterior.prior.extra_sds,
        "sparsity": {"runs": sparsity.runs, "links": sparsity.links},
        "patient": posterior.prior.solver.is_patient,
        "method": posterior.method,
        "elbo": posterior.elbo,
        "record": RECORD.write(posterior.record),
        "kappa_atoms": posterior.kappa_atoms,
        **(
            _SAMPLED.write(posterior)
            if isinstance(posterior, Sampled)
            else _mixture_to_state(posterior)
        ),
    }


def posterior_from_state(
    state: State, layout: Layout, context: Mapping[str, Any] | None = None
) -> Posterior:
    is_old, likelihood = "sparsity" not in state, likelihood_from_state(state, context)
    sparsity = (
        Sparsity.nested(layout)
        if is_old
        else Sparsity(*map(state["sparsity"].get, ("runs", "links")))
    )
    prior = Prior(layout, PRIORS.read(state["priors"]), sparsity, state.get("extra_sds"))
    if state.get("patient"):
        prior.factorise_directly()
    state = version1.posterior(state, prior) if is_old else state
    atoms = state["kappa_atoms"] if likelihood.has_kappa else None
    about = (
        prior,
        likelihood,
        state["method"],
        float(state["elbo"]),
        RECORD.read(state["record"]),
        atoms,
    )
    if "nodes" in state:
        return _mixture_from_state(state, about)
    count, others = len(state["log_kappas"]), zip(_ABOUT, about, strict=True)
    check_shapes(
        coefficients=(state["coefficients"], (count, prior.pattern.size)),
        thetas=(state["thetas"], (count, prior.size)),
    )
    return _SAMPLED.read(state, **dict(others))


def _mixture_to_state(posterior: Posterior) -> State:
    assert isinstance(posterior, Mixture)
    sites, hyper = posterior.sites, posterior.hyper
    return {
        "sites": _SITES.write(sites)
        | {"leaning": sites.directions and _DIRECTIONS.write(sites.directions)},
        "merges_every_node": posterior.merges_every_node,
        "nodes": _NODES.write(posterior.nodes),
        "hyper": _SMOOTHED.write(hyper) | {"transport": _TRANSPORT.write(hyper.transport)}
        if isinstance(hyper, SmoothedNodes)
        else _WISHARTS.write(hyper),
    }


def _mixture_from_state(state: State, about: tuple[Any, ...]) -> Mixture:
    skewed, nodes, stored = state["sites"]["leaning"], _NODES.read(state["nodes"]), state["hyper"]
    sites = _SITES.read(state["sites"], directions=skewed and _DIRECTIONS.read(skewed))
    hyper: Hyperparameters
    if "transport" in stored:
        hyper = _SMOOTHED.read(
            stored, transport=_TRANSPORT.read(stored["transport"]), weights=nodes.weights
        )
    else:
        hyper = _WISHARTS.read(stored)
    out = Mixture(*about, sites, nodes, hyper, state["merges_every_node"])  # type: ignore[call-arg]
    count, prior, size = len(nodes.weights), out.prior, out.prior.pattern.size
    check_shapes(
        kappa_atoms=(out.kappa_atoms, getattr(out.kappa_probs, "shape", ())),
        log_kappas=(nodes.log_kappas, (count,)),
        thetas=(nodes.thetas, (count, prior.size)),
        blends=(nodes.blends, (count, len(sites.gradients))),
        means=(nodes.means, (count, size)),
        fixed_variances=(nodes.fixed_variances, (count, prior.layout.n_fixed)),
        fixed_thirds=(nodes.fixed_thirds, (count, prior.layout.n_fixed)),
        directions=(
            skewed and skewed["combinations"][0],
            skewed["positions"].shape if skewed else (),
        ),
        centre=(sites.centre, (size,)),
        gradients=(sites.gradients[0], (size,)),
        precisions=(sites.precisions[0], (prior.pattern.n_entries,)),
    )
    return out


def check_shapes(**wanted: tuple[Any, tuple[int, ...]]) -> None:
    """Members are computed lazily, by kernels that check no bounds, so a misfit must show now."""
    for name, (array, shape) in wanted.items():
        if (found := getattr(array, "shape", ())) != shape:
            raise ValueError(f"{name} has shape {found}, not {shape}")
