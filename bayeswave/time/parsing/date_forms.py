"""A reading of columns as a time index, and the conversions that all kinds of reading share."""

import datetime
import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayeswave.core.errors import InputError
from bayeswave.core.typing import Array
from bayeswave.time.calendars import filled_share

#: The kind of content that a column has is judged from this many rows at its top.
PREVIEW_ROWS = 50
#: The spacing and the resolution of stamps are judged from this many of them.
SAMPLE_ROWS = 3000
#: The nanoseconds in each unit of Unix time.
UNIX_UNITS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
# Stamps count as ordered if at most this share of their steps goes against the others.
_MAX_REVERSED_SHARE = 0.05


@dataclass(frozen=True, eq=False)
class TimeReading:
    """One interpretation of some columns as a time index.

    Attributes
    ----------
    columns
        The names of the columns. The first gives a time by itself, and the others refine it.
    index
        The stamp of each row.
    form
        How the columns are written, in words, such as "YYYY, month" or "dates, day first". It is
        shown to the user, and other code also tests it for such words.
    span
        What one stamp stands for, such as "year" or "day". That decides which further columns
        could refine it. Nothing refines the span "exact".
    guessed
        Whether the reading rests on values alone, with no name or notation that marks a time.
    remark
        A warning to give the user if this reading is chosen.
    """

    columns: tuple[str, ...]
    index: pd.Index
    form: str
    span: str
    guessed: bool = False
    remark: str = ""

    @cached_property
    def distinct_share(self) -> float:
        """The number of distinct stamps, as a share of the rows."""
        return 1.0 if self.index.is_unique else self.index.nunique() / len(self.index)

    @cached_property
    def filled_share(self) -> float:
        """The share of their regular grid that the stamps fill, or 0 if they have no grid."""
        return filled_share(self.index.dropna().unique()[:SAMPLE_ROWS])

    @cached_property
    def _steps(self) -> Array:
        """The differences between successive stamps, without the zeros."""
        steps = np.diff(np.asarray(getattr(self.index, "asi8", self.index)))
        return steps[steps != 0]

    @cached_property
    def density(self) -> float:
        """The median step over the mean step. It is the `filled_share` of stamps on no grid."""
        sizes = np.abs(self._steps).astype(float)
        return float(np.median(sizes) / sizes.mean()) if len(sizes) else 1.0

    @cached_property
    def reversals(self) -> int:
        """The number of steps that go against the direction of the majority."""
        return int(min(np.sum(self._steps < 0), np.sum(self._steps > 0)))

    @property
    def is_ordered(self) -> bool:
        """Whether time runs one way, except for a few restarts, as where series are stacked."""
        return self.reversals <= _MAX_REVERSED_SHARE * len(self._steps)

    def __str__(self) -> str:
        return (
            f"{' + '.join(self.columns)} as {self.form}: {self.distinct_share:.0%} distinct, "
            f"{self.filled_share:.0%} of a calendar"
        )


def cell_error(cells: pd.Series, row: int, fault: str) -> InputError:
    """Make an error that quotes the cell at position `row`, with its line and its column."""
    return InputError(
        f"Line {cells.index[row]}, column {cells.name!r}: {cells.iloc[row]!r} {fault}"
    )


def with_utc_offsets(local: pd.DatetimeIndex, offsets: Array) -> pd.DatetimeIndex:
    """Combine local stamps with their offsets from UTC, in seconds.

    If all offsets are equal, the result has that fixed zone. Otherwise it is in UTC.
    """
    instants = (local - offsets.astype(np.int64).astype("m8[s]")).as_unit("us").tz_localize("UTC")
    if np.ptp(offsets) == 0 and offsets[0] != 0:
        return instants.tz_convert(datetime.timezone(datetime.timedelta(seconds=float(offsets[0]))))
    return instants


def in_microseconds(index: pd.Index) -> pd.Index:
    """Convert stamps to a resolution of microseconds, unless that would round one of them."""
    needs_nanoseconds = index.unit == "ns" and (index.asi8 % 1000).any()
    return index if needs_nanoseconds else index.as_unit("us")


def span_of(index: pd.DatetimeIndex) -> str:
    """Name the coarsest unit in which the stamps are whole: day, hour, minute, or else second."""
    sample = index[:SAMPLE_ROWS]
    if (sample == sample.normalize()).all():
        return "day"
    if (sample.second == 0).all() and (sample.microsecond == 0).all():
        return "minute" if sample.minute.any() else "hour"
    return "second"


def from_format(cells: pd.Series, form: str) -> pd.DatetimeIndex:
    """Parse cells by a known `form`: a format of ``strptime``, a unit of Unix time, or "excel"."""
    is_numeric = form == "excel" or form in UNIX_UNITS
    parsed = pd.to_numeric(cells, errors="coerce") if is_numeric else _strptime(cells, form)
    if parsed.isna().any():
        row = int(np.argmax(parsed.isna()))
        raise cell_error(cells, row, f"does not fit date_format={form!r}.")
    try:
        stamps = _from_epoch(parsed, form) if is_numeric else parsed
    except (ValueError, OverflowError) as error:
        raise InputError(
            f"Column {cells.name!r} does not fit date_format={form!r}: {error}"
        ) from None
    return in_microseconds(pd.DatetimeIndex(stamps))


def _strptime(cells: pd.Series, form: str) -> pd.Series:
    """Parse text by a format of ``strptime``, with NaT for each cell that does not fit."""
    if not re.search("%[YyGcxsF]", form):
        raise InputError(f"date_format={form!r} has no year, and none is invented. Add %Y or %y.")
    try:
        return pd.to_datetime(cells, format=form, errors="coerce", utc="%z" in form)
    except (ValueError, re.error) as error:
        raise InputError(f"date_format={form!r} is not a format of strptime: {error}") from None


def _from_epoch(numbers: pd.Series, form: str) -> pd.Series:
    """Convert a spreadsheet's day numbers, or Unix times in the unit `form`, to dates."""
    if form == "excel":
        seconds = (numbers * 86400).round().astype("int64")
        return pd.to_datetime(seconds, unit="s", origin="1899-12-30")
    if numbers.dtype.kind == "f":
        # A double holds a date to a fifth of a microsecond, so finer digits are noise.
        microseconds = (numbers * (UNIX_UNITS[form] / 1000)).round().astype("int64")
        return pd.to_datetime(microseconds, unit="us", utc=True)
    return pd.to_datetime(numbers.astype("int64"), unit=form, utc=True)
