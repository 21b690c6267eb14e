"""The posterior as a mixture, over κ and θ, of all but Normal distributions of the coefficients."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from countvi.arrays import Array, Codes
from countvi.linalg.factor import Factor
from countvi.model.rows import Rows
from countvi.numerics.threads import numerics
from countvi.passes.design_matrix import DesignMatrix
from countvi.posterior.components import N_VARIANTS, Components, merge
from countvi.posterior.draws import unseen_variances
from countvi.posterior.frozen_sites import FrozenSites, evaluate_nodes, skewed_effects
from countvi.posterior.hyperparameters import Hyperparameters
from countvi.posterior.marginals import NormalMixture, Predictors
from countvi.posterior.nodes import Nodes
from countvi.posterior.posterior import Posterior
from countvi.posterior.skewness import noise_like

_FEW_SPARSE = 100
_NOISE_CELLS = 2_000_000
_FORECAST_DRAWS = 1_000  # their error in the end of an interval is under 0.1 sd of the fitted part


@dataclass(frozen=True, eq=False)
class Mixture(Posterior):
    """The fixed effects are read from every node, and all else from a few merged components."""

    sites: FrozenSites
    nodes: Nodes
    hyper: Hyperparameters
    merges_every_node: bool = False  # whatever it costs, as fits from version 1 of the format do

    def fixed(self) -> NormalMixture:
        return self._fixed

    def contrasts(self, matrix: Array) -> NormalMixture:
        nodes, matrix = self.nodes, matrix @ self.layout.to_beta
        with numerics():
            found = evaluate_nodes(self.prior, self.sites, nodes.blends, nodes.thetas, matrix)
        return self._at_nodes(matrix, *found[2:])

    @property
    def edf(self) -> Array:
        return self._components.edf

    def predictors(self, rows: Rows) -> Predictors:
        if self._unseen_times(rows):
            return self.drawn_predictors(rows, _FORECAST_DRAWS)
        merged, design, every = self._components, self._design_matrix(rows), slice(0, len(rows))
        with numerics():
            means, spread = (
                design.means(self._raw[0], every),
                design.covariances(self._raw[1], every),
            )
            self._add_strangers(design, spread)
            thirds = self._thirds(design, rows)
            fresh = unseen_variances(self.prior, self._variants, rows) if rows.groups else None
        if fresh is None:
            return Predictors(merged.weights, means, spread, merged.log_kappas, thirds)
        weights, log_kappas = (x.repeat(N_VARIANTS) for x in (merged.weights, merged.log_kappas))
        means, spread = (x.repeat(N_VARIANTS, axis=-2) for x in (means, spread))
        spread[np.diag_indices(len(means))] += fresh
        return Predictors(weights / N_VARIANTS, means, spread, log_kappas, thirds)

    @property
    def _points(self) -> tuple[Array, Array, Array, Array]:
        return self.nodes.weights, self.nodes.log_kappas, self.nodes.thetas, self.nodes.means

    def _kappa_masses(self) -> Array:
        return self.hyper.masses()

    def _describe(self, levels: Array) -> Array:
        return self.hyper.describe(self.prior, levels)

    def _marginals(self, positions: Codes, matrix: Array) -> NormalMixture:
        merged = self._components
        variances = self._variances(positions, matrix)
        third = ((merged.loadings[:, positions] @ matrix.T) ** 3).sum(0)
        means = merged.means[:, positions] @ matrix.T
        return NormalMixture(merged.weights, means, variances, third)

    def _variances(self, positions: Codes, matrix: Array) -> Array:
        """A centred curve of a by= has an entry for every level, but nearly all are the same at
        each of its points. Those take one product, in place of a square of the covariance."""
        pattern = self.prior.pattern
        if np.count_nonzero(positions >= pattern.corner_size) <= _FEW_SPARSE:
            return np.array([np.vecdot(matrix @ own, matrix) for own in self._blocks(positions)])
        same, common = (matrix == matrix[0]).all(axis=0), np.zeros(pattern.size)
        common[positions[same]] = matrix[0, same]
        # The components' own entries where they have them, and the central factor's elsewhere.
        image = pattern.multiply(self._beyond_central, common) + self._central.solve(common)
        positions, matrix = positions[~same], matrix[:, ~same]
        out = (image @ common)[:, None] + 2 * image[:, positions] @ matrix.T
        return out + [np.vecdot(matrix @ own, matrix) for own in self._blocks(positions)]

    def _level_marginals(self, positions: Codes, weights: Array) -> NormalMixture:
        merged = self._components
        variances = self.prior.structure.level_blocks(merged.covariances, positions)
        means, third = merged.means[:, positions] @ weights, merged.thirds[positions] @ weights**3
        return NormalMixture(merged.weights, means, variances @ weights @ weights, third)

    def _covariance(self, positions: Codes) -> Array:
        merged = self._components
        away = merged.means[:, positions] - self._mean[positions]
        within = sum(
            w * own for w, own in zip(merged.weights, self._blocks(positions), strict=True)
        )
        return within + away.T * merged.weights @ away

    def _draw(
        self, count: int, rng: np.random.Generator, positions: Codes
    ) -> tuple[Array, Array, Array | None]:
        """A node is factorised once for all of its draws."""
        hyper, pattern, nodes = (
            self.hyper.draw(self.prior, count, rng),
            self.prior.pattern,
            self.nodes,
        )
        in_corner = positions.max(initial=-1) < pattern.corner_size
        width = pattern.corner_size if in_corner else pattern.size
        if self.sites.directions:
            width = max(width, self.sites.directions.width(pattern))
        out, step = np.empty((count, len(positions))), max(1, _NOISE_CELLS // width)
        order = np.argsort(hyper.nodes, kind="stable")
        chosen, starts = np.unique(hyper.nodes[order], return_index=True)
        for node, draws in zip(chosen, np.split(order, starts[1:]), strict=True):
            factor = self._factor(nodes.blends[node], nodes.thetas[node])
            for start in range(0, len(draws), step):
                at = draws[start : start + step]
                away = self._deviations(factor, node, rng.standard_normal((len(at), width)))
                out[at] = away[:, positions] + nodes.means[node, positions]
        kappa = None if self.kappa_atoms is None else self.kappa_atoms[hyper.atoms]
        if kappa is not None and not self.likelihood.is_log_concave:
            out += self._following_kappa(np.log(kappa), hyper.nodes, positions)
        return out, hyper.thetas, kappa

    def _following_kappa(self, log_kappas: Array, at: Codes, positions: Codes) -> Array:
        """A draw's κ lies near its node's, and not on it. Truncation can tie the coefficients so
        closely to κ that they must move too, along a parabola through the nodes' means."""
        nodes, root = self.nodes, np.sqrt(self.nodes.weights)[:, None]
        centre = self.log_kappa_moments[0]
        known, drawn = (np.vander(x - centre, 3) for x in (nodes.log_kappas, log_kappas))
        curve = np.linalg.pinv(root * known, 1e-8) @ (root * nodes.means[:, positions])
        return (drawn - known[at]) @ curve

    def _deviations(self, factor: Factor, node: int, noise: Array) -> Array:
        """From a node's mean, given standard Normal noise for the corner or for everything."""
        sites, pattern = self.sites, factor.pattern
        if sites.directions:
            units, skewness = sites.directions.at(factor)
            along = noise[:, : units.shape[1]] @ units.T
            noise[:, : units.shape[1]] += (noise_like(along, skewness) - along) @ units
        away = factor.backward(noise)
        if sites.skews is not None and noise.shape[1] == pattern.size:
            levels = self._skewed_effects[1]
            sds, skewness = sites.level_skewness(self.nodes.blends[node], factor, levels)
            given_rest = pattern.multiply(factor.matrix, away)[:, levels] * sds
            away[:, levels] += (noise_like(given_rest, skewness) - given_rest) * sds
        return away

    def _at_nodes(self, matrix: Array, variances: Array, thirds: Array) -> NormalMixture:
        weights, means = self.nodes.weights, self.nodes.means[:, self.prior.fixed_positions]
        return NormalMixture(weights, means @ matrix.T, variances, weights @ thirds)

    def _factor(self, blend: Array, theta: Array) -> Factor:
        precision = blend[: len(self.sites.precisions)] @ self.sites.precisions
        return self.prior.factorise(precision, self.prior.evaluate(theta)[0])

    def _blocks(self, positions: Codes) -> Iterator[Array]:
        """Each component's covariance of these coefficients."""
        rows, columns = np.broadcast_arrays(positions[:, None], positions)
        cells = self.prior.pattern.locate(rows, columns)
        absent = cells < 0
        others = (
            self._central.covariance_between(rows[absent], columns[absent]) if absent.any() else 0
        )

        def block(covariance: Array) -> Array:
            out = covariance[cells]
            out[absent] = others
            return out

        return map(block, self._components.covariances)

    def _add_strangers(self, design: DesignMatrix, spread: Array) -> None:
        """The covariance of levels that share a row here, but none in the fit."""
        surplus = design.basis.pattern.corner_size - self.prior.pattern.corner_size
        for a, b, at in design.strangers:
            at = at[a.values[:, at].any(axis=0) & b.values[:, at].any(axis=0)]
            first, second = (
                run.start - surplus + run.step * run.codes[at] + np.arange(run.step)[:, None]
                for run in (a, b)
            )
            first, second = np.broadcast_arrays(first[:, None], second)
            between = self._central.covariance_between(first.ravel(), second.ravel())
            products = between.reshape(first.shape) * a.values[:, None, at] * b.values[:, at]
            for parts in ((a.part, b.part), (b.part, a.part)):
                spread[parts][:, at] += products.sum((0, 1))
        for part in range(len(spread)) if design.strangers else ():
            np.maximum(spread[part, part], 0, out=spread[part, part])

    def _thirds(self, design: DesignMatrix, rows: Rows) -> Array:
        out = np.zeros((len(self.layout.parts), len(rows)))
        if self.sites.directions:
            loadings = design.means(self._raw[2], slice(0, len(rows)), offsets=False)
            out += (loadings * loadings * loadings).sum(1)
        if self.sites.skews is not None and rows.groups:
            group, levels = self._skewed_effects
            run = design.runs[len(rows.bands) + group]
            out[run.part] += self._components.thirds[levels[run.codes]] * run.values[0] ** 3
        return out

    @cached_property
    def _fixed(self) -> NormalMixture:
        nodes = self.nodes
        return self._at_nodes(self.layout.to_beta, nodes.fixed_variances, nodes.fixed_thirds)

    @cached_property
    def _components(self) -> Components:
        with numerics():
            return merge(self.prior, self.sites, self.nodes, self.merges_every_node)

    @cached_property
    def _raw(self) -> tuple[Array, Array, Array]:
        basis, own = self._raw_basis, self._components
        return basis.vector(own.means), basis.matrix(own.covariances), basis.vector(own.loadings)

    @cached_property
    def _central(self) -> Factor:
        """For entries of the covariance that the components do not hold."""
        nodes = self.nodes
        blend, theta = nodes.weights @ nodes.blends, nodes.weights @ nodes.thetas
        return self._factor(blend, theta)

    @cached_property
    def _beyond_central(self) -> Array:
        return self._components.covariances - self._central.covariance()

    @cached_property
    def _skewed_effects(self) -> tuple[int, Codes]:
        return skewed_effects(self.prior.structure)

    @cached_property
    def _variants(self) -> Array:
        thetas = self.hyper.spread(self.prior, self._components.thetas)
        return thetas.reshape(-1, self.prior.size)
