"""The probability that a spectrum, or a coherence, changes over time at all.

The evidence is the slow cosine terms of the squared wavelet coefficients. If nothing changes, these
terms are noise, whose covariance follows from the series' own Fourier spectrum. Otherwise they also
hold the terms of a Brownian motion. They are nearly normal in both cases, so the Bayes factor has a
closed form. The prior odds are even.

Throughout, details are over (level, time), and `usable` flags those away from gaps and ends.
"""

from itertools import product

import numpy as np
from scipy import fft, ndimage, special

from bayeswave.core.typing import Array

# The cosines of orders 1 to this are used. More would detect faster changes.
_ORDERS = 32
# A level with fewer independent coefficients than this is left out, as are all coarser ones.
_MIN_COEFFICIENTS = 12
# The sizes of change that are considered, as the sd over time of a log variance.
_CHANGE_SDS = (0.2, 0.4, 0.8, 1.6)
# The correlations of a change between neighbouring levels that are considered, with each size.
_LEVEL_CORRELATIONS = (0.0, 0.9)
# The noise's variances are raised by this share. Their estimate is rough, and levels that share one
# cycle would leave the covariance nearly singular.
_RIDGE = 0.1
# The local power of two channels is a running mean over this many rows, doubled at each level.
_VOLATILITY_ROWS = 16
# This is the answer when the data say nothing.
_PRIOR_PROBABILITY = 0.5


def spectrum_changes(details: Array, usable: Array) -> float:
    """The probability that one channel's spectrum changes over time."""
    levels = _informative_levels(usable)
    values = _standardised(details, usable)[:levels]
    usable = usable[:levels]
    if not values.any():
        is_constant = not details.any()
        return 0.0 if is_constant else _PRIOR_PROBABILITY
    centred_squares = np.where(usable, values**2 - 1, 0.0)
    noise = _null_covariance(values, usable, _ORDERS)
    noise = noise + _heavy_tail_variance(centred_squares, [values], usable)
    return _probability_of_change(centred_squares, noise, usable)


def coherence_changes(first: Array, second: Array, usable: Array) -> float:
    """The probability that the coherence of two channels changes over time.

    For standardised channels, Fisher's z is half the log of the variance of their sum over that of
    their difference. So it changes where the squares of these two move apart.
    """
    levels = _informative_levels(usable)
    if levels == 0:
        return _PRIOR_PROBABILITY
    usable = usable[:levels]
    first = _standardised(first[:levels], usable)
    second = _standardised(second[:levels], usable)
    has_constant = not first.any() or not second.any()
    if has_constant or np.allclose(np.abs(first), np.abs(second)):
        return 0.0

    total = _standardised(first + second, usable)
    difference = _standardised(first - second, usable)
    contrast = total**2 - difference**2
    noise = _null_covariance(total, usable, _ORDERS) + _null_covariance(difference, usable, _ORDERS)
    inflation = _volatility_inflation(total**2 + difference**2, usable)
    noise = noise * np.outer(inflation, inflation)
    noise = noise + _heavy_tail_variance(contrast, [total, difference], usable)
    return _probability_of_change(contrast, noise, usable)


def _informative_levels(usable: Array) -> int:
    """The number of levels, from the finest on, that all have enough independent coefficients."""
    independent = usable.sum(axis=1) / 2.0 ** np.arange(1, len(usable) + 1)
    too_few = np.flatnonzero(independent < _MIN_COEFFICIENTS)
    return int(too_few[0]) if len(too_few) else len(usable)


def _standardised(details: Array, usable: Array) -> Array:
    """Scale each level's usable details to a mean square of 1. All others become zero."""
    values = details * usable
    sd = np.sqrt(np.sum(values**2, axis=1) / np.maximum(usable.sum(axis=1), 1))
    return values / np.where(sd > 1e-12, sd, np.inf)[:, None]


def _cosine_terms(squares: Array, usable: Array, orders: int) -> Array:
    """Over (order from 1, level): the mean over usable times of the squares times a cosine."""
    terms = fft.dct(squares, axis=1)[:, 1 : orders + 1] / (2 * usable.sum(axis=1)[:, None])
    return np.pad(terms.T, ((0, orders - terms.shape[1]), (0, 0)))


def _null_covariance(values: Array, usable: Array, orders: int) -> Array:
    """The covariance of the squares' cosine terms, if the series is stationary and Gaussian.

    It is over (order from 1, level, level). The term of order k is a sum of products of the values'
    own cosine coefficients that lie k apart. These products are uncorrelated, so the sum of their
    outer products across levels estimates its covariance.
    """
    transform = fft.dct(values, axis=1)
    scatter = []
    for order in range(1, orders + 1):
        products = transform[:, order:] * transform[:, :-order]
        scatter.append(products @ products.T)
    # These factors undo the scale of scipy's transform, and allow for the values set to zero.
    period = 2 * values.shape[1]
    usable_share = usable.mean(axis=1) ** 1.5
    return 4 * np.array(scatter) / period**4 / np.outer(usable_share, usable_share)


def _heavy_tail_variance(squares: Array, sources: list[Array], usable: Array) -> float:
    """The variance that heavy tails add to every cosine term, in common to all levels.

    An outlier shows at every order, and a smooth change only at low ones. So it is estimated by
    how far the finest level's faster terms exceed their Gaussian variance. `sources` holds the
    details whose squares make up `squares`.
    """
    orders = min(8 * _ORDERS, squares.shape[1] // 4)
    observed = _cosine_terms(squares[:1], usable[:1], orders)[:, 0] ** 2
    expected = sum(_null_covariance(values[:1], usable[:1], orders)[:, 0, 0] for values in sources)
    excess = (observed - expected)[orders // 4 :]
    return float(max(excess.mean(), 0))


def _volatility_inflation(power: Array, usable: Array) -> Array:
    """For each level, the factor by which a changing power raises the sd of the cosine terms.

    A volatility that two channels share leaves their coherence alone, but adds to the noise. The
    factor is the local power's root mean square over its mean.
    """
    ratios = []
    for j in range(len(power)):
        local_power = ndimage.uniform_filter1d(power[j], _VOLATILITY_ROWS * 2**j)[usable[j]]
        ratios.append(np.mean(local_power**2) / np.mean(local_power) ** 2)
    return np.sqrt(ratios)


def _probability_of_change(squares: Array, noise: Array, usable: Array) -> float:
    """The posterior probability of a change, from centred squares and their terms' noise.

    Given a change, all its sizes and correlations are equally likely.
    """
    terms = _cosine_terms(squares, usable, _ORDERS)
    levels = np.arange(terms.shape[1])
    # The squares of a narrow band vary slowly. So a level's orders stop at its bandwidth, counted
    # in cycles per series.
    highest_order = np.maximum(usable.shape[1] / 2.0 ** (levels + 2), 1)
    alternatives = list(product(_CHANGE_SDS, _LEVEL_CORRELATIONS))
    log_null = 0.0
    log_alternatives = np.zeros(len(alternatives))
    for order in range(1, _ORDERS + 1):
        kept = levels[order <= highest_order]
        observed = terms[order - 1, kept]
        null = noise[order - 1][np.ix_(kept, kept)]
        null = null + np.diag(_RIDGE * np.diag(null) + 1e-12)
        log_null += _normal_log_density(observed, null)
        distance = np.abs(kept[:, None] - kept)
        for k, (change_sd, correlation) in enumerate(alternatives):
            # These are the terms of a Brownian motion whose variance over time is change_sd^2.
            change = 3 * (change_sd / (np.pi * order)) ** 2 * correlation**distance
            log_alternatives[k] += _normal_log_density(observed, null + change)
    log_bayes_factor = special.logsumexp(log_alternatives) - np.log(len(alternatives)) - log_null
    return float(special.expit(log_bayes_factor))


def _normal_log_density(values: Array, covariance: Array) -> float:
    """The log density of a normal vector of mean zero, up to a constant."""
    _, log_det = np.linalg.slogdet(covariance)
    return float(-(log_det + values @ np.linalg.solve(covariance, values)) / 2)
