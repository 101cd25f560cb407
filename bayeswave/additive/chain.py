"""Where one chain of an additive model is, and what it has learned."""

from dataclasses import dataclass

from bayeswave.samplers.gaussian_sweep import Point
from bayeswave.terms.tuning import Tuning


@dataclass
class Chain:
    """The points and the tunings of the two predictors, and the family's other variables.

    The noise's sd is in the point of the `mean`, since its filter moves that. `shape_width` is the
    sd of a step in the log of a family's shape.
    """

    mean: Point
    scale: Point
    shapes: dict[str, float]
    mean_tuning: Tuning
    scale_tuning: Tuning
    shape_width: float = 0.5
