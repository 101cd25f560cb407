"""A noise level that wanders: its log is a random walk over knots, and linear between them."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from bayeswave.core.jit import jit
from bayeswave.core.typing import Array


class Knots(NamedTuple):
    """Where each value lies: `share` of the way from knot `before` to the next.

    The values that feel knot k are ``order[starts[max(k - 1, 0)] : starts[k + 1]]``.
    """

    before: Array
    share: Array
    order: Array
    starts: Array

    @classmethod
    def at(cls, places: Array, knots: int) -> "Knots":
        """Values at `places`, which run from 0 to ``knots - 1``."""
        before = np.clip(places.astype(np.int64), 0, max(knots - 2, 0))
        order = np.argsort(before, kind="stable")
        starts = np.searchsorted(before[order], np.arange(knots + 1))
        return cls(before, (places - before) * float(knots > 1), order, starts)

    @property
    def steps(self) -> int:
        """How many steps the walk takes."""
        return len(self.starts) - 2

    def weights(self) -> Array:
        """The (value, step) matrix that turns the walk's steps into each value's log sd."""
        return np.clip((self.before + self.share)[:, None] - np.arange(self.steps), 0, 1)

    def log_sd(self, steps: Any) -> Any:
        """Each value's log sd relative to the first knot, from steps over (..., step)."""
        return steps @ self.weights().T


def sd_at_knots(posterior: Mapping[Any, Any]) -> Array:
    """Draws of the sd over (chain, draw, knot), from `noise_variance` and any `noise_steps`."""
    sd = np.sqrt(np.asarray(posterior["noise_variance"]))[..., None]
    if "noise_steps" not in posterior:
        return sd
    walk = np.cumsum(np.asarray(posterior["noise_steps"]), axis=2)
    return np.concatenate([sd, sd * np.exp(walk)], axis=2)


def sd_between(sd: Array, times: Array) -> Array:
    """The sd at `times` from 0 to 1, given its values over (..., knot)."""
    logs, places = np.log(sd), times * (sd.shape[-1] - 1)
    before = np.clip(places.astype(np.int64), 0, max(sd.shape[-1] - 2, 0))
    rises = np.diff(logs, append=logs[..., -1:])
    return np.exp(logs[..., before] + (places - before) * rises[..., before])


def knots_for(rows: int) -> int:
    """How many knots a noise level that changes over so many rows gets."""
    return int(np.clip(rows // 64, 2, 24))


@jit
def scaled_sd(knots: Knots, steps: Array, first: float) -> Array:
    """Each value's sd, given that at the `first` knot."""
    sd, walk = np.full(len(knots.before), first), 0.0
    for k in range(len(steps)):
        share, value = np.nan, 0.0
        for i in range(knots.starts[k], knots.starts[k + 1]):
            t = knots.order[i]
            if knots.share[t] != share:  # all of a level's coefficients have the same
                share = knots.share[t]
                value = first * math.exp(walk + share * steps[k])
            sd[t] = value
        walk += steps[k]
    return sd


@jit
def relative_sd(knots: Knots, steps: Array) -> Array:
    """Each value's sd, relative to that at the first knot."""
    return scaled_sd(knots, steps, 1.0)


@jit
def update_noise(
    squares: Array,
    knots: Knots,
    steps: Array,
    prior: tuple[float, float, float],
    rng: np.random.Generator,
) -> float:
    """Draw the first knot's variance, and move `steps` in place, given squared normal values.

    `prior` is the (shape, rate) of the inverse-gamma variance, and the sd of a step.
    """
    shape, rate, drift = prior
    scaled, total = relative_sd(knots, steps), 0.0
    for t in range(len(squares)):
        scaled[t] = squares[t] / (scaled[t] * scaled[t])
        total += scaled[t]
    variance = (rate + total / 2) / rng.gamma(shape + len(squares) / 2)
    if len(steps) == 0:
        return variance
    factors = np.empty(len(squares))
    for t in range(len(squares)):
        scaled[t] /= variance
    for attempt in range(len(steps) + 3):
        k = min(attempt, len(steps))  # forecasts rest on the last knot, so it gets three tries
        near = knots.order[knots.starts[max(k - 1, 0)] : knots.starts[k + 1]]
        change = 2.4 / math.sqrt(0.7 * len(near) + 2 / drift**2) * rng.standard_normal()
        gain, last, factor = 0.0, 0.0, 1.0
        for t in near:
            own = change * (1 - knots.share[t] if knots.before[t] == k else knots.share[t])
            if own != last:
                last, factor = own, math.exp(-2 * own)
            factors[t] = factor
            gain -= own + 0.5 * scaled[t] * (factor - 1)
        if k > 0:
            gain -= change * (steps[k - 1] + change / 2) / drift**2
        else:
            gain -= 2 * shape * change + rate / variance * math.expm1(-2 * change)
        if k < len(steps):
            gain += change * (steps[k] - change / 2) / drift**2
        if math.log(rng.random()) < gain:
            for t in near:
                scaled[t] *= factors[t]
            if k > 0:
                steps[k - 1] += change
            else:
                variance *= math.exp(2 * change)
            if k < len(steps):
                steps[k] -= change
    return variance
