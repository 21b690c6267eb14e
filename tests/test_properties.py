"""Whatever the formula and the frame: a converged, finite fit, or one of countvi's own errors."""

import os
import warnings

import numpy as np
import pandas as pd
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import countvi
from tests.data import frame

QUICK = settings(
    max_examples=int(os.environ.get("COUNTVI_EXAMPLES", "100")),
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
TERMS = [
    *["x", "z", "f", "x:f", "f * C(h)", "log(e)", "scale(z)", "poly(x, 2)", "I(x**2)", "0"],
    *[
        "offset(log(e))",
        "s(t)",
        "s(x, k=5)",
        "s(t, by=f, k=5)",
        "s(z, by=x, k=5)",
        "s(z, period=1, k=6)",
    ],
    *[
        "s(t, z, k=12)",
        "(1 | g)",
        "(x | g)",
        "(1 + z || h)",
        "(0 + f | h)",
        "(1 | h/g)",
        "(1 | f:h)",
    ],
    *["te(t, z, k=2)", "ti(x, z, k=2, by=f)", "(s(t, k=3) | h)", "bym2(h, graph=row)"],
    *["ar1(g)", "ar1(g, by=f)", "rw(g, by=h)", "rw(g, order=2)"],
]
ROW = pd.DataFrame({"area": range(8), "next": range(1, 9)})
SPOILERS = {
    "constant": lambda column, rng: column.iloc[0],
    "missing": lambda column, rng: column.mask(rng.random(len(column)) < 0.2),
    "ties": lambda column, rng: column.iloc[rng.integers(2, size=len(column))].to_numpy(),
    "text": lambda column, rng: column.astype(str),
    "huge": lambda column, rng: column * 10**6 if column.name != "f" else column,
    "mostly zero": lambda column, rng: (
        column * (rng.random(len(column)) < 0.15) if column.name != "f" else column
    ),
}
PIECES = [
    *TERMS,
    *[
        "y",
        "~",
        "~",
        "+",
        "+",
        "+",
        "-",
        "*",
        ":",
        "/",
        "|",
        "||",
        "(",
        ")",
        ",",
        "=",
        "`",
        "'",
        ".",
        "1",
        "0",
        "2",
        "s(",
        "k=",
        "by=",
        "x",
        "g",
        "offset(",
        "te(",
        "%",
        "**",
        "^",
        "[",
        "é",
    ],
]


def fit_or_refuse(formula, data, **options):
    with warnings.catch_warnings(action="error"):
        warnings.simplefilter("ignore", countvi.DataWarning)
        try:
            fit = countvi.glmm(formula, data, context={"row": ROW}, **options)
        except (countvi.FormulaError, countvi.DataError) as error:
            assert len(str(error)) > 20
            return
        assert fit.converged
        for table in (
            fit.params,
            fit.bse,
            fit.variance_components,
            fit.predict(which="linear").dropna(),
        ):
            assert np.isfinite(table.to_numpy()).all()
        assert fit.summary().as_text()


@QUICK
@given(
    terms=st.lists(st.sampled_from(TERMS), min_size=1, max_size=4, unique=True),
    n=st.sampled_from([2, 8, 30, 150]),
    mean=st.sampled_from([0.1, 3, 1e4]),
    kappa=st.sampled_from([0.1, 3, 1e5]),
    spoiled=st.dictionaries(
        st.sampled_from(list("yxtzefgh")), st.sampled_from(list(SPOILERS)), max_size=2
    ),
    options=st.sampled_from([{}, {}, {"method": "convex"}, {"family": "poisson"}]),
    seed=st.integers(0, 1000),
)
def test_random_formulas_and_frames(terms, n, mean, kappa, spoiled, options, seed):
    data, rng = frame(n, seed, kappa, mean), np.random.default_rng(seed)
    data = data.assign(**{name: SPOILERS[how](data[name], rng) for name, how in spoiled.items()})
    fit_or_refuse("y ~ " + " + ".join(terms), pd.DataFrame(data), **options)


@QUICK
@given(
    st.one_of(st.text(max_size=30), st.lists(st.sampled_from(PIECES), max_size=7).map(" ".join)),
    st.booleans(),
)
def test_arbitrary_formula_text(text, with_response):
    fit_or_refuse("y ~ " * with_response + text, frame(60))
