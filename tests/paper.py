"""Algorithms 1 and 2 of Murru and Wand (2026), line by line, on dense matrices."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln, softmax


def jj(c):
    return np.tanh(c / 2) / (4 * c)


def log_cosh(x):
    return np.logaddexp(x, -x) - np.log(2)


@dataclass
class Model:
    p: int
    sizes: list
    sigma_beta: float
    s_sigma: float

    @property
    def spans(self):
        ends = self.p + np.cumsum([0, *self.sizes])
        return [slice(ends[j], ends[j + 1]) for j in range(len(self.sizes))]

    def precision(self, inverse_variances):
        return np.diag(np.repeat([self.sigma_beta**-2, *inverse_variances], [self.p, *self.sizes]))

    def update_variances(self, inverse_variances, mu, Sigma):
        """The new E(1/σ²), each λ of q(σ²), and the bound's terms that involve no rows."""
        p, new, rates = self.p, [], []
        bound = np.linalg.slogdet(Sigma)[1] / 2
        bound -= (mu[:p] @ mu[:p] + np.trace(Sigma[:p, :p])) / (2 * self.sigma_beta**2)
        for old, K, u in zip(inverse_variances, self.sizes, self.spans, strict=True):
            lambda_a = old + self.s_sigma**-2
            half_square = (mu[u] @ mu[u] + np.trace(Sigma[u, u])) / 2
            lambda_sigma = 1 / lambda_a + half_square
            new.append((K + 1) / (2 * lambda_sigma))
            rates.append(lambda_sigma)
            bound += new[-1] * (lambda_sigma - 1 / lambda_a - half_square)
            bound += (lambda_a - self.s_sigma**-2) / lambda_a
            bound -= (K + 1) / 2 * np.log(lambda_sigma) + np.log(lambda_a)
        return new, rates, bound

    def constant(self, y):
        """What the paper leaves out of the bound because it is the same at every atom."""
        value = (self.p + sum(self.sizes)) / 2 - self.p * np.log(self.sigma_beta)
        value += sum(gammaln((K + 1) / 2) - np.log(np.pi * self.s_sigma) for K in self.sizes)
        return value - gammaln(y + 1).sum() - np.log(2) * y.sum()


@dataclass
class Fit:
    kappa: float
    mu: np.ndarray
    Sigma: np.ndarray
    inverse_variances: list
    rates: list
    c: np.ndarray
    bound: float


def kappa_terms(kappa, n, y_total, log_gammas):
    each = kappa * np.log(kappa) / 2 - np.log(2) * kappa - gammaln(kappa)
    return log_gammas + n * each - np.log(kappa) * y_total / 2


def algorithm_1(y, C, model, atoms, tolerance=1e-14):
    """A fit for each atom, each started from the last."""
    CTy, CT1, fits = C.T @ y, C.sum(0), []
    c, inverse_variances = np.ones(len(y)), np.ones(len(model.sizes))
    for kappa in atoms:
        previous = -np.inf
        while True:
            alpha = 2 * (y + kappa) * jj(c)
            Sigma = np.linalg.inv(C.T * alpha @ C + model.precision(inverse_variances))
            mu = Sigma @ ((CTy - kappa * CT1) / 2 + np.log(kappa) * (C.T @ alpha))
            c = np.sqrt((C @ Sigma * C).sum(1) + (C @ mu - np.log(kappa)) ** 2)
            inverse_variances, rates, bound = model.update_variances(inverse_variances, mu, Sigma)
            bound += mu @ (CTy - kappa * CT1) / 2 - (y + kappa) @ log_cosh(c / 2)
            if bound - previous < tolerance * abs(bound):
                break
            previous = bound
        bound += kappa_terms(kappa, len(y), y.sum(), gammaln(y + kappa).sum())
        fits.append(Fit(kappa, mu, Sigma, inverse_variances, rates, c, bound))
    return fits


def mixture(fits, kappa_scale):
    """q(κ), and the mean and sd of every coefficient."""
    pmf = softmax([fit.bound - fit.kappa / kappa_scale for fit in fits])
    mean = pmf @ [fit.mu for fit in fits]
    return pmf, mean, np.sqrt(pmf @ [fit.Sigma.diagonal() + (fit.mu - mean) ** 2 for fit in fits])


def algorithm_2(y, C, n_warm, model, atoms, kappa_scale):
    """The fits at the atoms that remain after the last row."""
    y_warm, C_warm = y[:n_warm], C[:n_warm]
    fits = algorithm_1(y_warm, C_warm, model, atoms)
    pmf = mixture(fits, kappa_scale)[0]
    centre = pmf @ np.log(atoms)
    spread = np.sqrt(pmf @ (np.log(atoms) - centre) ** 2)

    def sums(y, C, c, kappa):
        lam, cosh = jj(c), log_cosh(c / 2)
        matrices = [C.T * lam @ C, C.T * (y * lam) @ C]
        return [
            gammaln(y + kappa).sum(),
            C.T @ lam,
            C.T @ (y * lam),
            *matrices,
            cosh.sum(),
            y @ cosh,
        ]

    kept = {fit.kappa: (fit, sums(y_warm, C_warm, fit.c, fit.kappa)) for fit in fits}
    for n in range(n_warm + 1, len(y) + 1):
        y_new, c_new, CTy, CT1 = y[n - 1 : n], C[n - 1 : n], C[:n].T @ y[:n], C[:n].sum(0)
        inside = [k for k in kept if abs(np.log(k) - centre) <= 3.5 * spread * np.sqrt(n_warm / n)]
        if len(inside) >= 5:
            kept = {kappa: kept[kappa] for kappa in inside}
        for kappa, (fit, totals) in kept.items():
            c = np.sqrt((c_new @ fit.Sigma * c_new).sum(1) + (c_new @ fit.mu - np.log(kappa)) ** 2)
            totals[:] = [a + b for a, b in zip(totals, sums(y_new, c_new, c, kappa), strict=True)]
            log_gammas, CTlam, CTylam, CTlamC, CTylamC, cosh, y_cosh = totals
            penalty = model.precision(fit.inverse_variances)
            fit.Sigma = np.linalg.inv(2 * CTylamC + 2 * kappa * CTlamC + penalty)
            linear = (CTy - kappa * CT1) / 2
            fit.mu = fit.Sigma @ (linear + 2 * np.log(kappa) * (CTylam + kappa * CTlam))
            updated = model.update_variances(fit.inverse_variances, fit.mu, fit.Sigma)
            fit.inverse_variances, fit.rates, fit.bound = updated
            fit.bound += fit.mu @ linear - y_cosh - kappa * cosh
            fit.bound += kappa_terms(kappa, n, y[:n].sum(), log_gammas)
    return [fit for fit, _ in kept.values()]


def matrices(design, data):
    """y, and C in the user's units, for a countvi design with smooths and random intercepts."""
    rows, layout = design.encode(data, response=True).rows, design.layout
    dense, p = rows.raw().T @ layout.transform, layout.n_fixed
    units = np.repeat(
        [block.unit for block in layout.blocks], [block.size for block in layout.blocks]
    )
    groups = [np.eye(f.n_levels)[g.codes] for f, g in zip(layout.groups, rows.groups, strict=True)]
    return rows.y, np.hstack(
        [dense[:, :p] @ np.linalg.inv(layout.to_beta), dense[:, p:] * units, *groups]
    )
