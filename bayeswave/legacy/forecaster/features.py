"""The forecaster's design: its seasonal harmonics, its causal Haar features, and their priors.

Every saved `BayesianForecastFit` needs this. The model's equations are in `sweep`.
"""

from functools import cache
from typing import Any

import numpy as np

from bayeswave.core.limits import check_memory
from bayeswave.core.typing import Array
from bayeswave.forecasting.smoothing import CONSTANTS as SMOOTHING
from bayeswave.legacy.forecaster.changes import Swings, season_ramps
from bayeswave.legacy.forecaster.sweep import GROUP_SHAPE, SWING_SHAPE, Data
from bayeswave.samplers.volatility import Knots
from bayeswave.time.series import interpolate
from bayeswave.wavelets.transforms import waveform

#: For each smoothing constant, how strongly z reverts to the mean of the longest Haar window.
REVERSION = np.r_[np.zeros(10), 0.08, 0.17, 0.3, 0.5, 0.15, 0.75, 1]
#: For each smoothing constant, its unnormalised prior probability.
SMOOTHING_PRIOR = np.r_[np.ones(9), 1.5, np.full(7, 0.1)]
# Fits saved without a changing slope use only this many of the constants, from the first.
_SAVED_CONSTANTS = 15
#: The most harmonics that a season has, and how many of them change over time.
HARMONICS, _CHANGING_HARMONICS = 14, 6
# The most levels of Haar details among the features. The coarsest then spans 32 rows.
_LEVELS = 5
#: The (shape, rate) of the inverse-gamma prior of the noise's variance. It has the weight of one
#: observation, with an sd of a tenth of a typical step.
NOISE_PRIOR = 0.5, 0.5 * 0.1**2
#: The noise's log sd is linear between this many knots.
KNOTS = 4
#: Each coarser level's weight has this share of the prior sd of the one before.
WEIGHT_DECAY = 0.5


def typical_step(values: Array) -> float:
    """The mean absolute step between observed rows, or 1 for a constant."""
    return float(np.mean(np.abs(np.diff(values[~np.isnan(values)])))) or 1.0


def harmonics(periods: tuple[float, ...]) -> tuple[Array, Array, Array]:
    """Each seasonal column's angular frequency, its phase, and its (period's index, harmonic).

    A frequency that several periods share goes to the first. The Nyquist frequency has no sine.
    """
    by_frequency: dict[float, tuple[int, int]] = {}
    for period_index, period in enumerate(periods):
        for harmonic in range(1, min(int(period / 2), HARMONICS) + 1):
            by_frequency.setdefault(round(harmonic / period, 12), (period_index, harmonic))
    columns = [
        (frequency, phase, *labels)
        for frequency, labels in by_frequency.items()
        for phase in ((0, np.pi / 2) if frequency < 0.5 else (0,))
    ]
    table = np.reshape(columns, (-1, 4))
    return 2 * np.pi * table[:, 0], table[:, 1], table[:, 2:].astype(np.int64)


def haar_taps(rows: int, periods: tuple[float, ...]) -> tuple[Array, Array, int]:
    """The lags in use, the features' weights over (feature, lag), and the number of Haar levels.

    The first features are the latest Haar details of z, one for each level. Each whole-number
    period s from 4 to half the rows adds two more: the step z[t - s] - z[t - s - 1], and the
    difference between z[t - s - 1] and the mean of the four values up to it.
    """
    levels = int(np.clip(rows.bit_length() - 1, 1, _LEVELS))
    seasons = [int(p) for p in periods if p == int(p) and 4 <= p <= rows / 2]
    lags = np.unique(
        np.r_[: 2**levels + 1, [season + k for season in seasons for k in range(5)]]
    ).astype(np.int64)
    details = np.zeros((levels, len(lags)))
    for level in range(1, levels + 1):
        details[level - 1, 1 : 2**level + 1] = _haar_detail(level)
    seasonal = [(lags == season) - (lags == season + 1) * 1.0 for season in seasons]
    seasonal += [
        (lags == season + 1) - ((lags > season) & (lags <= season + 4)) / 4 for season in seasons
    ]
    return lags, np.vstack([details, *seasonal]), levels


@cache
def _haar_detail(level: int) -> Array:
    return waveform(level, band=1, wavelet="haar").to_numpy()


def smoothing_weights(lags: Array, details: Array) -> Array:
    """The weights on the Haar `details` that approximate exponential smoothing, by least squares.

    They are over (smoothing constant, level), and include each constant's `REVERSION`.
    """
    in_window = np.abs(details).sum(axis=0) > 0
    decay = SMOOTHING[:, None] * (1 - SMOOTHING[:, None]) ** np.maximum(lags - 1, 0) * in_window
    step_weights = decay / decay.sum(axis=1, keepdims=True) - (lags == 1)
    return (
        step_weights @ details.T / np.sum(details**2, axis=1) * (1 - REVERSION[:, None])
        - REVERSION[:, None]
    )


class Design:
    """The arrays and the priors of the model of `y`, on the ``"raw"`` or the ``"log"`` scale.

    Attributes
    ----------
    origin, unit
        The model's values are (y or log y - origin) / unit. The origin is the first observed value,
        and the unit is by default the mean absolute step.
    spread
        A factor on the noise's sd for each phase.
    swings
        The changes of the slope. It is None if no `spread` is given, as for a fit without a `plan`,
        and then the seasons do not change either.
    changing
        For each period, the seasonal columns whose coefficients may change over time.
    data
        The series, the columns, the features and their priors.
    knots, noise_prior
        The knots of the noise's log sd; and the shape and rate of the first variance's prior,
        followed by the sd of the log sd's steps.
    """

    def __init__(
        self,
        y: Array,
        x: Array,
        periods: tuple[float, ...],
        priors: dict[str, Any],
        scale: str,
        spread: Array | None = None,
    ) -> None:
        self.swings = None if spread is None else Swings(len(y))
        self.spread = np.ones(1) if spread is None else spread
        self.log, self.y, self.periods = scale == "log", y, periods
        values, time = np.log(y) if self.log else y, np.arange(len(y))
        is_observed = ~np.isnan(values)
        self.origin = float(values[is_observed][0])
        self.unit = priors["scale"] or typical_step(values)
        self.x_centre = x.mean(axis=0)
        self.x_unit = np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), np.inf)
        self.frequency, self.phase, waves = harmonics(periods)
        self.changing = [
            np.flatnonzero((waves[:, 0] == period_index) & (waves[:, 1] <= _CHANGING_HARMONICS))
            for period_index in range(len(periods))
        ]
        check_memory(5 * len(y) * (5 * len(waves) + x.shape[1]), "The design", "Lower history")
        lags, taps, levels = haar_taps(len(y), periods)
        centres = np.zeros((len(SMOOTHING), len(taps)))
        centres[:, :levels] = smoothing_weights(lags, taps[:levels])
        smoothing_prior = SMOOTHING_PRIOR[: _SAVED_CONSTANTS if spread is None else None]
        # Effects come in groups, each with one variance. `sizes` holds each group's prior scale.
        groups = [
            "drift",
            *(f"season {period:g}" for period in periods),
            *["covariates"] * bool(x.shape[1]),
        ]
        sizes = [
            priors["drift"],
            *(priors["season"] * max(1, length / 12) for length in periods),
            priors["covariate"],
        ]
        sizes, shapes = sizes[: len(groups)], [GROUP_SHAPE] * len(groups)
        group = [0, *(waves[:, 0] + 1), *[len(groups) - 1] * x.shape[1]]
        relative_sd = [1.0, *waves[:, 1] ** -0.5, *[1.0] * x.shape[1]]
        if self.swings is not None:
            changes = {
                "slope change": (
                    priors["slope_change"],
                    np.ones(len(self.swings.columns(time[:1]))),
                )
            }
            for period, changing in zip(periods, self.changing, strict=True):
                orders = np.tile(waves[changing, 1], len(season_ramps(len(y), period, time[:1])))
                size = priors["season_change"] * max(1, period / 12)
                changes[f"change of season {period:g}"] = size, orders**-0.5
            for name, (size, sds) in changes.items():
                group, relative_sd = group + [len(groups)] * len(sds), [*relative_sd, *sds]
                groups, sizes, shapes = (
                    [*groups, name],
                    [*sizes, size],
                    [*shapes, SWING_SHAPE if name == "slope change" else GROUP_SHAPE],
                )
        decay = np.r_[WEIGHT_DECAY ** np.arange(levels), np.ones(len(taps) - levels)]
        self.data = Data(
            values=(interpolate(values) - self.origin) / self.unit,
            gaps=np.flatnonzero(~is_observed[1:]) + 1,
            columns=self.columns(time, time, x),
            group=np.array(group, dtype=np.int64),
            relative=np.array(relative_sd),
            group_rate=np.array(shapes) * np.array(sizes, dtype=float) ** 2,
            group_shape=np.array(shapes),
            spread=self.spread_at(time[1:]),
            lags=lags,
            taps=taps,
            centres=centres[: len(smoothing_prior)],
            log_odds=np.log(smoothing_prior / smoothing_prior.sum()),
            weight_sd=priors["weight_sd"] * decay,
        )
        self.knots = Knots.at(np.linspace(0, KNOTS - 1, len(y) - 1), KNOTS)
        self.noise_prior = *NOISE_PRIOR, float(priors["noise_drift"])
        self.coords: dict[str, Any] = {
            "row": time[1:][is_observed[1:]],
            "effect": np.arange(len(self.data.group)),
            "group": groups,
            "feature": [f"level {j + 1}" for j in range(levels)]
            + [f"seasonal {k}" for k in range(len(taps) - levels)],
            "noise_step": np.arange(KNOTS - 1),
            "gap": self.data.gaps,
        }

    def columns(self, time: Array, trend: Array, x: Array) -> Array:
        """The regression's columns over (effect, row): drift, harmonics, covariates, and changes.

        `trend` is the drift's column. It equals `time` within the history, and is damped after it.
        """
        waves = np.cos(self.frequency[:, None] * time - self.phase[:, None])
        parts = [trend, waves, ((x - self.x_centre) / self.x_unit).T]
        if self.swings is not None:
            parts.append(self.swings.columns(time))
            for period, changing in zip(self.periods, self.changing, strict=True):
                parts += [
                    ramp * waves[changing] for ramp in season_ramps(len(self.y), period, time)
                ]
        return np.ascontiguousarray(np.vstack(parts))

    def spread_at(self, time: Array) -> Array:
        """The factor on the noise's sd at these rows."""
        return self.spread[time % len(self.spread)]

    @property
    def observed(self) -> Array:
        """The observed rows after the first, on this scale."""
        return self.origin + self.unit * self.data.values[self.coords["row"]]

    @property
    def observed_name(self) -> str:
        """The observed variable's name."""
        return "log_y" if self.log else "y"
