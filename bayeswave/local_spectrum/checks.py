"""Predictive checks of a local spectrum: the power that it fits to each level, and outliers."""

import numpy as np
from scipy import special

from bayeswave.core.typing import Array
from bayeswave.inference import checks
from bayeswave.local_spectrum.likelihood import BlockPeriodogram
from bayeswave.time.series import Series

# A level's power may be missed by this factor, which is a factor of 1.4 in amplitude.
_MAX_POWER_RATIO = 2.0


def check_spectrum(
    x: Series, data: BlockPeriodogram, expected: Array, finest: Array
) -> list[checks.Check]:
    """Run both checks on every channel that varies, and return the worst result of each.

    `expected` is the fitted mean of the periodogram's diagonal, over (level, block, channel).
    `finest` holds the details of the first level, over (time, channel).
    """
    block_of_row = np.arange(len(x)) * expected.shape[1] // len(x)
    scores = np.where(np.isnan(x.values), np.nan, finest / np.sqrt(expected[0, block_of_row]))
    channels = np.flatnonzero(x.spread > 0).tolist() or [0]
    advice = "If those readings are faults, set them to NaN."
    return [
        checks.worst(_level_power(x, data, expected, p) for p in channels),
        checks.worst(checks.outliers(scores[:, p], x.index, advice) for p in channels),
    ]


def _level_power(x: Series, data: BlockPeriodogram, expected: Array, channel: int) -> checks.Check:
    """Check the ratio of each level's periodogram to the fitted one, averaged over time.

    It fails if no spectrum of this wavelet can match the series. Under the model the ratio is a
    chi-square over its degrees of freedom, so a level with few coefficients gets a wider limit.
    """
    observed = data.means[:, :, channel, channel]
    # The chance of a false alarm is divided between both tails of every level and channel.
    tail = checks.FALSE_ALARM / 2 / len(observed) / len(x.channels)
    by_level = []
    for j in np.flatnonzero(data.effective_counts.sum(axis=1) > 0):
        counts = data.effective_counts[j]
        total = counts.sum()
        ratio = counts @ (observed[j] / expected[j, :, channel]) / total
        by_chance = special.chdtri(total, tail if ratio > 1 else 1 - tail) / total
        by_level.append(
            checks.at_most(
                "power by level",
                max(ratio, 1 / ratio) if x.spread[channel] > 0 else 1.0,
                max(_MAX_POWER_RATIO, by_chance, 1 / by_chance),
                f"At level {j + 1}, {x.describe(channel)} has {ratio:.2g} times the fitted power.",
                "Use a sharper wavelet, such as wavelet='sym8', or take out trends and cycles.",
            )
        )
    return checks.worst(by_level)
