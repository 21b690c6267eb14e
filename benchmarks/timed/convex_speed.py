"""method="convex" against a plain NumPy transcription of Algorithm 1, on the paper's simulation.

Both start each atom from the last. Errors are from the transcription run to full convergence.
"""

from timeit import repeat

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import countvi
from benchmarks import simulate
from countvi.design import learn
from tests import paper

ATOMS = np.geomspace(0.38, 38, 50)
MODEL = paper.Model(3, [17, 17], 1e5, 1e5)
PRIORS = countvi.Priors(1e5, 1e5, 100, ATOMS)


def race(seed):
    data = simulate.additive(500, seed)
    y, C = paper.matrices(learn(simulate.ADDITIVE, data).design, data)
    pmf, mean, sd = paper.mixture(paper.algorithm_1(y, C, MODEL, ATOMS), 100)

    def transcription():
        masses, means, _ = paper.mixture(paper.algorithm_1(y, C, MODEL, ATOMS, 1e-10), 100)
        return masses, means[:3]

    def package():
        fit = countvi.fit_matrices(y, C[:, :3], C[:, 3:], [17, 17], method="convex", priors=PRIORS)
        return fit.kappa_pmf, fit.params

    row = {}
    for run in (transcription, package):
        masses, means = run()
        row[run.__name__, "seconds"] = min(repeat(run, number=1, repeat=2))
        row[run.__name__, "error in q(κ)"] = np.abs(masses - pmf).sum() / 2
        row[run.__name__, "error in β, sds"] = np.abs((means - mean[:3]) / sd[:3]).max()
    return row


def convex(options):
    with threadpool_limits(1):  # the transcription is quicker so
        runs = pd.DataFrame([race(seed) for seed in range(options.size(3, 1))])
    medians = runs.median()
    for name, label in [("transcription", "the transcription"), ("package", '`method="convex"`')]:
        row = {what: value for (whose, what), value in medians.items() if whose == name}
        yield {"fitted by": label, "data sets": len(runs), **row}
