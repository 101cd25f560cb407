"""Renaming and reparametrising a term's variable in a ``pm.Model``.

A model may expose a variable under another name, and as a power or a logarithm: for example, as a
variance where the term has an sd.
"""

from typing import Any, NamedTuple

import numpy as np

from bayeswave.samplers.priors import InverseGamma, LogNormal, Normal, RootInverseGamma
from bayeswave.terms.component import ARRAYS


class Alias(NamedTuple):
    """The model's variable `name`, which equals a term's variable raised to a `power`.

    A power of 0 stands for the logarithm. Any power but 1 needs a lognormal prior, or a power of 2
    and a `RootInverseGamma` prior, so that the transformed prior is a standard distribution.
    """

    name: str
    power: float = 1

    def to_model(self, value: Any) -> Any:
        """Transform the term's value to the model's."""
        if self.power == 1:
            return value
        if self.power == 0:
            return np.log(value)
        return value**self.power

    def to_term(self, value: Any, ops: Any = ARRAYS) -> Any:
        """Transform the model's value to the term's. `ops` is for arrays or for tensors."""
        if self.power == 1:
            return value
        if self.power == 0:
            return ops.exp(value)
        return value ** (1 / self.power)

    def log_jacobian(self, value: Any) -> Any:
        """Return the log Jacobian of `to_model` at the term's value, up to a constant."""
        if self.power == 1:
            return 0 * value
        return (self.power - 1) * np.log(value)

    def prior(self, term_prior: Any) -> Any:
        """Return the prior of the model's variable that the term's prior implies."""
        if self.power == 1:
            return term_prior
        if isinstance(term_prior, RootInverseGamma):
            return InverseGamma(term_prior.alpha, term_prior.beta)
        if self.power == 0:
            return Normal(term_prior.mu, term_prior.sigma)
        return LogNormal(self.power * term_prior.mu, self.power * term_prior.sigma)

    def term_prior(self, kind: type, parameters: Any) -> Any:
        """Invert `prior`: build the term's prior, of class `kind`, from the model's parameters."""
        if kind is LogNormal and self.power != 0:
            return LogNormal(*(value / self.power for value in parameters))
        return kind(*parameters)
