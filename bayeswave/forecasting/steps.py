"""A series' typical step, which is the unit of a forecaster's priors."""

import numpy as np

from bayeswave.core.typing import Array

# The typical step is the mean size of this share of the steps, which leaves out those of events.
_ORDINARY_STEPS = 0.8
# For normal steps, that mean is this share of their sd.
_TRIMMED_SIZE = 0.56
# Where most steps are nil, as in a price that is held, it is this share of the mean of them all.
_LEAST_STEP = 0.02
# Seasonal changes are shrunk towards the plain steps, which count as so many of them.
_PRIOR_CHANGES = 4
# Over fewer rows, noise would hide a level's wandering. Over more, one shock would spoil too many.
_WANDER_ROWS = 4


def typical_step(values: Array, periods: tuple[float, ...]) -> float:
    """About the sd of the change from row to row that neither a drift nor a season explains."""
    steps, plain = np.diff(values), _typical_size(np.diff(values[~np.isnan(values)]))
    sizes = [plain]
    for lag in map(round, periods):
        changes = (steps[lag:] - steps[:-lag]) / np.sqrt(2)
        if count := np.count_nonzero(~np.isnan(changes)):
            seasonal = _typical_size(changes[~np.isnan(changes)])
            # A few changes can be small by chance. But under a strong season, the plain steps are
            # so large that they would rule many changes too.
            prior = min(plain, _PRIOR_CHANGES * seasonal + plain / count)
            sizes.append((count * seasonal + _PRIOR_CHANGES * prior) / (count + _PRIOR_CHANGES))
    return min(sizes)


def ordinary_wander(values: Array) -> float:
    """A robust sd of the level's steps, if the values are a random walk seen in noise.

    Changes over k rows then have the variance k * level_sd^2 + 2 * noise_sd^2.
    """
    over_one = _typical_size(np.diff(values))
    over_several = _typical_size(values[_WANDER_ROWS:] - values[:-_WANDER_ROWS])
    return float(np.sqrt(max(over_several**2 - over_one**2, 0) / (_WANDER_ROWS - 1)))


def _typical_size(steps: Array) -> float:
    """A trimmed mean distance from the median. Unlike a median, it hardly changes with rounding."""
    if not len(steps):
        return 0.0
    # A few steps can be equal by chance, so each also counts a share of their common size.
    middle = np.median(steps)
    distances = np.sort(np.abs(steps - middle) + np.abs(middle) / len(steps))
    weights = np.clip(_ORDINARY_STEPS * len(steps) - np.arange(len(steps)), 0, 1)
    trimmed = weights @ distances / weights.sum() / _TRIMMED_SIZE
    return float(max(trimmed, _LEAST_STEP * distances.mean()))
