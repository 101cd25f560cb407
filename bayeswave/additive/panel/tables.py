"""Reading several series, wide or long, onto one time axis; and each one's covariates."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from bayeswave.core.errors import InputError, warn
from bayeswave.core.process_settings import caught_warnings
from bayeswave.core.typing import SeriesLike
from bayeswave.time.align import like_training, onto, read_together, rows_after
from bayeswave.time.axis import describe_span, extend
from bayeswave.time.series import Series, as_series
from bayeswave.time.tables import PooledSeries, as_pandas, name_of, only_numbers, series_by_name

T = TypeVar("T")
# Fewer values may lie a regular distance apart by chance, and so tell no step of their own.
_VALUES_FOR_A_STEP = 6
_SAME_STEP = "Resample the series to the same stamps, or fit them apart with bw.fit_many."


def for_each(names: Sequence[Any], work: Callable[[int], T]) -> list[T]:
    """`work` for each series by its number. Errors name the series, and warnings come once."""
    found, said = [], dict[type[Warning], dict[Any, str]]()
    for series, name in enumerate(names):
        with caught_warnings() as caught:
            try:
                found.append(work(series))
            except InputError as error:
                if repr(name) in str(error):
                    raise
                raise type(error)(f"For the series {name!r}: {error}") from None
        for kind, text in caught:
            texts = said.setdefault(kind, {})
            texts[name] = f"{texts[name]} {text}" if name in texts else text
    for kind, texts in said.items():
        name, text = next(iter(texts.items()))
        if Counter(texts.values())[text] < len(names):
            text = f"For the series {name!r}: {text}"
            text += f" {len(texts) - 1:,} more series gave warnings." * (len(texts) > 1)
        warn(text, kind)
    return found


def one_of(table: Series, series: int) -> Series:
    """One channel, which messages still call by its name."""
    return replace(table, values=table.values[:, [series]], channels=(table.channels[series],))


def several_series(y: SeriesLike) -> Series | None:
    """`y` over (time, channel), if it holds more than one series."""
    if isinstance(y, Series):
        return y if len(y.channels) > 1 else None
    if isinstance(y, PooledSeries):
        return _on_one_axis(y)
    columns = _columns(y, "y")
    if columns is None or isinstance(columns, Series):
        return columns
    return _on_one_axis(columns) if len(columns) > 1 else None


def as_pooled(y: Series) -> Any:
    """The argument from which `several_series` gets this table, even with only one series."""
    if len(y.channels) > 1:
        return y
    return PooledSeries({y.channels[0]: pd.Series(y.column, y.index)})


def _columns(data: Any, argument: str) -> Any:
    """The series of a table by name, each with its own stamps; or a `Series` on one time axis.

    It is None for what is plainly one series.
    """
    data = as_pandas(data)
    if isinstance(data, Mapping) and all(_has_dates(own) for own in data.values()):
        return {name_of(name): own for name, own in data.items()}
    is_keyed = isinstance(getattr(data, "index", None), pd.MultiIndex)
    if not is_keyed and not isinstance(data, Mapping | xr.Dataset) and np.ndim(data) < 2:
        return None
    if isinstance(getattr(data, "columns", None), pd.MultiIndex):
        data = data.set_axis([name_of(own) for own in data.columns], axis=1)
    with caught_warnings() as caught:
        try:
            table = read_together((argument, data))[0]
        except InputError:
            if isinstance(data, pd.DataFrame | pd.Series) and (groups := _groups(data, argument)):
                return groups
            raise
    assert table is not None
    if len(table.channels) < 2:
        return None
    for kind, text in caught:
        warn(text, kind)
    for series in range(len(table.channels)):
        _require_step(one_of(table, series), table)
    return table


def _has_dates(data: Any) -> bool:
    return isinstance(data, pd.Series) and not isinstance(data.index, pd.RangeIndex)


def _groups(table: Any, argument: str) -> dict[Any, pd.Series] | None:
    """The series of a table that is long, or whose stamps lie on no one calendar."""
    try:
        groups = series_by_name(table, None, is_long=True)
    except InputError:
        return None
    found = {name_of(name): only_numbers(own, argument) for name, own in groups.items()}
    is_sound = all(own.index.is_unique and own.dtype.kind in "fiub" for own in found.values())
    return found if is_sound and len(found) > 1 else None


def _on_one_axis(columns: Mapping[Any, pd.Series]) -> Series:
    """The series that has the most values sets the calendar."""
    observed = {name: own.dropna().rename(name) for name, own in columns.items()}
    for name, own in observed.items():
        if own.empty:
            raise InputError(f"The series {name!r} has no observed value. Leave it out.")
    fullest = max(observed.values(), key=len)
    reference = as_series(fullest, "y")

    def joined(some: Sequence[pd.Series]) -> Series | None:
        with suppress(InputError, TypeError, ValueError):
            table = as_series(pd.concat(some, axis=1, sort=True), "y")
            rows = table.index.get_indexer(reference.index)
            return table if rows.min() >= 0 and (np.diff(rows) == 1).all() else None
        return None

    if (table := joined(list(observed.values()))) is None:
        with caught_warnings():
            others = (own for own in observed.values() if own is not fullest)
            odd = next((own.name for own in others if joined([fullest, own]) is None), None)
        which = "The series have time stamps" if odd is None else f"The series {odd!r} has stamps"
        raise InputError(
            f"{which} that are not on the calendar of {fullest.name!r}, whose step is "
            f"{describe_span(reference.index, 1)}. {_SAME_STEP}"
        )
    for series in range(len(table.channels)):
        _require_step(one_of(table, series), table)
    return table


def _require_step(one: Series, table: Series) -> None:
    """Refuse a series with a coarser calendar of its own, whose values are likely totals."""
    rows = np.flatnonzero(~np.isnan(one.column))
    if not table.stamped or len(rows) < _VALUES_FOR_A_STEP or np.diff(rows).min() < 2:
        return
    with caught_warnings():
        try:
            own = as_series(pd.Series(one.column[rows], table.index[rows]), "y")
        except InputError:
            return
    if len(own) < len(table) / 2 + 1 and np.isnan(own.column).mean() < 0.5:
        raise InputError(
            f"The series {one.channels[0]!r} has a step of {describe_span(own.index, 1)}, and the "
            f"table one of {describe_span(table.index, 1)}. {_SAME_STEP}"
        )


def covariates_by_series(x: Any, y: Series, are_own: bool | None = None) -> list[Any] | None:
    """Each series' own part of `x`; or None if it is common to all of `y`'s series.

    For new rows, `are_own` says which the fit's were.
    """
    x, names = as_pandas(x), [str(name) for name in y.channels]
    if x is None or are_own is False:
        return None
    parts: Mapping[Any, Any] | None
    if isinstance(x, xr.DataArray | xr.Dataset) and "channel" in x.dims:
        parts = {name: x.sel(channel=name, drop=True) for name in x.indexes["channel"]}
    else:
        parts = _parts_of(x, set(names))
    if parts is None:
        return [x] * len(names) if are_own else None
    by_name = {str(name_of(name)): own for name, own in parts.items()}
    if absent := [name for name in names if name not in by_name]:
        raise InputError(f"x has covariates for some series, but none for {absent[0]!r}. Add them.")
    return [by_name[name] for name in names]


def _parts_of(x: Any, names: set[str]) -> Mapping[Any, Any] | None:
    def are_names(labels: Any) -> bool:
        return not names.isdisjoint(str(name_of(label)) for label in labels)

    if isinstance(x, Mapping):
        return x if are_names(x) else None
    if not isinstance(x, pd.DataFrame | pd.Series):
        return None
    if isinstance(x, pd.DataFrame) and isinstance(x.columns, pd.MultiIndex):
        for level in (k for k, own in enumerate(x.columns.levels) if are_names(own)):
            return {name: x.xs(name, axis=1, level=level) for name in x.columns.unique(level)}
    if isinstance(x, pd.DataFrame) and isinstance(x.columns, pd.RangeIndex):
        return None
    with caught_warnings(), suppress(InputError):
        if are_names(groups := series_by_name(x, None)) or are_names(
            groups := series_by_name(x, None, is_long=True)
        ):
            is_wide = isinstance(x, pd.DataFrame) and are_names(x.columns)
            return {name: own.rename("x") if is_wide else own for name, own in groups.items()}
    return None


def read_each(
    read: Callable[[Series, Any], tuple[Series, Series | None]], y: Series, x: Any
) -> tuple[Series, ...]:
    """The covariates, as an estimator's `read` checks them beside each series.

    There are none, or one that is common to all, or one for each series.
    """
    own = x if isinstance(x, tuple) and isinstance(x[0], Series) else covariates_by_series(x, y)
    each = [x] * len(y.channels) if own is None else list(own) * (len(y.channels) // len(own))
    y.require_rows(1, "this")
    found = for_each(y.channels, lambda series: read(one_of(y, series), each[series])[1])
    if found[0] is None:
        return ()
    if own is None or len(own) == 1:
        return (found[0],)
    first = found[0]
    return tuple(for_each(y.channels, lambda k: like_training(_given(found[k]), first)))


def _given(series: Series | None) -> Series:
    assert series is not None
    return series


def table_after(data: Any, argument: str, training: Series) -> Series:
    """The `training`'s series from the row after its last. One that `data` lacks is all gaps."""
    columns = _columns(data, argument)
    if columns is None:
        columns = as_series(data, argument)
    if isinstance(columns, Series):
        table = columns if columns.named else like_training(columns, training)
        columns = {name: one_of(table, k) for k, name in enumerate(table.channels)}
    if unknown := [name for name in columns if name not in training.channels]:
        raise InputError(
            f"{argument} has the series {unknown[0]!r}, which the fit lacks. Leave it out, or fit "
            "all the series afresh."
        )
    found = {}
    for name, own in columns.items():
        if not np.isnan(np.asarray(own.values, dtype=float)).all():
            one = one_of(training, training.channels.index(name))
            found[name] = rows_after(
                own if isinstance(own, Series) else own.dropna(), argument, one
            )
    if not found:
        raise InputError(f"{argument} has no observed value: all are missing.")
    index = extend(training.index, max(map(len, found.values())))
    after = replace(training, values=np.zeros((len(index), 0)), index=index, argument=argument)
    values = np.full((len(index), len(training.channels)), np.nan)
    for name, own in found.items():
        values[:, training.channels.index(name)] = onto(own, after).column
    return replace(after, values=values)
