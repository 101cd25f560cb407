"""The PyMC model of an `AdditiveModel`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayeswave.additive.composition import Alias, Composition
from bayeswave.additive.covariates import frame_at, warn_of_extrapolation
from bayeswave.blocks.continuation import futures, redirect
from bayeswave.blocks.models import new_model
from bayeswave.blocks.predictors import TENSORS, declare, declare_prior
from bayeswave.core.stack import pm, pt
from bayeswave.samplers.metropolis import Prior
from bayeswave.terms.predictor import INTERCEPT


def additive_model(
    composition: Composition,
    coords: Mapping[str, Any],
    distributions: Mapping[str, Any],
    observer: Callable[..., None] | None = None,
) -> Any:
    """y ~ the family, about an intercept plus the terms. The scale's terms set the noise's sd.

    A preset's own `observer` takes the place of `observe`.
    """
    with new_model(coords, renamed(composition, distributions)) as model:
        variables = declare_variables(composition)[0]
        values = composition.values(variables, ops=TENSORS)

        timeline = pm.Data("timeline", np.arange(composition.frame.rows), dims="time")
        timeline.tag.bayeswave_follower = _Follower(composition)
        recorded = {
            name: pm.Deterministic(name, tensor[timeline], dims="time")
            for name, tensor in _with_intercept(composition, variables, values).items()
        }
        terms = [recorded[own.name] for own in composition.mean.components]
        without_trend = [] if composition.mean.trend else [variables[INTERCEPT]]
        predictor = pm.Deterministic("predictor", sum(terms + without_trend), dims="time")
        for name, tensor in composition.summaries(recorded | {"predictor": predictor}).items():
            pm.Deterministic(name, tensor, dims="time" if tensor.ndim else None)
        volatility, dim = composition.volatility(recorded, TENSORS), "time"
        if len(composition.seen) < composition.frame.rows:
            rows, dim = pm.Data("observed_rows", composition.seen, dims="row"), "row"
            predictor = predictor[rows]
            volatility = volatility[rows] if volatility.ndim else volatility
        (observer or observe)(composition, variables, predictor, volatility, dim)
    return model


def renamed(composition: Composition, distributions: Mapping[str, Any]) -> dict[str, Any]:
    """The distributions of `priors`, by the names of the variables whose priors they replace."""
    return {composition.prior_keys.get(key, key): own for key, own in distributions.items()}


def declare_variables(composition: Composition) -> tuple[dict[str, Any], Any]:
    """Add the family's and the terms' variables to the current model.

    Returns them by the terms' own names, and the factor on the noise's sd at the fit's rows.
    """

    def add(name: str, prior: Prior, dims: tuple[str, ...] | None = None) -> Any:
        alias = composition.aliases.get(name, Alias(name))
        return alias.undone(declare_prior(alias.name, alias.prior(prior), dims), TENSORS)

    variables = {name: add(name, prior) for name, prior in composition.priors.items()}
    declare(composition.scale, variables, 1.0, add)
    # PyMC 5 draws a variable afresh if its prior rests on a deterministic that is asked for.
    deterministics = pm.modelcontext(None).deterministics
    unnamed = {k: v.owner.inputs[0] for k, v in variables.items() if v in deterministics}
    of_scale = composition.scale.values(variables | unnamed, ops=TENSORS)
    volatility = composition.volatility(of_scale, TENSORS)
    declare(composition.mean, variables, volatility, add)
    return variables, volatility


def _with_intercept(
    composition: Composition, variables: Mapping[str, Any], values: Mapping[str, Any]
) -> dict[str, Any]:
    return {name: composition.component(name, variables, values) for name in values}


def observe(
    composition: Composition,
    variables: Mapping[str, Any],
    predictor: Any,
    volatility: Any,
    dim: str,
) -> None:
    """Add `y` in its own units, from the predictor and the volatility at the observed rows."""
    family, y = composition.family, composition.series.column[composition.seen]
    shapes = {name: variables[name] for name in composition.priors}
    if composition.has_noise:
        shapes["sd"] = composition.noise_sd(shapes["sigma"], volatility)
    kind, arguments = family.in_pymc(pm, predictor, shapes)
    positional: tuple[Any, ...] = ()
    if composition.log:
        kind, positional, arguments = pm.CustomDist, *_exponential_of(kind, arguments)
    lower, upper = composition.specification.bounds
    lower = lower if np.isfinite(family.lower) else None
    if lower is None and upper is None:
        kind("y", *positional, **arguments, observed=y, dims=dim)
    else:
        pm.Censored("y", kind.dist(*positional, **arguments), lower, upper, observed=y, dims=dim)


def _exponential_of(kind: Any, arguments: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
    """The arguments of the ``pm.CustomDist`` whose logarithm has this distribution."""
    names = list(arguments)

    def dist(*values: Any) -> Any:
        return pt.exp(kind.dist(**dict(zip(names, values[:-1], strict=True)), size=values[-1]))

    return tuple(arguments.values()), {"dist": dist}


@dataclass(frozen=True, eq=False)
class _Follower:
    """What `set_time` calls. It is kept in a tag, where it survives ``pm.do`` and pickling."""

    composition: Composition

    def prepare(self, model: Any, index: pd.Index, x: Any) -> Callable[[], None]:
        """Check the new stamps and covariates. Returns the function that moves the model there."""
        composition = self.composition
        frame, positions = frame_at(
            composition.frame, composition.series, composition.covariates, index, x
        )
        warn_of_extrapolation(frame)
        aliases = {k: composition.aliases.get(k, Alias(k)) for k in composition.variable_names()}
        variables = {k: alias.undone(model[alias.name], TENSORS) for k, alias in aliases.items()}
        values = composition.values(variables, frame, TENSORS)
        if frame.horizon:
            ahead = futures(
                lambda draw, rng: composition.ahead(draw, frame, rng), variables, list(values)
            )
            values = {name: pt.concatenate([values[name], ahead[name]]) for name in values}

        def change() -> None:
            model.set_data("timeline", positions)
            for name, tensor in _with_intercept(composition, variables, values).items():
                redirect(model, name, tensor, positions)
            if "observed_rows" in model.named_vars:
                is_training = np.array_equal(positions, np.arange(frame.rows))
                rows = composition.seen if is_training else np.arange(len(index))
                model.set_dim("row", len(rows), rows)
                model.set_data("observed_rows", rows)
                model.named_vars_to_dims["y"] = ("row" if is_training else "time",)

        return change
