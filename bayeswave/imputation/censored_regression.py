"""Tobin's (1958) regression, in which some values are known only to lie beyond a bound."""

from typing import NamedTuple

import numpy as np
from scipy import special

from bayeswave.core.typing import Array

# The coefficients' prior is worth so many rows, which keeps them finite if all are censored.
_RIDGE = 0.01
# One imagined row has an error of this size, so that an exact fit has a finite likelihood.
_LEAST_ERROR = 1e-3
# Newton's method stops when a step promises less log likelihood than this.
_TOLERANCE, _MOST_STEPS, _MOST_HALVINGS = 1e-4, 50, 30


class CensoredFit(NamedTuple):
    """The posterior mode, and the log posterior density there, but for a constant."""

    coefficients: Array
    sd: float
    log_density: float


def censored_regression(columns: Array, y: Array, sides: Array) -> CensoredFit:
    """Regress y on the `columns`, all of about unit size.

    Where `sides` is -1 or 1, the true value lies below or above y. The density is concave in the
    coefficients over the sd and one over the sd (Olsen, 1978), so Newton's method finds its mode.
    """
    # Its product with the parameters is each row's standardised error.
    table = np.column_stack([-columns, y])
    ridge = np.r_[np.full(columns.shape[1], _RIDGE), _LEAST_ERROR**2]
    exact, beyond = table[sides == 0], -(table * sides[:, None])[sides != 0]
    products, count = exact.T @ exact + np.diag(ridge), len(exact) + 1

    def log_density(point: Array) -> float:
        if point[-1] <= 0:
            return -np.inf
        of_exact = count * np.log(point[-1]) - point @ products @ point / 2
        return float(of_exact + special.log_ndtr(beyond @ point).sum())

    # Least squares is the start, and without censoring it is the answer.
    with_bounds = products + beyond.T @ beyond
    point = np.r_[-np.linalg.solve(with_bounds[:-1, :-1], with_bounds[:-1, -1]), 1.0]
    point *= np.sqrt((len(y) + 1) / max(point @ with_bounds @ point, _LEAST_ERROR**2))
    current = log_density(point)
    for _ in range(_MOST_STEPS if len(beyond) else 0):
        scores = beyond @ point
        mills = np.sqrt(2 / np.pi) / special.erfcx(-scores / np.sqrt(2))
        gradient = mills @ beyond - products @ point
        gradient[-1] += count / point[-1]
        curvature = products + (beyond.T * np.clip(mills * (mills + scores), 0, 1)) @ beyond
        curvature[-1, -1] += count / point[-1] ** 2
        step = np.linalg.solve(curvature, gradient)
        if step @ gradient < _TOLERANCE:
            break
        for _ in range(_MOST_HALVINGS):
            if (proposed := log_density(point + step)) > current:
                point, current = point + step, proposed
                break
            step /= 2
    return CensoredFit(point[:-1] / point[-1], 1 / point[-1], current)
