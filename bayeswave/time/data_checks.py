"""The outcome of a check of the data, and the wording of the stretches of time that it names."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayeswave.core.errors import warn
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.time.axis import describe_stamp

# A message lists this many stretches, and counts the rest.
_STRETCHES_LISTED = 4


@storable
@dataclass(frozen=True)
class DataCheck:
    """One check of the data, made before the fit.

    Attributes
    ----------
    name
        What was checked.
    ok
        Whether the data passed.
    finding
        The outcome in words. It is the text of the warning if the check failed.
    """

    name: str
    ok: bool
    finding: str


def warn_of_failed_checks(checks: Sequence[DataCheck]) -> None:
    """Issue a warning for each check that failed."""
    for check in checks:
        if not check.ok:
            warn(check.finding)


def stretches_of(flagged: Array) -> list[tuple[int, int]]:
    """Return (start, stop) for each run of True. As in a slice, `stop` is past its end."""
    edges = np.flatnonzero(np.diff(flagged.astype(int), prepend=0, append=0))
    return list(zip(edges[::2].tolist(), edges[1::2].tolist(), strict=True))


def describe_row_range(index: pd.Index, first: int, last: int) -> str:
    """Write "from ... to ..." with the stamps of two rows, or "at ..." if they are the same."""
    prefix = "row " if isinstance(index, pd.RangeIndex) else ""
    if first == last:
        return f"at {prefix}{describe_stamp(index[first])}"
    return f"from {prefix}{describe_stamp(index[first])} to {describe_stamp(index[last])}"


def describe_stretches(index: pd.Index, flagged: Array) -> str:
    """List the longest runs of flagged rows in order of time, and count the rest."""
    stretches = stretches_of(flagged)
    lengths = {(start, stop): stop - start for start, stop in stretches}
    longest = sorted(stretches, key=lengths.__getitem__, reverse=True)[:_STRETCHES_LISTED]
    listed = ", ".join(
        describe_row_range(index, start, stop - 1) for start, stop in sorted(longest)
    )
    rest = len(stretches) - len(longest)
    return f"{listed} and {rest:,} more times" if rest else listed
