"""The mean of the target over a reference period, as a climate and over years to come."""

from dataclasses import dataclass

import numpy as np

from bayeswave.core.errors import warn
from bayeswave.core.typing import Array
from bayeswave.time.axis import is_dated
from bayeswave.time.years import Year
from bayeswave.wind.climate import future_departures, shift_by_absent_months

# A reference is uneven if a month has this much more or less than its due, or if balancing moves
# the mean by this share of the sd of single rows: for wind, 1% of the mean.
_UNEVEN, _MOVED = 0.25, 0.02
#: With fewer known months, the mean of the rows is not taken for that of a climate.
LEAST_MONTHS = 6


@dataclass(frozen=True, eq=False)
class LongTerm:
    """Draws of a mean over the rows of a reference, and what it takes to go beyond those rows.

    Attributes
    ----------
    draws
        Over (chain, draw).
    expected
        The expectation at each row.
    scatter
        The variance of a row about its expectation.
    yearly_scatter
        The same for the mean of a year.
    limits
        The least and the greatest value that the mean can have.
    """

    draws: Array
    expected: Array
    year: Year
    scatter: float
    yearly_scatter: float
    limits: tuple[float, float]

    @property
    def spread(self) -> float:
        """The sd of single rows."""
        return float(np.sqrt(self.expected[self.year.seen].var() + self.scatter))

    def as_climate(self, years: float | None, rng: np.random.Generator) -> Array:
        """Balanced draws, with the months that are absent; and as the mean of future `years`."""
        shape = self.draws.shape
        mean, sd = shift_by_absent_months(self.year, self.expected, self.spread)
        shift = mean + sd * rng.standard_normal(shape)
        if years is not None:
            shift += future_departures(
                self.year, self.expected, self.spread, self.yearly_scatter, years, rng, shape
            )
        return np.clip(self.draws + shift, *self.limits)

    def warn_of_absent_months(self) -> None:
        """Say if part of a balanced mean rests on a prior."""
        if absent := self.year.absent:
            warn(
                f"x has no data for {', '.join(absent)}. Their share of the mean is continued from "
                "the other months by a yearly cycle, and the interval is wider for it."
            )

    def warn_if_uneven(self) -> None:
        """Say if the plain mean of many months is not that of a year."""
        year = self.year
        if not is_dated(year.index) or np.ptp(np.flatnonzero(year.seen)) < year.rows_a_year / 2:
            return
        moved = year.weights @ np.nan_to_num(self.expected) - self.expected[year.seen].mean()
        if year.absent:
            fault = f"has no data for {', '.join(year.absent)}"
        elif year.unevenness > _UNEVEN or abs(moved) > _MOVED * self.spread:
            fault = "has more of some months than of others"
        else:
            return
        warn(
            f"x {fault}, so the mean over its rows is biased as that of a year. "
            "Set balanced=True to give every month its due weight."
        )
