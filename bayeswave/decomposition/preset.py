"""The terms of a decomposition with a period, and their priors."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import ndimage

from bayeswave.additive import AdditiveModel, presets
from bayeswave.additive.composition import Composition
from bayeswave.additive.specification import Specification
from bayeswave.core.priors import numbers_in
from bayeswave.core.typing import Array
from bayeswave.decomposition.settings import DecompositionSettings
from bayeswave.seasonality.spectral_lines import SpectralLines
from bayeswave.terms import Events, Season
from bayeswave.terms.alias import Alias
from bayeswave.terms.component import ARRAYS, Variables
from bayeswave.terms.context import Frame
from bayeswave.terms.cycles import by_calendar
from bayeswave.terms.events import EventsComponent
from bayeswave.terms.season import SeasonComponent
from bayeswave.time.series import Series, interpolate
from bayeswave.wavelets.thresholds import robust_sd

# The trend may hold all the power at cycles of so many periods, and ever less at shorter ones.
# STL's default window passes about the same.
_SHORTEST_TREND = 1.5
# The prior of the rates of outliers and episodes is worth so many records. It leaves moderate ones
# to the noise's heavy tails. That of shifts is worth half a record, which expects half a shift.
_RECORDS_AN_EVENT = 10
# The sd of the log odds of the memory's persistence. A long memory could take the business cycle
# from the trend. This leaves it 0.1 to 0.7, and more only on strong evidence.
_PERSISTENCE_LOG_ODDS_SD = 0.6
#: Keys of `priors` that are numbers, each with the key of the terms' that it sets.
_NUMBERS = {"mean": "mean", "mean_sd": "intercept_sd"}


def specify(
    estimator: DecompositionSettings, y: Series, periods: tuple[float, ...]
) -> Specification:
    """The additive model of `y`, which is after any logarithm."""
    terms = presets.SPLINE + Events()
    for number, period in enumerate(periods, 1):
        terms += Season(by_calendar(period, y.index), name=f"season{number if number > 1 else ''}")
    if estimator.noise in ("auto", "correlated"):
        terms += presets.MEMORY
    scale = presets.changing_scale(len(y)) if estimator.noise in ("auto", "changing") else None
    specification = Specification.of(AdditiveModel(terms, family="student", scale=scale), y, None)

    given, numbers = numbers_in(estimator.priors), dict(specification.numbers)
    numbers["spline_fading"] = float(presets.LASTING * len(y))
    numbers["spline_most_slope_sd"] = _most_slope_sd(y.column, periods[-1], numbers["step"])
    numbers["memory_persistence"] = presets.PERSISTENCE
    numbers["memory_persistence_log_sd"] = _PERSISTENCE_LOG_ODDS_SD
    numbers["events_rate_rows"] = float(_RECORDS_AN_EVENT * len(y))
    numbers["events_shift_rate_rows"] = len(y) / 2
    numbers["events_size_log_sd"] = presets.EVENT_SIZE_LOG_SD
    # At first the trend may climb by its whole spread within a period.
    numbers["spline_first_slope_sd"] = numbers["spread"] / periods[-1]
    numbers |= {theirs: given[ours] for ours, theirs in _NUMBERS.items() if ours in given}
    if "slab_scale" in given:
        numbers["events_size"] = given["slab_scale"] * numbers["step"]
    return replace(specification, numbers=numbers | presets.noise_numbers(given))


def _most_slope_sd(values: Array, period: float, step: float) -> float:
    """The sd of a slope's step whose spectrum, variance / frequency^4, reaches the series' own.

    A series without noise has no background. There the bends of its moving average set the limit.
    """
    frequency, lag = 1 / (_SHORTEST_TREND * period), round(period)
    by_spectrum = np.sqrt(max(SpectralLines(values).background(frequency), step**2))
    smooth = ndimage.uniform_filter1d(interpolate(values), lag, mode="reflect")
    bends = (smooth[2 * lag :] - 2 * smooth[lag:-lag] + smooth[: -2 * lag])[lag // 2 : -lag // 2]
    by_bends = robust_sd(bends) / np.sqrt(2 / 3 * lag**3) if len(bends) else 0.0
    return float(max(by_spectrum * (2 * np.pi * frequency) ** 2, by_bends))


class SeasonalComposition(Composition):
    """Shifts and episodes go with the trend. Outliers and the memory go with the noise."""

    def __init__(self, specification: Specification, y: Series) -> None:
        super().__init__(specification, y, None)
        self.seasons = [own for own in self.components if isinstance(own, SeasonComponent)]
        events = self.mean.find(EventsComponent)
        assert events is not None
        self.events = events
        self.aliases = dict(presets.ALIASES)
        for name in (season.name for season in self.seasons):
            self.aliases[f"{name}_size"] = Alias(f"{name}_log_size", 0)
            self.aliases[f"{name}_growth_sd"] = Alias(f"{name}_log_growth", 0)
        self.prior_keys = presets.NOISE_KEYS | presets.EVENT_KEYS

    def values(
        self, variables: Variables, frame: Frame | None = None, ops: Any = ARRAYS
    ) -> dict[str, Any]:
        found = super().values(variables, frame, ops)
        return found | {"outliers": variables[self.events.effect][..., 0, :]}

    def recorded_names(self) -> list[str]:
        return [*super().recorded_names(), "outliers"]

    def ahead(
        self, variables: Variables, frame: Frame, rng: np.random.Generator
    ) -> dict[str, Array]:
        events, is_outlier = self.events, np.array(self.events.kinds) == "outlier"
        found = super().ahead(
            {**variables, events.rate: variables[events.rate] * ~is_outlier}, frame, rng
        )
        alone = {
            events.rate: variables[events.rate] * is_outlier,
            events.effect: 0 * variables[events.effect],
        }
        found["outliers"] = events.ahead({**variables, **alone}, frame, np.ones(1), rng)
        return found | {"events": found["events"] + found["outliers"]}

    def summaries(self, recorded: Mapping[str, Any]) -> dict[str, Any]:
        trend = recorded["spline"] + recorded["events"] - recorded["outliers"]
        seasonal = sum(recorded[season.name] for season in self.seasons)
        mean = trend.mean(axis=-1)
        return {"trend": trend, "seasonal": seasonal, "signal": trend + seasonal, "mean": mean}

    def trend_and_season(self, variables: Variables, offset: Array) -> tuple[Array, Array]:
        """The trend plus an offset, and the season: as in `summaries`, but in less memory."""
        trend = self.component("spline", variables, self.one("spline", variables)) + offset
        trend += self.events.values(variables, self.frame)
        trend -= variables[self.events.effect][:, 0]
        seasons: Any = sum(season.values(variables, self.frame) for season in self.seasons)
        return trend, seasons

    def identified(self, variables: Variables, values: Mapping[str, Array]) -> dict[str, Array]:
        """The white noise and the memory can trade places, but answers hold only their sum."""
        found, volatility = super().identified(variables, values), self.volatility(values)
        size = self.innovation_sd(variables)[..., None] * volatility
        return {
            "trend": found["spline"] + found["events"],
            "seasonal": sum(found[season.name] for season in self.seasons),
            "noise": np.exp(np.log(size).mean(axis=-1, keepdims=True)),
        }

    def innovation_sd(self, variables: Variables) -> Array:
        """The typical size of the noise given its own past: that of an AR(1) plus white noise."""
        white = variables["sigma"] ** 2 + self.rounding**2
        carry, shock = (variables.get(f"memory_{name}", 0.0) for name in ("persistence", "sd"))
        total = 1 + carry**2 + shock**2 / white
        scale = np.sqrt(white * (total + np.sqrt(total**2 - 4 * carry**2)) / 2)
        return np.asarray(scale * np.exp(1 / variables["freedom"]))
