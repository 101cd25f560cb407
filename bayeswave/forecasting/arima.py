"""The `arima` method, through statsmodels."""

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
from bayeswave.forecasting.fit import ForecastFit
from bayeswave.forecasting.settings import ForecastSettings
from bayeswave.time.series import Series

_HISTORY = 2000


@storable
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ArimaForecastFit(ForecastFit):
    """A `Forecaster` fitted by `arima`. The parameters are those of the standardised series."""

    order: tuple[int, int, int]
    parameters: Array
    ar: Array
    ma: Array
    aic: float

    def _point(self, future: Array) -> Array:
        exog = (
            None
            if self.x is None
            else (future - np.nanmean(self.x.values, axis=0))
            / np.where(self.x.spread > 0, self.x.spread, np.inf)
        )
        with caught_warnings():
            mean = (
                _model(self.estimator, self.y, self.x, self.order)
                .filter(self.parameters)
                .forecast(len(future), exog=exog)
            )
        return np.nanmean(self.y.values) + self.y.spread * mean[:, None]

    def _paths(self, future: Array, rng: np.random.Generator) -> Array:
        shocks = rng.standard_normal((self.sampling.total, len(future)))
        errors = lfilter(self.ma, self.ar, np.sqrt(self.parameters[-1]) * shocks)
        for _ in range(self.order[1]):
            errors = errors.cumsum(axis=1)
        return self._point(future) + self.y.spread * errors[..., None]

    def _method_facts(self) -> dict[str, Any]:
        return {"order": "({}, {}, {})".format(*self.order), "AIC, standardised": self.aic}


def _model(
    estimator: ForecastSettings, y: Series, x: Series | None, order: tuple[int, int, int]
) -> Any:
    from statsmodels.tsa.statespace.sarimax import SARIMAX

    rows = slice(-(estimator.history or _HISTORY), None)
    exog = None if x is None else x.with_values(x.standardised()).interpolated()[rows]
    return SARIMAX(y.standardised()[rows, 0], exog, order, trend="c" if order[1] < 2 else "n")


def _differences(values: Array) -> int:
    """Difference, at most twice, until the ADF test rejects a unit root."""
    from statsmodels.tsa.stattools import adfuller

    for d in range(2):
        changes = np.diff(values, d)
        if len(changes) < 20:
            return 1
        if np.ptp(changes) < 1e-9 or adfuller(changes, maxlag=min(4, len(changes) // 8))[1] < 0.05:
            return d
    return 2


def fit_arima(
    estimator: ForecastSettings, y: Series, x: Series | None, sampling: Sampling
) -> ForecastFit:
    """Try every p and q up to 2, unless an order is given, and keep the least AIC."""
    fits = {}
    with caught_warnings():  # poor candidates fail to converge, and lose
        d = _differences(y.with_values(y.standardised()).interpolated()[-_HISTORY:, 0])
        for order in [estimator.order] if estimator.order else product(range(3), [d], range(3)):
            try:
                fit = _model(estimator, y, x, order).fit(disp=False)
            except (ValueError, np.linalg.LinAlgError):
                continue
            if np.isfinite(fit.params).all():
                fits[order] = fit
    if not fits:
        raise InputError("No ARIMA model could be fitted to y. Give another order, or use 'bayes'.")
    order = min(fits, key=lambda order: np.nan_to_num(fits[order].aic, nan=np.inf))
    best = fits[order]
    return ArimaForecastFit(
        estimator=estimator,
        sampling=sampling,
        y=y,
        x=x,
        order=order,
        parameters=np.array(best.params),
        ar=np.r_[1, -best.arparams] if order[0] else np.ones(1),
        ma=np.r_[1, best.maparams] if order[2] else np.ones(1),
        aic=float(best.aic),
    )
