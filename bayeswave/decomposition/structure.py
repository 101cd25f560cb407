"""The parts of a series with a known period: which seasons it has, and the priors of all parts."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from bayeswave.core.errors import InputError
from bayeswave.core.priors import numbers_in
from bayeswave.core.series import Series, interpolate
from bayeswave.core.storage import storable
from bayeswave.core.timeaxis import calendar_periods, periods_in
from bayeswave.core.typing import Array
from bayeswave.decomposition.settings import DecompositionSettings
from bayeswave.samplers.dither import dithered
from bayeswave.samplers.row_noise import RowNoise, fine_knots
from bayeswave.samplers.seasons import Season, resolution_for
from bayeswave.samplers.trend import Trend
from bayeswave.samplers.volatility import Knots
from bayeswave.spectra.periods import Lines, own_harmonics
from bayeswave.wavelets.thresholds import robust_sd

# The trend may hold all the power at cycles of so many periods, and ever less at shorter ones.
# STL's default window passes about the same.
_SHORTEST_TREND = 1.5
# The noise's prior is centred well below the series' roughness, which holds part of the trend.
_NOISE_SHARE = 0.1
# Without any noise the parts could not trade places, and chains would stick. So a series that is
# smoother than this share of its sd is firmly taken to have that much.
_LEAST_NOISE = 0.003
# The scale of the log noise's steps from knot to knot, and a typical jump in sds of the noise.
_NOISE_DRIFT, _JUMP = 0.2, 5.0
# The trend and the noise take as long to sample as so many harmonics.
_TREND_COST = 30


def given_periods(estimator: DecompositionSettings, y: Series) -> tuple[float, ...]:
    """Those of the setting, each of which the data must cover twice."""
    periods = () if estimator.period is None else periods_in(estimator.period)
    if periods and (span := _span(y)) < 2 * periods[-1]:
        raise InputError(
            f"period={periods[-1]:g} needs two whole cycles, but y covers {span} rows. Give a "
            "longer series, or leave that period out."
        )
    return periods


def choose_periods(estimator: DecompositionSettings, y: Series, values: Array) -> tuple[float, ...]:
    """The setting's; or the calendar's that show in the data; or the data's own.

    Failing all three it is the calendar's shortest, whose season will be found to be small.
    """
    if estimator.period is not None:
        return given_periods(estimator, y)
    by_scalogram = (
        estimator.split is not None or estimator.peaks or estimator.split_rule == "energy"
    )
    if by_scalogram or not y.spread[0]:
        return ()
    calendar = [period for period in calendar_periods(y.index) if _span(y) >= 2 * period]
    lines = Lines(values)
    shown: list[float] = []
    for period in calendar:
        if lines.shows(period, shown):
            shown.append(period)
    if not calendar and lines.innovation_sd < _LEAST_NOISE * np.nanstd(values):
        return ()  # there is no noise for a season to be lost in, and the scalogram splits it well
    return tuple(shown) or lines.periods() or tuple(calendar[:1])


def _span(y: Series) -> int:
    return int(np.ptp(np.flatnonzero(~np.isnan(y.column)))) + 1


@storable
@dataclass(frozen=True, eq=False)
class Structure:
    """All that is settled before sampling. `values` are on the working scale, with gaps."""

    values: Array
    periods: tuple[float, ...]
    harmonics: list[Array]
    resolutions: list[int]
    priors: dict[str, float]
    changing: bool
    correlated: bool

    @classmethod
    def of(
        cls, estimator: DecompositionSettings, values: Array, periods: tuple[float, ...]
    ) -> "Structure":
        """With priors in the data's own units."""
        lines, seen = Lines(values), values[~np.isnan(values)]
        periods = tuple(p for i, p in enumerate(periods) if len(own_harmonics(p, periods[:i])))
        spread = float(seen.std()) if np.ptp(seen) > 0 else 1e-9 * (abs(float(seen[0])) or 1.0)
        roughness = max(lines.innovation_sd, _LEAST_NOISE * spread)
        exact = roughness > lines.innovation_sd
        smooth = moving_average(interpolate(values), periods[-1])
        priors = {
            "mean": float(seen.mean()),
            "mean_sd": 3 * spread,
            "noise_scale": roughness if exact else _NOISE_SHARE * roughness,
            "noise_rows": float(len(seen)) if exact else 1.0,
            "noise_drift": _NOISE_DRIFT,
            "slab_scale": _JUMP,
            "roughness": roughness,
            "remainder_sd": max(lines.sd_above(1 / (_SHORTEST_TREND * periods[-1])), roughness),
            "season_scale": max(float(np.nanstd(values - smooth)), roughness),
            "most_curvature": _most_curvature(lines, smooth, periods[-1], roughness),
        }
        return cls(
            values if exact else dithered(values),
            periods,
            [lines.harmonics(period, periods[:i]) for i, period in enumerate(periods)],
            [resolution_for(len(values), period) for period in periods],
            priors | numbers_in(estimator.priors),
            changing=estimator.noise in ("auto", "changing") and not exact,
            correlated=estimator.noise in ("auto", "correlated") and not exact,
        )

    @property
    def seen(self) -> Array:
        """The rows that have a value."""
        return np.flatnonzero(~np.isnan(self.values))

    @property
    def cost(self) -> int:
        """That of a row in a sweep, in harmonics."""
        return sum(map(len, self.harmonics)) + _TREND_COST

    def trend(self) -> Trend:
        """The trend's prior. At first it may climb by its whole spread within a period."""
        priors = self.priors
        return Trend(
            spans=np.ones(len(self.values) - 1),
            level=priors["mean"],
            level_sd=priors["mean_sd"],
            slope_sd=priors["mean_sd"] / 3 / self.periods[-1],
            most_curvature=priors["most_curvature"],
            damped=False,
            jump_size=priors["slab_scale"] * priors["remainder_sd"],
        )

    def seasons(self) -> list[Season]:
        """Each season's prior. The shortest is named season, and the next season2."""
        parts = zip(self.periods, self.harmonics, self.resolutions, strict=True)
        scale = self.priors["season_scale"] / 2
        return [
            Season(f"season{i + 1 if i else ''}", len(self.values), *part, scale)
            for i, part in enumerate(parts)
        ]

    def noise(self) -> RowNoise:
        """The noise's prior. Its heavy tails take the outliers."""
        seen, shape = self.seen, self.priors["noise_rows"] / 2
        count = fine_knots(len(seen)) if self.changing else 1
        return RowNoise(
            Knots.at(seen / (len(self.values) - 1) * (count - 1), count),
            (shape, shape * self.priors["noise_scale"] ** 2),
            float(self.priors["noise_drift"]),
            heavy_tails=True,
            lags=np.diff(seen, prepend=-1) if self.correlated else None,
        )


def moving_average(values: Array, period: float) -> Array:
    """Over one period, which takes a steady season out."""
    return ndimage.uniform_filter1d(values, round(period), mode="reflect")


def _most_curvature(lines: Lines, smooth: Array, period: float, roughness: float) -> float:
    """The sd of a slope's step whose spectrum, variance / frequency^4, reaches the series' own.

    A series without noise has no background. There the bends of its moving average set the limit.
    """
    frequency, lag = 1 / (_SHORTEST_TREND * period), round(period)
    by_spectrum = np.sqrt(max(lines.background(frequency), roughness**2))
    bends = (smooth[2 * lag :] - 2 * smooth[lag:-lag] + smooth[: -2 * lag])[lag // 2 : -lag // 2]
    by_bends = robust_sd(bends) / np.sqrt(2 / 3 * lag**3) if len(bends) else 0.0
    return float(max(by_spectrum * (2 * np.pi * frequency) ** 2, by_bends))
