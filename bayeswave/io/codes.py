"""Numbers that stand for a missing value."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from bayeswave.core.errors import warn
from bayeswave.core.typing import Array

_CODES = (
    -99, -99.9, -99.99, -999, -999.9, -999.99, -999.25, -9999, -99999, -6999, -7999, -32768,
    99.9, 99.99, 999.99, 32767, 999, 999.9, 9999, 9999.9, 99999,
)  # fmt: skip
# A code is this many times the largest true reading, which a storm's peak hour never is.
_CODE_APART = 1.5
# Among fewer distinct values, a gap below the largest means nothing.
_LEAST_DISTINCT = 20


def codes(values: Array, wind: bool) -> Array:
    """Where a value far above all others is written in nines or, in a wind speed, recurs."""
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    lowest = np.inf
    for k in range(len(distinct) - 1, _LEAST_DISTINCT - 1, -1):
        nines = re.fullmatch(r"9{2,}(\.9+)?", f"{distinct[k]:.7g}")
        if not nines and not (wind and counts[k] >= 3):
            break
        if distinct[k] > _CODE_APART * abs(distinct[k - 1]):
            lowest = distinct[k]
    return values >= lowest


def suspected_codes(values: pd.Series) -> list[float]:
    """Any usual code, or round number that recurs, at an extreme far from all other values."""
    found = []
    for code in sorted({values.min(), values.max()}):
        round_number = abs(code) >= 100 and re.fullmatch(r"-?(\d0+|(\d)\2+)", f"{code:.12g}")
        if code not in _CODES and not round_number:
            continue
        rest = values[values != code].dropna()
        if rest.empty:  # a sensor that was never there; but 99.9 could be a share
            found += [float(code)] if code in _CODES and not 0 < code < 100 else []
            continue
        if not (code in _CODES or (len(values) - len(rest) > 1 and rest.head(1000).nunique() > 5)):
            continue
        gap = abs(code - (rest.min() if code < rest.min() else rest.max()))
        alone_below_zero = code < 0 and rest.min() > code / 4
        if (gap > 0.5 * (rest.max() - rest.min()) or alone_below_zero) and (
            code in _CODES or code < 0 or gap > 5 * np.ptp(rest)
        ):
            found.append(float(code))
    return found


def without_codes(table: pd.DataFrame, missing: Collection[str]) -> pd.DataFrame:
    """The table with NaN for the numbers among `missing`. One warning names any suspected codes."""
    numbers = [float(word) for word in missing if re.fullmatch(r"[-+]?\d+\.?\d*(e[-+]?\d+)?", word)]
    found: dict[float, list[str]] = {}
    for name in table.select_dtypes("number"):
        if numbers:
            table[name] = table[name].mask(table[name].isin(numbers))
        for code in suspected_codes(table[name]):
            found.setdefault(code, []).append(name)
    if found:
        holding = [
            f"{names[0]!r} holds {code:g}" + f", as do {len(names) - 1} more" * (len(names) > 1)
            for code, names in found.items()
        ]
        listed = ", ".join(f"{code:g}" for code in found)
        warn(
            f"Column {'; and '.join(holding)}, which looks like a code for missing. If so, set "
            f"missing={listed if len(found) == 1 else f'[{listed}]'} (--missing)."
        )
    return table
