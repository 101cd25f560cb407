"""Whether a column of numbers is a time by itself: years, compact dates, Unix times or a count."""

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from bayeswave.core.errors import InputError
from bayeswave.time.parsing import dates
from bayeswave.time.parsing.date_forms import Reading, number_reading, year_dot_month
from bayeswave.time.parsing.date_parts import IDENTIFIERS, PARTS, TIME_WORDS, YEAR_NAMES

#: So many rows show what a column holds.
HEAD = 50
_FIRST_YEAR, _LAST_YEAR = 1500, 2100
# A column called "time" that runs over more than this counts something other than years.
_MOST_YEARS = 400


def from_number_column(
    frame: pd.DataFrame, name: str, numbers: Callable[[str], pd.Series] | None, given: bool
) -> Reading | None:
    """Its reading, or None. `numbers` reads a column by the file's own decimal mark."""
    yearly = bool(re.fullmatch(YEAR_NAMES, name.strip("# "), re.IGNORECASE))
    named = yearly or (bool(TIME_WORDS.fullmatch(name.strip("<>"))) and name.lower() != "data")
    head = frame[name].head(HEAD).astype(str).str.replace(r"[,\s年]", "", regex=True)
    head = pd.to_numeric(head, errors="coerce")
    if head.notna().mean() <= 0.5 or (frame.shape[1] == 1 and not given):
        return None
    if not (named or given):
        return _by_values(frame, name) if head.min() >= _FIRST_YEAR else None
    values = _whole_if_possible(frame[name])
    if values.dtype.kind not in "iu" and numbers is not None:
        values = numbers(name).rename(name)
    if yearly and values.between(0, 99).all() and any(map(PARTS[0].is_named, frame)):
        values = values.astype(int).map(lambda year: dates.full_year(f"{year:02}"))
    counter = bool(re.fullmatch("(?i)t|index|time", name))
    dated = _as_dates(
        values, serial=not counter or _in_days(values), surely_time=named and not counter
    )
    compact = named and dated is not None and dated.form.startswith("YYYYMM")
    if not (given or compact or _runs_on(values) or (yearly and _is_panel(values))):
        return None
    require_filled(values)
    if dated is not None:
        return dated
    index = pd.Index(values.astype("int64") if (values % 1 == 0).all() else values)
    if index.is_unique or not _has_other_parts(frame, name):
        return Reading((name,), index, "numbers", "exact")
    if re.fullmatch("(?i)day|doy|tag", name) and index.is_monotonic_increasing:
        return Reading((name,), pd.to_timedelta(index, unit="D").as_unit("us"), "days", "day")
    return None  # such as months and days without a year


def require_filled(cells: pd.Series) -> None:
    """Refuse a time column with an empty cell. Its index holds line numbers."""
    if (empty := cells.isna() | (cells == "")).any():
        raise InputError(
            f"Line {empty.idxmax()} has no time in column {cells.name!r}. Fill or remove it. "
            "To count rows instead, set time=False (--time none)."
        )


def _by_values(frame: pd.DataFrame, name: str) -> Reading | None:
    """The guess for a column whose name tells nothing."""
    values, place = _whole_if_possible(frame[name]), list(frame).index(name)
    if len(values) < 2 or values.isna().any() or not _runs_on(values):
        return None
    dated = _as_dates(values, serial=False, surely_time=False)
    if dated is None:
        years = (
            values.between(_FIRST_YEAR, _LAST_YEAR).all() and 0 < values.diff().abs().median() <= 1
        )
        found = Reading((name,), pd.Index(values), "decimal years", "exact", guessed=True)
        return found if years and name == "column1" else None
    # Four digits are common, so years must stand where a time would.
    if dated.span == "year" and (place >= 3 or IDENTIFIERS.search(name)):
        return None
    return replace(dated, guessed=True)


def _as_dates(values: pd.Series, serial: bool, surely_time: bool) -> Reading | None:
    years = surely_time or values.max() - values.min() < _MOST_YEARS
    return number_reading(values.dropna(), serial=serial, years=years) or year_dot_month(values)


def _whole_if_possible(cells: pd.Series) -> pd.Series:
    """Whole numbers stay so, since a double would round nanoseconds."""
    return pd.to_numeric(
        cells.str.rstrip("年") if isinstance(cells.iloc[0], str) else cells, errors="coerce"
    )


def _runs_on(values: pd.Series) -> bool:
    """A temperature called T is not a time: times never go back, or only to start again."""
    steps = np.diff(values.dropna())
    return bool((steps <= 0).all() or np.mean(steps < 0) < 0.1)


def _is_panel(values: pd.Series) -> bool:
    """Whether they mostly rise by one step, as the years of many short series do."""
    steps = np.diff(values.dropna())
    return bool(np.median(steps) > 0 and np.mean(steps == np.median(steps)) > 0.6)


def _has_other_parts(frame: pd.DataFrame, name: str) -> bool:
    """Whether columns named as parts of a time tell this one's repeats apart."""
    parts = [part for part in PARTS if part.names != ".*"]
    others = [c for c in frame if c != name and any(part.is_named(c) for part in parts)]
    return len(frame[[name, *others]].drop_duplicates()) > frame[name].nunique()


def _in_days(values: pd.Series) -> bool:
    """Whether the fractions are whole minutes of a day, and not round decimals."""

    def whole(scale: int, within: float) -> bool:
        return bool((np.abs(values * scale - (values * scale).round()) < within).all())

    return whole(1440, 0.01) and not whole(1000, 1e-4)
