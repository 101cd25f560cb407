"""The state of one Markov chain of several series."""

from dataclasses import dataclass

import numpy as np

from bayeswave.additive.chain import AdditiveChain
from bayeswave.additive.panel.factors import FactorState
from bayeswave.additive.panel.pooling import PoolingState
from bayeswave.core.typing import Array
from bayeswave.samplers.gaussian_sweep import Point
from bayeswave.terms.tuning import PredictorTuning


@dataclass
class PanelChain:
    """The current values of all variables, and the tuning of their proposals.

    Attributes
    ----------
    own
        The chain of each series' own variables.
    streams
        A generator for each series, so that the draws do not depend on the number of threads.
    shared, shared_tuning
        The variables of the shared terms, and the tuning of their sampler.
    factors, effects, pooling
        The factors' variables, the standardised mean effects, and the pooling's shifts and shares.
    loading, loading_sd
        Each series' loading on the shared terms, and the scale of their Student-t prior.
    loading_weights
        That prior's mixing weights. Given its weight, a loading is normal about one with the
        variance ``loading_sd**2 / weight``.
    copy_precision
        For a family with a link: the precision of the noisy copy of a predictor, relative to the
        row's own information. A larger value makes the joint proposals shorter.
    shift_widths
        For each pooled parameter, the typical sd of a proposal that shifts it in all series.
    typical_steps
        How far the median series changes at each row, in its own median changes. Common events are
        proposed most often where this is large.
    """

    own: list[AdditiveChain]
    streams: list[np.random.Generator]
    shared: Point
    shared_tuning: PredictorTuning
    factors: FactorState
    effects: Array
    pooling: PoolingState
    loading: Array
    loading_sd: float
    loading_weights: Array
    copy_precision: float
    shift_widths: Array
    typical_steps: Array

    def predictors(self) -> Array:
        """Each series' whole predictor, over (series, row)."""
        return np.array([own.mean.total + own.offset for own in self.own])
