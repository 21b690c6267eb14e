"""Tables from the scripts on terms, stress and simulation-based calibration."""

from collections import Counter
from itertools import islice

from benchmarks import effects, peers, problems, terms
from benchmarks import stress as stress_test


def forecasts(options):
    sets = options.repeats(100)
    for row in terms.coverage(sets):
        yield row | {"term": f"`{row['term']}`", "series": sets}


def tensor_deviance(options):
    for row in islice(terms.against_mgcv(), options.size(None, 1)):
        yield {"case": row["case"], "deviance ÷ mgcv's": f"{row['deviance ratio']:.3f}"}


def sampled_rows(options):
    for name, errors in effects.error(rows := options.size(10**6, 2000)).iterrows():
        yield {"model": name, "rows": rows, "error, sds": errors.max()}


def sbc(options):
    from benchmarks.sbc import run

    found = run(options.repeats(500))
    n_tests = sum(map(len, found["p_values"].values()))
    for model, own in found["p_values"].items():
        worst = min(own, key=own.get)
        yield {
            "model": model,
            "data sets": found["replicates"],
            "parameters": len(own),
            "least uniform": f"`{worst}`",
            "its p-value": own[worst],
            "adjusted": min(own[worst] * n_tests, 1.0),
        }


def tally(models, fitter, outcomes):
    counts = Counter(outcomes)
    return {
        "models": models,
        "fitted by": fitter,
        "problems": counts.total(),
        "errors": counts.total()
        - counts["ok"]
        - counts["warning"]
        - counts["referred"]
        - counts["timed out"],
        "warnings": counts["warning"],
        'sent to `method="exact"`': counts["referred"],
        "timed out": counts["timed out"],
    }


def failures(options, models, make, methods, in_r):
    for method, count in methods.items():
        outcomes = [stress_test.with_countvi(make, method, seed) for seed in range(count)]
        yield tally(models, "countvi" + f', `method="{method}"`' * (method != "refined"), outcomes)

    def with_r():
        seeds = range(in_r if peers.has_r_package("glmmTMB") else 0)
        return list(filter(None, (stress_test.with_r(make, seed) for seed in seeds)))

    theirs = options.peer("R", with_r) or []
    for engine in sorted({engine for engine, _ in theirs}):
        yield tally(models, engine, [outcome for own, outcome in theirs if own == engine])


def stress(options):
    methods = {"refined": options.repeats(300), "convex": options.repeats(30)}
    return failures(options, "NB2 and Poisson", problems.problem, methods, options.repeats(20))


def stress_wider(options):
    methods, make = {"refined": options.repeats(1000)}, problems.wider_problem
    return failures(options, "every family and part", make, methods, options.repeats(200))
