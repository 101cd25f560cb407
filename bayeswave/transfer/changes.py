"""When a coefficient changed, and by how much, summarised from its draws."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from bayeswave.core.typing import Array
from bayeswave.time.axis import describe_stamp

# At most this many changes are reported for one coefficient.
_MAX_CHANGES = 4
# Each change must explain more than this share of the coefficient's sum of squares about its mean.
_MIN_EXPLAINED_SHARE = 0.1
# A change is abrupt if over half of it happens close to its date. Close is within this share of the
# joint length of the stretches before and after it.
_ABRUPT_WINDOW = 0.05
# A difference that is smaller than this share of the values is taken to be rounding error.
_ROUNDING = 1e-9


class CoefficientChange(NamedTuple):
    """One change of a coefficient.

    Attributes
    ----------
    row, earliest, latest
        The first row after the change, and the ends of its interval.
    size, lower, upper
        The coefficient's mean after the change less its mean before, and the ends of its interval.
    abrupt
        Whether most of the change happens close to `row`.
    """

    row: int
    earliest: int
    latest: int
    size: float
    lower: float
    upper: float
    abrupt: bool


def is_varying(values: Array) -> Array:
    """Whether each function, given along the last axis, varies by more than rounding error."""
    return np.asarray(np.ptp(values, axis=-1) > _ROUNDING * np.abs(values).max(axis=-1))


def find_changes(
    draws: Array, tails: tuple[float, float], cell_rows: float
) -> list[CoefficientChange]:
    """The changes of one coefficient, from its `draws` over (draw, row).

    They are found by binary segmentation of the mean draw. Each draw then gives its own date and
    size of each change, and the intervals are the quantiles `tails` of those.

    The coefficient is resolved only to grid cells of `cell_rows` rows, so the interval of a date is
    widened by half a cell on each side.
    """
    mean = draws.mean(axis=0)
    edges = _binary_segmentation(mean)
    half_cell = int(cell_rows / 2)
    changes = []
    for start, row, stop in zip(edges, edges[1:], edges[2:], strict=False):
        best_rows = start + 1 + _explained_squares(draws[:, start:stop]).argmax(axis=1)
        earliest, latest = np.quantile(best_rows, tails, method="nearest")
        earliest = max(min(earliest, row) - half_cell, 0)
        latest = min(max(latest, row) + half_cell, len(mean) - 1)

        sizes = draws[:, row:stop].mean(axis=1) - draws[:, start:row].mean(axis=1)
        size = float(sizes.mean())
        lower, upper = np.quantile(sizes, tails)

        window = max(int(_ABRUPT_WINDOW * (stop - start)), 1)
        local_size = mean[min(row + window, stop) - 1] - mean[max(row - window, start)]
        abrupt = bool(local_size * size > size**2 / 2)
        changes.append(CoefficientChange(row, earliest, latest, size, lower, upper, abrupt))
    return changes


def _binary_segmentation(values: Array) -> list[int]:
    """The edges of nearly constant stretches of `values`, with zero first and the length last."""
    total_squares = np.sum((values - values.mean()) ** 2)
    edges = [0, len(values)]
    for _ in range(_MAX_CHANGES):
        best_splits = []
        for start, stop in pairwise(edges):
            if stop - start > 1:
                by_split = _explained_squares(values[start:stop])
                best_splits.append((by_split.max(), start + 1 + int(by_split.argmax())))
        explained, row = max(best_splits, default=(0.0, 0))
        if not explained > _MIN_EXPLAINED_SHARE * total_squares:
            break
        edges = sorted([*edges, row])
    return edges


def _explained_squares(values: Array) -> Array:
    """The sum of squares that a step after each row but the last explains, over (..., row)."""
    count = values.shape[-1]
    partial_sums = np.cumsum(values - values.mean(axis=-1, keepdims=True), axis=-1)[..., :-1]
    rows_before = np.arange(1, count)
    return partial_sums**2 * count / (rows_before * (count - rows_before))


def describe_change(change: Any) -> str:
    """The summary's sentence about one row of the table of `TransferFit.changes`."""
    time, earliest, latest = map(describe_stamp, (change.time, change.earliest, change.latest))
    verb = "rose" if change.size > 0 else "fell"
    when = f"at {time}" if change.abrupt else f"gradually, around {time}"
    rounding = _ROUNDING * abs(change.size)
    lower = change.lower if abs(change.lower) > rounding else 0.0
    upper = change.upper if abs(change.upper) > rounding else 0.0
    caveat = " The interval includes no change." if lower <= 0 <= upper else ""
    return (
        f"{change.term} {verb} {when} ({earliest} to {latest}), "
        f"by {change.size:+.3g} ({lower:+.3g} to {upper:+.3g}).{caveat}"
    )
