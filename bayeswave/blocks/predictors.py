"""Declaring the variables of a predictor of `bw.terms`, with their priors, in a ``pm.Model``."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from types import SimpleNamespace
from typing import Any

from bayeswave.blocks.autoregression import autoregress
from bayeswave.blocks.models import add_term_dimension
from bayeswave.core.stack import pm, pt
from bayeswave.samplers.priors import LogNormal, Normal, Prior
from bayeswave.terms.alias import Alias
from bayeswave.terms.component import CoefficientGroup, Component
from bayeswave.terms.predictor import INTERCEPT, Predictor

#: The operations of `terms.component.ARRAYS`, for vector tensors. With these, the formula that
#: computes a term from arrays of draws also builds its graph.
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
    """Adds the variables of terms to the current model, and keeps track of them.

    A variable has one name in its term, and may have another name and form in the model. Every
    `name` and every key here is the term's.

    Attributes
    ----------
    alias_of
        It gives the model's name and form of a variable, or the model's name of a dimension.
    coords
        The labels of the terms' dimensions that are still to be added to the model.
    group_dims
        The model's dimensions of groups, which come first in every variable.
    medians
        Tensors that replace the medians of the lognormal priors of some scales.
    pooled
        The (shift, share) of each variable that is partially pooled, as `additive.panel.pooling`
        describes them. Its prior must be normal on the unconstrained scale.
    variables
        The tensor of each variable, in the term's form. One that is here from the start is taken
        as given, and is not added to the model.
    aliases
        The model's full name and form of each variable that has been added.
    """

    alias_of: Callable[[str], Alias]
    coords: Mapping[str, Any] = field(default_factory=dict)
    group_dims: tuple[str, ...] = ()
    medians: Mapping[str, Any] = field(default_factory=dict)
    pooled: Mapping[str, Any] = field(default_factory=dict)
    variables: dict[str, Any] = field(default_factory=dict)
    aliases: dict[str, Alias] = field(default_factory=dict)

    def add(
        self, distribution: Any, name: str, dims: tuple[str, ...], *arguments: Any, **options: Any
    ) -> Any:
        """Add a variable over the groups and `dims`, and return it.

        `distribution` is one of PyMC's, or ``pm.Deterministic``. It gets the remaining arguments.
        """
        model_dims = (*self.group_dims, *map(self._model_dimension, dims))
        alias = self.alias_of(name)
        variable = distribution(alias.name, *arguments, **options, dims=model_dims or None)
        # A nested model has put its prefix before the name.
        self.aliases[name] = alias._replace(name=variable.name)
        return variable

    def _model_dimension(self, dim: str) -> str:
        """The model's name for a term's dimension, which is added if it is among `coords`."""
        if dim not in self.coords:
            return dim
        return add_term_dimension(self.alias_of(dim).name, self.coords[dim])

    def add_prior(self, name: str, prior: Prior, dims: tuple[str, ...] = ()) -> None:
        """Add a variable with a prior of `samplers.metropolis`, and put it into `variables`."""
        if name in self.variables:
            return
        if name in self.medians:
            assert isinstance(prior, LogNormal)
            prior = replace(prior, mu=pt.shape_padright(pt.log(self.medians[name]), len(dims)))
        if name in self.pooled:
            assert isinstance(prior, Normal)
            shift, share = self.pooled[name]
            sd = prior.sigma * pt.sqrt(1 - share)
            prior = replace(prior, mu=prior.mu + prior.sigma * shift, sigma=sd)
        alias = self.alias_of(name)
        model_prior = alias.prior(prior)
        # The samplers' priors and their parameters have the same names as PyMC's.
        distribution = getattr(pm, type(model_prior).__name__)
        variable = self.add(distribution, name, dims, **vars(model_prior))
        self.variables[name] = alias.to_term(variable, TENSORS)

    def add_predictor(self, predictor: Predictor, volatility: Any = 1.0) -> None:
        """Add all variables of a predictor. `volatility` is the factor on the noise's sd."""
        if predictor.intercept is not None:
            self.add_prior(INTERCEPT, predictor.intercept)
        for component in predictor.components:
            for name, prior in (component.priors | component.state_priors).items():
                self.add_prior(name, prior, component.dims.get(name, ()))
            for coefficients in component.all_coefficients:
                self._add_coefficients(component, coefficients)
            component.declare(pm, self.variables, self.add, volatility)

    def _add_coefficients(self, component: Component, coefficients: CoefficientGroup) -> None:
        """Add normal coefficients, or for sparse ones the product of an indicator and a slab."""
        name = coefficients.name
        dims = (coefficients.dim,)
        sd = component.coefficient_sd(coefficients, self.variables, pt.exp)
        if coefficients.sparsity is None:
            self.add_prior(name, Normal(0.0, sd), dims)
            return
        inclusion = component.inclusion(coefficients, self.variables)
        included = self.add(pm.Bernoulli, f"{coefficients.prefix}_included", dims, inclusion)
        slab = self.add(pm.Normal, f"{coefficients.prefix}_slab", dims, 0.0, sd)
        self.variables[name] = self.add(pm.Deterministic, name, dims, included * slab)
