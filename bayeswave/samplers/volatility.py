"""A changing noise level, whose log sd is a random walk over knots and is linear between them.

    variance at the first knot ~ InverseGamma(shape, rate)
    log sd[k + 1] = log sd[k] + steps[k],    steps[k] ~ Normal(0, drift)

The `scale` terms of `AdditiveModel` also model a changing noise, but only within the additive
model's sweep over rows. This simpler model serves the two kernels that do not use that sweep, and
it needs nothing from them but squared errors.

- The orthogonal kernel of `Shrinkage` sees wavelet coefficients, and no rows. Its knots run over
  the coefficients' times, or over their levels if the noise is correlated.
- The kernel of `TimeVaryingTransfer` draws its functions from a Gram matrix. It has residuals for
  this update, and weights the Gram matrix by the result.

Both models have released the steps as the variable `noise_steps`, which users' edits name and saved
fits hold. The fits in `legacy` read their noise through this module too.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from bayeswave.core.jit import jit
from bayeswave.core.typing import Array

# A changing noise gets one knot for every this many rows.
_ROWS_PER_KNOT = 64
# This caps the number of knots, and so of parameters, in a long series.
_MAX_KNOTS = 24
# Forecasts depend on the last knot, so it gets this many Metropolis steps where others get one.
_LAST_KNOT_STEPS = 3
# A value's information about a neighbouring knot's log sd. It has 2 about its own log sd, and its
# squared interpolation weight averages a third.
_INFORMATION_PER_VALUE = 0.7


class Knots(NamedTuple):
    """The positions of some values, such as rows or coefficients, among the knots. `at` builds it.

    Attributes
    ----------
    before, share
        Each value lies the fraction `share` of the way from knot `before` to the next.
    order, starts
        The values between knot k and the next are ``order[starts[k] : starts[k + 1]]``.
    """

    before: Array
    share: Array
    order: Array
    starts: Array

    @classmethod
    def at(cls, places: Array, knots: int) -> "Knots":
        """Locate values at `places` from 0 (the first knot) to ``knots - 1`` (the last)."""
        before = _knot_before(places, knots)
        share = (places - before).astype(float) if knots > 1 else np.zeros(len(places))
        order = np.argsort(before, kind="stable")
        starts = np.searchsorted(before[order], np.arange(knots + 1))
        return cls(before, share, order, starts)

    @property
    def steps(self) -> int:
        """The number of steps of the random walk, which is one fewer than the knots."""
        return len(self.starts) - 2

    def log_sd(self, steps: Any) -> Any:
        """Return each value's log sd less that at the first knot, from steps over (..., step).

        The steps may be an array or a PyTensor variable.
        """
        places = self.before + self.share
        share_of_step = np.clip(places[:, None] - np.arange(self.steps), 0, 1)
        return steps @ share_of_step.T


def knots_for(rows: int) -> int:
    """Return the number of knots for a changing noise in a series of this length."""
    return int(np.clip(rows // _ROWS_PER_KNOT, 2, _MAX_KNOTS))


def sd_at_knots(posterior: Mapping[Any, Any]) -> Array:
    """Return the sd over (chain, draw, knot), from `noise_variance` and any `noise_steps`."""
    first_sd = np.sqrt(np.asarray(posterior["noise_variance"]))[..., None]
    if "noise_steps" not in posterior:
        return first_sd
    walk = np.cumsum(np.asarray(posterior["noise_steps"]), axis=2)
    return np.concatenate([first_sd, first_sd * np.exp(walk)], axis=2)


def interpolate_sd(sd: Array, times: Array) -> Array:
    """Interpolate an sd over (..., knot), on the log scale, at `times` that run from 0 to 1."""
    knots = sd.shape[-1]
    log_sd = np.log(sd)
    places = times * (knots - 1)
    before = _knot_before(places, knots)
    steps = np.diff(log_sd, append=log_sd[..., -1:])
    return np.exp(log_sd[..., before] + (places - before) * steps[..., before])


def _knot_before(places: Array, knots: int) -> Array:
    """Return the knot that starts each place's interval. The last knot ends the last interval."""
    return np.clip(places.astype(np.int64), 0, max(knots - 2, 0))


@jit
def scaled_sd(knots: Knots, steps: Array, first: float) -> Array:
    """Return each value's sd, given the `steps` and the sd at the `first` knot."""
    sd = np.full(len(knots.before), first)
    walk = 0.0
    for k in range(len(steps)):
        # If the knots run over levels, a level's coefficients all have one share. The exponential
        # is therefore computed only when the share changes.
        last_share = np.nan
        last_sd = 0.0
        for i in range(knots.starts[k], knots.starts[k + 1]):
            t = knots.order[i]
            if knots.share[t] != last_share:
                last_share = knots.share[t]
                last_sd = first * math.exp(walk + last_share * steps[k])
            sd[t] = last_sd
        walk += steps[k]
    return sd


@jit
def relative_sd(knots: Knots, steps: Array) -> Array:
    """Return each value's sd over that at the first knot."""
    return scaled_sd(knots, steps, 1.0)


@jit
def update_noise(
    squares: Array,
    knots: Knots,
    steps: Array,
    prior: tuple[float, float, float],
    rng: np.random.Generator,
) -> float:
    """Update the `steps` in place, and return a new variance at the first knot.

    `squares` holds the squares of zero-mean normal errors, and `prior` is the (shape, rate, drift)
    of the module's formula. The variance is drawn from its conjugate posterior. Then each knot's
    log sd takes a random-walk Metropolis step, conditional on those of the other knots.
    """
    shape, rate, drift = prior
    standardised = relative_sd(knots, steps)  # overwritten by each square over its variance
    total = 0.0
    for t in range(len(squares)):
        standardised[t] = squares[t] / (standardised[t] * standardised[t])
        total += standardised[t]
    variance = (rate + total / 2) / rng.gamma(shape + len(squares) / 2)
    if len(steps) == 0:
        return variance
    for t in range(len(squares)):
        standardised[t] /= variance

    factors = np.empty(len(squares))
    for attempt in range(len(steps) + _LAST_KNOT_STEPS):
        k = min(attempt, len(steps))
        nearby = knots.order[knots.starts[max(k - 1, 0)] : knots.starts[k + 1]]
        # A step of 2.4 posterior sds is the most efficient for a one-dimensional random walk.
        precision = _INFORMATION_PER_VALUE * len(nearby) + 2 / drift**2
        change = 2.4 / math.sqrt(precision) * rng.standard_normal()

        log_ratio = _log_likelihood_ratio(knots, k, nearby, change, standardised, factors)
        # The step into the knot grows by the change, and the step out of it shrinks. The first knot
        # has the prior of the variance in place of a step into it.
        if k > 0:
            log_ratio -= change * (steps[k - 1] + change / 2) / drift**2
        else:
            log_ratio -= 2 * shape * change + rate / variance * math.expm1(-2 * change)
        if k < len(steps):
            log_ratio += change * (steps[k] - change / 2) / drift**2

        if math.log(rng.random()) < log_ratio:
            for t in nearby:
                standardised[t] *= factors[t]
            if k > 0:
                steps[k - 1] += change
            else:
                variance *= math.exp(2 * change)
            if k < len(steps):
                steps[k] -= change
    return variance


@jit
def _log_likelihood_ratio(
    knots: Knots, k: int, nearby: Array, change: float, standardised: Array, factors: Array
) -> float:
    """Return the change in the log likelihood if the log sd at knot k grew by `change`.

    Only the `nearby` values depend on that knot. For each of them, `factors` receives the factor by
    which its `standardised` square would be multiplied.
    """
    log_ratio = 0.0
    last_change = 0.0
    factor = 1.0
    for t in nearby:
        weight = 1 - knots.share[t] if knots.before[t] == k else knots.share[t]
        value_change = change * weight
        if value_change != last_change:  # as in `scaled_sd`, this saves exponentials
            last_change = value_change
            factor = math.exp(-2 * value_change)
        factors[t] = factor
        log_ratio -= value_change + 0.5 * standardised[t] * (factor - 1)
    return log_ratio
