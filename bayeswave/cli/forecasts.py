"""The command line's forecasts: their holidays, their answer, and newer rows for a saved fit."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import bayeswave as bw
from bayeswave.cli.answers import Answer, ReportBody, Section, as_table, findings_without_cautions
from bayeswave.cli.options import ReadOptions
from bayeswave.cli.tables import select_series
from bayeswave.core.errors import InputError, warn
from bayeswave.core.process_settings import caught_warnings
from bayeswave.core.results import interval_levels
from bayeswave.core.summary import format_number
from bayeswave.forecasting.additive_fit import AdditiveForecastFit
from bayeswave.io.date_lists import read_dates
from bayeswave.time.align import positions_from
from bayeswave.time.axis import describe_rows, describe_stamp
from bayeswave.time.series import Series, as_series


def holidays_from(file_or_country: str | None, reading: ReadOptions) -> Any:
    """The dates in a file, or the calendar of a country such as ``US`` or ``DE-BY``."""
    if file_or_country is None:
        return None
    if Path(file_or_country).is_file():
        return read_dates(file_or_country, reading.dayfirst)
    try:
        import holidays
    except ImportError:
        raise InputError(
            f"There is no file {file_or_country!r}. For a country's holidays, install the holidays "
            "package."
        ) from None
    country, _, region = file_or_country.partition("-")
    try:
        return holidays.country_holidays(country.upper(), subdiv=region.upper() or None)
    except NotImplementedError:
        raise InputError(
            f"--holidays {file_or_country!r} is neither a file of dates nor a country's code, such "
            "as US or DE-BY."
        ) from None


def forecast_answer(fit: Any, horizon: int | None, x: pd.DataFrame | None, prob: float) -> Answer:
    """Forecast from a forecaster or a transfer function, whose future inputs are `x`.

    The table has every channel, and the findings describe the first.
    """
    forecast = fit.forecast(horizon, x, prob=prob, keep_draws=True)
    without_draws = forecast.drop_dims(["chain", "draw"], errors="ignore")
    table = as_table(without_draws, "channel" if "channel" in forecast.dims else None)
    first_channel = forecast.isel(channel=0, missing_dims="ignore")
    findings = _describe_horizon(first_channel, table.index, prob)
    if not isinstance(fit.estimator, bw.Forecaster):
        return Answer(fit, table, [fit.plot], findings)

    plots = [partial(fit.plot, horizon, x, prob=prob)]
    body = None
    if isinstance(fit, AdditiveForecastFit):
        components = Section(
            "What the series is made of",
            findings_without_cautions(fit.summary()),
            plots=[partial(fit.plot_components, prob=prob)],
        )
        body = ReportBody([Section(sentences=findings, plots=plots), components])
    return Answer(fit, table, plots, findings, body=body, title=f"Forecast of {fit.y.label}")


def pooled_forecast_answer(fit: Any, horizon: int | None, x: Any, prob: float) -> Answer:
    """Forecast each series of a pooled fit, and their total. The findings describe the total."""
    by_series = fit.forecast(horizon, x, prob=prob)
    total = fit.forecast(horizon, x, groups="total", prob=prob, keep_draws=True)
    total = total.isel(channel=0, drop=True)

    tables = {
        str(name): as_table(by_series.sel(channel=name, drop=True))
        for name in by_series.indexes["channel"]
    }
    total_table = as_table(total.drop_dims(["chain", "draw"]))
    total_name = "total of all" if "total" in tables else "total"
    tables[total_name] = total_table

    sentences = _describe_horizon(total, total_table.index, prob)
    return Answer(
        fit,
        pd.concat(tables, names=["series"]),
        [partial(fit.plot, horizon, x, prob=prob)],
        [f"The series' total: {' '.join(sentences)}"],
        title=f"Forecast of {by_series.sizes['channel']:,} series",
    )


def _describe_horizon(forecast: xr.Dataset, index: pd.Index, prob: float) -> list[str]:
    """Describe the sum over the horizon, its peak, and its last step.

    The sum and the peak are computed from simulated paths. Without paths, or with a horizon of one
    step, only the last step is described.
    """

    def interval(lower: Any, upper: Any) -> str:
        ends = f"{format_number(lower)} and {format_number(upper)}"
        return f"with a {prob:.0%} chance of lying between {ends}"

    last = forecast.isel(time=-1)
    about_last_step = (
        f"For {describe_stamp(index[-1])} the forecast is {format_number(last.estimate.item())}, "
        f"{interval(last.lower.item(), last.upper.item())}."
    )
    if "draws" not in forecast or len(index) == 1:
        return [about_last_step]

    paths = forecast["draws"].to_numpy().reshape(-1, len(index))
    sums = paths.sum(axis=1)
    about_sum = (
        f"The {len(index):,} steps from {describe_stamp(index[0])} add up to "
        f"{format_number(forecast.estimate.sum().item())}, "
        f"{interval(*np.quantile(sums, interval_levels(prob)))}."
    )

    peaks = paths.max(axis=1)
    is_peak = paths == peaks[:, None]
    # Rows that tie for a path's maximum, as they do at a bound, share that path's weight equally.
    peak_probability = (is_peak / is_peak.sum(axis=1, keepdims=True)).mean(axis=0)
    likeliest = index[np.argmax(peak_probability)]
    about_peak = (
        f"Their peak is about {format_number(np.median(peaks))}, "
        f"{interval(*np.quantile(peaks, interval_levels(prob)))}. Its likeliest time, with "
        f"{peak_probability.max():.0%} of the paths, is {describe_stamp(likeliest)}."
    )
    return [about_sum, about_peak, about_last_step]


def newer_values(fit: Any, table: pd.DataFrame, has_inputs: bool) -> pd.Series | None:
    """The table's values of the fitted series after the fit's last row, or None if there are none.

    The table may also repeat the rows of the fit. The series is found by its name. For a fit
    without inputs, it may instead be the only numeric column.
    """
    same_name = [name for name in table if name.casefold() == fit.y.names[0].casefold()]
    if has_inputs and not same_name:
        return None
    y = select_series(table, same_name[0] if same_name else None)
    if y.isna().all():
        return None
    y = y.loc[: y.last_valid_index()]
    if isinstance(y.index, pd.RangeIndex):
        newer = _newer_by_position(y, fit.y)
    else:
        newer = _newer_by_time(y, fit.y)
    return newer if len(newer) else None


def _newer_by_position(y: pd.Series, fitted: Series) -> pd.Series:
    """Number values without times on from the `fitted` rows, skipping an exact repeat of those."""
    rows = len(fitted)
    repeats_the_fit = np.array_equal(y.to_numpy()[:rows], fitted.column, equal_nan=True)
    newer = y.iloc[rows:] if repeats_the_fit else y
    return newer.set_axis(pd.RangeIndex(rows, rows + len(newer)))


def _newer_by_time(y: pd.Series, fitted: Series) -> pd.Series:
    """The values of `y` dated after the `fitted` rows. Warns if earlier ones differ from those."""
    with caught_warnings():  # any warnings about the newer rows come again with the update
        series = as_series(y, "y")
        positions = positions_from(series, fitted)
    is_old = (positions >= 0) & (positions < len(fitted))
    # Unlike !=, this comparison is false where either value is missing.
    is_revised = np.abs(series.column[is_old] - fitted.column[positions[is_old]]) > 0
    if is_revised.any():
        where = describe_rows(series.index[is_old], is_revised)
        warn(
            f"The file has other values than the fit at {where}. The fit keeps its own. To use the "
            "file's, run forecast on it."
        )
    return pd.Series(series.column, series.index, name=y.name)[positions >= len(fitted)]
