"""The sweep of a forecaster's sizes: that of any additive model, and steps of its scale."""

from collections.abc import Mapping
from typing import Any, cast

import numpy as np

from bayeswave.additive.chain import Chain
from bayeswave.additive.sweep import Sweeper
from bayeswave.core.typing import Array
from bayeswave.forecasting.composition import SizeComposition
from bayeswave.forecasting.steps import ordinary_wander
from bayeswave.samplers import observation_scale
from bayeswave.samplers.metropolis import Normal
from bayeswave.samplers.tabulated import Tables
from bayeswave.terms.changed_priors import Change
from bayeswave.terms.drift import DriftComponent
from bayeswave.terms.tuning import Phase
from bayeswave.time.series import interpolate

# The Metropolis steps of a sweep, for each of the filter's numbers.
_STEPS_EACH = 1.0
# A season with so many cycles cannot bend to one outlier. So it changes from the first sweep,
# before events can take its new peaks for their own.
_MANY_CYCLES = 7
# A season with fewer cycles could bend to a whole shock. So it is held for as long as the level is.
_FEW_CYCLES = 3


class ForecastSweeper(Sweeper):
    """The sweep of a `SizeComposition`, which also moves its power."""

    composition: SizeComposition

    def __init__(self, composition: SizeComposition, changes: Mapping[str, Change] = {}) -> None:
        super().__init__(composition, changes)
        noise = self.scale.layout
        information = np.square(noise.columns.values) @ self.observed
        # A step of 2.4 posterior sds is best, and a log sd has an information of about one a row.
        widths = 2.4 / np.sqrt(noise.scale_prior.base_sd**-2 + information)
        self._noise_size = observation_scale.NoiseSize(noise.columns, widths)
        self._power = self._compiled_power()
        longest = max(composition.mean.season_rows().values(), default=1)
        self._cycles = composition.frame.rows / longest

    def sweep(self, chain: Chain, phase: Phase, rng: np.random.Generator) -> None:
        if self._cycles >= _MANY_CYCLES:
            phase = phase._replace(changing=True)
        elif self._cycles < _FEW_CYCLES:
            phase = phase._replace(changing=phase.bending)
        super().sweep(chain, phase, rng)

    def _compiled_power(self) -> observation_scale.Power:
        """A season's growth and the drift can stand in for the power."""
        scale, layout = self.composition.power_scale, self.mean.layout
        table = Tables.none(1).with_table(0, self._table_of("power"))
        if scale.power is not None:
            none = np.zeros(0, int)
            return observation_scale.Power(np.zeros(0), 0.0, 1.0, 0.0, 1.0, table, none)
        is_chosen = layout.columns.factor % 2 == 1
        if (drift := self.composition.mean.find(DriftComponent)) is not None:
            is_chosen[layout.coefficients.places[drift.coefficients[0].name]] = True
        prior: Any = self.composition.priors["power"]
        logs = interpolate(scale.logs(self.composition.sizes))
        unit, chosen = scale.centre / scale.unit, np.flatnonzero(is_chosen)
        log_sum = float(logs[self.observed].sum() - logs[self.censored].sum())
        return observation_scale.Power(
            logs, log_sum, unit, float(prior.mu), float(prior.sigma), table, chosen
        )

    def values_for(self, chain: Chain) -> Array:
        if "power" not in chain.shapes:
            return self.y.copy()
        power = chain.shapes["power"]
        return np.asarray(self._power.unit / power * np.expm1(power * self._power.logs))

    def _sweep_with_noise(self, chain: Chain, phase: Phase, rng: np.random.Generator) -> None:
        y, rows = self.completed(chain, rng), self.noise.plain_rows(chain)
        if phase.noise:
            of_power, prior = self._power, cast(Normal, self.shape_priors.get("power"))
            if prior is not None:
                of_power = of_power._replace(mean=float(prior.mu), sd=float(prior.sigma))
            power, chain.shape_width = observation_scale.move(
                self._noise_size, of_power, chain.shapes.get("power", 1.0), chain.shape_width,
                self.mean.terms, chain.mean, chain.scale.regression, chain.mean_tuning.room, rows,
                y, phase.rate, rng,
            )  # fmt: skip
            if "power" in chain.shapes:
                chain.shapes["power"] = power
            chain.scale.total[:] = chain.scale.regression.factors[0]
        phase = phase._replace(steps_each=_STEPS_EACH)
        self.mean.move(chain.mean, y, rows, chain.mean_tuning, phase, rng)
        chain.working = y + chain.offset, rows
        if not phase.bending:
            self._stiffen(chain, y)

    def _stiffen(self, chain: Chain, y: Array) -> None:
        """While a chain starts, keep its level from bending to a shock that events should explain.

        The trend's sds are held to the medians of their priors. The memory may wander as fast as
        the series ordinarily does. Held any tighter, it would leave that wandering to dozens of
        false events, which a chain takes hundreds of sweeps to shed.
        """
        priors: dict[str, Any] = self.mean.priors
        trend_sds = getattr(self.composition.mean.trend, "sds", {}).values()
        limits = {name: priors[name].mu for name in trend_sds}
        if "memory_sd" in priors:
            factors = chain.mean.regression.factors
            unexplained = (y - np.sum(factors[0::2] * factors[1::2], axis=0))[self.observed]
            wander = max(ordinary_wander(unexplained), np.exp(priors["memory_sd"].mu))
            limits["memory_sd"] = np.log(wander)
        most = [np.inf if name in self.changes else limits.get(name, np.inf) for name in priors]
        np.minimum(chain.mean.free, most, out=chain.mean.free)
