"""The one class that every fit returns."""

from collections.abc import Mapping
from typing import Any

from countvi.arrays import State
from countvi.io import archive
from countvi.results.draws import Exports
from countvi.results.plots import Plots
from countvi.results.residuals import Residuals
from countvi.results.state import fit_from_state, fit_to_state
from countvi.results.summary import Summaries


class Results(Summaries, Residuals, Plots, Exports):
    """The posterior of a fitted model, whatever its method, family or source of rows.

    It cannot be changed, and every table that it hands out is a fresh copy. The results of a
    stream or of a Dask frame hold no rows: what needs them says so, or takes ``data=``.
    """

    def save(self, path: archive.FilePath) -> None:
        """Write the fit to one file, for `countvi.load`.

        The file holds arrays and JSON, and no pickle. It includes the training rows, as the model
        encoded them, unless they came from a stream or a Dask frame.

        Parameters
        ----------
        path
            Any file of this name is replaced, all at once.
        """
        archive.write(path, "fit", fit_to_state(self._training, self._posterior))

    def __repr__(self) -> str:
        return f"<countvi.Results: {self.formula!r}, {self.family}, {self.nobs:,} observations>"


def results_from_state(state: State, context: Mapping[str, Any] | None = None) -> Results:
    """The fit that `Results.save` wrote, from the state that `archive.read` returns."""
    with archive.well_formed():
        return Results(*fit_from_state(state, context))
