"""The parts of a random-walk Metropolis step, on a parameter's unconstrained scale."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from bayeswave.core.jit import in_place
from bayeswave.core.typing import Array

#: The acceptance rate to which one-dimensional Metropolis steps are tuned.
TARGET_ACCEPTANCE = 0.4
#: Each step's sd is multiplied by a lognormal factor, whose log has this sd. A scale that may be
#: near zero has a posterior that is far wider at one end than at the other, so no one sd suits it.
WIDTH_LOG_SD = 0.7
# The sds of untuned steps. They read the same backwards, which makes `move_each` reversible.
_UNTUNED_WIDTHS = (2.0, 0.5, 0.12, 0.03, 0.12, 0.5, 2.0)


def move_each(
    log_density: Callable[[Array], Array],
    values: Array,
    rng: np.random.Generator,
    widths: Sequence[float] = _UNTUNED_WIDTHS,
) -> Array:
    """Return independent `values` after random-walk Metropolis steps on their free scale.

    `log_density` gives the log density of each value, and each is accepted or rejected separately.
    One step is made for each of the `widths`, which are the proposals' sds.
    """
    current = log_density(values)
    for width in widths:
        trial = values + width * rng.standard_normal(np.shape(values))
        proposed = log_density(trial)
        is_accepted = proposed - current > -rng.standard_exponential(np.shape(values))
        values = np.where(is_accepted, trial, values)
        current = np.where(is_accepted, proposed, current)
    return values


def move_positive(
    log_density: Callable[[float], float],
    value: float,
    widths: Sequence[float],
    rng: np.random.Generator,
) -> float:
    """Return a positive number after random-walk Metropolis steps on its log, as in `move_each`.

    `log_density` takes the number itself, and must include the Jacobian of the log.
    """

    def density_of_log(log_value: Array) -> Array:
        return np.asarray(log_density(math.exp(log_value)))

    return math.exp(move_each(density_of_log, np.asarray(math.log(value)), rng, widths))


@in_place
def accepts(log_ratio: float, rng: np.random.Generator) -> bool:
    """Decide whether to accept a proposal, given its log acceptance ratio. NaN is rejected."""
    return log_ratio > math.log(rng.random())


@in_place
def random_step(width: float, rng: np.random.Generator) -> float:
    """Draw a symmetric step: a normal whose sd is `width` times a random lognormal factor."""
    return width * math.exp(WIDTH_LOG_SD * rng.standard_normal()) * rng.standard_normal()


@in_place
def adapted_width(width: float, accepted: float, rate: float) -> float:
    """Return a step's width after a Robbins-Monro update of its log towards the target acceptance.

    `accepted` is 1 if the last proposal was accepted and 0 if not. `rate` is the learning rate.
    """
    return width * math.exp(rate * (accepted - TARGET_ACCEPTANCE))


@in_place
def draw_beta(alpha: float, beta: float, rng: np.random.Generator) -> float:
    """Draw from a Beta distribution, keeping clear of 0 and 1 so that the log odds are finite."""
    first = rng.standard_gamma(alpha)
    second = rng.standard_gamma(beta)
    # At tiny shapes both draws can underflow to zero.
    return min(first / (first + second + 1e-300) + 1e-30, 1 - 1e-12)
