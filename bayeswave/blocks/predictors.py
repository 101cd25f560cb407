"""The variables of the terms of `bw.terms`, in a ``pm.Model``."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from types import SimpleNamespace
from typing import Any

from bayeswave.blocks.autoregression import autoregress
from bayeswave.blocks.models import own_dimension
from bayeswave.core.stack import pm, pt
from bayeswave.samplers.metropolis import LogNormal, Normal, Prior
from bayeswave.terms.alias import Alias
from bayeswave.terms.component import Coefficients, Component
from bayeswave.terms.predictor import INTERCEPT, Predictor

#: The operations of `terms.component.ARRAYS`, on vector tensors.
TENSORS = SimpleNamespace(
    exp=pt.exp,
    tanh=pt.tanh,
    cumsum=pt.cumsum,
    join=lambda *parts: pt.concatenate(parts),
    add_at=lambda values, places, size: pt.inc_subtensor(pt.zeros(size)[places], values),
    autoregress=autoregress,
)


@dataclass(eq=False)
class Declaration:
    """Adds variables to the current model, and keeps them under the terms' own names.

    Attributes
    ----------
    alias_of
        How the model is to hold a variable of the terms. It also names their dimensions.
    coords
        The labels of those dimensions that the model does not have yet.
    group_dims
        The model's dimensions that come before every variable's own.
    typical
        For any lognormal scales: the tensors that are the medians of their priors.
    pooled
        For any variables whose prior is normal on the free scale: the tensors of a shift and a
        share, as `additive.panel.pooling` describes them.
    variables, aliases
        What has been added, and how the model holds it. A variable that is given from the start is
        not added.
    """

    alias_of: Callable[[str], Alias]
    coords: Mapping[str, Any] = field(default_factory=dict)
    group_dims: tuple[str, ...] = ()
    typical: Mapping[str, Any] = field(default_factory=dict)
    pooled: Mapping[str, Any] = field(default_factory=dict)
    variables: dict[str, Any] = field(default_factory=dict)
    aliases: dict[str, Alias] = field(default_factory=dict)

    def add(self, kind: Any, name: str, dims: tuple[str, ...], *given: Any, **named: Any) -> Any:
        """Add a variable with this distribution, or a ``pm.Deterministic``."""
        own = [
            own_dimension(self.alias_of(dim).name, self.coords[dim]) if dim in self.coords else dim
            for dim in dims
        ]
        alias = self.alias_of(name)
        variable = kind(alias.name, *given, **named, dims=(*self.group_dims, *own) or None)
        self.aliases[name] = alias._replace(name=variable.name)
        return variable

    def add_prior(self, name: str, prior: Prior, dims: tuple[str, ...] = ()) -> None:
        """Add a variable with one of the samplers' priors."""
        if name in self.variables:
            return
        if name in self.typical:
            assert isinstance(prior, LogNormal)
            prior = replace(prior, mu=pt.shape_padright(pt.log(self.typical[name]), len(dims)))
        if name in self.pooled:
            assert isinstance(prior, Normal)
            shift, share = self.pooled[name]
            sd = prior.sigma * pt.sqrt(1 - share)
            prior = replace(prior, mu=prior.mu + prior.sigma * shift, sigma=sd)
        alias = self.alias_of(name)
        law = alias.prior(prior)
        variable = self.add(getattr(pm, type(law).__name__), name, dims, **vars(law))
        self.variables[name] = alias.undone(variable, TENSORS)

    def add_predictor(self, predictor: Predictor, volatility: Any = 1.0) -> None:
        """Add all its variables. `volatility` is the factor on the noise's sd."""
        if predictor.intercept is not None:
            self.add_prior(INTERCEPT, predictor.intercept)
        for component in predictor.components:
            for name, prior in (component.priors | component.state_priors).items():
                self.add_prior(name, prior, component.dims.get(name, ()))
            for own in component.all_coefficients:
                self._add_coefficients(component, own)
            component.declare(pm, self.variables, self.add, volatility)

    def _add_coefficients(self, component: Component, own: Coefficients) -> None:
        sd, dims = component.coefficient_sd(own, self.variables, pt.exp), (own.dim,)
        if own.sparsity is None:
            self.add_prior(own.name, Normal(0.0, sd), dims)
            return
        inclusion = component.inclusion(own, self.variables)
        included = self.add(pm.Bernoulli, f"{own.prefix}_included", dims, inclusion)
        slab = self.add(pm.Normal, f"{own.prefix}_slab", dims, 0.0, sd)
        self.variables[own.name] = self.add(pm.Deterministic, own.name, dims, included * slab)
