"""Proposals for a Kalman filter's parameters that change the law of the series only a little.

The data cannot easily tell apart parameters that imply nearly the same spectrum. So these proposals
can go far and still be accepted. `filter_scales` chooses among them.

Each changes a `trial` in place, which is a vector of free values as in `filter_numbers`.
"""

import math

import numpy as np

from bayeswave.core.jit import in_place, inlined
from bayeswave.core.typing import Array
from bayeswave.samplers.filter_parameters import (
    BETA,
    FIRST_SHARE,
    NORMAL,
    FilterParameters,
    fill_scales_and_lags,
)
from bayeswave.samplers.stack_arrays import on_stack
from bayeswave.samplers.state_space import FADING, LEVEL_SD, MEMORY_SD, NOISE_SD, SCALES, SLOPE_SD
from bayeswave.samplers.tabulated import has_fixed_value

# The cosines of the frequencies over which the log spectrum is averaged. Sixteen give the sd of
# the innovations to a few percent.
_COSINES = np.cos(np.pi * (np.arange(16) + 0.5) / 16)
# The sd of the noise on the log sd that a jump between a trend's modes carries over.
_JITTER_SD = 0.1
# The mean and the sd with which such a jump proposes the log fading time of a fast-fading slope.
_FAST_FADING = np.array([0.0, 0.7])
_SCALE_COUNT = len(SCALES)


@inlined
def parameter_of_slot(parameters: FilterParameters, slot: int) -> int:
    """Return the index of the parameter that sets a slot, or -1 if the slot's value is fixed."""
    i = len(parameters.slots) - 1
    while i >= 0 and (parameters.slots[i] != slot or has_fixed_value(parameters.tables, i)):
        i -= 1
    return i


@inlined
def _is_log_sd(parameters: FilterParameters, i: int) -> bool:
    """Return whether parameter i is the log of an sd, and is not held fixed."""
    is_sd = parameters.slots[i] <= NOISE_SD and parameters.kinds[i] != BETA
    return is_sd and not has_fixed_value(parameters.tables, i)


@in_place
def rescale_sds(parameters: FilterParameters, trial: Array, log_factor: float) -> None:
    """Multiply all sds that are sampled on the log scale by one factor."""
    for i in range(len(trial)):
        if _is_log_sd(parameters, i):
            trial[i] += log_factor


@in_place
def _log_innovation_sd(
    parameters: FilterParameters, free: Array, scales: Array, lags: Array
) -> float:
    """Return the log sd of the steady-state innovations: half the mean of the log spectrum.

    This is Kolmogorov's formula. The spectrum includes only the shocks whose sds `rescale_sds`
    changes, so that function adds exactly its `log_factor` to the result. `scales` and `lags` are
    workspaces.
    """
    fill_scales_and_lags(parameters, free, scales, lags)
    variances = on_stack(_SCALE_COUNT)  # relative to the noise's
    for i in range(len(free)):
        if _is_log_sd(parameters, i):
            slot = parameters.slots[i]
            variances[slot] = (scales[slot] / scales[NOISE_SD]) ** 2
    damping = math.exp(-1 / scales[FADING])
    total = 0.0
    for cosine in _COSINES:
        # Clenshaw's recurrence gives the squared modulus of the memory's lag polynomial.
        latest = earlier = 0.0
        for k in range(len(lags) - 1, -2, -1):
            latest, earlier = 2 * cosine * latest - earlier + (1.0 if k < 0 else -lags[k]), latest
        # These are the spectra of the memory and of the level's increments at this frequency.
        memory = variances[MEMORY_SD] / (latest**2 + earlier**2 - 2 * cosine * latest * earlier)
        increments = variances[LEVEL_SD]
        increments += variances[SLOPE_SD] / (1 - 2 * cosine * damping + damping**2)
        total += math.log(1 + memory + increments / (2 - 2 * cosine))
    return math.log(scales[NOISE_SD]) + total / (2 * len(_COSINES))


@in_place
def keep_innovation_sd(
    parameters: FilterParameters, free: Array, trial: Array, lags: Array
) -> None:
    """Rescale the sds of `trial` so that its innovations have the same sd as those of `free`.

    The noise's sd must be among the parameters. `lags` is a workspace.
    """
    scales = on_stack(_SCALE_COUNT)
    log_factor = _log_innovation_sd(parameters, free, scales, lags)
    log_factor -= _log_innovation_sd(parameters, trial, scales, lags)
    rescale_sds(parameters, trial, log_factor)


@in_place
def trade_noise_for_memory(parameters: FilterParameters, trial: Array, step: float) -> float:
    """Add `step` to the noise's log sd, and change the memory to make up for it.

    The memory is treated as the AR(2), or the AR(1), of its first shares. Its new variance and
    partial autocorrelations follow from the Yule-Walker equations, such that the noise plus the
    memory keeps its autocovariances up to that order.

    Returns the log Jacobian, or minus infinity if no memory can make up for the step.
    """
    at_noise_sd = parameter_of_slot(parameters, NOISE_SD)
    at_memory_sd = parameter_of_slot(parameters, MEMORY_SD)
    at_first = parameter_of_slot(parameters, FIRST_SHARE)
    at_second = parameter_of_slot(parameters, FIRST_SHARE + 1)
    if at_memory_sd < 0 or at_first < 0:
        return -np.inf
    has_second = at_second >= 0
    first = 1 / (1 + math.exp(-trial[at_first]))
    second = math.tanh(trial[at_second]) if has_second else 0.0

    # The memory's stationary variance falls by as much as the noise's variance rises. Its
    # autocovariances stay, so its autocorrelations are divided by the ratio of the variances.
    noise_over_shock = math.exp(2 * (trial[at_noise_sd] - trial[at_memory_sd]))
    noise_over_memory = noise_over_shock * (1 - first**2) * (1 - second**2)
    variance_ratio = 1 - noise_over_memory * math.expm1(2 * step)
    new_first = first / variance_ratio
    new_second = 0.0
    if has_second:
        lag_two_correlation = (first**2 + second * (1 - first**2)) / variance_ratio
        new_second = (lag_two_correlation - new_first**2) / (1 - new_first**2)
    if not (0 < new_first < 1 and abs(new_second) < 1):
        return -np.inf

    # A shock has the fraction (1 - first^2) (1 - second^2) of the stationary variance.
    fraction_ratio = (1 - new_first**2) * (1 - new_second**2) / ((1 - first**2) * (1 - second**2))
    trial[at_noise_sd] += step
    trial[at_memory_sd] += math.log(variance_ratio * fraction_ratio) / 2
    trial[at_first] = math.log(new_first / (1 - new_first))
    inverse_jacobian = variance_ratio * (1 - new_first) / (1 - first)
    if has_second:
        trial[at_second] = math.atanh(new_second)
        inverse_jacobian *= variance_ratio * fraction_ratio
    return -math.log(inverse_jacobian)


@in_place
def _log_normal(value: float, mean_and_sd: Array) -> float:
    """Return the log density of a normal distribution, without its term in 2 pi."""
    mean, sd = mean_and_sd[0], mean_and_sd[1]
    return float(-0.5 * ((value - mean) / sd) ** 2 - math.log(sd))


@in_place
def draw_normal(mean_and_sd: Array, rng: np.random.Generator) -> float:
    """Draw from the normal distribution with this mean and this sd."""
    return float(mean_and_sd[0] + mean_and_sd[1] * rng.standard_normal())


@inlined
def _log_shock_over_slope(log_fading: float) -> float:
    """Return the log ratio of the sd of the slope's shocks to the slope's stationary sd."""
    return math.log(-math.expm1(-2 * math.exp(-log_fading))) / 2


@inlined
def trend_has_two_modes(parameters: FilterParameters) -> bool:
    """Return whether all three parameters of the trend are sampled, and of the kind `NORMAL`."""
    for slot in (LEVEL_SD, SLOPE_SD, FADING):
        i = parameter_of_slot(parameters, slot)
        if i < 0 or parameters.kinds[i] != NORMAL:
            return False
    return True


@in_place
def jump_between_trend_modes(
    parameters: FilterParameters, trial: Array, rng: np.random.Generator
) -> float:
    """Propose to explain a random walk by the slope instead of the level's shocks, or the reverse.

    A slope that fades within a few rows is nearly white noise, so it moves the level as the level's
    own shocks do. The posterior then has two modes, which local steps rarely connect. The jump
    carries the sd of the walk's increments over, and draws the parameters that the new mode does
    not use from their normal priors.

    Returns the log of the reverse proposal's density over that of this proposal.
    """
    level = parameter_of_slot(parameters, LEVEL_SD)
    slope = parameter_of_slot(parameters, SLOPE_SD)
    fading = parameter_of_slot(parameters, FADING)
    priors = parameters.hyperparameters
    jitter = _JITTER_SD * rng.standard_normal()
    if rng.random() < 0.5:  # from the level to the slope
        back = _log_normal(trial[slope], priors[slope]) + _log_normal(trial[fading], priors[fading])
        trial[fading] = draw_normal(_FAST_FADING, rng)
        trial[slope] = trial[level] + _log_shock_over_slope(trial[fading]) + jitter
        trial[level] = draw_normal(priors[level], rng)
        forth = _log_normal(trial[level], priors[level]) + _log_normal(trial[fading], _FAST_FADING)
        return back - forth
    back = _log_normal(trial[level], priors[level]) + _log_normal(trial[fading], _FAST_FADING)
    trial[level] = trial[slope] - _log_shock_over_slope(trial[fading]) + jitter
    trial[fading] = draw_normal(priors[fading], rng)
    trial[slope] = draw_normal(priors[slope], rng)
    forth = _log_normal(trial[slope], priors[slope]) + _log_normal(trial[fading], priors[fading])
    return back - forth
