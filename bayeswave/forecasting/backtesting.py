"""Rolling-origin evaluation of a forecaster, against the seasonal naive forecast.

At each origin the forecaster is fitted afresh to the rows up to that origin. Its forecasts of the
following rows are scored, and the scores are averaged over the origins for each horizon.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeswave import metrics
from bayeswave.additive import AdditiveModel
from bayeswave.core.checks import check_count
from bayeswave.core.docstrings import with_shared_arguments
from bayeswave.core.errors import InputError
from bayeswave.core.progress import progress_bar
from bayeswave.core.sampling import Seed, resolve_seed
from bayeswave.core.summary import Summary
from bayeswave.core.typing import Array, SeriesLike
from bayeswave.forecasting.estimator import Forecaster
from bayeswave.forecasting.seasons import periods_to_forecast
from bayeswave.forecasting.settings import MIN_ROWS
from bayeswave.inference.checks import unchecked
from bayeswave.terms.cycles import Cycle
from bayeswave.terms.season import Season
from bayeswave.time.align import align_to, read_together
from bayeswave.time.series import Series

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The number of draws from which the CRPS of the naive forecast is computed.
_NAIVE_DRAWS = 1000


@with_shared_arguments
@dataclass(frozen=True, repr=False, eq=False)
class Backtest:
    """The result of `backtest`.

    Attributes
    ----------
    forecasts : xarray.Dataset
        `estimate`, `sd`, `lower`, `upper`, `actual`, `naive`, `crps` and `naive_crps`, over
        (origin, horizon). An origin is the last time stamp of the data that were fitted.
    scores : pandas.DataFrame
        The mean scores at each horizon, beside those of the seasonal naive forecast.
    """

    forecasts: xr.Dataset
    scores: pd.DataFrame

    def summary(self) -> Summary:
        """The mean scores, and the scores by horizon.

        Returns
        -------
        Summary
            Text, with its parts in `facts`, `findings` and `tables`.
        """
        mean = self.scores.mean()
        facts = {
            "origins": self.forecasts.sizes["origin"],
            "naive period": self.forecasts.attrs["period"],
        }
        findings = [
            f"The mean absolute error is {mean['mae']:.4g}, against "
            f"{mean['naive_mae']:.4g} for the naive forecast.",
            f"{self.forecasts.attrs['prob']:.0%} intervals covered "
            f"{mean['coverage']:.1%} of the values.",
        ]
        return Summary("Backtest", facts, findings, {"Scores": self.scores})

    def plot(self, *, ax: Any = None) -> "Figure":
        """Plot the mean absolute error by horizon.

        Parameters
        ----------
        ax

        Returns
        -------
        matplotlib.figure.Figure
        """
        from bayeswave.forecasting import plots

        return plots.errors_by_horizon(self.scores, self.forecasts.attrs["label"], ax)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def backtest(
    forecaster: Forecaster | AdditiveModel,
    y: SeriesLike,
    horizon: int = 12,
    origins: int | Sequence[Any] = 24,
    *,
    x: SeriesLike | None = None,
    step: int = 1,
    prob: float = 0.9,
    seed: Seed = None,
    progress: bool | None = None,
    **options: Any,
) -> Backtest:
    """Refit at each origin on the data up to it alone, and score the forecasts by horizon.

    Parameters
    ----------
    forecaster, y
        A `Forecaster` or an `AdditiveModel`, and one series.
    horizon
        How many rows ahead to forecast from each origin.
    origins, step
        The number of origins, which lie `step` rows apart, with the last one `horizon` rows before
        the end of `y`. `origins` may instead list their labels in the index of `y`.
    x
        Covariates, whose future values are taken as known.
    prob
        The probability of the intervals that are scored.
    seed
        Fixes every fit.
    progress
        Whether to show a bar. By default it appears in terminals and notebooks.
    **options
        Passed to ``fit``.

    Returns
    -------
    Backtest
        With `scores` by horizon, and `forecasts` over (origin, horizon).

    Examples
    --------
    >>> y = bw.simulate.trend_and_season(120, seed=0)[0]
    >>> scores = bw.backtest(bw.Forecaster(), y, horizon=3, origins=6, seed=0).scores
    >>> scores[["mae", "naive_mae", "coverage"]].shape
    (3, 3)
    """
    check_count("horizon", horizon)
    check_count("step", step)
    series, covariates = _read(forecaster, y, x)
    training_lengths = _training_lengths(series, horizon, origins, step)
    period = _naive_period(forecaster, series.rows(slice(min(training_lengths))))
    options = {"engine": "direct", **options, "progress": False}
    root_seed = resolve_seed(seed)

    outcomes = []
    with progress_bar(len(training_lengths), "Backtest", progress) as bar, unchecked():
        for length in training_lengths:
            training_rows = slice(length)
            test_rows = slice(length, length + horizon)
            past = series.rows(training_rows)
            past_x = None if covariates is None else covariates.rows(training_rows)
            future_x = None if covariates is None else covariates.values[test_rows]
            rng = np.random.default_rng([root_seed, length])
            fit = forecaster.fit(past, past_x, seed=rng, **options)
            forecast = fit.forecast(horizon, future_x, prob=prob, keep_draws=True)
            outcomes.append(_outcome(forecast, past, series.column[test_rows], period, rng))
            bar.update(1)

    coords = {
        "origin": series.index[np.subtract(training_lengths, 1)].rename("origin"),
        "horizon": np.arange(1, horizon + 1),
    }
    variables = {
        name: (("origin", "horizon"), np.array([outcome[name] for outcome in outcomes]))
        for name in outcomes[0]
    }
    attrs = {"prob": prob, "period": period, "label": series.label}
    forecasts = xr.Dataset(variables, coords, attrs)
    scores = {h: _scores(forecasts.sel(horizon=h), prob) for h in range(1, horizon + 1)}
    table = pd.DataFrame.from_dict(scores, "index").rename_axis("horizon")
    return Backtest(forecasts.drop_vars("mase_scale"), table)


def _read(forecaster: Any, y: SeriesLike, x: SeriesLike | None) -> tuple[Series, Series | None]:
    """Read the series, and align any covariates to its rows."""
    if isinstance(forecaster, AdditiveModel):
        return forecaster._read(y, x)
    series, covariates = read_together(("y", y), ("x", x))
    if not isinstance(forecaster, Forecaster) or series is None or len(series.channels) > 1:
        raise InputError("backtest takes a Forecaster or an AdditiveModel, and one series y.")
    return series, None if covariates is None else align_to(covariates, series)


def _naive_period(forecaster: Forecaster | AdditiveModel, y: Series) -> int:
    """The forecaster's shortest period that is a whole number of rows and shorter than `y`.

    Without one it is 1, so that the naive forecast repeats the last value.
    """
    periods: Sequence[float]
    if isinstance(forecaster, Forecaster):
        periods = periods_to_forecast(forecaster.period, y)
    else:
        seasons = [term for term in forecaster.terms if isinstance(term, Season)]
        periods = [round(Cycle(season.period, y.index).rows) for season in seasons]
    usable = [int(period) for period in periods if period == int(period) and period < len(y)]
    return min(usable, default=1)


def _training_lengths(
    y: Series, horizon: int, origins: int | Sequence[Any], step: int
) -> list[int]:
    """The number of rows up to and including each origin."""
    if isinstance(origins, int | np.integer):
        check_count("origins", origins)
        lengths = len(y) - horizon - step * np.arange(min(origins, len(y)))[::-1]
    else:
        lengths = y.index.get_indexer(pd.Index(origins)) + 1
    if not len(lengths) or lengths.min() < MIN_ROWS or lengths.max() + horizon > len(y):
        raise InputError(
            f"y has too few rows, {len(y)}: each origin must lie in it, with {MIN_ROWS} rows up "
            f"to it and {horizon} after. Lower origins, step or horizon."
        )
    return lengths.tolist()


def _outcome(
    forecast: xr.Dataset, past: Series, actual: Array, period: int, rng: np.random.Generator
) -> dict[str, Array]:
    """One origin's forecast, the actual values and the naive forecast, each over the horizon.

    ``"mase_scale"`` is the denominator of the mean absolute scaled error: the mean absolute change
    of the past over one `period`. It is NaN if the past never changed.
    """
    naive, naive_draws = _seasonal_naive(past.interpolated()[:, 0], period, len(actual), rng)
    changes = np.abs(past.column[period:] - past.column[:-period])
    mase_scale = np.nanmean(changes) if np.nansum(changes) else np.nan
    return {
        **{name: forecast[name].to_numpy() for name in ("estimate", "sd", "lower", "upper")},
        "actual": actual,
        "naive": naive,
        "crps": _crps_by_step(actual, forecast["draws"].to_numpy()),
        "naive_crps": _crps_by_step(actual, naive_draws),
        "mase_scale": np.full(len(actual), mase_scale),
    }


def _crps_by_step(actual: Array, draws: Array) -> Array:
    """The CRPS at each step of draws over (..., step), or NaN where the actual value is missing."""
    crps = np.full(len(actual), np.nan)
    for step in np.flatnonzero(~np.isnan(actual)):
        crps[step] = metrics.crps(actual[step], draws[..., step])
    return crps


def _seasonal_naive(
    past: Array, period: int, horizon: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The forecast of a seasonal random walk: its mean over the steps, and draws over (draw, step).

    The mean repeats the last cycle. In the k-th cycle ahead, the sd is sqrt(k) times the root mean
    square of the past's seasonal differences.
    """
    steps = np.arange(horizon)
    mean = past[len(past) - period + steps % period]
    sd = np.sqrt(np.mean((past[period:] - past[:-period]) ** 2))
    cycles_ahead = steps // period + 1
    draws = mean + sd * np.sqrt(cycles_ahead) * rng.standard_normal((_NAIVE_DRAWS, horizon))
    return mean, draws


def _scores(forecasts: xr.Dataset, prob: float) -> dict[str, float]:
    """The scores at one horizon, averaged over the origins, or NaN if no value was observed."""
    table = forecasts.to_pandas()
    actual = table["actual"]

    def score(metric: Callable[..., float], *arguments: Any) -> float:
        return metric(actual, *arguments) if actual.notna().any() else np.nan

    return {
        "mae": score(metrics.mae, table["estimate"]),
        "rmse": score(metrics.rmse, table["estimate"]),
        "mase": (abs(actual - table["estimate"]) / table["mase_scale"]).mean(),
        "crps": table["crps"].mean(),
        "coverage": score(metrics.coverage, table["lower"], table["upper"]),
        "interval_score": score(metrics.interval_score, table["lower"], table["upper"], prob),
        "naive_mae": score(metrics.mae, table["naive"]),
        "naive_crps": table["naive_crps"].mean(),
    }
