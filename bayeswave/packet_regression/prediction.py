"""Prediction from a fitted packet regression, on plain arrays, for a reference of any length.

The design matrix of a long reference does not fit in memory, and nor does eta for every draw and
row. So each result is built up from one stretch of rows at a time.

Where an input has a gap, its filled value is uncertain. That adds a variance to eta: the share of
the input's variance that the filling leaves unknown, times the variance of eta in training. A gap
in the direction is treated likewise, with the variance of the direction's part of eta. Of the two,
the larger counts.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayeswave.core.limits import check_memory
from bayeswave.core.progress import progress_bar
from bayeswave.core.sampling import Sampling, Seed
from bayeswave.core.typing import Array
from bayeswave.packet_regression.averaging import EtaHistogram
from bayeswave.packet_regression.features import DesignBlock, RegressionDesign, training_columns
from bayeswave.packet_regression.persistence import AR1Noise, Persistence
from bayeswave.packet_regression.records import Inputs, Records
from bayeswave.packet_regression.response import Response
from bayeswave.packet_regression.serial_correlation import lag_one_correlation

# An eigenvalue under this share of the largest is zero but for rounding error.
_NEGLIGIBLE_EIGENVALUE = 1e-14
# A sample of this many rows estimates a draw's departure from the mean to a few percent of itself.
_SAMPLED_ROWS = 15_000
# Paths are simulated for this many rows at a time, which bounds the memory of intermediate arrays.
_ROWS_AT_ONCE = 256
# The cap on the residuals' lag-one correlation, in fits saved by the first release.
_FIRST_RELEASE_MAX_CORRELATION = 0.99


class CoefficientMoments(NamedTuple):
    """The coefficients' `mean`, and a `root` R such that R'R is their covariance."""

    mean: Array
    root: Array

    @classmethod
    def of(cls, draws: Array) -> "CoefficientMoments":
        """The moments of `draws` over (draw, column). The root has a row for each unit of rank."""
        covariance = np.atleast_2d(np.cov(draws.T, bias=True))
        eigenvalues, eigenvectors = np.linalg.eigh(covariance)
        kept = eigenvalues > _NEGLIGIBLE_EIGENVALUE * eigenvalues[-1]
        return cls(draws.mean(axis=0), covariance_root(eigenvalues[kept], eigenvectors[:, kept]))


def covariance_root(eigenvalues: Array, eigenvectors: Array) -> Array:
    """A matrix R such that R'R is the covariance. Eigenvalues that rounded below zero are zero."""
    return (eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))).T


class _InSampleFit(NamedTuple):
    """The fit to the training rows, at the mean coefficients.

    Attributes
    ----------
    eta_variances
        The variance of eta over those rows, and then that of the direction's part of eta.
    residuals
        The target less its fitted mean, on the whole index, with NaN outside the training rows.
    """

    eta_variances: Array
    residuals: Array


@dataclass(frozen=True, eq=False)
class PacketPredictor:
    """A fitted packet regression, reduced to what prediction needs.

    Attributes
    ----------
    records, design, response, sampling
        The fit's fields of these names.
    coefficients
        The draws of all chains together, over (draw, column).
    precision
        The precision in each of those draws.
    moments
        The mean and the covariance of the coefficients.
    """

    records: Records
    design: RegressionDesign
    response: Response
    sampling: Sampling
    coefficients: Array
    precision: Array
    moments: CoefficientMoments

    @property
    def residuals(self) -> Array:
        """The target less its fitted mean, with NaN outside the training rows."""
        return self._in_sample.residuals

    def central_eta(self, inputs: Inputs) -> Array:
        """The value of eta at the mean coefficients, at every row."""
        return np.concatenate([self.moments.mean @ block.columns for block in self._blocks(inputs)])

    def eta_moments(self, inputs: Inputs) -> tuple[Array, Array]:
        """The mean and the variance of eta at every row, allowing for gaps in the inputs."""
        mean = np.empty(len(inputs.x))
        variance = np.empty(len(inputs.x))
        for block in self._blocks(inputs):
            mean[block.rows] = self.moments.mean @ block.columns
            from_coefficients = np.sum((self.moments.root @ block.columns) ** 2, axis=0)
            variance[block.rows] = from_coefficients + self._gap_variance(block)
        return mean, variance

    def paths(self, inputs: Inputs, seed: Seed, draws: Array, with_noise: bool) -> Array:
        """Simulate paths of the target, or of its expectation, over (chain, draw, time).

        `draws` numbers the draws to use, over (chain, draw). The noise has the response's marginal
        distribution, and gets the residuals' serial correlation through a Gaussian copula.
        """
        coefficients = self.coefficients[draws]
        precision = self.precision[draws]
        remedy = "Give keep_draws a smaller number, or predict fewer rows at a time"
        check_memory(draws.size * len(inputs.x), "The draws of every row", remedy)
        rng = self.sampling.rng("paths", seed)
        persistence = self._persistence
        # The first series is the error of eta at gaps. The others are the parts of the residuals.
        correlations = np.append(persistence.lag_one, persistence.correlations)
        noise = AR1Noise(correlations, draws.shape, rng)

        paths = np.empty((len(inputs.x), *draws.shape))
        for block in self._blocks(inputs):
            gap_sd = np.sqrt(self._gap_variance(block))
            block_paths = paths[block.rows]
            for start in range(0, len(block_paths), _ROWS_AT_ONCE):
                rows = slice(start, start + _ROWS_AT_ONCE)
                eta = np.tensordot(block.columns[:, rows], coefficients, (0, 2))
                scores = noise.draw(len(eta))
                eta += gap_sd[rows, None, None] * scores[..., 0]
                if with_noise:
                    residual_scores = persistence.combine(scores[..., 1:])
                    block_paths[rows] = self.response.quantile(eta, precision, residual_scores)
                else:
                    block_paths[rows] = self.response.moment(eta, precision)
        return np.moveaxis(paths, 0, -1)

    def eta_histogram(self, inputs: Inputs, weights: Array, central_eta: Array) -> EtaHistogram:
        """Each draw's distribution of eta over the rows, whose `weights` sum to one.

        For a long reference this is a difference estimator. Every row counts at its `central_eta`,
        and a random sample of rows estimates how far each draw departs from that.
        """
        counted = weights > 0
        sampled_share = 1.0
        if counted.sum() > _SAMPLED_ROWS and not self.records.is_from_first_release:
            sampled_share = _SAMPLED_ROWS / counted.sum()
        is_sampled = self.sampling.rng("rows").random(len(weights)) < sampled_share
        sample_weights = np.where(is_sampled, weights, 0.0)
        sample_weights /= sample_weights.sum()

        histogram = EtaHistogram(central_eta[counted], self.coefficients)
        for block in self._blocks(inputs):
            block_weights = sample_weights[block.rows]
            in_sample = block_weights > 0
            histogram.add_rows(block.columns[:, in_sample], block_weights[in_sample])
        histogram.add_to_every_draw(central_eta[counted], (weights - sample_weights)[counted])
        return histogram

    @cached_property
    def _in_sample(self) -> _InSampleFit:
        records, coefficients = self.records, self.moments.mean
        columns = training_columns(self.design, records)
        eta = coefficients @ columns
        direction = self.design.direction_columns(records.inputs)
        direction_eta = coefficients[direction] @ columns[direction]
        fitted = self.response.moment(eta, float(self.precision.mean()))
        return _InSampleFit(
            eta_variances=np.array([eta.var(), direction_eta.var()]),
            residuals=records.on_all_rows(records.y.column[records.rows] - fitted),
        )

    @cached_property
    def _persistence(self) -> Persistence:
        """The residuals' autocorrelation. The first release described it by a single AR(1)."""
        if self.records.is_from_first_release:
            correlation = lag_one_correlation(self.residuals)
            correlations = np.clip([correlation], 0, _FIRST_RELEASE_MAX_CORRELATION)
            return Persistence(correlations, np.ones(1))
        return Persistence.of(self.residuals)

    def _blocks(self, inputs: Inputs) -> Iterator[DesignBlock]:
        """Yield the whole design matrix, one stretch at a time, with a progress bar."""
        with progress_bar(len(inputs.x), "Predicting", self.sampling.progress) as bar:
            for block in self.design.blocks(inputs, slice(0, len(inputs.x))):
                yield block
                bar.update(block.rows.stop - block.rows.start)

    def _gap_variance(self, block: DesignBlock) -> Array:
        """The variance that gaps add to eta at each row of the block."""
        return np.max(self._in_sample.eta_variances[:, None] * block.gap_shares, axis=0)
