"""A small frame with a column of every kind, and ways to compare designs."""

import numpy as np
import pandas as pd

EVERY_TERM = [
    "y ~ 1",
    "y ~ f * scale(x) + poly(z, 2) + offset(log(e))",
    "y ~ C(f, Sum) + bs(x, df=4) + cr(z, df=3, constraints='center')",
    "y ~ s(x) + s(z, by=f, k=6)",
    "y ~ s(x, by=z, k=5) + s(z, period=1.5, by=year, k=4)",
    "y ~ s(x, z, k=12, by=flag) + s(e, k=4)",
    "y ~ s(day, k=5) + (1 | day)",
    "y ~ (1 + x | g) + (0 + z | g) + (1 + f || year)",
    "y ~ (1 | f/g) + (1 | flag:day)",
    "y ~ te(x, day, k=3, by=f) + ti(x, z, k=2, period=[None, 1.5]) + (s(e, k=3) | g)",
    "y ~ ar1(day, by=f) + rw(year, order=2)",
]


def sample(n=240, seed=0):
    random = np.random.default_rng(seed)
    x = random.uniform(0, 1, n)
    days = pd.to_timedelta(random.integers(0, 40, n), unit="D")
    return pd.DataFrame(
        {
            "y": random.negative_binomial(4, 4 / (4 + np.exp(1 + np.sin(5 * x)))),
            "x": x,
            "z": random.normal(size=n),
            "e": random.uniform(1, 3, n),
            "w": random.integers(0, 4, n),
            "f": random.choice(["a", "b", "c"], n),
            "g": random.integers(0, 12, n),
            "year": random.integers(2001, 2005, n),
            "flag": random.random(n) < 0.5,
            "day": pd.Timestamp("2024-03-10", tz="Europe/Oslo") + days,
        }
    )


def dense(design, rows):
    return rows.raw().T @ design.layout.transform


def written_out(design, rows):
    """All that the solver sees of the rows, as one matrix."""
    groups = [np.vstack([group.codes, group.values]).T for group in rows.groups]
    return np.column_stack([rows.offset, dense(design, rows), *groups])


def assert_same_design(first, second, data, other=None, tolerance=1e-8):
    a = written_out(first, first.encode(data).rows)
    b = written_out(second, second.encode(data if other is None else other).rows)
    np.testing.assert_allclose(a, b, atol=tolerance)
    np.testing.assert_allclose(first.layout.centre, second.layout.centre, atol=tolerance)
    np.testing.assert_allclose(first.dense_mean, second.dense_mean, atol=tolerance)
