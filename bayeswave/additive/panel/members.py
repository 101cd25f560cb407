"""One series of a panel with its draws, from which that series' answers follow."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

from bayeswave.additive.composition import Composition, padded_sum
from bayeswave.additive.panel.chains import PanelDraws
from bayeswave.additive.panel.structure import Common, Panel
from bayeswave.core.typing import Array
from bayeswave.terms.context import Frame
from bayeswave.terms.predictor import INTERCEPT, OFFSET


def flattened(draws: Mapping[str, Array], which: Array | None) -> dict[str, Array]:
    """Draws over (chain, draw, ...) with the chains end to end: all, or those of these numbers."""
    found = {k: v.reshape(v.shape[0] * v.shape[1], *v.shape[2:]) for k, v in draws.items()}
    return found if which is None else {name: own[which] for name, own in found.items()}


@dataclass(eq=False)
class Member:
    """A series' `own` draws over (draw, ...), beside the `common` ones, on a `frame`.

    If that has a future, then so have `common` and all the values here.
    """

    series: int
    composition: Composition
    own: dict[str, Array]
    common: Common
    frame: Frame

    @cached_property
    def parts(self) -> dict[str, Array]:
        """What the common terms add to it over (draw, row), by the name of a component."""
        return self.common.parts(self.series, self.frame)

    @property
    def variables(self) -> dict[str, Array]:
        """Its own draws, with the sum of the `parts` as their offset."""
        return self.own | {OFFSET: np.sum(list(self.parts.values()), axis=0)}

    def component(self, name: str) -> Array:
        """One of `Panel.component_names` at the fit's rows, over (draw, row)."""
        found = self.composition.one(name, self.own).get(name, 0.0) + self.parts.get(name, 0.0)
        if name == self.common.panel.holder_of_intercept:
            found = found + self.own[INTERCEPT][:, None]
        return np.broadcast_to(found, (len(self.own[INTERCEPT]), self.frame.rows))

    def summed(self, what: Literal["effects", "responses"]) -> dict[str, Array]:
        """For each covariate: the sum over all terms of their `effects` or their `responses`."""
        common, panel, parts = self.common, self.common.panel, dict[str, list[Array]]()
        for predictor, variables, factor in (
            (self.composition.mean, self.own, 1.0),
            (panel.shared, common.shared, common.loading(self.series)),
            (panel.effects.predictor, common.effects, panel.sizes[self.series]),
        ):
            for component in predictor.components:
                for column, draws in getattr(component, what)(variables).items():
                    parts.setdefault(column, []).append(factor * draws)
        add: Any = sum if what == "effects" else padded_sum
        return {column: add(own) for column, own in parts.items()}

    def noise_sd(self) -> Array:
        """With a family of noise: the sd of its own and the common noise, over (draw, row or 1)."""
        composition, common = self.composition, self.common
        volatility = composition.volatility(composition.scale.values(self.own))
        own = composition.shapes(self.own, volatility)["sd"]
        of_factors = common.panel.factors.noise_variance(self.series, common.draws)
        return np.asarray(np.sqrt(own**2 + of_factors[:, None]))

    def simulate(self, rng: np.random.Generator) -> Array:
        """Values in its own units over (draw, row), at the fit's rows or in the frame's future."""
        composition, variables = self.composition, self.variables
        if self.frame.horizon:
            return composition.simulate(
                variables, composition.ahead(self.own, self.frame, rng), rng
            )
        return composition.simulate(variables, composition.values(variables), rng)


class Members:
    """The series of a panel at the pooled draws of these numbers, or at all that were kept."""

    def __init__(self, panel: Panel, draws: PanelDraws, which: Array | None = None) -> None:
        self.panel, self.which = panel, which
        self._own = {str(name): own.to_numpy() for name, own in draws.own.items()}
        self.draws = flattened({str(k): v.to_numpy() for k, v in draws.common.items()}, which)

    @cached_property
    def _past(self) -> Common:
        return Common(self.panel, self.draws)

    def own(self, series: int) -> dict[str, Array]:
        """A series' own variables."""
        names = self.panel.compositions[series].variable_names()
        return flattened({name: self._own[name][:, :, series] for name in names}, self.which)

    def __getitem__(self, series: int) -> Member:
        composition = self.panel.compositions[series]
        return Member(series, composition, self.own(series), self._past, composition.frame)

    def ahead(self, series: int, frame: Frame, future: Common) -> Member:
        """A series on its frame with future rows, at which the common terms are these."""
        return Member(series, self.panel.compositions[series], self.own(series), future, frame)
