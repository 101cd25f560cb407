"""The sentences about seasons, jumps and outliers in a decomposition's summary.

Only a saved `SeasonalDecompositionFit` needs this.
"""

import numpy as np
import pandas as pd
from scipy import ndimage

from bayeswave.core.typing import Array
from bayeswave.time.axis import describe_rows, describe_span, describe_stamp

# An outlier lies beyond this many sds, as normal noise does once in 150,000 rows.
_OUTLYING = 4.5
# Draws may place the same jump up to this many rows to either side.
_NEAR = 2
# The summary describes at most this many jumps, and counts the rest.
_MOST_JUMPS = 5


def season(index: pd.Index, period: float, draws: Array, log: bool) -> str:
    """Describe a season's range in its first and last cycle, from its draws over (draw, time).

    The season is called unclear if its posterior variance exceeds the variance of its mean curve.
    """
    mean, cycle_rows = draws.mean(axis=0), int(np.ceil(period))
    name = f"season of {describe_span(index, period)}"
    if mean.var() < draws.var(axis=0).mean():
        return f"The data show no clear {name}."
    first, last = (_amount(np.ptp(cycle), log) for cycle in (mean[:cycle_rows], mean[-cycle_rows:]))
    return f"The {name} rises by {first} from trough to peak at first, and by {last} at the end."


def jumps(index: pd.Index, steps: Array, log: bool) -> list[str]:
    """Describe the largest of the trend's jumps that have a posterior probability above one half.

    `steps` holds the jumps' sizes over (draw, row after the first), with zero for no jump. Jumps
    within `_NEAR` rows of a local maximum of the probability count as one.
    """
    row_probability, probable = np.mean(steps != 0, axis=0), []
    expected_nearby = ndimage.uniform_filter1d(row_probability, 2 * _NEAR + 1, mode="constant") * (
        2 * _NEAR + 1
    )
    is_candidate = (expected_nearby > 0.5) & (
        row_probability == ndimage.maximum_filter1d(row_probability, 2 * _NEAR + 1)
    )
    for row in np.flatnonzero(is_candidate):
        sizes = steps[:, max(row - _NEAR, 0) : row + _NEAR + 1].sum(axis=1)
        if (probability := np.mean(sizes != 0)) > 0.5:
            probable.append((row, np.median(sizes[sizes != 0]), probability))
    largest = sorted(sorted(probable, key=lambda jump: -abs(jump[1]))[:_MOST_JUMPS])
    sentences = [
        f"The trend jumps by {_amount(size, log, '+')} at {describe_stamp(index[row + 1])}, with "
        f"probability {probability:.2f}."
        for row, size, probability in largest
    ]
    omitted = len(probable) - len(largest)
    return [*sentences, f"It has {omitted} smaller jumps too."] if omitted else sentences


def outlying(innovations: Array, noise: Array) -> Array:
    """Flag the rows whose innovation and whose noise are both large. Both are given in sds.

    With autocorrelated noise, the row after an outlier has a large innovation but ordinary noise.
    """
    return np.minimum(np.abs(innovations), np.abs(noise)) > _OUTLYING


def outliers(index: pd.Index, far: Array) -> list[str]:
    """A sentence on where the rows flagged in `far` are, if there are any."""
    return [f"Outliers at {describe_rows(index, far)} went to the noise."] if far.any() else []


def _amount(size: float, log: bool, sign: str = "") -> str:
    """Format a size, as a percentage change if it is on the log scale. `sign` is a format flag."""
    return f"{np.expm1(size):{sign}.1%}" if log else f"{size:{sign},.4g}"
