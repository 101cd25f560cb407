"""What was settled about a series before it was sampled."""

from dataclasses import dataclass

import numpy as np

from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.time.axis import describe_rows, describe_stamp
from bayeswave.time.series import Series

# A phase below this share of the brightest is mostly rounding error, and tells nothing of the day.
_TWILIGHT = 0.05


@storable
@dataclass(frozen=True, eq=False)
class Plan:
    """Rows are counted from the first that the fit learns from.

    Attributes
    ----------
    peaks
        Over (peak, 2): the period and the phase of each sharp peak.
    outliers, shifts
        The rows that leap and return, which the model takes for gaps; and those that leap and stay.
    doubted
        The last observed row, if it leaps, since it may be either. Otherwise -1.
    amplitude, spread
        Over the phases of the shortest period: what the series is divided by, which is zero at
        night; and, over those that are `lit`, the factor on the noise's sd.
    """

    peaks: Array
    outliers: Array
    shifts: Array
    doubted: int
    amplitude: Array
    spread: Array

    @property
    def outlier_share(self) -> float:
        """The chance that the doubted row is an outlier, by how earlier leaps turned out."""
        share = (1 + len(self.outliers)) / (2 + len(self.outliers) + len(self.shifts))
        return float(np.clip(share, 0.25, 0.75))

    def lit(self, time: Array) -> Array:
        """Which of these rows the model sees. For it a night is one step, from dusk to dawn."""
        return _is_lit(self.amplitude, time)

    def modelled(self, y: Array, drop_last: bool) -> Array:
        """The series that the model sees."""
        rows = np.flatnonzero(self.lit(np.arange(len(y))))
        y = y[rows] / self.amplitude[rows % len(self.amplitude)]
        y[self.outliers] = np.nan
        if drop_last:
            y[self.doubted] = np.nan
        return y

    def findings(self, y: Series) -> list[str]:
        """For a summary. `y` holds the rows that the fit learns from."""
        found = []
        for rows, text in (
            (self.outliers, "Outliers at {} were left out."),
            (self.shifts, "The level shifts at {}."),
        ):
            if len(rows):
                found.append(text.format(describe_rows(y.index, np.isin(np.arange(len(y)), rows))))
        if self.doubted >= 0:
            found.append(
                f"The last value, at {describe_stamp(y.index[self.doubted])}, may be an outlier or "
                f"a new level. {self.outlier_share:.0%} of the paths take it for an outlier."
            )
        if len(self.peaks):
            latest = np.zeros(len(y), dtype=bool)
            latest[
                len(y) - 1 - peak_columns(self.peaks, np.arange(len(y))[::-1]).argmax(axis=0)
            ] = True
            found.append(
                f"The season has sharp peaks, last seen at {describe_rows(y.index, latest)}."
            )
        if len(self.amplitude) > 1:
            found.append("The series is always zero in part of its season, and is forecast so.")
        return found


def _is_lit(amplitude: Array, time: Array) -> Array:
    return amplitude[time % len(amplitude)] > _TWILIGHT


def peak_columns(peaks: Array, time: Array) -> Array:
    """Over (row, peak), for `peaks` over (peak, 2): each one's period and phase."""
    return 1.0 * ((time[:, None] - peaks[:, 1] + 1e-9) % peaks[:, 0] < 1)
