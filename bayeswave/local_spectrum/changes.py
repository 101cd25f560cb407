"""The probability that a spectrum, or a coherence, changes over time at all.

If it does not, the slow cosine terms of the squared coefficients are noise, whose covariance
follows from the series' own spectrum. If it does, they also hold a Brownian motion's terms. Both
are nearly normal, so the Bayes factor has a closed form.
"""

from itertools import product

import numpy as np
from scipy import fft, ndimage, special

from bayeswave.core.typing import Array

_TERMS = 32
# A level's terms are used up to this share of its band's cycles, given so many coefficients.
_OF_THE_BAND, _LEAST_COEFFICIENTS = 1.0, 12
# The alternatives, equally likely: the sd over time of a log variance, and its tie across levels.
_CHANGES, _TIES = (0.2, 0.4, 0.8, 1.6), (0.0, 0.9)


def spectrum_changes(details: Array, usable: Array) -> float:
    """For one channel's details over (level, time), from even prior odds."""
    values = _standardised(details, usable)
    if not len(values := values[: _levels_known(usable)]) or not values.any():
        return 0.5 if details.any() else 0.0
    usable = usable[: len(values)]
    squares, noise = values**2 - usable, _null_covariance(values, usable, _TERMS)
    return _probability(squares, noise + _tail_noise(squares, [values], usable), usable)


def coherence_changes(first: Array, second: Array, usable: Array) -> float:
    """For two channels. Fisher's z is half the log of the sum's variance over the difference's."""
    levels = _levels_known(usable)
    first, second, usable = (one[:levels] for one in (first, second, usable))
    first, second = _standardised(first, usable), _standardised(second, usable)
    if (
        not levels
        or not first.any()
        or not second.any()
        or np.allclose(np.abs(first), np.abs(second))
    ):
        return 0.0 if levels else 0.5
    total, apart = (_standardised(first + sign * second, usable) for sign in (1, -1))
    noise = _null_covariance(total, usable, _TERMS) + _null_covariance(apart, usable, _TERMS)
    # A volatility that both share leaves the coherence alone, but makes these terms noisier.
    power = [ndimage.uniform_filter1d(row, 16 << j) for j, row in enumerate(total**2 + apart**2)]
    louder = np.sqrt(
        [
            np.mean(row[seen] ** 2) / np.mean(row[seen]) ** 2
            for row, seen in zip(power, usable, strict=True)
        ]
    )
    contrast = total**2 - apart**2
    noise = noise * np.outer(louder, louder) + _tail_noise(contrast, [total, apart], usable)
    return _probability(contrast, noise, usable)


def _tail_noise(squares: Array, parts: list[Array], usable: Array) -> float:
    """Heavy tails add the same white noise to every level. The first one's faster terms show it."""
    count = min(8 * _TERMS, squares.shape[1] // 4)
    found = _terms(squares[:1], usable[:1], count)[:, 0] ** 2
    expected = sum(_null_covariance(part[:1], usable[:1], count)[:, 0, 0] for part in parts)
    return float(max((found - expected)[count // 4 :].mean(), 0))


def _levels_known(usable: Array) -> int:
    independent = usable.sum(axis=1) / 2.0 ** np.arange(1, len(usable) + 1)
    return int(np.cumprod(independent >= _LEAST_COEFFICIENTS).sum())


def _standardised(details: Array, usable: Array) -> Array:
    values = details * usable
    size = np.sqrt(np.sum(values**2, axis=1) / np.maximum(usable.sum(axis=1), 1))
    return values / np.where(size > 1e-12, size, np.inf)[:, None]


def _terms(squares: Array, usable: Array, count: int) -> Array:
    """The cosine terms of orders 1 to `count`, over (order, level)."""
    found = fft.dct(squares, axis=1)[:, 1 : count + 1] / (2 * usable.sum(axis=1)[:, None])
    return np.pad(found.T, ((0, count - found.shape[1]), (0, 0)))


def _null_covariance(values: Array, usable: Array, count: int) -> Array:
    """Of those terms over (order, level, level), for a stationary Gaussian series."""
    rows, spectra = 2 * values.shape[1], fft.dct(values, axis=1)
    pairs = (spectra[:, order:] * spectra[:, :-order] for order in range(1, count + 1))
    found = 2 * np.array([pair @ pair.T for pair in pairs])
    shares = usable.mean(axis=1) ** 1.5
    return 2 * found / rows**4 / np.outer(shares, shares)


def _probability(squares: Array, noise: Array, usable: Array) -> float:
    terms = _terms(squares, usable, _TERMS)
    levels = np.arange(terms.shape[1])
    widths = usable.shape[1] / 2.0 ** (levels + 2)
    evidence = np.zeros(1 + len(_CHANGES) * len(_TIES))
    for order, (found, covariance) in enumerate(zip(terms, noise, strict=True), 1):
        kept = levels[order <= np.maximum(_OF_THE_BAND * widths, 1)]
        found, covariance = found[kept], covariance[np.ix_(kept, kept)]
        # The estimate is rough, and levels that share one cycle would leave it nearly singular.
        covariance = covariance + np.diag(0.1 * np.diag(covariance) + 1e-12)
        for k, (change, tie) in enumerate([(0.0, 0.0), *product(_CHANGES, _TIES)]):
            # Terms that fall as 1 / order, and whose squares sum to the variance over time.
            moving = 3 * (change / (np.pi * order)) ** 2 * tie ** np.abs(kept[:, None] - kept)
            whole = covariance + moving
            evidence[k] -= (np.linalg.slogdet(whole)[1] + found @ np.linalg.solve(whole, found)) / 2
    return float(
        special.expit(special.logsumexp(evidence[1:]) - np.log(len(evidence) - 1) - evidence[0])
    )
