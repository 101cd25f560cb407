"""Which columns of a table hold its time. Whole readings are weighed against each other."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayeswave.core.errors import InputError
from bayeswave.time.parsing import dates
from bayeswave.time.parsing.date_forms import (
    Reading,
    best_order,
    exact,
    text_readings,
)
from bayeswave.time.parsing.date_parts import IDENTIFIERS, PARTS, TIME_WORDS, Part
from bayeswave.time.parsing.number_columns import HEAD, from_number_column, require_filled

_COMPACT_DATE = r"(19|20)\d\d(0[1-9]|1[012])[0-3]\d(\d\d){0,3}"
# Where only the values suggest a time, they must fill so much of a calendar.
_FILLED_IF_GUESSED = 0.8


@dataclass(frozen=True, eq=False)
class TimeColumns:
    """The readings of a table, whose index holds line numbers.

    `numbers` gives a column as numbers, by the file's own decimal mark.
    """

    frame: pd.DataFrame
    dayfirst: bool | None = None
    numbers: Callable[[str], pd.Series] | None = None
    #: Whether the user named these columns as the time, so that their order counts for a name.
    given: bool = False

    def readings(self) -> list[Reading]:
        """Those that fit, the best first."""
        found: list[Reading] = []
        for name in sorted(self.frame, key=self._priority):
            try:
                longest = (self._best(self._divided(anchor)) for anchor in self._anchors(name))
                orders = [reading for reading in longest if reading is not None]
                found += [best_order(orders, self.frame[name])] if orders else []
            except InputError:
                if not found:
                    raise
            if found and found[0].distinct == 1 and found[0].ordered and self._holds_dates(name):
                break  # nothing can beat the first column of dates then
        found = found or [*self._clocks()]
        return sorted(found, key=self._merit, reverse=True)

    def unread(self) -> str | None:
        """What to say if rows are counted although a column looks like time."""
        for name, cells in self.frame.head(HEAD).items():
            texts = cells.dropna().astype(str).str.strip()
            if len(texts) and texts.map(_names_part_of_a_year).all():
                return f"Column {name!r} holds dates without a year, and none is invented."
            if len(texts) > 4 and texts.str.fullmatch(_COMPACT_DATE).all():
                return f"Column {name!r} looks like dates, but makes no regular time axis."
            if (
                len(texts)
                and self.frame.shape[1] > 1
                and TIME_WORDS.fullmatch(str(name))
                and len(str(name)) > 1
                and str(name).lower() not in ("data", "index")
            ):
                return f"Column {name!r} is named like a time, but makes no time axis."
        return None

    def _priority(self, name: str) -> tuple[bool, bool]:
        """Columns of dates come first. Last of them are a date of issue, which never changes, and
        a clock such as 10.10.00, which only passes for a date."""
        cells, dated = self.frame[name], self._holds_dates(name)
        ends = cells.iloc[[0, len(cells) // 2, -1]]
        dotted = ends.astype(str).str.fullmatch(r"[012]?\d\.[0-5]\d\.00").all()
        return not dated, dated and (ends.nunique() == 1 or bool(dotted))

    def _merit(self, reading: Reading) -> tuple[float | bool, ...]:
        """Stamps of their own count most; then a calendar; then how much is explained."""
        dated = isinstance(reading.index, pd.DatetimeIndex)
        if self.given:
            return len(reading.columns), reading.distinct, reading.filled
        if reading.distinct < 1 and not dated:
            return reading.distinct, False, False, False, 1
        # A counter of rows never repeats, but dates that do are still the time.
        distinct = reading.distinct + (
            dated and reading.index.nunique() > 1 and not reading.guessed
        )
        return distinct, reading.filled >= 0.5, dated, not reading.guessed, len(reading.columns)

    def _best(self, readings: Iterator[Reading]) -> Reading | None:
        credible = [
            reading for reading in readings if not reading.guessed or self._proves_itself(reading)
        ]
        if len(credible) < 2:
            return credible[0] if credible else None
        if self.given:
            return max(credible, key=self._merit)

        def merit(reading: Reading) -> tuple[float, ...]:
            # A part that is only guessed must be needed.
            parts = -len(reading.columns) if reading.guessed else len(reading.columns)
            # On 1 January, a day of the year could pass for the month, and minutes for seconds.
            is_again = "again" in reading.form
            return reading.distinct, reading.filled >= 0.5, not reading.guessed, parts, is_again

        return max(credible, key=merit)

    def _proves_itself(self, reading: Reading) -> bool:
        if self.given:
            return True
        if reading.distinct < 0.99 or not reading.ordered or len(reading.index) < 5:
            return False
        # Eight digits or more are not all dates in their order by chance, however many are absent.
        if len(reading.columns) == 1 and reading.form.startswith("YYYYMMDD"):
            return True
        steps = (
            np.abs(np.diff(reading.index.asi8)) if hasattr(reading.index, "asi8") else np.ones(1)
        )
        # A timetable does not count here: five shops a day would pass for five hours.
        even = np.mean(np.abs(steps / np.median(steps) - 1) < 0.15) > 0.9
        return bool(reading.filled >= _FILLED_IF_GUESSED and (even or len(reading.columns) == 1))

    def _holds_dates(self, name: str) -> bool:
        cells = self.frame[name]
        if cells.dtype.kind == "M" or isinstance(cells.dtype, pd.PeriodDtype):
            return True
        if cells.dtype.kind in "fiub":
            return False
        return bool(np.mean([dates.is_date(str(cell).strip()) for cell in cells.head(HEAD)]) > 0.5)

    def _anchors(self, name: str) -> list[Reading]:
        """The readings of one column that gives a time by itself."""
        cells = self.frame[name]
        if not self._holds_dates(name) and cells.dtype.kind != "m":
            reading = from_number_column(self.frame, name, self.numbers, self.given)
            return [] if reading is None else [reading]
        require_filled(self.frame[name])
        if isinstance(cells.dtype, pd.PeriodDtype):
            cells = cells.dt.to_timestamp()
        if cells.dtype.kind not in "Mm":
            return text_readings(
                cells if isinstance(cells.iloc[0], str) else cells.astype(str), self.dayfirst
            )
        index = exact(pd.Index(cells))
        whole_days = cells.dtype.kind == "M" and (index[:1000] == index[:1000].normalize()).all()
        return [Reading((name,), index, "time stamps", "day" if whole_days else "exact")]

    def _divided(self, reading: Reading) -> Iterator[Reading]:
        """The reading, and every longer one that further columns make of it."""
        yield reading
        for part in PARTS:
            if reading.span not in part.divides:
                continue
            for name, named in self._candidates(reading, part):
                if (index := part.added(reading.index, self.frame[name])) is None:
                    continue
                longer = Reading(
                    (*reading.columns, name),
                    index,
                    f"{reading.form}, {part.name}",
                    part.span,
                    reading.guessed or not named,
                    reading.remark,
                )
                # A date that is complete is not moved by a column of hours, such as those of sun.
                counted = (
                    part.name != "clock" and reading.span == "day" and len(reading.columns) == 1
                )
                if self.given or not (counted and reading.distinct == 1):
                    yield from self._divided(longer)

    def _candidates(self, reading: Reading, part: Part) -> Iterator[tuple[str, bool]]:
        """Unused columns that could be this part, and whether their name or form says so."""
        names = list(self.frame)
        places = [names.index(name) for name in reading.columns]
        for place, name in enumerate(names):
            first = str(self.frame[name].iloc[0]).strip()
            if place in places:
                continue
            written = (part.name == "clock" and dates.is_clock(first)) or (
                part.name in ("month", "quarter")
                and bool(re.fullmatch(r"(?i)[mq]\d+", first) or dates.month_number(first))
            )
            if part.is_named(name) or written:
                yield name, True
            elif part.by_values and place in (max(places) + 1, min(places) - 1):
                # Four values could be anything, unless the file has no names to go by.
                few = part.name == "quarter" and not re.fullmatch(r"column\d+", name)
                if self.given or not (few or IDENTIFIERS.search(name)):
                    yield name, False

    def _clocks(self) -> Iterator[Reading]:
        """Times of day alone, as the time since the first midnight."""
        for name in self.frame:
            if (
                np.mean([dates.is_clock(str(cell).strip()) for cell in self.frame[name].head(HEAD)])
                > 0.5
            ):
                require_filled(self.frame[name])
                seconds = np.array(
                    [dates.split_stamp(str(cell).strip())[1] for cell in self.frame[name]]
                )
                steps = np.diff(seconds, prepend=seconds[0])
                onward = np.sign(np.median(steps)) or 1
                seconds = seconds + onward * 86400 * np.cumsum(onward * steps < -43200)
                index = pd.TimedeltaIndex(np.round(seconds * 1e6).astype("m8[us]"))
                yield Reading((name,), index, "times of day", "exact")
                return


def _names_part_of_a_year(cell: str) -> bool:
    numbers = re.fullmatch(r"\d\d?[-/]\d\d?|\d\d?\.\d\d?\.", dates.split_stamp(cell)[0])
    return bool(numbers or dates.month_and_day(cell) or dates.month_number(cell))
