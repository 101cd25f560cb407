"""Reshaping tables that do not have one row for each time step.

Time may run across the columns, or down the years and across their months. Rows for whole years may
also be mixed in with those for months.
"""

import re
from collections.abc import Collection
from itertools import pairwise

import numpy as np
import pandas as pd

from bayeswave.core.errors import warn
from bayeswave.io.cells import is_missing, is_number
from bayeswave.io.grid import Grid, count_filled, padded
from bayeswave.time.parsing import dates
from bayeswave.time.parsing.date_parts import YEAR_NAMES

# A year from 1500 to 2199.
_YEAR = re.compile(r"(1[5-9]|2[01])\d\d")
# A year as a column's name, such as "1990", "X1990" or the World Bank's "1990 [YR1990]".
_YEAR_HEADING = re.compile(r"(?:[XYF]|YR)?(\d{4})(?: \[YR\d{4}\])?")
# A month from 01 to 13, written like "M07" or "202107".
_MONTH_UP_TO_13 = r"(M|19\d\d|20\d\d)(0[1-9]|1[0-3])"
_WEEK = r"\d{4}-?W\d\d"
# The periods that an agency may list in one column, from the longest to the shortest.
_PERIODS = ("year", "quarter", "month")

# A header of times is sought in this many first rows.
_SEARCHED_ROWS = 50
# A header needs at least this many times for the table to be transposed.
_MIN_TIMES_ACROSS = 4
# From its first time to its last, at least this share of a header's filled cells must be times.
_MIN_TIME_SHARE = 0.9
# In a column of years, more than this share of the cells are years. The rest may be notes.
_MIN_YEAR_SHARE = 0.8
# Mixed frequencies are sought in this many rows at each end, before the whole column is parsed.
_END_ROWS = 400


def transpose_if_wide(grid: Grid) -> Grid | None:
    """Transpose a grid whose time runs across its columns. Any other grid gives None.

    The first row of the result is its header: "time", and then the label of each series.
    """
    for i, row in enumerate(grid[:_SEARCHED_ROWS]):
        times = _times_across(row)
        if times:
            transposed = _transpose(row, times, grid[i + 1 :])
            if transposed is not None:
                return transposed
        if row and dates.is_date(row[0]) and any(row[1:]):  # time runs down the first column
            return None
    return None


def _transpose(header: list[str], times: dict[int, str], below: Grid) -> Grid | None:
    """Transpose the rows below a header of `times`, or return None unless they are named series."""
    invalid = _invalid_time_columns(header, times)
    label_width = min(*times, *invalid)
    series = [padded(row, len(header)) for row in below]
    series = [row for row in series if any(is_number(row[j]) for j in times)]
    if not series or any(dates.is_date(row[0]) for row in series):
        return None
    # A number in the first column may be a series' code, but only if a name follows it.
    has_name_after_code = any(map(str.isalpha, "".join(series[0][1:label_width])))
    if any(is_number(row[0]) for row in series) and not has_name_after_code:
        return None

    lost = [header[j] for j in invalid if any(is_number(row[j]) for row in series)]
    if lost:
        warn(f"The column {lost[0]!r} is no real date. It is left out.")
    names = [" ".join(filter(None, row[:label_width])) for row in series]
    transposed = [["time", *names]]
    for j, time in times.items():
        transposed.append([time, *(row[j] for row in series)])
    return transposed


def _times_across(row: list[str]) -> dict[int, str]:
    """Return the dates or years that follow a row's first cell, by column.

    The result is empty unless the row looks like a header: it has several times with little else
    between them, and no number after them.
    """
    times = {j: cell for j, cell in enumerate(row) if j > 0 and dates.is_date(cell)}
    if len(times) < _MIN_TIMES_ACROSS:
        times = _years_across(row)
    if len(times) < _MIN_TIMES_ACROSS:
        return {}
    first = min(times)
    last = max(times)
    invalid_count = sum(first < j < last for j in _invalid_time_columns(row, times))
    cell_count = count_filled(row[first : last + 1]) - invalid_count
    if len(times) < _MIN_TIME_SHARE * cell_count or any(map(is_number, row[last + 1 :])):
        return {}
    return times


def _years_across(row: list[str]) -> dict[int, str]:
    """Return the years that follow a row's first cell, by column, if they form a sequence.

    Values such as 1850 and 2010 could be data. So the years must be consecutive, or rise by 5 or by
    10. After a label they may also rise by 1 with some gaps of up to 10.
    """
    years = {}
    for j, cell in enumerate(row[1:], 1):
        match = _YEAR_HEADING.fullmatch(cell)
        if match:
            years[j] = match[1]
    steps = {int(b) - int(a) for a, b in pairwise(years.values())}
    is_regular = steps in ({1}, {-1}, {5}, {10})
    is_annual_with_gaps = (
        1 in steps and min(steps) > 0 and max(steps) <= 10 and not is_number(row[0])
    )
    if (is_regular or is_annual_with_gaps) and all(map(_YEAR.fullmatch, years.values())):
        return years
    return {}


def _invalid_time_columns(row: list[str], times: Collection[int]) -> list[int]:
    """List the columns whose cell is written like the `times` but is none, such as a week 99."""

    def form(cell: str) -> str:
        return re.sub(r"\d", "0", cell)

    time_form = form(row[min(times)])
    if time_form.isdecimal():  # any number of that length would match
        return []
    return [j for j in range(1, len(row)) if j not in times and form(row[j]) == time_form]


def stack_months(frame: pd.DataFrame) -> pd.DataFrame | None:
    """Turn a table of years by months, or by quarters, into one with a row for each of its cells.

    Any other table gives None. The result has the columns "time", any labels, and "value"; or a
    column for each series, if the labels identify several. Its index holds line numbers.
    """
    names = list(frame)
    is_unnamed = all(re.fullmatch(r"column\d+", name) for name in names)
    months = _month_columns(names)
    if not months and is_unnamed and len(names) in (13, 14):  # the 14th would be an annual total
        months = {month: names[month] for month in range(1, 13)}
    if not months:
        return None
    leading = names[: min(map(names.index, months.values()))]
    year = _year_column(frame, leading)
    if year is None:
        return None

    rows = frame[_is_year(frame[year])]
    if is_unnamed:
        # A first line that stops before February is a title, such as the range of the years.
        february = rows[months[2]]
        has_february = february.notna() & (february != "")
        rows = rows[has_february | (rows.index != rows.index[0])]
        if not (np.diff(rows[year].astype(int)) == 1).all():
            return None
        warn(
            "The file has no header, and is read as a year and its twelve months on each line. If "
            "these are twelve series, name the time in time= (--time column1)."
        )
    labels = [name for name in leading if name != year and rows[name].nunique() > 1]
    stacked = _melt_months(rows, year, labels, months)
    if labels:
        stacked = _one_column_per_series(stacked, labels)
    return _drop_trailing_gaps(stacked)


def _month_columns(names: list[str]) -> dict[int, str]:
    """Return the columns of all twelve months, or all four quarters, by the month that each begins.

    The result is empty if the names hold no such complete set.
    """
    every_month = list(range(1, 13))
    for month_of, expected in (
        (dates.month_number, every_month),
        (_numbered_month, every_month),
        (_first_month_of_quarter, [1, 4, 7, 10]),
    ):
        columns = {}
        for name in names:
            month = month_of(name)
            if month:
                columns[month] = name
        if sorted(columns) == expected:
            return columns
    return {}


def _numbered_month(name: str) -> int | None:
    """Read a name such as "7" or "M07". The Chinese or Korean sign for a month may follow."""
    match = re.fullmatch(r"(?i)m?(\d\d?)[月월]?", name)
    return int(match[1]) if match else None


def _first_month_of_quarter(name: str) -> int | None:
    """Read a name such as "Q2" or "Qtr 2", which gives 4."""
    match = re.fullmatch(r"(?i)q(?:tr)? ?([1-4])", name)
    return 3 * int(match[1]) - 2 if match else None


def _is_year(cells: pd.Series) -> pd.Series:
    return cells.astype(str).str.fullmatch(_YEAR)


def _year_column(frame: pd.DataFrame, names: list[str]) -> str | None:
    """Choose among `names` a column that holds years, preferring one that is named so."""
    candidates = [name for name in names if _is_year(frame[name]).mean() > _MIN_YEAR_SHARE]
    for name in candidates:
        if re.fullmatch(YEAR_NAMES, name, re.IGNORECASE):
            return name
    return candidates[0] if candidates else None


def _melt_months(
    rows: pd.DataFrame, year: str, labels: list[str], months: dict[int, str]
) -> pd.DataFrame:
    """Give each cell of the months' columns a row of "time", labels and "value", in time order."""
    # The temporary names are unlikely to clash with a column of the file.
    stacked = rows.melt(
        id_vars=[year, *labels],
        value_vars=list(months.values()),
        var_name="the month",
        value_name="the value",
        ignore_index=False,
    )
    suffixes = {name: f"-{month:02}" for month, name in months.items()}
    stacked = stacked.assign(time=stacked[year].astype(str) + stacked["the month"].map(suffixes))
    stacked = stacked[["time", *labels, "the value"]].rename(columns={"the value": "value"})
    return stacked.sort_values("time", kind="stable")


def _one_column_per_series(stacked: pd.DataFrame, labels: list[str]) -> pd.DataFrame:
    """Pivot to a column for each combination of labels, if those explain why times repeat."""
    if not stacked["time"].duplicated().any() or stacked.duplicated(["time", *labels]).any():
        return stacked
    series_names = stacked[labels].astype(str).agg(" ".join, axis=1).to_numpy()
    first_lines = stacked.index.to_series().groupby(stacked["time"].to_numpy()).first()
    wide = stacked.assign(key=series_names).pivot(index="time", columns="key", values="value")
    return wide.reset_index().rename_axis(columns=None).set_axis(first_lines.to_numpy())


def _drop_trailing_gaps(stacked: pd.DataFrame) -> pd.DataFrame:
    """Drop the empty rows at the end, which are the months still to come in the last year."""
    cells = stacked.drop(columns="time").fillna("").astype(str)
    is_empty = cells.map(is_missing).all(axis=1).to_numpy()
    last_filled = np.flatnonzero(~is_empty).max(initial=-1)
    return stacked.iloc[: last_filled + 1]


def drop_totals(frame: pd.DataFrame) -> pd.DataFrame:
    """Drop the rows of a month 13 or of a week 99, with a warning.

    Agencies give the whole year under month 13, and whatever has no known week under week 99.
    """
    for name in frame:
        column = frame[name]
        if re.fullmatch(_WEEK, str(column.iloc[0]).strip()):
            is_week_99 = column.astype(str).str.strip().str.endswith("W99").to_numpy()
            if is_week_99.any() and not is_week_99.all():
                warn(f"Column {name!r} has a week 99, which is no week. Those rows are left out.")
                return frame[~is_week_99]
        # The two ends rule out most columns cheaply. A month read as a float ends in ".0".
        ends = (str(column.iloc[i]).strip().removesuffix(".0") for i in (0, -1))
        if all(re.fullmatch(_MONTH_UP_TO_13, cell) for cell in ends):
            cells = column.astype(str).str.strip().str.removesuffix(".0")
            is_total = cells.str.endswith("13")
            if (
                is_total.any()
                and cells.str.fullmatch(_MONTH_UP_TO_13).all()
                and cells.nunique() > 12
            ):
                warn(
                    f"Column {name!r} has a month 13, for the whole year. Those rows are left out."
                )
                return frame[~is_total.to_numpy()]
    return frame


def keep_finest_frequency(frame: pd.DataFrame, column: str) -> pd.DataFrame:
    """Keep only the rows of the shortest period, if a column mixes years, quarters and months."""
    ends = pd.concat([frame[column].head(_END_ROWS), frame[column].tail(_END_ROWS)])
    if len(set(ends.map(_period))) < 2:
        return frame
    periods = frame[column].map(_period)
    present = [period for period in _PERIODS if (periods == period).any()]
    if len(present) < 2 or not periods.isin(present).all():
        return frame
    finest = present[-1]
    listed = ", ".join(f"{period}s" for period in present)
    warn(f"Column {column!r} lists several frequencies: {listed}. Only the {finest}s are read.")
    return frame[(periods == finest).to_numpy()]


def _period(cell: object) -> str:
    """Name the period that a date stands for, such as "year" or "month". Other cells give ""."""
    text = str(cell).strip()
    if _YEAR.fullmatch(text):
        return "year"
    if dates.fiscal_year(text) and int(text[-2:]) > 12:  # "2019-20" cannot be a month
        return ""
    parts = dates.parse_date(text)
    return "" if parts is None else parts.span
