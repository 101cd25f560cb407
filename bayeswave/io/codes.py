"""Detecting numbers, such as -999 or 99.99, that stand for a missing value.

There are two tests. `missing_code_mask` marks values that its callers then leave out.
`suspected_codes` accepts more kinds of number, because its result only leads to a warning.
"""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from bayeswave.core.errors import warn
from bayeswave.core.typing import Array

_USUAL_CODES = (
    -99, -99.9, -99.99, -999, -999.9, -999.99, -999.25, -9999, -99999, -6999, -7999, -32768,
    99.9, 99.99, 999.99, 32767, 999, 999.9, 9999, 9999.9, 99999,
)  # fmt: skip
# A code exceeds the next value by more than this factor, which a storm's peak hour does not.
_MIN_CODE_RATIO = 1.5
# With fewer distinct values below it, a large value may stand apart by chance.
_MIN_DISTINCT_BELOW = 20
# A wind speed that is not written in nines must occur this often to be a code.
_MIN_WIND_REPEATS = 3
# A usual or negative code is suspected if its distance from the other values exceeds this multiple
# of their range.
_USUAL_CODE_DISTANCE = 0.5
# A positive round number is more often a true value, so it must lie this many ranges away.
_ROUND_NUMBER_DISTANCE = 5
# In a column with at most this many other values, a recurring round number may be a category.
_MAX_CATEGORIES = 5
# Those other values are counted in this many rows, to save time.
_CATEGORY_SAMPLE_ROWS = 1000


def missing_code_mask(values: Array, wind: bool) -> Array:
    """Return a mask of the large values that are codes for a missing value.

    A code lies far above all true values, and is written in nines, such as 99.99. If `wind` says
    that the values are wind speeds, any value that recurs so far above the others is a code too.
    To find negative codes, pass ``-values``.
    """
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    lowest_code = np.inf
    # A series may use several codes, so go down from the largest value while each could be one.
    for k in reversed(range(_MIN_DISTINCT_BELOW, len(distinct))):
        is_nines = re.fullmatch(r"9{2,}(\.9+)?", f"{distinct[k]:.7g}")
        recurs_in_wind = wind and counts[k] >= _MIN_WIND_REPEATS
        if not is_nines and not recurs_in_wind:
            break
        if distinct[k] > _MIN_CODE_RATIO * abs(distinct[k - 1]):
            lowest_code = distinct[k]
    return values >= lowest_code


def suspected_codes(values: pd.Series) -> list[float]:
    """Return those of a column's minimum and maximum that look like codes for a missing value."""
    extremes = sorted({values.min(), values.max()})
    return [float(extreme) for extreme in extremes if _looks_like_code(extreme, values)]


def _looks_like_code(extreme: float, values: pd.Series) -> bool:
    """Whether an extreme is a usual code or a recurring round number, far from the other values."""
    is_usual = extreme in _USUAL_CODES
    # Round numbers are those like 500 or 888.
    is_round = abs(extreme) >= 100 and re.fullmatch(r"-?(\d0+|(\d)\2+)", f"{extreme:.12g}")
    if not is_usual and not is_round:
        return False
    others = values[values != extreme].dropna()
    if others.empty:
        # A constant code comes from an absent sensor, but a constant 99.9 could be a percentage.
        return is_usual and not 0 < extreme < 100
    if not is_usual:
        recurs = len(values) - len(others) > 1
        if not recurs or others.head(_CATEGORY_SAMPLE_ROWS).nunique() <= _MAX_CATEGORIES:
            return False

    nearest = others.min() if extreme < others.min() else others.max()
    distance = abs(extreme - nearest)
    others_range = others.max() - others.min()
    if not is_usual and extreme > 0:
        return distance > _ROUND_NUMBER_DISTANCE * others_range
    is_alone_below_zero = extreme < 0 and others.min() > extreme / 4
    return distance > _USUAL_CODE_DISTANCE * others_range or is_alone_below_zero


def mask_codes(table: pd.DataFrame, missing: Collection[str]) -> None:
    """Replace the numbers that the user listed in `missing` by NaN, in place."""
    numbers = [float(mark) for mark in missing if re.fullmatch(r"[-+]?\d+\.?\d*(e[-+]?\d+)?", mark)]
    if numbers:
        for name in table.select_dtypes("number"):
            table[name] = table[name].mask(table[name].isin(numbers))


def warn_of_suspected_codes(table: pd.DataFrame) -> None:
    """Issue one warning that names every suspected code in the table's numeric columns."""
    columns_by_code: dict[float, list[str]] = {}
    for name in table.select_dtypes("number"):
        for code in suspected_codes(table[name]):
            columns_by_code.setdefault(code, []).append(name)
    if not columns_by_code:
        return

    clauses = []
    for code, (first, *others) in columns_by_code.items():
        clause = f"{first!r} holds {code:g}"
        if others:
            clause += f", as do {len(others)} more"
        clauses.append(clause)
    option = ", ".join(f"{code:g}" for code in columns_by_code)
    if len(columns_by_code) > 1:
        option = f"[{option}]"
    warn(
        f"Column {'; and '.join(clauses)}, which looks like a code for missing. If so, set "
        f"missing={option} (--missing)."
    )
