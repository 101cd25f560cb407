"""The PyMC model of an `AdditiveModel`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bayeswave.additive.composition import Composition
from bayeswave.blocks.graphs import term_nodes
from bayeswave.blocks.models import new_model
from bayeswave.blocks.predictors import TENSORS, Declaration
from bayeswave.blocks.sums import values_of
from bayeswave.blocks.term_values import DeclaredTerms, table_of
from bayeswave.core.errors import InputError
from bayeswave.core.stack import pm, pt
from bayeswave.core.typing import Array
from bayeswave.terms.alias import Alias
from bayeswave.terms.component import ARRAYS, Variables
from bayeswave.terms.context import Frame
from bayeswave.terms.covariates import frame_at, warn_of_extrapolation
from bayeswave.terms.memory import MemoryComponent
from bayeswave.terms.predictor import INTERCEPT, Predictor


@dataclass(eq=False)
class _DeclaredComposition(DeclaredTerms):
    """The terms of a composition's mean, and those of its scale."""

    composition: Composition = field(kw_only=True)

    def values(self, variables: Variables, frame: Frame, ops: Any = ARRAYS) -> dict[str, Any]:
        if INTERCEPT not in variables:  # only the scale is asked for
            return self.composition.scale.values(variables, frame, ops)
        return self.composition.values(variables, frame, ops)

    def ahead(self, variables: Variables, frame: Frame, rng: Any) -> dict[str, Array]:
        return self.composition.ahead(variables, frame, rng)

    def drawn_afresh(self) -> list[str]:
        return [name for own in self.composition.components for name in own.drawn_afresh()]

    def predictors(self, places: Array, table: Array) -> list[Predictor] | None:
        found, scale = super().predictors(places, table), self.composition.scale
        return [*found, scale] if found and scale.components else found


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
        frame, table = composition.frame, table_of(composition.frame)
        timeline = pm.Data("timeline", np.arange(frame.rows), dims="time")
        timeline.tag.bayeswave_follower = _Follower(composition)
        table = pm.Data("covariates", table) if frame.x else table
        variables, values = declare_terms(composition, timeline, table)
        recorded = {
            name: tensor if name == INTERCEPT else pm.Deterministic(name, tensor, dims="time")
            for name, tensor in values.items()
        }
        total = pt.add(*(recorded[name] for name in composition.component_names()))
        predictor = pm.Deterministic("predictor", total, dims="time")
        for name, tensor in composition.summaries(recorded | {"predictor": predictor}).items():
            pm.Deterministic(name, tensor, dims="time" if tensor.ndim else None)
        volatility, dim = composition.volatility(recorded, TENSORS), "time"
        if len(composition.seen) < composition.frame.rows:
            seen, dim = pm.Data("observed_rows", composition.seen, dims="row"), "row"
            predictor = predictor[seen]
            volatility = volatility[seen] if volatility.ndim else volatility
        (observer or observe)(composition, variables, predictor, volatility, dim)
    return model


def renamed(composition: Composition, distributions: Mapping[str, Any]) -> dict[str, Any]:
    """The distributions of `priors`, by the names of the variables whose priors they replace."""
    return {composition.prior_keys.get(key, key): own for key, own in distributions.items()}


def declare_terms(
    composition: Composition, places: Any = None, table: Any = None, pooled: Mapping[str, Any] = {}
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Add the family's and the terms' variables to the current model.

    Returns them by the terms' own names, and the values of `Composition.recorded_names`. By default
    those are at the fit's rows. `places` and `table` are those of `TermValues`, and `pooled` is
    that of a `Declaration`.
    """
    declaration = Declaration(
        lambda name: composition.aliases.get(name, Alias(name)), pooled=pooled
    )
    variables, frame = declaration.variables, composition.frame
    terms = _DeclaredComposition(composition.mean, declaration.aliases, composition=composition)
    for name, prior in composition.priors.items():
        declaration.add_prior(name, prior)
    declaration.add_predictor(composition.scale)
    declaration.add_predictor(composition.mean, _volatility_of_shocks(terms, variables))
    where = (np.arange(frame.rows), table_of(frame)) if places is None else (places, table)
    names = composition.recorded_names()
    return variables, values_of(terms, names, variables, 0.0, *where) if names else {}


def _volatility_of_shocks(terms: _DeclaredComposition, variables: Mapping[str, Any]) -> Any:
    """The factor on the sd of a memory's shocks. It stays at the fit's rows under `set_time`."""
    composition = terms.composition
    scale, frame = composition.scale, composition.frame
    if not scale.components or composition.mean.find(MemoryComponent) is None:
        return 1.0
    # PyMC 5 draws a variable afresh if its prior rests on a deterministic that is asked for.
    named = pm.modelcontext(None).deterministics
    own = {name: variables[name] for name in scale.variable_names()}
    own = {name: v.owner.inputs[0] if v in named else v for name, v in own.items()}
    where = 0.0, np.arange(frame.rows), table_of(frame)
    return composition.volatility(values_of(terms, scale.component_names(), own, *where), TENSORS)


def observe(
    composition: Composition,
    variables: Mapping[str, Any],
    predictor: Any,
    volatility: Any,
    dim: str | None,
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

    @property
    def takes_x(self) -> bool:
        """Whether its terms read covariates."""
        return self.composition.covariates is not None

    def goes_beyond(self, index: pd.Index) -> bool:
        """Whether any of these stamps lies after the training."""
        return not index.isin(self.composition.frame.index).all()

    def prepare(self, model: Any, index: pd.Index, x: Any) -> Callable[[], None]:
        """Check the new stamps and covariates. Returns the function that moves the model there."""
        composition = self.composition
        training = composition.frame, composition.series, composition.covariates
        frame, positions = frame_at(*training, index, x if self.takes_x else None)
        warn_of_extrapolation(frame)
        for own in composition.components:
            if model[own.name] not in model.deterministics:
                raise InputError(
                    f"{own.name!r} was replaced by an edit, so it cannot follow set_time."
                )

        def change() -> None:
            model.set_data("timeline", positions)
            if self.takes_x:
                model.set_data("covariates", table_of(frame))
            # A random seed would keep the model from having a density, so only the future has one.
            for node in term_nodes([model["predictor"]], model.basic_RVs):
                node.inputs[0] = (
                    pm.Normal.dist() if frame.horizon else pt.constant(0.0, dtype=float)
                )
            if "observed_rows" in model.named_vars:
                is_training = np.array_equal(positions, np.arange(frame.rows))
                rows = composition.seen if is_training else np.arange(len(index))
                model.set_dim("row", len(rows), rows)
                model.set_data("observed_rows", rows)
                model.named_vars_to_dims["y"] = ("row" if is_training else "time",)

        return change
