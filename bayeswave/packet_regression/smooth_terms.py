"""The regression's smooth columns: a calendar, and a surface over the wind vector.

These are plain columns of the design matrix, and not terms in the sense of `bw.terms`.

The regression has a `Calendar` of its own beside `bw.terms.Season` for two reasons. Its daily cycle
interacts with the wind's speed and direction, whereas a `Season` is a function of time alone. And
it enters the regression's own kernel, which is faster than the additive model's, as fixed columns
with one prior variance, whereas a `Season` learns a size for each harmonic and changes over time.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.time.axis import as_dates, is_dated, step_seconds
from bayeswave.time.years import MonthCoverage, year_fractions

_SECONDS_PER_DAY = 86400
# The number of harmonics of the day, if the time step resolves so many.
_MAX_DAILY_HARMONICS = 3
# The number of harmonics of the year.
_YEARLY_HARMONICS = 2
# A daily cycle needs this many days. With fewer, it would be that of one spell of weather.
_MIN_DAYS = 14
# A yearly cycle needs more rows a year than this, which means months or shorter steps.
_MIN_ROWS_PER_YEAR = 11
# With more months missing from the campaign, a yearly cycle would be an extrapolation. The
# long-term mean then allows for it by `seasonal_bias`.
_MAX_ABSENT_MONTHS = 2

# All calendar columns share one prior variance, so multiplying a column by a factor multiplies the
# prior sd of its effect. These factors are relative to the day's first harmonic.
_YEAR_FACTOR = 0.4
_DAY_BY_SPEED_FACTOR = 0.5
_DAY_BY_DIRECTION_FACTOR = 0.3

# The centres (east, north) of the surface's 37 bumps, in sds of a wind component. They form a
# hexagonal grid with a spacing of one sd, which reaches to three sds.
_BUMP_CENTRES = np.array(
    [(i + j / 2, j * np.sqrt(3) / 2) for i in range(-3, 4) for j in range(-3, 4) if abs(i + j) <= 3]
)
# The sd of each Gaussian bump, in the same unit. A larger value gives a smoother surface.
_BUMP_WIDTH = 0.6
# The time constants, in rows, over which the wind's rise or fall is measured.
_RISE_ROWS = (3, 9)
# The rise is multiplied by this many harmonics of the direction.
_RISE_HARMONICS = 2
# The factor on the columns of the rise, which sets their prior sd relative to a bump's.
_RISE_FACTOR = 0.2


def running_mean(values: Array, time_constant: float, sides: str = "both") -> Array:
    """An exponentially weighted mean, with weight exp(-d / time_constant) at a distance of d rows.

    It covers each row itself and the rows "behind" it, "ahead" of it or on "both" `sides`. Gaps get
    no weight, and remain gaps. A time constant of zero returns the values as they are.
    """
    if time_constant == 0:
        return values
    observed = ~np.isnan(values)
    # The numerator and the denominator of the weighted mean are filtered together.
    addends = np.array([np.where(observed, values, 0), observed])
    decay = [1, -np.exp(-1 / time_constant)]
    sums = addends if sides == "ahead" else lfilter([1], decay, addends)
    if sides != "behind":
        sums_ahead = lfilter([1], decay, addends[:, ::-1])[:, ::-1]
        sums = sums + sums_ahead - addends  # the row itself is in both sums
    total, weight = sums
    return np.where(observed, total / np.where(observed, weight, 1), np.nan)


def named_harmonics(angle: Array, count: int, name: str) -> dict[str, Array]:
    """cos(k angle) and sin(k angle) for k from 1 to `count`, named as in "name.cos1"."""
    harmonics = {}
    for k in range(1, count + 1):
        harmonics[f"{name}.cos{k}"] = np.cos(k * angle)
        harmonics[f"{name}.sin{k}"] = np.sin(k * angle)
    return harmonics


@storable
@dataclass(frozen=True)
class Calendar:
    """The daily and yearly cycles of a regression.

    Attributes
    ----------
    daily_harmonics
        The number of harmonics of the day; zero for no daily cycle.
    yearly
        Whether there is a yearly cycle.
    utc_offset
        Stamps with a time zone are read at this many hours from UTC all year, so that summer time
        does not shift the daily cycle.
    """

    daily_harmonics: int = 0
    yearly: bool = False
    utc_offset: float = 0.0

    @classmethod
    def of(cls, index: pd.Index, rows: Array) -> "Calendar":
        """Choose the cycles that can be estimated from these training `rows` of the index."""
        if not is_dated(index):
            return cls()
        rows_per_day = _SECONDS_PER_DAY / (step_seconds(index) or _SECONDS_PER_DAY)
        daily_harmonics = 0
        if np.ptp(rows) >= _MIN_DAYS * rows_per_day:
            below_nyquist = int((rows_per_day - 0.5) / 2)
            daily_harmonics = min(_MAX_DAILY_HARMONICS, below_nyquist)

        year = MonthCoverage(index, np.isin(np.arange(len(index)), rows))
        yearly = (
            year.rows_a_year > _MIN_ROWS_PER_YEAR and len(year.absent_months) <= _MAX_ABSENT_MONTHS
        )

        first_offset = as_dates(index[rows[:1]])[0].utcoffset()
        utc_offset = first_offset.total_seconds() / 3600 if first_offset else 0.0
        return cls(daily_harmonics, bool(yearly), utc_offset)

    def columns(self, index: pd.Index, speed: Array | None, direction: Array) -> dict[str, Array]:
        """The calendar's columns by name, each scaled in proportion to its effect's prior sd.

        They are the harmonics of the day and of the year; the day's first harmonic times the first
        harmonics of the direction and of the year; and the day's first two harmonics times the
        speed. If the index has no dates, every column is zero, which is its mean over a cycle.

        `speed` is standardised, or None if the first input is not a speed. `direction` holds the
        direction's cosine and sine over (2, row), and is empty if there is no direction.
        """
        amplitude = 1.0 if is_dated(index) else 0.0
        day_angle = 2 * np.pi * self._hour_of_day(index) / 24
        day = _damped_harmonics(day_angle, self.daily_harmonics, "day", amplitude)
        year = {}
        if self.yearly:
            year_angle = 2 * np.pi * year_fractions(index)
            year = _damped_harmonics(
                year_angle, _YEARLY_HARMONICS, "year", amplitude * _YEAR_FACTOR
            )

        modifiers = {}
        if len(direction):
            cosine, sine = _DAY_BY_DIRECTION_FACTOR * direction
            modifiers = {"direction.cos1": cosine, "direction.sin1": sine}
        modifiers |= _first_harmonics(year, 1)

        columns = day | year
        for name, wave in _first_harmonics(day, 1).items():
            for modifier_name, modifier in modifiers.items():
                columns[f"{name}*{modifier_name}"] = wave * modifier
        if speed is not None:
            for name, wave in _first_harmonics(day, 2).items():
                columns[f"{name}*speed"] = _DAY_BY_SPEED_FACTOR * wave * speed
        return columns

    def _hour_of_day(self, index: pd.Index) -> Array:
        """Each row's hour at `utc_offset`; zero if there are no dates or no daily cycle."""
        if not is_dated(index) or not self.daily_harmonics:
            return np.zeros(len(index))
        dates = as_dates(index)
        if dates.tz is not None:
            dates = dates.tz_convert(None) + pd.Timedelta(hours=self.utc_offset)
        return np.asarray(dates.hour + dates.minute / 60)


def _damped_harmonics(angle: Array, count: int, name: str, amplitude: float) -> dict[str, Array]:
    """`named_harmonics` with harmonic k scaled to amplitude / k, which favours smooth cycles."""
    waves = named_harmonics(angle, count, name)
    numbers = np.repeat(np.arange(1, count + 1), 2)
    return {key: waves[key] * amplitude / k for key, k in zip(waves, numbers, strict=True)}


def _first_harmonics(waves: dict[str, Array], count: int) -> dict[str, Array]:
    """The cosines and sines of the first `count` harmonics among the `waves`."""
    return dict(list(waves.items())[: 2 * count])


@storable
@dataclass(frozen=True)
class Surface:
    """A radial basis over the plane of the wind vector, and the direction times the wind's rise.

    The basis fits local departures from the direction's harmonics, such as the effect of a ridge
    that acts only in strong winds. The rise is the running mean of the speed ahead of a row, less
    that behind it.

    Attributes
    ----------
    radius
        The root mean square of a wind component in training, which is its sd about zero. All speeds
        are divided by it.
    """

    radius: float

    @property
    def names(self) -> list[str]:
        """The names of the `columns`. A bump is named by its centre, east and north."""
        bumps = [f"bump({east:.1f},{north:.1f})" for east, north in _BUMP_CENTRES]
        waves = named_harmonics(np.zeros(0), _RISE_HARMONICS, "direction")
        rises = [f"{wave}*rise{rows}" for rows in _RISE_ROWS for wave in waves]
        return bumps + rises

    def columns(self, east: Array, north: Array, speed: Array, causal: bool) -> list[Array]:
        """The surface's columns, from the wind's two components and its speed.

        With `causal`, the rise is measured up to each row's own speed and not beyond.
        """
        u = east / self.radius
        v = north / self.radius
        columns = []
        for centre_u, centre_v in _BUMP_CENTRES:
            squared_distance = (u - centre_u) ** 2 + (v - centre_v) ** 2
            columns.append(np.exp(-squared_distance / (2 * _BUMP_WIDTH**2)))

        scaled_speed = speed / self.radius
        waves = named_harmonics(np.arctan2(east, north), _RISE_HARMONICS, "direction").values()
        for rows in _RISE_ROWS:
            ahead = scaled_speed if causal else running_mean(scaled_speed, rows, "ahead")
            rise = _RISE_FACTOR * (ahead - running_mean(scaled_speed, rows, "behind"))
            columns += [wave * rise for wave in waves]
        return columns
