"""New times, areas and levels, against dense Gaussian conditioning on each posterior draw."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import block_diag

import countvi

FITTED = np.array([3, 4, 5, 6, 9, 10, 11, 12, 13, 14, 18, 19, 20, 21, 22, 23])
DRAWS = 4000


def assert_standard(scores):
    """Of shape (draws, quantities): independent and standard Normal."""
    assert np.abs(scores.mean(0)).max() < 4.5 / np.sqrt(len(scores))
    error = np.cov(scores.T) - np.eye(scores.shape[1])
    assert np.abs(error).max() < 6 / np.sqrt(len(scores))


def whitened(covariance, values, n_known):
    """The later values' scores, given the first `n_known`."""
    return np.linalg.solve(np.linalg.cholesky(covariance), values[..., None])[:, n_known:, 0]


def drawn_at(fit, new):
    rows = fit._fit.target(new).rows
    drawn = fit._posterior.draw(DRAWS, np.random.default_rng(0), [np.unique(rows.groups[0].codes)])
    return drawn, drawn.linear(rows)[0] - drawn.linear(
        fit._fit.target(new, random_effects=False).rows
    )[0]


def assert_predictions_agree(fit, new):
    draws = fit.predict_draws(new, "linear", draws=DRAWS, seed=1)
    spread, ends = draws.std(0), np.log(np.asarray(fit.get_prediction(new).conf_int())).T
    assert (np.abs(fit.predict(new, "linear") - draws.mean(0)) < 0.08 * spread).all()
    assert (np.abs(ends - np.quantile(draws, [0.025, 0.975], axis=0)) < 0.35 * spread).all()


@pytest.mark.parametrize("term", ["ar1(t, by=g)", "rw(t, by=g)", "rw(t, by=g, order=2)"])
def test_gaps_and_forecasts(term):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"t": np.tile(FITTED, 2), "g": np.repeat(["a", "b"], len(FITTED))})
    data["y"] = rng.poisson(np.exp(3 + np.sin(data.t / 2 + (data.g == "b"))))
    fit = countvi.glmm(f"y ~ {term}", data, family="poisson")
    unseen = [(t, "a") for t in (0, 2, 7, 8, 16, 24, 25, 30)] + [(1, "b"), (26, "b")]
    unseen += [(5, "c"), (7, "c")] * term.startswith("ar1")
    new = pd.DataFrame(unseen, columns=["t", "g"])
    every = pd.concat([data, new], ignore_index=True)
    if "order=2" in term:  # its gaps are levels, whose prior the fitted times' draws must show too
        assert len(fit.random_effects["rw(t):g"]) == 2 * 21
    drawn, effects = drawn_at(fit, every)
    t, same = every.t.to_numpy(), np.equal.outer(*2 * [every.g.to_numpy()])
    if term.startswith("ar1"):
        shape = drawn.corr[..., None] ** np.abs(t[:, None] - t)
    else:  # started long before, which leaves the level, and for order 2 the slope, nearly free
        ages = (t[:, None] - np.arange(-1, 31)).clip(0)
        loads = ages if "order=2" in term else np.sign(ages)
        shape = loads @ loads.T + 1e5 * (1 + np.outer(t, t) * ("order=2" in term))
    assert_standard(whitened(shape * same * drawn.sd[..., None] ** 2, effects, len(data)))
    assert_predictions_agree(fit, new)


def test_areas_without_rows():
    """A ring with two areas empty, a piece with no rows at all, and an empty island."""
    graph = {at: [(at - 1) % 12, (at + 1) % 12] for at in range(12)}
    graph |= {12: [13], 13: [12, 14], 14: [13], 15: []}
    seen, empty = [0, 1, 2, 3, 5, 6, 7, 8, 9, 11], [4, 10, 12, 13, 14, 15]
    y = np.random.default_rng(0).poisson(40 * np.exp(np.sin(np.array(seen) * np.pi / 6)))
    data, context = {"y": y, "area": seen}, {"w": graph}
    fit = countvi.glmm("y ~ bym2(area, graph=w)", data, family="poisson", context=context)
    links = np.array([[b in graph[a] for b in graph] for a in graph], float)
    laplacian = np.diag(links.sum(1)) - links
    pieces = [np.linalg.pinv(laplacian[at, at]) for at in (slice(12), slice(12, 15))]
    field = block_diag(*(p / np.exp(np.log(p.diagonal()).mean()) for p in pieces), 1)
    drawn, effects = drawn_at(fit, {"area": seen + empty})
    share, order = drawn.share[..., None], np.ix_(seen + empty, seen + empty)
    covariance = drawn.sd[..., None] ** 2 * (share * field[order] + (1 - share) * np.eye(16))
    # A draw's share is near that of its effects' node, not equal to it: compare across the draws.
    scores = whitened(covariance, effects, 0)
    scores[:, len(seen) :] = np.random.default_rng(1).standard_normal((DRAWS, len(empty)))
    expected = (np.linalg.cholesky(covariance) @ scores[..., None])[..., 0]
    ours, theirs = (np.cov(each.T)[len(seen) :] for each in (effects, expected))
    assert (
        np.abs(ours - theirs) < 0.1 * np.outer(expected.std(0)[len(seen) :], expected.std(0))
    ).all()
    assert_predictions_agree(fit, {"area": empty})
    reported = fit.random_effects["bym2(area)"]["Intercept"].loc[seen + empty]
    assert (np.abs(reported["mean"] - effects.mean(0)) < 0.08 * effects.std(0)).all()


def test_the_curve_of_a_new_level():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.uniform(10, 30, 400), "g": rng.integers(10, size=400)})
    data["y"] = rng.poisson(np.exp(2 + rng.normal(0, 0.5, 10)[data.g] * np.sin(data.x / 3)))
    fit = countvi.glmm("y ~ (s(x, k=4) | g)", data, family="poisson")
    new = pd.DataFrame({"x": np.tile([11.0, 17, 24, 29], 2), "g": np.repeat([98, 99], 4)})
    drawn, effects = drawn_at(fit, new)
    # Columns whose coefficients' squares add up to the integrated squared curvature, from s(x).
    smooth = countvi.design.learn("y ~ s(x, k=4)", data).design.smooths[0]
    line = np.polynomial.polynomial.polyvander(data.x - data.x.mean(), 1)
    trend = np.linalg.lstsq(line, smooth.penalised({"x": data.x.to_numpy()}))[0]
    line = np.polynomial.polynomial.polyvander(new.x - data.x.mean(), 1)
    bends = (smooth.penalised({"x": new.x.to_numpy()}) - line @ trend) * smooth.basis.unit
    shapes = np.array([c @ c.T for c in (line[:, :1], line[:, 1:], bends)])
    covariance = np.tensordot(drawn.sd**2, shapes, 1) * np.equal.outer(*2 * [new.g.to_numpy()])
    assert fit.variance_components.index.tolist() == ["1|g", "x|g", "s(x)|g"]
    assert_standard(whitened(covariance, effects, 0))
    assert_predictions_agree(fit, new)
