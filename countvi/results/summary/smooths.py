"""What the summary says of smooths: the evidence for each, and intercepts that do not hang on 0."""

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from countvi.arrays import Array
from countvi.design import Smooth
from countvi.results.estimates import edf
from countvi.results.fit import Fit

_PROBES = 32  # made-up rows: more than any curve has unpenalised columns


def intercepts_of_lines(fit: Fit) -> dict[str, Array]:
    """For each intercept that a smooth's line starts from, the combination of dense coefficients
    that it would be if the smooths averaged zero over the rows."""
    design, found = fit.design, {}
    for part, predictor in enumerate(design.predictors):
        fixed, span, name = predictor.fixed, design.fixed_span(part), predictor.prefix + "Intercept"
        names = pd.Index(design.coef_names[span])
        if (lines := names.isin(design.smooth_lines)).any() and name in names:
            row = np.zeros((fixed.matrix.width, 1))
            means = fixed.from_internal(design.dense_mean[span])
            row[fixed.whitening.kept, 0] = means * (lines | (names == name))
            found[name] = design.dense_mean * design.in_part(part)
            found[name][span] = fixed.to_internal(row)[:, 0]
    return found


def flatness(fit: Fit) -> dict[str, float]:
    """For each curve, the p-value of a Wald test that it is flat (a varying coefficient, zero).

    Under that hypothesis the statistic is a sum of χ²₁ variables, whose weights lie between 0 and 1
    and add up to the edf. So the χ² distribution with the edf has its mean, and a longer tail.
    """
    if not fit.design.smooths:
        return {}
    used, found = edf(fit).to_dict(), {}
    for smooth in fit.design.smooths:
        for code, curve in enumerate(smooth.curves):
            touched, lines = _lines(fit, smooth, code)
            at = np.r_[fit.design.fixed_span(smooth.part).start + touched, curve.columns]
            n_fixed = lines.shape[1]
            own = np.zeros((len(lines) + len(at) - n_fixed, len(at)))
            own[: len(lines), :n_fixed] = lines
            own[len(lines) :, n_fixed:] = np.eye(len(at) - n_fixed)
            mean, covariance = fit.posterior.dense_moments(at)
            spread = own @ covariance @ own.T
            sds = np.sqrt(spread.diagonal())
            scores = own @ mean / sds
            statistic = scores @ np.linalg.lstsq(spread / np.outer(sds, sds), scores)[0]
            found[curve.name] = float(chdtrc(max(used[curve.name], 1), statistic))
    return found


def _lines(fit: Fit, smooth: Smooth, code: int) -> tuple[Array, Array]:
    """Combinations of the internal fixed effects that are all zero if a curve has no slope."""
    fixed, rng = fit.design.predictors[smooth.part].fixed, np.random.default_rng(0)
    values = {
        v.name: np.full(_PROBES, code if v in smooth.inputs else 0)
        if v.levels
        else rng.standard_normal((v.width(False), _PROBES))
        for v in fixed.inputs
    }
    return fixed.changes(values, _PROBES, smooth.fixed_terms)
