"""The answers that every method of shrinkage gives."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from bayeswave.core.fit import Fit
from bayeswave.core.results import KeepDraws, result, time_coordinate
from bayeswave.core.summary import Summary
from bayeswave.core.typing import Array
from bayeswave.shrinkage.settings import ShrinkageSettings
from bayeswave.shrinkage.sites import Sites, between_places, positions_of
from bayeswave.time.series import Series

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ShrinkageFit(Fit):
    """A fitted `Shrinkage`.

    Attributes
    ----------
    estimate
        The signal as a plain array: at each row, or for uneven times at each place of `sites`.
    sites
        The grid on which the signal is estimated if the times are uneven, and otherwise None.
    """

    estimator: ShrinkageSettings
    y: Series
    estimate: Array
    sites: Sites | None = None

    def signal(
        self, at: Any = None, *, prob: float = 0.9, keep_draws: KeepDraws = False
    ) -> xr.Dataset:
        """The series without its noise. For counts it is their rate.

        Parameters
        ----------
        at
            Times within the series, of the same type as its index. The default is each distinct
            time of the series, gaps included.
        prob, keep_draws

        Returns
        -------
        xarray.Dataset
            Over `time`. With ``bayes`` it has a credible band.

        Examples
        --------
        >>> fit = bw.Shrinkage(method="fixed", threshold=0).fit(np.arange(16.0))
        >>> fit.signal(at=[7.5]).estimate.values.round(6)
        array([7.5])
        """
        time, estimate = self.y.index, self.estimate
        if at is not None:
            time, positions = positions_of(at, time, regular=True)
            estimate = between_places(estimate, self._sites.places, positions)
        coords = {"time": time_coordinate(time)}
        return result(["time"], coords, estimate, prob=prob, units=self.y.units)

    @abstractmethod
    def noise(self, *, prob: float = 0.9, keep_draws: KeepDraws = False) -> xr.Dataset:
        """The noise's sd.

        Parameters
        ----------
        prob, keep_draws

        Returns
        -------
        xarray.Dataset
            `estimate`, and for ``bayes`` `sd`, `lower` and `upper`: one value, or over `level` for
            correlated noise, or over `time` for changing noise.
        """

    def summary(self) -> Summary:
        """Summarise the noise, and what the method chose.

        Returns
        -------
        Summary
            Text, with its parts in `facts`, `findings` and `tables`.
        """
        removed = self.y.column - self.estimate[self._sites.cell]
        is_known = ~np.isnan(removed)
        variance = self.y.column[is_known].var()
        share = min(1.0, removed[is_known].var() / variance) if variance > 0 else 0.0
        findings = [f"{share:.1%} of the variance of {self.y.label} was removed as noise."]
        return self._summary_of(self.y.facts(), findings + self._findings())

    def plot(self, *, prob: float = 0.9, ax: Any = None) -> "Figure":
        """Plot the signal and its band over the data.

        Parameters
        ----------
        prob, ax

        Returns
        -------
        matplotlib.figure.Figure
        """
        from bayeswave.shrinkage import plots

        return plots.signal(self.signal(prob=prob), self.y, ax)

    @property
    def _sites(self) -> Sites:
        """The grid of `estimate`, whether or not the times are uneven."""
        return self.sites or Sites.regular(len(self.y))

    def _findings(self) -> list[str]:
        """The sentences that the method adds to the summary."""
        return []
