"""The tables of the summary."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import zip_longest
from typing import Any

import numpy as np

from countvi.arrays import Array
from countvi.design import Smooth
from countvi.families.family import exponential
from countvi.model.layout import Graph, Series
from countvi.priors import Priors
from countvi.results.arguments import check_flag, tails
from countvi.results.digits import formatted_row
from countvi.results.estimates import describe, edf, kappa_pmf, kappa_quantiles, prob_positive
from countvi.results.fit import Fit
from countvi.results.summary.notes import notes
from countvi.results.summary.smooths import flatness, intercepts_of_lines
from countvi.results.summary.tables import Summary, TextTable

_LEVELS: dict[type, str] = {Series: "Times", Graph: "Areas"}
_PARTS = {
    "": "Fixed effects",
    "zi": "Extra zeros",
    "hurdle": "Zeros",
    "dispersion": "Dispersion",
}


def summary(fit: Fit, alpha: float, rate_ratios: bool) -> Summary:
    check_flag("rate_ratios", rate_ratios)
    low, high = tails(alpha)
    ends, levels = [f"{100 * low:.12g}%", f"{100 * high:.12g}%"], [0.5, low, high]
    likelihood, design = fit.posterior.likelihood, fit.design
    effects, lines = _fixed_rows(fit, alpha, rate_ratios)
    of_groups, correlations, shares, of_smooths = _variance_rows(fit, levels)
    spread = ["mean", "median", *ends]
    sections: list[tuple[list[str], Iterable[list[str]]]] = [
        *(
            ([*_headings(fit, at, rate_ratios), *ends, "P(sign)"], own)
            for at, own in enumerate(effects)
        ),
        (["Smooths", "kind", "k", "edf", "p (flat)"], _smooths(fit)),
        (["Standard deviations", *spread], of_groups),
        (["Correlations", *spread], correlations),
        (["Spatial share of variance", *spread], shares),
        (["Dispersion", *spread], _dispersion(fit, levels)),
        (["Lines of smooths", "mean", "sd", *ends], lines),
        (["Penalties of smooths (sd)", *spread], of_smooths),
    ]
    tables = [TextTable(_facts(fit), None, "lrlr")]
    for headers, rows in sections:
        if cells := list(rows):
            aligns = "".join("l" if at == 0 or h == "kind" else "r" for at, h in enumerate(headers))
            tables.append(TextTable(cells, headers, aligns))
    formulas = [design.formula, *(f"{part.name}: {part.formula}" for part in design.predictors[1:])]
    return Summary(
        f"Bayesian {likelihood.title} regression", "; ".join(formulas), tables, notes(fit)
    )


def _headings(fit: Fit, part: int, rate_ratios: bool) -> list[str]:
    likelihood = fit.posterior.likelihood
    title, link = _PARTS[likelihood.parts[part]], likelihood.link(part)
    if rate_ratios:
        return [title, likelihood.ratio_name(part)]
    return [title + f" ({'log kappa' if link == 'log' else link})" * bool(part), "mean", "sd"]


def _facts(fit: Fit) -> list[list[str]]:
    design, training, family = fit.design, fit.training, fit.posterior.likelihood.family
    model = [
        ("Response:", design.response),
        ("Variance:", family.variance_formula or "as the family has it"),
        ("Link:", family.link),
        ("Method:", fit.posterior.method),
        ("Priors:", "default" if _has_default_priors(fit) else "as given"),
    ]
    model += [
        (f"{role.capitalize()}:", "given" if column is None else column)
        for role, column in design.reader.extras.items()
    ]
    data = [("Observations:", f"{fit.nobs:,.10g}")]
    data += [("Rows dropped:", f"{training.n_dropped:,}")] * bool(training.n_dropped)
    data += [
        (f"{_LEVELS.get(type(f.dependence), 'Groups')}, {f.name}:", f"{f.n_levels:,}")
        for f in design.layout.groups
    ]
    record = fit.posterior.record
    data += [("Converged:", "yes" if record.converged else "NO")]
    if record.ess_bulk is None or record.ess_tail is None:
        data += [("Iterations:", str(record.iterations)), ("ELBO:", f"{fit.posterior.elbo:.2f}")]
    else:
        data += [("Draws:", f"{record.nodes:,}"), ("Largest R-hat:", f"{record.rhat:.3f}")]
        data += [("Least ESS, bulk / tail:", f"{record.ess_bulk:,.0f} / {record.ess_tail:,.0f}")]
    return [[*left, *right] for left, right in zip_longest(model, data, fillvalue=("", ""))]


def _has_default_priors(fit: Fit) -> bool:
    given = vars(fit.posterior.priors)
    return all(np.array_equal(given[name], value) for name, value in vars(Priors()).items())


def _fixed_rows(
    fit: Fit, alpha: float, rate_ratios: bool
) -> tuple[list[list[list[str]]], list[list[str]]]:
    """The rows of each part's fixed effects, and those of the smooths' lines."""
    design, centred = fit.design, intercepts_of_lines(fit)
    of_smooths, of_lines = [*centred, *design.smooth_lines], set(design.smooth_lines)
    effects, lines = _cells(design.coef_names, fit.posterior.fixed(), alpha, rate_ratios)
    if centred:
        marginals = fit.posterior.combinations(np.array(list(centred.values())))
        effects |= _cells(list(centred), marginals, alpha, rate_ratios)[0]
    aliased = ["aliased", "", "", "", ""]
    return [
        [
            [
                name + " (centred)" * (name in centred),
                *effects.get(name, aliased[: 5 - rate_ratios]),
            ]
            for name in predictor.coef_names(np.arange(predictor.fixed.matrix.width))
            if name not in of_lines
        ]
        for predictor in design.predictors
    ], [[name, *lines.get(name, aliased[:4])] for name in of_smooths]


def _cells(
    names: Sequence[str], marginals: Any, alpha: float, rate_ratios: bool
) -> tuple[dict[str, list[str]], dict[str, list[str]]]:
    """By name, as an effect and as a plain coefficient."""
    columns = np.array(list(describe(marginals, alpha).values()))
    shown = exponential(columns[[0, 2, 3]]) if rate_ratios else columns
    positive = prob_positive(marginals)["prob_positive"]
    signs = [f"{p:.3f}" if p < 0.9995 else ">0.999" for p in np.maximum(positive, 1 - positive)]
    effects = {
        n: [*formatted_row(row), sign] for n, row, sign in zip(names, shown.T, signs, strict=True)
    }
    return effects, dict(zip(names, map(formatted_row, columns.T), strict=True))


def _smooths(fit: Fit) -> Iterator[list[str]]:
    kinds = {block.name: ["columns of Z", str(block.size)] for block in fit.design.layout.blocks}
    kinds |= {c.name: [_kind(s), s.k_text] for s in fit.design.smooths for c in s.curves}
    chances = {name: f"{p:.3f}" if p >= 0.001 else "<0.001" for name, p in flatness(fit).items()}
    for name, used in edf(fit).to_dict().items():
        yield [name, *kinds[name], f"{used:.2f}", chances.get(name, "")]


def _kind(smooth: Smooth) -> str:
    kind = smooth.kind if smooth.period is None else f"cyclic ({smooth.period:g})"
    if smooth.by is None:
        return kind
    return f"{kind}, by {'multiplier' if smooth.by_levels is None else 'factor'}"


def _variance_rows(fit: Fit, levels: list[float]) -> list[list[list[str]]]:
    """The sds of random effects, their correlations and spatial shares, and the sds of smooths."""
    posterior = fit.posterior
    if not posterior.sd_names:
        return [[], [], [], []]
    sds, correlations, shares = posterior.describe_variances(np.array(levels))
    rows = list(_labelled(posterior.sd_names, sds))
    # The blocks come first. Those of a given Z are no smooths.
    count = len(fit.design.layout.blocks) * bool(fit.design.smooths)
    others = _labelled(posterior.pair_names, correlations), _labelled(posterior.share_names, shares)
    return [rows[count:], *map(list, others), rows[:count]]


def _labelled(names: list[str], columns: Array) -> Iterator[list[str]]:
    for name, values in zip(names, columns.T, strict=True):
        yield [name, *formatted_row(values)]


def _dispersion(fit: Fit, levels: list[float]) -> Iterator[list[str]]:
    if not fit.posterior.likelihood.has_kappa:
        return
    pmf = kappa_pmf(fit)
    atoms, (median, low, high) = pmf.index.to_numpy(), kappa_quantiles(pmf, levels)
    kappa, alpha = (
        [pmf @ atoms, median, low, high],
        [pmf @ (1 / atoms), 1 / median, 1 / high, 1 / low],
    )
    first, *inverse = fit.posterior.likelihood.family.kappa_labels
    names = [first + " (fixed)" * (len(atoms) == 1), *inverse]
    yield from _labelled(names, np.array([kappa, alpha][: len(names)]).T)
