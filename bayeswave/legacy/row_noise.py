"""Observation noise whose sd may change, and which may have heavy tails and autocorrelation.

Every saved `SeasonalDecompositionFit` needs this, and so does a saved `BayesianShrinkageFit` with
normal or Student-t noise. With `lag` the distance from the previous observed row::

    noise[t] = autocorrelation^lag * noise[t - lag] + innovation[t]
    innovation[t] ~ Student-t(freedom, scale sd[t]), or normal

The log of the sd is a random walk over knots, and is linear between them.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayeswave.core.typing import Array
from bayeswave.inference.row_errors import RowErrors
from bayeswave.samplers.volatility import Knots, interpolate_sd, sd_at_knots

#: The noise's variables other than those of its sd. A model may have either, both or neither.
SHAPES = ("freedom", "autocorrelation")
# The rows for each knot, and the most knots. Twelve rows estimate an sd to within about 20%. Knots
# can be this close because the size of the walk's steps is estimated, which smooths the sd.
_ROWS_A_KNOT, _MOST_KNOTS = 12, 24


def fine_knots(rows: int) -> int:
    """The number of knots of a changing noise sd, for this many observed rows."""
    return int(np.clip(rows // _ROWS_A_KNOT, 2, _MOST_KNOTS))


@dataclass(frozen=True, eq=False)
class WalkingNoise:
    """The prior of the noise at the observed rows.

    Attributes
    ----------
    knots
        Where each observed row lies among the knots. A single knot gives a constant sd.
    variance_prior
        The (shape, rate) of the inverse-gamma prior of the variance at the first knot.
    drift
        The scale of the half-normal prior of the sd of the random walk's steps.
    heavy_tails
        Whether the innovations are Student-t, and not normal.
    lags
        Each row's distance from the previous observed one, or None if the noise is independent.
    """

    knots: Knots
    variance_prior: tuple[float, float]
    drift: float
    heavy_tails: bool
    lags: Array | None = None

    @property
    def dims(self) -> dict[str, tuple[str, ...]]:
        """The noise's variables, with their dimensions."""
        dims: dict[str, tuple[str, ...]] = {"noise_variance": ()}
        if self.knots.steps:
            dims |= {"noise_drift": (), "noise_steps": ("noise_step",)}
        if self.heavy_tails:
            dims["freedom"] = ()
        return dims if self.lags is None else dims | {"autocorrelation": ()}

    def memory(self, autocorrelation: Any) -> tuple[Any, Any]:
        """Each row's coefficient on the previous noise, and its innovation's relative variance.

        After a lag k they are r^k and (1 - r^2k) / (1 - r^2), for the autocorrelation r. The first
        row has a coefficient of zero, and so the stationary variance.
        """
        if self.lags is None:
            return np.zeros(len(self.knots.before)), np.ones(len(self.knots.before))
        lags, lag_index = self._distinct_lags
        carry_over = (autocorrelation**lags)[..., lag_index] * (np.arange(len(lag_index)) > 0)
        return carry_over, (1 - carry_over**2) / (1 - autocorrelation**2)

    @cached_property
    def _distinct_lags(self) -> Any:
        """The distinct lags, and each row's position among them, so that few powers are taken."""
        return np.unique(np.asarray(self.lags), return_inverse=True)

    def errors_in(self, errors: Array, posterior: Mapping[Any, Any]) -> RowErrors:
        """Apply `errors_of` to residuals over (chain, draw, row), with the noise's own draws."""
        places = (self.knots.before + self.knots.share) / max(self.knots.steps, 1)
        return errors_of(self, errors, interpolate_sd(sd_at_knots(posterior), places), posterior)


def errors_of(
    noise: WalkingNoise, errors: Array, sd: Array, shapes: Mapping[Any, Any]
) -> RowErrors:
    """Turn residuals into innovations, with the sd of each given the rows before it.

    `errors` and `sd` are over (..., row). `shapes` holds any of the variables `SHAPES`, over (...).
    """
    has_memory = noise.lags is not None
    carry_over, variance_factor = noise.memory(
        np.asarray(shapes["autocorrelation"])[..., None] if has_memory else 0
    )
    innovations = errors.copy()
    innovations[..., 1:] -= carry_over[..., 1:] * errors[..., :-1]
    freedom = shapes["freedom"] if noise.heavy_tails else None
    return RowErrors(innovations, sd * np.sqrt(variance_factor), freedom)
