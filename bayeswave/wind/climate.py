"""Two corrections of a mean over a reference period: for its absent months, and for future years.

The priors are in units of `spread`, the sd of the target at single rows. For wind that is about
half of the mean.
"""

import numpy as np

from bayeswave.core.typing import Array
from bayeswave.time.years import MONTH_SHARES, MonthCoverage

# The prior sds of the yearly cycle's two harmonics. For wind they are 15% and 5% of the mean.
_HARMONIC_SDS = (0.3, 0.1)
# The sd of one month's mean about that cycle. For wind it is 10% of the mean.
_MONTH_SD = 0.2
# The prior variance of the overall level, which is large enough to be uninformative.
_LEVEL_VARIANCE = 1e4
# The prior sd of one year's mean. For wind it is 5% of the mean. The industry assumes 4 to 6%.
_YEAR_SD = 0.1
# That prior has the weight of this many years, the fewest that give a finite variance.
_PRIOR_YEARS = 3
# A year's mean counts only if it has this share of the months that the fullest year has.
_MIN_SHARE_OF_MONTHS = 0.75


def absent_months_correction(
    year: MonthCoverage, values: Array, spread: float
) -> tuple[float, float]:
    """The mean and the sd of what the absent months would add to the balanced mean of `values`.

    The twelve monthly means have a joint normal prior: a level, a yearly cycle and independent
    noise. The correction is their mean over all months less that over the known months. It is
    linear in them, so it has a normal distribution given the known ones.
    """
    if not year.absent_months:
        return 0.0, 0.0
    known = year.counts > 0
    month = year.running_month[year.seen] % 12
    monthly_means = np.bincount(month, values[year.seen], 12)[known] / year.counts[known]

    angles = 2 * np.pi * np.subtract.outer(np.arange(12), np.arange(12)) / 12
    cycle = sum(sd**2 * np.cos(k * angles) for k, sd in enumerate(_HARMONIC_SDS, 1))
    years_of_each_month = np.maximum(year.counts * 12 / year.rows_a_year, 1)
    covariance = cycle + np.diag(_MONTH_SD**2 / years_of_each_month) + _LEVEL_VARIANCE

    known_shares = np.where(known, MONTH_SHARES, 0) / MONTH_SHARES[known].sum()
    contrast = MONTH_SHARES - known_shares
    cross_covariance = (covariance @ contrast)[known]
    gain = np.linalg.solve(covariance[np.ix_(known, known)], cross_covariance)
    mean = gain @ (monthly_means - monthly_means.mean())
    variance = contrast @ covariance @ contrast - gain @ cross_covariance
    return float(mean), float(spread * np.sqrt(max(variance, 0)))


def future_departures(
    year: MonthCoverage,
    values: Array,
    spread: float,
    yearly_residual_variance: float,
    years: float,
    rng: np.random.Generator,
    shape: tuple[int, ...],
) -> Array:
    """Draw the mean of so many future `years`, less the mean of the reference period.

    Yearly means are independent and normal. Their variance has a scaled inverse chi-squared prior,
    which is updated by the yearly means of `values`. Those are the target's expectations, so the
    variance of a year's mean residual is added to theirs. The draws have the given `shape`.
    """
    months = year.monthly_means(values)
    anomalies = months["mean"] - months.groupby("month")["mean"].transform("mean")
    # Years are counted back from the last month.
    by_year = anomalies.groupby((months.index[-1] - months.index) // 12)
    is_nearly_full = by_year.size() >= _MIN_SHARE_OF_MONTHS * by_year.size().max()
    yearly_means = by_year.mean()[is_nearly_full].to_numpy()

    squares = np.sum((yearly_means - yearly_means.mean()) ** 2)
    squares += (len(yearly_means) - 1) * yearly_residual_variance
    squares += _PRIOR_YEARS * (_YEAR_SD * spread) ** 2
    variance = squares / rng.chisquare(_PRIOR_YEARS + len(yearly_means) - 1, shape)

    # If rows are quarters or years, each entry of `months` stands for more than a month.
    years_per_entry = max(1 / 12, 1 / year.rows_a_year)
    reference_years = max(len(months) * years_per_entry, 1)
    return np.sqrt(variance * (1 / years + 1 / reference_years)) * rng.standard_normal(shape)
