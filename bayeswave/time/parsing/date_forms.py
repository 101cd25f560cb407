"""A whole column as time stamps: every form that fits it, and the choice among them."""

import datetime
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayeswave.core.errors import InputError
from bayeswave.core.typing import Array
from bayeswave.time.calendars import filled_share
from bayeswave.time.parsing import dates

#: So many stamps show a calendar.
_JUDGED_ROWS = 3000
#: An order of day and month wins if it fills this many times as much of its calendar.
_CLEARLY_FULLER = 1.5
# Irregular stamps have no calendar to fill. An order then wins if they are this much denser.
_FAR_DENSER = 5.0
_EPOCH_UNITS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
_COMPACT = {4: ("%Y", "year"), 6: ("%Y%m", "month"), 8: ("%Y%m%d", "day"), 10: ("%Y%m%d%H", "hour"),
            12: ("%Y%m%d%H%M", "minute"), 14: ("%Y%m%d%H%M%S", "second")}  # fmt: skip


@dataclass(frozen=True, eq=False)
class Reading:
    """One way to make a time index of some columns.

    Attributes
    ----------
    form
        How they are written, in words.
    span
        What a stamp stands for, such as a year or a day, which further columns could divide.
    guessed
        Whether it rests on values alone, where no name or form tells of a time.
    remark
        What the user must be told of it.
    """

    columns: tuple[str, ...]
    index: pd.Index
    form: str
    span: str
    guessed: bool = False
    remark: str = ""

    @cached_property
    def distinct(self) -> float:
        """The share of the rows that have a stamp of their own."""
        return 1.0 if self.index.is_unique else self.index.nunique() / len(self.index)

    @cached_property
    def filled(self) -> float:
        """The share of their calendar that the stamps fill."""
        return filled_share(self.index.dropna().unique()[:_JUDGED_ROWS])

    @cached_property
    def _steps(self) -> Array:
        steps = np.diff(np.asarray(getattr(self.index, "asi8", self.index)))
        return steps[steps != 0]

    @cached_property
    def density(self) -> float:
        """For stamps on no calendar: the share of their span that their usual step would fill."""
        sizes = np.abs(self._steps).astype(float)
        return float(np.median(sizes) / sizes.mean()) if len(sizes) else 1.0

    @cached_property
    def reversals(self) -> int:
        """How often time steps against its usual direction."""
        return int(min(np.sum(self._steps < 0), np.sum(self._steps > 0)))

    @property
    def ordered(self) -> bool:
        """Whether time runs one way, but for a few new starts."""
        return self.reversals <= 0.05 * len(self._steps)

    def __str__(self) -> str:
        return (
            f"{' + '.join(self.columns)} as {self.form}: {self.distinct:.0%} distinct, "
            f"{self.filled:.0%} of a calendar"
        )


def refusal(cells: pd.Series, row: int, fault: str) -> InputError:
    """An error about one cell of a column whose index holds line numbers."""
    return InputError(
        f"Line {cells.index[row]}, column {cells.name!r}: {cells.iloc[row]!r} {fault}"
    )


def text_readings(cells: pd.Series, dayfirst: bool | None) -> list[Reading]:
    """A reading for each order of day, month and year that fits every cell; none without years."""
    name = (str(cells.name),)
    if re.fullmatch(r"\d{4}-\d\d-\d\d([ T]\d\d:[\d:.]+)?", str(cells.iloc[0])):
        try:
            index = exact(pd.DatetimeIndex(pd.to_datetime(cells, format="ISO8601")))
            return [Reading(name, index, "ISO dates", _span_of(index))]
        except ValueError:
            pass  # the slower reading below copes, or names the line
    codes, written = pd.factorize(cells.to_numpy(object))
    written = [str(cell).strip() for cell in written]
    years = [dates.fiscal_year(cell) for cell in written]
    if None not in years and (len(years) > 1 or not dates.date_parts(written[0])):
        index = pd.DatetimeIndex(np.array([f"{year}" for year in years], "M8[us]")[codes])
        remark = f"Column {name[0]!r} holds fiscal years. Each is dated by the first year it names."
        return [Reading(name, index, "fiscal years", "exact", remark=remark)]
    if lack_years(written):
        return []
    texts, seconds, offsets = zip(*map(dates.split_stamp, written), strict=True)
    clock = np.round(np.array(seconds) * 1e6).astype("m8[us]")
    zoned = np.array([offset is not None for offset in offsets])[codes]
    if zoned.any() and not zoned.all():
        row = int(np.argmax(zoned != zoned[0]))
        raise refusal(cells, row, "mixes times with and without a zone. Use one kind.")
    parts = {text: dates.date_parts(text) for text in set(texts)}
    orders = {None: ("day first", "month first"), True: ("day first",), False: ("month first",)}[
        dayfirst
    ]
    if dayfirst is None and re.fullmatch(r"\d\d([-/.])\d\d\1\d\d", texts[0]):
        orders += ("year first",)
    readings, faults = list[Reading](), []
    for order in orders:
        days = {text: _day(found, order) for text, found in parts.items()}
        stamps = (np.array([days[text] for text in texts], "M8[us]") + clock)[codes]
        if np.isnat(stamps).any():
            faults.append(int(np.argmax(np.isnat(stamps))))
            continue
        index = pd.DatetimeIndex(stamps)
        index = in_zone(index, np.array(offsets)[codes]) if zoned.any() else index
        first = parts[texts[0]]
        assert first is not None
        if not any(index.equals(other.index) for other in readings):
            span = first.span if first.span != "day" else _span_of(index)
            form = "dates" if first.settled else f"dates{' with dots' * ('.' in texts[0])}, {order}"
            readings.append(Reading(name, index, form, span))
    if not readings:
        raise refusal(
            cells,
            max(faults),
            "is not a date in the form of the others. Correct the cell, or give the form in "
            "date_format= (--date-format).",
        )
    return readings


def lack_years(cells: Sequence[str]) -> bool:
    """Whether distinct cells such as Jan 10 are days. As months of 2010 they would soon change."""
    days = [dates.month_and_day(cell) for cell in cells[:_JUDGED_ROWS]]
    if None in days or not days:
        return False
    if not all(
        dates.is_date(cell) and not dates.split_stamp(cell)[1] for cell in cells[: len(days)]
    ):
        return True
    months = [day[0] for day in days if day]
    if len(set(months)) == 1:  # a spreadsheet writes the ends of years Dec-10, Dec-11
        return not re.match(r"[^\W\d]+\.? ?[-']", cells[0])
    if np.mean(np.diff(months) == 0) > 0.5:
        return True
    return bool(
        cells[0][0].isdigit() and np.mean(np.diff([day[1] for day in days if day]) == 0) < 0.5
    )


def best_order(readings: Sequence[Reading], cells: pd.Series) -> Reading:
    """The one order of day and month under which time runs on, or which fills its calendar."""
    fitting = [reading for reading in readings if reading.ordered] or list(readings)
    top = max(reading.filled for reading in fitting)
    fitting = [reading for reading in fitting if _CLEARLY_FULLER * reading.filled >= top]
    densest = max(reading.density for reading in fitting) if top == 0 and len(fitting) > 1 else 0.0
    fitting = [own for own in fitting if not densest or _FAR_DENSER * own.density >= densest]
    # A year comes last, and dates with dots have the day first, unless the calendar says not.
    fitting = [reading for reading in fitting if "year first" not in reading.form] or fitting
    if len(fitting) == 1 or "dots" in fitting[0].form:
        return fitting[0]
    raise refusal(
        cells,
        int(np.argmax(fitting[0].index != fitting[1].index)),
        "could be day first or month first. Set dayfirst=True or False (--dayfirst, --monthfirst).",
    )


def in_zone(wall: pd.DatetimeIndex, offsets: Array) -> pd.DatetimeIndex:
    """Local stamps with their offsets in seconds: in that zone if it is one, or else in UTC."""
    instants = (wall - offsets.astype(np.int64).astype("m8[s]")).as_unit("us").tz_localize("UTC")
    if np.ptp(offsets) == 0 and offsets[0]:
        return instants.tz_convert(datetime.timezone(datetime.timedelta(seconds=float(offsets[0]))))
    return instants


def exact(index: pd.Index) -> pd.Index:
    """In microseconds, unless that would round a stamp."""
    return index if index.unit == "ns" and (index.asi8 % 1000).any() else index.as_unit("us")


def number_reading(values: pd.Series, *, serial: bool, years: bool = True) -> Reading | None:
    """Compact dates such as YYYYMM, Unix times and, if `serial`, a spreadsheet's days; or None."""
    name, low, high = (str(values.name),), values.min(), values.max()
    if values.isna().any() or not np.isfinite([low, high]).all():
        return None
    digits = len(str(int(low)))
    if digits in _COMPACT and (values % 1 == 0).all() and 1.5 <= low / 10 ** (digits - 1) <= 2.205:
        (form, span), whole = _COMPACT[digits], values.astype("int64")
        with warnings.catch_warnings(action="ignore"):
            stamps = pd.to_datetime(whole.astype(str), format=form, errors="coerce")
        if stamps.notna().all() and high < 2.205 * 10 ** (digits - 1) and (years or digits > 4):
            words = form.replace("%Y", "YYYY").replace("%m", "MM").replace("%d", "DD")
            words = words.replace("%H", "hh").replace("%M", "mm").replace("%S", "ss")
            return Reading(name, pd.DatetimeIndex(stamps).as_unit("us"), words, span)
        if digits == 6 and (whole % 100).between(1, 53).all() and _are_weeks(whole):
            return Reading(name, week_starts(whole // 100, whole % 100), "YYYYWW", "week")
    if serial and digits in (5, 6) and high > 80_000 and (values % 1 == 0).all():
        stamps = pd.to_datetime(
            values.astype("int64").astype(str).str.zfill(6), format="%y%m%d", errors="coerce"
        )
        if stamps.notna().all():
            return Reading(name, pd.DatetimeIndex(stamps).as_unit("us"), "YYMMDD", "day")
    if serial and low > 10_000 and high < 80_000:
        index = from_format(values, "excel")
        return Reading(name, index, "a spreadsheet's days", _span_of(index))
    for unit, size in _EPOCH_UNITS.items():
        if 0.3e18 / size < low and high < 4e18 / size:  # from 1979 to 2096
            return Reading(name, from_format(values, unit), f"Unix time in {unit}", "exact")
    return None


def _are_weeks(numbers: pd.Series) -> bool:
    """Whether the last two digits pass 13, and never start again after 31, as days would."""
    last = (numbers % 100).groupby(numbers // 100).max().sort_index()
    return bool(last.max() > 13 and (last.iloc[:-1] > 31).all())


def week_starts(years: pd.Series | pd.Index, weeks: pd.Series | Array) -> pd.DatetimeIndex:
    """The Mondays of ISO weeks; or the Sundays of epidemiological weeks, if those follow on."""
    fourth = (np.asarray(years, np.int64) - 1970).astype("M8[Y]") + np.timedelta64(3, "D")
    options = []
    for first_weekday in (0, 6):
        back = (pd.DatetimeIndex(fourth).day_of_week.to_numpy() - first_weekday) % 7
        options.append(
            pd.DatetimeIndex(
                fourth + (7 * (np.asarray(weeks, np.int64) - 1) - back).astype("m8[D]")
            )
        )
    return max(options, key=lambda starts: (starts.nunique(), filled_share(starts))).as_unit("us")


def from_format(cells: pd.Series, form: str) -> pd.DatetimeIndex:
    """By a format of ``strptime``, a unit of Unix time, or ``"excel"``."""
    if form != "excel" and form not in _EPOCH_UNITS:
        if not re.search("%[YyGcxsF]", form):
            raise InputError(
                f"date_format={form!r} has no year, and none is invented. Add %Y or %y."
            )
        try:
            stamps = pd.to_datetime(cells, format=form, errors="coerce", utc="%z" in form)
        except (ValueError, re.error) as error:
            raise InputError(f"date_format={form!r} is not a format of strptime: {error}") from None
    else:
        stamps = pd.to_numeric(cells, errors="coerce")
    if stamps.isna().any():
        raise refusal(cells, int(np.argmax(stamps.isna())), f"does not fit date_format={form!r}.")
    try:
        if form == "excel":  # it counts days from the end of 1899
            seconds = (stamps * 86400).round().astype("int64")
            stamps = pd.to_datetime(seconds, unit="s", origin="1899-12-30")
        elif form in _EPOCH_UNITS and stamps.dtype.kind == "f":
            # A double holds a date to a fifth of a microsecond.
            micro = (stamps * (_EPOCH_UNITS[form] / 1000)).round().astype("int64")
            stamps = pd.to_datetime(micro, unit="us", utc=True)
        elif form in _EPOCH_UNITS:
            stamps = pd.to_datetime(stamps.astype("int64"), unit=form, utc=True)
    except (ValueError, OverflowError) as error:
        raise InputError(
            f"Column {cells.name!r} does not fit date_format={form!r}: {error}"
        ) from None
    return exact(pd.DatetimeIndex(stamps))


def _span_of(index: pd.DatetimeIndex) -> str:
    head = index[:_JUDGED_ROWS]
    if (head == head.normalize()).all():
        return "day"
    if (head.second == 0).all() and (head.microsecond == 0).all():
        return "minute" if head.minute.any() else "hour"
    return "second"


def _day(parts: dates.Parts | None, order: str) -> datetime.date | None:
    if parts is None:
        return None
    year, month, day = parts.year, parts.a, parts.b
    if not parts.settled and order == "day first":
        month, day = day, month
    elif not parts.settled and order == "year first":
        year, month, day = dates.full_year(f"{parts.a:02}"), parts.b, parts.year % 100
    try:
        return datetime.date(year, month, day)
    except ValueError:
        return None


def year_dot_month(values: pd.Series) -> Reading | None:
    """Months written 1871.01 to 1871.12, where a spreadsheet shows October as 1871.1."""
    hundredths = values * 100
    months = hundredths.round() % 100
    if not (months.between(1, 12).all() and np.allclose(hundredths, hundredths.round(), 0, 1e-6)):
        return None
    reading = number_reading(hundredths.round(), serial=False) if months.nunique() > 3 else None
    return reading and replace(reading, form="YYYY.MM")
