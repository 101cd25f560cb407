"""The sentences in which a summary describes seasons, jumps and outliers."""

import numpy as np
import pandas as pd
from scipy import ndimage

from bayeswave.core.typing import Array
from bayeswave.time.axis import describe_rows, describe_span, describe_stamp

# A normal noise strays so far once in 150,000 rows.
_OUTLYING = 4.5
# The draws may disagree by so many rows on where a jump is.
_NEAR = 2
_MOST_JUMPS = 5


def season(index: pd.Index, period: float, draws: Array, log: bool) -> str:
    """A season's swing in its first and last cycle, from its draws over (draw, time)."""
    mean, rows = draws.mean(axis=0), int(np.ceil(period))
    name = f"season of {describe_span(index, period)}"
    if mean.var() < draws.var(axis=0).mean():
        return f"The data show no clear {name}."
    first, last = (_amount(np.ptp(cycle), log) for cycle in (mean[:rows], mean[-rows:]))
    return f"The {name} rises by {first} from trough to peak at first, and by {last} at the end."


def jumps(index: pd.Index, steps: Array, log: bool) -> list[str]:
    """The jumps that are more likely than not, from their sizes over (draw, row but the first)."""
    chance, found = np.mean(steps != 0, axis=0), []
    near = ndimage.uniform_filter1d(chance, 2 * _NEAR + 1, mode="constant") * (2 * _NEAR + 1)
    tops = (near > 0.5) & (chance == ndimage.maximum_filter1d(chance, 2 * _NEAR + 1))
    for row in np.flatnonzero(tops):
        sizes = steps[:, max(row - _NEAR, 0) : row + _NEAR + 1].sum(axis=1)
        if (share := np.mean(sizes != 0)) > 0.5:
            found.append((row, np.median(sizes[sizes != 0]), share))
    largest = sorted(sorted(found, key=lambda jump: -abs(jump[1]))[:_MOST_JUMPS])
    sentences = [
        f"The trend jumps by {_amount(size, log, '+')} at {describe_stamp(index[row + 1])}, with "
        f"probability {share:.2f}."
        for row, size, share in largest
    ]
    more = len(found) - len(largest)
    return [*sentences, f"It has {more} smaller jumps too."] if more else sentences


def outlying(innovations: Array, noise: Array) -> Array:
    """Which rows are outliers, given both in sds. The row after one has only a large innovation."""
    return np.minimum(np.abs(innovations), np.abs(noise)) > _OUTLYING


def outliers(index: pd.Index, far: Array) -> list[str]:
    """Where the flagged rows are, if there are any."""
    return [f"Outliers at {describe_rows(index, far)} went to the noise."] if far.any() else []


def _amount(size: float, log: bool, sign: str = "") -> str:
    return f"{np.expm1(size):{sign}.1%}" if log else f"{size:{sign},.4g}"
