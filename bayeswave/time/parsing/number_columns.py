"""Whether a column of numbers is a time by itself: years, compact dates, Unix times or a count.

Most columns of numbers are data, so the evidence that is needed depends on the column's name. One
that is named like a time need only run one way. Any other must also look like dates, and its
reading is marked as guessed.
"""

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from bayeswave.core.errors import InputError
from bayeswave.time.parsing import dates
from bayeswave.time.parsing.date_forms import PREVIEW_ROWS, TimeReading
from bayeswave.time.parsing.date_parts import (
    ANY_NAME,
    IDENTIFIERS,
    MONTH_PART,
    TIME_PARTS,
    TIME_WORDS,
    YEAR_NAMES,
)
from bayeswave.time.parsing.number_dates import number_reading, year_dot_month

# Numbers in a column whose name tells nothing can be years only from here on.
_FIRST_YEAR = 1500
# They can be decimal years only up to here.
_LAST_YEAR = 2100
# Four-digit numbers that span this many or more count something other than years, unless the
# column's name leaves no doubt.
_MAX_YEARS_SPANNED = 400
# Years that are only guessed must be in one of this many columns at the left of the table.
_LEADING_COLUMNS = 3
# A time may step backwards in less than this share of the rows, where another series begins.
_MAX_RESTART_SHARE = 0.1
# In the years of many short series, more than this share of the steps is the usual one.
_MIN_USUAL_STEP_SHARE = 0.6


def from_number_column(
    frame: pd.DataFrame, name: str, numbers: Callable[[str], pd.Series] | None, given: bool
) -> TimeReading | None:
    """Read the column `name` as a time, or return None if it seems to be data.

    `numbers` converts a column to numbers by the file's own decimal mark. `given` says that the
    user named the column as the time.
    """
    named_year = bool(re.fullmatch(YEAR_NAMES, name.strip("# "), re.IGNORECASE))
    # "Data" is a date in Italian and Portuguese, but over numbers it is more likely to be English.
    named_time = bool(TIME_WORDS.fullmatch(name.strip("<>"))) and name.lower() != "data"
    named = named_year or named_time
    preview = frame[name].head(PREVIEW_ROWS).astype(str).str.replace(r"[,\s年]", "", regex=True)
    preview = pd.to_numeric(preview, errors="coerce")
    if preview.notna().mean() <= 0.5 or (frame.shape[1] == 1 and not given):
        return None
    if not (named or given):
        return _guess_from_values(frame, name) if preview.min() >= _FIRST_YEAR else None

    values = _to_numeric(frame[name])
    if values.dtype.kind not in "iu" and numbers is not None:
        values = numbers(name).rename(name)
    if named_year and values.between(0, 99).all() and any(map(MONTH_PART.is_named, frame)):
        values = values.astype(int).map(lambda year: dates.full_year(f"{year:02}"))
    # Under these names, the numbers often just count steps or seconds.
    may_count = bool(re.fullmatch("(?i)t|index|time", name))
    dated = _date_reading(
        values,
        serial=not may_count or _has_minute_fractions(values),
        surely_time=named and not may_count,
    )
    is_compact = named and dated is not None and dated.form.startswith("YYYYMM")
    if not (given or is_compact or _runs_one_way(values) or (named_year and _is_panel(values))):
        return None
    require_filled(values)
    return dated or _plain_reading(frame, name, values)


def require_filled(cells: pd.Series) -> None:
    """Refuse a time column with an empty cell."""
    empty = cells.isna() | (cells == "")
    if empty.any():
        raise InputError(
            f"Line {empty.idxmax()} has no time in column {cells.name!r}. Fill or remove it. "
            "To count rows instead, set time=False (--time none)."
        )


def _plain_reading(frame: pd.DataFrame, name: str, values: pd.Series) -> TimeReading | None:
    """Read a time column that holds no dates: as plain numbers, or as days that hours refine."""
    index = pd.Index(values.astype("int64") if (values % 1 == 0).all() else values)
    if index.is_unique or not _has_other_parts(frame, name):
        return TimeReading((name,), index, "numbers", "exact")
    if re.fullmatch("(?i)day|doy|tag", name) and index.is_monotonic_increasing:
        return TimeReading((name,), pd.to_timedelta(index, unit="D").as_unit("us"), "days", "day")
    return None  # such as months and days without a year


def _guess_from_values(frame: pd.DataFrame, name: str) -> TimeReading | None:
    """Guess whether a column whose name tells nothing holds dates or decimal years."""
    values = _to_numeric(frame[name])
    if len(values) < 2 or values.isna().any() or not _runs_one_way(values):
        return None
    dated = _date_reading(values, serial=False, surely_time=False)
    if dated is None:
        # Decimal years are guessed only in the first column of a file without a header.
        in_range = values.between(_FIRST_YEAR, _LAST_YEAR).all()
        if name == "column1" and in_range and 0 < values.diff().abs().median() <= 1:
            return TimeReading((name,), pd.Index(values), "decimal years", "exact", guessed=True)
        return None
    # Four digits are common in data, so years must also stand where a time column would.
    is_leading = list(frame).index(name) < _LEADING_COLUMNS
    if dated.span == "year" and (not is_leading or IDENTIFIERS.search(name)):
        return None
    return replace(dated, guessed=True)


def _date_reading(values: pd.Series, serial: bool, surely_time: bool) -> TimeReading | None:
    """Read numbers as dates in any form of number_dates.py, or return None."""
    years = surely_time or values.max() - values.min() < _MAX_YEARS_SPANNED
    return number_reading(values.dropna(), serial=serial, years=years) or year_dot_month(values)


def _to_numeric(cells: pd.Series) -> pd.Series:
    """Convert cells to numbers. Integers stay integers, since a double would round nanoseconds."""
    if isinstance(cells.iloc[0], str):
        cells = cells.str.rstrip("年")  # the mark of a year in Chinese and Japanese
    return pd.to_numeric(cells, errors="coerce")


def _runs_one_way(values: pd.Series) -> bool:
    """Whether values never rise, or seldom fall. That tells a time from a temperature called T."""
    steps = np.diff(values.dropna())
    return bool((steps <= 0).all() or np.mean(steps < 0) < _MAX_RESTART_SHARE)


def _is_panel(values: pd.Series) -> bool:
    """Whether values mostly rise by one step, as the years of many short series do."""
    steps = np.diff(values.dropna())
    usual = np.median(steps)
    return bool(usual > 0 and np.mean(steps == usual) > _MIN_USUAL_STEP_SHARE)


def _has_other_parts(frame: pd.DataFrame, name: str) -> bool:
    """Whether columns named as parts of a time tell some of this column's repeats apart."""
    parts = [part for part in TIME_PARTS if part.name_pattern != ANY_NAME]
    others = [
        other for other in frame if other != name and any(part.is_named(other) for part in parts)
    ]
    return len(frame[[name, *others]].drop_duplicates()) > frame[name].nunique()


def _has_minute_fractions(values: pd.Series) -> bool:
    """Whether the fractions are whole minutes of a day, as in a spreadsheet's date and time.

    Fractions with at most three decimals do not count, since a plain number has those too.
    """

    def is_whole(numbers: pd.Series, tolerance: float) -> bool:
        return bool((np.abs(numbers - numbers.round()) < tolerance).all())

    return is_whole(values * (24 * 60), 0.01) and not is_whole(values * 1000, 1e-4)
