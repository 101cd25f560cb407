"""The sweep of a forecaster's sizes: that of any additive model, and steps of its scale."""

from typing import Any

import numpy as np

from bayeswave.additive.chain import Chain
from bayeswave.additive.sweep import Sweeper
from bayeswave.core.series import interpolate
from bayeswave.core.typing import Array
from bayeswave.forecasting.composition import SizeComposition
from bayeswave.samplers import observation_scale
from bayeswave.terms.drift import DriftComponent
from bayeswave.terms.tuning import Phase

# The Metropolis steps of a sweep, for each of the filter's numbers.
_STEPS_EACH = 1.0
# A season with so many cycles cannot bend to one outlier. So it changes from the first sweep,
# before events can take its new peaks for their own.
_MANY_CYCLES = 7


class ForecastSweeper(Sweeper):
    """The sweep of a `SizeComposition`, which also moves its power."""

    composition: SizeComposition

    def __init__(self, composition: SizeComposition) -> None:
        super().__init__(composition)
        noise = self.scale.layout
        information = np.square(noise.columns.values) @ self.observed
        # A step of 2.4 posterior sds is best, and a log sd has an information of about one a row.
        widths = 2.4 / np.sqrt(noise.scale_prior.base_sd**-2 + information)
        self._noise_size = observation_scale.NoiseSize(noise.columns, widths)
        self._power = self._compiled_power()
        # At first the level is kept from wandering, so that events get to explain a shock.
        wanders = [*getattr(composition.mean.trend, "sds", {}).values(), "memory_sd"]
        priors: dict[str, Any] = self.mean.priors
        self._stiff = np.array([own.mu if k in wanders else np.inf for k, own in priors.items()])
        longest = max(composition.mean.season_rows().values(), default=0)
        self._has_many_cycles = composition.frame.rows >= _MANY_CYCLES * longest

    def sweep(self, chain: Chain, phase: Phase, rng: np.random.Generator) -> None:
        super().sweep(chain, phase._replace(changing=phase.changing or self._has_many_cycles), rng)

    def _compiled_power(self) -> observation_scale.Power:
        """A season's growth and the drift can stand in for the power."""
        scale, layout = self.composition.power_scale, self.mean.layout
        if scale.power is not None:
            return observation_scale.Power(np.zeros(0), 0.0, 1.0, 0.0, 1.0, np.zeros(0, int))
        is_chosen = layout.columns.factor % 2 == 1
        if (drift := self.composition.mean.find(DriftComponent)) is not None:
            is_chosen[layout.coefficients.places[drift.coefficients[0].name]] = True
        prior: Any = self.composition.priors["power"]
        logs = interpolate(scale.logs(self.composition.sizes))
        unit, chosen = scale.centre / scale.unit, np.flatnonzero(is_chosen)
        log_sum = float(logs[self.observed].sum() - logs[self.censored].sum())
        return observation_scale.Power(
            logs, log_sum, unit, float(prior.mu), float(prior.sigma), chosen
        )

    def values_for(self, chain: Chain) -> Array:
        if "power" not in chain.shapes:
            return self.y.copy()
        power = chain.shapes["power"]
        return np.asarray(self._power.unit / power * np.expm1(power * self._power.logs))

    def _sweep_with_noise(self, chain: Chain, phase: Phase, rng: np.random.Generator) -> None:
        y, rows = self.completed(chain, rng), self.noise.plain_rows(chain)
        if phase.noise:
            power, chain.shape_width = observation_scale.move(
                self._noise_size, self._power, chain.shapes.get("power", 1.0), chain.shape_width,
                self.mean.terms, chain.mean, chain.scale.regression, chain.mean_tuning.room, rows,
                y, phase.rate, rng,
            )  # fmt: skip
            if "power" in chain.shapes:
                chain.shapes["power"] = power
            chain.scale.total[:] = chain.scale.regression.factors[0]
        phase = phase._replace(steps_each=_STEPS_EACH)
        self.mean.move(chain.mean, y, rows, chain.mean_tuning, phase, rng)
        if not phase.bending:
            np.minimum(chain.mean.free, self._stiff, out=chain.mean.free)
