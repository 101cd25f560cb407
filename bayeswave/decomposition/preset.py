"""The additive model of a decomposition with a period: its terms, and their priors.

    y[t] = smoothing spline + Events + a Season for each period + Memory + Student-t noise

The noise's scale may change over time. The trend that is reported is the spline plus the shifts and
episodes. The noise that is reported includes the outliers and the memory.
"""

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
from bayeswave.samplers.event_prior import OUTLIER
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

# The spline may explain all of the series' power at cycles this many times the longest period, and
# ever less at shorter cycles. The default trend window of STL passes about the same.
_SHORTEST_TREND_IN_PERIODS = 1.5
# The prior of the rates of outliers and episodes counts for this many times the series' rows. It
# keeps those rates low, which leaves moderate outliers to the noise's heavy tails.
_EVENT_PRIOR_LENGTHS = 10
# The prior of the rate of shifts counts for this share of the rows, and expects half a shift.
_SHIFT_PRIOR_LENGTHS = 0.5
# The prior sd of the log odds of the memory's persistence. A long memory could take the business
# cycle from the trend, so this keeps the persistence from 0.1 to 0.7 unless the evidence is strong.
_PERSISTENCE_LOG_ODDS_SD = 0.6
# The hyperparameter of the terms that each of these keys of the user's `priors` sets.
_HYPERPARAMETER_OF_KEY = {"mean": "mean", "mean_sd": "intercept_sd"}


def seasonal_specification(
    estimator: DecompositionSettings, y: Series, periods: tuple[float, ...]
) -> Specification:
    """The terms and priors for `y`, whose values are after any logarithm."""
    terms = presets.SPLINE + Events()
    for number, period in enumerate(periods, 1):
        name = "season" if number == 1 else f"season{number}"
        terms += Season(by_calendar(period, y.index), name=name)
    if estimator.noise in ("auto", "correlated"):
        terms += presets.MEMORY
    scale = presets.changing_scale(len(y)) if estimator.noise in ("auto", "changing") else None
    specification = Specification.of(AdditiveModel(terms, family="student", scale=scale), y, None)
    numbers = _numbers(specification.numbers, numbers_in(estimator.priors), y, periods[-1])
    return replace(specification, numbers=numbers)


def _numbers(
    defaults: Mapping[str, float], user_priors: Mapping[str, float], y: Series, period: float
) -> dict[str, float]:
    """The terms' hyperparameters: the additive model's `defaults`, the preset's, then the user's.

    `period` is the longest of the seasons' periods.
    """
    numbers = {
        **defaults,
        "spline_fading": float(presets.SLOPE_DECAY_LENGTHS * len(y)),
        "spline_most_slope_sd": _max_slope_sd(y.column, period, defaults["step"]),
        "memory_persistence": presets.PERSISTENCE,
        "memory_persistence_log_sd": _PERSISTENCE_LOG_ODDS_SD,
        "events_rate_rows": float(_EVENT_PRIOR_LENGTHS * len(y)),
        "events_shift_rate_rows": _SHIFT_PRIOR_LENGTHS * len(y),
        "events_size_log_sd": presets.EVENT_SIZE_LOG_SD,
        # The first slope may take the trend through one sd of the series within a period.
        "spline_first_slope_sd": defaults["spread"] / period,
    }
    for key, hyperparameter in _HYPERPARAMETER_OF_KEY.items():
        if key in user_priors:
            numbers[hyperparameter] = user_priors[key]
    if "slab_scale" in user_priors:
        numbers["events_size"] = user_priors["slab_scale"] * defaults["step"]
    return numbers | presets.noise_numbers(user_priors)


def _max_slope_sd(values: Array, period: float, step: float) -> float:
    """An upper limit on the sd of the spline's changes of slope, which keeps it out of the season.

    The spline is an integrated random walk, with a spectrum of about sd^2 / (2 pi frequency)^4. The
    limit is the sd at which that equals the series' background spectrum at the shortest cycle of
    the trend. The background is taken as at least that of white noise with the sd `step`.

    A series without noise has no background. So the limit is at least an estimate of the sd from
    the second differences of the series' moving average over one period.
    """
    frequency = 1 / (_SHORTEST_TREND_IN_PERIODS * period)
    background = max(SpectralLines(values).background(frequency), step**2)
    from_spectrum = np.sqrt(background) * (2 * np.pi * frequency) ** 2

    lag = round(period)
    average = ndimage.uniform_filter1d(interpolate(values), lag, mode="reflect")
    second_differences = average[2 * lag :] - 2 * average[lag:-lag] + average[: -2 * lag]
    # Within half a period of either end, the moving average includes reflected values.
    interior = second_differences[lag // 2 : -lag // 2]
    # For an integrated random walk, these have a variance of about 2/3 * lag^3 * sd^2.
    from_differences = robust_sd(interior) / np.sqrt(2 / 3 * lag**3) if len(interior) else 0.0
    return float(max(from_spectrum, from_differences))


class SeasonalComposition(Composition):
    """The seasonal model on its data, with its terms grouped into trend, season and noise.

    The term `events` holds outliers as well as shifts and episodes. Only the last two belong to the
    trend, so the outliers are also given separately, as ``"outliers"``.

    Attributes
    ----------
    seasons, events
        The components of the seasons, shortest first, and the component of the events.
    """

    def __init__(self, specification: Specification, y: Series) -> None:
        super().__init__(specification, y, None)
        self.seasons = [
            component for component in self.components if isinstance(component, SeasonComponent)
        ]
        events = self.mean.find(EventsComponent)
        assert events is not None
        self.events = events
        self.aliases = dict(presets.ALIASES)
        for season in self.seasons:
            # The exponent 0 means that the ``pm.Model`` holds the logarithm.
            self.aliases[f"{season.name}_size"] = Alias(f"{season.name}_log_size", 0)
            self.aliases[f"{season.name}_growth_sd"] = Alias(f"{season.name}_log_growth", 0)
        self.prior_keys = presets.NOISE_KEYS | presets.EVENT_KEYS

    def values(
        self, variables: Variables, frame: Frame | None = None, ops: Any = ARRAYS
    ) -> dict[str, Any]:
        """Every term over (draw, row), and the outliers alone."""
        term_values = super().values(variables, frame, ops)
        return term_values | {"outliers": variables[self.events.effect][..., OUTLIER, :]}

    def recorded_names(self) -> list[str]:
        return [*super().recorded_names(), "outliers"]

    def simulate_ahead(
        self, variables: Variables, frame: Frame, rng: np.random.Generator
    ) -> dict[str, Array]:
        """Simulate every term over (draw, future row), and the outliers alone.

        The terms are simulated with the rate of outliers set to zero. The outliers are simulated
        next, with no other events, and are then added to the events.
        """
        events = self.events
        rates = variables[events.rate]
        is_outlier = np.array(events.kinds) == "outlier"
        future = super().simulate_ahead({**variables, events.rate: rates * ~is_outlier}, frame, rng)
        outliers_only = {
            **variables,
            events.rate: rates * is_outlier,
            events.effect: np.zeros_like(variables[events.effect]),
        }
        future["outliers"] = events.ahead(outliers_only, frame, np.ones(1), rng)
        future["events"] = future["events"] + future["outliers"]
        return future

    def summaries(self, recorded: Mapping[str, Any]) -> dict[str, Any]:
        """The trend, the season, their sum and the trend's mean, for the model to record."""
        trend = recorded["spline"] + recorded["events"] - recorded["outliers"]
        seasonal = sum(recorded[season.name] for season in self.seasons)
        mean = trend.mean(axis=-1)
        return {"trend": trend, "seasonal": seasonal, "signal": trend + seasonal, "mean": mean}

    def trend_and_season(self, variables: Variables, offset: Array) -> tuple[Array, Array]:
        """The trend plus an offset, and the season, over (draw, row).

        They are those of `summaries`, but are accumulated term by term to save memory.
        """
        trend = (
            self.component("spline", variables, self.values_of_term("spline", variables)) + offset
        )
        trend += self.events.values(variables, self.frame)
        trend -= variables[self.events.effect][:, OUTLIER]
        seasonal: Any = sum(season.values(variables, self.frame) for season in self.seasons)
        return trend, seasonal

    def monitored_quantities(
        self, variables: Variables, values: Mapping[str, Array]
    ) -> dict[str, Array]:
        """The quantities on which convergence is assessed: trend, season, and size of the noise.

        The white noise and the memory are confounded, but the answers depend only on their sum. So
        the noise is monitored by the geometric mean, over the rows, of that sum's innovation sd.
        """
        components = super().monitored_quantities(variables, values)
        sd = self.innovation_sd(variables)[..., None] * self.volatility(values)
        return {
            "trend": components["spline"] + components["events"],
            "seasonal": sum(components[season.name] for season in self.seasons),
            "noise": np.exp(np.log(sd).mean(axis=-1, keepdims=True)),
        }

    def innovation_sd(self, variables: Variables) -> Array:
        """For each draw, the sd of the white noise plus the memory, given the past of that sum.

        An AR(1) with coefficient phi and shock variance q, plus white noise of variance r, is an
        ARMA(1, 1). The variance of its innovations is::

            r * (c + sqrt(c^2 - 4 phi^2)) / 2,  where c = 1 + phi^2 + q / r

        The factor exp(1 / freedom) turns a Student-t's scale into roughly its sd, and unlike the
        exact factor it stays finite for very heavy tails.
        """
        white_variance = variables["sigma"] ** 2 + self.rounding_sd**2
        phi = variables.get("memory_persistence", 0.0)
        shock_sd = variables.get("memory_sd", 0.0)
        c = 1 + phi**2 + shock_sd**2 / white_variance
        scale = np.sqrt(white_variance * (c + np.sqrt(c**2 - 4 * phi**2)) / 2)
        return np.asarray(scale * np.exp(1 / variables["freedom"]))
