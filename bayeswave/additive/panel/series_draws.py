"""The posterior draws of a panel, taken one series at a time.

Answers are computed series by series, so that only one series' values over (draw, row) need be in
memory at once.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from bayeswave.additive.composition import Composition, padded_sum
from bayeswave.additive.panel.chains import PanelDraws
from bayeswave.additive.panel.common_parts import CommonParts
from bayeswave.additive.panel.structure import Panel
from bayeswave.core.typing import Array
from bayeswave.terms.component import Component, Variables
from bayeswave.terms.context import Frame
from bayeswave.terms.predictor import INTERCEPT, OFFSET


@dataclass(eq=False)
class SeriesDraws:
    """One series of a panel, with the draws from which its answers are computed.

    Attributes
    ----------
    series, composition
        The series' number, and its own terms, family and data.
    own
        The series' own variables, over (draw, ...).
    common
        The common part of the model, at the same draws.
    frame
        The series' rows and covariates. If it has future rows, then `common` must be a simulation
        of those, and `common_parts` and `simulate` are over the future rows alone.
    """

    series: int
    composition: Composition
    own: dict[str, Array]
    common: CommonParts
    frame: Frame

    @cached_property
    def common_parts(self) -> dict[str, Array]:
        """What the common part of the model adds to each component, over (draw, row)."""
        return self.common.added_to(self.series, self.frame)

    @property
    def variables(self) -> dict[str, Array]:
        """The series' own variables, and the sum of the `common_parts` as an offset.

        With these, the series' `Composition` gives the whole predictor.
        """
        return self.own | {OFFSET: np.sum(list(self.common_parts.values()), axis=0)}

    def component(self, name: str) -> Array:
        """One of `Panel.component_names` at the fit's rows, over (draw, row)."""
        own_part = self.composition.values_of_term(name, self.own).get(name, 0.0)
        values = own_part + self.common_parts.get(name, 0.0)
        intercept = self.own[INTERCEPT]
        if name == self.common.panel.intercept_component:
            values = values + intercept[:, None]
        return np.broadcast_to(values, (len(intercept), self.frame.rows))

    def effects(self) -> dict[str, Array]:
        """The total coefficient of each column of `Linear` or `Varying`, over (draw, row or 1)."""
        by_column = self._by_column(lambda component, variables: component.effects(variables))
        return {column: np.asarray(sum(parts)) for column, parts in by_column.items()}

    def responses(self) -> dict[str, Array]:
        """The predictor's total response to one unit of each covariate, over (draw, lag)."""
        by_column = self._by_column(lambda component, variables: component.responses(variables))
        return {column: padded_sum(parts) for column, parts in by_column.items()}

    def _by_column(
        self, evaluate: Callable[[Component, Variables], Mapping[str, Array]]
    ) -> dict[str, list[Array]]:
        """Evaluate every own, shared and mean-effect term, and list the results by covariate.

        Each result is multiplied as its term is in this series' predictor.
        """
        common = self.common
        panel = common.panel
        by_column: dict[str, list[Array]] = {}
        for predictor, variables, multiplier in (
            (self.composition.mean, self.own, 1.0),
            (panel.shared, common.shared_variables, common.shared_multiplier(self.series)),
            (panel.effects.predictor, common.effect_variables, panel.sizes[self.series]),
        ):
            for component in predictor.components:
                for column, draws in evaluate(component, variables).items():
                    by_column.setdefault(column, []).append(multiplier * draws)
        return by_column

    def noise_sd(self) -> Array:
        """The sd of the series' own noise plus the common noise, over (draw, row or 1).

        The family must be normal or Student-t.
        """
        composition = self.composition
        volatility = composition.volatility(composition.scale.values(self.own))
        own_sd = composition.shapes(self.own, volatility)["sd"]
        common_variance = self.common.panel.factors.noise_variance(self.series, self.common.draws)
        return np.asarray(np.sqrt(own_sd**2 + common_variance[:, None]))

    def simulate(self, rng: np.random.Generator) -> Array:
        """Posterior predictive values in the series' own units, over (draw, row).

        The rows are the frame's future ones if it has any, and otherwise the fit's.
        """
        variables = self.variables
        if self.frame.horizon:
            term_values = self.composition.simulate_ahead(self.own, self.frame, rng)
        else:
            term_values = self.composition.values(variables)
        return self.composition.simulate(variables, term_values, rng)


class DrawsBySeries:
    """The draws of a panel, which give the `SeriesDraws` of a series when indexed by its number.

    The chains are put end to end. `chosen` picks among those draws by number, and may repeat some.
    By default all are used.
    """

    def __init__(self, panel: Panel, draws: PanelDraws, chosen: Array | None = None) -> None:
        self.panel = panel
        self._chosen = chosen
        self._own = _as_arrays(draws.own)
        #: The common variables, over (draw, ...).
        self.common_draws = self._chains_joined(_as_arrays(draws.common))

    @cached_property
    def common(self) -> CommonParts:
        """The common part of the model at the fit's rows."""
        return CommonParts(self.panel, self.common_draws)

    def own_draws(self, series: int) -> dict[str, Array]:
        """A series' own variables, over (draw, ...)."""
        names = self.panel.compositions[series].variable_names()
        return self._chains_joined({name: self._own[name][:, :, series] for name in names})

    def __getitem__(self, series: int) -> SeriesDraws:
        frame = self.panel.compositions[series].frame
        return self.on_frame(series, frame, self.common)

    def on_frame(self, series: int, frame: Frame, common: CommonParts) -> SeriesDraws:
        """A series on a frame that may have future rows, given the `common` part at those rows."""
        composition = self.panel.compositions[series]
        return SeriesDraws(series, composition, self.own_draws(series), common, frame)

    def _chains_joined(self, draws: Mapping[str, Array]) -> dict[str, Array]:
        """The chosen draws over (draw, ...), from all draws over (chain, draw, ...)."""
        joined = {}
        for name, values in draws.items():
            # The length is spelled out, since -1 cannot be resolved for an empty variable.
            chains, each, *shape = values.shape
            values = values.reshape(chains * each, *shape)
            joined[name] = values if self._chosen is None else values[self._chosen]
        return joined


def _as_arrays(draws: xr.Dataset) -> dict[str, Array]:
    return {str(name): values.to_numpy() for name, values in draws.items()}
