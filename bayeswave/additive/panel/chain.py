"""Where one chain of several series is, and what it has learned."""

from dataclasses import dataclass

import numpy as np

from bayeswave.additive.chain import Chain
from bayeswave.additive.panel.factors import FactorState
from bayeswave.additive.panel.pooling import PoolingState
from bayeswave.core.typing import Array
from bayeswave.samplers.gaussian_sweep import Point
from bayeswave.terms.tuning import Tuning


@dataclass
class PanelChain:
    """The variables, and the tunings of their moves.

    Attributes
    ----------
    own, streams
        Each series' chain, and its random numbers.
    loading, loading_sd, loading_weights
        The loadings on the shared terms over the series' sizes, and the parts of their prior.
    nearness
        Under a link: the precision of a row's noisy copy, over the row's own information.
    shift_widths
        The sds of the steps that shift each pooled number.
    typical_steps
        Each row's typical step over the series, which says where common events are sought.
    """

    own: list[Chain]
    streams: list[np.random.Generator]
    shared: Point
    shared_tuning: Tuning
    factors: FactorState
    effects: Array
    pooling: PoolingState
    loading: Array
    loading_sd: float
    loading_weights: Array
    nearness: float
    shift_widths: Array
    typical_steps: Array
