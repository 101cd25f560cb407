"""The grid on which the signal is estimated, for rows whose times may be uneven or repeat."""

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
    """The grid points at which the signal is estimated, which are called places.

    Every distinct time is a place. Wide intervals between times are filled with further places, so
    that no spacing exceeds 1.5 times the mean interval. Wavelets treat the places as evenly spaced.

    Attributes
    ----------
    places
        The position of each place after the first, in mean intervals between distinct times.
    cell
        For each row of the series, the index of its place.
    """

    places: Array
    cell: Array

    @classmethod
    def regular(cls, rows: int) -> "Sites":
        """The grid of a regular series, with one place for each row."""
        return cls(np.arange(rows, dtype=float), np.arange(rows))

    @classmethod
    def of(cls, index: pd.Index) -> "Sites":
        """The grid for sorted times."""
        clock = Clock(index.unique(), False)
        times, time_of_row = np.unique(clock.positions(index), return_inverse=True)
        steps_between = np.maximum(np.round(np.diff(times)), 1)
        cell_of_time = np.r_[0, np.cumsum(steps_between)].astype(int)
        places = np.interp(np.arange(cell_of_time[-1] + 1), cell_of_time, times)
        return cls(places, cell_of_time[time_of_row])

    @property
    def places_of_times(self) -> Array:
        """For each distinct time, the index of its place."""
        return np.unique(self.cell)

    @property
    def row_fractions(self) -> Array:
        """For each row, how far along the grid it lies, from 0 to 1."""
        return self.cell / (len(self.places) - 1)


def positions_of(at: Any, index: pd.Index, regular: bool) -> tuple[pd.Index, Array]:
    """Read the user's times `at`, which must lie within the series that has this `index`.

    Returns them as an index, and their positions on the scale of `Sites.places`.
    """
    stamps = at if np.ndim(at) else [at]
    if isinstance(index, pd.PeriodIndex) and not isinstance(stamps, pd.PeriodIndex):
        stamps = pd.PeriodIndex(stamps, freq=index.freq)
    elif isinstance(index, pd.DatetimeIndex) and any(isinstance(stamp, str) for stamp in stamps):
        stamps = [pd.Timestamp(stamp) for stamp in stamps]
    stamps = read_index(stamps, "at")
    clock = Clock(index.unique(), regular)
    if stamps.hasnans:
        raise InputError("at has a missing time. Leave it out.")
    positions = clock.positions(stamps)
    from_middle = 2 * positions / (len(clock.grid) - 1) - 1  # the series runs from -1 to 1
    outside = np.abs(from_middle) > 1 + 1e-12
    if outside.any():
        raise InputError(
            f"at holds {describe_stamp(stamps[np.argmax(outside)])}, outside the series, which "
            f"runs from {describe_stamp(index[0])} to {describe_stamp(index[-1])}. Use Forecaster "
            "to go beyond its end."
        )
    return stamps, positions


def between_places(values: Array, places: Array, positions: Array) -> Array:
    """Interpolate values over (..., place) by a monotone cubic, which never overshoots."""
    with np.errstate(over="ignore"):  # a flat stretch overflows, and rightly gets a slope of zero
        return PchipInterpolator(places, values, axis=-1)(positions)
