"""The causal mode of a shrinkage, whose value at each time uses no later row."""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import xarray as xr
from scipy import stats

from bayeswave.core.errors import CheckWarning, InputError, warn
from bayeswave.core.results import KeepDraws, result, tails, time_coordinate
from bayeswave.core.sampling import Sampling
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.shrinkage.causal_filter import CYCLE, LEVEL, PARTNER, SLOPE, Bank, Filtered, run_bank
from bayeswave.shrinkage.checks import check_oscillations
from bayeswave.shrinkage.fit import ShrinkageFit
from bayeswave.shrinkage.packets import largest_noise_sd
from bayeswave.shrinkage.settings import ShrinkageSettings
from bayeswave.shrinkage.sites import positions_of
from bayeswave.time.series import Series

# The variances of a step, in units of the noise's. The filters then remember from one row to all.
_LEVEL_VARIANCES = (0.0, 0.1, 1.0, 10.0)
_SLOPE_VARIANCES = (0.0, 1e-5, 1e-3, 0.03, 1.0)
_JUMP_CHANCES = (0.0003, 0.01)
# Further filters have a cycle at one of so many frequencies, with one of these variances of its
# shocks. It keeps this share of its size at a step. Their trends are slow.
_FREQUENCIES, _CYCLE_VARIANCES, _DAMPING = 40, (0.1, 3.0), 0.99
_SLOW_TREND = (0.01, 1e-5)
# The first level is as good as unknown. The first slope is about the noise's sd.
_FIRST_VARIANCES = (1e6, 1.0)
# A changing noise is measured on about the last 30 rows.
_KEPT = {"white": [1.0], "changing": [0.97], "auto": [1.0, 0.97]}
# Student-t noise with four degrees of freedom has about this share of outliers.
_OUTLIER_CHANCE = 0.02
# Student-t has an sd only with more than two degrees of freedom.
_LEAST_FREEDOM = 2.5
# Once it has so many, the noise may be at most so many times the one that packets find.
_SETTLED_FREEDOM, _MOST_NOISE = 20.0, 2.0


@storable
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class CausalShrinkageFit(ShrinkageFit):
    """A `Shrinkage` with ``causal=True``. At each row the signal is about Student-t.

    Its `scale` and `freedom`, and the `noise_sd`, are over the rows.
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
            Over `time`. The band is NaN at first, until three rows have told the noise's size.
        """
        _refuse_draws(keep_draws)
        time, rows = self.y.index, np.arange(len(self.y))
        if at is not None:
            time, positions = positions_of(at, time, regular=True)
            rows = np.floor(positions.round(9)).astype(int)
        mean, scale, freedom = self.estimate[rows], self.scale[rows], self._known_freedom[rows]
        ends = (mean + scale * stats.t.ppf(p, freedom) for p in tails(prob))
        return self._answer(time, mean, (scale * np.sqrt(freedom / (freedom - 2)), *ends), prob)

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
        freedom = self._known_freedom
        ends = (self.noise_sd * np.sqrt(freedom / stats.chi2.isf(p, freedom)) for p in tails(prob))
        spread = (self.noise_sd / np.sqrt(2 * freedom), *ends)
        estimate = np.where(np.isnan(freedom), np.nan, self.noise_sd)
        return self._answer(self.y.index, estimate, spread, prob)

    @property
    def _known_freedom(self) -> Array:
        """NaN where there is too little for the signal to have an sd."""
        return np.where(self.freedom > _LEAST_FREEDOM, self.freedom, np.nan)

    def _answer(self, time: Any, estimate: Array, spread: Any, prob: float) -> xr.Dataset:
        coords = {"time": time_coordinate(time)}
        units, gaps = self.y.units, np.isnan(spread[0])
        return result(["time"], coords, estimate, spread, prob=prob, units=units, gaps=gaps)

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


def _bank(estimator: ShrinkageSettings) -> Bank:
    """No filter can tell a spike from an outlier as it comes. So only "student" has outliers."""
    frequencies = np.pi * (np.arange(_FREQUENCIES) + 0.5) / _FREQUENCIES
    plain = product(_LEVEL_VARIANCES, _SLOPE_VARIANCES, _JUMP_CHANCES, [0.0], [0.0])
    cycling = product(*zip(_SLOW_TREND), _JUMP_CHANCES[:1], _CYCLE_VARIANCES, frequencies)
    filters = [(*own, kept) for own in (*plain, *cycling) for kept in _KEPT[estimator.noise]]
    level, slope, jumps, cycle, frequency, kept = np.array(filters).T.copy()

    transition = np.tile(np.eye(4), (len(filters), 1, 1))
    transition[:, LEVEL, SLOPE] = 1.0
    transition[:, CYCLE, CYCLE] = transition[:, PARTNER, PARTNER] = _DAMPING * np.cos(frequency)
    transition[:, CYCLE, PARTNER] = _DAMPING * np.sin(frequency)
    transition[:, PARTNER, CYCLE] = -_DAMPING * np.sin(frequency)
    shocks = np.column_stack([level, slope, cycle, cycle])
    first = shocks / (1 - _DAMPING**2)
    first[:, [LEVEL, SLOPE]] = _FIRST_VARIANCES
    outliers = np.full(len(filters), _OUTLIER_CHANCE * (estimator.family == "student"))
    return Bank(transition, shocks, first, jumps, outliers, kept)


def _warn_of_lost_oscillations(values: Array, noise_sd: Array) -> None:
    """Packets of the whole series can tell a noise that is far smaller than the filters found."""
    limit = largest_noise_sd(values)
    is_larger = len(noise_sd) > 0 and np.median(noise_sd) > _MOST_NOISE * limit > 0
    if is_larger and not check_oscillations(values, limit).ok:
        warn(
            "The series has several tones or chirps at once. A causal fit follows only one, and "
            "takes the others for noise.",
            CheckWarning,
        )


def fit_causal(estimator: ShrinkageSettings, y: Series, sampling: Sampling) -> CausalShrinkageFit:
    """Run the filters from the first observed row. Before it, all is NaN."""
    y.require_squarable()
    first, found = int(np.argmax(~np.isnan(y.column))), np.full((4, len(y)), np.nan)
    start = y.column[first]  # a large offset then costs no precision
    run_bank(y.column[first:] - start, _bank(estimator), Filtered(*(own[first:] for own in found)))
    mean, scale, noise, freedom = found
    _warn_of_lost_oscillations(y.column[~np.isnan(y.column)], noise[freedom > _SETTLED_FREEDOM])
    return CausalShrinkageFit(
        estimator=estimator, sampling=sampling, y=y, estimate=start + mean, scale=scale,
        freedom=freedom, noise_sd=noise,
    )  # fmt: skip
