"""A normal working response for any smooth likelihood of a predictor.

Near an anchor, each row's log likelihood is matched to the third order by that of a logistic model,

    tilt * psi - size * log cosh(psi / 2),    psi = rate * (predictor - anchor) + offset,

which is a scale mixture of normals (Polson, Scott and Windle, 2013). Given its mixing precision, a
row is a normal observation of the predictor. Moves that are reversible under those normals make
one proposal, which is accepted on the ratio of the true likelihood to this surrogate.

For a Bernoulli or a negative binomial row the surrogate is close to the likelihood itself, so most
proposals are accepted, however long the series.

The exact mixing precision is a Polya-Gamma variable, which is slow to draw for a general size. So
log cosh(psi / 2) is replaced throughout by

    A * log(1 + psi^2 / C^2) + D * (sqrt(G^2 + psi^2) - G).

The mixing precision is then a Gamma plus an inverse Gaussian variable. The surrogate is exactly
their mixture, so the replacement does not bias the posterior.

A row's `slope` is the first derivative of its log likelihood at the anchor, and its `information`
is minus the second. Its `skew` is the third derivative over the information.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayeswave.core.jit import in_place, inlined
from bayeswave.core.typing import Array

# The constants of the replacement for log cosh(psi / 2). These least-squares values keep it within
# 0.06 of that function up to a psi of 60.
_A = 1.2067
_C = 3.388
_D = 0.46408
_G = 13.276

#: The lowest value to which the limit on the offset is tuned. A larger offset matches a skewed
#: likelihood more closely, but makes the normal rows more precise than the likelihood, which
#: shortens the moves. Here they are 1.1 times as precise.
MIN_OFFSET_LIMIT = 0.7
#: The highest value to which that limit is tuned. The normal rows are then 7 times as precise.
MAX_OFFSET_LIMIT = 4.0

# The step of the finite differences. On a log or logit link, the curvature changes over about one
# unit of the predictor.
_STEP = 0.02
# The five points of the finite differences about the anchor, over (point, 1).
_STENCIL = _STEP * np.arange(-2.0, 3)[:, None]
# A skew from finite differences is clipped to this size, which also caps the rate.
_MAX_SKEW = 2.0
# A row with less information is given this much, so that it still has a working response.
_MIN_INFORMATION = 1e-4
# If the predictor's unit is unknown, that floor is this share of a typical row's information.
_MIN_INFORMATION_SHARE = 1e-6
# With a slope and no information, a row's surrogate would have no maximum. Such a row is given
# enough information, up to a typical row's, for a quadratic to rise by at most this.
_MAX_RISE = 8.0
# Gamma draws with a tiny shape underflow. This floor on the mixing precision is far below that of
# any row that matters.
_MIN_MIXING_PRECISION = 1e-10
# An anchor moves by at most this in one sweep of the warm-up.
_MAX_ANCHOR_STEP = 1.5


class LogisticSurrogate(NamedTuple):
    """Each row's logistic surrogate. The fields are the terms of the module's formula."""

    anchor: Array
    rate: Array
    offset: Array
    size: Array
    tilt: Array

    @classmethod
    def of(
        cls, log_likelihood: Callable[[Array], Array], anchor: Array, offset_limit: float
    ) -> "LogisticSurrogate":
        """Match a log likelihood at the `anchor`, by finite differences of its values.

        `log_likelihood` gives each row's value at predictors over (..., row). `offset_limit` limits
        the size of the offset with which a row's skew is matched.
        """
        surrogate = cls(anchor, *np.empty((4, len(anchor))))
        _match_values(log_likelihood(anchor + _STENCIL), math.tanh(offset_limit / 2), surrogate)
        return surrogate

    @classmethod
    def from_slopes(
        cls, anchor: Array, slopes: Array, steps: Array, shape: Array, offset_limit: float
    ) -> tuple["LogisticSurrogate", Array]:
        """Match a log likelihood that is known only by its derivative at two points of each row.

        Parameters
        ----------
        slopes
            The derivatives at ``anchor - steps`` and at ``anchor + steps``, over (2, row).
        shape
            Each row's skew and rate, over (2, row), which two derivatives cannot determine.
        offset_limit
            As in `of`.

        Returns
        -------
        surrogate, information
            The second is the average of each row's information and that of a typical row.
        """
        surrogate = cls(anchor, *np.empty((4, len(anchor))))
        information = np.empty(len(anchor))
        _match_slopes(slopes, steps, shape, math.tanh(offset_limit / 2), surrogate, information)
        return surrogate, information

    def log_likelihood(self, predictor: Array) -> Array:
        """Return the sum over the rows, up to a constant, at predictors over (predictor, row)."""
        totals = np.empty(len(predictor))
        _fill_log_likelihoods(self, predictor, totals)
        return totals

    def slopes(self, predictor: Array) -> Array:
        """Return the derivative of each row's surrogate log likelihood at this predictor."""
        slopes = np.empty(len(predictor))
        _fill_slopes(self, predictor, slopes)
        return slopes

    def draw(self, predictor: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draw each row's working response and its precision, given the current predictor."""
        gammas = rng.standard_gamma(_A * self.size)
        response, precision = np.empty((2, len(predictor)))
        _draw_rows(self, predictor, gammas, response, precision, rng)
        return response, precision


@in_place
def _draw_rows(
    surrogate: LogisticSurrogate,
    predictor: Array,
    gammas: Array,
    response: Array,
    precision: Array,
    rng: np.random.Generator,
) -> None:
    """Draw each row's mixing precision, and fill in the `response` and `precision` that it implies.

    `gammas` holds standard Gamma draws with the shapes ``A * size``. The inverse Gaussian part is
    drawn by the method of Michael, Schucany and Haas (1976).
    """
    for t in range(len(predictor)):
        anchor, rate, offset = surrogate.anchor[t], surrogate.rate[t], surrogate.offset[t]
        psi = rate * (predictor[t] - anchor) + offset

        # The inverse Gaussian has the mean weight / root and the shape weight^2. A chi-square draw
        # gives two candidates, which are that mean multiplied and divided by one factor.
        weight = _D * surrogate.size[t]
        root = math.sqrt(_G * _G + psi * psi)
        square = rng.standard_normal() ** 2 / (weight * root)
        factor = 1 + square / 2 + math.sqrt(square + square * square / 4)
        takes_larger = rng.random() * (1 + factor) < 1
        if not takes_larger:
            factor = 1 / factor

        gamma_part = 2 * gammas[t] / (_C * _C + psi * psi)
        mixing_precision = max(gamma_part + factor * weight / root, _MIN_MIXING_PRECISION)
        response[t] = anchor + (surrogate.tilt[t] / mixing_precision - offset) / rate
        precision[t] = mixing_precision * rate * rate


@inlined
def _log_cosh_derivatives(psi: float) -> tuple[float, float]:
    """Return the first two derivatives of the replacement for log cosh(psi / 2)."""
    c_sum = _C * _C + psi * psi
    g_sum = _G * _G + psi * psi
    first = psi * (2 * _A / c_sum + _D / math.sqrt(g_sum))
    second = 2 * _A * (2 * _C * _C - c_sum) / c_sum**2 + _D * _G * _G / (g_sum * math.sqrt(g_sum))
    return first, second


@inlined
def _offset_for(skew: float, rate: float, max_tanh: float) -> float:
    """Solve ``skew = rate * tanh(offset / 2)`` for the offset, with the tanh within `max_tanh`."""
    tanh = min(max(skew / rate, -max_tanh), max_tanh)
    return math.log((1 + tanh) / (1 - tanh))


@inlined
def _match_row(
    surrogate: LogisticSurrogate,
    t: int,
    slope: float,
    information: float,
    rate: float,
    offset: float,
) -> None:
    """Fill in row t with the size and the tilt that match its slope and its information."""
    first, second = _log_cosh_derivatives(offset)
    size = information / rate**2 / second
    # With a tilt of over half its size, a surrogate would have no maximum, and would attract every
    # proposal. That happens at a surprising row, such as a rare zero. Such a row gets the surrogate
    # that levels off where a logistic with its slope and information would.
    if slope * offset < 0 and abs(slope) / rate > size * (0.5 + abs(first)):
        offset = math.copysign(math.log(abs(slope) * rate / information), offset)
        first, _ = _log_cosh_derivatives(offset)
        size = abs(slope) / rate / (0.5 + abs(first))
    surrogate.rate[t] = rate
    surrogate.offset[t] = offset
    surrogate.size[t] = size
    surrogate.tilt[t] = slope / rate + size * first


@in_place
def _match_values(values: Array, max_tanh: float, surrogate: LogisticSurrogate) -> None:
    """Fill in the surrogate from the log likelihood's `values` over (point of `_STENCIL`, row)."""
    for t in range(values.shape[1]):
        rise = values[3, t] - values[1, t]
        third_derivative = (values[4, t] - values[0, t] - 2 * rise) / (2 * _STEP**3)
        slope = rise / (2 * _STEP) - third_derivative * _STEP**2 / 6
        second_difference = 2 * values[2, t] - values[1, t] - values[3, t]
        information = max(second_difference / _STEP**2, _MIN_INFORMATION)
        skew = min(max(third_derivative / information, -_MAX_SKEW), _MAX_SKEW)
        # A logistic's skew cannot exceed its rate.
        rate = max(abs(skew), 1.0)
        _match_row(surrogate, t, slope, information, rate, _offset_for(skew, rate, max_tanh))


@in_place
def _match_slopes(
    slopes: Array,
    steps: Array,
    shape: Array,
    max_tanh: float,
    surrogate: LogisticSurrogate,
    averaged_information: Array,
) -> None:
    """Fill in the two results of `LogisticSurrogate.from_slopes`.

    Given the rate and the offset, the surrogate's derivative is linear in the size and the tilt. So
    the two `slopes` of a row determine both, and with them its slope and information at the anchor.
    """
    typical = _typical_information(slopes, steps)
    for t in range(len(steps)):
        skew, rate = shape[0, t], shape[1, t]
        offset = _offset_for(skew, rate, max_tanh)
        below, _ = _log_cosh_derivatives(offset - rate * steps[t])
        above, _ = _log_cosh_derivatives(offset + rate * steps[t])
        first, second = _log_cosh_derivatives(offset)
        size = max(slopes[0, t] - slopes[1, t], 0.0) / (rate * (above - below))
        slope = (slopes[0, t] + slopes[1, t] + rate * size * (below + above - 2 * first)) / 2

        to_bound_rise = min(slope**2 / (2 * _MAX_RISE), typical)
        floor = max(to_bound_rise, _MIN_INFORMATION_SHARE * typical)
        information = max(size * rate**2 * second, floor)
        _match_row(surrogate, t, slope, information, rate, offset)
        averaged_information[t] = (information + typical) / 2


@inlined
def _typical_information(slopes: Array, steps: Array) -> float:
    """Estimate the rows' mean information from the `slopes` and `steps` of `from_slopes`.

    The estimate is the mean curvature. Where that is zero, as it is far from the kink of a Laplace
    density, it is the mean squared slope. If that is zero too, it is a small floor.
    """
    curvatures = 0.0
    squared_slopes = 0.0
    floors = 0.0
    for t in range(len(steps)):
        curvatures += max(slopes[0, t] - slopes[1, t], 0.0) / (2 * steps[t])
        squared_slopes += slopes[0, t] ** 2
        floors += _MIN_INFORMATION_SHARE / steps[t] ** 2
    return (curvatures or squared_slopes or floors) / len(steps)


@in_place
def _fill_log_likelihoods(surrogate: LogisticSurrogate, predictors: Array, totals: Array) -> None:
    """Fill in the result of `LogisticSurrogate.log_likelihood`."""
    for k in range(len(totals)):
        totals[k] = 0.0
        for t in range(predictors.shape[1]):
            psi = surrogate.rate[t] * (predictors[k, t] - surrogate.anchor[t]) + surrogate.offset[t]
            log_cosh = _A * math.log1p((psi / _C) ** 2) + _D * math.sqrt(_G * _G + psi * psi)
            totals[k] += psi * surrogate.tilt[t] - (log_cosh - _D * _G) * surrogate.size[t]


@in_place
def _fill_slopes(surrogate: LogisticSurrogate, predictor: Array, slopes: Array) -> None:
    """Fill in the result of `LogisticSurrogate.slopes`."""
    for t in range(len(slopes)):
        psi = surrogate.rate[t] * (predictor[t] - surrogate.anchor[t]) + surrogate.offset[t]
        first, _ = _log_cosh_derivatives(psi)
        slopes[t] = surrogate.rate[t] * (surrogate.tilt[t] - surrogate.size[t] * first)


class Anchor(NamedTuple):
    """A running mean of each row's predictor, weighted by the row's information there.

    Where the posterior is wide, as in a long run of zeros, the plain mean lies where the likelihood
    is flat. A surrogate matched there would miss where the likelihood falls.

    Attributes
    ----------
    place
        The weighted running mean, at which the surrogate is matched.
    weight
        The running mean of the information. It is zero before the first update.
    """

    place: Array
    weight: Array

    def moved(
        self, log_likelihood: Callable[[Array], Array], predictor: Array, share: float
    ) -> "Anchor":
        """Return the anchor after one more value of the predictor.

        The new value gets this `share` of the running mean, before the weighting by information.
        """
        predictor = np.where(np.isfinite(predictor), predictor, self.place)
        below, centre, above = log_likelihood(predictor + _STENCIL[1:4])
        information = np.fmax((2 * centre - below - above) / _STEP**2, _MIN_INFORMATION)

        # One extreme proposal must neither outweigh all earlier values nor move the anchor far.
        max_information = np.where(self.weight > 0, np.exp(_MAX_ANCHOR_STEP) * self.weight, np.inf)
        added_weight = share * np.minimum(information, max_information)
        weight = (1 - share) * self.weight + added_weight
        step = added_weight / weight * (predictor - self.place)
        return Anchor(self.place + np.clip(step, -_MAX_ANCHOR_STEP, _MAX_ANCHOR_STEP), weight)
