from contextlib import nullcontext
from dataclasses import replace
from functools import cache
from itertools import count

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import softmax

import countvi
from benchmarks import sbc
from countvi import ConvergenceWarning, Priors
from countvi.inference.mcmc import exact
from countvi.inference.mcmc.target import Target
from countvi.inference.stages import approximate
from countvi.posterior.transport import Transport
from tests.inference.quadrature import FORMULA, LEVELS, PRIORS, at_the_mode, groups, quantiles
from tests.oracle import design_of, table

DATA = groups(25, mean=0.0, sd=1.0)
short_chains = pytest.mark.filterwarnings("ignore:The chains have not mixed")


def sampled(draws=4000, seed=0):
    options = {"family": "poisson", "priors": PRIORS, "draws": draws, "seed": seed}
    return countvi.glmm(FORMULA, DATA, method="exact", **options)


default, exact_quantiles = cache(sampled), cache(lambda: quantiles(DATA["y"]))


def largest_error(fit):
    """Of the share of draws below each exact quantile, in standard errors of 1,000 draws."""
    intercepts, sds = fit._posterior.parameters()[1].T
    shares = (np.array([intercepts, np.log(sds)])[:, None] < exact_quantiles()[..., None]).mean(-1)
    return np.abs((shares - LEVELS) / np.sqrt(LEVELS * (1 - LEVELS) / 1000)).max()


def test_it_matches_numerical_integration():
    assert largest_error(default()) < 3
    record = default().convergence
    assert record.converged
    assert record.rhat < 1.01
    assert min(record.ess_bulk, record.ess_tail) > 400


@short_chains
def test_that_comparison_would_catch_a_missing_jacobian(monkeypatch):
    frame = Target.chart

    def without(target, scores):
        out = frame(target, scores)
        return replace(out, log_density=out.log_density + out.factor.log_determinant() / 2)

    monkeypatch.setattr(Target, "chart", without)
    monkeypatch.setattr("countvi.inference.mcmc.sampler._MOST_WINDOWS", 2)
    assert largest_error(sampled(100)) > 10


def density_errors(formula):
    """The target less the log Jacobian, by differences, less the joint density written out."""
    data, rng = table(60, n_g=6, n_h=5, n_top=2), np.random.default_rng(0)
    elbo, _, settings = at_the_mode(formula, data)
    with np.errstate(all="ignore"):
        fit, path, _ = approximate(elbo, settings)
    prior, sweep = elbo.prior, elbo.source.sweeps.part
    target, design, out = (
        Target(elbo, sweep, fit, path),
        design_of(prior.structure, sweep.rows)[0],
        [],
    )
    size = target.n_scores + prior.pattern.size
    for point in rng.normal(size=(6, size)):
        points = point + 1e-6 * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
        frame = target.chart(points[:, : target.n_scores].copy())
        value, gradient, effects = target.evaluate(frame, points[:, target.n_scores :].copy())
        image = np.column_stack([value, frame.log_kappas, frame.thetas, effects])
        slopes = (image[1 : size + 1] - image[size + 1 :]) / 2e-6
        assert_allclose(gradient[0], slopes[target.n_scores :, 0], atol=1e-4)
        kappa, (multipliers, joint) = np.exp(frame.log_kappas[0]), prior.evaluate(frame.thetas[0])
        joint += elbo.kappa.log_density(np.log(kappa)) - multipliers @ prior.squares(effects[0]) / 2
        chances = kappa / (kappa + np.exp(design @ effects[0]))
        joint += stats.nbinom.logpmf(data["y"], kappa, chances).sum()
        out.append(value[0] - np.linalg.slogdet(slopes[:, 1:])[1] - joint)
    return np.ptp(out)


@pytest.mark.parametrize("term", ["s(t, k=5)", "(1 + x | g)", "(1 | g) + (1 | h)", "ar1(day)"])
def test_the_target_is_the_joint_density_times_the_jacobian(term):
    assert density_errors(f"y ~ x + {term}") < 1e-4


def test_that_identity_would_catch_a_missing_jacobian(monkeypatch):
    moves = Transport.moves
    monkeypatch.setattr(Transport, "moves", lambda *at: (moves(*at)[0], 0 * moves(*at)[1]))
    assert density_errors("y ~ x + (1 | g)") > 0.1


@short_chains
def test_it_is_right_when_started_from_a_poor_fit(monkeypatch):
    def corrupted(elbo, settings):
        fit, path, lost = approximate(elbo, settings)
        path.centre = path.centre + 0.3 * (np.arange(len(path.centre)) == 0)
        path.thetas, path.precisions = path.thetas + 0.4, 1.6 * path.precisions
        return fit, path, lost

    monkeypatch.setattr(exact, "approximate", corrupted)
    assert largest_error(sampled(2000)) < 4


@pytest.mark.filterwarnings("ignore:.*kappa_atoms")
def test_given_atoms_stay_discrete_and_get_their_exact_masses():
    atoms, probs, data = np.array([1.0, 2.5, 6, 40]), np.array([0.4, 0.3, 0.2, 0.1]), table(25)
    priors = Priors(2.0, kappa_atoms=atoms, kappa_probs=probs)
    fit = countvi.glmm("y ~ 1", data, method="exact", priors=priors, draws=3000, seed=0)
    grid, kappa = np.linspace(-1, 4, 300), atoms[:, None, None]
    density = stats.nbinom.logpmf(data[["y"]].to_numpy(), kappa, kappa / (kappa + np.exp(grid)))
    masses = softmax(density.sum(1) + stats.norm.logpdf(grid, 0, 2) + np.log(probs)[:, None])
    assert_array_equal(fit.kappa_pmf.index, atoms)
    assert_allclose(fit.kappa_pmf, masses.sum(1), atol=0.035)
    assert np.isin(fit._posterior.draw(500, np.random.default_rng(0)).kappa, atoms).all()


@short_chains
def test_a_seed_fixes_the_draws():
    first, again, other = (sampled(40, seed)._posterior.coefficients for seed in (1, 1, 2))
    assert_array_equal(first, again)
    assert not np.isin(first, other).any()


def test_chains_that_have_not_mixed_say_so():
    with pytest.warns(ConvergenceWarning, match="have not mixed"):
        fit = sampled(40)
    assert not fit.converged
    assert "have not mixed" in " ".join(str(fit.summary()).split())


@short_chains
def test_ctrl_c_keeps_the_draws_so_far(monkeypatch):
    def interrupted(at):
        calls = count()

        def on_pass():
            if next(calls) == at:
                raise KeyboardInterrupt

        monkeypatch.setattr("countvi.fitting.progress_bar", lambda _: nullcontext(on_pass))
        return sampled(400)

    whole = sampled(400)
    with pytest.raises(KeyboardInterrupt):
        interrupted(3)
    with pytest.warns(ConvergenceWarning, match="interrupted"):
        fit = interrupted(whole.convergence.passes - 40)
    kept, every = (each._posterior.thetas.reshape(4, -1) for each in (fit, whole))
    assert 60 <= kept.shape[1] < 100
    assert_array_equal(kept, every[:, : kept.shape[1]])
    assert np.isfinite(fit.conf_int()).all(axis=None)


def test_too_many_draws_are_refused_before_any_work(monkeypatch):
    monkeypatch.setattr(exact, "opened", None)
    with pytest.raises(countvi.DataError, match=f"draws={exact.MOST_STORED // 26} or fewer"):
        sampled(10**8)


@pytest.mark.parametrize("draws", [0, 15, 100.0, True, "many"])
def test_bad_draws_are_refused(draws):
    with pytest.raises(ValueError, match="draws must be"):
        sampled(draws)


def test_streams_and_dask_are_refused():
    with pytest.raises(ValueError, match="a stream sees each once"):
        countvi.online(FORMULA, DATA, method="exact")
    with pytest.raises(countvi.DataError, match="stream"):
        countvi.online(FORMULA, DATA).result().verify()
    lazy = pytest.importorskip("dask.dataframe").from_pandas(DATA, npartitions=2)
    with pytest.raises(countvi.DataError, match=r"compute\(\)"):
        countvi.glmm(FORMULA, lazy, method="exact")


def test_it_is_saved_whole(tmp_path):
    default().save(tmp_path / "fit")
    loaded = countvi.load(tmp_path / "fit")
    assert loaded.convergence == default().convergence
    assert str(loaded.summary()) == str(default().summary())
    assert_array_equal(*(fit.predict_draws(DATA, draws=50, seed=0) for fit in (loaded, default())))


def test_no_stored_draw_is_used_twice_while_they_last():
    posterior = default()._posterior
    numbered = replace(posterior, coefficients=np.arange(4000.0)[:, None].repeat(26, axis=1))
    for wanted in (3000, 4000, 6000):
        at = numbered.draw(wanted, np.random.default_rng(0)).dense[:, 0].astype(int)
        assert len(at) == wanted
        assert np.ptp(np.bincount(at, minlength=4000)) <= 1


def test_the_calibration_benchmark_runs(monkeypatch):
    monkeypatch.setattr(sbc, "DRAWS", 72)
    figures = sbc.run(1)["p_values"]
    assert [len(own) for own in figures.values()] == [4, 4, 6]
