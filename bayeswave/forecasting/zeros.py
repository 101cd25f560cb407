"""The additive model of whether a series is above zero, and its sweep."""

import math
from typing import Any

import numpy as np

from bayeswave.additive.chain import Chain
from bayeswave.additive.composition import Composition
from bayeswave.additive.specification import Specification
from bayeswave.additive.sweep import Sweeper
from bayeswave.core.typing import Array
from bayeswave.families import FAMILIES
from bayeswave.forecasting.settings import ForecastSettings
from bayeswave.forecasting.user_terms import known_causes, with_users_terms
from bayeswave.samplers.gaussian_sweep import Point
from bayeswave.samplers.state_space import LEVEL
from bayeswave.terms import (
    Events,
    Memory,
    Season,
    Trend,
)
from bayeswave.terms.context import Frame
from bayeswave.terms.season import WHOLE_MONTH
from bayeswave.terms.term import Sum
from bayeswave.terms.tuning import Phase

# A zero can be all but certain, so the typical log odds of one may lie this far from the history's.
_INTERCEPT_SD = 10.0
# A launch or a closure takes the log odds of a zero from one side to the other.
_EVENT = 15.0
# Beforehand, about one history in twenty has one.
_SHIFTS = 0.05
# Runs of zeros, such as calms, are left to the memory. They need shocks of a unit or two.
_SHOCK = 0.7
# Opening hours hardly change, and zeros would say little about how they do.
_SEASON = {"degrees": 1.0, "change": 0.1, "growth_sd": 0.03}
# The steps of a sweep that stretch the log odds of a zero, and the sd of the log of their factor.
_STRETCHES, _STRETCH_SD = 2, 0.2
# A surrogate anchored within these log odds is the logistic likelihood itself, and so fits wherever
# the stretches go. One anchored farther out fits only there, and can refuse every later proposal.
_FARTHEST_ANCHOR = 3.0


def occurrence_model(
    estimator: ForecastSettings, frame: Frame, occurs: Array, seasons: list[Season]
) -> Specification:
    """The additive model of whether the series is above zero."""
    family = FAMILIES["bernoulli"]()
    preset = [Trend(), *known_causes(estimator, seasons), Events(kinds=["shift"])]
    named = with_users_terms([*preset, Memory(levels=1)], estimator, frame)
    terms = Sum(tuple(term._settled(frame, family.on_link(occurs)) for term in named))
    mean, spread = family.centre_and_spread(occurs[~np.isnan(occurs)])
    numbers = {"mean": mean, "spread": spread, "step": spread, "resolution": spread}
    numbers |= {"events_size": _EVENT, "events_rate_rows": float(frame.rows)}
    numbers |= {"intercept_sd": _INTERCEPT_SD, "events_shift_rate_count": _SHIFTS}
    numbers |= {"memory_sd": _SHOCK} | WHOLE_MONTH
    for name in (term.name for term in terms if isinstance(term, Season)):
        numbers |= {f"{name}_{key}": value for key, value in _SEASON.items()}
    return Specification(terms, Sum(()), "bernoulli", (None, None), False, numbers)


class OccurrenceSweeper(Sweeper):
    """The sweep of the model of the zeros, which also stretches its log odds.

    Where the seasons or the covariates tell every zero, the log odds may be of any great size. The
    other moves would take thousands of sweeps to get there.
    """

    def __init__(self, composition: Composition) -> None:
        super().__init__(composition)
        layout = self.mean.layout
        self._is_size = layout.scales.gather({k: k.endswith("_size") for k in layout.scales.places})
        self._is_shape = layout.columns.factor % 2 == 0
        self._follows_size = self._is_size @ layout.scale_prior.loadings > 0

    def _sweep_with_link(self, chain: Chain, phase: Phase, rng: np.random.Generator) -> None:
        tuning = chain.mean_tuning
        tuning.offset, place = _FARTHEST_ANCHOR, tuning.anchor.place
        np.clip(place, -_FARTHEST_ANCHOR, _FARTHEST_ANCHOR, out=place)
        super()._sweep_with_link(chain, phase, rng)
        for _ in range(_STRETCHES):
            self._stretch(chain.mean, _STRETCH_SD * rng.lognormal() * rng.standard_normal(), rng)

    def _stretch(self, point: Point, step: float, rng: np.random.Generator) -> None:
        """A Metropolis step that multiplies the intercept and the regression by exp(step).

        Each season's size is multiplied too, which leaves its coefficients' prior as it was.
        """
        state, prior, factor = point.regression, self.mean.layout.scale_prior, math.exp(step)
        first: Any = self.composition.mean.intercept
        intercept = first.mu + point.shocks[LEVEL, 0]
        change = (factor - 1) * (intercept + np.sum(state.factors[0::2] * state.factors[1::2], 0))
        before, after = self.log_likelihood(point.total + np.outer([0, 1], change), {}).sum(axis=1)
        alone = (state.coefficients / state.sd)[self._is_shape & ~self._follows_size]
        sizes = ((state.log_scales - prior.mean + step / 2) / prior.sd**2) @ self._is_size
        log_ratio = after - before + step * (1 + np.count_nonzero(alone) - sizes)
        log_ratio -= (factor**2 - 1) * (alone @ alone) / 2
        log_ratio += first.log_density(factor * intercept) - first.log_density(intercept)
        if log_ratio > -rng.standard_exponential():
            state.coefficients[self._is_shape] *= factor
            state.factors[0::2] *= factor
            state.sd[self._follows_size] *= factor
            state.log_scales[:] += step * self._is_size
            point.shocks[LEVEL, 0] += (factor - 1) * intercept
            point.paths[LEVEL] += (factor - 1) * intercept
            point.total[:] += change
