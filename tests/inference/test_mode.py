import numpy as np
import pandas as pd
import pytest

import countvi


@pytest.mark.filterwarnings("ignore::countvi.DataWarning")
@pytest.mark.parametrize("term", ["s(x)", "f + s(x, by=f)"])
@pytest.mark.parametrize("how", ["batch", "stream"])
def test_one_far_x_still_gives_the_curve(term, how):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.uniform(0, 10, 1000), "f": rng.choice(["a", "b"], 1000)})
    truth = 1.5 + np.sin(data["x"])
    data["y"] = rng.poisson(np.exp(truth) * rng.gamma(10, 0.1, 1000))
    data.loc[0, "x"] = 99_999
    formula = f"y ~ {term}"
    fit = countvi.glmm(formula, data) if how == "batch" else countvi.online(formula, data).result()
    assert fit.converged
    assert np.sqrt(np.mean((fit.predict(data[1:], "linear") - truth[1:]) ** 2)) < 0.12
