"""Readings of a time that make no sense, and warnings that say the same thing."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayeswave.time.parsing.date_forms import Reading

_MONTHS = 12
# Swapping must do away with all but this share of the steps back in time. Several series keep some.
_REVERSALS_LEFT = 0.25
_DAY = pd.Timedelta(days=1)


def unscrambled(reading: Reading) -> Reading:
    """With day and month swapped wherever both could be a month, if that orders the rows.

    A spreadsheet does this to a file: it converts the dates that its locale can read, and leaves
    the others as text.
    """
    index = reading.index
    if not isinstance(index, pd.DatetimeIndex) or not reading.reversals or reading.guessed:
        return reading
    wall = index.tz_localize(None)
    could_swap = np.asarray(wall.day <= _MONTHS)
    if could_swap.all() or not re.search("first|ISO", reading.form):
        return reading
    month, day = np.where(could_swap, [wall.day, wall.month], [wall.month, wall.day])
    dates = pd.to_datetime(pd.DataFrame({"year": wall.year, "month": month, "day": day}))
    stamps = index + (pd.DatetimeIndex(dates) - wall.normalize()).as_unit(index.unit)
    swapped = replace(reading, index=stamps, form="dates whose day and month are swapped in part")
    is_in_order = swapped.reversals <= _REVERSALS_LEFT * reading.reversals
    if not is_in_order or swapped.filled < reading.filled:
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
    """Whether the dates run on through one year, but jump to other years as months begin."""
    if not isinstance(index, pd.DatetimeIndex) or len(index) < 3:
        return False
    steps = index[1:] - index[:-1]
    jumps = 1 + np.flatnonzero(abs(steps) > 300 * _DAY)
    if not 0 < len(jumps) < _MONTHS or abs(steps).median() > _DAY or (index[jumps].day > 1).any():
        return False
    # The last hour of December may be stamped in the next year.
    dates = np.asarray(100 * index.month + index.day)[:-1]
    before = index[jumps - 1] + _DAY
    follow_on = (before.month == index[jumps].month) | (before + _DAY).is_month_start
    months_advance = (np.diff(index[np.r_[0, jumps]].month) > 0).all()
    stretches = np.diff(np.r_[0, jumps, len(index)])
    return bool(
        (np.diff(dates) >= 0).all() and follow_on.all() and months_advance and stretches.min() > 1
    )


def merged(messages: Sequence[str]) -> list[str]:
    """One warning for all that differ only in their names and numbers."""
    kinds: dict[str, list[str]] = {}
    for message in dict.fromkeys(messages):
        kinds.setdefault(re.sub(r"'[^']*'|\"[^\"]*\"|\d[\d,]*", "", message), []).append(message)
    return [
        first + f" Columns with the like: {1 + len(others)}." * bool(others)
        for first, *others in kinds.values()
    ]
