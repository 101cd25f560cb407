"""The causal mode of a shrinkage, whose value at each time uses no later row.

It runs the bank of Kalman filters in `causal_filter.py` over a fixed grid of their parameters.
"""

from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import stats

from bayeswave.core.errors import CheckWarning, InputError, warn
from bayeswave.core.results import KeepDraws, interval_levels, result, time_coordinate
from bayeswave.core.sampling import Sampling
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.shrinkage.causal_filter import (
    CYCLE,
    LEVEL,
    PARTNER,
    SLOPE,
    STATE_SIZE,
    FilteredSignal,
    KalmanBank,
    run_bank,
)
from bayeswave.shrinkage.checks import check_oscillations
from bayeswave.shrinkage.fit import ShrinkageFit
from bayeswave.shrinkage.packets import largest_noise_sd
from bayeswave.shrinkage.settings import ShrinkageSettings
from bayeswave.shrinkage.sites import positions_of
from bayeswave.time.series import Series

# All variances below are in units of the noise's.

# The filters without a cycle take every combination of the next three. Their memories then range
# from one row to the whole series. These are the variances of the level's shocks.
_LEVEL_VARIANCES = (0.0, 0.1, 1.0, 10.0)
# The variances of the slope's shocks.
_SLOPE_VARIANCES = (0.0, 1e-5, 1e-3, 0.03, 1.0)
# The probabilities of a jump at a row.
_JUMP_PROBABILITIES = (0.0003, 0.01)

# The other filters have a cycle, at one of this many evenly spaced frequencies.
_FREQUENCIES = 40
# The variances of a cycle's shocks.
_CYCLE_VARIANCES = (0.1, 3.0)
# The share of its amplitude that a cycle keeps from one row to the next.
_DAMPING = 0.99
# The variance of the level's shocks beside a cycle, where the trend is slow.
_SLOW_LEVEL_VARIANCE = 0.01
# The variance of the slope's shocks beside a cycle.
_SLOW_SLOPE_VARIANCE = 1e-5

# The first level has a diffuse prior.
_FIRST_LEVEL_VARIANCE = 1e6
# The first slope is about as large as the noise sd.
_FIRST_SLOPE_VARIANCE = 1.0
# The noise's discount factors, by setting. With 0.97 it is estimated from about the last 30 rows.
_NOISE_DISCOUNTS = {"white": [1.0], "changing": [0.97], "auto": [1.0, 0.97]}
# Student-t noise with four degrees of freedom has about this share of outliers.
_OUTLIER_PROBABILITY = 0.02

# A band needs more degrees of freedom than this, since a Student-t with two or fewer has no sd.
_MIN_FREEDOM = 2.5
# The filters' noise sd is checked only where it rests on more degrees of freedom than this.
_MIN_CHECKED_FREEDOM = 20.0
# It is suspect if it exceeds the bound from packets by this factor.
_MAX_NOISE_RATIO = 2.0


@storable
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class CausalShrinkageFit(ShrinkageFit):
    """A `Shrinkage` fitted with ``causal=True``.

    Given the rows up to each time, the signal there is approximately Student-t about `estimate`.

    Attributes
    ----------
    scale, freedom
        The scale and the degrees of freedom of that Student-t, at each row.
    noise_sd
        The estimate of the noise's sd at each row.
    """

    scale: Array
    freedom: Array
    noise_sd: Array

    def signal(
        self, at: Any = None, *, prob: float = 0.9, keep_draws: KeepDraws = False
    ) -> xr.Dataset:
        """The series without its noise, as it was known at each time.

        Parameters
        ----------
        at
            Times within the series. Each gets the value of the last row that is not later.
        prob, keep_draws

        Returns
        -------
        xarray.Dataset
            Over `time`. The band is NaN at first, until the noise's sd rests on three rows.
        """
        _refuse_draws(keep_draws)
        if at is None:
            time = self.y.index
            rows = np.arange(len(self.y))
        else:
            time, positions = positions_of(at, self.y.index, regular=True)
            rows = np.floor(positions.round(9)).astype(int)
        mean, scale, freedom = self.estimate[rows], self.scale[rows], self._usable_freedom[rows]
        sd = scale * np.sqrt(freedom / (freedom - 2))
        lower, upper = (mean + scale * stats.t.ppf(p, freedom) for p in interval_levels(prob))
        return self._result(time, mean, sd, lower, upper, prob)

    def noise(self, *, prob: float = 0.9, keep_draws: KeepDraws = False) -> xr.Dataset:
        """The noise's sd, as it was known at each time.

        Parameters
        ----------
        prob, keep_draws

        Returns
        -------
        xarray.Dataset
            `estimate`, `sd`, `lower` and `upper`, over `time`.
        """
        _refuse_draws(keep_draws)
        freedom = self._usable_freedom
        estimate = np.where(np.isnan(freedom), np.nan, self.noise_sd)
        # The posterior of the noise variance is a scaled inverse chi-square.
        sd = self.noise_sd / np.sqrt(2 * freedom)
        lower, upper = (
            self.noise_sd * np.sqrt(freedom / stats.chi2.isf(p, freedom))
            for p in interval_levels(prob)
        )
        return self._result(self.y.index, estimate, sd, lower, upper, prob)

    @property
    def _usable_freedom(self) -> Array:
        """The degrees of freedom, with NaN where there are too few for the signal to have an sd."""
        return np.where(self.freedom > _MIN_FREEDOM, self.freedom, np.nan)

    def _result(
        self, time: Any, estimate: Array, sd: Array, lower: Array, upper: Array, prob: float
    ) -> xr.Dataset:
        """Label an answer over time, which may be NaN wherever its `sd` is."""
        coords = {"time": time_coordinate(time)}
        band = sd, lower, upper
        return result(
            ["time"], coords, estimate, band, prob=prob, units=self.y.units, gaps=np.isnan(sd)
        )

    def _findings(self) -> list[str]:
        return ["Each value uses only its own row and earlier ones."]

    def _method_facts(self) -> dict[str, Any]:
        return {"noise sd at the end": float(self.noise_sd[-1])}


def _refuse_draws(keep_draws: KeepDraws) -> None:
    if keep_draws:
        raise InputError(
            "A causal fit has no joint draws, since each time has a posterior of its own. Leave "
            "out keep_draws."
        )


class _SignalModel(NamedTuple):
    """The parameters of one filter's signal. Without a cycle, its variance is zero."""

    level_variance: float
    slope_variance: float
    jump_probability: float
    cycle_variance: float = 0.0
    frequency: float = 0.0


def _signal_models() -> list[_SignalModel]:
    """The grid of trends without a cycle, and then that of cycles on a slow trend."""
    trends = product(_LEVEL_VARIANCES, _SLOPE_VARIANCES, _JUMP_PROBABILITIES)
    models = [_SignalModel(level, slope, jump) for level, slope, jump in trends]
    slow_trend = _SignalModel(_SLOW_LEVEL_VARIANCE, _SLOW_SLOPE_VARIANCE, min(_JUMP_PROBABILITIES))
    frequencies = np.pi * (np.arange(_FREQUENCIES) + 0.5) / _FREQUENCIES
    for variance, frequency in product(_CYCLE_VARIANCES, frequencies):
        models.append(slow_trend._replace(cycle_variance=variance, frequency=frequency))
    return models


def _bank_for(estimator: ShrinkageSettings) -> KalmanBank:
    """One filter for each combination of a signal model and a discount of the noise."""
    discounts = _NOISE_DISCOUNTS[estimator.noise]
    table = np.array([(*model, discount) for model in _signal_models() for discount in discounts])
    level, slope, jump_probability, cycle, frequency, noise_discount = table.T.copy()

    transition = np.tile(np.eye(STATE_SIZE), (len(table), 1, 1))
    transition[:, LEVEL, SLOPE] = 1.0
    transition[:, CYCLE, CYCLE] = transition[:, PARTNER, PARTNER] = _DAMPING * np.cos(frequency)
    transition[:, CYCLE, PARTNER] = _DAMPING * np.sin(frequency)
    transition[:, PARTNER, CYCLE] = -_DAMPING * np.sin(frequency)
    shock_variances = np.column_stack([level, slope, cycle, cycle])
    initial_variances = shock_variances / (1 - _DAMPING**2)  # a cycle starts out stationary
    initial_variances[:, LEVEL] = _FIRST_LEVEL_VARIANCE
    initial_variances[:, SLOPE] = _FIRST_SLOPE_VARIANCE
    # A filter cannot tell a spike of the signal from an outlier when it arrives. So outliers are
    # allowed only if the user asks for Student-t noise.
    outlier = _OUTLIER_PROBABILITY if estimator.family == "student" else 0.0
    return KalmanBank(
        transition,
        shock_variances,
        initial_variances,
        jump_probability,
        np.full(len(table), outlier),
        noise_discount,
    )


def _warn_of_lost_oscillations(values: Array, noise_sd: Array) -> None:
    """Warn if the series has oscillations, and packets find far less noise than the filters did."""
    bound = largest_noise_sd(values)
    is_too_large = (
        len(noise_sd) > 0 and bound > 0 and np.median(noise_sd) > _MAX_NOISE_RATIO * bound
    )
    if is_too_large and not check_oscillations(values, bound).ok:
        warn(
            "The series has several tones or chirps at once. A causal fit follows only one, and "
            "takes the others for noise.",
            CheckWarning,
        )


def fit_causal(estimator: ShrinkageSettings, y: Series, sampling: Sampling) -> CausalShrinkageFit:
    """Run the filters from the first observed row. All answers before that row are NaN."""
    y.require_squarable()
    is_observed = ~np.isnan(y.column)
    first = int(np.argmax(is_observed))
    origin = y.column[first]  # subtracting it keeps a large offset from costing precision
    filtered = FilteredSignal(*np.full((4, len(y)), np.nan))
    from_first = FilteredSignal(*(values[first:] for values in filtered))
    run_bank(y.column[first:] - origin, _bank_for(estimator), from_first)
    checked_sd = filtered.noise_sd[filtered.freedom > _MIN_CHECKED_FREEDOM]
    _warn_of_lost_oscillations(y.column[is_observed], checked_sd)
    return CausalShrinkageFit(
        estimator=estimator,
        sampling=sampling,
        y=y,
        estimate=origin + filtered.mean,
        scale=filtered.scale,
        freedom=filtered.freedom,
        noise_sd=filtered.noise_sd,
    )
