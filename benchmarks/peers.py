"""countvi and its peers behind one interface. A peer that is not installed gives None.

Each fit runs in a process of its own, so that its peak memory is its own, and raises TimeoutError
after `CAP` seconds. A quick fit is repeated, and its best time counts, so no one is charged for
loading or compiling.
"""

import shutil
import subprocess
import tempfile
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from benchmarks.harness import apart, best_of, peak_megabytes

__all__ = ["countvi", "gamrs", "glmmtmb", "gpboost", "has_r_package", "mgcv", "peak_megabytes"]

ADDITIVE_IN_R = 'y ~ s(x1, bs="cr", k=19) + s(x2, bs="cr", k=19)'
CAP = 100


def probes(n):
    """The rows in which linear predictors are compared."""
    return slice(None, None, n // 100 + 1)


def countvi(data, formula, summary=False, **options):
    return apart(_countvi, data, formula, summary, options, cap=CAP)


def mgcv(data, formula, function="gam", factors=(), new=None):
    return _in_r("mgcv", function, data, formula, factors, new)


def glmmtmb(data, formula, factors=(), options="family = nbinom2"):
    return _in_r("glmmTMB", "glmmTMB", data, formula, factors, options=options)


def gamrs(data, smooths):
    return find_spec("gamrs") and apart(_gamrs, data, smooths, cap=CAP)


def gpboost(data, formula, groups, slope=None, family="negative_binomial"):
    arguments = data, formula, groups, slope, family
    return find_spec("gpboost") and apart(_gpboost, *arguments, cap=CAP)


@cache
def has_r_package(name):
    check = ["Rscript", "-e", f"packageVersion('{name}')"]
    return (
        bool(shutil.which("Rscript")) and not subprocess.run(check, capture_output=True).returncode
    )


def _countvi(data, formula, summary, options):
    from countvi import glmm

    def run():
        fit = glmm(formula, data, progress=False, **options)
        return fit, fit.params, fit.bse, fit.variance_components, summary and str(fit.summary())

    (fit, *_), cost = best_of(run, once_past=CAP / 3)
    rows = data[probes(len(data))]
    has_kappa = "dispersion" not in options and options.get("family") not in ("poisson", "binomial")
    return cost | {
        "linear": fit.predict(rows, "linear").to_numpy(),
        "linear_sd": fit.predict_draws(rows, "linear", draws=100, seed=0).std(0),
        "kappa": np.exp(fit.kappa_pmf @ np.log(fit.kappa_pmf.index)) if has_kappa else None,
        "converged": fit.converged,
    }


def _gamrs(data, smooths):
    from gamrs import CrTerm, Gam

    def run():
        return Gam(terms=[CrTerm(x, k=19) for x in smooths], family="negbin").fit(
            data[smooths], data.y
        )

    fit, cost = best_of(run)
    linear = np.asarray(fit.predict(data[smooths], scale="link"))
    return cost | {"linear": linear, "kappa": float(np.exp(np.ravel(fit.shape_params_)[0]))}


def _gpboost(data, formula, groups, slope, family):
    from formulaic import model_matrix
    from gpboost import GPModel

    y, X = (np.asarray(part, dtype=float) for part in model_matrix(formula, data))
    slopes = slope and {
        "group_rand_coef_data": data[[slope]].to_numpy(),
        "ind_effect_group_rand_coef": [1],
    }

    def run():
        model = GPModel(likelihood=family, group_data=data[groups], **slopes or {})
        model.fit(y.ravel(), X)
        return model

    model, cost = best_of(run)
    effects = np.asarray(model.predict_training_data_random_effects())
    values = np.column_stack([np.ones((len(data), len(groups))), data[[slope] if slope else []]])
    linear = X @ np.asarray(model.get_coef(std_err=False)).ravel() + (effects * values).sum(1)
    kappa = None if family == "poisson" else np.ravel(model.get_aux_pars())[0]
    return cost | {"linear": linear, "kappa": kappa}


def _in_r(package, function, data, formula, factors, new=None, options=""):
    if not has_r_package(package):
        return None
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(Path(folder) / "data.csv", index=False)
        if new is not None:
            new.to_csv(Path(folder) / "new.csv", index=False)
        script = Path(__file__).with_name("peers.R")
        command = ["Rscript", script, folder, function, formula, options, *factors]
        try:
            subprocess.run(command, check=True, timeout=CAP)
        except subprocess.TimeoutExpired:
            raise TimeoutError(f"stopped after {CAP} s") from None
        return {path.stem: np.loadtxt(path)[()] for path in Path(folder).glob("*.txt")}
