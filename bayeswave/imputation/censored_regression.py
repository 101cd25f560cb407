"""Tobin's (1958) regression, in which some values are known only to lie beyond a bound.

    y* = regressors @ coefficients + Normal(0, sd)

Either y* is observed, or it lies below or above the recorded y. The log density is concave in the
parameters ``(coefficients / sd, 1 / sd)`` (Olsen, 1978), so Newton's method finds its mode.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from bayeswave.core.typing import Array

# The coefficients' prior is worth this many rows, which keeps them finite if all rows are censored.
_RIDGE = 0.01
# The prior adds one row with an error of this size, so that an exact fit has a finite likelihood.
_PRIOR_ERROR = 1e-3
# Newton's method stops when the linear prediction of a step's gain in log density is below this.
_TOLERANCE = 1e-4
# It also stops after this many steps.
_MAX_STEPS = 50
# A step that does not raise the density is halved, at most this many times.
_MAX_HALVINGS = 30


class CensoredFit(NamedTuple):
    """The posterior mode, and the log posterior density there, up to a constant."""

    coefficients: Array
    sd: float
    log_density: float


def censored_regression(regressors: Array, y: Array, sides: Array) -> CensoredFit:
    """Regress y on `regressors` over (row, coefficient). All should be of about unit size.

    `sides` is 0 where y is exact, -1 where the true value lies below it, and 1 where above.
    """
    # `table @ parameters` is each row's standardised error.
    table = np.column_stack([-regressors, y])
    exact = table[sides == 0]
    # `censored @ parameters` is the probit of each censored row's probability.
    censored = -(table * sides[:, None])[sides != 0]
    ridge = np.r_[np.full(regressors.shape[1], _RIDGE), _PRIOR_ERROR**2]
    products = exact.T @ exact + np.diag(ridge)
    exact_rows = len(exact) + 1  # with the prior's row

    def log_density(parameters: Array) -> float:
        inverse_sd = parameters[-1]
        if inverse_sd <= 0:
            return -np.inf
        exact_part = exact_rows * np.log(inverse_sd) - parameters @ products @ parameters / 2
        return float(exact_part + special.log_ndtr(censored @ parameters).sum())

    def gradient_and_information(parameters: Array) -> tuple[Array, Array]:
        probits = censored @ parameters
        inverse_mills = np.sqrt(2 / np.pi) / special.erfcx(-probits / np.sqrt(2))
        gradient = inverse_mills @ censored - products @ parameters
        gradient[-1] += exact_rows / parameters[-1]
        weights = np.clip(inverse_mills * (inverse_mills + probits), 0, 1)
        information = products + (censored.T * weights) @ censored
        information[-1, -1] += exact_rows / parameters[-1] ** 2
        return gradient, information

    parameters = _least_squares(products + censored.T @ censored, len(y) + 1)
    current = log_density(parameters)
    # Without censoring, least squares is already the mode.
    for _ in range(_MAX_STEPS if len(censored) else 0):
        gradient, information = gradient_and_information(parameters)
        step = np.linalg.solve(information, gradient)
        if step @ gradient < _TOLERANCE:
            break
        for _ in range(_MAX_HALVINGS):
            proposed = log_density(parameters + step)
            if proposed > current:
                parameters = parameters + step
                current = proposed
                break
            step /= 2
    return CensoredFit(parameters[:-1] / parameters[-1], 1 / parameters[-1], current)


def _least_squares(products: Array, rows: int) -> Array:
    """Olsen's parameters by least squares, from the cross-products of ``(-regressors, y)``."""
    direction = np.r_[-np.linalg.solve(products[:-1, :-1], products[:-1, -1]), 1.0]
    sum_of_squares = max(direction @ products @ direction, _PRIOR_ERROR**2)
    return direction * np.sqrt(rows / sum_of_squares)
