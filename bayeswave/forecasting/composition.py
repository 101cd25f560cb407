"""A forecaster's additive models on its data: that of the sizes, and that of the zeros."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bayeswave.additive.composition import Composition
from bayeswave.core.typing import Array
from bayeswave.families import FAMILIES
from bayeswave.forecasting.preset import Preset
from bayeswave.samplers.metropolis import LogitNormal
from bayeswave.terms import Holidays
from bayeswave.terms.alias import Alias
from bayeswave.terms.component import Variables
from bayeswave.terms.context import Frame
from bayeswave.time.axis import step_seconds
from bayeswave.time.holidays import holiday_columns
from bayeswave.time.series import Series

# Rows that lie under so many seconds apart, on average, are days or parts of days.
_LONGEST_DAY = 2 * 86400
#: By the name of a term's variable, how the ``pm.Model`` holds it.
_ALIASES = {
    "sigma": Alias("noise_variance", 2),
    "drift_effect": Alias("effects"),
    "drift_sd": Alias("effect_variance", 2),
    "memory_share_at_2": Alias("weights"),
    "noise_wander_effect": Alias("noise_steps"),
}


class SizeComposition(Composition):
    """The values on their `scale`. If the zeros have a model of their own, they are gaps here.

    `y` holds the values at the scale's usual power, and `sizes` in their own units. A learned
    power is one of the family's variables.
    """

    def __init__(
        self, preset: Preset, y: Series, x: Series | None, limits: tuple[float, float]
    ) -> None:
        rows = slice(preset.first_row, None)
        self.history, self.power_scale = y.rows(rows), preset.scale
        #: The user's bounds. A series that was never negative stays so.
        self.limits = max(limits[0], 0.0 if np.nanmin(y.values) >= 0 else -np.inf), limits[1]
        self.sizes, self._has_zeros = self.history.column, preset.occurrence is not None
        if self._has_zeros:
            self.sizes = np.where(self.sizes > 0, self.sizes, np.nan)
        z = preset.scale.forward(self.sizes, preset.scale.usual_power)
        series = replace(self.history, values=z[:, None])
        super().__init__(preset.sizes, series, x and x.rows(rows))
        self.passes, self.aliases = 1, _ALIASES
        numbers = preset.sizes.numbers
        if preset.scale.power is None:
            self.priors["power"] = LogitNormal.about(numbers["power"], numbers["power_log_sd"])

    def _without_outliers(self) -> Array:
        """A gap has none. Nor has a day that was declared a holiday, whose effect it would take."""
        index, excluded = self.frame.index, np.isnan(self.y)
        if (step_seconds(index) or np.inf) < _LONGEST_DAY:
            for term in self.specification.terms:
                if isinstance(term, Holidays):
                    excluded |= holiday_columns(term.calendar, index).any(axis=1)
        return excluded

    def observed_values(self) -> Array:
        return np.asarray(self.sizes[self.seen])

    def censoring(self) -> list[tuple[float, float]]:
        """The lower and the upper limit, each also on the scale, where it may be infinite."""
        return list(zip(self.limits, (self.family.lower, self.family.upper), strict=True))

    def power(self, variables: Variables) -> Any:
        """The power, with a last axis for the rows."""
        fixed = self.power_scale.power
        return np.asarray(variables["power"])[..., None] if fixed is None else fixed

    def in_own_units(self, z: Array, variables: Variables) -> Array:
        """Values on the scale over (draw, row), taken back and held within the limits."""
        return np.clip(self.power_scale.inverse(z, self.power(variables)), *self.limits)

    def simulate(
        self, variables: Variables, values: Mapping[str, Array], rng: np.random.Generator
    ) -> Array:
        shapes = self.shapes(variables, self.volatility(values))
        z = FAMILIES["normal"]().simulate(self.mean.total(variables, values), shapes, rng)
        return self.in_own_units(z, variables)

    @property
    def are_counts(self) -> bool:
        """Whether the series is of whole numbers with zeros. Its paths are whole too."""
        return self._has_zeros and not np.any(np.nan_to_num(self.sizes) % 1)

    def with_zeros(self, sizes: Array, occurs: Array) -> Array:
        """Values of the series, from their sizes and whether each is above zero."""
        return np.asarray(occurs * (np.maximum(sizes.round(), 1) if self.are_counts else sizes))

    def log_density(self, variables: Variables, values: Mapping[str, Array]) -> Array:
        sd = self.shapes(variables, self.volatility(values))["sd"]
        return self.log_likelihood(variables, self.mean.total(variables, values), sd)

    def log_likelihood(self, variables: Variables, mean: Array, sd: Array) -> Array:
        """Of each size in its own units, over (draw, observed row).

        On the scale, a size is normal with this `mean` and `sd`, which are over (draw, row).
        """
        scale, power, seen = self.power_scale, self.power(variables), self.seen
        # The family knows its bounds at the usual power, so the errors are taken there.
        errors, usual = scale.forward(self.sizes[seen], power) - mean[:, seen], self.y[seen]
        is_exact = (self.family.lower < usual) & (usual < self.family.upper)
        density = self.family.log_likelihood(usual, usual - errors, {"sd": sd[:, seen]})
        return density + is_exact * scale.log_slope(self.sizes[seen], power)


def occurrence_of(preset: Preset, y: Series, x: Series | None) -> Composition | None:
    """The model of whether the series is above zero, if the preset has one."""
    if preset.occurrence is None:
        return None
    rows = slice(preset.first_row, None)
    values = y.values[rows]
    occurs = replace(y.rows(rows), values=np.where(np.isnan(values), np.nan, values > 0))
    composition = Composition(preset.occurrence, occurs, x and x.rows(rows))
    composition.passes = 1
    return composition


def paths_of(
    composition: Composition, variables: Variables, frame: Frame, rng: np.random.Generator
) -> Array:
    """One simulated future for each draw, over (draw, future row)."""
    return composition.simulate(variables, composition.ahead(variables, frame, rng), rng)
