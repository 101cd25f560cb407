"""The class probabilities of the Bayesian model, row by row."""

import math
from dataclasses import dataclass

import numpy as np

from bayeswave.classification.looks import Looks
from bayeswave.core.jit import jit
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.samplers import student
from bayeswave.samplers.markov_chain import forward_step, scale_likelihoods
from bayeswave.samplers.small_matrices import cholesky, forward


def haar_weights(levels: int) -> Array:
    """(feature, lag): the causal Haar details of each level, then the smooth, at the last row."""
    lag, half = np.arange(2**levels), 2 ** np.arange(levels)[:, None]
    details = np.where(lag < half, 1, -1) * (lag < 2 * half) / (2 * half)
    return np.vstack([details, np.full(len(lag), 1 / len(lag))])


@storable
@dataclass(frozen=True, eq=False)
class Predictive:
    """Each class's Student-t for the next row, and the chain between classes.

    The mean is ``features @ slopes``, and the scale ``noise * (1 + features @ C @ features)``,
    where C is the `slope_covariance` in units of the noise. Features are the Haar coefficients by
    level and channel, then a constant.

    That density has the power `weight`, and each kind of evidence from `looks` its own in `trust`.
    Probabilities are mixed with an even guess by the share `guess`.
    """

    levels: int
    slopes: Array
    slope_covariance: Array
    noise: Array
    freedom: Array
    transition: Array
    weight: float
    looks: Looks | None = None
    trust: Array | None = None
    guess: float = 0.0

    def begin(self) -> list[Array]:
        """The state before any row: the past, its variance, the probabilities, the profiler's."""
        classes, channels = self.noise.shape[:2]
        shape = 2**self.levels, channels
        own = [np.zeros(shape), np.ones(shape), np.full(classes, 1 / classes)]
        return own if self.looks is None else own + self.looks.profiler.begin()

    def advance(
        self, state: list[Array], rows: Array, whiten: bool = False
    ) -> tuple[Array, Array, Array]:
        """Filter more rows: their probabilities, log densities and, if asked, whitened errors."""
        model = self.slopes, self.slope_covariance, self.noise, self.freedom, self.transition
        others = self.other_evidence(state, rows)
        return _filter(
            model,
            _HAAR[self.levels],
            self.weight,
            state[0],
            state[1],
            state[2],
            rows,
            others,
            whiten,
        )

    def other_evidence(self, state: list[Array], rows: Array) -> Array:
        """The weighted sum over (row, class) of all but the dynamics. It moves the profiler on."""
        total = np.zeros((len(rows), len(self.freedom)))
        if self.looks is not None and self.trust is not None and self.trust.any():
            for start in range(0, len(rows), _BLOCK):
                own = rows[start : start + _BLOCK]
                kinds = self.looks.evidence(own, self.looks.profiler.advance(state[3:], own))
                _add_weighted(self.trust, kinds, total[start : start + _BLOCK])
        return total

    def calibrated(self, probability: Array) -> Array:
        """Allow for the whole bouts that held-out rows showed to be confidently wrong."""
        return (1 - self.guess) * probability + self.guess / len(self.freedom)


@jit
def _add_weighted(weights: Array, kinds: Array, total: Array) -> None:
    """In an order that does not depend on how a stream's rows are grouped."""
    for k in range(len(weights)):
        for t in range(len(total)):
            for c in range(total.shape[1]):
                total[t, c] += weights[k] * kinds[k, t, c]


MAX_LEVELS = 10
# Evidence is found for so many rows at a time, which bounds its memory.
_BLOCK = 4096
_HAAR = {levels: haar_weights(levels) for levels in range(1, MAX_LEVELS + 1)}


@jit
def _filter(
    model: tuple[Array, Array, Array, Array, Array],
    haar: Array,
    weight: float,
    past: Array,
    past_variance: Array,
    belief: Array,
    rows: Array,
    others: Array,
    whiten: bool,
) -> tuple[Array, Array, Array]:
    slopes, slope_covariance, noise, freedom, transition = model
    classes, count, n = slopes.shape
    out, densities = np.empty((len(rows), classes)), np.empty((len(rows), classes))
    errors = np.zeros((len(rows) if whiten else 0, classes, n))
    features, scale, factor = np.ones(count), np.empty((n, n)), np.empty((n, n))
    order, error, reach = np.empty(n, np.int64), np.empty(n), np.empty(n)
    filled, spread = np.empty((classes, n)), np.empty((classes, n))
    likelihoods = np.empty(classes)
    for t in range(len(rows)):
        for f in range(len(haar)):
            for p in range(n):
                total = 0.0
                for lag in range(len(past)):
                    total += haar[f, lag] * past[lag, p]
                features[f * n + p] = total
        seen, last = 0, n
        for p in range(n):  # observed channels first, so one factor also conditions the rest
            if math.isnan(rows[t, p]):
                last -= 1
                order[last] = p
            else:
                order[seen] = p
                seen += 1
        for c in range(classes):
            growth = 1.0
            for f in range(count):
                total = 0.0
                for g in range(count):
                    total += slope_covariance[c, f, g] * features[g]
                growth += total * features[f]
            for p in range(n):
                total = 0.0
                for f in range(count):
                    total += features[f] * slopes[c, f, p]
                filled[c, p] = total
                for q in range(n):
                    scale[p, q] = growth * noise[c, p, q]
            for lag in range(len(past)):  # values that were filled in add their own variance
                for k in range(n):
                    if past_variance[lag, k] > 0:
                        for p in range(n):
                            reach[p] = 0.0
                            for f in range(len(haar)):
                                reach[p] += haar[f, lag] * slopes[c, f * n + k, p]
                        for p in range(n):
                            for q in range(n):
                                scale[p, q] += past_variance[lag, k] * reach[p] * reach[q]
            for p in range(n):
                error[p] = rows[t, order[p]] - filled[c, order[p]]
                for q in range(p + 1):
                    factor[p, q] = scale[order[p], order[q]]
            half = cholesky(factor, n)
            forward(factor, error, seen)
            distance, nu = 0.0, freedom[c]
            for p in range(seen):
                distance += error[p] ** 2
            for p in range(seen, n):
                half -= math.log(factor[p, p])
                spread[c, order[p]] = np.sum(factor[p, seen : p + 1] ** 2)
                filled[c, order[p]] += np.sum(factor[p, :seen] * error[:seen])
            densities[t, c] = student.log_density(min(distance, 1e300), nu, float(seen)) - half
            for p in range(n if whiten else 0):
                errors[t, c, p] = (
                    error[p] * math.sqrt((nu + n + 2) / (nu + distance)) if seen == n else np.nan
                )
        for c in range(classes):
            likelihoods[c] = weight * densities[t, c] + others[t, c]
        scale_likelihoods(likelihoods, likelihoods)
        forward_step(belief, transition, likelihoods, out[t])
        for c in range(classes):
            belief[c] = out[t, c]
        for p in range(n):
            for lag in range(len(past) - 1, 0, -1):
                past[lag, p], past_variance[lag, p] = past[lag - 1, p], past_variance[lag - 1, p]
            past[0, p], past_variance[0, p] = min(max(rows[t, p], -1e6), 1e6), 0.0
            if math.isnan(rows[t, p]):  # bounded, since a long gap could let either run away
                mean = np.sum(belief * filled[:, p])
                variance = np.sum(belief * (spread[:, p] + (filled[:, p] - mean) ** 2))
                past[0, p], past_variance[0, p] = min(max(mean, -10.0), 10.0), min(variance, 2.0)
    return out, densities, errors
