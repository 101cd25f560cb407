"""Where rows lie within the year, and how evenly they cover its months."""

import calendar
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayeswave.core.typing import Array
from bayeswave.time.axis import as_dates, is_dated, steps_per_year

#: The hours in a mean year of 365.25 days.
HOURS_A_YEAR = 8766.0
_DAYS_IN_MONTH = np.array([31, 28.25, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
#: Each month's share of a mean year.
MONTH_SHARES = _DAYS_IN_MONTH / _DAYS_IN_MONTH.sum()
# A calendar month counts as covered if it has this share of a full month's rows (about a week), or
# this share of the rows of the best covered month.
_MIN_MONTH_COVERAGE = 0.25


def year_fractions(index: pd.Index) -> Array:
    """Return each row's time in years, for use as the phase of the annual cycle.

    For dates it is the day of the year over 365.25, which starts again each January. Otherwise it
    keeps rising, and rows whose step is unknown are taken for hours.
    """
    if is_dated(index):
        dates = as_dates(index)
        return np.asarray(dates.day_of_year + dates.hour / 24) / 365.25
    first = index[0] if isinstance(index, pd.RangeIndex) and index.step == 1 else 0
    return (first + np.arange(len(index))) / (steps_per_year(index) or HOURS_A_YEAR)


@dataclass(frozen=True, eq=False)
class MonthCoverage:
    """How the observed rows of an index cover the twelve calendar months.

    Attributes
    ----------
    index
        A regular time axis.
    seen
        A mask of the rows that are observed.
    """

    index: pd.Index
    seen: Array

    @property
    def rows_a_year(self) -> float:
        """The number of rows in a year. Rows whose step is unknown are taken for hours."""
        return steps_per_year(self.index) or HOURS_A_YEAR

    @cached_property
    def running_month(self) -> Array:
        """Each row's month as a count that runs on through the years. Modulo 12, January is 0."""
        if is_dated(self.index):
            return np.asarray(12 * self.index.year + self.index.month - 1)
        return np.floor(12 * year_fractions(self.index)).astype(int)

    @cached_property
    def counts(self) -> Array:
        """The number of observed rows in each calendar month, or 0 if it is not covered."""
        counts = np.bincount(self.running_month[self.seen] % 12, minlength=12)
        enough = _MIN_MONTH_COVERAGE * min(self.rows_a_year / 12, float(counts.max()))
        return np.where(counts >= enough, counts, 0)

    @property
    def absent_months(self) -> list[str]:
        """The names of the months that are not covered. Rows longer than a month lack none."""
        if self.rows_a_year < 11:
            return []
        return [calendar.month_name[int(month) + 1] for month in np.flatnonzero(self.counts == 0)]

    @property
    def weights(self) -> Array:
        """Row weights that make each covered month count in proportion to its length.

        They sum to 1, and are 0 for rows that are not observed or whose month is not covered.
        """
        weight_in_month = np.divide(
            MONTH_SHARES, self.counts, out=np.zeros(12), where=self.counts > 0
        )
        weights = weight_in_month[self.running_month % 12] * self.seen
        return weights / weights.sum()

    @property
    def unevenness(self) -> float:
        """How unevenly the covered months are observed: 0 if in proportion to their lengths.

        It is the largest |p / q - 1| over those months, where p is the month's share of the
        observed rows and q its share of their total length.
        """
        weights = self.weights[self.weights > 0]
        return float(np.abs(1 / (weights * len(weights)) - 1).max())

    def monthly_means(self, values: Array) -> pd.DataFrame:
        """Average the observed values within each month of each year.

        The table is indexed by `running_month`. Its columns are the `mean`, the first observed
        `row`, the number of `rows`, and the calendar `month` from 0. A month with fewer than half
        the median number of rows is left out.
        """
        rows = np.flatnonzero(self.seen)
        by_month = pd.DataFrame({"value": values[rows], "row": rows}).groupby(
            self.running_month[rows]
        )
        months = by_month.agg(mean=("value", "mean"), row=("row", "first"), rows=("row", "size"))
        months = months[months["rows"] >= 0.5 * months["rows"].median()]
        return months.assign(month=months.index % 12)
