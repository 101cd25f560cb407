"""Simulating future paths from the forecaster's posterior draws.

Every saved `BayesianForecastFit` needs this, since forecasts are simulated again after loading.
"""

from typing import Any

import numpy as np

from bayeswave.core.typing import Array
from bayeswave.legacy.forecaster import sweep
from bayeswave.legacy.forecaster.kernel import ForecastKernel, one_draw
from bayeswave.seasonality.phases import phase_means

# A Student-t shock is clipped at this many times its scale, which one in 5,000 exceeds.
_MOST_SDS = 8.0
# The mean absolute value of a Student-t variable with 6 degrees of freedom and unit scale.
_MEAN_SIZE = 0.92
# The exponential of a Student-t variable has no mean. So above this multiple of the median path, a
# path on the log scale is transformed back by the exponential's tangent line.
_TAIL = 3.0
# Errors beyond the cut-off are expected to recur if there are at least _LEAST_LEAPS of them, and at
# least the share _ONE_WAY have the same sign.
_LEAST_LEAPS, _ONE_WAY = 3, 0.9
# For fits saved without a changing slope, the tangent starts at _SAVED_KNEE times the largest
# value. Their paths get a random change of drift, whose sd combines the share _SAVED_DRIFT_NOISE of
# the noise's sd with the share _SAVED_DRIFT_SHARE of the drift.
_SAVED_KNEE, _SAVED_DRIFT_NOISE, _SAVED_DRIFT_SHARE = 1.2, 0.04, 0.3


def future_paths(
    kernel: ForecastKernel,
    draws: dict[str, Array],
    x: Array,
    damping: float,
    rng: np.random.Generator,
) -> Array:
    """Simulate one path for each draw, over (draw, step), on the scale of the kernel's `y`.

    `draws` is as `pooled_draws` gives it, and `x` holds the future covariates over (step, column).
    The drift is multiplied by `damping` at each step.
    """
    design, data, rows = kernel.design, kernel.data, len(kernel.y)
    draw_count, steps = len(draws["effects"]), len(x)
    ahead, sd = np.arange(1, steps + 1), draws["sd"][:, -1:]
    shocks = sd * rng.standard_t(sweep.FREEDOM, (draw_count, steps)).clip(-_MOST_SDS, _MOST_SDS)
    if design.swings is not None:
        # Antithetic pairs of shocks reduce the Monte Carlo error of the mean.
        shocks[1::2] = -sd[1::2] * (shocks / sd)[: draw_count - 1 : 2]
        shocks *= _spread(kernel, draws)[(rows - 1 + ahead) % len(design.spread)]
        shocks += _leaps(kernel, draws, steps, rng)
    taps = -draws["weights"] @ data.taps - (data.lags == 1)
    past = kernel.deviations(draws, slice(max(0, rows - data.lags[-1]), None))
    # This bound keeps the paths of an explosive draw finite.
    limit = 10 * (np.abs(past).max() + np.ptp(data.values) + steps)
    z = sweep.continue_paths(past, data.lags, taps, shocks, limit)
    damped_steps = np.cumsum(damping**ahead)
    regression = draws["effects"] @ design.columns(rows - 1 + ahead, rows - 1 + damped_steps, x)
    if design.swings is None:
        drift_change_sd = np.hypot(
            _SAVED_DRIFT_NOISE * sd, _SAVED_DRIFT_SHARE * draws["effects"][:, :1]
        )
        regression += drift_change_sd * rng.standard_normal((draw_count, 1)) * damped_steps
    else:
        variance = draws["effect_variance"][:, [design.coords["group"].index("slope change")]]
        regression += np.sqrt(variance) * design.swings.fresh(draw_count, steps, rng)
    values = design.origin + design.unit * (z + regression)
    if not design.log:
        return values
    tangent_start = np.median(values, axis=0) + np.log(_TAIL)
    if design.swings is None:
        tangent_start = np.log(_SAVED_KNEE * np.nanmax(kernel.y))
    return np.exp(np.minimum(values, tangent_start)) * (1 + np.maximum(values - tangent_start, 0))


def _spread(kernel: ForecastKernel, draws: dict[str, Array]) -> Array:
    """The factor on the future noise's sd at each phase.

    It is raised where a phase's errors are larger on average than the model expects, since
    Student-t noise may have treated all of them as outliers.
    """
    phase_factors = kernel.design.spread
    if len(phase_factors) == 1:
        return phase_factors
    (errors, sd), relative_errors = kernel.errors(one_draw(draws)), np.full(len(kernel.y), np.nan)
    relative_errors[kernel.coords["row"]] = np.abs(errors / sd) / _MEAN_SIZE
    return phase_factors * np.maximum(phase_means(relative_errors, len(phase_factors)), 1)


def _leaps(kernel: ForecastKernel, draws: dict[str, Array], steps: int, rng: Any) -> Array | float:
    """Resample past errors beyond the cut-off, at their past rate, if they mostly have one sign.

    The result is over (draw, step), or else zero. The drift describes only the ordinary rows.
    Without these errors, a stock that runs down and is refilled would be forecast to fall for ever.
    """
    errors, sd = kernel.errors(one_draw(draws))
    is_large = np.abs(errors) > _MOST_SDS * sd
    if is_large.sum() < _LEAST_LEAPS or abs(np.sign(errors[is_large]).mean()) < 2 * _ONE_WAY - 1:
        return 0.0
    return rng.choice(errors * is_large / kernel.design.unit, (len(draws["effects"]), steps))
