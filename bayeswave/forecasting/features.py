"""The Bayesian forecaster's seasonal harmonics and causal Haar features."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from bayeswave.core.limits import check_memory
from bayeswave.core.series import Series, interpolate
from bayeswave.core.timeaxis import calendar_periods, periods_in
from bayeswave.core.typing import Array
from bayeswave.forecasting.sweep import GROUP_SHAPE, Data
from bayeswave.samplers.volatility import Knots
from bayeswave.wavelets.transforms import waveform

#: Smoothing constants, from a long mean to a random walk; each one's pull back to the mean of the
#: whole window; and their prior probabilities.
SMOOTHING = np.array([0.04, 0.08, 0.13, 0.2, 0.3, 0.4, 0.52, 0.66, 0.82, 1.0, 1, 1, 1, 1, 0.6])
REVERSION = np.r_[np.zeros(10), 0.08, 0.17, 0.3, 0.5, 0.15]
SMOOTHING_PRIOR = np.r_[np.ones(9), 1.5, np.full(5, 0.1)] / 11
_HARMONICS = 14
_LEVELS = 5
_LONGEST_PERIOD = 2100
#: The inverse-gamma prior on the noise's variance: worth one row, at a tenth of a typical step.
NOISE_PRIOR = 0.5, 0.5 * 0.1**2
#: The noise's log sd is linear between so many knots.
KNOTS = 4
#: Each coarser level's weight has this share of the prior sd of the one before.
WEIGHT_DECAY = 0.5


def choose_periods(period: float | Sequence[float] | None, y: Series) -> tuple[float, ...]:
    """The periods given, or those of the calendar that `y` covers 1.5 times."""
    usable = [p for p in calendar_periods(y.index) if p <= min(len(y) / 1.5, _LONGEST_PERIOD)]
    return tuple(usable) if period is None else periods_in(period)


def harmonics(periods: tuple[float, ...]) -> tuple[Array, Array, Array]:
    """Each seasonal column's angular frequency and phase, and its (period, order)."""
    found: dict[float, tuple[int, int]] = {}
    for g, period in enumerate(periods):
        for k in range(1, min(int(period / 2), _HARMONICS) + 1):
            found.setdefault(round(k / period, 12), (g, k))
    columns = [
        (f, phase, *at)
        for f, at in found.items()
        for phase in ((0, np.pi / 2) if f < 0.5 else (0,))
    ]
    table = np.reshape(columns, (-1, 4))
    return 2 * np.pi * table[:, 0], table[:, 1], table[:, 2:].astype(np.int64)


def haar_taps(rows: int, periods: tuple[float, ...]) -> tuple[Array, Array, int]:
    """The lags in use, the (feature, lag) taps, and how many of the features are Haar details.

    Each whole period adds the error that a short mean made one period ago.
    """
    levels = int(np.clip(rows.bit_length() - 1, 1, _LEVELS))
    seasons = [int(p) for p in periods if p == int(p) and 4 <= p <= rows / 2]
    lags = np.unique(np.r_[: 2**levels + 1, [s + k for s in seasons for k in range(5)]]).astype(
        np.int64
    )
    details = np.zeros((levels, len(lags)))
    for level in range(1, levels + 1):
        details[level - 1, 1 : 2**level + 1] = _haar_detail(level)
    seasonal = [(lags == s) - (lags == s + 1) * 1.0 for s in seasons]
    seasonal += [(lags == s + 1) - ((lags > s) & (lags <= s + 4)) / 4 for s in seasons]
    return lags, np.vstack([details, *seasonal]), levels


@cache
def _haar_detail(level: int) -> Array:
    return waveform(level, band=1, wavelet="haar").to_numpy()


def smoothing_weights(lags: Array, details: Array) -> Array:
    """(constant, level): the weights on the details that come nearest to exponential smoothing."""
    inside = np.abs(details).sum(axis=0) > 0
    decay = SMOOTHING[:, None] * (1 - SMOOTHING[:, None]) ** np.maximum(lags - 1, 0) * inside
    change = decay / decay.sum(axis=1, keepdims=True) - (lags == 1)
    return (
        change @ details.T / np.sum(details**2, axis=1) * (1 - REVERSION[:, None])
        - REVERSION[:, None]
    )


class Design:
    """A series on the ``"raw"`` or ``"log"`` scale, less its `origin` and in its typical step."""

    def __init__(
        self, y: Array, x: Array, periods: tuple[float, ...], priors: dict[str, Any], scale: str
    ) -> None:
        self.log, self.y, self.periods = scale == "log", y, periods
        values, time = np.log(y) if self.log else y, np.arange(len(y))
        seen = ~np.isnan(values)
        self.origin = float(values[0])
        self.unit = priors["scale"] or float(np.mean(np.abs(np.diff(values[seen])))) or 1.0
        self.x_centre = x.mean(axis=0)
        self.x_unit = np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), np.inf)
        self.frequency, self.phase, waves = harmonics(periods)
        check_memory(5 * len(y) * (len(waves) + x.shape[1]), "The design", "Lower history")
        lags, taps, levels = haar_taps(len(y), periods)
        centres = np.zeros((len(SMOOTHING), len(taps)))
        centres[:, :levels] = smoothing_weights(lags, taps[:levels])
        groups = [
            "drift",
            *(f"season {period:g}" for period in periods),
            *["covariates"] * bool(x.shape[1]),
        ]
        sizes = [
            priors["drift"],
            *(priors["season"] * max(1, p / 12) for p in periods),
            priors["covariate"],
        ]
        decay = np.r_[WEIGHT_DECAY ** np.arange(levels), np.ones(len(taps) - levels)]
        self.data = Data(
            values=(interpolate(values) - self.origin) / self.unit,
            gaps=np.flatnonzero(~seen),
            columns=self.columns(time, time, x),
            group=np.r_[0, waves[:, 0] + 1, np.full(x.shape[1], len(groups) - 1)].astype(np.int64),
            relative=np.r_[1.0, waves[:, 1] ** -0.5, np.ones(x.shape[1])],
            group_rate=GROUP_SHAPE * np.array(sizes[: len(groups)], dtype=float) ** 2,
            lags=lags,
            taps=taps,
            centres=centres,
            log_odds=np.log(SMOOTHING_PRIOR),
            weight_sd=priors["weight_sd"] * decay,
        )
        self.knots = Knots.at(np.linspace(0, KNOTS - 1, len(y) - 1), KNOTS)
        self.noise_prior = *NOISE_PRIOR, float(priors["noise_drift"])
        self.coords: dict[str, Any] = {
            "row": time[seen][1:],
            "effect": np.arange(len(self.data.group)),
            "group": groups,
            "feature": [f"level {j + 1}" for j in range(levels)]
            + [f"seasonal {k}" for k in range(len(taps) - levels)],
            "noise_step": np.arange(KNOTS - 1),
            "gap": self.data.gaps,
        }

    def columns(self, time: Array, trend: Array, x: Array) -> Array:
        """(effect, row): the trend, the harmonics and the covariates."""
        waves = np.cos(self.frequency[:, None] * time - self.phase[:, None])
        return np.ascontiguousarray(
            np.vstack([trend, waves, ((x - self.x_centre) / self.x_unit).T])
        )

    @property
    def observed(self) -> Array:
        """The observed rows after the first, on this scale."""
        return self.origin + self.unit * self.data.values[self.coords["row"]]

    @property
    def observed_name(self) -> str:
        """The observed variable's name."""
        return "log_y" if self.log else "y"
