"""A forecaster's two additive models, bound to its data.

A series that is never negative but sometimes zero has a hurdle model::

    y[t] = occurs[t] * size[t]
    occurs[t] ~ Bernoulli(inverse logit of a sum of terms)
    BoxCox(size[t]) = another sum of terms + normal noise

For any other series the sizes are simply its values, and there is no model of their occurrence.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bayeswave.additive.composition import Composition
from bayeswave.core.typing import Array
from bayeswave.families import FAMILIES
from bayeswave.forecasting.preset import Preset
from bayeswave.forecasting.zeros import are_whole, occurrences, positive_values
from bayeswave.samplers.priors import LogitNormal
from bayeswave.terms import Holidays
from bayeswave.terms.alias import Alias
from bayeswave.terms.component import Variables
from bayeswave.terms.context import Frame
from bayeswave.time.axis import step_seconds
from bayeswave.time.holidays import holiday_columns
from bayeswave.time.series import Series

# Rows that are closer than two days on average are days, working days or parts of days.
_MAX_DAILY_STEP_SECONDS = 2 * 86400
# The documented name under which the ``pm.Model`` holds a variable of the terms. The exponent 2
# means that it holds a variance in place of an sd.
_ALIASES = {
    "sigma": Alias("noise_variance", 2),
    "drift_effect": Alias("effects"),
    "drift_sd": Alias("effect_variance", 2),
    "memory_share_at_2": Alias("weights"),
    "noise_wander_effect": Alias("noise_steps"),
}


class SizeComposition(Composition):
    """The additive model of the sizes, on their Box-Cox scale.

    A learned Box-Cox power is one of the family's variables, under the name ``"power"``.

    Attributes
    ----------
    history
        The rows of the series that the fit learns from, including any zeros.
    sizes
        The history's values in the units of the data. If zeros have their own model, they are NaN.
    y
        The sizes on the Box-Cox scale, at its reference power.
    power_scale
        The transformation from `sizes` to `y`.
    limits
        The lower and upper limit of a forecast. They are the user's bounds, except that the lower
        one is at least zero for a series that was never negative.
    """

    def __init__(
        self, preset: Preset, y: Series, x: Series | None, limits: tuple[float, float]
    ) -> None:
        rows = slice(preset.first_row, None)
        self.history = y.rows(rows)
        self.power_scale = preset.scale
        lower, upper = limits
        if np.nanmin(y.values) >= 0:
            lower = max(lower, 0.0)
        self.limits = lower, upper
        self._has_zeros = preset.occurrence is not None
        self.sizes = self.history.column
        if self._has_zeros:
            self.sizes = positive_values(self.sizes)

        z = preset.scale.forward(self.sizes, preset.scale.reference_power)
        transformed = replace(self.history, values=z[:, None])
        super().__init__(preset.sizes, transformed, None if x is None else x.rows(rows))
        self.passes = 1
        self.aliases = _ALIASES
        if preset.scale.power is None:
            numbers = preset.sizes.numbers
            self.priors["power"] = LogitNormal.about(numbers["power"], numbers["power_log_sd"])

    def _without_outliers(self) -> Array:
        """Whether each row is barred from being an outlier.

        Gaps are barred. In daily or finer rows so are the declared holidays, because an outlier
        there would be confounded with the holiday's effect.
        """
        index = self.frame.index
        is_barred = np.isnan(self.y)
        if (step_seconds(index) or np.inf) < _MAX_DAILY_STEP_SECONDS:
            for term in self.specification.terms:
                if isinstance(term, Holidays):
                    is_barred |= holiday_columns(term.calendar, index).any(axis=1)
        return is_barred

    def observed_values(self) -> Array:
        return np.asarray(self.sizes[self.observed_rows])

    def censoring_bounds(self) -> tuple[float | None, float | None]:
        """The lower and upper bound that censor the sizes, in the units of the data, or None."""
        lower, upper = self.limits
        return (
            lower if np.isfinite(self.family.lower) else None,
            upper if np.isfinite(self.family.upper) else None,
        )

    def power(self, variables: Variables) -> Any:
        """The Box-Cox power: a number if it is fixed, and otherwise its draws over (draw, 1)."""
        if self.power_scale.power is not None:
            return self.power_scale.power
        return np.asarray(variables["power"])[..., None]

    def to_data_units(self, z: Array, variables: Variables) -> Array:
        """Back-transform Box-Cox values over (draw, row), and clip them to the limits."""
        return np.clip(self.power_scale.inverse(z, self.power(variables)), *self.limits)

    def simulate(
        self, variables: Variables, values: Mapping[str, Array], rng: np.random.Generator
    ) -> Array:
        # The family's own bounds hold only at the reference power, so the noise is drawn without
        # them, and the limits are applied after the back-transformation.
        shapes = self.shapes(variables, self.volatility(values))
        z = FAMILIES["normal"]().simulate(self.mean.total(variables, values), shapes, rng)
        return self.to_data_units(z, variables)

    @property
    def are_counts(self) -> bool:
        """Whether the series consists of whole numbers and has zeros. Its paths are then whole."""
        return self._has_zeros and are_whole(self.sizes)

    def with_zeros(self, sizes: Array, occurs: Array) -> Array:
        """Combine simulated sizes with indicators of a value above zero, as in the hurdle model."""
        if self.are_counts:
            sizes = np.maximum(sizes.round(), 1)
        return np.asarray(occurs * sizes)

    def log_density(self, variables: Variables, values: Mapping[str, Array]) -> Array:
        sd = self.shapes(variables, self.volatility(values))["sd"]
        return self.log_likelihood(variables, self.mean.total(variables, values), sd)

    def log_likelihood(self, variables: Variables, mean: Array, sd: Array) -> Array:
        """The log density of each size in the units of the data, over (draw, observed row).

        On the Box-Cox scale the sizes are normal with this `mean` and `sd`, both over (draw, row).
        A size on a bound is censored, and gets the log probability of the tail beyond the bound.
        """
        scale = self.power_scale
        power = self.power(variables)
        sizes = self.sizes[self.observed_rows]
        errors = scale.forward(sizes, power) - mean[:, self.observed_rows]
        # The family recognises a censored row by its value at the reference power. So it is given
        # those values, with means that leave the errors as they are at each draw's own power.
        reference = self.y[self.observed_rows]
        shapes = {"sd": sd[:, self.observed_rows]}
        log_density = self.family.log_likelihood(reference, reference - errors, shapes)
        is_uncensored = (self.family.lower < reference) & (reference < self.family.upper)
        return log_density + np.where(is_uncensored, scale.log_jacobian(sizes, power), 0.0)


def occurrence_composition(preset: Preset, y: Series, x: Series | None) -> Composition | None:
    """The Bernoulli model of whether each row is above zero, or None if the preset has none."""
    if preset.occurrence is None:
        return None
    rows = slice(preset.first_row, None)
    occurs = replace(y.rows(rows), values=occurrences(y.values[rows]))
    composition = Composition(preset.occurrence, occurs, None if x is None else x.rows(rows))
    composition.passes = 1
    return composition


def simulate_paths(
    composition: Composition, variables: Variables, frame: Frame, rng: np.random.Generator
) -> Array:
    """Simulate one future path for each draw, over (draw, future row of the frame)."""
    term_values = composition.simulate_ahead(variables, frame, rng)
    return composition.simulate(variables, term_values, rng)
