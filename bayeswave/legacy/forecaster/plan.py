"""What was detected in a series before sampling: peaks, outliers, shifts and periodic zeros.

A saved `BayesianForecastFit` that has a `plan` needs this.
"""

from dataclasses import dataclass

import numpy as np

from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.time.axis import describe_rows, describe_stamp
from bayeswave.time.series import Series

# A phase whose amplitude is at most this share of the largest is not modelled, since its values are
# mostly rounding error.
_TWILIGHT = 0.05


@storable
@dataclass(frozen=True, eq=False)
class Plan:
    """The features of a series that its model treats as known. Rows count from the history's first.

    Attributes
    ----------
    peaks
        The period and the phase of each sharp seasonal peak, over (peak, 2).
    outliers
        The rows at which the series jumps and then returns. The model treats them as missing.
    shifts
        The rows at which the series jumps to a new level.
    doubted
        The last observed row if the series jumps there, since that may be an outlier or a shift.
        Otherwise it is -1.
    amplitude
        What the series is divided by at each phase of the shortest period. It is zero at phases
        where the series always is, as solar power is at night.
    spread
        The factor on the noise's sd at each of the phases that are `lit`.
    """

    peaks: Array
    outliers: Array
    shifts: Array
    doubted: int
    amplitude: Array
    spread: Array

    @property
    def outlier_share(self) -> float:
        """The probability that the `doubted` row is an outlier.

        It is Laplace's rule of succession on the earlier outliers and shifts, clipped to 0.25-0.75.
        """
        share = (1 + len(self.outliers)) / (2 + len(self.outliers) + len(self.shifts))
        return float(np.clip(share, 0.25, 0.75))

    def lit(self, time: Array) -> Array:
        """Whether each of these rows is modelled, which it is unless its amplitude is near zero.

        The other rows are removed, so that the model passes from dusk to dawn in one step.
        """
        return _is_lit(self.amplitude, time)

    def modelled(self, y: Array, drop_last: bool) -> Array:
        """The `lit` rows of y divided by their amplitude, with NaN at the outliers.

        With `drop_last`, the `doubted` row is NaN too.
        """
        rows = np.flatnonzero(self.lit(np.arange(len(y))))
        y = y[rows] / self.amplitude[rows % len(self.amplitude)]
        y[self.outliers] = np.nan
        if drop_last:
            y[self.doubted] = np.nan
        return y

    def findings(self, y: Series) -> list[str]:
        """Describe the plan in sentences for a summary. `y` holds the rows of the history."""
        sentences = []
        for rows, text in (
            (self.outliers, "Outliers at {} were left out."),
            (self.shifts, "The level shifts at {}."),
        ):
            if len(rows):
                sentences.append(
                    text.format(describe_rows(y.index, np.isin(np.arange(len(y)), rows)))
                )
        if self.doubted >= 0:
            sentences.append(
                f"The last value, at {describe_stamp(y.index[self.doubted])}, may be an outlier or "
                f"a new level. {self.outlier_share:.0%} of the paths take it for an outlier."
            )
        if len(self.peaks):
            is_latest = np.zeros(len(y), dtype=bool)
            is_latest[
                len(y) - 1 - peak_columns(self.peaks, np.arange(len(y))[::-1]).argmax(axis=0)
            ] = True
            sentences.append(
                f"The season has sharp peaks, last seen at {describe_rows(y.index, is_latest)}."
            )
        if len(self.amplitude) > 1:
            sentences.append("The series is always zero in part of its season, and is forecast so.")
        return sentences


def _is_lit(amplitude: Array, time: Array) -> Array:
    return amplitude[time % len(amplitude)] > _TWILIGHT


def peak_columns(peaks: Array, time: Array) -> Array:
    """Indicators over (row, peak) of the row in each cycle at which each of the `peaks` falls."""
    return 1.0 * ((time[:, None] - peaks[:, 1] + 1e-9) % peaks[:, 0] < 1)
