"""The values of the trend that `spline_prior` defines, computed from draws of its variables.

A saved `SeasonalDecompositionFit` needs this for its trend, and a saved `BayesianShrinkageFit` if
its stored member is the spline.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from bayeswave.core.typing import Array
from bayeswave.legacy.spline_prior import SplinePrior


def spline_values(prior: SplinePrior, variables: Mapping[Any, Any]) -> Array:
    """The trend over (..., place), from draws of its variables over (...)."""
    shape = np.shape(variables["first_level"])
    draws = {name: np.asarray(variables[name]).reshape(math.prod(shape), -1) for name in prior.dims}
    # This holds the slope's increments over (span, draw), until they are accumulated below.
    slope = prior.basis.inverse(draws["bends"].T) * prior.bend_sd[:, None] * draws["curvature"].T
    previous_slope = draws["first_slope"][:, 0]
    if prior.damped:
        for span_slope, persistence in zip(
            slope, prior.persistence(draws["damping"]).T, strict=True
        ):
            span_slope += persistence * previous_slope
            previous_slope = span_slope
    else:
        slope = previous_slope + np.cumsum(slope, axis=0)
    steps = prior.spans * slope.T + draws["included"] * draws["slab"]
    return np.hstack([draws["first_level"], steps]).cumsum(axis=1).reshape(*shape, -1)
