"""The sampled parameters of a Kalman filter, their transforms and their priors.

A parameter sets either one of `state_space.SCALES` or one share of the memory. The shares lie
between -1 and 1 and determine the coefficients of the autoregression. The first two are its
partial autocorrelations (see `terms.Memory`).

Parameters are sampled on an unconstrained scale, where their values are called `free`. The kind of
prior decides the transform:

    kind of prior                 one of the scales         a share
    BETA, LOGIT_NORMAL            limit * logistic(free)    logistic(free)
    NORMAL, ROOT_INVERSE_GAMMA    exp(free)                 tanh(free)
"""

import math
from typing import Any, NamedTuple

from bayeswave.core.jit import in_place, inlined
from bayeswave.core.typing import Array
from bayeswave.samplers.stack_arrays import on_stack
from bayeswave.samplers.state_space import MEMORY, MEMORY_SD, SCALES, SECOND_MEMORY_SD
from bayeswave.samplers.tabulated import PriorTables, log_density_or

#: The slot of the memory's first share. `SCALES` take the slots before it, and the other shares
#: those after it.
FIRST_SHARE = len(SCALES)

# The kinds of prior, which match the classes of `metropolis`. Each has two hyperparameters.
NORMAL = 0  # the mean and the sd of the free value
BETA = 1  # alpha and beta of the logistic of the free value
ROOT_INVERSE_GAMMA = 2  # the shape and the scale of an inverse-gamma variance
LOGIT_NORMAL = 3  # the mean and the sd of the free value

# This keeps the stationary variance finite where a partial autocorrelation rounds to 1 or -1.
_UNIT_ROOT_GUARD = 1e-12


class FilterParameters(NamedTuple):
    """The description of a filter's parameters. Their values are kept apart, in a vector `free`.

    Attributes
    ----------
    slots
        What each parameter sets: an index into `SCALES`, or `FIRST_SHARE` plus that of a share.
    kinds
        The kind of each parameter's prior.
    hyperparameters
        The hyperparameters, over (parameter, 2).
    fixed
        For each of `SCALES`: its value if no parameter sets it, or its upper limit if a parameter
        sets it through the logistic function.
    expansion
        The coefficients of the autoregression as a polynomial in the shares, over (subset of the
        shares, lag). Row s is multiplied by the product of every share k for which bit k of s is
        set, and the rows are summed.
    tables
        Tabulated priors. A parameter that has one takes only its transform from its kind. A table
        can also hold a parameter fixed.
    """

    slots: Array
    kinds: Array
    hyperparameters: Array
    fixed: Array
    expansion: Array
    tables: PriorTables


def initial_shock_variances(first: Any, second: Any) -> tuple[Any, Any]:
    """Return the variances of an AR(2)'s first two shocks, relative to those of its later shocks.

    The process starts from zero, so each of these shocks also has the variance that a stationary
    past would add to its row. The correlation that this past would give them is left out. `first`
    and `second` are the partial autocorrelations, as numbers, arrays or tensors.
    """
    given_one_lag = 1 / (1 - second * second + _UNIT_ROOT_GUARD)
    stationary = given_one_lag / (1 - first * first + _UNIT_ROOT_GUARD)
    return stationary, given_one_lag + (first * second) ** 2 * stationary


_compiled_opening_variances = inlined(initial_shock_variances)


@inlined
def _fill_lags(expansion: Array, shares: Array, lags: Array) -> None:
    """Compute the autoregression's coefficients from the shares, by `parameters.expansion`."""
    products = on_stack(len(expansion))  # of the shares in each subset
    products[0] = 1.0
    k = 0
    while 1 << k < len(products):
        bit = 1 << k
        for subset in range(bit):
            products[subset + bit] = products[subset] * shares[k]
        k += 1
    for lag in range(len(lags)):
        lags[lag] = 0.0
        for subset in range(len(products)):
            lags[lag] += products[subset] * expansion[subset, lag]


@in_place
def fill_scales_and_lags(
    parameters: FilterParameters, free: Array, scales: Array, lags: Array
) -> None:
    """Fill in the filter's `scales` and `lags` from the free values of its parameters."""
    shares = on_stack(len(free) + 2)  # the first two are read even if they stay zero
    for slot in range(len(scales)):
        scales[slot] = parameters.fixed[slot]
    for i in range(len(free)):
        slot = parameters.slots[i]
        is_logit = parameters.kinds[i] == BETA or parameters.kinds[i] == LOGIT_NORMAL
        exponential = math.exp(free[i])
        # This is the logistic function, or else the tanh.
        bounded = 1 / (1 + 1 / exponential) if is_logit else 1 - 2 / (exponential**2 + 1)
        if slot >= FIRST_SHARE:
            shares[slot - FIRST_SHARE] = bounded
        elif is_logit:
            scales[slot] *= bounded
        else:
            scales[slot] = exponential
    at_first_row, at_second_row = _compiled_opening_variances(shares[0], shares[1])
    scales[MEMORY] = scales[MEMORY_SD] * math.sqrt(at_first_row)
    scales[SECOND_MEMORY_SD] = scales[MEMORY_SD] * math.sqrt(at_second_row)
    _fill_lags(parameters.expansion, shares, lags)


@in_place
def parametric_log_prior(parameters: FilterParameters, i: int, free: float) -> float:
    """Return the log density of parameter i's free value under its kind of prior.

    It includes the Jacobian of the transform, omits a constant, and ignores any table.
    """
    first, second = parameters.hyperparameters[i, 0], parameters.hyperparameters[i, 1]
    if parameters.kinds[i] == ROOT_INVERSE_GAMMA:
        return -2 * first * free - second * math.exp(-2 * free)
    if parameters.kinds[i] == BETA:
        return first * free - (first + second) * math.log1p(math.exp(free))
    return -0.5 * ((free - first) / second) ** 2


@in_place
def log_prior(parameters: FilterParameters, i: int, free: float) -> float:
    """Return the log prior density of parameter i's free value, up to a constant."""
    return log_density_or(parametric_log_prior(parameters, i, free), parameters.tables, i, free)
