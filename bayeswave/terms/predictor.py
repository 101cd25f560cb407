"""A sum of components: the linear predictor of a series, or of the log of its noise's sd.

    predictor[t] = intercept + offset[t] + sum over k of component[k][t]

The intercept and the offset are optional.
"""

from collections.abc import Collection, Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from bayeswave.core.typing import Array, State
from bayeswave.samplers.priors import Normal, Prior
from bayeswave.terms.component import ARRAYS, Component, Variables
from bayeswave.terms.context import Context, Frame
from bayeswave.terms.cycles import Cycle
from bayeswave.terms.season import Season, SeasonComponent
from bayeswave.terms.term import Sum
from bayeswave.terms.trend import TrendComponent

C = TypeVar("C", bound=Component)
#: The name of the intercept's variable.
INTERCEPT = "intercept"
#: For one of several series, the variable that holds what their common terms add to it.
OFFSET = "offset"


class Predictor:
    """The components of some terms on the rows of a context, and the prior of any `intercept`.

    The terms must have been through `Sum._named` and `Term._resolved`. The attributes `dims`,
    `coords` and `priors` merge those of the components.
    """

    def __init__(self, terms: Sum, context: Context, intercept: Normal | None) -> None:
        terms._require_no_kind_twice()
        index = context.frame.index[context.frame.past]
        periods = [Cycle(term.period, index).rows for term in terms if isinstance(term, Season)]
        self.context = replace(context, periods=tuple(periods))
        self.frame = context.frame
        self._set_components([term._component(self.context) for term in terms], intercept)

    def _set_components(self, components: Sequence[Component], intercept: Normal | None) -> None:
        """Set the components and the intercept, and every attribute that is derived from them."""
        self.components = list(components)
        self.intercept = intercept
        self.trend = self.find(TrendComponent)
        self.dims: dict[str, tuple[str, ...]] = {}
        self.coords: dict[str, Any] = {}
        self.priors: dict[str, Prior] = {}
        for component in self.components:
            self.dims |= component.dims
            self.coords |= component.coords
            self.priors |= component.priors

    def part(self, names: Collection[str]) -> "Predictor":
        """Return the predictor that has only these of the `component_names`."""
        components = [component for component in self.components if component.name in names]
        intercept = self.intercept if self.intercept_component in names else None
        part = copy(self)
        part._set_components(components, intercept)
        return part

    @property
    def intercept_component(self) -> str:
        """The name under which the intercept is reported: the trend's, or else `INTERCEPT`."""
        return INTERCEPT if self.trend is None else self.trend.name

    def component_names(self) -> list[str]:
        """Name the reported components. The intercept is one of them if there is no trend."""
        names = [component.name for component in self.components]
        if self.trend is None and self.intercept is not None:
            return [INTERCEPT, *names]
        return names

    def component(self, name: str, variables: Variables, values: Mapping[str, Any]) -> Any:
        """Return one of the `component_names` over (..., row), with any intercept that it holds.

        `values` is a result of `values` or of `ahead`.
        """
        without_intercept = values.get(name, 0.0)
        if self.intercept is None or name != self.intercept_component:
            return without_intercept
        return without_intercept + variables[INTERCEPT][..., None]

    def variable_names(self) -> list[str]:
        """Name the variables in the sampler's state."""
        return list(self.start(np.random.default_rng(0)))

    def find(self, kind: type[C]) -> C | None:
        """Return the first component of this class, or None."""
        for component in self.components:
            if isinstance(component, kind):
                return component
        return None

    def season_rows(self) -> dict[str, float]:
        """Return the period in rows of each season, by its name."""
        return {
            component.name: component.cycle.rows
            for component in self.components
            if isinstance(component, SeasonComponent)
        }

    def start(self, rng: np.random.Generator) -> State:
        """Return an initial state with random hyperparameters, in which every component is zero."""
        state = {} if self.intercept is None else {INTERCEPT: self.intercept.mu}
        for component in self.components:
            state |= component.start(rng)
        return state

    def values(
        self, variables: Variables, frame: Frame | None = None, ops: Any = ARRAYS
    ) -> dict[str, Any]:
        """Return each component at the training rows, over (..., row).

        A `frame` may supply other values of the covariates.
        """
        frame = frame or self.frame
        return {
            component.name: component.values(variables, frame, ops) for component in self.components
        }

    def ahead(
        self, variables: Variables, frame: Frame, volatility: Array, rng: np.random.Generator
    ) -> dict[str, Array]:
        """Simulate each component's future with its extrapolation error, over (draw, row)."""
        futures = {}
        for component in self.components:
            future = component.ahead(variables, frame, volatility, rng)
            futures[component.name] = future + component.extrapolation_error(variables, frame, rng)
        return futures

    def total(self, variables: Variables, values: Mapping[str, Any]) -> Any:
        """Add up the intercept, any offset, and this predictor's components among the `values`."""
        baseline = 0.0 if self.intercept is None else variables[INTERCEPT][..., None]
        if OFFSET in variables:
            baseline = baseline + variables[OFFSET]
        return sum((values[component.name] for component in self.components), baseline)
