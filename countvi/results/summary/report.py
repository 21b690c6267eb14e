"""The tables of the summary."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import zip_longest

import numpy as np

from countvi.arrays import Array
from countvi.design import Smooth
from countvi.results.arguments import check_flag, tails
from countvi.results.counts import mean_of
from countvi.results.estimates import describe, edf, kappa_pmf, kappa_quantiles, prob_positive
from countvi.results.fit import Fit
from countvi.results.summary.notes import notes
from countvi.results.summary.tables import Summary, Table

_MOST_DIGITS = 15
_FAMILIES = {"negbin": "Negative Binomial", "poisson": "Poisson"}
_VARIANCES = {"negbin": "mu + mu^2/kappa", "poisson": "mu"}


def summary(fit: Fit, alpha: float, rate_ratios: bool) -> Summary:
    check_flag("rate_ratios", rate_ratios)
    low, high = tails(alpha)
    ends, levels = [f"{100 * low:.12g}%", f"{100 * high:.12g}%"], [0.5, low, high]
    estimate = ["rate ratio"] if rate_ratios else ["mean", "sd"]
    effects, lines = _fixed_rows(fit, alpha, rate_ratios)
    sections: list[tuple[list[str], Iterable[list[str]]]] = [
        (["Fixed effects", *estimate, *ends, "P(sign)"], effects),
        (["Smooths", "kind", "k", "edf"], _smooths(fit)),
        (["Lines of smooths", "mean", "sd", *ends], lines),
        *_variance_sections(fit, levels, ends),
        (["Dispersion", "mean", "median", *ends], _dispersion(fit, levels)),
    ]
    tables = [Table(_facts(fit), None, "lrlr")]
    for headers, rows in sections:
        if cells := list(rows):
            aligns = "".join("l" if at == 0 or h == "kind" else "r" for at, h in enumerate(headers))
            tables.append(Table(cells, headers, aligns))
    return Summary(
        f"Bayesian {_FAMILIES[fit.posterior.family]} regression",
        fit.design.formula,
        tables,
        notes(fit),
    )


def numbers(values: Sequence[float] | Array) -> list[str]:
    """A row that ends in an interval, with digits enough to resolve a fortieth of that."""
    with np.errstate(invalid="ignore"):
        width = float(values[-1] - values[-2])
    return [_number(value, width / 4 if 0 < width < np.inf else np.inf) for value in values]


def _number(value: float, spread: float) -> str:
    """Three significant digits at least, and a fixed point where that stays short."""
    size = abs(value)
    if not 0 < size < np.inf:
        return f"{value:.3f}"
    first = int(np.floor(np.log10(size)))
    digits = int(np.clip(first + 2 - np.floor(np.log10(spread)), 3, _MOST_DIGITS))
    if size < 1e-3 or size >= 1e6:
        return f"{value:.{digits - 1}e}"
    return f"{value:.{max(1 if size >= 100 else 3, digits - 1 - first)}f}"


def _facts(fit: Fit) -> list[list[str]]:
    design, training = fit.design, fit.training
    model = [
        ("Response:", design.response),
        ("Variance:", _VARIANCES[fit.posterior.family]),
        ("Link:", "log"),
        ("Method:", fit.posterior.method),
    ]
    model += [
        (f"{role.capitalize()}:", "given" if column is None else column)
        for role, column in design.reader.extras.items()
    ]
    data = [("Observations:", f"{fit.nobs:,.10g}")]
    data += [("Rows dropped:", f"{training.n_dropped:,}")] * bool(training.n_dropped)
    data += [(f"Groups, {f.name}:", f"{f.n_levels:,}") for f in design.layout.groups]
    data += [
        ("Converged:", "yes" if fit.posterior.record.converged else "NO"),
        ("Iterations:", str(fit.posterior.record.iterations)),
        ("ELBO:", f"{fit.posterior.elbo:.2f}"),
    ]
    return [[*left, *right] for left, right in zip_longest(model, data, fillvalue=("", ""))]


def _fixed_rows(
    fit: Fit, alpha: float, rate_ratios: bool
) -> tuple[list[list[str]], list[list[str]]]:
    """The rows of the fixed effects, and those of the smooths' lines."""
    mixture = fit.posterior.fixed()
    columns = np.array(list(describe(mixture, alpha).values()))
    shown = mean_of(columns[[0, 2, 3]]) if rate_ratios else columns
    positive = prob_positive(mixture)["prob_positive"]
    signs = [f"{p:.3f}" if p < 0.9995 else ">0.999" for p in np.maximum(positive, 1 - positive)]
    design, of_smooths = fit.design, fit.design.smooth_lines
    cells = {
        name: numbers(line) if name in of_smooths else [*numbers(effect), sign]
        for name, line, effect, sign in zip(
            design.coef_names, columns.T, shown.T, signs, strict=True
        )
    }

    def rows(names: Iterable[str], width: int) -> list[list[str]]:
        return [[name, *cells.get(name, ["aliased"] + [""] * (width - 1))] for name in names]

    effects = (name for name in design.fixed.matrix.names if name not in of_smooths)
    return rows(effects, len(shown) + 1), rows(of_smooths, len(columns))


def _smooths(fit: Fit) -> Iterator[list[str]]:
    kinds = {curve.name: _kind(smooth) for smooth in fit.design.smooths for curve in smooth.curves}
    for block, used in zip(fit.design.layout.blocks, edf(fit), strict=True):
        yield [block.name, kinds.get(block.name, "columns of Z"), str(block.size), f"{used:.2f}"]


def _kind(smooth: Smooth) -> str:
    kind = smooth.kind if smooth.period is None else f"cyclic ({smooth.period:g})"
    if smooth.by is None:
        return kind
    return f"{kind}, by {'multiplier' if smooth.by_levels is None else 'factor'}"


def _variance_sections(
    fit: Fit, levels: list[float], ends: list[str]
) -> Iterator[tuple[list[str], Iterator[list[str]]]]:
    posterior = fit.posterior
    if posterior.sd_names:
        sds, correlations = posterior.describe_variances(np.array(levels))
        headers = ["mean", "median", *ends]
        yield ["Standard deviations", *headers], _labelled(posterior.sd_names, sds)
        yield ["Correlations", *headers], _labelled(posterior.pair_names, correlations)


def _labelled(names: list[str], columns: Array) -> Iterator[list[str]]:
    for name, values in zip(names, columns.T, strict=True):
        yield [name, *numbers(values)]


def _dispersion(fit: Fit, levels: list[float]) -> Iterator[list[str]]:
    if fit.posterior.family == "poisson":
        return
    pmf = kappa_pmf(fit)
    atoms, (median, low, high) = pmf.index.to_numpy(), kappa_quantiles(pmf, levels)
    kappa, alpha = (
        [pmf @ atoms, median, low, high],
        [pmf @ (1 / atoms), 1 / median, 1 / high, 1 / low],
    )
    names = ["kappa" + " (fixed)" * (len(atoms) == 1), "alpha = 1/kappa"]
    yield from _labelled(names, np.array([kappa, alpha]).T)
