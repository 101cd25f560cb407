"""From the rows of a reference to a climate: every month's due weight, and the years to come."""

import calendar
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayeswave.core.typing import Array
from bayeswave.time.axis import steps_per_year

HOURS_A_YEAR = 8766.0
_DAYS = np.array([31, 28.25, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
_DUE = _DAYS / _DAYS.sum()
# A month is known from rows that hold a week of it, or a quarter of what the others have.
_LEAST_OF_A_MONTH = 0.25
# The prior sds of the yearly cycle's two harmonics, and of one month about it, as shares of the
# sd of single rows. For wind, whose sd is half its mean, they are 15%, 5% and 10% of the mean.
_CYCLE_SDS, _MONTH_SD = (0.3, 0.1), 0.2
# The same for one year: 5% of a mean wind, where the industry assumes 4 to 6%. The prior has the
# weight of three years, the fewest that give a finite variance.
_YEAR_SD, _PRIOR_YEARS = 0.1, 3

# Seconds in the day on which summer time starts. Rows farther apart are daily or longer means.
SHORTEST_DAY = 23 * 3600


def is_dated(index: pd.Index) -> bool:
    """Whether the rows have a place in the calendar."""
    return isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)


def as_dates(index: pd.Index) -> pd.Index:
    """Periods as the dates at which they start. Any other index stays."""
    return index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index


def year_fractions(index: pd.Index) -> Array:
    """Time in years. Rows without dates are taken for hours."""
    if is_dated(index):
        dates = as_dates(index)
        return np.asarray(dates.day_of_year + dates.hour / 24) / 365.25
    first = index[0] if isinstance(index, pd.RangeIndex) and index.step == 1 else 0
    return (first + np.arange(len(index))) / (steps_per_year(index) or HOURS_A_YEAR)


@dataclass(frozen=True, eq=False)
class Year:
    """How the `seen` rows of an index cover the months."""

    index: pd.Index
    seen: Array

    @property
    def rows_a_year(self) -> float:
        """How many rows make a year."""
        return steps_per_year(self.index) or HOURS_A_YEAR

    @cached_property
    def running_month(self) -> Array:
        """Each row's month, counted on through the years from a January."""
        if is_dated(self.index):
            return np.asarray(12 * self.index.year + self.index.month - 1)
        return np.floor(12 * year_fractions(self.index)).astype(int)

    @cached_property
    def counts(self) -> Array:
        """The rows seen in each of the twelve months; zero for one with too few."""
        counts = np.bincount(self.running_month[self.seen] % 12, minlength=12)
        enough = _LEAST_OF_A_MONTH * min(self.rows_a_year / 12, float(counts.max()))
        return np.where(counts >= enough, counts, 0)

    @property
    def absent(self) -> list[str]:
        """The names of the months that are not known. Quarters and years lack none."""
        if self.rows_a_year < 11:
            return []
        return [calendar.month_name[int(month) + 1] for month in np.flatnonzero(self.counts == 0)]

    @property
    def weights(self) -> Array:
        """For each row, such that every known month counts by its length. They sum to 1."""
        each = np.divide(_DUE, self.counts, out=np.zeros(12), where=self.counts > 0)
        weights = each[self.running_month % 12] * self.seen
        return weights / weights.sum()

    @property
    def unevenness(self) -> float:
        """The largest relative departure of a known month's weight from its due."""
        weights = self.weights[self.weights > 0]
        return float(np.abs(1 / (weights * len(weights)) - 1).max())

    def monthly_means(self, values: Array) -> pd.DataFrame:
        """The `mean`, first `row` and `month` of the year, of each month that is seen enough."""
        rows = np.flatnonzero(self.seen)
        table = pd.DataFrame({"value": values[rows], "row": rows}).groupby(self.running_month[rows])
        months = table.agg(mean=("value", "mean"), row=("row", "first"), rows=("row", "size"))
        months = months[months["rows"] >= 0.5 * months["rows"].median()]
        return months.assign(month=months.index % 12)

    def shift_by_absent_months(self, values: Array, spread: float) -> tuple[float, float]:
        """The mean and sd of what the absent months add to the balanced mean of `values`.

        The known months' means are regressed on a yearly cycle, whose prior follows from `spread`,
        the sd of single rows.
        """
        if not self.absent:
            return 0.0, 0.0
        known, month = self.counts > 0, self.running_month[self.seen] % 12
        means = np.bincount(month, values[self.seen], 12)[known] / self.counts[known]
        apart = 2 * np.pi * np.subtract.outer(np.arange(12), np.arange(12)) / 12
        covariance = sum(sd**2 * np.cos(k * apart) for k, sd in enumerate(_CYCLE_SDS, 1))
        years = np.maximum(self.counts * 12 / self.rows_a_year, 1)
        # The constant stands for a level about which nothing is known.
        covariance = covariance + np.diag(_MONTH_SD**2 / years) + 1e4
        contrast = _DUE - known * _DUE / _DUE[known].sum()
        gain = np.linalg.solve(covariance[np.ix_(known, known)], (covariance @ contrast)[known])
        variance = contrast @ covariance @ contrast - gain @ (covariance @ contrast)[known]
        return float(gain @ (means - means.mean())), float(spread * np.sqrt(max(variance, 0)))

    def future_departures(
        self,
        values: Array,
        spread: float,
        unexplained: float,
        years: float,
        rng: np.random.Generator,
        shape: tuple[int, ...],
    ) -> Array:
        """Draws of how far the mean of future years lies from that of the years seen.

        Years are independent. Their variance is learned from the yearly means of `values`, to
        which the variance `unexplained` by the reference is added.
        """
        months = self.monthly_means(values)
        anomalies = months["mean"] - months.groupby("month")["mean"].transform("mean")
        by_year = anomalies.groupby((months.index[-1] - months.index) // 12)
        means = by_year.mean()[by_year.size() >= 0.75 * by_year.size().max()].to_numpy()
        squares = np.sum((means - means.mean()) ** 2) + (len(means) - 1) * unexplained
        squares += _PRIOR_YEARS * (_YEAR_SD * spread) ** 2
        variance = squares / rng.chisquare(_PRIOR_YEARS + len(means) - 1, shape)
        known_years = max(len(months) * max(1 / 12, 1 / self.rows_a_year), 1)
        return np.sqrt(variance * (1 / years + 1 / known_years)) * rng.standard_normal(shape)
