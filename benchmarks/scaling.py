"""Time and peak memory as rows and groups grow tenfold.

python -m benchmarks.scaling [MODEL ...]
"""

import sys

from benchmarks import peers, simulate

# The formula, the data at a given number of rows, and the numbers of rows.
MODELS = {
    "additive": (simulate.ADDITIVE, lambda n: simulate.additive(n, 1), [10**5, 10**6, 10**7]),
    "slopes": (
        "y ~ x + s(t) + (1 + x | g)",
        lambda n: simulate.slopes(n // 10, 1, curve=0.5),
        [10**5, 10**6],
    ),
    "nested": (
        "y ~ x + s(t) + (1 | school/class)",
        lambda n: simulate.nested(n // 50, 1),
        [10**5, 10**6],
    ),
}

if __name__ == "__main__":
    for name in sys.argv[1:] or MODELS:
        formula, make, sizes = MODELS[name]
        print(formula)
        before = None
        for n in sizes:
            fit = peers.countvi(make(n), formula)
            growth = f", {fit['seconds'] / before:.1f} times the last" if before else ""
            cost = f"{fit['seconds']:6.2f} s, {fit['megabytes']:5.0f} MB, {fit['passes']} passes"
            print(f"{n:>12,} rows: {cost}{growth}")
            before = fit["seconds"]
