"""The current state of one Markov chain of an additive model, and the tuning of its proposals."""

from dataclasses import dataclass
from typing import Any

from bayeswave.core.typing import Array
from bayeswave.samplers.gaussian_sweep import Point
from bayeswave.samplers.state_space import RowInputs
from bayeswave.terms.tuning import PredictorTuning


@dataclass
class AdditiveChain:
    """All that changes as one chain runs. A `Sweeper` updates it in place.

    Attributes
    ----------
    mean
        The variables of the mean's predictor. The noise's `sigma` is among them, because it is
        updated together with the other parameters of the Kalman filter.
    scale
        The variables of the predictor of the log of the noise's sd.
    shapes
        The family's parameters other than `sigma`, by name.
    mean_tuning, scale_tuning
        The adapted proposals and the workspace of each predictor's sampler.
    shape_step_sd
        The sd of a random-walk proposal for the log of the family's shape.
    offset
        For one of several series: what their common terms add to its predictor, by row.
    working_response
        Under the identity link: the response that the last sweep conditioned on, with censored
        values imputed and the offset included; and the weights and volatilities of its rows.
    """

    mean: Point
    scale: Point
    shapes: dict[str, float]
    mean_tuning: PredictorTuning
    scale_tuning: PredictorTuning
    shape_step_sd: float = 0.5
    offset: Any = 0.0
    working_response: tuple[Array, RowInputs] | None = None

    def change_offset(self, offset: Array) -> None:
        """Set a new offset, and move the anchor of the surrogate likelihood the opposite way.

        The anchor plus the offset, which is where the likelihood is approximated, stays the same.
        """
        self.mean_tuning.anchor.place[:] -= offset - self.offset
        self.offset = offset
