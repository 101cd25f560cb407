"""When a coefficient changed, and by how much, read from its draws."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bayeswave.core.typing import Array

_MOST_CHANGES = 4
# A further change must explain this share of the coefficient's variation.
_LEAST_SHARE = 0.1
# A change is abrupt if half of it happens within this share of the two stretches around it.
_NEAR = 0.05


class Change(NamedTuple):
    """The first row after it, and the difference of the means, each with its interval's ends."""

    row: int
    earliest: int
    latest: int
    size: float
    lower: float
    upper: float
    abrupt: bool


def find_changes(draws: Array, tails: tuple[float, float], cell: float) -> list[Change]:
    """By binary segmentation of the mean of draws over (draw, row). Each is then sized by draw.

    A function changes only between its cells, so a date is unsure by half a `cell` of rows more.
    """
    mean, cuts = draws.mean(axis=0), [0, draws.shape[1]]
    total = np.sum((mean - mean.mean()) ** 2)
    while len(cuts) - 2 < _MOST_CHANGES:
        options = [
            (gains.max(), start + 1 + int(gains.argmax()))
            for start, stop in pairwise(cuts)
            if len(gains := _gains(mean[start:stop]))
        ]
        gain, row = max(options, default=(0.0, 0))
        if not gain > _LEAST_SHARE * total:
            break
        cuts = sorted([*cuts, row])
    found = []
    for start, row, stop in zip(cuts, cuts[1:], cuts[2:], strict=False):
        sizes = draws[:, row:stop].mean(axis=1) - draws[:, start:row].mean(axis=1)
        rows = start + 1 + _gains(draws[:, start:stop]).argmax(axis=1)
        earliest, latest = np.quantile(rows, tails, method="nearest")
        earliest = max(min(earliest, row) - int(cell / 2), 0)
        latest = min(max(latest, row) + int(cell / 2), len(mean) - 1)
        reach = max(int(_NEAR * (stop - start)), 1)
        nearby = mean[min(row + reach, stop) - 1] - mean[max(row - reach, start)]
        size, (lower, upper) = float(sizes.mean()), np.quantile(sizes, tails)
        abrupt = bool(nearby * size > size**2 / 2)
        found.append(Change(row, earliest, latest, size, lower, upper, abrupt))
    return found


def _gains(values: Array) -> Array:
    """The sum of squares that a cut after each row but the last explains, over (..., row)."""
    count = values.shape[-1]
    sums = np.cumsum(values - values.mean(axis=-1, keepdims=True), axis=-1)[..., :-1]
    before = np.arange(1, count)
    return sums**2 * count / (before * (count - before))
