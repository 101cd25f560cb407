"""Two reasons why a file's dates can be out of order, in which sorting them would be wrong."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from bayeswave.time.parsing.date_forms import TimeReading

_MONTHS = 12
_DAY = pd.Timedelta(days=1)
# Swapping day and month may leave this share of the steps back in time. A file of several series
# keeps some, where each series begins.
_MAX_REVERSALS_LEFT = 0.25
# A step longer than this, forwards or backwards, is a jump to another year.
_YEAR_JUMP = 300 * _DAY


def undo_day_month_swap(reading: TimeReading) -> TimeReading:
    """Swap day and month wherever both are 12 or less, if that puts the rows in order.

    A spreadsheet of another locale causes this fault. It converts the dates that it can read, with
    day and month exchanged, and leaves the others as text.
    """
    index = reading.index
    if not isinstance(index, pd.DatetimeIndex) or not reading.reversals or reading.guessed:
        return reading
    local = index.tz_localize(None)
    can_swap = np.asarray(local.day <= _MONTHS)
    has_numeric_month = re.search("first|ISO", reading.form)
    if can_swap.all() or not has_numeric_month:
        return reading

    month = np.where(can_swap, local.day, local.month)
    day = np.where(can_swap, local.month, local.day)
    dates = pd.to_datetime(pd.DataFrame({"year": local.year, "month": month, "day": day}))
    stamps = index + (pd.DatetimeIndex(dates) - local.normalize()).as_unit(index.unit)
    swapped = replace(reading, index=stamps, form="dates whose day and month are swapped in part")
    is_in_order = swapped.reversals <= _MAX_REVERSALS_LEFT * reading.reversals
    if not is_in_order or swapped.filled_share < reading.filled_share:
        return reading

    first = int(np.argmax(stamps != index))
    remark = (
        f"In column {reading.columns[0]!r}, day and month are swapped where both are 12 or less, "
        f"as a spreadsheet may leave them. They are swapped back, so the first such date is "
        f"{stamps[first]:%d %B %Y}. To prevent that, set dayfirst=True or False (--dayfirst, "
        "--monthfirst)."
    )
    return replace(swapped, remark=remark)


def is_typical_year(index: pd.Index) -> bool:
    """Whether the dates are a typical meteorological year, whose months come from different years.

    Such dates run through the calendar once, in steps of a day or less, and change their year only
    where a month begins.
    """
    if not isinstance(index, pd.DatetimeIndex) or len(index) < 3:
        return False
    step_sizes = abs(index[1:] - index[:-1])
    jumps = 1 + np.flatnonzero(step_sizes > _YEAR_JUMP)  # the first row after each jump
    if not 0 < len(jumps) < _MONTHS or step_sizes.median() > _DAY or (index[jumps].day > 1).any():
        return False

    # The last row is left out, since the last hour of December may be stamped in the next year.
    month_and_day = np.asarray(100 * index.month + index.day)[:-1]
    days_advance = (np.diff(month_and_day) >= 0).all()
    months_advance = (np.diff(index[np.r_[0, jumps]].month) > 0).all()
    # Each jump must come at the end of a month, allowing for a 29 February that was left out.
    next_day = index[jumps - 1] + _DAY
    ends_month = (next_day.month == index[jumps].month) | (next_day + _DAY).is_month_start
    rows_between_jumps = np.diff(np.r_[0, jumps, len(index)])
    return bool(
        days_advance and months_advance and ends_month.all() and rows_between_jumps.min() > 1
    )
