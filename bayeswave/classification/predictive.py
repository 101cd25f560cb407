"""The trained Bayesian classifier, reduced to what classifying new rows needs.

The class is a hidden Markov chain. Under class c, the dynamics predict a standardised row by

    x[t] ~ Student-t(freedom[c], f' slopes[c], (1 + f' slope_covariance[c] f) noise[c])

where the features f are the causal Haar coefficients at row t - 1, and a constant. The filter's log
likelihood is a weighted sum of this log density and of those in marginals.py.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from bayeswave.classification.filtering import ClassDynamics, ClassFilterState, filter_rows
from bayeswave.classification.kernel import ClassKernel, transition_of
from bayeswave.classification.marginals import MarginalDensities
from bayeswave.core.jit import jit
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array

# The marginal densities are evaluated for this many rows at a time, which bounds their memory.
_ROWS_AT_ONCE = 4096
# A state is a flat list. This many of its arrays are the filter's, and the rest the spectrum's.
_FILTER_ARRAYS = len(ClassFilterState._fields)


class FilteredClasses(NamedTuple):
    """The filter's output for some rows.

    Attributes
    ----------
    probabilities
        Over (row, class), given the rows so far. They are not yet calibrated.
    log_densities
        Over (row, class): the unweighted log predictive density of the dynamics.
    errors
        Over (row, class, channel): the whitened prediction errors, or NaN for an incomplete row.
        It has no rows unless they were asked for.
    """

    probabilities: Array
    log_densities: Array
    errors: Array


@storable
@dataclass(frozen=True, eq=False)
class Predictive:
    """Each class's predictive distribution for the next row, and the chain between classes.

    Attributes
    ----------
    levels
        The depth of the Haar transform that gives the features.
    slopes
        The posterior mean, over (class, feature, channel).
    slope_covariance
        The slopes' posterior covariance in units of the noise, over (class, feature, feature).
    noise
        The noise's scale matrix, over (class, channel, channel).
    freedom
        Each class's degrees of freedom.
    transition
        The chain's transition matrix, over (class, next class).
    weight
        The weight on the log density of the dynamics.
    marginals, marginal_weights
        The densities of the level and the spectrum, and the weight on each kind of their evidence.
        Without them, only the dynamics are used.
    uniform_share
        The share of the uniform distribution that is mixed into the probabilities.
    """

    levels: int
    slopes: Array
    slope_covariance: Array
    noise: Array
    freedom: Array
    transition: Array
    weight: float
    marginals: MarginalDensities | None = None
    marginal_weights: Array | None = None
    uniform_share: float = 0.0

    def initial_state(self) -> list[Array]:
        """The state before any row: the filter's arrays, and then the running spectrum's.

        The past is unknown, so it has the mean and the variance of a standardised channel.
        """
        classes, channels = self.noise.shape[:2]
        filter_state = ClassFilterState(
            past=np.zeros((2**self.levels, channels)),
            past_variance=np.ones((2**self.levels, channels)),
            probabilities=np.full(classes, 1 / classes),
        )
        if self.marginals is None:
            return list(filter_state)
        return [*filter_state, *self.marginals.running_spectrum.initial_state()]

    def advance(self, state: list[Array], rows: Array, whiten: bool = False) -> FilteredClasses:
        """Filter further standardised rows, and update `state`. `whiten` asks for the errors."""
        dynamics = ClassDynamics(
            _haar_weights(self.levels), self.slopes, self.slope_covariance, self.noise, self.freedom
        )
        filter_state = ClassFilterState(*state[:_FILTER_ARRAYS])
        evidence = self.marginal_evidence(state, rows)
        output = filter_rows(
            dynamics, self.transition, self.weight, filter_state, rows, evidence, whiten
        )
        return FilteredClasses(*output)

    def marginal_evidence(self, state: list[Array], rows: Array) -> Array:
        """The weighted sum of the level's and the spectrum's log densities, over (row, class).

        It updates the running spectrum's part of `state`.
        """
        total = np.zeros((len(rows), len(self.freedom)))
        marginals, weights = self.marginals, self.marginal_weights
        if marginals is None or weights is None or not weights.any():
            return total
        for start in range(0, len(rows), _ROWS_AT_ONCE):
            batch = slice(start, start + _ROWS_AT_ONCE)
            features = marginals.running_spectrum.advance(state[_FILTER_ARRAYS:], rows[batch])
            _add_weighted(weights, marginals.evidence(rows[batch], features), total[batch])
        return total

    def calibrated(self, probability: Array) -> Array:
        """Mix in the uniform distribution, to allow for bouts that are confidently misjudged."""
        return (1 - self.uniform_share) * probability + self.uniform_share / len(self.freedom)


def predictive_from_draws(kernel: ClassKernel, posterior: Any, levels: int) -> Predictive:
    """Summarise draws of the dynamics, over (chain, draw, ...), by their first two moments.

    The slopes' posterior is approximated by a matrix normal, whose covariance across channels is
    the noise's. The other parameters, with the noise as a precision, are set to their means.
    """
    slopes = np.asarray(posterior["slopes"])
    chains, draws, _, _, channels = slopes.shape
    roots = kernel.roots(posterior)
    precision = np.mean(roots @ roots.swapaxes(-1, -2), axis=(0, 1))
    mean_slopes = slopes.mean(axis=(0, 1))
    whitened = (slopes - mean_slopes) @ np.linalg.cholesky(precision)
    scatter = np.einsum("hdcfp,hdcgp->cfg", whitened, whitened, optimize=True)
    return Predictive(
        levels=levels,
        slopes=mean_slopes,
        slope_covariance=np.ascontiguousarray(scatter / (chains * draws * channels)),
        noise=np.linalg.inv(precision),
        freedom=np.mean(np.asarray(posterior["freedom"]), axis=(0, 1)),
        transition=transition_of(posterior).mean(axis=(0, 1)),
        weight=1.0,
    )


@cache
def _haar_weights(levels: int) -> Array:
    """The causal Haar filters over (coefficient, lag): each level's detail, and then the smooth.

    Applied to the latest rows, newest first, they give one row of `features.past_coefficients`.
    """
    lag = np.arange(2**levels)
    half_width = 2 ** np.arange(levels)[:, None]
    sign = np.where(lag < half_width, 1, -1)
    details = np.where(lag < 2 * half_width, sign, 0) / (2 * half_width)
    smooth = np.full(len(lag), 1 / len(lag))
    return np.vstack([details, smooth])


@jit
def _add_weighted(weights: Array, evidence: Array, total: Array) -> None:
    """Add the weighted sum of `evidence`, which is over (kind, row, class), to `total`.

    Unlike a matrix product, these loops round the same way however a stream's rows are batched.
    """
    for kind in range(len(weights)):
        for t in range(len(total)):
            for c in range(total.shape[1]):
                total[t, c] += weights[kind] * evidence[kind, t, c]
