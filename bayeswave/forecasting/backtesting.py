"""Rolling-origin evaluation."""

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
from bayeswave.forecasting.seasons import choose_periods
from bayeswave.forecasting.settings import MIN_ROWS
from bayeswave.inference.checks import unchecked
from bayeswave.terms.cycles import Cycle
from bayeswave.terms.season import Season
from bayeswave.time.align import onto, read_together
from bayeswave.time.series import Series

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@with_shared_arguments
@dataclass(frozen=True, repr=False, eq=False)
class Backtest:
    """The result of `backtest`.

    Attributes
    ----------
    forecasts : xarray.Dataset
        `estimate`, `sd`, `lower`, `upper`, `actual`, `naive`, `crps` and `naive_crps`, over
        (origin, horizon). An origin is the last time that its fit saw.
    scores : pandas.DataFrame
        By horizon, beside those of the seasonal naive forecast.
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
        """The mean absolute error by horizon.

        Parameters
        ----------
        ax

        Returns
        -------
        matplotlib.figure.Figure
        """
        from bayeswave.forecasting import plots

        return plots.errors(self.scores, self.forecasts.attrs["label"], ax)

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
        How many origins, `step` rows apart, ending `horizon` rows before the end; or their labels.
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
    ends = _ends(series, horizon, origins, step)
    periods = _periods(forecaster, series.rows(slice(min(ends))))
    period = min((int(p) for p in periods if p == int(p) and p < min(ends)), default=1)
    options, root, rows = {"engine": "direct", **options, "progress": False}, resolve_seed(seed), []
    with progress_bar(len(ends), "Backtest", progress) as bar, unchecked():
        for end in ends:
            past, ahead = series.rows(slice(end)), slice(end, end + horizon)
            known = None if covariates is None else covariates.rows(slice(end))
            future = None if covariates is None else covariates.values[ahead]
            rng = np.random.default_rng([root, end])
            fit = forecaster.fit(past, known, seed=rng, **options)
            answer = fit.forecast(horizon, future, prob=prob, keep_draws=True)
            rows.append(_outcome(answer, past, series.column[ahead], period, rng))
            bar.update(1)
    coords = {
        "origin": series.index[np.subtract(ends, 1)].rename("origin"),
        "horizon": np.arange(1, horizon + 1),
    }
    variables = {name: (tuple(coords), np.array([row[name] for row in rows])) for name in rows[0]}
    attrs = {"prob": prob, "period": period, "label": series.label}
    forecasts = xr.Dataset(variables, coords, attrs)
    scores = {h: _scores(forecasts.sel(horizon=h), prob) for h in range(1, horizon + 1)}
    table = pd.DataFrame.from_dict(scores, "index").rename_axis("horizon")
    return Backtest(forecasts.drop_vars("scale"), table)


def _read(forecaster: Any, y: SeriesLike, x: SeriesLike | None) -> tuple[Series, Series | None]:
    if isinstance(forecaster, AdditiveModel):
        return forecaster._read(y, x)
    series, covariates = read_together(("y", y), ("x", x))
    if not isinstance(forecaster, Forecaster) or series is None or len(series.channels) > 1:
        raise InputError("backtest takes a Forecaster or an AdditiveModel, and one series y.")
    return series, None if covariates is None else onto(covariates, series)


def _periods(forecaster: Forecaster | AdditiveModel, y: Series) -> Sequence[float]:
    """The lengths of the seasons that the naive forecast may repeat."""
    if isinstance(forecaster, Forecaster):
        return choose_periods(forecaster.period, y)
    seasons = [term for term in forecaster.terms if isinstance(term, Season)]
    return [round(Cycle(season.period, y.index).rows) for season in seasons]


def _ends(y: Series, horizon: int, origins: int | Sequence[Any], step: int) -> list[int]:
    """How many rows the fit at each origin sees."""
    if isinstance(origins, int | np.integer):
        check_count("origins", origins)
        ends = len(y) - horizon - step * np.arange(min(origins, len(y)))[::-1]
    else:
        ends = y.index.get_indexer(pd.Index(origins)) + 1
    if not len(ends) or ends.min() < MIN_ROWS or ends.max() + horizon > len(y):
        raise InputError(
            f"y has too few rows, {len(y)}: each origin must lie in it, with {MIN_ROWS} rows up "
            f"to it and {horizon} after. Lower origins, step or horizon."
        )
    return ends.tolist()


def _outcome(
    answer: xr.Dataset, past: Series, actual: Array, period: int, rng: np.random.Generator
) -> dict[str, Array]:
    """One origin's forecast beside the truth and the naive forecast, by horizon."""

    def crps(draws: Array) -> Array:
        steps = enumerate(actual)
        return np.array(
            [np.nan if np.isnan(v) else metrics.crps(v, draws[..., h]) for h, v in steps]
        )

    naive, naive_draws = _naive(past.interpolated()[:, 0], period, len(actual), rng)
    changes = np.abs(past.column[period:] - past.column[:-period])
    return {
        **{name: answer[name].to_numpy() for name in ("estimate", "sd", "lower", "upper")},
        "actual": actual,
        "naive": naive,
        "crps": crps(answer["draws"].to_numpy()),
        "naive_crps": crps(naive_draws),
        "scale": np.full(len(actual), np.nanmean(changes) if np.nansum(changes) else np.nan),
    }


def _naive(past: Array, period: int, horizon: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """The last season repeated, and normal draws about it that widen with each repeat."""
    steps = np.arange(horizon)
    mean = past[len(past) - period + steps % period]
    sd = np.sqrt(np.mean((past[period:] - past[:-period]) ** 2))
    return mean, mean + sd * np.sqrt(steps // period + 1) * rng.standard_normal((1000, horizon))


def _scores(found: xr.Dataset, prob: float) -> dict[str, float]:
    """The scores at one horizon, over the origins; NaN if its values were never observed."""
    f = found.to_pandas()

    def score(metric: Callable[..., float], *arguments: Any) -> float:
        return metric(f["actual"], *arguments) if f["actual"].notna().any() else np.nan

    return {
        "mae": score(metrics.mae, f["estimate"]),
        "rmse": score(metrics.rmse, f["estimate"]),
        "mase": (abs(f["actual"] - f["estimate"]) / f["scale"]).mean(),
        "crps": f["crps"].mean(),
        "coverage": score(metrics.coverage, f["lower"], f["upper"]),
        "interval_score": score(metrics.interval_score, f["lower"], f["upper"], prob),
        "naive_mae": score(metrics.mae, f["naive"]),
        "naive_crps": f["naive_crps"].mean(),
    }
