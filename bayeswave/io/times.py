"""Which columns of a table hold its time, and the index that they make."""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from bayeswave.core.errors import InputError
from bayeswave.core.timeaxis import too_sparse
from bayeswave.core.typing import Array
from bayeswave.io import dates
from bayeswave.io.cells import is_number
from bayeswave.io.layout import TIME_WORDS

_PARTS = ("year|yr|yyyy|jahr", "month|mo|mon|monat", "day|dy|tag", "hour|hr|hh", "minute")


def time_columns(frame: pd.DataFrame) -> list[str]:
    """Dates and their clock; or year, month and so on; or numbers named like a time; or a clock."""
    head = frame.head(50)

    def mostly(name: str, test: Callable[[str], bool]) -> bool:
        return bool(np.mean([test(str(cell).strip()) for cell in head[name]]) > 0.5)

    clock = [name for name in frame if mostly(name, dates.is_clock)][:1]
    for name in frame:
        if mostly(name, dates.is_date):
            timed = any(re.search(r"[1-9]\d?:\d\d|:\d?[1-9]", str(cell)) for cell in head[name])
            return [name] if timed else [name, *clock]
    parts = []
    for pattern in _PARTS:
        if not (found := [name for name in frame if re.fullmatch(pattern, name, re.IGNORECASE)]):
            break
        parts.append(found[0])
    if len(parts) > 1:
        return parts
    for name in frame if frame.shape[1] > 1 else ():
        if TIME_WORDS.fullmatch(name) and name.lower() != "data" and mostly(name, is_number):
            values = pd.to_numeric(frame[name], errors="coerce").dropna()
            # A temperature called T is not a time: times never go back, or only to start again.
            if np.mean(np.diff(values) < 0) < 0.1 or values.is_monotonic_decreasing:
                return [name, *clock]
    return clock


def time_index(
    stamps: pd.DataFrame, as_numbers: Callable[[str], pd.Series], dayfirst: bool | None
) -> pd.Index:
    """The index that the time columns make. Without any, rows are counted."""
    if stamps.shape[1] == 0:
        return pd.RangeIndex(len(stamps))
    name, cells, lone = stamps.columns[0], stamps.iloc[:, 0], stamps.shape[1] == 1
    if (empty := cells.isna() | (cells == "")).any():
        raise InputError(
            f"Line {empty.idxmax()} has no time in column {name!r}. Fill or remove it."
        )
    if isinstance(cells.dtype, pd.PeriodDtype):
        cells = cells.dt.to_timestamp()
    if lone and cells.dtype.kind in "Mm":
        return pd.Index(cells).as_unit("us")

    first = str(cells.iloc[0])
    with_clock = stamps.shape[1] == 2 and dates.is_clock(str(stamps.iloc[0, 1]).strip())
    if not (lone or with_clock or dates.is_date(first)):
        return dates.parse_dates(_joined(stamps).rename(name), dayfirst)
    if is_number(first) and not dates.is_date(first):
        counter = re.fullmatch("(?i)t|index|time", name)
        values = as_numbers(name)
        index = dates.from_numbers(values, dated=not counter or _in_days(values))
        if lone:
            return index
        cells = pd.Series(index, stamps.index)
    if not lone:
        day = cells.astype(str).str.replace(r"[ T]00:00:00(\.0+)?$", "", regex=True)
        hours = stamps.iloc[:, 1].astype(str).str.strip()
        cells = day + " " + hours.str.replace(r"^(\d\d?)(\.0)?$", r"\1:00", regex=True)
    cells = cells if isinstance(cells.iloc[0], str) else cells.astype(str)
    return dates.parse_dates(cells.rename(name), dayfirst)


def in_order(table: pd.DataFrame, lines: pd.Index, timezone: str | None) -> pd.DataFrame:
    """The table in its zone and oldest first. `lines` holds each row's line, for messages."""
    if table.index[0] > table.index[-1]:
        table, lines = table.iloc[::-1], lines[::-1]
    if timezone is not None and isinstance(table.index, pd.DatetimeIndex):
        try:
            if table.index.tz is None:
                table = table.tz_localize(timezone, ambiguous="infer")
            table = table.tz_convert(timezone)
        except (ValueError, KeyError) as error:
            raise InputError(f"The times do not fit timezone={timezone!r}: {error}") from None
    if not table.index.is_monotonic_increasing:
        order = np.argsort(_numbers(table.index), kind="stable")
        table, lines = table.iloc[order], lines[order]
    jumps = np.diff(_numbers(table.index))
    if (jumps > 0).any() and too_sparse(jumps.sum() / np.median(jumps[jumps > 0]), len(table)):
        at = int(np.argmax(jumps))
        stray = at + (at >= len(jumps) / 2)
        raise InputError(
            f"Line {lines[stray]}: the time {table.index[stray]} lies so far from the others that "
            "the series would be nearly all gaps. Correct or remove the stray date."
        )
    return table.rename_axis("time")


def _in_days(values: pd.Series) -> bool:
    """Whether the fractions are whole minutes of a day, and not round decimals."""

    def whole(scale: int, within: float) -> bool:
        return bool((np.abs(values * scale - (values * scale).round()) < within).all())

    return whole(1440, 0.01) and not whole(1000, 1e-4)


def _joined(parts: pd.DataFrame) -> pd.Series:
    """Columns of year, month, and perhaps day, hour and minute, as one text."""
    fields = [cells.astype(str).str.replace(r"\.0$", "", regex=True) for _, cells in parts.items()]
    text = fields[0].str.cat(fields[1:3], "-", na_rep="")
    if len(fields) > 3:
        text += " " + fields[3] + ":" + (fields[4].str.zfill(2) if len(fields) > 4 else "00")
    return text


def _numbers(index: pd.Index) -> Array:
    return index.asi8 if hasattr(index, "asi8") else index.to_numpy()
