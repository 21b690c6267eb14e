"""What the summary says of smooths: the evidence for each, and intercepts that do not hang on 0."""

import numpy as np
from scipy.linalg import orth
from scipy.special import chdtrc

from countvi.arrays import Array
from countvi.design import Smooth
from countvi.results.estimates import edf
from countvi.results.fit import Fit

_PROBES = 32  # made-up rows: more than any curve has unpenalised columns


def intercepts_of_lines(fit: Fit) -> dict[str, Array]:
    """For each intercept that a smooth's line starts from, the combination of dense coefficients
    that it would be if the smooths averaged zero over the rows."""
    design, layout = fit.design, fit.design.layout
    names, n_fixed = np.array(design.coef_names), layout.n_fixed
    parts = np.repeat(np.arange(len(layout.parts)), [part.n_fixed for part in layout.parts])
    of_blocks = np.repeat([b.part for b in layout.blocks], [b.size for b in layout.blocks])
    means = np.linalg.solve(layout.to_beta.T, design.dense_mean[:n_fixed])
    found = {}
    for at, part in enumerate(layout.parts):
        name = f"{part.name}~Intercept".removeprefix("~")
        lines = np.isin(names, design.smooth_lines) & (parts == at)
        if lines.any() and name in names:
            fixed = layout.to_beta.T @ (means * (lines | (names == name)))
            found[name] = np.append(fixed, design.dense_mean[n_fixed:] * (of_blocks == at))
    return found


def flatness(fit: Fit) -> dict[str, float]:
    """For each curve, the p-value of a Wald test that it is flat (a varying coefficient, zero).

    Under that hypothesis the statistic is a sum of χ²₁ variables, whose weights lie between 0 and 1
    and add up to the edf. So the χ² distribution with the edf has its mean, and a longer tail.
    """
    if not fit.design.smooths:
        return {}
    (mean, covariance), used, found = fit.posterior.dense_moments(), edf(fit), {}
    for smooth in fit.design.smooths:
        for code, curve in enumerate(smooth.curves):
            lines = _lines(fit, smooth, code)
            at = np.r_[fit.design.fixed_span(smooth.part), curve.columns]
            n_fixed = lines.shape[1]
            own = np.zeros((len(lines) + len(at) - n_fixed, len(at)))
            own[: len(lines), :n_fixed] = lines
            own[len(lines) :, n_fixed:] = np.eye(len(at) - n_fixed)
            spread = own @ covariance[np.ix_(at, at)] @ own.T
            sds = np.sqrt(spread.diagonal())
            scores = own @ mean[at] / sds
            statistic = scores @ np.linalg.lstsq(spread / np.outer(sds, sds), scores)[0]
            found[curve.name] = float(chdtrc(max(used[curve.name], 1), statistic))
    return found


def _lines(fit: Fit, smooth: Smooth, code: int) -> Array:
    """Combinations of the internal fixed effects that are all zero if a curve has no slope."""
    fixed, rng = fit.design.predictors[smooth.part].fixed, np.random.default_rng(0)
    values = {
        v.name: np.full(_PROBES, code if v in smooth.inputs else 0)
        if v.levels
        else rng.standard_normal((v.width(False), _PROBES))
        for v in fixed.inputs
    }
    columns = fixed.matrix.columns(values, slice(0, _PROBES))
    columns *= fixed.matrix.belongs_to(smooth.fixed_terms)[:, None]
    moves = (columns - columns[:, :1])[fixed.whitening.kept]
    return np.asarray(orth(moves).T @ fixed.whitening.to_beta)
