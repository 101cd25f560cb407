"""The noise that releases up to 36d1cc2 saved: it may change, and have heavy tails and memory.

noise[t] = autocorrelation^lag * noise[last observed row] + innovation[t]
innovation[t] ~ Student-t(freedom, sd[t]), where log sd is a random walk over knots
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayeswave.core.typing import Array
from bayeswave.inference.row_errors import RowErrors
from bayeswave.samplers.volatility import Knots, sd_at_knots, sd_between

#: The variables that give the noise its shape, where it has them.
SHAPES = ("freedom", "autocorrelation")
# A dozen rows tell an sd to within a fifth. The walk's own learned step does the smoothing.
_ROWS_A_KNOT, _MOST_KNOTS = 12, 24


def fine_knots(rows: int) -> int:
    """How many knots a changing noise level gets, if the size of its steps is learned."""
    return int(np.clip(rows // _ROWS_A_KNOT, 2, _MOST_KNOTS))


@dataclass(frozen=True, eq=False)
class WalkingNoise:
    """The prior of the noise at the observed rows.

    Attributes
    ----------
    variance_prior
        The inverse-gamma (shape, rate) of the variance at the first knot.
    drift
        The half-normal scale of the sd of the walk's steps.
    lags
        How many rows each lies after the last observed one, or None if they are independent.
    """

    knots: Knots
    variance_prior: tuple[float, float]
    drift: float
    heavy_tails: bool
    lags: Array | None = None

    @property
    def dims(self) -> dict[str, tuple[str, ...]]:
        """Its variables, with their dimensions."""
        dims: dict[str, tuple[str, ...]] = {"noise_variance": ()}
        if self.knots.steps:
            dims |= {"noise_drift": (), "noise_steps": ("noise_step",)}
        if self.heavy_tails:
            dims["freedom"] = ()
        return dims if self.lags is None else dims | {"autocorrelation": ()}

    def memory(self, autocorrelation: Any) -> tuple[Any, Any]:
        """The share of the last noise that each row keeps, and the factor on its variance."""
        if self.lags is None:
            return np.zeros(len(self.knots.before)), np.ones(len(self.knots.before))
        lags, which = self._distinct_lags
        carry = (autocorrelation**lags)[..., which] * (np.arange(len(which)) > 0)
        return carry, (1 - carry**2) / (1 - autocorrelation**2)

    @cached_property
    def _distinct_lags(self) -> Any:
        return np.unique(np.asarray(self.lags), return_inverse=True)

    def errors_in(self, errors: Array, posterior: Mapping[Any, Any]) -> RowErrors:
        """`errors_of`, under the draws of its own variables."""
        places = (self.knots.before + self.knots.share) / max(self.knots.steps, 1)
        return errors_of(self, errors, sd_between(sd_at_knots(posterior), places), posterior)


def errors_of(
    noise: WalkingNoise, errors: Array, sd: Array, shapes: Mapping[Any, Any]
) -> RowErrors:
    """Each row's error given the rows before, over (..., row). The `shapes` are over (...)."""
    has_memory = noise.lags is not None
    carry, factor = noise.memory(
        np.asarray(shapes["autocorrelation"])[..., None] if has_memory else 0
    )
    innovations = errors.copy()
    innovations[..., 1:] -= carry[..., 1:] * errors[..., :-1]
    freedom = shapes["freedom"] if noise.heavy_tails else None
    return RowErrors(innovations, sd * np.sqrt(factor), freedom)
