"""Rolling-origin evaluation."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeswave import metrics
from bayeswave.core.align import onto, read_together
from bayeswave.core.checks import check_count
from bayeswave.core.errors import InputError
from bayeswave.core.progress import progress_bar
from bayeswave.core.sampling import Seed, resolve_seed
from bayeswave.core.summary import Summary
from bayeswave.core.typing import Array, SeriesLike
from bayeswave.forecasting.estimator import MIN_ROWS, Forecaster

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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
        """The mean scores, and the scores by horizon."""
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
        """The mean absolute error by horizon."""
        from bayeswave.forecasting import plots

        return plots.errors(self, ax)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def backtest(
    forecaster: Forecaster,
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
    origins, step
        How many origins, `step` rows apart, ending `horizon` rows before the end; or their labels.
    x
        Covariates, whose future values are taken as known.
    **options
        Passed to ``fit``. The engine is ``"direct"`` by default.

    Examples
    --------
    >>> y = bw.simulate.trend_and_season(120, seed=0)[0]
    >>> scores = bw.backtest(bw.Forecaster(), y, horizon=3, origins=6, seed=0).scores
    >>> scores[["mae", "naive_mae", "coverage"]].shape
    (3, 3)
    """
    check_count("horizon", horizon)
    check_count("step", step)
    series, covariates = read_together(("y", y), ("x", x))
    if not isinstance(forecaster, Forecaster) or series is None or len(series.channels) > 1:
        raise InputError("backtest takes a Forecaster and one series y.")
    covariates, values = None if covariates is None else onto(covariates, series), series.column
    if isinstance(origins, int | np.integer):
        check_count("origins", origins)
        ends = len(series) - horizon - step * np.arange(min(origins, len(series)))[::-1]
    else:
        ends = series.index.get_indexer(pd.Index(origins)) + 1
    if not len(ends) or ends.min() < MIN_ROWS or ends.max() + horizon > len(series):
        raise InputError(
            f"y has too few rows, {len(series)}: each origin must lie "
            f"in it, with {MIN_ROWS} rows up "
            f"to it and {horizon} after. Lower origins, step or horizon."
        )
    whole = [
        p
        for p in forecaster.periods(series.rows(slice(ends.min())))
        if p == int(p) and p < ends.min()
    ]
    period, root, rows = int(min(whole, default=1)), resolve_seed(seed), []
    with progress_bar(len(ends), "Backtest", progress) as bar:
        for end in ends.tolist():
            past, ahead = slice(end), slice(end, end + horizon)
            known, future = (
                (None, None)
                if covariates is None
                else (covariates.rows(past), covariates.values[ahead])
            )
            rng = np.random.default_rng([root, end])
            fit = forecaster.fit(
                series.rows(past),
                known,
                seed=rng,
                progress=False,
                **{"engine": "direct", **options},
            )
            answer = fit.forecast(horizon, future, prob=prob, keep_draws=True)
            naive = _naive(series.rows(past).interpolated()[:, 0], period, horizon, rng)
            changes = np.abs(values[period:end] - values[: end - period])
            row = {name: answer[name].to_numpy() for name in ("estimate", "sd", "lower", "upper")}
            row |= {"actual": values[ahead], "naive": naive[0]}
            for name, draws in (("crps", answer["draws"].to_numpy()), ("naive_crps", naive[1])):
                row[name] = np.array(
                    [
                        np.nan if np.isnan(v) else metrics.crps(v, draws[..., h])
                        for h, v in enumerate(values[ahead])
                    ]
                )
            rows.append(
                row
                | {"scale": np.full(horizon, np.nanmean(changes) if np.nansum(changes) else np.nan)}
            )
            bar.update(1)
    coords = {
        "origin": series.index[ends - 1].rename("origin"),
        "horizon": np.arange(1, horizon + 1),
    }
    variables = {
        name: (("origin", "horizon"), np.array([row[name] for row in rows])) for name in rows[0]
    }
    forecasts = xr.Dataset(
        variables, coords, {"prob": prob, "period": period, "label": series.label}
    )
    return Backtest(forecasts.drop_vars("scale"), _scores(forecasts, prob))


def _naive(past: Array, period: int, horizon: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """The last season repeated, and normal draws about it that widen with each repeat."""
    steps = np.arange(horizon)
    mean = past[len(past) - period + steps % period]
    sd = np.sqrt(np.mean((past[period:] - past[:-period]) ** 2))
    return mean, mean + sd * np.sqrt(steps // period + 1) * rng.standard_normal((1000, horizon))


def _scores(f: xr.Dataset, prob: float) -> pd.DataFrame:
    error = abs(f["actual"] - f["estimate"])
    miss = (f["lower"] - f["actual"]).clip(0) + (f["actual"] - f["upper"]).clip(0)
    scores = {
        "mae": error,
        "rmse": error**2,
        "mase": error / f["scale"],
        "crps": f["crps"],
        "coverage": (miss == 0).where(miss.notnull()),
        "interval_score": f["upper"] - f["lower"] + 2 / (1 - prob) * miss,
        "naive_mae": abs(f["actual"] - f["naive"]),
        "naive_crps": f["naive_crps"],
    }
    table = pd.DataFrame({name: values.to_pandas().mean() for name, values in scores.items()})
    return table.assign(rmse=table["rmse"] ** 0.5)
