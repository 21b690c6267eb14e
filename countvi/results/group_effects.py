"""The distribution of a grouping's effects, draw by draw."""

import numpy as np

from countvi.arrays import Array
from countvi.model.rows import Rows
from countvi.posterior.draws import Draws
from countvi.posterior.posterior import Posterior


def fresh_variance(posterior: Posterior, drawn: Draws, rows: Rows, at: int) -> Array:
    """What the effects of a new level of one grouping add to each row: (draws, rows)."""
    group, values = posterior.layout.groups[at], rows.groups[at].values
    sds = dict(zip(posterior.sd_names, drawn.sd.T, strict=True))
    if group.dependence is not None:
        return np.outer(sds[group.dependence.name] ** 2, np.ones(len(rows)))
    correlations = dict(zip(posterior.pair_names, drawn.corr.T, strict=True))
    factors, products, start = [], [], 0
    for each in group.covariances:
        own = values[start : (start := start + each.width)].reshape(len(each.names), -1)
        columns = np.linalg.solve(each.basis.T, own).reshape(len(own), each.copies, -1)
        factors += [sds[name] ** 2 for name in each.names]
        products += list((columns**2).sum(1))
        for pair, i, j in zip(each.pairs, *np.triu_indices(len(own), 1), strict=True):
            factors.append(2 * correlations[pair] * sds[each.names[i]] * sds[each.names[j]])
            products.append((columns[i] * columns[j]).sum(0))
    return np.maximum(np.transpose(factors) @ np.array(products), 0)
