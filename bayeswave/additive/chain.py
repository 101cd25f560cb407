"""Where one chain of an additive model is, and what it has learned."""

from dataclasses import dataclass
from typing import Any

from bayeswave.core.typing import Array
from bayeswave.samplers.gaussian_sweep import Point
from bayeswave.samplers.state_space import Rows
from bayeswave.terms.tuning import Tuning


@dataclass
class Chain:
    """The points and the tunings of the two predictors, and the family's other variables.

    The noise's sd is in the point of the `mean`, since its filter moves that. `shape_width` is the
    sd of a step in the log of a family's shape. For one of several series, `offset` is what the
    common terms add to its predictor. With a family of noise, `working` is what the last sweep
    fitted: the completed values, and their rows.
    """

    mean: Point
    scale: Point
    shapes: dict[str, float]
    mean_tuning: Tuning
    scale_tuning: Tuning
    shape_width: float = 0.5
    offset: Any = 0.0
    working: tuple[Array, Rows] | None = None

    def change_offset(self, offset: Array) -> None:
        """The surrogate's anchor follows, so that it stays where it was for the whole predictor."""
        self.mean_tuning.anchor.place[:] -= offset - self.offset
        self.offset = offset
