"""What a check of the data found, and how its dates are written."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayeswave.core.errors import warn
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.time.axis import describe_stamp

_STRETCHES_NAMED = 4


@storable
@dataclass(frozen=True)
class DataCheck:
    """One check of the data, made before the fit."""

    name: str
    ok: bool
    finding: str


def warn_of(checks: Sequence[DataCheck]) -> None:
    """One warning for each check that failed."""
    for check in checks:
        if not check.ok:
            warn(check.finding)


def stretches_of(flagged: Array) -> list[tuple[int, int]]:
    """The start and the stop of each run of True."""
    edges = np.flatnonzero(np.diff(flagged.astype(int), prepend=0, append=0))
    return list(zip(edges[::2].tolist(), edges[1::2].tolist(), strict=True))


def from_to(index: pd.Index, first: int, last: int) -> str:
    """The stamps of two rows, for a message."""
    word = "row " if isinstance(index, pd.RangeIndex) else ""
    if first == last:
        return f"at {word}{describe_stamp(index[first])}"
    return f"from {word}{describe_stamp(index[first])} to {describe_stamp(index[last])}"


def describe_stretches(index: pd.Index, flagged: Array) -> str:
    """The dates of the longest runs of flagged rows, in order."""
    stretches = stretches_of(flagged)
    longest = sorted(sorted(stretches, key=lambda s: s[0] - s[1])[:_STRETCHES_NAMED])
    rest = len(stretches) - len(longest)
    named = ", ".join(from_to(index, start, stop - 1) for start, stop in longest)
    return named + (f" and {rest:,} more times" if rest else "")
