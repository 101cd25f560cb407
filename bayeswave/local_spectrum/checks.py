"""What a local spectrum most often gets wrong: power that no spectrum of its wavelet can hold."""

import numpy as np
from scipy import special

from bayeswave.core.typing import Array
from bayeswave.inference import checks
from bayeswave.local_spectrum.likelihood import Blocks
from bayeswave.time.series import Series

# A level's power may be missed by this factor, which is a factor of 1.4 in amplitude.
_MOST_POWER_RATIO = 2.0


def check_spectrum(x: Series, data: Blocks, expected: Array, finest: Array) -> list[checks.Check]:
    """The worst channel's checks.

    `expected` is the periodogram's fitted diagonal over (level, block, channel), and `finest` the
    details of the first level over (time, channel).
    """
    block = np.arange(len(x)) * expected.shape[1] // len(x)
    scores = np.where(np.isnan(x.values), np.nan, finest / np.sqrt(expected[0, block]))
    varying = np.flatnonzero(x.spread > 0).tolist() or [0]
    faulty = "If those readings are faults, set them to NaN."
    return [
        checks.worst(_level_power(x, data, expected, p) for p in varying),
        checks.worst(checks.outliers(scores[:, p], x.index, faulty) for p in varying),
    ]


def _level_power(x: Series, data: Blocks, expected: Array, channel: int) -> checks.Check:
    """The factor by which a level's periodogram differs from the fitted one, over all time."""
    observed, found = data.means[:, :, channel, channel], []
    for j in np.flatnonzero(data.freedom.sum(axis=1) > 0):
        freedom = data.freedom[j].sum()
        ratio = data.freedom[j] @ (observed[j] / expected[j, :, channel]) / freedom
        tail = checks.FALSE_ALARM / 2 / observed.shape[0] / len(x.channels)
        by_chance = special.chdtri(freedom, tail if ratio > 1 else 1 - tail) / freedom
        found.append(
            checks.at_most(
                "power by level",
                max(ratio, 1 / ratio) if x.spread[channel] > 0 else 1.0,
                max(_MOST_POWER_RATIO, by_chance, 1 / by_chance),
                f"At level {j + 1}, {x.describe(channel)} has {ratio:.2g} times the fitted power.",
                "Use a sharper wavelet, such as wavelet='sym8', or take out trends and cycles.",
            )
        )
    return checks.worst(found)
