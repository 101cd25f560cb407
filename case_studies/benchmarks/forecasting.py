"""Forecasts. Parts: competitions, parts, speed, rolling, rivers.

Options: ``--peer PYTHON``, with statsforecast, for speed and rolling; ``--data FOLDER``; ``--only
NAME`` and ``--every N``, for competitions; and ``--origins`` (6), for rolling.
"""

import json
import subprocess
import sys
import warnings
from pathlib import Path
from typing import Any

import forecast_series as real
import numpy as np
import pandas as pd
from harness import in_parallel, option, report, run, timed, under
from scipy.stats import gmean
from threadpoolctl import threadpool_limits

import bayeswave as bw
from bayeswave import metrics

# TiRex's MASE and weighted quantile loss, as autogluon/fev publishes them for Chronos benchmark II.
TIREX = {
    "M3 monthly": (0.831, 0.0899),
    "M3 quarterly": (1.154, 0.0699),
    "M3 yearly": (2.710, 0.1264),
    "Tourism quarterly": (1.606, 0.0592),
    "Car parts": (0.839, 0.992),
}
DECILES = np.arange(1, 10) / 10
# The peers of the rolling origins see as many rows as we do by default: 1,000, or six seasons.
PEER_ROWS, PEER_SEASONS = 1000, 6


def quiet_fit(estimator: Any, *data: Any) -> Any:
    with warnings.catch_warnings(action="ignore"):
        return estimator.fit(*data, seed=0, cores=1)


def scores(y: np.ndarray, test: np.ndarray, period: int, family: str = "auto") -> list[float]:
    """The median's MASE, twice the summed pinball loss, the sum of |y|, coverage, and a warning."""
    fit = quiet_fit(bw.Forecaster(period=period, family=family), y)
    paths = fit.forecast(len(test), keep_draws=True).draws.to_numpy().reshape(-1, len(test))
    errors = test - np.quantile(paths, DECILES, axis=0)
    pinball = np.maximum(DECILES[:, None] * errors, (DECILES[:, None] - 1) * errors)
    unit = np.abs(y[period:] - y[:-period]).mean()
    table = fit.diagnostics()
    return [
        np.abs(errors[4]).mean() / unit if unit else np.nan,
        2 * pinball.mean(axis=0).sum(),
        np.abs(test).sum(),
        metrics.coverage(test, *np.quantile(paths, [0.05, 0.95], axis=0)),
        table["r_hat"].max() > 1.05 or table["ess"].min() < 100,
        not fit.check()["ok"].all(),
    ]


def reported(
    name: str, jobs: list[tuple[Any, ...]], published: tuple[float, float]
) -> tuple[float, float]:
    """Print a collection's row, from the arguments of `scores`. Returns its MASE and its WQL."""
    found = np.array(in_parallel(scores, jobs[:: option("every", 1)]))
    mase, loss = np.nanmean(found[:, 0]), found[:, 1].sum() / found[:, 2].sum()
    cover, unconverged, failed = found[:, 3:].mean(axis=0)
    cells = {
        "MASE": f"{mase:.3f}",
        "TiRex's MASE (published)": f"{published[0]:.3f}",
        "WQL": f"{loss:.4f}",
        "TiRex's WQL (published)": f"{published[1]:.4f}",
        "90% intervals cover": f"{cover:.2f}",
        "Convergence warnings": f"{unconverged:.0%}",
        "Failed checks": f"{failed:.0%}",
    }
    report(name, cells, "Collection")
    return mase, loss


def competitions() -> None:
    collections, ratios = real.competitions() | {"Car parts": real.car_parts()}, []
    for name, (series, period, _) in collections.items():
        if "--only" not in sys.argv or sys.argv[sys.argv.index("--only") + 1] in name:
            ours = reported(name, [(*own, period) for own in series], TIREX[name])
            ratios.append(np.divide(ours, TIREX[name]))
    report("Geometric mean over TiRex's", under(("MASE", "WQL"), gmean(ratios), ".3f"))


def parts() -> None:
    """Intermittent demand a year ahead: the default, and each of its two models alone."""
    series, period, _ = real.car_parts()
    for family in ("auto", "counts", "continuous"):
        jobs = [(*own, period, family) for own in series]
        reported(f"Car parts, {family}", jobs, TIREX["Car parts"])


def peer(series: list[np.ndarray], period: Any, horizon: int, model: str = "AutoETS") -> list:
    """The seconds that statsforecast takes, and each series' mean, lower and upper end."""
    command = sys.argv[sys.argv.index("--peer") + 1], Path(__file__).with_name("peer.py")
    job = json.dumps([model, [np.asarray(y).tolist() for y in series], period, horizon])
    return json.loads(subprocess.check_output(command, input=job.encode()))


def speed() -> None:
    """Every twelfth monthly series of M3, with a forecast, on one core."""
    series = [y for y, _ in real.competitions()["M3 monthly"].series[::12]]

    def forecast(y: np.ndarray) -> None:
        quiet_fit(bw.Forecaster(period=12), y).forecast(18)

    with threadpool_limits(1):
        forecast(series[0])
        ours, theirs = timed(lambda: list(map(forecast, series)))[0], peer(series, 12, 18)[0]
    report("Seconds for a monthly series of M3", f"{ours / len(series):.2f}")
    report("That over AutoETS's time", f"{ours / theirs:.1f}")


def median_ahead(y: pd.Series, horizon: int) -> np.ndarray:
    """The median, and the ends of the 90% interval."""
    answer = quiet_fit(bw.Forecaster(), y).forecast(horizon)
    return answer[["median", "lower", "upper"]].to_dataarray().to_numpy()


def rivals(case: real.Dated, ends: list[int]) -> dict[str, np.ndarray]:
    """Over (origin, step). The plain methods get the better of the two seasons."""
    rows = max(PEER_ROWS, PEER_SEASONS * case.periods[-1])
    pasts = [case.y.to_numpy()[:end][-rows:] for end in ends]
    found = {}
    for lag in case.periods:
        for name, count in (("seasonal naive", 1), ("mean of four seasons", 4)):
            lasts = [y[-min(count, len(y) // lag) * lag :].reshape(-1, lag).mean(0) for y in pasts]
            found[f"{name} ({lag})"] = np.array([np.resize(own, case.horizon) for own in lasts])
    for model, period in (("AutoETS", case.periods[0]), ("MSTL", case.periods)):
        found[model] = np.array(peer(pasts, period, case.horizon, model)[1])[:, 0]
    return found


def rolling() -> None:
    """The mean absolute error from origins in each series' second half, over the best rival's."""
    ratios = []
    for name, case in (real.within_a_day() | real.daily()).items():
        ends = real.origins(case, option("origins", 6), half=2)
        truth = np.array([case.y.to_numpy()[end : end + case.horizon] for end in ends])
        errors = {rival: metrics.mae(truth, own) for rival, own in rivals(case, ends).items()}
        jobs = [(case.y[:end], case.horizon) for end in ends]
        median, lower, upper = np.stack(in_parallel(median_ahead, jobs), axis=1)
        best = min(errors, key=errors.__getitem__)
        ratios.append(metrics.mae(truth, median) / errors[best])
        cells = {
            "Best rival": best,
            "Our error over that rival's": f"{ratios[-1]:.2f}",
            "90% intervals cover": f"{metrics.coverage(truth, lower, upper):.2f}",
        }
        report(name, cells, "Series")
    report("Mean of the errors over the best rival's", f"{np.mean(ratios):.2f}")


def lagged_regression(y: np.ndarray, x: np.ndarray, end: int, horizon: int) -> np.ndarray:
    """An autoregression with lags 0 to 3 of the inputs, by least squares up to `end`."""

    def row(values: np.ndarray, t: int) -> np.ndarray:
        return np.r_[1.0, values[t - 3 : t], x[t - 3 : t + 1].ravel()]

    weights = np.linalg.lstsq([row(y, t) for t in range(3, end)], y[3:end])[0]
    path = y[: end + horizon].copy()
    for t in range(end, end + horizon):
        path[t] = row(path, t) @ weights
    return path[end:]


def river_ahead(y: pd.Series, x: pd.DataFrame, end: int) -> np.ndarray:
    with warnings.catch_warnings(action="ignore"):
        ahead = quiet_fit(bw.Forecaster(), y[:end], x[:end]).forecast(3, x[end : end + 3])
    return ahead["median"].to_numpy()


def rivers() -> None:
    """Three days ahead with the weather known, from every fifteenth day of the third year."""
    table = real.data_file("rivers_iceland_daily.csv")
    table.index = pd.to_datetime(table.index)
    x, ends = table[["rain", "temperature"]], range(731, len(table) - 3, 15)
    for name in ("vatnsdalsa", "jokulsa"):
        y = table[name].to_numpy()
        truth = np.array([y[end : end + 3] for end in ends])
        ours = metrics.mae(
            truth, np.array(in_parallel(river_ahead, [(table[name], x, e) for e in ends]))
        )
        raw, logged = (
            np.array([lagged_regression(own, x.to_numpy(), end, 3) for end in ends])
            for own in (y, np.log(y))
        )
        ratios = ours / metrics.mae(truth, raw), ours / metrics.mae(truth, np.exp(logged))
        columns = "Our error over the rival's", "The same, if the rival takes logarithms"
        report(name.title(), under(columns, ratios), "River")


if __name__ == "__main__":
    run({part.__name__: part for part in (competitions, parts, speed, rolling, rivers)})
