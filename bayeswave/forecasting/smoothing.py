"""The variable `smoothing`, which expresses the model as a constant of exponential smoothing.

For a random walk observed in white noise, the best forecast is exponential smoothing with the
constant a for which (Muth, 1960)::

    sd of the walk's steps / sd of the noise = a / sqrt(1 - a)

In the forecaster, the shocks of the `Memory` term take the place of the walk's steps.
"""

from typing import Any

import numpy as np

#: The constants that `smoothing` indexes. The first ten rise from a long average to a random walk.
#: The last seven belong to the further predictors of the model in `legacy.forecaster`.
CONSTANTS = np.array(
    [0.04, 0.08, 0.13, 0.2, 0.3, 0.4, 0.52, 0.66, 0.82, 1.0, 1, 1, 1, 1, 0.6, 1, 1]
)
# This floor on 1 - a keeps the ratio finite for a constant of 1.
_MIN_COMPLEMENT = 0.02
#: The log of the ratio of sds that each constant implies.
LOG_RATIOS = np.log(CONSTANTS / np.sqrt(np.maximum(1 - CONSTANTS, _MIN_COMPLEMENT)))


def nearest_index(log_ratio: Any) -> Any:
    """The index of the constant whose log ratio is nearest, for an array or a tensor."""
    return abs(log_ratio[..., None] - LOG_RATIOS).argmin(axis=-1)
