"""The command line's forecasts: their holidays, their answer, and newer rows for a saved fit."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import bayeswave as bw
from bayeswave.cli.answers import Answer, Section, as_table
from bayeswave.cli.options import Reading
from bayeswave.cli.tables import one
from bayeswave.core.errors import InputError, warn
from bayeswave.core.process_settings import caught_warnings
from bayeswave.core.results import tails
from bayeswave.core.summary import number
from bayeswave.forecasting.additive_fit import AdditiveForecastFit
from bayeswave.io.date_lists import read_dates
from bayeswave.time.align import positions_from
from bayeswave.time.axis import describe_rows, describe_stamp
from bayeswave.time.series import as_series


def holidays_from(given: str | None, reading: Reading) -> Any:
    """The dates in a file, or the calendar of a country such as ``US`` or ``DE-BY``."""
    if given is None:
        return None
    if Path(given).is_file():
        return read_dates(given, reading.dayfirst)
    try:
        import holidays
    except ImportError:
        raise InputError(
            f"There is no file {given!r}. For a country's holidays, install the holidays package."
        ) from None
    country, _, region = given.partition("-")
    try:
        return holidays.country_holidays(country.upper(), subdiv=region.upper() or None)
    except NotImplementedError:
        raise InputError(
            f"--holidays {given!r} is neither a file of dates nor a country's code, such as US or "
            "DE-BY."
        ) from None


def forecasted(fit: Any, horizon: int | None, x: pd.DataFrame | None, prob: float) -> Answer:
    """The forecast of a forecaster or a transfer function."""
    found = fit.forecast(horizon, x, prob=prob, keep_draws=True)
    table = as_table(
        found.drop_dims(["chain", "draw"], errors="ignore"),
        "channel" if "channel" in found.dims else None,
    )
    first = found.isel(channel=0, missing_dims="ignore")
    notes = _whole_horizon(first, table.index, prob)
    if not isinstance(fit.estimator, bw.Forecaster):
        return Answer(fit, table, [fit.plot], notes)
    plots = [partial(fit.plot, horizon, x, prob=prob)]
    title = f"Forecast of {fit.y.label}"
    if not isinstance(fit, AdditiveForecastFit):
        return Answer(fit, table, plots, notes, title=title)
    findings = [text for text in fit.summary().findings if not text.startswith("Caution: ")]
    parts = Section(
        "What the series is made of", findings, plots=[partial(fit.plot_components, prob=prob)]
    )
    sections = [Section("", notes, plots=plots), parts], (), ()
    return Answer(fit, table, plots, notes, sections=sections, title=title)


def forecasted_together(fit: Any, horizon: int | None, x: Any, prob: float) -> Answer:
    """The forecast of each of several series, and then that of their total."""
    each = fit.forecast(horizon, x, prob=prob)
    total = fit.forecast(horizon, x, groups="total", prob=prob, keep_draws=True).isel(
        channel=0, drop=True
    )
    tables = {str(k): as_table(each.sel(channel=k, drop=True)) for k in each.indexes["channel"]}
    of_total = as_table(total.drop_dims(["chain", "draw"]))
    tables["total of all" if "total" in tables else "total"] = of_total
    notes = [f"The series' total: {' '.join(_whole_horizon(total, of_total.index, prob))}"]
    plots, title = (
        [partial(fit.plot, horizon, x, prob=prob)],
        f"Forecast of {each.sizes['channel']:,} series",
    )
    return Answer(fit, pd.concat(tables, names=["series"]), plots, notes, title=title)


def _whole_horizon(found: xr.Dataset, index: pd.Index, prob: float) -> list[str]:
    """A sentence each on the total, the peak and the end. The first two need whole paths."""

    def between(lower: Any, upper: Any) -> str:
        return f"with a {prob:.0%} chance of lying between {number(lower)} and {number(upper)}"

    last = found.isel(time=-1)
    end = (
        f"For {describe_stamp(index[-1])} the forecast is {number(last.estimate.item())}, "
        f"{between(last.lower.item(), last.upper.item())}."
    )
    if "draws" not in found or len(index) == 1:
        return [end]
    paths = found["draws"].to_numpy().reshape(-1, len(index))
    totals, peaks = paths.sum(axis=1), paths.max(axis=1)
    is_peak = paths == peaks[:, None]  # rows that tie, as at a bound, share their path
    chances = (is_peak / is_peak.sum(axis=1, keepdims=True)).mean(axis=0)
    return [
        f"The {len(index):,} steps from {describe_stamp(index[0])} add up to "
        f"{number(found.estimate.sum().item())}, {between(*np.quantile(totals, tails(prob)))}.",
        f"Their peak is about {number(np.median(peaks))}, "
        f"{between(*np.quantile(peaks, tails(prob)))}. Its likeliest time, with "
        f"{chances.max():.0%} of the paths, is {describe_stamp(index[np.argmax(chances)])}.",
        end,
    ]


def newer_values(fit: Any, table: pd.DataFrame, inputs: list[str]) -> pd.Series | None:
    """The values of the fit's own series that the table holds beyond the fit's last row.

    The table may repeat the rows of the fit. Without any such values, this is None.
    """
    known = [name for name in table if name.casefold() == fit.y.names[0].casefold()]
    if inputs and not known:
        return None
    y = one(table, known[0] if known else None)
    if y.isna().all():
        return None
    y, rows = y.loc[: y.last_valid_index()], len(fit.y)
    if isinstance(y.index, pd.RangeIndex):
        repeats = np.array_equal(y.to_numpy()[:rows], fit.y.column, equal_nan=True)
        newer = y.reset_index(drop=True)[rows * repeats :]
        return newer.set_axis(pd.RangeIndex(rows, rows + len(newer))) if len(newer) else None
    with caught_warnings():  # any about the newer rows come again with the update
        series = as_series(y, "y")
        places = positions_from(series, fit.y)
    old = (places >= 0) & (places < rows)
    revised = np.abs(series.column[old] - fit.y.column[places[old]]) > 0
    if revised.any():
        warn(
            f"The file has other values than the fit at {describe_rows(series.index[old], revised)}"
            ". The fit keeps its own. To use the file's, run forecast on it."
        )
    newer = pd.Series(series.column, series.index, name=y.name)[places >= rows]
    return newer if len(newer) else None
