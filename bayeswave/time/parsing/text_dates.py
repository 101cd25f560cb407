"""Reading a column of text as dates, and choosing between day first and month first.

A single cell such as 03/04/05 is ambiguous, but a whole column seldom is. Most wrong orders give an
invalid date somewhere, and the others make time jump about or leave most of its grid empty.
"""

import datetime
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayeswave.core.typing import Array
from bayeswave.time.parsing import dates
from bayeswave.time.parsing.date_forms import (
    SAMPLE_ROWS,
    TimeReading,
    cell_error,
    in_microseconds,
    span_of,
    with_utc_offsets,
)

# An order of day and month is ruled out if another fills over this many times as much of its grid.
_DECISIVE_FILL_RATIO = 1.5
# Irregular stamps have no grid to fill. Their `density` is compared instead, with this ratio.
_DECISIVE_DENSITY_RATIO = 5.0
# The orders that each value of the setting `dayfirst` allows.
_ORDERS_BY_DAYFIRST = {
    None: ("day first", "month first"),
    True: ("day first",),
    False: ("month first",),
}


def text_readings(cells: pd.Series, dayfirst: bool | None) -> list[TimeReading]:
    """Make a reading for each order of day, month and year that fits every cell.

    The list is empty if the dates have no year. If no order fits, the error names a cell.
    """
    iso = _iso_reading(cells)
    if iso is not None:
        return [iso]
    # Each distinct cell is parsed once. `codes` maps the rows to the distinct cells.
    codes, uniques = pd.factorize(cells.to_numpy(object))
    distinct = [str(cell).strip() for cell in uniques]
    fiscal = _fiscal_reading(str(cells.name), distinct, codes)
    if fiscal is not None:
        return [fiscal]
    if _lack_years(distinct):
        return []
    return _readings_by_order(cells, distinct, codes, dayfirst)


def _iso_reading(cells: pd.Series) -> TimeReading | None:
    """Read ISO 8601 stamps with pandas' fast parser, or return None if they are anything else."""
    if not re.fullmatch(r"\d{4}-\d\d-\d\d([ T]\d\d:[\d:.]+)?", str(cells.iloc[0])):
        return None
    try:
        index = in_microseconds(pd.DatetimeIndex(pd.to_datetime(cells, format="ISO8601")))
        return TimeReading((str(cells.name),), index, "ISO dates", span_of(index))
    except ValueError:
        return None  # the general parser either copes, or names the faulty line


def _fiscal_reading(name: str, distinct: Sequence[str], codes: Array) -> TimeReading | None:
    """Read fiscal years, such as 2000-01, or return None if some cell is not one."""
    years = [dates.fiscal_year(cell) for cell in distinct]
    if None in years:
        return None
    if len(years) == 1 and dates.parse_date(distinct[0]):  # alone, 2000-01 is January 2000
        return None
    index = pd.DatetimeIndex(np.array([str(year) for year in years], "M8[us]")[codes])
    remark = f"Column {name!r} holds fiscal years. Each is dated by the first year it names."
    return TimeReading((name,), index, "fiscal years", "exact", remark=remark)


def _lack_years(distinct: Sequence[str]) -> bool:
    """Whether cells such as "Jan 10" are days without a year, and not months such as January 2010.

    In a run of days the month seldom changes, and in a run of months the number seldom does.
    """
    sample = distinct[:SAMPLE_ROWS]
    months = []
    numbers = []
    for cell in sample:
        month_and_day = dates.month_and_day(cell)
        if month_and_day is None:
            return False
        months.append(month_and_day.month)
        numbers.append(month_and_day.day)
    if not months:
        return False
    # A month of some year must be a valid date, and has no time of day.
    if not all(dates.is_date(cell) and dates.split_stamp(cell).seconds == 0 for cell in sample):
        return True
    if len(set(months)) == 1:  # a spreadsheet writes the ends of years Dec-10, Dec-11
        return not re.match(r"[^\W\d]+\.? ?[-']", sample[0])
    if np.mean(np.diff(months) == 0) > 0.5:
        return True
    number_comes_first = sample[0][0].isdigit()
    return bool(number_comes_first and np.mean(np.diff(numbers) == 0) < 0.5)


def _readings_by_order(
    cells: pd.Series, distinct: Sequence[str], codes: Array, dayfirst: bool | None
) -> list[TimeReading]:
    """Parse the `distinct` cells under each order, and keep one reading of each outcome."""
    texts, seconds, offsets = zip(*map(dates.split_stamp, distinct), strict=True)
    time_of_day = np.round(np.array(seconds) * 1e6).astype("m8[us]")
    has_zone = np.array([offset is not None for offset in offsets])[codes]
    if has_zone.any() and not has_zone.all():
        row = int(np.argmax(has_zone != has_zone[0]))
        raise cell_error(cells, row, "mixes times with and without a zone. Use one kind.")
    fields_by_text = {text: dates.parse_date(text) for text in set(texts)}

    readings: list[TimeReading] = []
    first_invalid_rows = []
    for order in _orders_to_try(dayfirst, texts[0]):
        date_by_text = {text: _as_date(fields, order) for text, fields in fields_by_text.items()}
        stamps = (np.array([date_by_text[text] for text in texts], "M8[us]") + time_of_day)[codes]
        if np.isnat(stamps).any():
            first_invalid_rows.append(int(np.argmax(np.isnat(stamps))))
            continue
        index = pd.DatetimeIndex(stamps)
        if has_zone.any():
            index = with_utc_offsets(index, np.array(offsets)[codes])
        if any(index.equals(other.index) for other in readings):
            continue
        example = fields_by_text[texts[0]]
        assert example is not None
        span = span_of(index) if example.span == "day" else example.span
        notation = "dates with dots" if "." in texts[0] else "dates"
        form = f"{notation}, {order}" if example.is_ambiguous else "dates"
        readings.append(TimeReading((str(cells.name),), index, form, span))
    if not readings:
        # The order that got furthest is probably the right one, so its fault is reported.
        raise cell_error(
            cells,
            max(first_invalid_rows),
            "is not a date in the form of the others. Correct the cell, or give the form in "
            "date_format= (--date-format).",
        )
    return readings


def _orders_to_try(dayfirst: bool | None, example: str) -> tuple[str, ...]:
    """List the orders of day, month and year that the setting and an example date allow."""
    if dayfirst is None and re.fullmatch(r"\d\d([-/.])\d\d\1\d\d", example):
        return (*_ORDERS_BY_DAYFIRST[None], "year first")
    return _ORDERS_BY_DAYFIRST[dayfirst]


def _as_date(fields: dates.DateFields | None, order: str) -> datetime.date | None:
    """Make a date of the fields, taking ambiguous ones in this order. None if it is invalid."""
    if fields is None:
        return None
    year = fields.year
    if not fields.is_ambiguous or order == "month first":
        month, day = fields.first, fields.second
    elif order == "day first":
        day, month = fields.first, fields.second
    else:  # year first, so the number that was taken for the year is the day
        year = dates.full_year(f"{fields.first:02}")
        month = fields.second
        day = fields.year % 100
    try:
        return datetime.date(year, month, day)
    except ValueError:
        return None


def best_order(readings: Sequence[TimeReading], cells: pd.Series) -> TimeReading:
    """Choose among readings of `cells` that differ in the order of day, month and year.

    Readings are ruled out in turn: if time does not run one way, if they fill much less of their
    grid, and by convention. If several are left, the user is asked to set `dayfirst`.
    """
    remaining = [reading for reading in readings if reading.is_ordered] or list(readings)
    fullest = max(reading.filled_share for reading in remaining)
    remaining = [
        reading for reading in remaining if _DECISIVE_FILL_RATIO * reading.filled_share >= fullest
    ]
    if fullest == 0 and len(remaining) > 1:
        densest = max(reading.density for reading in remaining)
        remaining = [
            reading for reading in remaining if _DECISIVE_DENSITY_RATIO * reading.density >= densest
        ]
    # By convention the year comes last, and dates with dots have the day first.
    remaining = [reading for reading in remaining if "year first" not in reading.form] or remaining
    if len(remaining) == 1 or "dots" in remaining[0].form:
        return remaining[0]
    raise cell_error(
        cells,
        int(np.argmax(remaining[0].index != remaining[1].index)),
        "could be day first or month first. Set dayfirst=True or False (--dayfirst, --monthfirst).",
    )
