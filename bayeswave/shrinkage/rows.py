"""A series together with one model of its noise: the data that each member of an average fits."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayeswave.core.results import time_coordinate
from bayeswave.core.typing import Array
from bayeswave.shrinkage.features import pilot_signal
from bayeswave.shrinkage.sites import Sites


@dataclass(frozen=True, eq=False)
class ShrinkageData:
    """The rows of a series, where they lie, and what is assumed about their noise.

    Attributes
    ----------
    y, index
        The values, with NaN in the gaps, and their times.
    sites
        The places at which the signal is estimated, and the place of each row.
    family
        ``"normal"``, ``"student"`` or ``"poisson"``.
    noise_kind
        The kind of noise: ``"white"``, ``"correlated"`` or ``"changing"``.
    priors
        The numbers of `features.priors_for`.
    """

    y: Array
    index: pd.Index
    sites: Sites
    family: str
    noise_kind: str
    priors: dict[str, float]

    @cached_property
    def seen(self) -> Array:
        """The numbers of the rows that have a value."""
        return np.flatnonzero(~np.isnan(self.y))

    @cached_property
    def values(self) -> Array:
        """The values of the observed rows."""
        return self.y[self.seen]

    @cached_property
    def observed_places(self) -> Array:
        """For each observed row, the index of its place."""
        return self.sites.cell[self.seen]

    @cached_property
    def time(self) -> pd.Index:
        """The distinct times."""
        return time_coordinate(self.index.unique())

    def pilot_signal(self) -> Array:
        """The `pilot_signal` at the observed rows, from which chains start."""
        return pilot_signal(self.values, self.family)

    @property
    def coords(self) -> dict[str, Any]:
        """The coordinates that the models of all members have."""
        return {"time": self.time, "row": self.seen}

    def time_at_or_after(self, places: Array) -> pd.Index:
        """The first of the series' times at or after each of these indices of places."""
        return self.time[np.searchsorted(self.sites.places_of_times, places)]
