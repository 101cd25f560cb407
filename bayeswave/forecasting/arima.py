"""The `arima` method: an ARIMA(p, d, q) model of the standardised series, fitted by statsmodels.

Unless the user gives the order, d comes from the augmented Dickey-Fuller (ADF) test, and p and q
minimise the AIC. Forecasts treat the estimated parameters as known.
"""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from scipy.signal import lfilter

from bayeswave.core.errors import InputError
from bayeswave.core.process_settings import caught_warnings
from bayeswave.core.sampling import Sampling
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.forecasting.fit import SIGNIFICANCE, ForecastFit
from bayeswave.forecasting.settings import ForecastSettings, paper_rows
from bayeswave.time.series import Series

# The search tries each of p, d and q up to this order.
_MAX_ORDER = 2
# With fewer values the ADF test is not run, and the series is differenced once.
_MIN_ADF_ROWS = 20
# The ADF regression has at most this many lagged differences.
_MAX_ADF_LAGS = 4
# It also has at most one lagged difference for this many rows.
_ROWS_PER_ADF_LAG = 8
# Standardised values with a smaller range are constant but for rounding, and cannot be tested.
_CONSTANT_RANGE = 1e-9


@storable
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ArimaForecastFit(ForecastFit):
    """A `Forecaster` fitted by `arima`. All estimates refer to the standardised series.

    Attributes
    ----------
    order
        (p, d, q).
    parameters
        The estimates in the order of statsmodels. The last is the variance of the innovations.
    ar, ma
        The coefficients of the autoregressive and moving-average lag polynomials, from lag 0.
    aic
        Akaike's information criterion.
    """

    order: tuple[int, int, int]
    parameters: Array
    ar: Array
    ma: Array
    aic: float

    def _point(self, future: Array) -> Array:
        exog = None
        if self.x is not None:
            # A covariate that never varied is standardised to zero.
            covariate_sd = np.where(self.x.spread > 0, self.x.spread, np.inf)
            exog = (future - np.nanmean(self.x.values, axis=0)) / covariate_sd
        with caught_warnings():
            model = _sarimax(self.estimator, self.y, self.x, self.order)
            mean = model.filter(self.parameters).forecast(len(future), exog=exog)
        return np.nanmean(self.y.values) + self.y.spread * mean[:, None]

    def _paths(self, future: Array, rng: np.random.Generator) -> Array:
        """The point forecast, plus future innovations passed through the ARIMA filter."""
        innovation_sd = np.sqrt(self.parameters[-1])
        innovations = innovation_sd * rng.standard_normal((self.sampling.total, len(future)))
        errors = lfilter(self.ma, self.ar, innovations)
        _, differences, _ = self.order
        for _ in range(differences):
            errors = errors.cumsum(axis=1)
        return self._point(future) + self.y.spread * errors[..., None]

    def _method_facts(self) -> dict[str, Any]:
        return {"order": "({}, {}, {})".format(*self.order), "AIC, standardised": self.aic}


def _sarimax(
    estimator: ForecastSettings, y: Series, x: Series | None, order: tuple[int, int, int]
) -> Any:
    """The unfitted statsmodels model of the recent rows. It has a constant if d is 0 or 1."""
    from statsmodels.tsa.statespace.sarimax import SARIMAX

    rows = paper_rows(estimator)
    exog = None if x is None else x.with_values(x.standardised()).interpolated()[rows]
    _, differences, _ = order
    trend = "c" if differences < 2 else "n"
    return SARIMAX(y.standardised()[rows, 0], exog, order, trend=trend)


def _order_of_differencing(values: Array) -> int:
    """The fewest differences, at most two, after which the ADF test rejects a unit root."""
    from statsmodels.tsa.stattools import adfuller

    for differences in range(_MAX_ORDER):
        differenced = np.diff(values, differences)
        if len(differenced) < _MIN_ADF_ROWS:
            return 1
        if np.ptp(differenced) < _CONSTANT_RANGE:
            return differences
        max_lag = min(_MAX_ADF_LAGS, len(differenced) // _ROWS_PER_ADF_LAG)
        p_value = adfuller(differenced, maxlag=max_lag)[1]
        if p_value < SIGNIFICANCE:
            return differences
    return _MAX_ORDER


def _candidate_orders(estimator: ForecastSettings, y: Series) -> list[tuple[int, int, int]]:
    """The user's order, or else every p and q with the d that the ADF test chooses."""
    if estimator.order:
        return [estimator.order]
    recent = y.with_values(y.standardised()).interpolated()[paper_rows(estimator), 0]
    lags = range(_MAX_ORDER + 1)
    return list(product(lags, [_order_of_differencing(recent)], lags))


def fit_arima(
    estimator: ForecastSettings, y: Series, x: Series | None, sampling: Sampling
) -> ForecastFit:
    """Fit each candidate order by maximum likelihood, and keep the one with the least AIC."""
    fits = {}
    # A poor candidate often warns that it did not converge. The AIC then discards it.
    with caught_warnings():
        for order in _candidate_orders(estimator, y):
            try:
                fit = _sarimax(estimator, y, x, order).fit(disp=False)
            except (ValueError, np.linalg.LinAlgError):
                continue
            if np.isfinite(fit.params).all():
                fits[order] = fit
    if not fits:
        raise InputError("No ARIMA model could be fitted to y. Give another order, or use 'bayes'.")
    best_order = min(fits, key=lambda order: np.nan_to_num(fits[order].aic, nan=np.inf))
    best = fits[best_order]
    p, _, q = best_order
    return ArimaForecastFit(
        estimator=estimator,
        sampling=sampling,
        y=y,
        x=x,
        order=best_order,
        parameters=np.array(best.params),
        ar=np.r_[1, -best.arparams] if p else np.ones(1),
        ma=np.r_[1, best.maparams] if q else np.ones(1),
        aic=float(best.aic),
    )
