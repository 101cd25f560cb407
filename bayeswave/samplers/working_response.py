"""A working response for any smooth likelihood of a predictor.

Near an anchor, each row's log likelihood is matched to the third order by that of a logistic model,

    tilt * psi - size * log cosh(psi / 2),    psi = rate * (predictor - anchor) + offset,

which is a scale mixture of normals (Polson, Scott and Windle, 2013). Given its mixing precision, a
row is a normal observation of the predictor. Moves that are reversible under those normals make
one proposal, which is accepted on the ratio of the true likelihood to this surrogate.

For a Bernoulli or a negative binomial row the surrogate is close to the likelihood itself, so most
proposals pass, however long the series.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayeswave.core.jit import in_place, inlined
from bayeswave.core.typing import Array

# A Polya-Gamma variable of any size is dear to draw. So log cosh(psi / 2) is replaced by
#     a log(1 + psi^2 / c^2) + d (sqrt(g^2 + psi^2) - g),
# which these least-squares values keep within 0.06 of it up to a psi of 60. The mixing precision is
# then a Gamma plus an inverse Gaussian variable, and the surrogate is exactly their mixture.
_A, _C, _D, _G = 1.2067, 3.388, 0.46408, 13.276
#: The range of the limit on the offset. A larger offset follows a skewed likelihood more closely,
#: but its normal rows are surer than the likelihood, by 1.1 times at 0.7 and 7 times at 4.
LEAST_OFFSET, MOST_OFFSET = 0.7, 4.0
# The step of the finite differences. A predictor on a log or logit link bends over about one unit.
_STEP = 0.02
_STEPS = _STEP * np.arange(-2.0, 3)[:, None]
# A row with less information is given this much, so that it still has a working response.
_LEAST_INFORMATION = 1e-4
# Where the predictor's unit is unknown, the least is this share of a typical row's information.
_LEAST_SHARE = 1e-6
# A row that has a slope and no bend would let its surrogate rise without end. It gets the bend, up
# to a typical row's, with which the surrogate rises by at most this.
_MOST_RISE = 8.0
# The farthest that an anchor moves in one sweep of tuning.
_MOST_MOVE = 1.5


class Surrogate(NamedTuple):
    """The surrogate of each row, in the terms of this module's formula."""

    anchor: Array
    rate: Array
    offset: Array
    size: Array
    tilt: Array

    @classmethod
    def of(
        cls, log_likelihood: Callable[[Array], Array], anchor: Array, most_offset: float
    ) -> "Surrogate":
        """From a function that gives each row's log likelihood at predictors over (..., row)."""
        surrogate = cls(anchor, *np.empty((4, len(anchor))))
        _match(log_likelihood(anchor + _STEPS), math.tanh(most_offset / 2), surrogate)
        return surrogate

    @classmethod
    def through(
        cls, anchor: Array, slopes: Array, steps: Array, shape: Array, most_offset: float
    ) -> tuple["Surrogate", Array]:
        """The surrogate that has these two `slopes`, at the anchor less and plus the `steps`.

        `shape` holds each row's skew and rate: see `_match_row`. Also returns each row's
        information, averaged with that of a typical row.
        """
        surrogate, information = cls(anchor, *np.empty((4, len(anchor)))), np.empty(len(anchor))
        _match_slopes(slopes, steps, shape, math.tanh(most_offset / 2), surrogate, information)
        return surrogate, information

    def log_likelihood(self, predictor: Array) -> Array:
        """The sum over the rows, but for a constant, at predictors over (predictor, row)."""
        _log_likelihoods(self, predictor, out := np.empty(len(predictor)))
        return out

    def slopes(self, predictor: Array) -> Array:
        """The derivative of each row's log likelihood, at this predictor."""
        _slopes(self, predictor, out := np.empty(len(predictor)))
        return out

    def draw(self, predictor: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Each row's working response and its precision, given the present predictor."""
        gammas, out = rng.standard_gamma(_A * self.size), np.empty((2, len(predictor)))
        _draw(self, predictor, gammas, out, rng)
        return out[0], out[1]


@in_place
def _draw(
    surrogate: Surrogate, predictor: Array, gammas: Array, out: Array, rng: np.random.Generator
) -> None:
    """The inverse Gaussian is drawn as Michael, Schucany and Haas (1976) do."""
    for t in range(len(predictor)):
        anchor, rate, offset = surrogate.anchor[t], surrogate.rate[t], surrogate.offset[t]
        psi, weight = rate * (predictor[t] - anchor) + offset, _D * surrogate.size[t]
        root = math.sqrt(_G * _G + psi * psi)
        square = rng.standard_normal() ** 2 / (weight * root)
        factor = 1 + square / 2 + math.sqrt(square + square * square / 4)
        factor = factor if rng.random() * (1 + factor) < 1 else 1 / factor
        # Draws of a tiny size underflow. The floor is far below any row that matters.
        mixing = max(2 * gammas[t] / (_C * _C + psi * psi) + factor * weight / root, 1e-10)
        out[0, t] = anchor + (surrogate.tilt[t] / mixing - offset) / rate
        out[1, t] = mixing * rate * rate


@inlined
def _log_cosh_derivatives(psi: float) -> tuple[float, float]:
    """The first two derivatives of what stands for log cosh(psi / 2)."""
    near, far = _C * _C + psi * psi, _G * _G + psi * psi
    first = psi * (2 * _A / near + _D / math.sqrt(far))
    second = 2 * _A * (2 * _C * _C - near) / near**2 + _D * _G * _G / (far * math.sqrt(far))
    return first, second


@inlined
def _match_row(
    surrogate: Surrogate,
    t: int,
    slope: float,
    information: float,
    skew: float,
    rate: float,
    limit: float,
) -> None:
    """Fill in row t. `skew` is the third derivative over the information, and at most the `rate`.

    A logistic's skew is its rate times tanh(psi / 2), and that tanh is kept within the `limit`.
    """
    tanh = min(max(skew / rate, -limit), limit)
    offset = math.log((1 + tanh) / (1 - tanh))
    first, second = _log_cosh_derivatives(offset)
    size = information / rate**2 / second
    # With a tilt of over half its size, a surrogate would rise without end, and draw every
    # proposal after it. That happens at a surprising row, such as a rare zero. Such a row gets
    # the surrogate that levels off where a logistic with its slope and information would.
    if slope * offset < 0 and abs(slope) / rate > size * (0.5 + abs(first)):
        offset = math.copysign(math.log(abs(slope) * rate / information), offset)
        first, _ = _log_cosh_derivatives(offset)
        size = abs(slope) / rate / (0.5 + abs(first))
    surrogate.rate[t], surrogate.offset[t] = rate, offset
    surrogate.size[t], surrogate.tilt[t] = size, slope / rate + size * first


@in_place
def _match(nearby: Array, limit: float, surrogate: Surrogate) -> None:
    """Fill in the surrogate from the log likelihood at the `_STEPS` about its anchor."""
    for t in range(nearby.shape[1]):
        rise = nearby[3, t] - nearby[1, t]
        third = (nearby[4, t] - nearby[0, t] - 2 * rise) / (2 * _STEP**3)
        slope = rise / (2 * _STEP) - third * _STEP**2 / 6
        bend = 2 * nearby[2, t] - nearby[1, t] - nearby[3, t]
        information = max(bend / _STEP**2, _LEAST_INFORMATION)
        skew = min(max(third / information, -2.0), 2.0)
        _match_row(surrogate, t, slope, information, skew, max(abs(skew), 1.0), limit)


@in_place
def _match_slopes(
    slopes: Array, steps: Array, shape: Array, limit: float, surrogate: Surrogate, out: Array
) -> None:
    """See `Surrogate.through`. Given the rate and the offset, a slope is linear in all else."""
    by_bends = by_slopes = by_steps = 0.0
    for t in range(len(steps)):
        by_bends += max(slopes[0, t] - slopes[1, t], 0.0) / (2 * steps[t])
        by_slopes += slopes[0, t] ** 2
        by_steps += _LEAST_SHARE / steps[t] ** 2
    # Far from a kink, only the squared slope tells the information.
    typical = (by_bends or by_slopes or by_steps) / len(steps)
    for t in range(len(steps)):
        skew, rate = shape[0, t], shape[1, t]
        tanh = min(max(skew / rate, -limit), limit)
        offset = math.log((1 + tanh) / (1 - tanh))
        below, _ = _log_cosh_derivatives(offset - rate * steps[t])
        above, _ = _log_cosh_derivatives(offset + rate * steps[t])
        first, second = _log_cosh_derivatives(offset)
        size = max(slopes[0, t] - slopes[1, t], 0.0) / (rate * (above - below))
        slope = (slopes[0, t] + slopes[1, t] + rate * size * (below + above - 2 * first)) / 2
        least = max(min(slope**2 / (2 * _MOST_RISE), typical), _LEAST_SHARE * typical)
        information = max(size * rate**2 * second, least)
        _match_row(surrogate, t, slope, information, skew, rate, limit)
        out[t] = (information + typical) / 2


@in_place
def _log_likelihoods(surrogate: Surrogate, predictors: Array, out: Array) -> None:
    for k in range(len(out)):
        out[k] = 0.0
        for t in range(predictors.shape[1]):
            psi = surrogate.rate[t] * (predictors[k, t] - surrogate.anchor[t]) + surrogate.offset[t]
            log_cosh = _A * math.log1p((psi / _C) ** 2) + _D * math.sqrt(_G * _G + psi * psi)
            out[k] += psi * surrogate.tilt[t] - (log_cosh - _D * _G) * surrogate.size[t]


@in_place
def _slopes(surrogate: Surrogate, predictor: Array, out: Array) -> None:
    for t in range(len(out)):
        psi = surrogate.rate[t] * (predictor[t] - surrogate.anchor[t]) + surrogate.offset[t]
        first, _ = _log_cosh_derivatives(psi)
        out[t] = surrogate.rate[t] * (surrogate.tilt[t] - surrogate.size[t] * first)


class Anchor(NamedTuple):
    """A running mean of each row's predictor, weighted by the row's information there.

    Where the posterior is wide, as in a long run of zeros, the plain mean lies where the likelihood
    is flat. A surrogate made there would not know where the likelihood falls.
    """

    place: Array
    weight: Array

    def moved(
        self, log_likelihood: Callable[[Array], Array], seen: Array, share: float
    ) -> "Anchor":
        """After one more value of the predictor, which has this share of the running mean."""
        seen = np.where(np.isfinite(seen), seen, self.place)
        below, at, above = log_likelihood(seen + _STEPS[1:4])
        information = np.fmax((2 * at - below - above) / _STEP**2, _LEAST_INFORMATION)
        # One wild proposal must not outweigh all the past, or move the anchor far.
        limit = np.where(self.weight > 0, np.exp(_MOST_MOVE) * self.weight, np.inf)
        own = share * np.minimum(information, limit)
        weight = (1 - share) * self.weight + own
        step = np.clip(own / weight * (seen - self.place), -_MOST_MOVE, _MOST_MOVE)
        return Anchor(self.place + step, weight)
