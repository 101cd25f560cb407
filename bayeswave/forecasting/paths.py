"""Future paths from the Bayesian forecaster's draws."""

import numpy as np

from bayeswave.core.typing import Array
from bayeswave.forecasting import sweep
from bayeswave.forecasting.kernel import ForecastKernel

# A shock is cut off at so many of its scales, which one in 5,000 passes.
_MOST_SDS = 8.0
#: Above this multiple of the largest value, paths on the log scale grow linearly.
KNEE = 1.2
#: The sd of a future change in the drift: as a share of the noise, and of the drift itself.
DRIFT_NOISE, DRIFT_SHARE = 0.04, 0.3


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
    taps = -draws["weights"] @ data.taps - (data.lags == 1)
    past = kernel.deviations(draws, slice(max(0, rows - data.lags[-1]), None))
    limit = 10 * (np.abs(past).max() + np.ptp(data.values) + steps)
    z = sweep.continue_paths(past, data.lags, taps, shocks, limit)
    trend = np.cumsum(damping**ahead)
    # The drift that held on average in the past need not hold now, nor go on holding.
    wander_sd = np.hypot(DRIFT_NOISE * sd, DRIFT_SHARE * draws["effects"][:, :1])
    wander = wander_sd * rng.standard_normal((count, 1))
    fixed = draws["effects"] @ design.columns(rows - 1 + ahead, rows - 1 + trend, x)
    values = design.origin + design.unit * (z + fixed + wander * trend)
    if not design.log:
        return values
    # The exponential of a heavy tail has no mean. Far above the data it goes on as a line.
    knee = np.log(KNEE * np.nanmax(kernel.y))
    return np.exp(np.minimum(values, knee)) * (1 + np.maximum(values - knee, 0))
