"""Prints the seconds that bambi with nutpie takes for 1,000 effective draws of its worst parameter.

python with_bambi.py DATA.csv FORMULA, in an environment of its own that has both (and
matplotlib<3.11, without which bambi 0.17 does not import).
"""

import json
import sys
from time import perf_counter

import arviz as az
import bambi
import nutpie
import pandas as pd

TUNE, DRAWS = 400, 1500

if __name__ == "__main__":
    formula, start = sys.argv[2], perf_counter()
    data = pd.read_csv(sys.argv[1])
    model = bambi.Model(formula, data, family="negativebinomial")
    model.build()
    compiled = nutpie.compile_pymc_model(model.backend.model)
    built = perf_counter()
    trace = nutpie.sample(compiled, draws=DRAWS, tune=TUNE, chains=2, seed=1, progress_bar=False)
    seconds = perf_counter() - built
    names = [each.name for each in model.backend.model.free_RVs]
    names = [name for name in names if "|" not in name or name.endswith("_sigma")]
    sizes = az.ess(trace, var_names=names)
    ess = min(float(sizes[name].min()) for name in names)
    seconds *= (TUNE + DRAWS * 1000 / ess) / (TUNE + DRAWS)
    versions = f" ({bambi.__version__}, {nutpie.__version__})"
    print(json.dumps({"seconds": seconds, "compiling": built - start, "versions": versions}))
