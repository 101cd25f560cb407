"""The first steps of the paper's method: the logarithm, and the polynomial trend (equation 17).

The polynomial is a trend of its own, beside `bw.terms.Trend`. It stays because it is part of the
method of Arino, Morettin and Vidakovic, who subtract it by least squares before the wavelet
transform. The seasonal model has a trend from the terms, and subtracts the polynomial only if the
user sets `trend_degree`.
"""

from typing import NamedTuple

import numpy as np

from bayeswave.core.errors import InputError
from bayeswave.core.typing import Array
from bayeswave.time.series import Series

# The highest degree that is tried by default.
_MAX_DEFAULT_DEGREE = 2
# A higher degree is chosen only if it leaves less than this share of the residual variance.
_MAX_VARIANCE_RATIO = 0.7
# A polynomial that leaves less than this share of the series' variance is exact but for rounding.
_EXACT_FIT_SHARE = 1e-20
# A degree that the user gives needs this many values for each degree.
_VALUES_PER_DEGREE = 4


class PolynomialTrend(NamedTuple):
    """A least-squares polynomial in time: its degree, and its values at every row."""

    degree: int
    values: Array


def working_values(y: Series, log: bool) -> Array:
    """The values that are decomposed: those of `y`, or with `log` their logarithms."""
    if not log:
        return y.column
    y.refuse(y.values <= 0, "is not positive", "log=True needs positive values: turn it off.")
    return np.log(y.column)


def fit_polynomial(values: Array, degree: int | None) -> PolynomialTrend:
    """Fit a polynomial trend to values with gaps.

    Without a `degree`, degrees 1 and 2 are tried in turn. Each is adopted if it removes 30% of the
    variance that the best lower degree leaves.
    """
    if degree is not None:
        count = np.sum(~np.isnan(values))
        if degree > count // _VALUES_PER_DEGREE:
            raise InputError(f"trend_degree={degree} is too high for {count} values. Lower it.")
        return _least_squares(values, degree)

    best = _least_squares(values, 0)
    total_variance = best_variance = np.nanvar(values - best.values)
    for higher_degree in range(1, _MAX_DEFAULT_DEGREE + 1):
        candidate = _least_squares(values, higher_degree)
        variance = np.nanvar(values - candidate.values)
        is_inexact = best_variance > _EXACT_FIT_SHARE * total_variance
        if is_inexact and variance < _MAX_VARIANCE_RATIO * best_variance:
            best = candidate
            best_variance = variance
    return best


def _least_squares(values: Array, degree: int) -> PolynomialTrend:
    """The polynomial of this degree. Centring on the median makes it exact for a constant."""
    time = np.arange(len(values))
    is_observed = ~np.isnan(values)
    median = np.median(values[is_observed])
    polynomial = np.polynomial.Legendre.fit(time[is_observed], values[is_observed] - median, degree)
    return PolynomialTrend(degree, median + polynomial(time))
