"""The sweeps of a forecaster's two models. Each adds Metropolis steps to the general sweep.

For the sizes, they update the Box-Cox power and the noise's sd. For the occurrences, they rescale
the log odds.
"""

import math
from collections.abc import Mapping
from typing import Any, cast

import numpy as np

from bayeswave.additive.chain import AdditiveChain
from bayeswave.additive.composition import Composition
from bayeswave.additive.sweep import Sweeper
from bayeswave.core.typing import Array
from bayeswave.forecasting.composition import SizeComposition
from bayeswave.forecasting.steps import random_walk_sd
from bayeswave.samplers import observation_scale
from bayeswave.samplers.gaussian_sweep import Point
from bayeswave.samplers.priors import Normal
from bayeswave.samplers.state_space import LEVEL
from bayeswave.samplers.tabulated import PriorTables
from bayeswave.terms.changed_priors import Change
from bayeswave.terms.drift import DriftComponent
from bayeswave.terms.tuning import Phase
from bayeswave.time.series import interpolate

# The Metropolis steps in a sweep for each parameter of the state space model.
_STEPS_PER_PARAMETER = 1.0
# A random-walk proposal for one normal variable is most efficient at this many posterior sds.
_PROPOSAL_SDS = 2.4
# A season with this many cycles cannot fit a single outlier by changing. So it may change from the
# first sweep of the warm-up, before events can absorb the peaks that have grown.
_MANY_CYCLES = 7
# A season with fewer cycles than this could fit a whole shock by changing. So in the warm-up it is
# kept steady for as long as the level's sds are capped.
_FEW_CYCLES = 3

# The steps in a sweep that rescale the log odds of the occurrences.
_RESCALING_STEPS = 2
# The typical sd of the log of the factor that such a step proposes.
_RESCALING_LOG_SD = 0.2
# A surrogate likelihood that is anchored within these log odds is the logistic likelihood itself,
# so it stays accurate after any rescaling. One anchored farther out is accurate only near its
# anchor, and can cause every later proposal to be rejected.
_MAX_ANCHOR = 3.0


def _regression_total(factors: Array) -> Array:
    """The sum of the regression terms at each row.

    Each term is a product of two consecutive `factors`: its shape, and one plus its growth.
    """
    return np.sum(factors[0::2] * factors[1::2], axis=0)


class ForecastSweeper(Sweeper):
    """The sweep of the sizes' model, with steps in the Box-Cox power and in the noise's sd."""

    composition: SizeComposition

    def __init__(self, composition: SizeComposition, changes: Mapping[str, Change] = {}) -> None:
        super().__init__(composition, changes)
        self._noise_step = self._set_up_noise_step()
        self._power_step = self._set_up_power_step()
        longest_period = max(composition.mean.season_rows().values(), default=1)
        self._cycles = composition.frame.rows / longest_period

    def _set_up_noise_step(self) -> observation_scale.VolatilityDesign:
        """The design of the noise's log sd, with a proposal sd for each of its coefficients."""
        layout = self.scale.layout
        # Each observed row has a Fisher information of the order of one about its log sd.
        information = np.square(layout.columns.values) @ self.observed
        precision = layout.scale_prior.base_sd**-2 + information
        return observation_scale.VolatilityDesign(
            layout.columns, _PROPOSAL_SDS / np.sqrt(precision)
        )

    def _set_up_power_step(self) -> observation_scale.BoxCoxModel:
        """What the compiled step of the Box-Cox power needs: the data's logs, and the prior."""
        scale = self.composition.power_scale
        user_prior = PriorTables.none(1).with_table(0, self._changed_prior_table("power"))
        if scale.power is not None:
            # An empty array of logs tells the compiled step that the power is fixed.
            no_columns = np.zeros(0, int)
            return observation_scale.BoxCoxModel(
                np.zeros(0), 0.0, 1.0, 0.0, 1.0, user_prior, no_columns
            )
        prior: Any = self.composition.priors["power"]
        logs = interpolate(scale.log_relative(self.composition.sizes))
        # The log Jacobian is the power times this sum, plus a constant. Censored rows have none.
        log_sum = float(logs[self.observed].sum() - logs[self.censored].sum())
        return observation_scale.BoxCoxModel(
            logs,
            log_sum,
            scale.centre / scale.unit,
            float(prior.mu),
            float(prior.sigma),
            user_prior,
            self._columns_confounded_with_power(),
        )

    def _columns_confounded_with_power(self) -> Array:
        """The columns of the seasons' growth and of the drift.

        A change of power can be offset by these, so the power's step integrates them out.
        """
        layout = self.mean.layout
        is_confounded = layout.columns.factor % 2 == 1  # The odd factors are the terms' growth.
        drift = self.composition.mean.find(DriftComponent)
        if drift is not None:
            is_confounded[layout.coefficients.places[drift.coefficients[0].name]] = True
        return np.flatnonzero(is_confounded)

    def sweep(self, chain: AdditiveChain, phase: Phase, rng: np.random.Generator) -> None:
        """Update every variable. In the warm-up, the number of cycles says when seasons change."""
        if self._cycles >= _MANY_CYCLES:
            phase = phase._replace(seasons_change=True)
        elif self._cycles < _FEW_CYCLES:
            phase = phase._replace(seasons_change=phase.trend_is_free)
        super().sweep(chain, phase, rng)

    def values_for(self, chain: AdditiveChain) -> Array:
        """The sizes on the Box-Cox scale, at the chain's present power."""
        if "power" not in chain.shapes:
            return self.y.copy()
        power = chain.shapes["power"]
        return np.asarray(self._power_step.unit / power * np.expm1(power * self._power_step.logs))

    def _sweep_with_noise(
        self, chain: AdditiveChain, phase: Phase, rng: np.random.Generator
    ) -> None:
        """Draw any censored values, then update the noise's sd and the power, then the terms."""
        z = self.impute_censored(chain, rng)
        rows = self.noise.unweighted_rows(chain)
        if phase.noise:
            self._update_noise_and_power(chain, z, rows, phase.rate, rng)
        phase = phase._replace(steps_per_parameter=_STEPS_PER_PARAMETER)
        self.mean.move(chain.mean, z, rows, chain.mean_tuning, phase, rng)
        chain.working_response = z + chain.offset, rows
        if not phase.trend_is_free:
            self._cap_level_sds(chain, z)

    def _update_noise_and_power(
        self,
        chain: AdditiveChain,
        z: Array,
        rows: Any,
        adaptation_rate: float,
        rng: np.random.Generator,
    ) -> None:
        """Metropolis steps in the noise's sd and any learned power, with the level integrated out.

        The values `z` and the volatility of `rows` are updated in place to match.
        """
        power_step = self._power_step
        # In a panel the power's prior is pooled among the series, and changes between sweeps.
        prior = cast(Normal | None, self.shape_priors.get("power"))
        if prior is not None:
            power_step = power_step._replace(mean=float(prior.mu), sd=float(prior.sigma))
        power, chain.shape_step_sd = observation_scale.move_volatility_and_power(
            self._noise_step,
            power_step,
            chain.shapes.get("power", 1.0),
            chain.shape_step_sd,
            self.mean.terms,
            chain.mean,
            chain.scale.regression,
            chain.mean_tuning.workspace,
            rows,
            z,
            adaptation_rate,
            rng,
        )
        if "power" in chain.shapes:
            chain.shapes["power"] = power
        chain.scale.total[:] = chain.scale.regression.factors[0]

    def _cap_level_sds(self, chain: AdditiveChain, z: Array) -> None:
        """Early in the warm-up, cap the level's sds so that events, not the level, fit the shocks.

        The trend's sds are capped at their prior medians. The memory's sd is capped at the larger
        of its prior median and a robust estimate of the series' random-walk sd. Under a tighter cap
        dozens of false events would fit the ordinary movement of the level, and a chain takes
        hundreds of sweeps to remove them. A variable whose prior the user changed has no cap.
        """
        priors: dict[str, Any] = self.mean.priors
        trend_sds = getattr(self.composition.mean.trend, "sds", {}).values()
        log_caps = {name: priors[name].mu for name in trend_sds}
        if "memory_sd" in priors:
            residuals = (z - _regression_total(chain.mean.regression.factors))[self.observed]
            prior_median = np.exp(priors["memory_sd"].mu)
            log_caps["memory_sd"] = np.log(max(random_walk_sd(residuals), prior_median))
        caps = [np.inf if name in self.changes else log_caps.get(name, np.inf) for name in priors]
        np.minimum(chain.mean.free, caps, out=chain.mean.free)


class OccurrenceSweeper(Sweeper):
    """The sweep of the Bernoulli model, with steps that rescale the log odds.

    If the seasons or the covariates predict every zero, the data are separated, and the posterior
    reaches to very large log odds. The other steps would take thousands of sweeps to get there.
    """

    def __init__(self, composition: Composition) -> None:
        super().__init__(composition)
        layout = self.mean.layout
        # Over the regression's log scales: whether each is a term's overall size.
        self._is_size = layout.scales.gather(
            {name: name.endswith("_size") for name in layout.scales.places}
        )
        # Over the coefficients: whether each belongs to a term's shape, and not to its growth.
        self._is_shape = layout.columns.factor % 2 == 0
        # Over the coefficients: whether the prior sd of each is proportional to such a size.
        self._scales_with_size = self._is_size @ layout.scale_prior.loadings > 0

    def _sweep_with_link(
        self, chain: AdditiveChain, phase: Phase, rng: np.random.Generator
    ) -> None:
        """Keep the surrogate logistic, make the usual sweep, and then rescale the log odds."""
        tuning = chain.mean_tuning
        tuning.offset_limit = _MAX_ANCHOR
        np.clip(tuning.anchor.place, -_MAX_ANCHOR, _MAX_ANCHOR, out=tuning.anchor.place)
        super()._sweep_with_link(chain, phase, rng)
        for _ in range(_RESCALING_STEPS):
            log_factor = _RESCALING_LOG_SD * rng.lognormal() * rng.standard_normal()
            self._rescale(chain.mean, log_factor, rng)

    def _rescale(self, point: Point, log_factor: float, rng: np.random.Generator) -> None:
        """A Metropolis step that multiplies the intercept and the regression by exp(log_factor).

        Each season's size is multiplied too. For its coefficients, the prior ratio and the Jacobian
        then cancel. The other coefficients, whose prior sds stay fixed, contribute both.
        """
        factor = math.exp(log_factor)
        regression = point.regression
        intercept_prior: Any = self.composition.mean.intercept
        intercept = intercept_prior.mu + point.shocks[LEVEL, 0]
        change = (factor - 1) * (intercept + _regression_total(regression.factors))
        predictors = np.array([point.total, point.total + change])
        current, proposed = self.log_likelihood(predictors, {}).sum(axis=1)

        has_fixed_sd = self._is_shape & ~self._scales_with_size
        standardised = (regression.coefficients / regression.sd)[has_fixed_sd]
        # The Jacobian has one factor for the intercept, and one for each of these that is in use.
        dimension = 1 + np.count_nonzero(standardised)
        # The normal log prior of the log sizes falls by log_factor times this slope.
        scale_prior = self.mean.layout.scale_prior
        midpoints = regression.log_scales - scale_prior.mean + log_factor / 2
        size_prior_slope = (midpoints / scale_prior.sd**2) @ self._is_size
        log_prior = intercept_prior.log_density

        log_ratio = proposed - current + log_factor * (dimension - size_prior_slope)
        log_ratio -= (factor**2 - 1) * (standardised @ standardised) / 2
        log_ratio += log_prior(factor * intercept) - log_prior(intercept)
        if log_ratio > -rng.standard_exponential():
            regression.coefficients[self._is_shape] *= factor
            regression.factors[0::2] *= factor
            regression.sd[self._scales_with_size] *= factor
            regression.log_scales[:] += log_factor * self._is_size
            point.shocks[LEVEL, 0] += (factor - 1) * intercept
            point.paths[LEVEL] += (factor - 1) * intercept
            point.total[:] += change
