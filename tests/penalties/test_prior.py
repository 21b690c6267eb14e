import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import countvi
from countvi import Priors
from tests.oracle import MODELS, encoded, model, stored, table, written_out
from tests.penalties.test_penalty import precision

NAMED = {"x": (0.4, 0.01), "f[T.b]": (-1.0, 2.0)}


@pytest.mark.parametrize("name", MODELS)
def test_the_penalties_are_laid_out_where_their_coefficients_stand(name):
    prior, rng = model(name)[0], np.random.default_rng(0)
    pattern, positions, theta = (
        prior.pattern,
        prior.structure.positions,
        rng.normal(size=prior.size),
    )
    expected, centre = np.zeros((pattern.size, pattern.size)), np.zeros(pattern.size)
    sds = [part.fixed_sd for part in prior.layout.parts for _ in range(part.n_fixed)]
    fixed = positions[: len(sds)]
    expected[fixed, fixed], centre[fixed] = np.power(sds, -2.0), prior.layout.centre
    for penalty, span in zip(prior.penalties, prior.spans, strict=True):
        at = positions[penalty.members]
        expected[np.ix_(at, at)] += precision(penalty, penalty.evaluate(theta[span])[0])
    multipliers, x = prior.evaluate(theta)[0], rng.normal(size=pattern.size)
    assert_allclose(
        written_out(pattern, prior.add_to(np.zeros(pattern.n_entries), multipliers)), expected
    )
    assert_allclose(prior.pull(multipliers, x), expected @ (x - centre))
    assert_allclose(multipliers @ prior.squares(x), (x - centre) @ expected @ (x - centre))
    assert_allclose(multipliers @ prior.traces(stored(pattern, np.outer(x, x))), x @ expected @ x)


def reported_prior(priors):
    prior = encoded("y ~ x + f + t", table().eval("x = 3 * x + 20"), priors=priors)[0]
    fixed, to_beta = prior.fixed, prior.layout.to_beta
    matrix = fixed.pull(fixed.mean + np.eye(4))
    assert_allclose(prior.add_to(np.zeros(16), np.ones(1)).reshape(4, 4), matrix, atol=1e-9)
    assert fixed.log_root == pytest.approx(np.linalg.slogdet(matrix)[1] / 2)
    assert_allclose(fixed.penalty(fixed.mean + np.eye(4)), matrix.diagonal())
    order = [prior.layout.fixed_names.index(name) for name in (*NAMED, "Intercept", "t")]
    return to_beta[order] @ fixed.mean, to_beta[order] @ np.linalg.solve(matrix, to_beta[order].T)


@pytest.mark.parametrize("sigma_beta", [None, 3.0])
def test_named_effects_get_their_prior_and_the_others_keep_theirs_given_these(sigma_beta):
    centre, default = reported_prior(Priors(sigma_beta))
    mean, covariance = reported_prior(Priors(sigma_beta, coefficients=NAMED))
    means, sds = np.array(list(NAMED.values())).T
    slopes = np.linalg.solve(default[:2, :2], default[:2]).T
    assert_allclose(mean, centre + slopes @ (means - centre[:2]), atol=1e-8)
    expected = default + slopes @ (np.diag(sds**2) - default[:2, :2]) @ slopes.T
    assert_allclose(covariance, expected, atol=1e-7)
    if sigma_beta:
        assert_allclose(covariance, block_diag(np.diag(sds**2), 9 * np.eye(2)), atol=1e-7)


def test_a_named_prior_combines_with_the_likelihood_and_is_saved(tmp_path):
    data, priors = table(), Priors(coefficients={"x": (0.2, 0.03)})
    flat, fit = (countvi.glmm("y ~ x", data, family="poisson", priors=p) for p in (None, priors))
    weights = np.array([flat.bse["x"], 0.03]) ** -2
    expected = weights @ [flat.params["x"], 0.2] / weights.sum()
    assert fit.params["x"] == pytest.approx(expected, abs=0.05 * fit.bse["x"])
    assert fit.bse["x"] == pytest.approx(weights.sum() ** -0.5, rel=0.02)
    fit.save(tmp_path / "fit")
    assert countvi.load(tmp_path / "fit")._posterior.priors == priors
    stream = countvi.online("y ~ x", data, family="poisson", priors=priors)
    assert stream.result().params["x"] == pytest.approx(expected, abs=0.05 * fit.bse["x"])


@pytest.mark.parametrize(
    "given", [{"x": 1}, {"x": (0, 0)}, {"x": (np.nan, 1)}, {1: (0, 1)}, [0, 1]]
)
def test_a_bad_named_prior_is_refused(given):
    with pytest.raises(ValueError, match="coefficients"):
        Priors(coefficients=given)


def test_an_unknown_name_is_refused_with_the_nearest():
    with pytest.raises(ValueError, match=r"'fb'.*f\[T.b\]"):
        countvi.glmm("y ~ f", table(), priors=Priors(coefficients={"fb": (0, 1)}))
