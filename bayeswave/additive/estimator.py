"""`AdditiveModel`, which reads the data and then fits or builds the model of one series or many."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayeswave.additive.chains import LONG_SERIES_ROWS
from bayeswave.additive.fit import fit_additive
from bayeswave.additive.panel.fitting import build_panel, fit_panel
from bayeswave.additive.panel.posterior import require_unedited
from bayeswave.additive.panel.tables import read_panel, read_panel_covariates
from bayeswave.additive.posterior import job_of
from bayeswave.additive.settings import AdditiveSettings, named_terms
from bayeswave.additive.specification import Specification
from bayeswave.core.errors import InputError, warn
from bayeswave.core.sampling import Sampling, Seed
from bayeswave.core.storage import storable
from bayeswave.core.typing import SeriesLike
from bayeswave.inference.long_series import default_draws
from bayeswave.terms.covariates import columns_used
from bayeswave.time.align import align_to, read_together
from bayeswave.time.axis import describe_rows
from bayeswave.time.series import Series

# The default priors are scaled to the data, and fewer values give no useful estimate of a scale.
_MIN_ROWS = 4


@storable
@dataclass(frozen=True, kw_only=True, repr=False)
class AdditiveModel(AdditiveSettings):
    """A series as an intercept plus any `terms`, observed through a `family`.

    This is a Bayesian structural time series model::

        predictor[t] = intercept + the sum of the terms at t
        y[t] ~ family, with link(mean of y[t]) = predictor[t]

    Parameters
    ----------
    terms
        A sum of `bw.terms`, such as ``Trend() + Season("week")``.
    method
        ``"bayes"`` is the only method.
    family
        The distribution of the observations. ``"normal"`` and ``"student"`` have the identity link.
        ``"gamma"``, ``"poisson"`` and ``"negative_binomial"`` have a log link, and ``"bernoulli"``
        has a logit link.
    scale
        (``normal``, ``student``) Terms for the log of the noise's sd.
    bounds
        (lower, upper), with None for no limit. A value on a bound is censored: it stands for that
        value or any beyond it. Forecasts keep within the bounds.
    log
        (``normal``, ``student``) Model the logarithm. Forecasts are still in the series' own units.
    priors
        A dict keyed by the names of variables, such as ``"trend_level_sd"`` or ``"sigma"``. A
        number sets the typical value of the default prior, and a PyMC distribution replaces it.

    References
    ----------
    Durbin, J. and Koopman, S. J. (2012). Time series analysis by state space methods, 2nd edition.

    Scott, S. L. and Varian, H. R. (2014). Predicting the present with Bayesian structural time
    series. International Journal of Mathematical Modelling and Numerical Optimisation 5, 4-23.

    Examples
    --------
    >>> from bayeswave.terms import Events, Season, Trend
    >>> days = pd.date_range("2024-01-01", periods=140)
    >>> rate = np.where(days.day_of_week < 5, 100, 60) * np.where(days < "2024-04-01", 1, 2)
    >>> visits = pd.Series(np.random.default_rng(0).poisson(rate), days)
    >>> model = bw.AdditiveModel(Trend() + Season("week") + Events(), family="poisson")
    >>> fit = model.fit(visits, seed=0)
    >>> [(event.kind, str(event.start.date())) for event in fit.events().itertuples()]
    [('shift', '2024-04-01')]
    >>> fit.forecast(7).sizes["time"]
    7
    """

    def fit(
        self,
        y: SeriesLike,
        x: SeriesLike | None = None,
        *,
        model: Any = None,
        seed: Seed = None,
        draws: int | None = None,
        tune: int = 150,
        chains: int = 2,
        cores: int | None = None,
        engine: str = "direct",
        progress: bool | None = None,
    ) -> Any:
        """Sample the joint posterior of all terms, given `y`.

        Parameters
        ----------
        y
            One series of at least 4 values, which may have gaps. Or a table of several, wide or
            long, to be fitted in one model.
        x
            The covariates that the terms name, at the times of `y`. Other columns are ignored. If
            each series has its own, give a long table, or a dict of tables by the series' names.
        model
        seed, draws, tune, chains, cores, engine, progress

        Returns
        -------
        AdditiveFit, or AdditivePanelFit for several series
            The fit has `components`, `forecast`, `events`, `response`, `impact` and more.
        """
        table = read_panel(y)
        if table is not None:
            has_default_draws = draws is None
            draws = default_draws(draws, chains, len(table), LONG_SERIES_ROWS)
            sampling = Sampling.of(seed, draws, tune, chains, cores, engine, progress)
            require_unedited(self, model, sampling)
            data_by_series = read_panel_covariates(self._read, table, x)
            return fit_panel(self, table, data_by_series, sampling, has_default_draws)
        series, covariates = self._read(y, x)
        draws = default_draws(draws, chains, len(series), LONG_SERIES_ROWS)
        sampling = Sampling.of(seed, draws, tune, chains, cores, engine, progress)
        return fit_additive(self, series, covariates, sampling, model)

    def build(self, y: SeriesLike, x: SeriesLike | None = None) -> Any:
        """Build the ``pm.Model`` for these data, unsampled. You can edit it and give it to `fit`.

        Parameters
        ----------
        y, x
            As for `fit`.

        Returns
        -------
        pymc.Model

        Examples
        --------
        >>> y = np.random.default_rng(0).normal(size=50).cumsum()
        >>> bw.AdditiveModel(bw.terms.Trend()).build(y).deterministics
        [trend, predictor]
        """
        table = read_panel(y)
        if table is not None:
            return build_panel(self, table, read_panel_covariates(self._read, table, x))
        series, covariates = self._read(y, x)
        specification = Specification.of(self, series, covariates)
        return job_of(self, series, covariates, specification).model()

    def _read(self, y: SeriesLike, x: SeriesLike | None) -> tuple[Series, Series | None]:
        """Read and check one series, and the covariates that the terms use, on the series' rows."""
        mean_terms, scale_terms = named_terms(self)
        x = columns_used([*mean_terms, *scale_terms], x)
        series, covariates = read_together(("y", y), ("x", x))
        if series is None or len(series.channels) > 1:
            raise InputError("y must be one series. Choose a column, or use bw.fit_many.")
        series.require_rows(_MIN_ROWS, "an additive model")
        series.require_squarable()
        if covariates is None:
            return series, None
        if not (series.stamped or covariates.stamped) and len(covariates) != len(series):
            raise InputError(
                f"x has {len(covariates):,} rows and y {len(series):,}. Give both as many, or "
                "time stamps."
            )
        covariates = align_to(covariates, series)
        covariates.require_rows(1, "an additive model")
        covariates.require_squarable()
        _require_y_not_in_x(series, covariates)
        _warn_of_missing_covariates(series, covariates)
        return series, covariates


def _require_y_not_in_x(series: Series, covariates: Series) -> None:
    """Raise an `InputError` if a covariate is a copy of the series, unless that is constant."""
    for column, values in enumerate(covariates.values.T):
        if series.spread[0] and np.array_equal(values, series.column, equal_nan=True):
            raise InputError(
                f"{covariates.describe(column)} is y itself. Leave it out of x, or name the "
                "other columns in the terms. For y's own past, use Memory()."
            )


def _warn_of_missing_covariates(series: Series, covariates: Series) -> None:
    """Warn if covariates are missing at observed rows, and name the one with the most such gaps."""
    missing = np.isnan(covariates.values) & ~np.isnan(series.values)
    if missing.any():
        column = int(np.argmax(missing.sum(axis=0)))
        warn(
            f"{covariates.describe(column)} is missing at "
            f"{describe_rows(series.index, missing[:, column])}, where y is not. Straight "
            "lines bridge the gaps. To leave those rows out instead, set y to NaN there."
        )
