"""Student-t and Laplace likelihoods as scale mixtures of normals.

    y | weight ~ Normal(location, variance = scale^2 / weight)

No smooth surrogate fits the kink of a Laplace density, or thousands of heavy-tailed rows at once.
So each sweep draws the weights, and the terms are moved under the normal likelihood given them.
The slice moves of other variables use the model's own likelihood, with the weights integrated out.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bayeswave.core.stack import pm, pt
from bayeswave.core.typing import Array

# The floor on a squared standardised Laplace error. At zero its weight would have an infinite mean.
_LEAST_SQUARE = 1e-20


class MixtureTensors(NamedTuple):
    """What a compiled density computes for a `ScaleMixture`.

    Attributes
    ----------
    conditional_log_density
        The log likelihood given the weights, summed over the rows.
    squares
        Each row's squared standardised error, ``((y - location) / scale)^2``.
    freedom
        The degrees of freedom. They are zero for a Laplace variable, which has none.
    """

    conditional_log_density: Any
    squares: Any
    freedom: Any


@dataclass(frozen=True, eq=False)
class ScaleMixture:
    """An observed Student-t or Laplace variable, with its parameters as tensors.

    Attributes
    ----------
    freedom
        The degrees of freedom, or None for a Laplace variable.
    bounds
        The lower and the upper bound of a censored variable; otherwise empty.
    """

    variable: Any
    location: Any
    scale: Any
    freedom: Any
    bounds: tuple[Any, ...]

    @classmethod
    def of(cls, variable: Any) -> "ScaleMixture | None":
        """Recognise a Student-t or Laplace variable, censored or not. Any other gives None."""
        node = variable.owner
        bounds: tuple[Any, ...] = ()
        if isinstance(node.op, pm.Censored):
            uncensored, lower, upper = node.inputs[:3]
            node = uncensored.owner
            bounds = lower, upper
        if isinstance(node.op, pm.StudentT):
            freedom, location, scale = node.op.dist_params(node)
            return cls(variable, location, scale, freedom, bounds)
        if isinstance(node.op, pm.Laplace):
            location, scale = node.op.dist_params(node)
            return cls(variable, location, scale, None, bounds)
        return None

    def tensors(self, model: Any, log_density: Any, weights: Any) -> MixtureTensors:
        """Build the likelihood given the `weights`, and what is needed to draw those.

        A value on or beyond a bound is censored, and keeps its `log_density` in the model.
        """
        freedom = pt.constant(0.0) if self.freedom is None else self.freedom
        parameters = [self.location, self.scale, freedom, *self.bounds]
        location, scale, freedom, *bounds = model.replace_rvs_by_values(parameters)
        observed = model.rvs_to_values[self.variable]
        squares = ((observed - location) / scale) ** 2
        conditional = -weights * squares / 2 - pt.log(scale)
        if bounds:
            lower, upper = bounds
            is_uncensored = (lower < observed) & (observed < upper)
            conditional = pt.where(is_uncensored, conditional, log_density)
        return MixtureTensors(conditional.sum(), squares, freedom)


def draw_laplace_weights(squares: Array, _freedom: Array, rng: np.random.Generator) -> Array:
    """Draw the weights of Laplace errors from their posterior, given their standardised squares.

    That posterior is inverse Gaussian (Park and Casella, 2008). The arguments are those of
    `student.draw_weights`, so that either function can be called in the same way.
    """
    return rng.wald(np.maximum(squares, _LEAST_SQUARE) ** -0.5, 1.0)
