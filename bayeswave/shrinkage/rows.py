"""A series as observed rows at places: what every member but the one of plain coefficients fits."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayeswave.core.results import time_coordinate
from bayeswave.core.typing import Array
from bayeswave.shrinkage.features import without_outliers
from bayeswave.shrinkage.sites import Sites


@dataclass(frozen=True, eq=False)
class Rows:
    """The values `y`, with gaps, and all that the models take from the settings."""

    y: Array
    index: pd.Index
    sites: Sites
    family: str
    kind: str
    priors: dict[str, float]

    @cached_property
    def seen(self) -> Array:
        """The rows that have a value."""
        return np.flatnonzero(~np.isnan(self.y))

    @cached_property
    def values(self) -> Array:
        """Their values."""
        return self.y[self.seen]

    @cached_property
    def cells(self) -> Array:
        """Their places."""
        return self.sites.cell[self.seen]

    @cached_property
    def time(self) -> pd.Index:
        """The distinct times."""
        return time_coordinate(self.index.unique())

    def without_outliers(self) -> Array:
        """Where a chain starts: the values, on the model's scale, less what cannot be signal."""
        return without_outliers(self.values, self.family)

    @property
    def coords(self) -> dict[str, Any]:
        """The labels that all members share."""
        return {"time": self.time, "row": self.seen}

    def time_near(self, places: Array) -> pd.Index:
        """The first time at or after each place."""
        return self.time[np.searchsorted(self.sites.distinct, places)]
