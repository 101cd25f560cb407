"""The target's mean over a reference period, and its extension to a climate or to future years."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from bayeswave.core.errors import warn
from bayeswave.core.results import KeepDraws, summarize
from bayeswave.core.typing import Array
from bayeswave.time.axis import is_dated
from bayeswave.time.years import MonthCoverage
from bayeswave.wind.climate import absent_months_correction, future_departures

#: Summaries and reports give a balanced mean only if the reference has at least this many months.
LEAST_MONTHS = 6
# A reference is uneven if a month's share of the rows differs from its share of the year by more
# than this fraction.
_MAX_UNEVENNESS = 0.25
# It is also uneven if balancing moves the mean by more than this share of the spread. For wind that
# is 1% of the mean.
_MAX_BALANCING_SHIFT = 0.02
# The probabilities, in percent, with which the reported P50 to P99 are exceeded.
_EXCEEDANCE_PERCENTS = (50, 75, 90, 99)


@dataclass(frozen=True, eq=False)
class ReferencePeriodMean:
    """Draws of the target's mean over the rows of a reference, and what is needed to extend it.

    Attributes
    ----------
    draws
        The draws of the mean, over (chain, draw).
    expected
        The target's expectation at each row.
    year
        The rows that count, and how they cover the months.
    residual_variance
        The variance of one row about its expectation.
    yearly_residual_variance
        The variance of a year's mean about its expectation.
    limits
        The least and the greatest value that the mean can have.
    """

    draws: Array
    expected: Array
    year: MonthCoverage
    residual_variance: float
    yearly_residual_variance: float
    limits: tuple[float, float]

    @property
    def spread(self) -> float:
        """The sd of the target over the period, which is the unit of the priors in `climate`."""
        return float(np.sqrt(self.expected[self.year.seen].var() + self.residual_variance))

    def climate_draws(self, years: float | None, rng: np.random.Generator) -> Array:
        """Extend the draws of a balanced mean to all twelve months, over (chain, draw).

        With `years`, they become draws of the mean of so many future years.
        """
        shape = self.draws.shape
        mean, sd = absent_months_correction(self.year, self.expected, self.spread)
        correction = mean + sd * rng.standard_normal(shape)
        if years is not None:
            correction += future_departures(
                self.year,
                self.expected,
                self.spread,
                self.yearly_residual_variance,
                years,
                rng,
                shape,
            )
        return np.clip(self.draws + correction, *self.limits)

    def warn_of_absent_months(self) -> None:
        """Warn if a balanced mean extrapolates to months that the reference lacks."""
        if absent := self.year.absent_months:
            warn(
                f"x has no data for {', '.join(absent)}. Their share of the mean is continued from "
                "the other months by a yearly cycle, and the interval is wider for it."
            )

    def warn_if_uneven(self) -> None:
        """Warn if an unbalanced mean weights the months so unevenly that it is not a year's.

        There is no warning without dates, or for a reference of under half a year.
        """
        year = self.year
        if not is_dated(year.index) or np.ptp(np.flatnonzero(year.seen)) < year.rows_a_year / 2:
            return
        balanced_mean = year.weights @ np.nan_to_num(self.expected)
        shift = balanced_mean - self.expected[year.seen].mean()
        if year.absent_months:
            fault = f"has no data for {', '.join(year.absent_months)}"
        elif year.unevenness > _MAX_UNEVENNESS or abs(shift) > _MAX_BALANCING_SHIFT * self.spread:
            fault = "has more of some months than of others"
        else:
            return
        warn(
            f"x {fault}, so the mean over its rows is biased as that of a year. "
            "Set balanced=True to give every month its due weight."
        )


def long_term_result(
    draws: Array, prob: float, keep_draws: KeepDraws, units: str | None
) -> xr.Dataset:
    """Summarise `draws` over (chain, draw), adding `p50` to `p99`.

    As in the wind industry, `p90` is the value that is exceeded with 90% probability.
    """
    answer = summarize(draws, (), {}, prob, keep_draws, units)
    return answer.assign(
        {f"p{percent}": np.quantile(draws, 1 - percent / 100) for percent in _EXCEEDANCE_PERCENTS}
    )
