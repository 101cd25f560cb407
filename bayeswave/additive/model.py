"""The ``pm.Model`` of an `AdditiveModel`. `composition` gives its formula.

The terms' values are the outputs of one op, `TermValues`. Its inputs are the terms' variables, the
positions of the rows (the data `timeline`), the covariates, and a seed for simulating any future.
`set_time` moves the model to other time stamps by changing the last three.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bayeswave.additive.composition import Composition
from bayeswave.blocks.graphs import term_nodes
from bayeswave.blocks.models import new_model
from bayeswave.blocks.predictors import TENSORS, Declaration
from bayeswave.blocks.sums import component_tensors
from bayeswave.blocks.term_values import DeclaredTerms, covariate_table
from bayeswave.blocks.timeline import TimeUpdater
from bayeswave.core.errors import InputError
from bayeswave.core.stack import pm, pt
from bayeswave.core.typing import Array
from bayeswave.terms.alias import Alias
from bayeswave.terms.component import ARRAYS, Variables
from bayeswave.terms.context import Frame
from bayeswave.terms.covariates import frame_at, warn_of_extrapolation
from bayeswave.terms.memory import MemoryComponent
from bayeswave.terms.predictor import INTERCEPT, Predictor

# The seed of `TermValues` while the model has no future rows to simulate.
_UNUSED_SEED = 0.0


@dataclass(eq=False)
class _DeclaredComposition(DeclaredTerms):
    """What `TermValues` evaluates: the terms of a composition's scale as well as of its mean."""

    composition: Composition = field(kw_only=True)

    def values(self, variables: Variables, frame: Frame, ops: Any = ARRAYS) -> dict[str, Any]:
        if INTERCEPT not in variables:  # `_volatility_of_shocks` passes only the scale's variables
            return self.composition.scale.values(variables, frame, ops)
        return self.composition.values(variables, frame, ops)

    def ahead(self, variables: Variables, frame: Frame, rng: Any) -> dict[str, Array]:
        return self.composition.simulate_ahead(variables, frame, rng)

    def extended_variables(self) -> list[str]:
        components = self.composition.components
        return [name for component in components for name in component.extended_variables()]

    def predictors(self, places: Array, table: Array) -> list[Predictor] | None:
        predictors = super().predictors(places, table)
        if predictors and self.composition.scale.components:
            return [*predictors, self.composition.scale]
        return predictors


def additive_model(
    composition: Composition,
    coords: Mapping[str, Any],
    distributions: Mapping[str, Any],
    observer: Callable[..., None] | None = None,
) -> Any:
    """Build the model in which y follows the family, given an intercept plus the terms.

    `distributions` holds the user's PyMC priors, by their keys in `priors`. A preset may give an
    `observer`, which adds the likelihood in place of `observe`.
    """
    frame = composition.frame
    with new_model(coords, distributions_by_variable(composition, distributions)) as model:
        timeline = pm.Data("timeline", np.arange(frame.rows), dims="time")
        _AdditiveTimeUpdater(composition).attach_to(timeline)
        covariates = covariate_table(frame)
        if frame.x:
            covariates = pm.Data("covariates", covariates)

        variables, values = declare_terms(composition, timeline, covariates)
        # A free variable already has the name of the intercept.
        recorded = {
            name: tensor if name == INTERCEPT else pm.Deterministic(name, tensor, dims="time")
            for name, tensor in values.items()
        }
        total = pt.add(*(recorded[name] for name in composition.component_names()))
        predictor = pm.Deterministic("predictor", total, dims="time")
        for name, tensor in composition.summaries(recorded | {"predictor": predictor}).items():
            pm.Deterministic(name, tensor, dims="time" if tensor.ndim else None)
        volatility = composition.volatility(recorded, TENSORS)

        has_gaps = len(composition.observed_rows) < frame.rows
        if has_gaps:
            observed_rows = pm.Data("observed_rows", composition.observed_rows, dims="row")
            predictor = predictor[observed_rows]
            if volatility.ndim:
                volatility = volatility[observed_rows]
        add_likelihood = observer or observe
        add_likelihood(composition, variables, predictor, volatility, "row" if has_gaps else "time")
    return model


def distributions_by_variable(
    composition: Composition, distributions: Mapping[str, Any]
) -> dict[str, Any]:
    """Key the user's `distributions` by the names of the variables whose priors they replace."""
    return {
        composition.prior_keys.get(key, key): distribution
        for key, distribution in distributions.items()
    }


def declare_terms(
    composition: Composition,
    positions: Any = None,
    covariates: Any = None,
    pooled: Mapping[str, Any] = {},
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Add the variables of the family and of the terms to the current model.

    The terms are evaluated at the row `positions`, with `covariates` over (row, column). Both
    default to the fit's. `pooled` holds priors shared among series, as `Declaration` describes.

    Returns the variables by the sampler's names for them, and the tensor of each component in
    `Composition.recorded_names`.
    """
    declaration = Declaration(
        lambda name: composition.aliases.get(name, Alias(name)), pooled=pooled
    )
    # The declaration fills `variables` and its `aliases` in place.
    variables = declaration.variables
    terms = _DeclaredComposition(composition.mean, declaration.aliases, composition=composition)
    for name, prior in composition.priors.items():
        declaration.add_prior(name, prior)
    declaration.add_predictor(composition.scale)
    declaration.add_predictor(composition.mean, _volatility_of_shocks(terms, variables))

    names = composition.recorded_names()
    if not names:
        return variables, {}
    if positions is None:
        positions = np.arange(composition.frame.rows)
        covariates = covariate_table(composition.frame)
    return variables, component_tensors(
        terms, names, variables, _UNUSED_SEED, positions, covariates
    )


def _volatility_of_shocks(terms: _DeclaredComposition, variables: Mapping[str, Any]) -> Any:
    """Return the volatility that multiplies the prior sd of a memory's shocks, or 1 without any.

    The shocks belong to the fit's rows, so this tensor stays there under `set_time`.
    """
    composition = terms.composition
    scale = composition.scale
    if not scale.components or composition.mean.find(MemoryComponent) is None:
        return 1.0
    # In posterior prediction, PyMC 5 redraws any variable whose prior depends on a requested
    # deterministic. So the shocks' prior reads the expression inside each deterministic instead.
    deterministics = pm.modelcontext(None).deterministics
    scale_variables = {}
    for name in scale.variable_names():
        tensor = variables[name]
        scale_variables[name] = tensor.owner.inputs[0] if tensor in deterministics else tensor
    positions = np.arange(composition.frame.rows)
    covariates = covariate_table(composition.frame)
    values = component_tensors(
        terms, scale.component_names(), scale_variables, _UNUSED_SEED, positions, covariates
    )
    return composition.volatility(values, TENSORS)


def observe(
    composition: Composition,
    variables: Mapping[str, Any],
    predictor: Any,
    volatility: Any,
    dim: str | None,
) -> None:
    """Add the observed variable `y`, in the series' own units, to the current model.

    `predictor` and `volatility` are at the observed rows, whose dimension is `dim`.
    """
    family = composition.family
    y = composition.series.column[composition.observed_rows]
    shapes = {name: variables[name] for name in composition.priors}
    if composition.has_noise:
        shapes["sd"] = composition.noise_sd(shapes["sigma"], volatility)

    distribution, keywords = family.pymc_distribution(pm, predictor, shapes)
    positional: tuple[Any, ...] = ()
    if composition.log:
        positional = tuple(keywords.values())
        keywords = {"dist": _exponential_of(distribution, list(keywords))}
        distribution = pm.CustomDist

    lower, upper = composition.specification.bounds
    if not np.isfinite(family.lower):  # on a log scale, a lower bound of zero censors nothing
        lower = None
    if lower is None and upper is None:
        distribution("y", *positional, **keywords, observed=y, dims=dim)
    else:
        uncensored = distribution.dist(*positional, **keywords)
        pm.Censored("y", uncensored, lower, upper, observed=y, dims=dim)


def _exponential_of(distribution: Any, parameter_names: list[str]) -> Callable[..., Any]:
    """Return the `dist` function of a ``pm.CustomDist`` whose logarithm has this distribution."""

    def dist(*values: Any) -> Any:
        *parameters, size = values
        keywords = dict(zip(parameter_names, parameters, strict=True))
        return pt.exp(distribution.dist(**keywords, size=size))

    return dist


@dataclass(frozen=True, eq=False)
class _AdditiveTimeUpdater(TimeUpdater):
    """Moves an additive model to new time stamps and covariates, on behalf of `set_time`."""

    composition: Composition

    @property
    def takes_x(self) -> bool:
        """Whether the model's terms read covariates."""
        return self.composition.covariates is not None

    def goes_beyond(self, index: pd.Index) -> bool:
        """Tell whether any of these stamps is not among the fit's rows."""
        return not index.isin(self.composition.frame.index).all()

    def prepare(self, model: Any, index: pd.Index, x: Any) -> Callable[[], None]:
        """Check the new stamps and covariates, and return the function that moves the model there.

        `set_time` prepares every part of a model before it moves any, so an error changes nothing.
        """
        composition = self.composition
        frame, positions = frame_at(
            composition.frame,
            composition.series,
            composition.covariates,
            index,
            x if self.takes_x else None,
        )
        warn_of_extrapolation(frame)
        for component in composition.components:
            if model[component.name] not in model.deterministics:
                raise InputError(
                    f"{component.name!r} was replaced by an edit, so it cannot follow set_time."
                )

        def move_model() -> None:
            model.set_data("timeline", positions)
            if self.takes_x:
                model.set_data("covariates", covariate_table(frame))
            # The op's first input is its seed. A random seed leaves the model without a density, so
            # it is random only while there are future rows to simulate.
            for node in term_nodes([model["predictor"]], model.basic_RVs):
                if frame.horizon:
                    node.inputs[0] = pm.Normal.dist()
                else:
                    node.inputs[0] = pt.constant(_UNUSED_SEED, dtype=float)
            if "observed_rows" in model.named_vars:
                # At the fit's own rows y skips the gaps. At any other stamps it covers every row.
                is_training = np.array_equal(positions, np.arange(frame.rows))
                rows = composition.observed_rows if is_training else np.arange(len(index))
                model.set_dim("row", len(rows), rows)
                model.set_data("observed_rows", rows)
                model.named_vars_to_dims["y"] = ("row" if is_training else "time",)

        return move_model
