"""A sum of components: the predictor of a series, or of the log of its noise's sd."""

from collections.abc import Collection, Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from bayeswave.core.typing import Array, State
from bayeswave.samplers.metropolis import Normal
from bayeswave.terms.component import ARRAYS, Component, Variables
from bayeswave.terms.context import Context, Frame
from bayeswave.terms.cycles import Cycle
from bayeswave.terms.season import Season, SeasonComponent
from bayeswave.terms.term import Sum
from bayeswave.terms.trend import TrendComponent

C = TypeVar("C", bound=Component)
INTERCEPT = "intercept"
#: For one of several series, this entry of its variables holds what the common terms add to it.
OFFSET = "offset"


class Predictor:
    """Named and settled `terms` on the rows of a context, and the prior of any `intercept`."""

    def __init__(self, terms: Sum, context: Context, intercept: Normal | None) -> None:
        terms._require_no_kind_twice()
        index = context.frame.index[context.frame.past]
        periods = [Cycle(term.period, index).rows for term in terms if isinstance(term, Season)]
        context = replace(context, periods=tuple(periods))
        self.context, self.frame = context, context.frame
        self._hold([term._component(context) for term in terms], intercept)

    def _hold(self, components: Sequence[Component], intercept: Normal | None) -> None:
        self.components, self.intercept = list(components), intercept
        self.trend = self.find(TrendComponent)
        self.dims = {k: v for own in self.components for k, v in own.dims.items()}
        self.coords = {k: v for own in self.components for k, v in own.coords.items()}
        self.priors = {k: v for own in self.components for k, v in own.priors.items()}

    def part(self, names: Collection[str]) -> "Predictor":
        """The predictor that has only these of its `component_names`."""
        part, components = copy(self), [own for own in self.components if own.name in names]
        part._hold(components, self.intercept if self.holder_of_intercept in names else None)
        return part

    @property
    def holder_of_intercept(self) -> str:
        """The intercept goes with the trend. Without one it is a component of its own."""
        return INTERCEPT if self.trend is None else self.trend.name

    def component_names(self) -> list[str]:
        """The names of the components that add up to the predictor."""
        names = [component.name for component in self.components]
        return names if self.trend or self.intercept is None else [INTERCEPT, *names]

    def component(self, name: str, variables: Variables, values: Mapping[str, Any]) -> Any:
        """One of `component_names` over (..., row), from the `values` of the terms."""
        own = values.get(name, 0.0)
        if self.intercept is None or name != self.holder_of_intercept:
            return own
        return own + variables[INTERCEPT][..., None]

    def variable_names(self) -> list[str]:
        """The names of the sampler's variables."""
        return list(self.start(np.random.default_rng(0)))

    def find(self, kind: type[C]) -> C | None:
        """Its component of a kind that it can have only one of."""
        return next((own for own in self.components if isinstance(own, kind)), None)

    def season_rows(self) -> dict[str, float]:
        """The length in rows of each season, by its name."""
        seasons = [own for own in self.components if isinstance(own, SeasonComponent)]
        return {own.name: own.cycle.rows for own in seasons}

    def start(self, rng: np.random.Generator) -> State:
        """A random state, in which every component is zero."""
        state = {} if self.intercept is None else {INTERCEPT: self.intercept.mu}
        for component in self.components:
            state |= component.start(rng)
        return state

    def values(
        self, variables: Variables, frame: Frame | None = None, ops: Any = ARRAYS
    ) -> dict[str, Any]:
        """Each component at the fit's rows, over (..., row). Another frame has other covariates."""
        return {
            own.name: own.values(variables, frame or self.frame, ops) for own in self.components
        }

    def ahead(
        self, variables: Variables, frame: Frame, volatility: Array, rng: np.random.Generator
    ) -> dict[str, Array]:
        """Each component's continuation, over (draw, future row)."""
        return {
            own.name: own.ahead(variables, frame, volatility, rng)
            + own.extrapolation_error(variables, frame, rng)
            for own in self.components
        }

    def total(self, variables: Variables, values: Mapping[str, Any]) -> Any:
        """The intercept and any offset, plus its own components among these `values`."""
        first = 0.0 if self.intercept is None else variables[INTERCEPT][..., None]
        if OFFSET in variables:
            first = first + variables[OFFSET]
        return sum((values[own.name] for own in self.components), first)
