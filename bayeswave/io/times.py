"""The time index of a file's table: found or as the user names it, and put in order."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
import pandas as pd

from bayeswave.core.errors import InputError, warn
from bayeswave.core.typing import Array
from bayeswave.io import doubts
from bayeswave.time.axis import too_sparse
from bayeswave.time.calendars import filled_share
from bayeswave.time.parsing.date_forms import from_format
from bayeswave.time.parsing.date_parts import TIME_WORDS
from bayeswave.time.parsing.time_columns import TimeColumns
from bayeswave.time.tables import id_column


def time_index(
    frame: pd.DataFrame,
    given: list[str],
    numbers: Callable[[str], pd.Series],
    dayfirst: bool | None,
    date_format: str | None,
) -> tuple[list[str], pd.Index, str]:
    """The columns that hold the time, the index that they make, and why they were chosen."""
    if date_format is not None:
        names = given or _columns_in_format(frame, date_format)
        return (
            names,
            from_format(_joined(frame[names]), date_format),
            f"date_format={date_format!r} was given",
        )
    columns = TimeColumns(frame[given] if given else frame, dayfirst, numbers, bool(given))
    readings = columns.readings()
    if given and (not readings or len(readings[0].columns) < len(given)):
        row = " ".join(str(cell) for cell in frame[given].iloc[0])
        raise InputError(
            f"{columns.unread() or ''} The time in {given}, such as {row!r} on line "
            f"{frame.index[0]}, is in no known form. Give it in date_format= "
            "(--date-format).".strip()
        )
    if not readings:
        if doubt := columns.unread():
            warn(
                f"{doubt} Rows are counted, in the order of the file. Set time= and date_format= "
                "(--time, --date-format), or time=False (--time none) to confirm."
            )
        return (
            [],
            pd.RangeIndex(len(frame)),
            doubt or "no column holds dates, or is named like a time",
        )
    best = doubts.unscrambled(readings[0]) if dayfirst is None else readings[0]
    if doubts.is_typical_year(best.index):
        why = (
            f"The dates in {list(best.columns)} are a typical year, of months from different years."
        )
        warn(
            f"{why} Rows are counted, in the order of the file. Set time=False (--time none) to "
            "confirm."
        )
        return [], pd.RangeIndex(len(frame)), why
    if "first" in best.form and best.reversals and best.distinct == 1:
        warn(
            f"Read as {best.form}, the rows are out of order {best.reversals:,} times, and "
            "have been sorted. If the file was in order, check its days and months."
        )
    if (
        best.distinct < 0.5
        and id_column(frame.drop(columns=list(best.columns)).set_axis(best.index)) is None
    ):
        warn(
            f"Most stamps in {list(best.columns)} repeat. If the time has further parts, or is in "
            "another column, name them in time= (--time)."
        )
    if best.remark:
        warn(best.remark)
    if (
        best.guessed
        and len(best.columns) > 1
        and not given
        and not all(c.startswith("column") for c in best.columns)
    ):
        warn(
            f"By their values, the columns {list(best.columns)} are read as {best.form}. If that "
            "is wrong, name the time in time= (--time)."
        )
    return list(best.columns), best.index, "; rather than ".join(map(str, [best, *readings[1:4]]))


def _columns_in_format(frame: pd.DataFrame, date_format: str) -> list[str]:
    """The first neighbouring columns whose first row fits. Failing that, the likeliest one."""
    names = sorted(frame, key=lambda name: not TIME_WORDS.fullmatch(name))
    for name in names:
        for count in range(1, len(date_format.split()) + 1):
            start = list(frame).index(name)
            columns = list(frame)[start : start + count]
            with suppress(InputError):
                from_format(_joined(frame[columns].head(1)), date_format)
                return columns
    return names[:1]


def _joined(parts: pd.DataFrame) -> pd.Series:
    """The cells of each row as one text."""
    fields = [
        cells.astype(str).str.strip().str.replace(r"(?<=\d)e0$", "", regex=True)
        for _, cells in parts.items()
    ]
    return fields[0].str.cat(fields[1:], " ") if len(fields) > 1 else fields[0]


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
    sparse = (jumps > 0).any() and too_sparse(jumps.sum() / np.median(jumps[jumps > 0]), len(table))
    if sparse and filled_share(table.index) < 0.5:  # short sessions may fill a timetable
        at = int(np.argmax(jumps))
        stray = at + (at >= len(jumps) / 2)
        raise InputError(
            f"Line {lines[stray]}: the time {table.index[stray]} lies so far from the others that "
            "the series would be nearly all gaps. Correct or remove the stray date."
        )
    return table.rename_axis("time")


def _numbers(index: pd.Index) -> Array:
    return index.asi8 if hasattr(index, "asi8") else index.to_numpy()
