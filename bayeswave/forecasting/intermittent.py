"""The model of intermittent counts, and of amounts that are often exactly zero.

As in Croston (1972), whether a row is above zero and its size are forecast separately, each by
exponential smoothing. Here the two forecasts are the parameters of a likelihood::

    y[t] > 0 with probability p[t]
    y[t] given y[t] > 0 is 1 + NegativeBinomial(mean m[t], shape) for counts,
                        or Gamma(mean m[t], shape) for amounts

    p[t] = f[t] * (anchor * chance + S(occurs)) / (anchor + S(f at observed rows))
    m[t] = g[t] * (anchor * size + S(sizes)) / (anchor + S(g at rows above zero))

S sums over the rows before t, with weights that fall by a factor `discount` with each row. f and g
are seasonal factors, which are estimated beforehand. So each forecast is a discounted mean, shrunk
toward a long-run value (`chance` or `size`) that counts for `anchor` rows.

This model has a level and a season of its own, beside those of `bw.terms`. It stays because it is a
different model, which users ask for as ``family="counts"``: its level is a function of past
observations, where the terms are latent processes.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import signal, special

from bayeswave.core.typing import Array
from bayeswave.forecasting.zeros import occurrences, positive_values
from bayeswave.seasonality.phases import phase_means

#: The possible discount factors, all equally likely a priori. The variable `discount` indexes them.
DISCOUNTS = np.array([0.5, 0.7, 0.8, 0.87, 0.92, 0.96, 0.99])
#: The median of the lognormal prior of `anchor`, in rows.
ANCHOR_MEDIAN = 4.0
#: The prior sd of the log of `anchor`.
ANCHOR_LOG_SD = 1.5
#: The median of the lognormal prior of `shape`. A larger shape means less dispersed sizes.
SHAPE_MEDIAN = 2.0
#: The prior sd of the log of `shape`.
SHAPE_LOG_SD = 1.5
#: The prior sd of the log of `size`, whose prior median is the mean size in the data.
SIZE_LOG_SD = 1.0
# Probabilities are kept this far from 0 and 1, so that the log likelihood is finite.
_MAX_PROBABILITY = 1 - 1e-6
# This is added to the total size of counts, so that their mean size is positive if all are 0 or 1.
_PSEUDO_COUNT = 0.5
# The seasonal factors are shrunk by this multiple of the James-Stein amount.
_SHRINKAGE_MULTIPLE = 2
# A factor keeps at most this share of its departure from one, so that it is never zero.
_MAX_SHARE_KEPT = 0.98


class IntermittentModel:
    """The model's likelihood and forecasts for one series, which may have gaps.

    Attributes
    ----------
    y, seen
        The values, and the indices of the rows that have one.
    are_counts
        Whether the values are counts, as opposed to continuous amounts.
    offset
        What is subtracted from a value above zero to give its size: 1 for counts, 0 for amounts.
    seasonal_factors
        The factors f and g, over (2, phase of the period).
    typical_size
        The mean size in the data, which is the prior median of `size`.
    discounted_sums
        The four sums S of `increments` over (discount, 4, row), up to the row after the last.
    """

    def __init__(self, y: Array, are_counts: bool, period: int) -> None:
        self.y = y
        self.seen = np.flatnonzero(~np.isnan(y))
        self.are_counts = are_counts
        self.offset = 1.0 if are_counts else 0.0
        occurs = occurrences(y)
        sizes = positive_values(y) - self.offset
        self.seasonal_factors = np.array(
            [_seasonal_factors(occurs, period), _seasonal_factors(sizes, period)]
        )
        total_size = float(np.nansum(sizes)) + (_PSEUDO_COUNT if are_counts else 0.0)
        self.typical_size = total_size / max(np.nansum(occurs), 1)
        # A leading zero delays the increments, so that the sums at a row hold only earlier rows.
        delayed = np.pad(self.increments(y, np.arange(len(y))), ((0, 0), (1, 0)))
        self.discounted_sums = np.array(
            [signal.lfilter([1], [1, -discount], delayed) for discount in DISCOUNTS]
        )

    def _factors_at(self, rows: Array) -> Array:
        """The seasonal factors f and g, over (2, row)."""
        period = self.seasonal_factors.shape[1]
        return self.seasonal_factors[:, rows % period]

    def increments(self, y: Array, rows: Array) -> Array:
        """What the values `y` at these rows add to the four sums, over (4, row).

        The sums are the numerator and the denominator of p, and then those of m.
        """
        probability_factor, size_factor = self._factors_at(rows)
        occurs = y > 0
        probability_exposure = np.where(np.isnan(y), 0, probability_factor)
        sizes = np.where(occurs, y - self.offset, 0)
        size_exposure = np.where(occurs, size_factor, 0)
        return np.array([occurs, probability_exposure, sizes, size_exposure])

    def predict(self, sums: Any, rows: Array, variables: Mapping[str, Any]) -> tuple[Any, Any]:
        """The probability p and the mean size m at these rows, from their sums over (4, ...).

        The sums and the variables may be arrays, or tensors of a ``pm.Model``.
        """
        probability_factor, size_factor = self._factors_at(rows)
        occurred, probability_exposure, total_size, size_exposure = (sums[k] for k in range(4))
        anchor = variables["anchor"]
        probability = (
            probability_factor
            * (anchor * variables["chance"] + occurred)
            / (anchor + probability_exposure)
        )
        mean_size = (
            size_factor * (anchor * variables["size"] + total_size) / (anchor + size_exposure)
        )
        return probability.clip(1 - _MAX_PROBABILITY, _MAX_PROBABILITY), mean_size

    def predict_one_step(self, state: Mapping[str, Any]) -> tuple[Array, Array]:
        """The probability p and the mean size m at each observed row, for one draw."""
        sums = self.discounted_sums[int(state["discount"])][:, self.seen]
        return self.predict(sums, self.seen, state)

    def mean(self, probability: Array, mean_size: Array) -> Array:
        """The mean of y, given p and m."""
        return probability * (mean_size + self.offset)

    def log_likelihood(self, state: Mapping[str, Any]) -> Array:
        """The log density of each observed row given the earlier rows, for one draw."""
        probability, mean_size = self.predict_one_step(state)
        y = self.y[self.seen]
        shape = state["shape"]
        occurs = y > 0
        log_kernel = _negative_binomial_log_kernel if self.are_counts else _gamma_log_kernel
        of_sizes = log_kernel(y[occurs] - self.offset, mean_size[occurs], shape)
        log_density = np.log1p(-probability)
        log_density[occurs] = np.log(probability[occurs]) + of_sizes - math.lgamma(shape)
        return log_density

    def simulate(
        self, probability: Array, mean_size: Array, shape: Any, rng: np.random.Generator
    ) -> Array:
        """Draw values of y given p and m. A negative binomial is a Poisson with a Gamma rate."""
        amounts = rng.gamma(shape, mean_size / shape)
        occurs = rng.random(mean_size.shape) < probability
        if self.are_counts:
            amounts = self.offset + rng.poisson(amounts)
        return np.where(occurs, amounts, 0.0)

    def paths(self, variables: Mapping[str, Array], steps: int, rng: np.random.Generator) -> Array:
        """Simulate a path for each draw, over (draw, step). Each value updates its path's sums."""
        discount = DISCOUNTS[variables["discount"]]
        sums = self.discounted_sums[variables["discount"], :, -1].T
        paths = np.empty((steps, len(discount)))
        for step in range(steps):
            rows = np.full(len(discount), len(self.y) + step)
            probability, mean_size = self.predict(sums, rows, variables)
            paths[step] = self.simulate(probability, mean_size, variables["shape"], rng)
            sums = discount * sums + self.increments(paths[step], rows)
        return paths.T


def _negative_binomial_log_kernel(x: Array, mean: Array, shape: float) -> Array:
    """The negative binomial log probability of x, without its term -log Gamma(shape)."""
    log_kernel = special.gammaln(x + shape) - special.gammaln(x + 1) + x * np.log(mean / shape)
    return log_kernel - (x + shape) * np.log1p(mean / shape)


def _gamma_log_kernel(x: Array, mean: Array, shape: float) -> Array:
    """The Gamma log density of x, without its term -log Gamma(shape)."""
    return shape * np.log(shape * x / mean) - np.log(x) - shape * x / mean


def _seasonal_factors(values: Array, period: int) -> Array:
    """The mean at each phase divided by the overall mean, shrunk toward one.

    A factor keeps the share 1 - 2 / F of its departure from one, where F is the ratio of the mean
    squares between and within phases. That is twice the shrinkage of James and Stein. With under
    two cycles of values, all factors are one.
    """
    seen = np.flatnonzero(~np.isnan(values))
    if period == 1 or len(seen) < 2 * period or not values[seen].any():
        return np.ones(period)
    counts = np.bincount(seen % period, minlength=period)
    overall_mean = values[seen].mean()
    means = np.where(counts > 0, phase_means(values, period), overall_mean)
    within = np.sum((values[seen] - means[seen % period]) ** 2) / (len(seen) - period)
    between = counts @ (means - overall_mean) ** 2 / (period - 1)
    shrinkage = _SHRINKAGE_MULTIPLE * within / max(between, 1e-300)
    share_kept = np.clip(1 - shrinkage, 0, _MAX_SHARE_KEPT)
    return 1 + share_kept * (means / overall_mean - 1)
