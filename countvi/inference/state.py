"""A posterior as plain data. The keys are part of the saved format: never rename one in place."""

from dataclasses import asdict

from countvi.arrays import State
from countvi.inference.frozen import Leaning, Quadratics
from countvi.inference.hyper import InverseWisharts, SmoothedNodes
from countvi.inference.nodes import Nodes
from countvi.inference.posterior import Posterior
from countvi.inference.record import Convergence
from countvi.inference.transport import Transport
from countvi.model.layout import Layout
from countvi.priors import Priors


def posterior_to_state(posterior: Posterior) -> State:
    """Without the layout, which the design holds."""
    sites, hyper = posterior.sites, posterior.hyper
    return {
        "priors": asdict(posterior.priors),
        "family": posterior.family,
        "method": posterior.method,
        "elbo": posterior.elbo,
        "record": asdict(posterior.record),
        "kappa_atoms": posterior.kappa_atoms,
        "sites": vars(sites) | {"leaning": sites.leaning and vars(sites.leaning)},
        "nodes": vars(posterior.nodes),
        "hyper": vars(hyper)
        if isinstance(hyper, InverseWisharts)
        else {"transport": vars(hyper.transport), "scores": hyper.scores},
    }


def posterior_from_state(state: State, layout: Layout) -> Posterior:
    sites, nodes, hyper = state["sites"], Nodes(**state["nodes"]), state["hyper"]
    return Posterior(
        layout,
        Priors(**state["priors"]),
        state["family"],
        state["method"],
        state["elbo"],
        record_from_state(state["record"]),
        state["kappa_atoms"],
        Quadratics(**sites | {"leaning": sites["leaning"] and Leaning(**sites["leaning"])}),
        nodes,
        InverseWisharts(**hyper)
        if state["method"] == "convex"
        else SmoothedNodes(Transport(**hyper["transport"]), hyper["scores"], nodes.weights),
    )


def record_from_state(state: State) -> Convergence:
    tuples: State = {key: tuple(state[key]) for key in ("trace", "warnings")}
    return Convergence(**state | tuples)
