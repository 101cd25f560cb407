"""Smooth terms beside the packets: the calendar, and a surface over the wind vector."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.time.axis import as_dates, is_dated, step_seconds
from bayeswave.time.years import Year, year_fractions

# With fewer days, a daily cycle is that of one spell of weather.
_LEAST_DAYS = 14
# With more months unseen, a yearly cycle would be a guess; `seasonal_bias` stands for it then.
_MOST_ABSENT_MONTHS = 2
# The prior sd of each kind of calendar term, beside that of the day's first harmonic.
_BY_SPEED, _BY_DIRECTION, _BY_YEAR = 0.5, 0.3, 0.4
#: A hexagonal grid of 37 bumps, one sd of a wind component apart, which reaches to three sds.
_CENTRES = np.array(
    [(i + j / 2, j * np.sqrt(3) / 2) for i in range(-3, 4) for j in range(-3, 4) if abs(i + j) <= 3]
)
_BUMP_WIDTH = 0.6
# The rows over which a wind counts as rising or falling, and the prior sd of those terms.
_TREND_ROWS, _BY_TREND = (3, 9), 0.2


def running_mean(values: Array, rows: float, sides: str = "both") -> Array:
    """A mean whose weights fade by e in so many rows `behind`, `ahead` or on `both` sides.

    Gaps count for nothing, and stay gaps.
    """
    if rows == 0:
        return values
    seen = ~np.isnan(values)
    parts, fading = np.array([np.where(seen, values, 0), seen]), [1, -np.exp(-1 / rows)]
    sums = lfilter([1], fading, parts) if sides != "ahead" else parts
    if sides != "behind":
        sums = sums + lfilter([1], fading, parts[:, ::-1])[:, ::-1] - parts
    return np.where(seen, sums[0] / np.where(seen, sums[1], 1), np.nan)


def harmonics_of(angle: Array, count: int, name: str) -> dict[str, Array]:
    """The cosine and the sine of the first multiples of an angle, by name."""
    waves = (("cos", np.cos), ("sin", np.sin))
    return {f"{name}.{w}{k}": f(k * angle) for k in range(1, count + 1) for w, f in waves}


@storable
@dataclass(frozen=True)
class Calendar:
    """Harmonics of the day and of the year. Stamps with a zone are read at `utc_offset` hours."""

    daily_harmonics: int = 0
    yearly: bool = False
    utc_offset: float = 0.0

    @classmethod
    def of(cls, index: pd.Index, rows: Array) -> "Calendar":
        """The cycles that these training rows can show."""
        if not is_dated(index):
            return cls()
        a_day = 86400 / (step_seconds(index) or 86400)
        daily = min(3, int((a_day - 0.5) / 2)) if np.ptp(rows) >= _LEAST_DAYS * a_day else 0
        year = Year(index, np.isin(np.arange(len(index)), rows))
        yearly = year.rows_a_year > 11 and len(year.absent) <= _MOST_ABSENT_MONTHS
        offset = as_dates(index[rows[:1]])[0].utcoffset()
        return cls(daily, bool(yearly), offset.total_seconds() / 3600 if offset else 0.0)

    def terms(self, index: pd.Index, speed: Array | None, turning: Array) -> dict[str, Array]:
        """By name, each scaled to its prior size. Rows without dates get each cycle's mean, zero.

        The daily cycle changes with the standardised `speed`, with the cosine and the sine of the
        direction in `turning`, and with the time of year.
        """
        dated, hours = is_dated(index), np.zeros(len(index))
        if dated and self.daily_harmonics:
            dates = as_dates(index)
            if dates.tz is not None:
                dates = dates.tz_convert(None) + pd.Timedelta(hours=self.utc_offset)
            hours = np.asarray(dates.hour + dates.minute / 60)
        day = harmonics_of(2 * np.pi * hours / 24, self.daily_harmonics, "day")
        year = harmonics_of(2 * np.pi * year_fractions(index), 2 * self.yearly, "year")
        # The name ends in the harmonic's number, by which it is made smaller.
        day = {name: wave * dated / int(name[-1]) for name, wave in day.items()}
        year = {name: wave * dated * _BY_YEAR / int(name[-1]) for name, wave in year.items()}
        others = dict(
            zip(("direction.cos1", "direction.sin1"), _BY_DIRECTION * turning, strict=False)
        )
        others |= dict(list(year.items())[:2])
        terms = day | year
        for name, wave in list(day.items())[:2]:
            terms |= {f"{name}*{other}": wave * values for other, values in others.items()}
        if speed is not None:
            terms |= {f"{name}*speed": _BY_SPEED * day[name] * speed for name in list(day)[:4]}
        return terms


@storable
@dataclass(frozen=True)
class Surface:
    """Local departures from the direction's harmonics, such as a ridge that acts in strong winds.

    `radius` is the sd of a wind component in training.
    """

    radius: float

    @property
    def names(self) -> list[str]:
        """Each bump by its centre, east and north in sds; then direction times the wind's rise."""
        waves = harmonics_of(np.zeros(0), 2, "direction")
        rises = [f"{wave}*rise{rows}" for rows in _TREND_ROWS for wave in waves]
        return [f"bump({east:.1f},{north:.1f})" for east, north in _CENTRES] + rises

    def streams(self, east: Array, north: Array, speed: Array, causal: bool) -> list[Array]:
        """The terms of `names`, from the wind's components and its speed."""
        u, v, size = east / self.radius, north / self.radius, speed / self.radius
        found = [np.exp(-((u - a) ** 2 + (v - b) ** 2) / (2 * _BUMP_WIDTH**2)) for a, b in _CENTRES]
        waves = harmonics_of(np.arctan2(east, north), 2, "direction").values()
        for rows in _TREND_ROWS:
            ahead = size if causal else running_mean(size, rows, "ahead")
            rise = _BY_TREND * (ahead - running_mean(size, rows, "behind"))
            found += [wave * rise for wave in waves]
        return found
