"""countvi beside mgcv, glmmTMB, GPBoost and gamrs: times, peak memory, and whether they agree."""

from functools import partial
from subprocess import CalledProcessError

import numpy as np

from benchmarks import datasets, peers, simulate

OWLS = "SiblingNegotiation ~ FoodTreatment * SexParent + (1 | Nest) + offset(log(BroodSize))"
SALAMANDERS = "count ~ spp + mined + (1 | site)"


def attempt(fitter, data):
    """A peer's figures, with its linear predictor in the probed rows alone."""
    try:
        fit = fitter(data)
    except (TimeoutError, RuntimeError, CalledProcessError) as error:
        return {"outcome": str(error) if isinstance(error, TimeoutError) else "failed"}
    kept = fit and {name: fit.get(name) for name in ("seconds", "megabytes", "kappa")}
    return fit and kept | {"linear": fit["linear"][peers.probes(len(data))]}


def agreement(ours, theirs):
    """The 0.02 is for a million rows, where the bases differ by more than the noise."""
    gap = np.abs(np.array(theirs["linear"], float) - ours["linear"])
    in_sds = np.median(gap / ours["linear_sd"])
    ratio = ours["kappa"] and theirs["kappa"] and theirs["kappa"] / ours["kappa"]
    typical = np.exp(np.median(ours["linear"]))
    alike = not ratio or 0.9 < ratio < 1.1 or min(ours["kappa"], theirs["kappa"]) > 50 * typical
    agrees = (in_sds < 0.5 or np.median(gap) < 0.02) and alike
    return {"η apart, sds": round(in_sds, 2), "κ ratio": ratio, "agrees": bool(agrees)}


def race(options, name, data, formula, fitters, summary=False, **model):
    data = data[: options.size(None, 400)].reset_index(drop=True)
    row = {"workload": name + " (with the summary)" * summary, "rows": len(data)}
    try:
        ours = peers.countvi(data, formula, summary, **model)
    except (TimeoutError, RuntimeError) as error:
        yield row | {"seconds": f"**{error}**"}
        return
    row |= {"seconds": ours["seconds"], "MB": ours["megabytes"]}
    row["workload"] += " **(not converged)**" * (not ours["converged"])
    for peer, fitter in fitters.items():
        theirs = options.peer(f"{name}: {peer}", partial(attempt, fitter, data))
        if not theirs or "outcome" in theirs:
            yield row | {"peer": peer, "its seconds": (theirs or {}).get("outcome", "not measured")}
            continue
        yield row | {
            "peer": peer,
            "its seconds": theirs["seconds"],
            "its MB": theirs["megabytes"],
            "countvi is": theirs["seconds"] / ours["seconds"],
            **agreement(ours, theirs),
        }


def bam(formula, *factors):
    return {"`bam`": partial(peers.mgcv, formula=formula, function="bam", factors=factors)}


def mixed(options, name, data, fixed, groups, summary=False, family="negbin", in_peer=None):
    """Random intercepts, beside GPBoost."""
    formula = " + ".join([fixed, *(f"(1 | {group})" for group in groups)])
    likelihood = family.replace("negbin", "negative_binomial")
    peer = partial(peers.gpboost, formula=in_peer or fixed, groups=groups, family=likelihood)
    return race(options, name, data, formula, {"GPBoost": peer}, summary, family=family)


def measles(options):
    peer = bam('y ~ state + s(year, by=state, bs="cr", k=12) + offset(e)', "state")
    formula = "y ~ s(year, by=state, k=10) + offset(e)"
    return race(options, "measles, 51 curves", datasets.measles(), formula, peer, True)


def calls(options):
    in_r = 'y ~ weekday + s(slot, by=weekday, bs="cr", k=32) + s(day, bs="re")'
    formula, peer = "y ~ s(slot, by=weekday, k=30) + (1 | day)", bam(in_r, "weekday", "day")
    return race(options, "call centre", datasets.calls(), formula, peer, True)


def million(options):
    data, peer = simulate.additive(10**6, 1), bam(peers.ADDITIVE_IN_R)
    return race(options, "two smooths, a million rows", data, simulate.ADDITIVE, peer)


def small(options):
    fitters = {
        "gamrs": partial(peers.gamrs, smooths=["x1", "x2"]),
        "`gam`": partial(peers.mgcv, formula=peers.ADDITIVE_IN_R),
    }
    data = simulate.additive(500, 1)
    return race(options, "two smooths, few rows", data, simulate.ADDITIVE, fitters)


def insteval(options):
    return mixed(options, "InstEval", datasets.insteval(), "y ~ service", ["s", "d"], True)


def flights(options):
    data, groups = datasets.flights()[:: options.size(1, 800)], ["tailnum", "dest", "day"]
    fixed, in_peer = "y ~ origin + s(hour)", "y ~ origin + bs(hour, df=10)"
    return mixed(options, "flights", data, fixed, groups, True, in_peer=in_peer)


def league(options):
    data, groups = datasets.league(), ["attack", "defence"]
    return mixed(options, "Bundesliga", data, "y ~ home", groups, True, "poisson")


def batting(options):
    return mixed(options, "batting", datasets.batting(), "y ~ log_ab", ["id", "team", "year"], True)


def crossed_large(options):
    data = simulate.crossed(400_000, 1, options.size((20_000, 10_000), (20, 10)))
    return mixed(options, "crossed, 20,000 by 10,000", data, "y ~ x", ["a", "b"], True)


def crossed(options):
    data = simulate.crossed(100_000, 1, options.size((5000, 200), (20, 10)))
    return mixed(options, "crossed, 5,000 by 200", data, "y ~ x", ["a", "b"])


def slopes(options):
    peer = {"GPBoost": partial(peers.gpboost, formula="y ~ x + z", groups=["g"], slope="x")}
    data = simulate.slopes(20_000, 1)
    return race(options, "20,000 groups with slopes", data, "y ~ x + z + (1 + x | g)", peer)


def salamanders(options):
    data = datasets.from_glmmtmb("Salamanders")
    return mixed(options, "salamanders", data, "count ~ spp + mined", ["site"])


def doctors(options):
    fixed = "docvis ~ female + age + income + outwork + kids"
    return mixed(options, "doctor visits", datasets.doctors(), fixed, ["id"])


def wider(options):
    owls, newts = datasets.from_glmmtmb("Owls"), datasets.from_glmmtmb("Salamanders")
    food, ticks = "~ FoodTreatment", "TICKS ~ year + h + (1 | BROOD) + (1 | INDEX)"
    cbpp, season = "incidence ~ period + (1 | herd)", datasets.league()[-options.size(612, 60) :]
    cases = {
        "owls, zero-inflated": (owls, OWLS, {"zi": "~ 1"}),
        "owls, zero-inflated NB1": (owls, OWLS, {"family": "negbin1", "zi": food}),
        "owls, dispersion": (owls, OWLS, {"dispersion": food}),
        "salamanders, zero-inflated": (newts, SALAMANDERS, {"zi": "~ mined"}),
        "salamanders, hurdle": (newts, SALAMANDERS, {"hurdle": "~ mined + (1 | site)"}),
        "cbpp, binomial": (datasets.cbpp(), cbpp, {"family": "binomial", "trials": "size"}),
        "ticks, an effect for each row": (datasets.ticks(), ticks, {"family": "poisson"}),
        "a season's goals, compois": (season, "y ~ home + (1 | attack)", {"family": "compois"}),
    }
    for name, (data, formula, model) in cases.items():
        family = model.get("family", "negbin2").replace("negbin", "nbinom")
        in_r = (
            f"family = {'truncated_' * ('hurdle' in model)}{family}, "
            f"ziformula = {model.get('zi', model.get('hurdle', '~ 0'))}, "
            f"dispformula = {model.get('dispersion', '~ 1')}"
        )
        theirs = formula.replace("incidence", "cbind(incidence, size - incidence)")
        peer = {"glmmTMB": partial(peers.glmmtmb, formula=theirs, options=in_r)}
        yield from race(options, name, data, formula, peer, **model)
