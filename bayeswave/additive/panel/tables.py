"""Reading the user's tables: several series on one time axis, and their covariates.

A table may be wide, with a column for each series, or long, with a column of keys. It may also be a
dict of series. The series can start and end at different times, but must share one calendar.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeswave.additive.panel.each_series import for_each_series, single_series
from bayeswave.core.errors import InputError, warn
from bayeswave.core.process_settings import caught_warnings
from bayeswave.core.typing import SeriesLike
from bayeswave.time.align import align_to, conform_to_training, read_together, rows_after
from bayeswave.time.axis import describe_span, extend
from bayeswave.time.series import Series, as_series
from bayeswave.time.tables import PooledSeries, as_pandas, join_keys, numeric_column, series_by_name

# A series needs this many values to show a step of its own. Fewer may be evenly spaced by chance.
_VALUES_FOR_A_STEP = 6
_RESAMPLE_REMEDY = "Resample the series to the same stamps, or fit them apart with bw.fit_many."


def read_panel(y: SeriesLike) -> Series | None:
    """Read `y` as a table over (time, channel), or return None if it is a single series.

    A `PooledSeries` is read as a table even if it holds only one.
    """
    if isinstance(y, Series):
        return y if len(y.channels) > 1 else None
    if isinstance(y, PooledSeries):
        return _on_one_axis(y)
    columns = _read_columns(y, "y")
    if columns is None or isinstance(columns, Series):
        return columns
    return _on_one_axis(columns) if len(columns) > 1 else None


def as_panel_argument(y: Series) -> Any:
    """A table in a form that an estimator fits as a panel, even if it has only one series."""
    if len(y.channels) > 1:
        return y
    return PooledSeries({y.channels[0]: pd.Series(y.column, y.index)})


def _read_columns(data: Any, argument: str) -> Any:
    """Read the series in some `data`, which messages call by the name of their `argument`.

    The result is a `Series` if they already lie on one time axis, and otherwise a dict of pandas
    series by name, each with its own stamps. It is None if the data are plainly a single series.
    """
    data = as_pandas(data)
    if isinstance(data, Mapping) and all(map(_has_stamps, data.values())):
        return {join_keys(key): column for key, column in data.items()}
    has_keys = isinstance(getattr(data, "index", None), pd.MultiIndex)
    if not has_keys and not isinstance(data, Mapping | xr.Dataset) and np.ndim(data) < 2:
        return None
    if isinstance(getattr(data, "columns", None), pd.MultiIndex):
        data = data.set_axis([join_keys(key) for key in data.columns], axis=1)

    # Warnings are held back, since a single series will be read again and give them then.
    with caught_warnings() as caught:
        try:
            table = read_together((argument, data))[0]
        except InputError:
            is_pandas = isinstance(data, pd.DataFrame | pd.Series)
            columns = _split_table(data, argument) if is_pandas else None
            if columns is None:
                raise
            return columns
    assert table is not None
    if len(table.channels) < 2:
        return None
    for category, text in caught:
        warn(text, category)
    _require_same_step(table)
    return table


def _has_stamps(data: Any) -> bool:
    return isinstance(data, pd.Series) and not isinstance(data.index, pd.RangeIndex)


def _split_table(table: Any, argument: str) -> dict[Any, pd.Series] | None:
    """The series by name in a table that is long, or whose stamps lie on no single calendar.

    The result is None unless there are several, each of them numeric and without repeated stamps.
    """
    try:
        groups = series_by_name(table, None, is_long=True)
    except InputError:
        return None
    columns = {join_keys(key): numeric_column(group, argument) for key, group in groups.items()}
    are_valid = all(
        column.index.is_unique and column.dtype.kind in "fiub" for column in columns.values()
    )
    return columns if are_valid and len(columns) > 1 else None


def _on_one_axis(columns: Mapping[Any, pd.Series]) -> Series:
    """Join series that have their own stamps, on the calendar of the one with the most values."""
    observed = {name: column.dropna().rename(name) for name, column in columns.items()}
    for name, column in observed.items():
        if column.empty:
            raise InputError(f"The series {name!r} has no observed value. Leave it out.")
    fullest = max(observed.values(), key=len)
    calendar = as_series(fullest, "y").index

    table = _joined(list(observed.values()), calendar)
    if table is None:
        culprit = "The series have time stamps"
        with caught_warnings():
            for column in observed.values():
                if column is not fullest and _joined([fullest, column], calendar) is None:
                    culprit = f"The series {column.name!r} has stamps"
                    break
        raise InputError(
            f"{culprit} that are not on the calendar of {fullest.name!r}, whose step is "
            f"{describe_span(calendar, 1)}. {_RESAMPLE_REMEDY}"
        )
    _require_same_step(table)
    return table


def _joined(columns: Sequence[pd.Series], calendar: pd.Index) -> Series | None:
    """The columns as one table, or None unless the `calendar`'s stamps are adjacent rows of it."""
    with suppress(InputError, TypeError, ValueError):
        table = as_series(pd.concat(columns, axis=1, sort=True), "y")
        rows = table.index.get_indexer(calendar)
        if rows.min() >= 0 and (np.diff(rows) == 1).all():
            return table
    return None


def _require_same_step(table: Series) -> None:
    """Refuse a series that has a coarser calendar than the table, such as months among days.

    Its values are probably totals over the longer step, and not single rows with gaps between.
    """
    for series, name in enumerate(table.channels):
        calendar = _coarser_calendar(single_series(table, series))
        if calendar is not None:
            raise InputError(
                f"The series {name!r} has a step of {describe_span(calendar, 1)}, and the "
                f"table one of {describe_span(table.index, 1)}. {_RESAMPLE_REMEDY}"
            )


def _coarser_calendar(y: Series) -> pd.Index | None:
    """The regular calendar of a series' observed values, if it is coarser than the series' index.

    It counts if it has at most about half as many rows, and the values fill over half of them.
    """
    rows = np.flatnonzero(~np.isnan(y.column))
    if not y.stamped or len(rows) < _VALUES_FOR_A_STEP or np.diff(rows).min() < 2:
        return None
    with caught_warnings():
        try:
            alone = as_series(pd.Series(y.column[rows], y.index[rows]), "y")
        except InputError:
            return None
    is_coarser = len(alone) < len(y) / 2 + 1 and np.isnan(alone.column).mean() < 0.5
    return alone.index if is_coarser else None


def covariates_by_series(x: Any, y: Series, are_own: bool | None = None) -> list[Any] | None:
    """Split the user's `x` into one part for each of `y`'s series, or return None if it is common.

    `x` counts as split by series if its keys, columns or `channel` name any series. For rows after
    a fit, `are_own` says whether each series had its own covariates there. If so, an `x` that names
    no series is given to each. If not, `x` is never split.
    """
    x = as_pandas(x)
    names = [str(name) for name in y.channels]
    if x is None or are_own is False:
        return None
    parts: Mapping[Any, Any] | None
    if isinstance(x, xr.DataArray | xr.Dataset) and "channel" in x.dims:
        parts = {name: x.sel(channel=name, drop=True) for name in x.indexes["channel"]}
    else:
        parts = _split_by_name(x, set(names))
    if parts is None:
        return [x] * len(names) if are_own else None
    by_name = {str(join_keys(key)): part for key, part in parts.items()}
    if absent := [name for name in names if name not in by_name]:
        raise InputError(f"x has covariates for some series, but none for {absent[0]!r}. Add them.")
    return [by_name[name] for name in names]


def _split_by_name(x: Any, names: set[str]) -> Mapping[Any, Any] | None:
    """The parts of a dict or a pandas table, if it is keyed by any of the series' `names`."""

    def names_a_series(labels: Any) -> bool:
        return not names.isdisjoint(str(join_keys(label)) for label in labels)

    if isinstance(x, Mapping):
        return x if names_a_series(x) else None
    if not isinstance(x, pd.DataFrame | pd.Series):
        return None
    if isinstance(x, pd.DataFrame) and isinstance(x.columns, pd.MultiIndex):
        for level, labels in enumerate(x.columns.levels):
            if names_a_series(labels):
                return {name: x.xs(name, axis=1, level=level) for name in x.columns.unique(level)}
    if isinstance(x, pd.DataFrame) and isinstance(x.columns, pd.RangeIndex):
        return None  # default column numbers are no names, even if the series are numbered too
    with caught_warnings(), suppress(InputError):
        for is_long in (False, True):
            groups = series_by_name(x, None, is_long=is_long)
            if not names_a_series(groups):
                continue
            if isinstance(x, pd.DataFrame) and names_a_series(x.columns):
                # A wide table holds one covariate, which needs the same name in every series.
                return {name: column.rename("x") for name, column in groups.items()}
            return groups
    return None


def read_panel_covariates(
    read: Callable[[Series, Any], tuple[Series, Series | None]], y: Series, x: Any
) -> tuple[Series, ...]:
    """Read and check the covariates of a panel, by an estimator's `read` of each series with its x.

    The result is empty without covariates. Otherwise it holds one table that is common to all
    series, or one for each, all with the same columns. `x` may itself be such a tuple.
    """
    count = len(y.channels)
    is_already_read = isinstance(x, tuple) and len(x) > 0 and isinstance(x[0], Series)
    parts = x if is_already_read else covariates_by_series(x, y)
    if parts is None:
        parts = [x]
    is_common = len(parts) == 1
    x_of_each = list(parts) * (count // len(parts))
    y.require_rows(1, "this")

    def read_covariates(series: int) -> Any:
        _, covariates = read(single_series(y, series), x_of_each[series])
        return covariates

    tables = for_each_series(y.channels, read_covariates)
    first = tables[0]
    if first is None:
        return ()
    if is_common:
        return (first,)
    return tuple(
        for_each_series(y.channels, lambda series: conform_to_training(tables[series], first))
    )


def table_after(data: Any, argument: str, training: Series) -> Series:
    """Read later values of the `training` table's series, from the row after its last.

    The result has all the training's channels. A series that `data` lacks is all gaps.
    """
    columns = _read_columns(data, argument)
    if columns is None:
        columns = as_series(data, argument)
    if isinstance(columns, Series):
        table = columns if columns.named else conform_to_training(columns, training)
        columns = {name: single_series(table, k) for k, name in enumerate(table.channels)}
    if unknown := [name for name in columns if name not in training.channels]:
        raise InputError(
            f"{argument} has the series {unknown[0]!r}, which the fit lacks. Leave it out, or fit "
            "all the series afresh."
        )

    continuations: dict[int, Series] = {}
    for name, column in columns.items():
        if np.isnan(np.asarray(column.values, dtype=float)).all():
            continue
        if not isinstance(column, Series):
            column = column.dropna()
        series = training.channels.index(name)
        continuations[series] = rows_after(column, argument, single_series(training, series))
    if not continuations:
        raise InputError(f"{argument} has no observed value: all are missing.")

    index = extend(training.index, max(map(len, continuations.values())))
    empty = replace(training, values=np.zeros((len(index), 0)), index=index, argument=argument)
    values = np.full((len(index), len(training.channels)), np.nan)
    for series, continuation in continuations.items():
        values[:, series] = align_to(continuation, empty).column
    return replace(empty, values=values)
