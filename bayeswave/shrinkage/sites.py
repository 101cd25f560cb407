"""Where the rows of a series lie, when their times are uneven or repeat."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import PchipInterpolator

from bayeswave.core.errors import InputError
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.time.axis import describe_stamp
from bayeswave.time.clock import Clock, read_index


@storable
@dataclass(frozen=True, eq=False)
class Sites:
    """The places at which the signal is estimated, in mean spans from the first, and each row's.

    Every distinct time is a place, and so are enough points within the wide spans between them that
    none is over one and a half times the mean. Wavelets treat the places as evenly spaced.
    """

    places: Array
    cell: Array

    @classmethod
    def regular(cls, rows: int) -> "Sites":
        """One place for each row."""
        return cls(np.arange(rows, dtype=float), np.arange(rows))

    @classmethod
    def of(cls, index: pd.Index) -> "Sites":
        """For sorted stamps."""
        times, which = np.unique(_clock(index, False).positions(index), return_inverse=True)
        cells = np.r_[0, np.cumsum(np.maximum(np.round(np.diff(times)), 1))].astype(int)
        return cls(np.interp(np.arange(cells[-1] + 1), cells, times), cells[which])

    @property
    def distinct(self) -> Array:
        """The place of each distinct time."""
        return np.unique(self.cell)

    @property
    def share(self) -> Array:
        """How far along each row lies, from 0 to 1."""
        return self.cell / (len(self.places) - 1)


def positions_of(at: Any, index: pd.Index, regular: bool) -> tuple[pd.Index, Array]:
    """The stamps `at`, and where they lie among the places of a series with this index."""
    stamps = at if np.ndim(at) else [at]
    if isinstance(index, pd.PeriodIndex) and not isinstance(stamps, pd.PeriodIndex):
        stamps = pd.PeriodIndex(stamps, freq=index.freq)
    elif isinstance(index, pd.DatetimeIndex) and any(isinstance(one, str) for one in stamps):
        stamps = [pd.Timestamp(one) for one in stamps]
    stamps, clock = read_index(stamps, "at"), _clock(index, regular)
    if stamps.hasnans:
        raise InputError("at has a missing time. Leave it out.")
    positions = clock.positions(stamps)
    if (outside := np.abs(2 * positions / (len(clock.grid) - 1) - 1) > 1 + 1e-12).any():
        raise InputError(
            f"at holds {describe_stamp(stamps[np.argmax(outside)])}, outside the series, which "
            f"runs from {describe_stamp(index[0])} to {describe_stamp(index[-1])}. Use Forecaster "
            "to go beyond its end."
        )
    return stamps, positions


def between_places(values: Array, places: Array, positions: Array) -> Array:
    """Values over (..., place) at other positions. The cubic never passes its two neighbours."""
    with np.errstate(over="ignore"):  # a flat stretch, whose slope is rightly taken as zero
        return PchipInterpolator(places, values, axis=-1)(positions)


def _clock(index: pd.Index, regular: bool) -> Clock:
    return Clock(index.unique(), regular)
