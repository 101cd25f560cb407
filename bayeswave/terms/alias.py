"""The name and the form in which a ``pm.Model`` holds a variable of a term."""

from typing import Any, NamedTuple

import numpy as np

from bayeswave.samplers.metropolis import InverseGamma, LogNormal, Normal, RootInverseGamma
from bayeswave.terms.component import ARRAYS


class Alias(NamedTuple):
    """The name under which a ``pm.Model`` holds a variable, raised to a `power`.

    A power of 0 stands for the logarithm. Any power but 1 needs a lognormal prior, except for the
    square of a `RootInverseGamma`.
    """

    name: str
    power: float = 1

    def of(self, value: Any) -> Any:
        """The model's value, from the term's."""
        if self.power == 1:
            return value
        return value**self.power if self.power else np.log(value)

    def undone(self, value: Any, ops: Any = ARRAYS) -> Any:
        """The term's value, from the model's."""
        if self.power == 1:
            return value
        return value ** (1 / self.power) if self.power else ops.exp(value)

    def log_slope(self, value: Any) -> Any:
        """The log of the derivative of `of`, but for a constant."""
        return 0 * value if self.power == 1 else (self.power - 1) * np.log(value)

    def prior(self, own: Any) -> Any:
        """The model's prior, from the term's."""
        if self.power == 1:
            return own
        if isinstance(own, RootInverseGamma):
            return InverseGamma(own.alpha, own.beta)
        if self.power == 0:
            return Normal(own.mu, own.sigma)
        return LogNormal(self.power * own.mu, self.power * own.sigma)

    def term_prior(self, kind: type, parameters: Any) -> Any:
        """The inverse of `prior`: the term's, of this `kind`, from the model's two parameters."""
        if kind is LogNormal and self.power:
            return LogNormal(*(value / self.power for value in parameters))
        return kind(*parameters)
