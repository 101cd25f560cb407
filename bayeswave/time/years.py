"""Where rows lie within the year, and how evenly they cover its months."""

import calendar
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayeswave.core.typing import Array
from bayeswave.time.axis import as_dates, is_dated, steps_per_year

HOURS_A_YEAR = 8766.0
_DAYS = np.array([31, 28.25, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
#: Each month's share of a mean year.
MONTH_SHARES = _DAYS / _DAYS.sum()
# A month is known from rows that hold a week of it, or a quarter of what the others have.
_LEAST_OF_A_MONTH = 0.25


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
        each = np.divide(MONTH_SHARES, self.counts, out=np.zeros(12), where=self.counts > 0)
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
