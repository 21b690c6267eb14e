"""countvi and its peers behind one interface. A peer that is not installed gives None.

Each fit runs in a process of its own, so that its peak memory is its own. A quick fit is repeated,
and its best time counts, so no one is charged for loading or compiling.
"""

import resource
import shutil
import subprocess
import sys
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from importlib.util import find_spec
from multiprocessing import get_context
from pathlib import Path
from time import perf_counter

import numpy as np

ADDITIVE_IN_R = 'y ~ s(x1, bs="cr", k=19) + s(x2, bs="cr", k=19)'


def countvi(data, formula):
    return _apart(_countvi, data, formula)


def mgcv(data, formula, function="gam", factors=(), new=None):
    return _in_r("mgcv", function, data, formula, factors, new)


def glmmtmb(data, formula, factors=()):
    return _in_r("glmmTMB", "glmmTMB", data, formula, factors)


def gamrs(data, smooths):
    return find_spec("gamrs") and _apart(_gamrs, data, smooths)


def gpboost(data, formula, groups, slope=None):
    return find_spec("gpboost") and _apart(_gpboost, data, formula, groups, slope)


def has_r_package(name):
    check = ["Rscript", "-e", f"library({name})"]
    return (
        bool(shutil.which("Rscript")) and not subprocess.run(check, capture_output=True).returncode
    )


def peak_megabytes():
    status = Path("/proc/self/status")
    if status.exists():  # getrusage would count the parent's memory too
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        2**20 if sys.platform == "darwin" else 2**10
    )


def _countvi(data, formula):
    from countvi import glmm

    def run():
        fit = glmm(formula, data)
        return fit, fit.params, fit.bse, fit.variance_components

    (fit, *_), cost = _best_of(run, least=3)
    probes = data[:: len(data) // 500 + 1]
    draws = fit.predict_draws(probes, "linear", draws=300, seed=0)
    atoms, masses = np.log(fit.kappa_pmf.index.to_numpy()), fit.kappa_pmf.to_numpy()
    return cost | {
        "linear": fit.predict(probes, "linear").to_numpy(),
        "linear_sd": draws.std(0),
        "kappa": np.exp(masses @ atoms),
        "log_kappa_sd": np.sqrt(masses @ (atoms - masses @ atoms) ** 2),
        "passes": fit.convergence.passes,
    }


def _gamrs(data, smooths):
    from gamrs import CrTerm, Gam

    def run():
        return Gam(terms=[CrTerm(x, k=19) for x in smooths], family="negbin").fit(
            data[smooths], data.y
        )

    fit, cost = _best_of(run)
    linear = np.asarray(fit.predict(data[smooths], scale="link"))
    return cost | {"linear": linear, "kappa": float(np.exp(np.ravel(fit.shape_params_)[0]))}


def _gpboost(data, formula, groups, slope):
    from formulaic import model_matrix
    from gpboost import GPModel

    y, X = (np.asarray(part, dtype=float) for part in model_matrix(formula, data))
    slopes = slope and {
        "group_rand_coef_data": data[[slope]].to_numpy(),
        "ind_effect_group_rand_coef": [1],
    }

    def run():
        model = GPModel(likelihood="negative_binomial", group_data=data[groups], **slopes or {})
        model.fit(y.ravel(), X)
        return model

    model, cost = _best_of(run)
    effects = np.asarray(model.predict_training_data_random_effects())
    values = np.column_stack([np.ones((len(data), len(groups))), data[[slope] if slope else []]])
    linear = X @ np.asarray(model.get_coef(std_err=False)).ravel() + (effects * values).sum(1)
    return cost | {"linear": linear, "kappa": np.ravel(model.get_aux_pars())[0]}


def _best_of(run, least=1):
    times = []
    while len(times) < least or (len(times) < 15 and sum(times) < 4):
        result, start = None, perf_counter()
        with warnings.catch_warnings(action="ignore"):
            result = run()
        times.append(perf_counter() - start)
    return result, {"seconds": min(times), "megabytes": peak_megabytes()}


def _apart(function, *arguments):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def _in_r(package, function, data, formula, factors, new=None):
    if not has_r_package(package):
        return None
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(Path(folder) / "data.csv", index=False)
        if new is not None:
            new.to_csv(Path(folder) / "new.csv", index=False)
        script = Path(__file__).with_name("peers.R")
        subprocess.run(["Rscript", script, folder, function, formula, *factors], check=True)
        return {path.stem: np.loadtxt(path)[()] for path in Path(folder).glob("*.txt")}
