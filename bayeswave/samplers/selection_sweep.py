"""The compiled sweep of `samplers.selection`, whose docstring describes the method."""

import math
from typing import NamedTuple

import numpy as np

from bayeswave.core.jit import jit
from bayeswave.core.typing import Array
from bayeswave.samplers import evidence
from bayeswave.samplers.evidence import CholeskyFactor, GaussianRegression
from bayeswave.samplers.families import unnormalised_log_likelihood

# A sweep makes this many Metropolis-Hastings proposals before its slice step.
_PROPOSALS = 3
# The slice step keeps the current values once its bracket of angles is narrower than this.
_NARROWEST_BRACKET = 1e-9


class ExpandedLikelihood(NamedTuple):
    """The data of a generalised linear model, and a quadratic expansion of their log likelihood.

    Attributes
    ----------
    family, y, censored
        As in `samplers.families`.
    columns
        The design matrix, over (column, row).
    anchor
        The linear predictor about which the log likelihood is expanded.
    score, curvature
        Each row's first derivative and minus its second derivative at the anchor, both divided by
        `samplers.families.information_scale`.
    """

    family: int
    y: Array
    censored: Array
    columns: Array
    anchor: Array
    score: Array
    curvature: Array


class LikelihoodParameters(NamedTuple):
    """The power to which the likelihood is raised, and the parameters of `samplers.families`."""

    weight: float
    precision: float
    freedom: float


@jit
def sweep(
    data: ExpandedLikelihood,
    parameters: LikelihoodParameters,
    surrogate: GaussianRegression,
    is_fixed: Array,
    offset: Array,
    moves: int,
    corrected: bool,
    included: Array,
    coefficients: Array,
    rng: np.random.Generator,
) -> Array:
    """Update `included` and their `coefficients` in place, and return the linear predictor.

    A proposal consists of `moves` replacements of a column, none of which removes a fixed one, and
    a draw of the coefficients. Unless the sweep is `corrected` for the true likelihood, every
    proposal is accepted and there is no slice step, so it samples the surrogate's posterior.
    """
    count = len(included)
    capacity = min(count, included.sum() + _PROPOSALS * moves)
    factor = evidence.new_factor(capacity, count)
    fixed = evidence.load_fixed(surrogate, factor, is_fixed)
    size = evidence.load(surrogate, factor, fixed.size, included & ~is_fixed)
    order = factor.order
    eta = _linear_predictor(data.columns, order, coefficients[order[:size]], offset)
    log_ratio = _log_ratio(data, parameters, surrogate.scale, eta) if corrected else 0.0

    for _ in range(_PROPOSALS):
        for _ in range(moves):
            size = evidence.replace_one(surrogate, factor, fixed, size, rng)
        values = evidence.draw_coefficients(factor, size, rng)
        new_eta = _linear_predictor(data.columns, order, values, offset)
        new_log_ratio = _log_ratio(data, parameters, surrogate.scale, new_eta) if corrected else 0.0
        if math.log(rng.random()) < new_log_ratio - log_ratio:
            eta = new_eta
            log_ratio = new_log_ratio
            included[:] = False
            for i in range(size):
                included[order[i]] = True
                coefficients[order[i]] = values[i]
        else:
            size = evidence.load(surrogate, factor, fixed.size, included & ~is_fixed)

    if not corrected:
        return eta
    return _elliptical_slice(
        data, parameters, surrogate.scale, factor, size, offset, eta, log_ratio, coefficients, rng
    )


@jit
def _elliptical_slice(
    data: ExpandedLikelihood,
    parameters: LikelihoodParameters,
    scale: float,
    factor: CholeskyFactor,
    size: int,
    offset: Array,
    eta: Array,
    log_ratio: float,
    coefficients: Array,
    rng: np.random.Generator,
) -> Array:
    """Move the model's `coefficients` in place by an elliptical slice step, and return the new eta.

    The ellipse is drawn from the surrogate's posterior, and `log_ratio` is `_log_ratio` at `eta`.
    The linear predictor lies on a matching ellipse, so a trial needs no product with the columns.
    """
    order = factor.order
    mean = evidence.back_solve(factor, size, factor.whitened_moment)
    deviation = evidence.back_solve(factor, size, rng.standard_normal(size))
    mean_eta = _linear_predictor(data.columns, order, mean, offset)
    deviation_eta = _linear_predictor(data.columns, order, deviation, np.zeros(len(eta)))

    threshold = log_ratio + math.log(rng.random())
    angle = 2 * math.pi * rng.random()
    low, high = angle - 2 * math.pi, angle
    while high - low > _NARROWEST_BRACKET:
        cos, sin = math.cos(angle), math.sin(angle)
        new_eta = mean_eta + cos * (eta - mean_eta) + sin * deviation_eta
        if _log_ratio(data, parameters, scale, new_eta) > threshold:
            for i in range(size):
                j = order[i]
                coefficients[j] = mean[i] + cos * (coefficients[j] - mean[i]) + sin * deviation[i]
            return new_eta
        if angle < 0:
            low = angle
        else:
            high = angle
        angle = low + (high - low) * rng.random()
    return eta


@jit
def _linear_predictor(columns: Array, order: Array, values: Array, offset: Array) -> Array:
    """Return ``offset + values @ columns[order[: len(values)]]``."""
    eta = offset.copy()
    for i in range(len(values)):
        column = columns[order[i]]
        value = values[i]
        for t in range(len(eta)):
            eta[t] += value * column[t]
    return eta


@jit
def _log_ratio(
    data: ExpandedLikelihood, parameters: LikelihoodParameters, scale: float, eta: Array
) -> float:
    """Return the log of the true likelihood over the surrogate at `eta`, up to a constant.

    `scale` is the surrogate's factor on the expansion.
    """
    weight, precision, freedom = parameters
    expansion = 0.0
    for t in range(len(eta)):
        change = eta[t] - data.anchor[t]
        expansion += change * (data.score[t] - 0.5 * data.curvature[t] * change)
    log_likelihood = unnormalised_log_likelihood(
        data.family, data.y, data.censored, eta, precision, freedom
    )
    return weight * log_likelihood - scale * expansion
