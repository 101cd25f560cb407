"""Tables whose time does not simply run down the rows."""

import re
from collections.abc import Collection
from itertools import pairwise

import numpy as np
import pandas as pd

from bayeswave.core.errors import warn
from bayeswave.io.cells import is_missing, is_number
from bayeswave.io.layout import Grid
from bayeswave.time.parsing import dates
from bayeswave.time.parsing.date_parts import YEAR_NAMES

_YEAR = re.compile(r"(1[5-9]|2[01])\d\d")
# As the World Bank's databank writes a year.
_DRESSED_YEAR = re.compile(r"(?:[XYF]|YR)?(\d{4})(?: \[YR\d{4}\])?")
_MONTH_OR_13 = r"(M|19\d\d|20\d\d)(0[1-9]|1[0-3])"
_WEEK = r"\d{4}-?W\d\d"
_MONTHS_IN = {"year": 12, "quarter": 3, "month": 1}


def turned(grid: Grid) -> Grid | None:
    """The grid transposed, if time runs across its columns."""
    for i, row in enumerate(grid[:50]):
        if times := _times_in(row):
            odd = _like_times(row, times)
            first, below = (
                min(*times, *odd),
                [r + [""] * (len(row) - len(r)) for r in grid[i + 1 :]],
            )
            below = [r for r in below if any(is_number(r[j]) for j in times)]
            labelled = not any(dates.is_date(r[0]) for r in below) and (
                not any(is_number(r[0]) for r in below)
                or any(map(str.isalpha, "".join(below[0][1:first])))
            )
            if below and labelled:
                if lost := [row[j] for j in odd if any(is_number(r[j]) for r in below)]:
                    warn(f"The column {lost[0]!r} is no real date. It is left out.")
                names = [" ".join(filter(None, r[:first])) for r in below]
                return [
                    ["time", *names],
                    *([time, *(r[j] for r in below)] for j, time in times.items()),
                ]
        if row and dates.is_date(row[0]) and any(row[1:]):
            return None
    return None


def _like_times(row: list[str], times: Collection[int]) -> list[int]:
    """The columns that are written as the `times` are, but are none, such as a week 99."""
    form = re.sub(r"\d", "0", row[min(times)])
    alike = (j for j, cell in enumerate(row) if j and re.sub(r"\d", "0", cell) == form)
    return [j for j in alike if j not in times and not form.isdecimal()]


def _times_in(row: list[str]) -> dict[int, str]:
    """By column, the dates or the successive years that follow a row's label."""
    found = {j: cell for j, cell in enumerate(row) if j and dates.is_date(cell)}
    if len(found) < 4:
        years = {
            j: m[1] for j, cell in enumerate(row) if j and (m := _DRESSED_YEAR.fullmatch(cell))
        }
        steps = {int(b) - int(a) for a, b in pairwise(years.values())}
        regular = (
            steps <= {1}
            or steps <= {-1}
            or steps in ({5}, {10})
            or (1 in steps and min(steps) > 0 and max(steps) <= 10 and not is_number(row[0]))
        )
        found = years if regular and all(map(_YEAR.fullmatch, years.values())) else {}
    if len(found) < 4:
        return {}
    between = sum(map(bool, row[min(found) : max(found) + 1]))
    between -= sum(min(found) < j < max(found) for j in _like_times(row, found))
    after = [cell for cell in row[max(found) + 1 :] if cell]
    return found if len(found) >= 0.9 * between and not any(map(is_number, after)) else {}


def stacked(frame: pd.DataFrame) -> pd.DataFrame | None:
    """A grid of years by months or quarters, with a row for each cell. Its index holds lines."""
    names = list(frame)
    unnamed = all(re.fullmatch(r"column\d+", name) for name in names)
    months = _month_columns(names) or (
        dict(enumerate(names[1:], 1)) if unnamed and len(names) in (13, 14) else {}
    )
    months = {month: name for month, name in months.items() if month <= 12}
    before = names[: min(map(names.index, months.values()), default=0)]
    years = [name for name in before if frame[name].astype(str).str.fullmatch(_YEAR).mean() > 0.8]
    if not years:
        return None
    year = next((name for name in years if re.fullmatch(YEAR_NAMES, name, re.IGNORECASE)), years[0])
    rows = frame[frame[year].astype(str).str.fullmatch(_YEAR)]
    if unnamed:
        rows = rows[
            rows[months[2]].notna() & (rows[months[2]] != "") | (rows.index != rows.index[0])
        ]
        if not (np.diff(rows[year].astype(int)) == 1).all():
            return None
        warn(
            "The file has no header, and is read as a year and its twelve months on each line. If "
            "these are twelve series, name the time in time= (--time column1)."
        )
    labels = [name for name in before if name != year and rows[name].nunique() > 1]
    long = rows.melt(
        [year, *labels], list(months.values()), "the month", "the value", ignore_index=False
    )
    month = long["the month"].map({name: f"-{number:02}" for number, name in months.items()})
    long = long.assign(time=long[year].astype(str) + month)[["time", *labels, "the value"]]
    long = long.rename(columns={"the value": "value"}).sort_values("time", kind="stable")
    if labels and not long.duplicated(["time", *labels]).any() and long["time"].duplicated().any():
        key = long[labels].astype(str).agg(" ".join, axis=1).to_numpy()
        lines = long.index.to_series().groupby(long["time"].to_numpy()).first()
        long = long.assign(key=key).pivot(index="time", columns="key", values="value").reset_index()
        long = long.rename_axis(columns=None).set_axis(lines.to_numpy())
    known = ~long.drop(columns="time").fillna("").astype(str).map(is_missing).all(axis=1).to_numpy()
    return long.iloc[: np.flatnonzero(known).max(initial=-1) + 1]  # without the months to come


def _month_columns(names: list[str]) -> dict[int, str]:
    """The columns by the month in which each begins, if there is one for each month or quarter."""
    for count, number in (
        (12, dates.month_number),
        (
            12,
            lambda name: int(m[1]) if (m := re.fullmatch(r"(?i)m?(\d\d?)[月월]?", name)) else None,
        ),
        (
            4,
            lambda name: (
                3 * int(m[1]) - 2 if (m := re.fullmatch(r"(?i)q(?:tr)? ?([1-4])", name)) else None
            ),
        ),
    ):
        found = {month: name for name in names if (month := number(name))}
        if sorted(found) == list(range(1, 13, 12 // count)):
            return found
    return {}


def without_totals(frame: pd.DataFrame) -> pd.DataFrame:
    """Without the rows of a thirteenth month, M13 or YYYY13, in which agencies give the year.

    A week 99, in which they give what has no known week, goes too.
    """
    for name in frame:
        if re.fullmatch(_WEEK, str(frame[name].iloc[0]).strip()):
            undated = frame[name].astype(str).str.strip().str.endswith("W99").to_numpy()
            if undated.any() and not undated.all():
                warn(f"Column {name!r} has a week 99, which is no week. Those rows are left out.")
                return frame[~undated]
        if re.fullmatch(_MONTH_OR_13, str(frame[name].iloc[0]).strip().removesuffix(".0")):
            if not re.fullmatch(_MONTH_OR_13, str(frame[name].iloc[-1]).strip().removesuffix(".0")):
                continue
            cells = frame[name].astype(str).str.strip().str.removesuffix(".0")
            totals = cells.str.endswith("13")
            if totals.any() and cells.str.fullmatch(_MONTH_OR_13).all() and cells.nunique() > 12:
                warn(
                    f"Column {name!r} has a month 13, for the whole year. Those rows are left out."
                )
                return frame[~totals.to_numpy()]
    return frame


def one_frequency(frame: pd.DataFrame, column: str) -> pd.DataFrame:
    """Only the finest rows, where years, quarters and months are listed in one column."""
    ends = pd.concat([frame[column].head(400), frame[column].tail(400)])
    if len(set(ends.map(_span))) < 2:
        return frame
    spans = frame[column].map(_span)
    kinds = [kind for kind in _MONTHS_IN if (spans == kind).any()]
    if len(kinds) < 2 or not spans.isin(kinds).all():
        return frame
    warn(
        f"Column {column!r} lists several frequencies: {', '.join(kind + 's' for kind in kinds)}. "
        f"Only the {kinds[-1]}s are read."
    )
    return frame[(spans == kinds[-1]).to_numpy()]


def _span(cell: object) -> str:
    text = str(cell).strip()
    if _YEAR.fullmatch(text):
        return "year"
    parts = None if dates.fiscal_year(text) and int(text[-2:]) > 12 else dates.date_parts(text)
    return "" if parts is None else parts.span
