"""The settings of a forecaster."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from bayeswave.core import checks
from bayeswave.core.align import onto, read_together
from bayeswave.core.errors import InputError
from bayeswave.core.fit import Estimator
from bayeswave.core.sampling import Sampling, Seed
from bayeswave.core.storage import storable
from bayeswave.core.typing import SeriesLike
from bayeswave.forecasting.arima import fit_arima
from bayeswave.forecasting.bayes import fit_bayes
from bayeswave.forecasting.fit import ForecastFit
from bayeswave.forecasting.lsw import fit_lsw
from bayeswave.forecasting.model import PRIORS
from bayeswave.forecasting.networks import fit_networks

_METHODS = {
    "bayes": fit_bayes,
    "wavelet_ann": fit_networks,
    "tdnn": fit_networks,
    "arima": fit_arima,
    "lsw": fit_lsw,
}
MIN_ROWS = 12


@storable
@dataclass(frozen=True, kw_only=True, repr=False)
class Forecaster(Estimator):
    """Forecast a series from its past alone, or with covariates.

    Parameters
    ----------
    method
        ``"bayes"``; ``"wavelet_ann"``, ``"tdnn"`` or ``"arima"`` (Anjoy et al.); or ``"lsw"``
        (Wilson), which also takes several channels.
    period
        (``bayes``, ``lsw``) The season's length in rows, or several. By default the day, week and
        year that the index implies. 1 means no season.
    history
        How many recent values to learn from. By default ``bayes`` takes 1,000 or six periods,
        whichever is more, and the paper's methods 2,000.
    log, damping, priors
        (``bayes``) The scale, by default both, weighed; the factor by which the drift fades at each
        step; and any of `scale`, `drift`, `season`, `covariate`, `weight_sd` and `noise_drift`.
    levels, max_lags, max_units
        (Networks) The Haar depth, by default 4; and the limits of the search.
    order
        (``arima``) (p, d, q). By default d comes from the ADF test, and p and q from the AIC.
    memory
        (``lsw``) How many past rows predict the next.

    Examples
    --------
    >>> y = bw.simulate.trend_and_season(120, seed=0)[0]
    >>> ahead = bw.Forecaster().fit(y, seed=0, engine="direct").forecast(12, keep_draws=True)
    >>> str(ahead.indexes["time"][-1].date()), ahead.draws.sum("time").shape
    ('1990-12-01', (2, 400))
    """

    period: float | Sequence[float] | None = None
    history: int | None = None
    log: bool | None = None
    damping: float = 0.99
    priors: Mapping[str, float] | None = None
    levels: int | None = None
    max_lags: int = 7
    max_units: int = 10
    order: tuple[int, int, int] | None = None
    memory: int = 4

    _USED_BY: ClassVar[Mapping[str, tuple[str, ...]]] = {
        "period": ("bayes", "lsw"),
        "history": ("bayes", "wavelet_ann", "tdnn", "arima"),
        **dict.fromkeys(["log", "damping", "priors"], ("bayes",)),
        "levels": ("wavelet_ann",),
        **dict.fromkeys(["max_lags", "max_units"], ("wavelet_ann", "tdnn")),
        "order": ("arima",),
        "memory": ("lsw",),
    }

    def __post_init__(self) -> None:
        checks.check_choice("method", self.method, _METHODS)
        self._keep("period", checks.as_period(self.period))
        checks.check_count("history", self.history, MIN_ROWS, optional=True)
        checks.check_flag("log", False if self.log is None else self.log)
        checks.check_number("damping", self.damping, at_least=0, at_most=1)
        self._keep("priors", checks.as_priors(self.priors, PRIORS))
        checks.check_count("levels", self.levels, optional=True)
        for name, least in (("max_lags", 1), ("max_units", 2), ("memory", 1)):
            checks.check_count(name, getattr(self, name), least)
        if self.order is not None:
            if np.shape(self.order) != (3,):
                raise InputError(f"order must be (p, d, q), not {self.order!r}.")
            for part in self.order:
                checks.check_count("Each of order", part, 0)
            self._keep("order", tuple(self.order))

    def fit(
        self,
        y: SeriesLike,
        x: SeriesLike | None = None,
        *,
        seed: Seed = None,
        draws: int = 400,
        tune: int = 50,
        chains: int = 2,
        cores: int = 1,
        engine: str = "pymc",
        progress: bool | None = None,
    ) -> ForecastFit:
        """Learn from `y`, of at least 12 values, and from covariates `x` (``bayes``, ``arima``)."""
        sampling = Sampling.of(seed, draws, tune, chains, cores, engine, progress)
        series, covariates = read_together(("y", y), ("x", x))
        if series is None or (len(series.channels) > 1 and self.method != "lsw"):
            raise InputError("y must be one series. Choose a column, or use method='lsw'.")
        series.require_rows(MIN_ROWS, "a forecast")
        series.require_squarable()
        if covariates is not None:
            if self.method not in ("bayes", "arima"):
                raise InputError(
                    f"method={self.method!r} takes no covariates. Use 'bayes' or 'arima'."
                )
            covariates = onto(covariates, series)
            covariates.require_rows(MIN_ROWS, "a forecast")
            covariates.require_squarable()
        self._warn_of_unused({"covariate": "without x"} if x is None else {})
        return _METHODS[self.method](self, series, covariates, sampling)
