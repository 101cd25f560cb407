"""What is settled about a series before the Bayesian forecaster samples it."""

from dataclasses import dataclass

import numpy as np

from bayeswave.core.series import Series, interpolate
from bayeswave.core.storage import storable
from bayeswave.core.timeaxis import describe_rows, describe_stamp
from bayeswave.core.typing import Array
from bayeswave.forecasting.features import HARMONICS
from bayeswave.forecasting.peaks import find_peaks, peak_columns
from bayeswave.spectra.phases import daylight, phase_means, whole_period
from bayeswave.wavelets.thresholds import robust_sd

# A step of so many sds is no ordinary noise: a Student-t(6) makes one in about 2,000 rows.
_LEAP = 6.0
# Its sd is that of all rows or of the last so many, whichever is larger.
_RECENT = 24
# Fewer rows or cycles than these tell that sd too poorly.
_LEAST_ROWS, _LEAST_CYCLES = 30, 5
# A phase below this share of the brightest is mostly rounding error, and tells nothing of the day.
_TWILIGHT = 0.05
# The spread follows the season if so many cycles show it to differ by this factor.
_CYCLES_FOR_SPREAD, _LEAST_SPREAD_RATIO = 12, 3.0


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

    @classmethod
    def of(cls, y: Array, x: Array, periods: tuple[float, ...]) -> "Plan":
        """From the values, and the covariates over (row, covariate)."""
        day = whole_period(periods)
        amplitude, none = daylight(y, day), np.zeros(0, dtype=np.int64)
        if len(amplitude) > 1:
            rows = np.flatnonzero(_is_lit(amplitude, np.arange(len(y))))
            spread = _spread(y[rows] / amplitude[rows % day], int(np.sum(amplitude > _TWILIGHT)))
            return cls(np.zeros((0, 2)), none, none, -1, amplitude, spread)
        values, peaks = np.log(y) if np.nanmin(y) > 0 else y, []
        for i, period in enumerate(periods):
            if period > 2 * HARMONICS + 1:
                plain = _without_seasons(interpolate(y), periods[:i])
                peaks += [(period, phase) for phase in find_peaks(plain, period)]
        table = np.reshape(peaks, (-1, 2))
        known = np.hstack([x, peak_columns(table, np.arange(len(y)))])
        spread = _spread(values, day)
        return cls(table, *_leaps(values, known, periods, spread), amplitude, spread)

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


def _without_seasons(values: Array, periods: tuple[float, ...]) -> Array:
    """Less each phase's median, for each period in turn, to the nearest whole row."""
    for period in periods:
        phase = (np.arange(len(values)) % period).astype(int)
        values = (
            values
            - np.array([np.median(values[phase == k]) for k in range(phase.max() + 1)])[phase]
        )
    return values


def _spread(values: Array, period: int) -> Array:
    """Each phase's typical step over that of all. A step across a gap is shared among its rows."""
    seen = np.flatnonzero(~np.isnan(values))
    if period == 1 or len(values) < _CYCLES_FOR_SPREAD * period:
        return np.ones(1)
    steps = np.r_[np.nan, np.diff(interpolate(values))]
    steps[seen[-1] + 1 :] = np.nan
    steps[seen[0] + 1 : seen[-1] + 1] *= np.repeat(np.sqrt(np.diff(seen)), np.diff(seen))
    # Against the step a period before, so that a season's slow change counts for nothing.
    sizes = phase_means(np.abs(steps[period:] - steps[:-period]), period)
    low, high = np.quantile(sizes, [0.15, 0.97])
    if not high > _LEAST_SPREAD_RATIO * low:
        return np.ones(1)
    return np.maximum(sizes / sizes.mean(), 0.1)


def _leaps(
    values: Array, x: Array, periods: tuple[float, ...], spread: Array
) -> tuple[Array, Array, int]:
    """The outliers, the shifts and the doubted row, from the steps that nothing known explains."""
    seen, none = np.flatnonzero(~np.isnan(values)), np.zeros(0, dtype=np.int64)
    if len(seen) < max(_LEAST_ROWS, _LEAST_CYCLES * min(periods, default=0)):
        return none, none, -1
    steps, inputs = (
        np.diff(interpolate(values), prepend=values[seen[0]]),
        np.diff(x, axis=0, prepend=x[:1]),
    )
    if x.shape[1]:
        steps = steps - inputs @ np.linalg.lstsq(inputs, steps)[0]
    usable = tuple(p for p in periods if len(values) >= _LEAST_CYCLES * p)
    steps = (
        _without_seasons(steps - np.median(steps), usable)
        / spread[np.arange(len(steps)) % len(spread)]
    )
    recurs = np.zeros(len(steps), dtype=bool)
    for lag in map(round, usable):  # what comes back a period apart is a season that has changed
        alike = np.abs(steps[lag:] - steps[:-lag]) < np.abs(steps[lag:] + steps[:-lag]) / 3
        recurs[lag:] |= alike
        recurs[:-lag] |= alike
    steps = np.diff(np.cumsum(steps)[seen]) / np.sqrt(np.diff(seen))
    # A median over few cycles is one of the steps, so the typical size comes from a high quantile.
    sd = max(np.quantile(np.abs(steps), 0.8) / 1.28, robust_sd(steps[-_RECENT:]))
    if not sd > 1e-9 * np.ptp(values[seen]):
        return none, none, -1
    large = (np.abs(steps) > _LEAP * sd) & ~recurs[seen[1:]]
    returns = (np.abs(steps[1:] + steps[:-1]) < np.abs(steps[:-1]) / 2) & (large[:-1] | large[1:])
    returns[1:] &= ~returns[:-1]
    stays = large & ~np.r_[returns, False] & ~np.r_[False, returns]
    return seen[1:-1][returns], seen[1:-1][stays[:-1]], int(seen[-1]) if stays[-1] else -1
