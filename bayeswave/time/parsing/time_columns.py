"""Finding the columns of a table that hold its time.

Each column that gives a time by itself, such as a date or a year, is an anchor. Further columns may
refine an anchor, as a month does a year. Every such combination is one `TimeReading`, and whole
readings are compared: by how many of their stamps are distinct, by how regular they are, and by
whether names support them.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayeswave.core.errors import InputError
from bayeswave.time.parsing import dates
from bayeswave.time.parsing.date_forms import PREVIEW_ROWS, TimeReading, in_microseconds
from bayeswave.time.parsing.date_parts import IDENTIFIERS, TIME_PARTS, TIME_WORDS, TimePart
from bayeswave.time.parsing.number_columns import from_number_column, require_filled
from bayeswave.time.parsing.text_dates import best_order, text_readings

# YYYYMMDD, with or without hours, minutes and seconds.
_COMPACT_DATE = r"(19|20)\d\d(0[1-9]|1[012])[0-3]\d(\d\d){0,3}"
_DAY_SECONDS = 86400
# A reading counts as regular if its stamps fill this share of their grid.
_MIN_FILLED_IF_REGULAR = 0.5
# A guessed reading must fill this share of its grid.
_MIN_FILLED_IF_GUESSED = 0.8
# It must have this share of distinct stamps.
_MIN_DISTINCT_IF_GUESSED = 0.99
# It must have this many rows.
_MIN_ROWS_IF_GUESSED = 5
# Stamps are evenly spaced if more than this share of their steps is near the median step.
_MIN_EVEN_SHARE = 0.9
# A step is near the median if it differs by less than this share, which allows for months.
_EVEN_STEP_TOLERANCE = 0.15


class _Rank(NamedTuple):
    """The criteria that rank the readings of different anchors, in order. Larger is better."""

    distinct: float
    is_regular: bool = False
    is_dated: bool = False
    is_named: bool = False
    column_count: int = 1


@dataclass(frozen=True, eq=False)
class TimeColumns:
    """The search for the time in a table.

    Attributes
    ----------
    frame
        The table. Its column names are strings, and its index holds line numbers.
    dayfirst
        Whether a date such as 03/04/2020 has the day first. With None, that is inferred.
    numbers
        Converts the named column to numbers, by the file's own decimal mark.
    given
        Whether the user named exactly these columns as the time. A reading then needs no further
        evidence, and the best is one that uses the most columns.
    """

    frame: pd.DataFrame
    dayfirst: bool | None = None
    numbers: Callable[[str], pd.Series] | None = None
    given: bool = False

    def readings(self) -> list[TimeReading]:
        """Return the best reading of each anchor, the best of them first.

        A faulty time column raises an error only if no earlier column has given a reading.
        """
        readings: list[TimeReading] = []
        for name in sorted(self.frame, key=self._search_order):
            try:
                reading = self._reading_anchored_at(name)
            except InputError:
                if not readings:
                    raise
                reading = None
            if reading is not None:
                readings.append(reading)
            is_flawless = (
                bool(readings) and readings[0].distinct_share == 1 and readings[0].is_ordered
            )
            if is_flawless and self._holds_dates(name):
                break  # no later column can beat the first column of dates then
        return sorted(readings or self._time_of_day_readings(), key=self._rank, reverse=True)

    def explain_unread(self) -> str | None:
        """Explain why a column that looks like time gave no reading. None if no column does."""
        for name, cells in self.frame.head(PREVIEW_ROWS).items():
            texts = cells.dropna().astype(str).str.strip()
            if texts.empty:
                continue
            if texts.map(_is_date_without_year).all():
                return f"Column {name!r} holds dates without a year, and none is invented."
            if len(texts) >= _MIN_ROWS_IF_GUESSED and texts.str.fullmatch(_COMPACT_DATE).all():
                return f"Column {name!r} looks like dates, but makes no regular time axis."
            if self.frame.shape[1] > 1 and _is_clearly_a_time_name(str(name)):
                return f"Column {name!r} is named like a time, but makes no time axis."
        return None

    def _search_order(self, name: str) -> tuple[bool, bool]:
        """Give the sort key that tries columns of dates first, and the doubtful of those last.

        Doubtful are a constant date, such as a date of issue, and a time of day such as 10.10.00,
        which only passes for a date.
        """
        cells = self.frame[name]
        holds_dates = self._holds_dates(name)
        sample = cells.iloc[[0, len(cells) // 2, -1]]
        is_dotted_time = bool(sample.astype(str).str.fullmatch(r"[012]?\d\.[0-5]\d\.00").all())
        is_doubtful = holds_dates and (sample.nunique() == 1 or is_dotted_time)
        return not holds_dates, is_doubtful

    def _reading_anchored_at(self, name: str) -> TimeReading | None:
        """Find the best reading that starts from this column, or None if there is none."""
        by_order = []
        for anchor in self._anchors(name):
            reading = self._best_refinement(anchor)
            if reading is not None:
                by_order.append(reading)
        return best_order(by_order, self.frame[name]) if by_order else None

    def _rank(self, reading: TimeReading) -> tuple[float, ...]:
        """Give the sort key that compares readings of different anchors. Larger is better."""
        if self.given:
            return len(reading.columns), reading.distinct_share, reading.filled_share
        is_dated = isinstance(reading.index, pd.DatetimeIndex)
        if reading.distinct_share < 1 and not is_dated:
            return _Rank(reading.distinct_share)
        distinct = reading.distinct_share
        if is_dated and reading.index.nunique() > 1 and not reading.guessed:
            distinct += 1  # dates, even if they repeat, beat a counter of rows, which never does
        return _Rank(
            distinct,
            is_regular=reading.filled_share >= _MIN_FILLED_IF_REGULAR,
            is_dated=is_dated,
            is_named=not reading.guessed,
            column_count=len(reading.columns),
        )

    def _best_refinement(self, anchor: TimeReading) -> TimeReading | None:
        """Choose among an anchor and its refinements. Return None if none is credible."""
        credible = [reading for reading in self._refinements(anchor) if self._is_credible(reading)]
        if len(credible) < 2:
            return credible[0] if credible else None
        return max(credible, key=self._rank if self.given else _refinement_rank)

    def _is_credible(self, reading: TimeReading) -> bool:
        """Whether names or the user support a reading, or its stamps are too regular for chance."""
        if self.given or not reading.guessed:
            return True
        if reading.distinct_share < _MIN_DISTINCT_IF_GUESSED or not reading.is_ordered:
            return False
        if len(reading.index) < _MIN_ROWS_IF_GUESSED:
            return False
        is_one_column = len(reading.columns) == 1
        # Numbers of eight digits or more are not all dates, in order, by chance. So gaps are fine.
        if is_one_column and reading.form.startswith("YYYYMMDD"):
            return True
        # Several columns need an even step, and not just a timetable: otherwise the numbers of five
        # shops on each day would pass for five hours.
        is_even = _is_evenly_spaced(reading.index)
        return bool(reading.filled_share >= _MIN_FILLED_IF_GUESSED and (is_even or is_one_column))

    def _holds_dates(self, name: str) -> bool:
        """Whether a column has a type for dates, or most of its first cells are written as such."""
        cells = self.frame[name]
        if cells.dtype.kind == "M" or isinstance(cells.dtype, pd.PeriodDtype):
            return True
        if cells.dtype.kind in "fiub":
            return False
        return _mostly(dates.is_date, cells)

    def _anchors(self, name: str) -> list[TimeReading]:
        """Read one column as a time by itself. Text may have a reading for each order of a date."""
        cells = self.frame[name]
        if not self._holds_dates(name) and cells.dtype.kind != "m":
            reading = from_number_column(self.frame, name, self.numbers, self.given)
            return [] if reading is None else [reading]
        require_filled(cells)
        if isinstance(cells.dtype, pd.PeriodDtype):
            cells = cells.dt.to_timestamp()
        if cells.dtype.kind not in "Mm":  # neither dates nor durations by type
            texts = cells if isinstance(cells.iloc[0], str) else cells.astype(str)
            return text_readings(texts, self.dayfirst)
        index = in_microseconds(pd.Index(cells))
        sample = index[:1000]
        whole_days = cells.dtype.kind == "M" and (sample == sample.normalize()).all()
        return [TimeReading((name,), index, "time stamps", "day" if whole_days else "exact")]

    def _refinements(self, reading: TimeReading) -> Iterator[TimeReading]:
        """Yield the reading, and every finer one that further columns make of it, recursively."""
        yield reading
        for part in TIME_PARTS:
            if reading.span not in part.divides or self._is_complete_without(reading, part):
                continue
            for name, is_named in self._candidates(reading, part):
                index = part.refine(reading.index, self.frame[name])
                if index is None:
                    continue
                finer = TimeReading(
                    columns=(*reading.columns, name),
                    index=index,
                    form=f"{reading.form}, {part.name}",
                    span=part.span,
                    guessed=reading.guessed or not is_named,
                    remark=reading.remark,
                )
                yield from self._refinements(finer)

    def _is_complete_without(self, reading: TimeReading, part: TimePart) -> bool:
        """Whether one column of distinct days should not be refined by this part.

        A column of numbers beside it, such as hours of sunshine, is data. Only a time of day that
        is written as one is accepted.
        """
        if self.given or part.name == "clock":
            return False
        return reading.span == "day" and len(reading.columns) == 1 and reading.distinct_share == 1

    def _candidates(self, reading: TimeReading, part: TimePart) -> Iterator[tuple[str, bool]]:
        """Yield each unused column that could be this part, and whether it is marked as one.

        Its name or its notation can mark it. An unmarked column must adjoin the reading's columns.
        """
        names = list(self.frame)
        used = [names.index(name) for name in reading.columns]
        for position, name in enumerate(names):
            if position in used:
                continue
            first_cell = str(self.frame[name].iloc[0]).strip()
            if part.is_named(name) or _has_notation_of(part, first_cell):
                yield name, True
            elif part.can_be_guessed and position in (max(used) + 1, min(used) - 1):
                # Values from 1 to 4 could be anything, so quarters are guessed only in a file
                # without a header.
                has_header = not re.fullmatch(r"column\d+", name)
                is_doubtful = (part.name == "quarter" and has_header) or IDENTIFIERS.search(name)
                if self.given or not is_doubtful:
                    yield name, False

    def _time_of_day_readings(self) -> list[TimeReading]:
        """Read the first column of times of day, if any, as durations since the first midnight."""
        for name, cells in self.frame.items():
            if not _mostly(dates.is_time_of_day, cells):
                continue
            require_filled(cells)
            seconds = np.array([dates.split_stamp(str(cell).strip()).seconds for cell in cells])
            steps = np.diff(seconds, prepend=seconds[0])
            direction = np.sign(np.median(steps)) or 1
            # A step of more than half a day against the direction of time crosses midnight.
            midnights = np.cumsum(direction * steps < -_DAY_SECONDS / 2)
            seconds = seconds + direction * _DAY_SECONDS * midnights
            index = pd.TimedeltaIndex(np.round(seconds * 1e6).astype("m8[us]"))
            return [TimeReading((name,), index, "times of day", "exact")]
        return []


def _refinement_rank(reading: TimeReading) -> tuple[float, ...]:
    """Give the sort key that compares refinements of one anchor. Larger is better."""
    is_regular = reading.filled_share >= _MIN_FILLED_IF_REGULAR
    # Named parts are all used, but a part that is only guessed must be needed.
    column_score = -len(reading.columns) if reading.guessed else len(reading.columns)
    # On 1 January, a day of the year could pass for the month, and minutes for seconds. So the
    # reading in which the month and the day confirm a day of the year wins a tie.
    is_confirmed = "again" in reading.form
    return reading.distinct_share, is_regular, not reading.guessed, column_score, is_confirmed


def _is_evenly_spaced(index: pd.Index) -> bool:
    """Whether nearly all steps are near the median step. An index of numbers is not tested."""
    if not hasattr(index, "asi8"):
        return True
    steps = np.abs(np.diff(index.asi8))
    is_near_median = np.abs(steps / np.median(steps) - 1) < _EVEN_STEP_TOLERANCE
    return bool(np.mean(is_near_median) > _MIN_EVEN_SHARE)


def _mostly(test: Callable[[str], bool], cells: pd.Series) -> bool:
    """Whether more than half of a column's first cells pass a test of their text."""
    return bool(np.mean([test(str(cell).strip()) for cell in cells.head(PREVIEW_ROWS)]) > 0.5)


def _has_notation_of(part: TimePart, cell: str) -> bool:
    """Whether a cell shows its part by how it is written, as 18:00, Jan, M01 and Q1 do."""
    if part.name == "clock":
        return dates.is_time_of_day(cell)
    if part.name in ("month", "quarter"):
        return bool(re.fullmatch(r"(?i)[mq]\d+", cell) or dates.month_number(cell))
    return False


def _is_clearly_a_time_name(name: str) -> bool:
    """Whether a name is one of `TIME_WORDS`, apart from those that data often have too."""
    is_ambiguous = len(name) <= 1 or name.lower() in ("data", "index")
    return bool(TIME_WORDS.fullmatch(name)) and not is_ambiguous


def _is_date_without_year(cell: str) -> bool:
    """Whether a cell is a day and a month, such as 10/01 or Jan 10, or a month's name alone."""
    numeric = re.fullmatch(r"\d\d?[-/]\d\d?|\d\d?\.\d\d?\.", dates.split_stamp(cell).date)
    return bool(numeric or dates.month_and_day(cell) or dates.month_number(cell))
