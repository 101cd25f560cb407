"""The `Forecaster`, which reads the data and passes them to the chosen method."""

from dataclasses import dataclass
from typing import Any

from bayeswave.additive.panel.posterior import require_unedited
from bayeswave.additive.panel.tables import read_panel, read_panel_covariates
from bayeswave.core.errors import InputError
from bayeswave.core.sampling import Sampling, Seed
from bayeswave.core.storage import storable
from bayeswave.core.typing import SeriesLike
from bayeswave.forecasting.arima import fit_arima
from bayeswave.forecasting.bayes import build_model, fit_bayes
from bayeswave.forecasting.lsw import fit_lsw
from bayeswave.forecasting.networks import fit_networks
from bayeswave.forecasting.panel import build_panel, fit_panel
from bayeswave.forecasting.settings import MIN_BAYES_ROWS, MIN_ROWS, ForecastSettings
from bayeswave.time.align import align_to, read_together
from bayeswave.time.series import Series

# The function that fits each method other than `bayes`.
_PAPER_METHODS = {
    "wavelet_ann": fit_networks,
    "tdnn": fit_networks,
    "arima": fit_arima,
    "lsw": fit_lsw,
}


@storable
@dataclass(frozen=True, kw_only=True, repr=False)
class Forecaster(ForecastSettings):
    """Forecast a series from its past alone, or with covariates.

    Parameters
    ----------
    method
        ``"bayes"``; ``"wavelet_ann"``, ``"tdnn"`` or ``"arima"`` (Anjoy et al.); or ``"lsw"``
        (Wilson), which also takes several channels.
    period
        (``bayes``, ``lsw``) The season's length in rows, or several lengths. By default they are
        the day, week and year that the index implies; without dates, ``bayes`` looks for periods in
        the data. 1 means no season.
    history
        How many recent values to learn from. By default ``bayes`` takes 1,000 or six periods,
        whichever is more, and the paper's methods 2,000.
    log
        (``bayes``) Whether the terms add up on the log scale or the raw one. By default, for a
        positive series, a Box-Cox power between the two is estimated.
    damping
        (``bayes``) The factor by which the drift shrinks at each step ahead. By default it is 0.99
        for months, and nearer 1 for finer rows.
    priors
        (``bayes``) Numbers for `scale`, `drift`, `season`, `covariate`, `weight_sd`, `noise_drift`,
        `slope_change` and `season_change`; or a PyMC distribution for a variable.
    family
        (``bayes``) ``"continuous"`` is the additive model, and ``"counts"`` the model of
        intermittent counts. With ``"auto"``, a series that has zeros gets a weighted average of
        both.
    holidays
        (``bayes``) Days that move from year to year: a list of dates, a dict of such lists by name,
        or a calendar of the `holidays` package. Each name has its own effect.
    bounds
        (``bayes``) (lower, upper), with None for no limit. Forecasts stay within them. A value on a
        bound is treated as censored.
    terms
        (``bayes``) Further `bw.terms`. Each replaces any default term of the same kind, period or
        columns.
    levels, max_lags, max_units
        (``wavelet_ann``, ``tdnn``) The number of Haar levels, by default 4; and the largest numbers
        of lags and of hidden units that are tried for a network.
    order
        (``arima``) (p, d, q). By default d comes from the ADF test, and p and q from the AIC.
    memory
        (``lsw``) How many past rows predict the next.

    References
    ----------
    Anjoy, P., Paul, R. K., Sinha, K., Paul, A. K. and Ray, M. (2017). A hybrid wavelet based neural
    networks model for predicting monthly WPI of pulses in India. Indian Journal of Agricultural
    Sciences 87, 834-839.

    Examples
    --------
    >>> y = bw.simulate.trend_and_season(120, seed=0)[0]
    >>> ahead = bw.Forecaster().fit(y, seed=0, engine="direct").forecast(12, keep_draws=True)
    >>> str(ahead.indexes["time"][-1].date()), ahead.draws.sum("time").shape
    ('1990-12-01', (2, 400))
    """

    def fit(
        self,
        y: SeriesLike,
        x: SeriesLike | None = None,
        *,
        model: Any = None,
        seed: Seed = None,
        draws: int = 400,
        tune: int = 50,
        chains: int = 2,
        cores: int | None = None,
        engine: str = "direct",
        progress: bool | None = None,
    ) -> Any:
        """Learn from `y`, and from covariates `x` (``bayes``, ``arima``).

        Parameters
        ----------
        y, x
            The series, and any covariates on the same clock. ``bayes`` needs 4 values, and the
            other methods 12. ``bayes`` also takes a table of several series, wide or long, and
            fits them in one model. If each has its own covariates, give a long table or a dict.
        model
        seed, draws, tune, chains, cores, engine, progress

        Returns
        -------
        ForecastFit, or ForecastPanelFit for several series
            With `forecast` and `update`; and for ``bayes``, `components` and `events`.
        """
        sampling = Sampling.of(seed, draws, tune, chains, cores, engine, progress)
        if self.method != "bayes" and model is None:
            return _PAPER_METHODS[self.method](self, *self._read(y, x), sampling)
        self._require_bayes("model")
        table = read_panel(y)
        if table is not None:
            require_unedited(self, model, sampling)
            return fit_panel(self, table, read_panel_covariates(self._read, table, x), sampling)
        series, covariates = self._read(y, x)
        return fit_bayes(self, series, covariates, sampling, model)

    def build(self, y: SeriesLike, x: SeriesLike | None = None) -> Any:
        """The ``pm.Model`` for these data, unsampled. Edit it, and give it to `fit`.

        For a series with zeros it is the additive model of the values above zero. If a short pilot
        run gives the model of counts more weight, it is that model instead.

        Parameters
        ----------
        y, x
            As for `fit`.

        Returns
        -------
        pymc.Model

        Examples
        --------
        >>> y = bw.simulate.trend_and_season(120, seed=0)[0]
        >>> bw.Forecaster(log=False).build(y).observed_RVs
        [y]
        """
        self._require_bayes("build")
        table = read_panel(y)
        if table is not None:
            return build_panel(self, table, read_panel_covariates(self._read, table, x))
        series, covariates = self._read(y, x)
        return build_model(self, series, covariates)

    def _read(self, y: SeriesLike, x: SeriesLike | None = None) -> tuple[Series, Series | None]:
        """Read and check the series, and align any covariates to its rows."""
        series, covariates = read_together(("y", y), ("x", x))
        if series is None or (len(series.channels) > 1 and self.method != "lsw"):
            raise InputError(
                "y must be one series. Choose a column, or use method='bayes' or 'lsw'."
            )
        min_rows = MIN_BAYES_ROWS if self.method == "bayes" else MIN_ROWS
        series.require_rows(min_rows, "a forecast")
        series.require_squarable()
        if covariates is not None:
            if self.method not in ("bayes", "arima"):
                raise InputError(
                    f"method={self.method!r} takes no covariates. Use 'bayes' or 'arima'."
                )
            covariates = align_to(covariates, series)
            covariates.require_rows(min_rows, "a forecast")
            covariates.require_squarable()
        self._warn_of_unused({"covariate": "without x"} if x is None else {})
        return series, covariates
