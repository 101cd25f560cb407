"""The answers of a shrinkage, whichever rule made it."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from bayeswave.core.fit import Fit
from bayeswave.core.results import KeepDraws, result, time_coordinate
from bayeswave.core.series import Series
from bayeswave.core.summary import Summary
from bayeswave.core.typing import Array
from bayeswave.shrinkage.settings import ShrinkageSettings

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ShrinkageFit(Fit):
    """A fitted `Shrinkage`."""

    estimator: ShrinkageSettings
    y: Series
    estimate: Array

    def signal(self, *, prob: float = 0.9, keep_draws: KeepDraws = False) -> xr.Dataset:
        """The series without its noise."""
        coords = {"time": time_coordinate(self.y.index)}
        return result(["time"], coords, self.estimate, prob=prob, units=self.y.units)

    @abstractmethod
    def noise(self, *, prob: float = 0.9, keep_draws: KeepDraws = False) -> xr.Dataset:
        """The noise's sd."""

    def summary(self) -> Summary:
        """The noise, and what the method chose."""
        removed = self.y.column - self.estimate
        removed, seen = removed[~np.isnan(removed)], self.y.column[~np.isnan(removed)]
        share = min(1.0, removed.var() / seen.var()) if seen.var() > 0 else 0.0
        findings = [f"{share:.1%} of the variance of {self.y.label} was removed as noise."]
        return self._summary_of(self.y.facts(), findings)

    def plot(self, *, prob: float = 0.9, ax: Any = None) -> "Figure":
        """The signal with its band, over the data."""
        from bayeswave.shrinkage import plots

        return plots.signal(self.signal(prob=prob), self.y, ax)
