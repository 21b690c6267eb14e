"""Against numbers from R 4.2.2, with glmmTMB 1.1.5 and mgcv 1.8-41, on the same simulated rows."""

import numpy as np
import pandas as pd
import pytest

import countvi
from benchmarks import simulate
from tests.data import log_kappa

# countvi's formula; mgcv's; the true η; and, for seeds 0, 1 and 2, the root mean square error of
# gam(<formula>, data=d, family=nb(), method="REML")$linear.predictors
SMOOTHS = {
    "cyclic": (
        "y ~ s(a, period=1)",
        'y ~ s(a, bs="cc", k=19), knots=list(a=c(0, 1))',
        lambda d: 1 + np.sin(2 * np.pi * d.a) + 0.4 * np.cos(6 * np.pi * d.a),
        [0.0724, 0.0774, 0.0679],
    ),
    "varying coefficient": (
        "y ~ s(a, by=z)",
        'y ~ s(a, by=z, bs="cr", k=19)',
        lambda d: 1 + d.z * (0.3 + 0.6 * np.sin(5 * d.a)),
        [0.0499, 0.0817, 0.0367],
    ),
    "surface": (
        "y ~ s(a, b, k=50)",
        "y ~ s(a, b, k=53)",
        lambda d: 0.5 + d.b + 1.5 * np.exp(-15 * (d.a - 0.3) ** 2 - 10 * (d.b - 0.6) ** 2),
        [0.0841, 0.0835, 0.0784],
    ),
}


def smooth_data(truth, seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"a": rng.random(1500), "b": rng.random(1500), "z": rng.normal(size=1500)})
    return data.assign(y=simulate.counts(rng, truth(data), 4)), truth(data)


def rmse(estimate, truth):
    return float(np.sqrt(np.mean((estimate - truth) ** 2)))


@pytest.mark.parametrize("kind", SMOOTHS)
def test_smooths_recover_the_truth_as_well_as_mgcv(kind):
    formula, _, truth, errors = SMOOTHS[kind]
    for seed, theirs in enumerate(errors):
        data, eta = smooth_data(truth, seed)
        assert rmse(countvi.glmm(formula, data).predict(which="linear"), eta) < 1.15 * theirs


def test_two_thousand_groups_agree_with_glmmtmb():
    # fit <- glmmTMB(y ~ x + z + (1 + x | g), data=d, family=nbinom2)
    beta = [0.998548, 0.303197, -0.207337]  # fixef(fit)$cond
    sds, correlation = [0.602319, 0.287182], 0.587960  # VarCorr(fit)
    kappa = 4.112221  # sigma(fit)

    fit = countvi.glmm("y ~ x + z + (1 + x | g)", simulate.slopes(2000, 7, correlation=0.5))
    draws = fit.to_inference_data(seed=0, random_effects=False, log_likelihood=False).posterior
    assert np.abs((fit.params - beta) / fit.bse).max() < 0.5
    for name, theirs in (("sd", sds), ("corr", correlation)):
        ours = draws[name].values.reshape(4000, -1)
        assert np.abs((ours.mean(0) - theirs) / ours.std(0)).max() < 0.5
    assert log_kappa(fit)[0] == pytest.approx(np.log(kappa), abs=0.5 * log_kappa(fit)[1])
