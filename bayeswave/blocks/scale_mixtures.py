"""Student-t and Laplace observations as normal ones, given a weight on each one's precision.

No smooth surrogate fits a kink, or thousands of heavy tails at once. Given the weights, the terms
see a normal likelihood. All other moves see the model's own, with the weights integrated out.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayeswave.core.stack import pm, pt
from bayeswave.core.typing import Array

# A Laplace error is taken to be at least this far from zero, where its weight would be infinite.
_LEAST_SQUARE = 1e-20


@dataclass(frozen=True, eq=False)
class ScaleMixture:
    """An observed variable, with its parameters. A Laplace one has no degrees of `freedom`.

    Values on or beyond any `bounds` are censored, and keep their own likelihood.
    """

    variable: Any
    location: Any
    scale: Any
    freedom: Any
    bounds: tuple[Any, ...]

    @classmethod
    def of(cls, variable: Any) -> "ScaleMixture | None":
        """For a variable that has one of these distributions, or a censored one."""
        node, bounds = variable.owner, ()
        if isinstance(node.op, pm.Censored):
            node, bounds = node.inputs[0].owner, tuple(node.inputs[1:3])
        if isinstance(node.op, pm.StudentT):
            freedom, location, scale = node.op.dist_params(node)
            return cls(variable, location, scale, freedom, bounds)
        if isinstance(node.op, pm.Laplace):
            location, scale = node.op.dist_params(node)
            return cls(variable, location, scale, None, bounds)
        return None

    def tensors(self, model: Any, own: Any, weights: Any) -> tuple[Any, Any, Any]:
        """From its `own` log density: that given the `weights`; the squared errors; any freedom."""
        given = [
            self.location,
            self.scale,
            pt.constant(0.0) if self.freedom is None else self.freedom,
            *self.bounds,
        ]
        location, scale, freedom, *bounds = model.replace_rvs_by_values(given)
        value = model.rvs_to_values[self.variable]
        squares = ((value - location) / scale) ** 2
        normal = -weights * squares / 2 - pt.log(scale)
        if bounds:
            normal = pt.where((bounds[0] < value) & (value < bounds[1]), normal, own)
        return normal.sum(), squares, freedom


def laplace_weights(squares: Array, _: Array, rng: np.random.Generator) -> Array:
    """From their posterior, which is inverse Gaussian (Park and Casella, 2008)."""
    return rng.wald(np.maximum(squares, _LEAST_SQUARE) ** -0.5, 1.0)
