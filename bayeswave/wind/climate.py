"""From the rows of a reference to a climate: the months that it lacks, and the years to come."""

import numpy as np

from bayeswave.core.typing import Array
from bayeswave.time.years import MONTH_SHARES, Year

# The prior sds of the yearly cycle's two harmonics, and of one month about it, as shares of the
# sd of single rows. For wind, whose sd is half its mean, they are 15%, 5% and 10% of the mean.
_CYCLE_SDS, _MONTH_SD = (0.3, 0.1), 0.2
# The same for one year: 5% of a mean wind, where the industry assumes 4 to 6%. The prior has the
# weight of three years, the fewest that give a finite variance.
_YEAR_SD, _PRIOR_YEARS = 0.1, 3


def shift_by_absent_months(year: Year, values: Array, spread: float) -> tuple[float, float]:
    """The mean and sd of what the absent months add to the balanced mean of `values`.

    The known months' means are regressed on a yearly cycle, whose prior follows from `spread`,
    the sd of single rows.
    """
    if not year.absent:
        return 0.0, 0.0
    known, month = year.counts > 0, year.running_month[year.seen] % 12
    means = np.bincount(month, values[year.seen], 12)[known] / year.counts[known]
    apart = 2 * np.pi * np.subtract.outer(np.arange(12), np.arange(12)) / 12
    covariance = sum(sd**2 * np.cos(k * apart) for k, sd in enumerate(_CYCLE_SDS, 1))
    years = np.maximum(year.counts * 12 / year.rows_a_year, 1)
    # The constant stands for a level about which nothing is known.
    covariance = covariance + np.diag(_MONTH_SD**2 / years) + 1e4
    contrast = MONTH_SHARES - known * MONTH_SHARES / MONTH_SHARES[known].sum()
    gain = np.linalg.solve(covariance[np.ix_(known, known)], (covariance @ contrast)[known])
    variance = contrast @ covariance @ contrast - gain @ (covariance @ contrast)[known]
    return float(gain @ (means - means.mean())), float(spread * np.sqrt(max(variance, 0)))


def future_departures(
    year: Year,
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
    months = year.monthly_means(values)
    anomalies = months["mean"] - months.groupby("month")["mean"].transform("mean")
    by_year = anomalies.groupby((months.index[-1] - months.index) // 12)
    means = by_year.mean()[by_year.size() >= 0.75 * by_year.size().max()].to_numpy()
    squares = np.sum((means - means.mean()) ** 2) + (len(means) - 1) * unexplained
    squares += _PRIOR_YEARS * (_YEAR_SD * spread) ** 2
    variance = squares / rng.chisquare(_PRIOR_YEARS + len(means) - 1, shape)
    known_years = max(len(months) * max(1 / 12, 1 / year.rows_a_year), 1)
    return np.sqrt(variance * (1 / years + 1 / known_years)) * rng.standard_normal(shape)
