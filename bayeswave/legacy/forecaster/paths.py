"""Future paths from the Bayesian forecaster's draws."""

from typing import Any

import numpy as np

from bayeswave.core.typing import Array
from bayeswave.legacy.forecaster import sweep
from bayeswave.legacy.forecaster.kernel import ForecastKernel, one_draw
from bayeswave.seasonality.phases import phase_means

# A shock is cut off at so many of its scales, which one in 5,000 passes.
_MOST_SDS = 8.0
# The mean absolute value of the noise, in its scales.
_MEAN_SIZE = 0.92
# The exponential of a heavy tail has no mean, so a path on the log scale goes on as a line above
# this multiple of the median path.
_TAIL = 3.0
# Errors beyond the cut-off recur if there are so many, and this share of them go the same way.
_LEAST_LEAPS, _ONE_WAY = 3, 0.9
# Fits saved without a changing slope bend at this multiple of the largest value instead, and add a
# change of drift whose sd is these shares of the noise and of the drift.
_SAVED_KNEE, _SAVED_DRIFT_NOISE, _SAVED_DRIFT_SHARE = 1.2, 0.04, 0.3


def future_paths(
    kernel: ForecastKernel,
    draws: dict[str, Array],
    x: Array,
    damping: float,
    rng: np.random.Generator,
) -> Array:
    """(draw, step) on the original scale, from pooled draws and covariates over (step, ...)."""
    design, data, rows = kernel.design, kernel.data, len(kernel.y)
    count, steps = len(draws["effects"]), len(x)
    ahead, sd = np.arange(1, steps + 1), draws["sd"][:, -1:]
    shocks = sd * rng.standard_t(sweep.FREEDOM, (count, steps)).clip(-_MOST_SDS, _MOST_SDS)
    if design.swings is not None:
        # Each shock also comes with its sign turned, so that they add no error to the mean.
        shocks[1::2] = -sd[1::2] * (shocks / sd)[: count - 1 : 2]
        shocks *= _spread(kernel, draws)[(rows - 1 + ahead) % len(design.spread)]
        shocks += _leaps(kernel, draws, steps, rng)
    taps = -draws["weights"] @ data.taps - (data.lags == 1)
    past = kernel.deviations(draws, slice(max(0, rows - data.lags[-1]), None))
    limit = 10 * (np.abs(past).max() + np.ptp(data.values) + steps)
    z = sweep.continue_paths(past, data.lags, taps, shocks, limit)
    trend = np.cumsum(damping**ahead)
    fixed = draws["effects"] @ design.columns(rows - 1 + ahead, rows - 1 + trend, x)
    if design.swings is None:
        wander_sd = np.hypot(_SAVED_DRIFT_NOISE * sd, _SAVED_DRIFT_SHARE * draws["effects"][:, :1])
        fixed += wander_sd * rng.standard_normal((count, 1)) * trend
    else:
        variance = draws["effect_variance"][:, [design.coords["group"].index("slope change")]]
        fixed += np.sqrt(variance) * design.swings.fresh(count, steps, rng)
    values = design.origin + design.unit * (z + fixed)
    if not design.log:
        return values
    knee = np.median(values, axis=0) + np.log(_TAIL)
    if design.swings is None:
        knee = np.log(_SAVED_KNEE * np.nanmax(kernel.y))
    return np.exp(np.minimum(values, knee)) * (1 + np.maximum(values - knee, 0))


def _spread(kernel: ForecastKernel, draws: dict[str, Array]) -> Array:
    """Each phase's factor on the noise. Heavy tails may have discounted a whole phase's errors."""
    spread = kernel.design.spread
    if len(spread) == 1:
        return spread
    (errors, sd), sizes = kernel.errors(one_draw(draws)), np.full(len(kernel.y), np.nan)
    sizes[kernel.coords["row"]] = np.abs(errors / sd) / _MEAN_SIZE
    return spread * np.maximum(phase_means(sizes, len(spread)), 1)


def _leaps(kernel: ForecastKernel, draws: dict[str, Array], steps: int, rng: Any) -> Array | float:
    """Past errors too large for the noise, at their own rate, if they keep going one way.

    The drift is that of the ordinary rows. A stock that runs down and is refilled has none overall.
    """
    errors, sd = kernel.errors(one_draw(draws))
    large = np.abs(errors) > _MOST_SDS * sd
    if large.sum() < _LEAST_LEAPS or abs(np.sign(errors[large]).mean()) < 2 * _ONE_WAY - 1:
        return 0.0
    return rng.choice(errors * large / kernel.design.unit, (len(draws["effects"]), steps))
