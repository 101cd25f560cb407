"""The Student-t distribution as a scale mixture of normals, for every sampler that has one.

    weight ~ Gamma(freedom / 2, rate=freedom / 2)
    error | weight ~ Normal(0, 1 / weight)

Given its weight an error is normal, so a sampler draws the weights and then goes on as it would
for normal errors. The degrees of freedom are moved with the weights integrated out.

Errors are standardised throughout. In several dimensions, a `square` is the squared Mahalanobis
distance. The functions of single numbers are compiled, and kernels call them.
"""

import math
from typing import Any

import numpy as np
from scipy import special

from bayeswave.core.jit import in_place
from bayeswave.core.typing import Array


@in_place
def log_normaliser(freedom: float, dimension: float) -> float:
    """The log density of a standard Student-t at zero."""
    ratio = math.lgamma((freedom + dimension) / 2) - math.lgamma(freedom / 2)
    return ratio - dimension * math.log(freedom * math.pi) / 2


@in_place
def log_density(square: float, freedom: float, dimension: float) -> float:
    """The log density of one error, given its square."""
    tail = (freedom + dimension) / 2 * math.log1p(square / freedom)
    return log_normaliser(freedom, dimension) - tail


def log_densities(squares: Array, freedom: Any, dimension: Any = 1) -> Array:
    """`log_density` for arrays, which broadcast against each other."""
    ratio = special.gammaln((freedom + dimension) / 2) - special.gammaln(freedom / 2)
    normaliser = ratio - dimension * np.log(freedom * np.pi) / 2
    return np.asarray(normaliser - (freedom + dimension) / 2 * np.log1p(squares / freedom))


@in_place
def draw_weight(square: float, freedom: float, rng: np.random.Generator) -> float:
    """Draw the weight of one error from its posterior, given the error's square."""
    return 2 * rng.standard_gamma((freedom + 1) / 2) / (freedom + square)


def draw_weights(
    squares: Array, freedom: Any, rng: np.random.Generator, dimension: int = 1
) -> Array:
    """Draw the weight of each of many errors from its posterior, given their squares."""
    gammas = rng.standard_gamma((freedom + dimension) / 2, len(squares))
    return np.asarray(2 * gammas / (freedom + squares))
