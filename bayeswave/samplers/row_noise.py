"""Noise row by row: its size may change, its tails may be heavy, and it may have memory.

noise[t] = autocorrelation^lag * noise[last observed row] + innovation[t]
innovation[t] ~ Student-t(freedom, sd[t]), where log sd is a random walk over knots
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayeswave.core.jit import jit
from bayeswave.core.typing import Array, State
from bayeswave.samplers.volatility import Knots, relative_sd, scaled_sd, sd_at_knots, update_noise

#: The Gamma (shape, rate) prior on the degrees of freedom, of Juarez and Steel (2010).
FREEDOM_PRIOR = (2.0, 0.1)
#: The Beta prior on the autocorrelation. Near 1 the noise would be a second trend.
AUTOCORRELATION_PRIOR = (1.0, 2.0)
# A dozen rows tell an sd to within a fifth. The walk's own learned step does the smoothing.
_ROWS_A_KNOT, _MOST_KNOTS = 12, 24


def fine_knots(rows: int) -> int:
    """How many knots a changing noise level gets, if the size of its steps is learned."""
    return int(np.clip(rows // _ROWS_A_KNOT, 2, _MOST_KNOTS))


@dataclass(frozen=True, eq=False)
class RowNoise:
    """The prior of the noise at the observed rows.

    Attributes
    ----------
    variance_prior
        The inverse-gamma (shape, rate) of the variance at the first knot.
    drift
        The half-normal scale of the sd of the walk's steps.
    lags
        How many rows each lies after the last observed one, or None if they are independent.
    """

    knots: Knots
    variance_prior: tuple[float, float]
    drift: float
    heavy_tails: bool
    lags: Array | None = None

    @property
    def dims(self) -> dict[str, tuple[str, ...]]:
        """Its variables, with their dimensions."""
        dims: dict[str, tuple[str, ...]] = {"noise_variance": ()}
        if self.knots.steps:
            dims |= {"noise_drift": (), "noise_steps": ("noise_step",)}
        if self.heavy_tails:
            dims["freedom"] = ()
        return dims if self.lags is None else dims | {"autocorrelation": ()}

    def size(self, posterior: Mapping[Any, Any]) -> Array:
        """Draws of its typical log size, which the data fix better than the scale or the tails."""
        log_size = np.log(sd_at_knots(posterior)).mean(axis=2)
        return log_size + 1 / np.asarray(posterior["freedom"]) if self.heavy_tails else log_size

    def start(self, sd: float, rng: np.random.Generator) -> State:
        """A state near a steady noise of this sd."""
        return {
            "noise_variance": (sd * np.exp(0.2 * rng.standard_normal())) ** 2,
            "noise_drift": self.drift * rng.uniform(0.3, 1),
            "noise_steps": np.zeros(self.knots.steps),
            "freedom": rng.uniform(3, 6),
            "autocorrelation": rng.uniform(0.05, 0.5),
        }

    def memory(self, autocorrelation: Any) -> tuple[Any, Any]:
        """The share of the last noise that each row keeps, and the factor on its variance."""
        if self.lags is None:
            return np.zeros(len(self.knots.before)), np.ones(len(self.knots.before))
        lags, which = self._distinct_lags
        carry = (autocorrelation**lags)[..., which] * (np.arange(len(which)) > 0)
        return carry, (1 - carry**2) / (1 - autocorrelation**2)

    @cached_property
    def _distinct_lags(self) -> Any:
        return np.unique(np.asarray(self.lags), return_inverse=True)

    def update(self, state: State, errors: Array, rng: np.random.Generator) -> Array:
        """Move the size and the tails. Returns each row's precision, but for `memory`'s factor."""
        squares = errors**2
        if self.lags is not None:
            carry, factor = self.memory(float(state["autocorrelation"]))
            squares = innovations(errors, carry) ** 2 / factor
        now = (
            float(state["noise_variance"]),
            float(state["noise_drift"]) if self.knots.steps else 1.0,
            float(state["freedom"]) if self.heavy_tails else np.inf,
        )
        steps, prior = state.get("noise_steps", np.zeros(0)), (*self.variance_prior, self.drift)
        precision, moved = _update(squares, self.knots, steps, now, prior, rng)
        state["noise_variance"], state["noise_drift"], state["freedom"] = moved
        return precision


def innovations(errors: Array, carry: Array) -> Array:
    """What the last row's error leaves unexplained, over (..., row)."""
    left = errors.copy()
    left[..., 1:] -= carry[..., 1:] * errors[..., :-1]
    return left


@jit
def _student_density(squares: Array, variance: float, freedom: float, prior: Any) -> float:
    """The joint log density of the rows, the log variance and the log degrees of freedom."""
    total = 0.0
    for first in range(0, len(squares), 8):  # one logarithm serves eight rows
        product = 1.0
        for square in squares[first : first + 8]:
            product *= 1 + square / (variance * freedom)
        total -= (freedom + 1) / 2 * math.log(product)
    height = math.lgamma((freedom + 1) / 2) - math.lgamma(freedom / 2)
    total += len(squares) * (height - 0.5 * math.log(freedom * variance))
    total += FREEDOM_PRIOR[0] * math.log(freedom) - FREEDOM_PRIOR[1] * freedom
    return total - prior[0] * math.log(variance) - prior[1] / variance


@jit
def _move_tails(
    squares: Array, variance: float, freedom: float, prior: Any, rng: np.random.Generator
) -> tuple[float, float]:
    """Metropolis steps with the rows' weights integrated out.

    The data fix the variance times exp(2 / freedom) far better than either, so steps keep it.
    """
    current = _student_density(squares, variance, freedom, prior)
    for _ in range(2):
        width = (4 / math.sqrt(len(squares))) ** rng.random()
        other = freedom * math.exp(width * rng.standard_normal())
        matched = variance * math.exp(2 / freedom - 2 / other)
        proposed = _student_density(squares, matched, other, prior)
        if proposed - current > -rng.standard_exponential():
            variance, freedom, current = matched, other, proposed
    return variance, freedom


@jit
def _walk_density(squares: Array, knots: Knots, steps: Array, variance: float, prior: Any) -> float:
    sd, walk, rows = scaled_sd(knots, steps, math.sqrt(variance)), 0.5 * math.log(variance), 0.0
    for k in range(len(steps)):
        for t in knots.order[knots.starts[k] : knots.starts[k + 1]]:
            rows -= walk + knots.share[t] * steps[k] + 0.5 * squares[t] / (sd[t] * sd[t])
        walk += steps[k]
    return rows - prior[0] * math.log(variance) - prior[1] / variance


@jit
def _move_drift(
    squares: Array,
    knots: Knots,
    steps: Array,
    variance: float,
    drift: float,
    prior: Any,
    rng: np.random.Generator,
) -> tuple[float, float]:
    """The sd of the walk's steps: once with the steps held, and once stretching them with it."""
    change, energy, middle = 1.5 / math.sqrt(len(steps)) * rng.standard_normal(), 0.0, 0.0
    for k in range(len(steps)):
        energy += steps[k] ** 2
        middle += steps[k] * (len(steps) - k) / (len(steps) + 1)
    gain = (1 - len(steps)) * change - 0.5 * energy / drift**2 * math.expm1(-2 * change)
    if gain - 0.5 * (drift / prior[2]) ** 2 * math.expm1(2 * change) > -rng.standard_exponential():
        drift *= math.exp(change)
    change = (2 / math.sqrt(len(squares))) ** rng.random() * rng.standard_normal()
    stretch, stretched = math.exp(change), steps.copy()
    for k in range(len(steps)):
        stretched[k] *= stretch
    matched = variance * math.exp(2 * (1 - stretch) * middle)
    gain = change - 0.5 * (drift / prior[2]) ** 2 * math.expm1(2 * change)
    gain += _walk_density(squares, knots, stretched, matched, prior)
    if gain - _walk_density(squares, knots, steps, variance, prior) > -rng.standard_exponential():
        for k in range(len(steps)):
            steps[k] = stretched[k]
        return matched, drift * stretch
    return variance, drift


@jit
def _update(
    squares: Array,
    knots: Knots,
    steps: Array,
    now: tuple[float, float, float],
    prior: tuple[float, float, float],
    rng: np.random.Generator,
) -> tuple[Array, tuple[float, float, float]]:
    """A Student-t is a normal whose precision has a Gamma weight."""
    variance, drift, freedom = now
    weights, weighted = np.ones(len(squares)), squares.copy()
    if math.isfinite(freedom):
        scaled = relative_sd(knots, steps)
        for t in range(len(squares)):
            scaled[t] = squares[t] / scaled[t] ** 2
        variance, freedom = _move_tails(scaled, variance, freedom, prior, rng)
        for t in range(len(squares)):
            weights[t] = 2 * rng.gamma((freedom + 1) / 2) / (freedom + scaled[t] / variance)
            weighted[t] *= weights[t]
    variance = update_noise(weighted, knots, steps, (prior[0], prior[1], drift), rng)
    if len(steps):
        variance, drift = _move_drift(weighted, knots, steps, variance, drift, prior, rng)
    sd = scaled_sd(knots, steps, math.sqrt(variance))
    for t in range(len(squares)):
        weights[t] /= sd[t] ** 2
    return weights, (variance, drift, freedom)
