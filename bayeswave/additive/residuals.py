"""The residuals about one draw of an additive model, which its checks look at."""

from typing import NamedTuple

import numpy as np

from bayeswave.additive.chain import Chain
from bayeswave.additive.sweep import Sweeper
from bayeswave.core.typing import Array, State
from bayeswave.inference.checks import normal_scores
from bayeswave.samplers.event_prior import OUTLIER
from bayeswave.samplers.gaussian_sweep import WHITENED
from bayeswave.samplers.state_space import Rows
from bayeswave.wavelets.thresholds import robust_sd


class Residuals(NamedTuple):
    """The residuals about one draw's `predictor`, with NaN at gaps.

    The `scores` are independent standard normals if the model is right (Yuan and Johnson, 2012).
    The `raw` ones keep what outliers and heavy tails have absorbed, such as a season's peaks.
    """

    scores: Array
    raw: Array
    predictor: Array


def residuals_at(sweeper: Sweeper, state: State, rng: np.random.Generator) -> Residuals:
    """With a family of noise they are the filter's innovations, which a trend cannot absorb."""
    chain = sweeper.chain_at(state, is_settled=True)
    predictor, outliers = chain.mean.total + chain.offset, chain.mean.events.sizes[OUTLIER]
    if sweeper.composition.has_noise:
        y, rows = sweeper.completed(chain, rng), sweeper.noise.plain_rows(chain)
        raw = _innovations(sweeper, chain, y + outliers, rows)
        raw /= max(robust_sd(raw[sweeper.observed]), 1.0)
        if "freedom" in state:
            rows = sweeper.noise.move_tails(chain, y - chain.mean.total, rng)
        scores = _innovations(sweeper, chain, y, rows)
    else:
        scores = _quantile_residuals(sweeper, predictor, state, rng)
        raw = _quantile_residuals(sweeper, predictor - outliers, state, rng)
    gaps = np.where(sweeper.observed, 0.0, np.nan)
    return Residuals(scores + gaps, raw + gaps, predictor)


def _innovations(sweeper: Sweeper, chain: Chain, y: Array, rows: Rows) -> Array:
    sweeper.mean.filter(chain.mean, y, rows, chain.mean_tuning)
    return chain.mean_tuning.room.residuals[WHITENED].copy()


def _quantile_residuals(
    sweeper: Sweeper, predictor: Array, state: State, rng: np.random.Generator
) -> Array:
    """The randomised quantile residuals of Dunn and Smyth (1996)."""
    below, up_to = sweeper.family.probabilities(sweeper.y, predictor, state)
    return normal_scores(below, up_to, rng)
