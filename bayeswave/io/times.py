"""Making the time index of a file's table, and sorting the table by it.

`bayeswave.time.parsing` proposes and ranks the ways to read a time from the columns. This module
applies the user's options, takes the best reading, and warns if it is doubtful.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayeswave.core.errors import InputError, warn
from bayeswave.core.typing import Array
from bayeswave.io.date_checks import is_typical_year, undo_day_month_swap
from bayeswave.time.axis import too_sparse
from bayeswave.time.calendars import filled_share
from bayeswave.time.parsing.date_forms import TimeReading, from_format
from bayeswave.time.parsing.date_parts import TIME_WORDS
from bayeswave.time.parsing.time_columns import TimeColumns
from bayeswave.time.tables import id_column

# The explanation of the chosen time names up to this many readings that were rejected.
_MAX_ALTERNATIVES = 3


@dataclass(frozen=True, eq=False)
class ChosenTime:
    """A table's time `index`, the `columns` that it was made from, and the `reason` for them."""

    columns: list[str]
    index: pd.Index
    reason: str


def counted_rows(frame: pd.DataFrame, reason: str) -> ChosenTime:
    """Number the rows from 0, for a table that has no usable time."""
    return ChosenTime([], pd.RangeIndex(len(frame)), reason)


def find_time_index(
    frame: pd.DataFrame,
    given: list[str],
    as_numbers: Callable[[str], pd.Series],
    dayfirst: bool | None,
    date_format: str | None,
) -> ChosenTime:
    """Make the time index of a table of cells, or count its rows if it has no time.

    Parameters
    ----------
    frame
        The cells. The index holds line numbers.
    given
        The columns that the user named as the time. If there are none, all columns are considered.
    as_numbers
        A function that converts the column of a given name to numbers.
    dayfirst, date_format
        The options of `read_series`.
    """
    if date_format is not None:
        names = given or _columns_in_format(frame, date_format)
        index = from_format(_join_cells(frame[names]), date_format)
        return ChosenTime(names, index, f"date_format={date_format!r} was given")

    candidates = TimeColumns(frame[given] if given else frame, dayfirst, as_numbers, bool(given))
    readings = candidates.readings()
    if given and (not readings or len(readings[0].columns) < len(given)):
        example = " ".join(str(cell) for cell in frame[given].iloc[0])
        raise InputError(
            f"{candidates.explain_unread() or ''} The time in {given}, such as {example!r} on line "
            f"{frame.index[0]}, is in no known form. Give it in date_format= "
            "(--date-format).".strip()
        )
    if not readings:
        doubt = candidates.explain_unread()
        if doubt:
            warn(
                f"{doubt} Rows are counted, in the order of the file. Set time= and date_format= "
                "(--time, --date-format), or time=False (--time none) to confirm."
            )
        return counted_rows(frame, doubt or "no column holds dates, or is named like a time")

    best, *alternatives = readings
    if dayfirst is None:
        best = undo_day_month_swap(best)
    if is_typical_year(best.index):
        reason = (
            f"The dates in {list(best.columns)} are a typical year, of months from different years."
        )
        warn(
            f"{reason} Rows are counted, in the order of the file. Set time=False (--time none) to "
            "confirm."
        )
        return counted_rows(frame, reason)
    _warn_if_doubtful(best, frame, is_given=bool(given))
    reason = "; rather than ".join(map(str, [best, *alternatives[:_MAX_ALTERNATIVES]]))
    return ChosenTime(list(best.columns), best.index, reason)


def _warn_if_doubtful(reading: TimeReading, frame: pd.DataFrame, is_given: bool) -> None:
    """Warn if the stamps are out of order or mostly repeat, or if their columns were guessed."""
    columns = list(reading.columns)
    # The form says, for example, "day first" if the order of the date's parts had to be chosen.
    if "first" in reading.form and reading.reversals and reading.distinct_share == 1:
        warn(
            f"Read as {reading.form}, the rows are out of order {reading.reversals:,} times, and "
            "have been sorted. If the file was in order, check its days and months."
        )
    if reading.distinct_share < 0.5:
        # Stamps rightly repeat in a table of several series, which some column then identifies.
        other_columns = frame.drop(columns=columns).set_axis(reading.index)
        if id_column(other_columns) is None:
            warn(
                f"Most stamps in {columns} repeat. If the time has further parts, or is in "
                "another column, name them in time= (--time)."
            )
    if reading.remark:
        warn(reading.remark)
    is_guessed_from_parts = reading.guessed and len(columns) > 1 and not is_given
    if is_guessed_from_parts and not all(name.startswith("column") for name in columns):
        warn(
            f"By their values, the columns {columns} are read as {reading.form}. If that "
            "is wrong, name the time in time= (--time)."
        )


def _columns_in_format(frame: pd.DataFrame, date_format: str) -> list[str]:
    """Find neighbouring columns whose first row fits the format.

    Columns that are named like a time are tried first. If nothing fits, the result is the first
    column tried, so that parsing it gives the user an error.
    """
    names = list(frame)
    time_words_first = sorted(names, key=lambda name: not TIME_WORDS.fullmatch(name))
    for name in time_words_first:
        start = names.index(name)
        for count in range(1, len(date_format.split()) + 1):
            columns = names[start : start + count]
            with suppress(InputError):
                from_format(_join_cells(frame[columns].head(1)), date_format)
                return columns
    return time_words_first[:1]


def _join_cells(parts: pd.DataFrame) -> pd.Series:
    """Join the cells of each row with spaces, without the "e0" that `cells.as_text` appends."""
    first, *others = (
        cells.astype(str).str.strip().str.replace(r"(?<=\d)e0$", "", regex=True)
        for _, cells in parts.items()
    )
    return first.str.cat(others, " ") if others else first


def in_time_order(table: pd.DataFrame, lines: pd.Index, timezone: str | None) -> pd.DataFrame:
    """Sort the table with its oldest row first, in the time zone if one is given.

    `lines` holds the line number of each row, for messages.
    """
    # This comes first because the hour that repeats when clocks go back is inferred from the order.
    if table.index[0] > table.index[-1]:
        table = table.iloc[::-1]
        lines = lines[::-1]
    if timezone is not None and isinstance(table.index, pd.DatetimeIndex):
        try:
            if table.index.tz is None:
                table = table.tz_localize(timezone, ambiguous="infer")
            table = table.tz_convert(timezone)
        except (ValueError, KeyError) as error:
            raise InputError(f"The times do not fit timezone={timezone!r}: {error}") from None
    if not table.index.is_monotonic_increasing:
        order = np.argsort(_as_numbers(table.index), kind="stable")
        table = table.iloc[order]
        lines = lines[order]
    _check_no_stray_stamp(table.index, lines)
    return table.rename_axis("time")


def _check_no_stray_stamp(index: pd.Index, lines: pd.Index) -> None:
    """Refuse a sorted index that would be nearly all gaps at its median step."""
    steps = np.diff(_as_numbers(index))
    if not (steps > 0).any():
        return
    regular_length = steps.sum() / np.median(steps[steps > 0])
    # Short sessions far apart are sparse too, but they fill most of their own calendar.
    if too_sparse(regular_length, len(index)) and filled_share(index) < 0.5:
        longest = int(np.argmax(steps))
        # The stray stamp is on that side of the longest step which has fewer rows.
        stray = longest + 1 if longest >= len(steps) / 2 else longest
        raise InputError(
            f"Line {lines[stray]}: the time {index[stray]} lies so far from the others that "
            "the series would be nearly all gaps. Correct or remove the stray date."
        )


def _as_numbers(index: pd.Index) -> Array:
    """Return an index as an array of numbers. Dates become counts of their unit."""
    return index.asi8 if hasattr(index, "asi8") else index.to_numpy()
