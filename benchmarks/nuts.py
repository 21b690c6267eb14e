"""The same model as countvi's, sampled by NumPyro's NUTS.

It takes the design matrices from countvi, and writes the likelihood and the priors out afresh.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, init_to_median
from scipy.ndimage import gaussian_filter1d

from countvi import Priors
from countvi.design import learn

jax.config.update("jax_enable_x64", True)


@dataclass
class Chain:
    design: object
    samples: dict

    def marginals(self, rows):
        """Draws by name, in the form of `marginals` below."""
        design, layout, samples = self.design, self.design.layout, self.samples
        out = dict(zip(design.coef_names, layout.to_beta @ samples["fixed"].T, strict=True))
        encoded = design.encode(rows).rows
        eta = samples["dense"] @ layout.transform.T @ encoded.raw() + encoded.offset
        for factor, group in zip(layout.groups, encoded.groups, strict=True):
            eta += (samples[f"u {factor.name}"][:, :, group.codes] * group.values).sum(1)
        out |= {f"eta {i}": column for i, column in enumerate(eta.T)}
        return out | {k: v for k, v in samples.items() if k.startswith(("log ", "corr "))}


def marginals(fit, rows, draws=40_000):
    """A fit's draws of the fixed effects, η at some rows, log κ, log sds and correlations."""
    posterior = fit.to_inference_data(draws=draws, chains=1, seed=0, log_likelihood=False).posterior
    out = {str(n): posterior["beta"].sel(coef=n).values[0] for n in posterior["coef"].values}
    eta = fit.predict_draws(rows, which="linear", draws=draws, seed=0)
    out |= {f"eta {i}": column for i, column in enumerate(eta.T)}
    out["log kappa"] = np.log(posterior["kappa"].values[0])
    for n in posterior["component"].values if "sd" in posterior else []:
        out[f"log sd {n}"] = np.log(posterior["sd"].sel(component=n).values[0])
    for n in posterior["pair"].values if "corr" in posterior else []:
        out[f"corr {n}"] = posterior["corr"].sel(pair=n).values[0]
    return out


def densities(draws, reference):
    """A grid, and both samples' masses on it, smoothed by one kernel."""
    low, high = np.quantile(reference, [0.0005, 0.9995])
    low, high = low - (high - low) / 4, high + (high - low) / 4
    spread = min(reference.std(), np.ptp(np.quantile(reference, [0.25, 0.75])) / 1.34)
    width = 0.9 * spread * len(reference) ** -0.2 * 400 / (high - low)
    masses = [
        np.histogram(x.clip(low, high), 400, (low, high))[0] / len(x) for x in (draws, reference)
    ]
    return np.linspace(low, high, 400), *(gaussian_filter1d(mass, width) for mass in masses)


def accuracy(draws, reference):
    """100 (1 - total variation distance), the score of Murru and Wand (2026)."""
    _, ours, theirs = densities(draws, reference)
    return 100 - 50 * np.abs(ours - theirs).sum()


def coverage(draws, reference):
    """The reference's mass, in percent, inside the draws' central 95% interval."""
    low, high = np.quantile(draws, [0.025, 0.975])
    return 100 * np.mean((reference >= low) & (reference <= high))


def sample(
    formula, data, priors=None, draws=20_000, warmup=1000, seed=0, centred=False, accept=0.9
):
    """`centred` samples the effects themselves, which suits data that pin them down."""
    training = learn(formula, data)
    layout, rows = training.design.layout, training.rows.part
    kernel = NUTS(
        model, target_accept_prob=accept, init_strategy=init_to_median, dense_mass=centred
    )
    chain = MCMC(kernel, num_warmup=warmup, num_samples=draws, progress_bar=False)
    chain.run(jax.random.key(seed), layout, rows, priors or Priors(), centred)
    samples = {name: np.asarray(value) for name, value in chain.get_samples().items()}
    jax.clear_caches()
    return Chain(training.design, samples)


def model(layout, rows, priors, centred):
    shift = _flat("shift", (layout.n_fixed,))
    fixed = numpyro.deterministic("fixed", layout.centre + shift)
    if priors.sigma_beta is None:
        numpyro.factor("p(beta)", dist.Normal(0, 10).log_prob(shift).sum())
    else:
        numpyro.factor(
            "p(beta)", dist.Normal(0, priors.sigma_beta).log_prob(layout.to_beta @ fixed).sum()
        )

    dense = [fixed]
    for block in layout.blocks:
        root = _root((block.name,), (), np.array([[1 / block.unit]]), priors)
        dense.append(_effects(block.name, root, block.size, centred)[0])
    dense = numpyro.deterministic("dense", jnp.concatenate(dense))
    eta = rows.offset + dense @ (layout.transform.T @ rows.raw())
    for factor, group in zip(layout.groups, rows.groups, strict=True):
        parts = [
            _effects(c.names[0], _root(c.names, c.pairs, c.basis, priors), factor.n_levels, centred)
            for c in factor.covariances
        ]
        effects = numpyro.deterministic(f"u {factor.name}", jnp.concatenate(parts))
        eta += (effects[:, group.codes] * group.values).sum(0)

    kappa = jnp.exp(_flat("log kappa", ()))
    numpyro.factor("p(kappa)", -kappa / (priors.kappa_scale or 100 * max(1, rows.y.mean())))
    counts, repeats = np.unique(rows.y, return_counts=True)
    psi = eta - jnp.log(kappa)
    constant = repeats @ (jax.lax.lgamma(counts + kappa) - jax.lax.lgamma(kappa))
    numpyro.factor("y", constant + rows.y @ psi - (rows.y + kappa) @ jnp.logaddexp(0, psi))


def _flat(name, shape):
    """An improper flat prior that starts at zero."""
    return numpyro.sample(name, dist.Normal(0, 0.1).expand(shape).mask(False))


def _effects(name, root, count, centred):
    raw = _flat(f"raw {name}", (len(root), count))
    white = jnp.linalg.solve(root, raw) if centred else raw
    log_root = count * jnp.linalg.slogdet(root)[1] if centred else 0
    numpyro.factor(f"p(u {name})", -(white**2).sum() / 2 - log_root)
    return raw if centred else root @ raw


def _root(names, pairs, basis, priors):
    """A square root of an internal covariance, under the Half-Cauchy or Huang-Wand prior."""
    d, nu = len(names), 1 if len(names) == 1 else 2
    to_prior = np.eye(d) if priors.s_sigma is None else basis
    scale = priors.s_sigma or 2.5
    sd = jnp.exp(_flat(f"scale {names[0]}", (d,))) * np.abs(np.diag(to_prior))
    lower = numpyro.sample(f"shape {names[0]}", dist.LKJCholesky(d, 1.0)) if d > 1 else jnp.eye(1)
    root = sd[:, None] * lower
    inverse = (jnp.linalg.inv(root) ** 2).sum(0)
    density = -(nu + 2 * d) * jnp.log(jnp.diag(root)).sum() + (d + 1) * jnp.log(sd).sum()
    numpyro.factor(
        f"p({names[0]})", density - (nu + d) / 2 * jnp.log(nu * inverse + scale**-2).sum()
    )

    root = np.linalg.inv(to_prior) @ root
    covariance = basis @ root @ (basis @ root).T
    reported = jnp.sqrt(jnp.diag(covariance))
    for name, value in zip(names, reported, strict=True):
        numpyro.deterministic(f"log sd {name}", jnp.log(value))
    for name, i, j in zip(pairs, *np.triu_indices(d, 1), strict=True):
        numpyro.deterministic(f"corr {name}", covariance[i, j] / reported[i] / reported[j])
    return root
