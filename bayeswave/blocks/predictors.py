"""The terms of `bw.terms` as the variables and tensors of a ``pm.Model``."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

from bayeswave.blocks.autoregression import autoregress
from bayeswave.blocks.spike_and_slab import spike_and_slab
from bayeswave.core.stack import pm, pt
from bayeswave.samplers.metropolis import Normal, Prior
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


def declare_prior(name: str, prior: Prior, dims: tuple[str, ...] | None = None) -> Any:
    """Add one variable to the current model."""
    return getattr(pm, type(prior).__name__)(name, **vars(prior), dims=dims)


def declare(
    predictor: Predictor, variables: dict[str, Any], volatility: Any, add: Callable[..., Any]
) -> None:
    """Add a predictor's variables to the current model, and to `variables`.

    `volatility` is the factor on the noise's sd. `add` is `declare_prior`, or does its job.
    """
    if predictor.intercept is not None:
        variables[INTERCEPT] = add(INTERCEPT, predictor.intercept)
    for component in predictor.components:
        for name, prior in (component.priors | component.state_priors).items():
            variables[name] = add(name, prior, component.dims.get(name))
        for own in component.all_coefficients:
            sd = component.coefficient_sd(own, variables, pt.exp)
            if own.sparsity is None:
                variables[own.name] = add(own.name, Normal(0.0, sd), (own.dim,))
            else:
                inclusion = component.inclusion(own, variables)
                variables[own.name] = spike_and_slab(own.prefix, inclusion, sd, own.dim)
        component.declare(pm, variables, volatility)
