"""The residuals that the checks of an additive model test, computed from one posterior draw."""

from typing import NamedTuple

import numpy as np

from bayeswave.additive.chain import AdditiveChain
from bayeswave.additive.sweep import Sweeper
from bayeswave.core.typing import Array, State
from bayeswave.inference.checks import quantile_residuals
from bayeswave.samplers.event_prior import OUTLIER
from bayeswave.samplers.gaussian_sweep import WHITENED
from bayeswave.samplers.state_space import RowInputs
from bayeswave.wavelets.thresholds import robust_sd


class Residuals(NamedTuple):
    """The residuals of one posterior draw, by row, with NaN at gaps.

    Attributes
    ----------
    scores
        Residuals that are independent standard normals if the model is right (Yuan and Johnson,
        2012).
    raw
        Residuals with the outliers put back and without Student-t weights. They keep what those
        would absorb, such as the peaks of a missing season.
    predictor
        The draw's predictor, which has values at the gaps too.
    """

    scores: Array
    raw: Array
    predictor: Array


def residuals_at(sweeper: Sweeper, state: State, rng: np.random.Generator) -> Residuals:
    """Compute the residuals of the draw in `state`.

    Under the identity link they are the Kalman filter's standardised innovations, in which a
    flexible trend cannot hide a misfit. Under other links they are randomised quantile residuals.
    """
    chain = sweeper.chain_at(state, starts_in_posterior=True)
    predictor = chain.mean.total + chain.offset
    outliers = chain.mean.events.sizes[OUTLIER]
    if sweeper.composition.has_noise:
        y = sweeper.impute_censored(chain, rng)
        rows = sweeper.noise.unweighted_rows(chain)
        raw = _innovations(sweeper, chain, y + outliers, rows)
        raw /= max(robust_sd(raw[sweeper.observed]), 1.0)
        if "freedom" in state:  # Student-t noise is normal only given its weights, so draw them
            rows = sweeper.noise.move_tails(chain, y - chain.mean.total, rng)
        scores = _innovations(sweeper, chain, y, rows)
    else:
        scores = _quantile_residuals(sweeper, predictor, state, rng)
        raw = _quantile_residuals(sweeper, predictor - outliers, state, rng)
    nan_at_gaps = np.where(sweeper.observed, 0.0, np.nan)
    return Residuals(scores + nan_at_gaps, raw + nan_at_gaps, predictor)


def _innovations(sweeper: Sweeper, chain: AdditiveChain, y: Array, rows: RowInputs) -> Array:
    """Run the Kalman filter on `y`, and return its one-step errors divided by their sds."""
    sweeper.mean.filter(chain.mean, y, rows, chain.mean_tuning)
    return chain.mean_tuning.workspace.residuals[WHITENED].copy()


def _quantile_residuals(
    sweeper: Sweeper, predictor: Array, state: State, rng: np.random.Generator
) -> Array:
    """Draw the randomised quantile residuals of Dunn and Smyth (1996)."""
    below, up_to = sweeper.family.cdf_limits(sweeper.y, predictor, state)
    return quantile_residuals(below, up_to, rng)
