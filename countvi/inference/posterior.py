"""The fitted posterior: the one object that every result is read from."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from countvi.arrays import Array, Codes
from countvi.inference.algebra import column_dots
from countvi.inference.blocks import Block, Projection, split
from countvi.inference.frozen import Quadratics, condition
from countvi.inference.hyper import InverseWisharts, SmoothedNodes
from countvi.inference.merging import VARIANTS, Merged, merge
from countvi.inference.mixture import NormalMixture
from countvi.inference.nodes import Nodes
from countvi.inference.prior import Prior
from countvi.inference.record import Convergence
from countvi.inference.sampling import Draws, sample
from countvi.inference.threads import numerics
from countvi.model.layout import Layout
from countvi.model.rows import Membership, Rows
from countvi.priors import Priors


@dataclass(frozen=True, eq=False)
class Posterior:
    """A mixture over κ and θ of Normal distributions of the coefficients.

    "Dense" coefficients are on the layout's internal basis; everything else is as reported.
    """

    layout: Layout
    priors: Priors
    family: str
    method: str
    elbo: float
    record: Convergence
    kappa_atoms: Array  # one atom at infinity for the Poisson family
    sites: Quadratics
    nodes: Nodes
    hyper: SmoothedNodes | InverseWisharts

    @cached_property
    def kappa_probs(self) -> Array:
        return self.hyper.masses()

    @property
    def sd_names(self) -> list[str]:
        return [name for c in self.prior.variances.components for name in c.names]

    @property
    def pair_names(self) -> list[str]:
        return [name for c in self.prior.variances.components for name in c.pairs]

    def describe_variances(self, levels: Array) -> tuple[Array, Array]:
        """For the sds and the correlations, a column each: the mean, then these quantiles."""
        return self.hyper.describe(self.prior.variances, np.asarray(levels, dtype=float))

    def fixed(self) -> NormalMixture:
        nodes = self.nodes
        third = nodes.weights @ nodes.fixed_thirds
        return NormalMixture(nodes.weights, nodes.fixed_means, nodes.fixed_variances, third)

    def contrasts(self, matrix: Array) -> NormalMixture:
        """Of each row of `matrix` times the fixed effects, from every node as `fixed` is."""
        nodes, to_rows = self.nodes, matrix @ self.layout.to_beta
        with numerics():
            batches = condition(self.prior, self.sites, nodes.blends, nodes.thetas)
            parts = [batch.leading(to_rows, self.sites.leaning) for _, batch in batches]
        means, variances, thirds = map(np.concatenate, zip(*parts, strict=True))
        return NormalMixture(nodes.weights, means, variances, nodes.weights @ thirds)

    def dense_moments(self) -> tuple[Array, Array]:
        """Mean and covariance of the dense coefficients."""
        weights, means, covariances = self._dense
        away = means - weights @ means
        return weights @ means, np.tensordot(weights, covariances, 1) + away.T * weights @ away

    def combinations(self, matrix: Array) -> NormalMixture:
        """Of each row of `matrix` times the dense coefficients."""
        weights, means, covariances = self._dense
        variances = np.stack([np.vecdot(matrix @ covariance, matrix) for covariance in covariances])
        third = _cubes(self.merged.leans[:, : self.layout.n_dense] @ matrix.T)
        return NormalMixture(weights, means @ matrix.T, variances, third)

    def group_effects(self, factor: int) -> list[NormalMixture]:
        """For each of a factor's effects, the distributions at all of its levels."""
        structure, merged, out = self.prior.structure, self.merged, []
        effects = structure.of_factor(factor)
        for c in (c for c in self.prior.variances.components if c.factor == factor):
            own = effects[c.first : c.first + c.dimension]
            for row in c.basis:
                means = sum(w * merged.means[:, e.span] for w, e in zip(row, own, strict=True))
                variances = sum(
                    row[i] * row[j] * (1 if i == j else 2)
                    * merged.covariances[:, structure.matching(own[i], own[j])[0]]
                    for i, j in zip(*c.indices, strict=True)
                )  # fmt: skip
                skewed = own[0].tier == 0 and merged.thirds is not None
                third = row[0] ** 3 * merged.thirds if skewed else None
                out.append(
                    NormalMixture(merged.weights, np.asarray(means), np.asarray(variances), third)
                )
        return out

    @property
    def edf(self) -> Array:
        """Effective degrees of freedom of each block's penalised columns."""
        return self.merged.edf

    def linear_mean(self, rows: Rows) -> Array:
        """The posterior mean of η, offset included. An unseen level adds nothing."""
        structure, out = self.prior.structure, rows.offset.astype(float)
        projection = Projection(structure, self._mean, None)
        for at in split(len(rows), len(self.layout.transform)):
            block = Block(structure, self._seen_part(rows[at]))
            out[at] += projection.means(block, block.raw())
        return out

    def linear(self, rows: Rows) -> tuple[NormalMixture, Array]:
        """The distribution of η, offset included, and log κ in each of its components.

        Call it on some thousands of rows at a time. An unseen level adds a fresh effect.
        """
        merged, block = self.merged, Block(self.prior.structure, self._seen_part(rows))
        raw = block.raw()
        means = self._projection.means(block, raw) + rows.offset
        variances = self._projection.variances(block, raw) - self._false_kinship(block)
        parts = merged.weights, means, np.maximum(variances, 0), merged.log_kappas
        fresh, third = self._fresh_variances(rows), _cubes(self._leans.means(block, raw))
        if block.effects and merged.thirds is not None:
            third += (
                merged.thirds[block.codes(block.effects[0])] * block.values(block.effects[0]) ** 3
            )
        if fresh is None:
            return NormalMixture(parts[0], parts[1], parts[2], third), parts[3]
        weights, means, variances, log_kappas = (np.repeat(p, VARIANTS, axis=0) for p in parts)
        return NormalMixture(weights / VARIANTS, means, variances + fresh, third), log_kappas

    def draw(
        self, count: int, rng: np.random.Generator, levels: list[Codes] | None = None
    ) -> Draws:
        """Independent joint draws, with group effects at the given levels of each factor.

        `levels` has one sorted array of distinct codes for each factor, which may include unseen
        ones. None leaves group effects out.
        """
        with numerics():
            hyper = self.hyper.draw(self.prior.variances, count, rng)
            kappa = self.kappa_atoms[hyper.atoms]
            return sample(self.prior, self.sites, self.nodes, hyper, kappa, levels, rng)

    @cached_property
    def prior(self) -> Prior:
        return Prior(self.layout, self.priors, mean_field=self.method == "convex")

    @cached_property
    def merged(self) -> Merged:
        with numerics():
            return merge(self.prior, self.sites, self.nodes)

    def __getstate__(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @cached_property
    def _mean(self) -> Array:
        nodes = self.nodes
        with numerics():
            batches = condition(self.prior, self.sites, nodes.blends, nodes.thetas)
            return np.sum([nodes.weights[at] @ batch.means() for at, batch in batches], axis=0)

    @cached_property
    def _projection(self) -> Projection:
        return Projection(self.prior.structure, self.merged.means, self.merged.covariances)

    @cached_property
    def _leans(self) -> Projection:
        return Projection(self.prior.structure, self.merged.leans, None)

    @property
    def _dense(self) -> tuple[Array, Array, Array]:
        merged, dense = self.merged, slice(self.layout.n_dense)
        corners = self.prior.structure.corner(merged.covariances)
        return merged.weights, merged.means[:, dense], corners[:, dense, dense]

    def _seen_part(self, rows: Rows) -> Rows:
        groups = []
        for group, factor in zip(rows.groups, self.layout.groups, strict=False):
            seen = group.codes < factor.n_levels
            groups.append(Membership(np.where(seen, group.codes, 0), group.values * seen))
        return replace(rows, groups=tuple(groups))

    @cached_property
    def _variants(self) -> Array:
        """Equally likely values of θ for each component in turn, for unseen levels' effects."""
        variances, count = self.prior.variances, self.merged.weights.size
        if isinstance(self.hyper, SmoothedNodes):
            return self.merged.thetas.reshape(count * VARIANTS, -1)
        # A mean-field node holds only the centre of its q(Ω).
        entries = self.hyper.draw(variances, 4096, np.random.default_rng(0)).covariances
        order = np.argsort(entries[:, variances.is_sd & variances.of_groups].sum(-1))
        places = (np.arange(VARIANTS) + (np.arange(count)[:, None] + 0.5) / count) / VARIANTS
        return variances.from_covariances(entries[order[(places.ravel() * len(order)).astype(int)]])

    def _fresh_variances(self, rows: Rows) -> Array | None:
        """What unseen levels add, in each variant of each component."""
        out = None
        for c in self.prior.variances.components:
            if c.factor is None or not rows.groups:
                continue
            group = rows.groups[c.factor]
            if (unseen := group.codes >= c.count).any():
                values = group.values[c.first : c.first + c.dimension] * unseen
                added = ((c.root(self._variants).mT @ values) ** 2).sum(-2)
                out = added if out is None else out + added
        return out

    def _false_kinship(self, block: Block) -> Array | float:
        """The covariance wrongly counted where a row puts a nested level under another parent."""
        out: Array | float = 0.0
        for child, parent, cells, product in block.pairs():
            if parent.tier is not None and child.factor != parent.factor:
                parents = self.layout.groups[child.factor].within[parent.factor]
                foreign = parents[block.codes(child)] != block.codes(parent)
                out = out + 2 * self.merged.covariances[:, cells] * product * foreign
        return out


def _cubes(loadings: Array) -> Array:
    return column_dots(loadings * loadings, loadings)
