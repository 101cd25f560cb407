"""The values of the spline that releases up to 36d1cc2 saved, from its variables."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from bayeswave.core.typing import Array
from bayeswave.legacy.spline_prior import SplinePrior


def spline_values(prior: SplinePrior, variables: Mapping[Any, Any]) -> Array:
    """The spline over (..., place), from draws over (...)."""
    shape = np.shape(variables["first_level"])
    own = {name: np.asarray(variables[name]).reshape(math.prod(shape), -1) for name in prior.dims}
    slope = prior.basis.inverse(own["bends"].T) * prior.bend_sd[:, None] * own["curvature"].T
    before = own["first_slope"][:, 0]
    if prior.damped:
        for bend, kept in zip(slope, prior.persistence(own["damping"]).T, strict=True):
            bend += kept * before
            before = bend
    else:
        slope = before + np.cumsum(slope, axis=0)
    steps = prior.spans * slope.T + own["included"] * own["slab"]
    return np.hstack([own["first_level"], steps]).cumsum(axis=1).reshape(*shape, -1)
