"""The default method."""

from collections.abc import Callable

from countvi.inference.settings import Settings
from countvi.inference.stages import approximate, opened
from countvi.model.layout import Layout
from countvi.model.partitions import Parts
from countvi.model.rows import Rows
from countvi.posterior.posterior import Posterior


def fit_refined(
    layout: Layout,
    rows: Parts[Rows],
    settings: Settings,
    on_pass: Callable[[], object] = lambda: None,
) -> Posterior:
    with opened(layout, rows, settings) as (prior, source):
        return approximate(settings.elbo(prior, source, on_pass), settings)[0]
