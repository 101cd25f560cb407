"""A working response for any smooth likelihood of a predictor.

Near an anchor, each row's log likelihood is matched to the third order by that of a logistic model,

    tilt * psi - size * log cosh(psi / 2),    psi = rate * (predictor - anchor) + offset,

which is a scale mixture of normals (Polson, Scott and Windle, 2013). Given its mixing precision, a
row is a normal observation of the predictor. Moves that are reversible under those normals make
one proposal, which is accepted on the ratio of the true likelihood to this surrogate.

For a Bernoulli or a negative binomial row the surrogate is the likelihood itself, so nearly every
proposal passes, however long the series.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayeswave.core.jit import in_place
from bayeswave.core.typing import Array

# cosh(psi / 2) is the product of 1 + psi^2 / (k pi)^2 over odd k. The first factor is kept, and the
# others become one power that matches their sum and their sum of squares. The mixing precision is
# then the sum of two Gamma variables, and the surrogate is exactly their mixture.
_REST, _REST_SQUARED = 1 / 8 - np.pi**-2, 1 / 96 - np.pi**-4
_SCALES = np.array([np.pi**-2, _REST_SQUARED / _REST])
_POWERS = np.array([1.0, _REST**2 / _REST_SQUARED])
#: The range of the limit on the offset. A larger offset follows a skewed likelihood more closely,
#: but its normal rows are surer than the likelihood, by 1.1 times at 0.7 and 7 times at 4.
LEAST_OFFSET, MOST_OFFSET = 0.7, 4.0
# The step of the finite differences. A predictor on a log or logit link bends over about one unit.
_STEP = 0.02
_STEPS = _STEP * np.arange(-2.0, 3)[:, None]
# A row with less information is given this much, so that it still has a working response.
_LEAST_INFORMATION = 1e-4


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

    def _psi(self, predictor: Array) -> Array:
        return self.rate * (predictor - self.anchor) + self.offset

    def log_likelihood(self, predictor: Array) -> Array:
        """The sum over the rows, but for a constant, at predictors over (..., row)."""
        psi = self._psi(predictor)
        log_cosh = _POWERS @ np.log1p(_SCALES[:, None] * psi[..., None, :] ** 2)
        return psi @ self.tilt - log_cosh @ self.size

    def draw(self, predictor: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Each row's working response and its precision, given the present predictor."""
        gammas = rng.standard_gamma(_POWERS[:, None] * self.size)
        rates = (1 / _SCALES[:, None] + self._psi(predictor) ** 2) / 2
        # Gamma draws of a tiny shape underflow. The floor is far below any row that matters.
        mixing = np.maximum((gammas / rates).sum(axis=0), 1e-10)
        response = self.anchor + (self.tilt / mixing - self.offset) / self.rate
        return response, mixing * self.rate**2


@in_place
def _match(nearby: Array, limit: float, surrogate: Surrogate) -> None:
    """Fill in the surrogate from the log likelihood at the `_STEPS` about its anchor."""
    for t in range(nearby.shape[1]):
        rise = nearby[3, t] - nearby[1, t]
        third = (nearby[4, t] - nearby[0, t] - 2 * rise) / (2 * _STEP**3)
        slope = rise / (2 * _STEP) - third * _STEP**2 / 6
        bend = 2 * nearby[2, t] - nearby[1, t] - nearby[3, t]
        information = max(bend / _STEP**2, _LEAST_INFORMATION)
        # A logistic's third derivative over its second is -tanh(psi / 2), which stays within one.
        skew = min(max(third / information, -2.0), 2.0)
        rate = max(abs(skew), 1.0)
        tanh = min(max(skew / rate, -limit), limit)
        offset, first, second = math.log((1 + tanh) / (1 - tanh)), 0.0, 0.0
        for k in range(2):  # the first two derivatives of log cosh(psi / 2)
            shrunk = 1 / (1 + _SCALES[k] * offset**2)
            first += 2 * _POWERS[k] * _SCALES[k] * shrunk * offset
            second += 2 * _POWERS[k] * _SCALES[k] * shrunk * (2 * shrunk - 1)
        size = information / rate**2 / second
        surrogate.rate[t], surrogate.offset[t] = rate, offset
        surrogate.size[t], surrogate.tilt[t] = size, slope / rate + size * first
