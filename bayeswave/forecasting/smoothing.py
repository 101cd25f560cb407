"""The variable `smoothing`: how fast the level follows the series, as in exponential smoothing.

A random walk seen in white noise is forecast by smoothing with a constant a, where the walk's sd is
a / sqrt(1 - a) times the noise's (Muth, 1960). The memory's shocks play the walk's part.
"""

from typing import Any

import numpy as np

#: The constants that `smoothing` numbers. The first ten rise from a long mean to a random walk.
CONSTANTS = np.array(
    [0.04, 0.08, 0.13, 0.2, 0.3, 0.4, 0.52, 0.66, 0.82, 1.0, 1, 1, 1, 1, 0.6, 1, 1]
)
#: For each, the log of the walk's sd over the noise's. A constant of 1 is taken as 0.98.
LOG_RATIOS = np.log(CONSTANTS / np.sqrt(np.maximum(1 - CONSTANTS, 0.02)))


def nearest(log_ratio: Any) -> Any:
    """The number of the nearest constant, for an array or a tensor."""
    return abs(log_ratio[..., None] - LOG_RATIOS).argmin(axis=-1)
