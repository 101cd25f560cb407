"""The sentences in which a summary describes each term, in the series' own units."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayeswave.additive.composition import Composition
from bayeswave.additive.event_table import largest_events
from bayeswave.core.summary import format_number
from bayeswave.core.typing import Array
from bayeswave.terms.component import Component, Variables
from bayeswave.terms.events import EventsComponent
from bayeswave.terms.holidays import HolidaysComponent
from bayeswave.terms.memory import MemoryComponent
from bayeswave.terms.season import SeasonComponent
from bayeswave.terms.trend import TrendComponent
from bayeswave.terms.wavelet import WaveletComponent
from bayeswave.time.axis import describe_span, describe_stamp

# A summary describes at most this many events, and counts the rest.
_MAX_DESCRIBED_EVENTS = 5
# The quantiles at the ends of a 90% interval.
_INTERVAL_ENDS = (0.05, 0.95)
# A rise by a larger factor than this is written as a factor, and not as a percentage.
_LARGEST_FACTOR_IN_PERCENT = 10
# The log of such a factor is capped here, so that its exponential does not overflow.
_LARGEST_LOG_FACTOR = 700
_NO_HOLIDAY = "No holiday falls on the fit's rows, so their effect is known only from its prior."


def holiday_effect_tables(
    composition: Composition, variables: Variables, describe: Callable[[Array], str]
) -> dict[str, pd.DataFrame]:
    """Tabulate the effects of the holidays in the fit's rows, with a table for each `Holidays`.

    `describe` turns the draws of one effect into text. The tables are keyed by their titles.
    """
    tables = {}
    for component in composition.mean.components:
        if isinstance(component, HolidaysComponent):
            effects = component.seen_effects(variables)
            texts = {holiday: describe(draws) for holiday, draws in effects.items()}
            if texts:
                tables[f"Effects of {component.name}"] = pd.DataFrame({"effect": texts})
    return tables


@dataclass(frozen=True)
class Findings:
    """The writer of a summary's sentences about the terms.

    Attributes
    ----------
    variables
        The sampler's variables over (draw, ...).
    in_percent
        Whether the predictor is a logarithm or a log odds, so that its changes are percentages.
    """

    composition: Composition
    variables: Variables
    in_percent: bool

    def sentences(self, events: pd.DataFrame) -> list[str]:
        """Describe the terms, the covariates, the events of an `event_table`, and any scale."""
        sentences = []
        for component in self.composition.mean.components:
            sentence = self._component(component, events)
            if sentence is not None:
                sentences.append(sentence)
        for column, draws in self.composition.responses(self.variables).items():
            sentences.append(self._response(column, draws))
        sentences += self.describe_events(events)
        if self.composition.scale.components:
            sentences.append(self._scale())
        return sentences

    def holiday_tables(self) -> dict[str, pd.DataFrame]:
        """Return the `holiday_effect_tables`, with a mean and an interval for each holiday."""
        return holiday_effect_tables(self.composition, self.variables, self._format_estimate)

    def _format_size(self, size: float, *, signed: bool = True) -> str:
        """Write a change in the predictor in the series' units, or as a percentage or a factor.

        A `signed` rise has a plus sign.
        """
        composition = self.composition
        if not self.in_percent:
            plus = "+" if signed and size > 0 else ""
            units = f" {composition.series.units}" if composition.series.units else ""
            return f"{plus}{format_number(float(size))}{units}"
        odds = " in the odds" if composition.family.LINK == "logit" else ""
        if size > np.log(_LARGEST_FACTOR_IN_PERCENT):
            return f"a factor of {format_number(np.exp(min(size, _LARGEST_LOG_FACTOR)))}{odds}"
        percent = format(100 * np.expm1(size), "+.3g" if signed else ".3g")
        return f"{percent}%{odds}"

    def _format_estimate(self, draws: Array) -> str:
        """Write the posterior mean and the 90% interval of a change in the predictor."""
        lower, upper = (self._format_size(end) for end in np.quantile(draws, _INTERVAL_ENDS))
        interval = f"{lower} to {upper}".replace(" in the odds", "")
        return f"{self._format_size(float(draws.mean()))} (90% interval {interval})"

    def _component(self, component: Component, events: pd.DataFrame) -> str | None:
        """Describe one term. Events and the terms of covariates are described elsewhere."""
        if isinstance(component, TrendComponent):
            return self._trend(component, events)
        if isinstance(component, SeasonComponent):
            return self.describe_season(component)
        if isinstance(component, HolidaysComponent):
            return self._holidays(component)
        if isinstance(component, MemoryComponent):
            return self._memory(component)
        if isinstance(component, WaveletComponent) and not component.columns:
            return self._wavelet(component)
        return None

    def _trend(self, component: TrendComponent, events: pd.DataFrame) -> str:
        """Describe the change in level over the series, with and without any shifts."""
        # The trend's values leave out the intercept, so they start from zero.
        change = component.values(self.variables, self.composition.frame)[:, -1]
        opening = "From the first row to the last,"
        events_component = self.composition.mean.find(EventsComponent)
        if events_component is None:
            return f"{opening} the trend changes by {self._format_estimate(change)}."
        # The trend and the shifts are confounded, so their sum is better determined than either.
        total = self._format_estimate(change + events_component.lasting_change(self.variables))
        sentence = f"{opening} the level changes by {total}, with any jumps."
        if any(events["kind"] == "shift"):
            sentence += f" The trend alone changes by {self._format_estimate(change)}."
        return sentence

    def describe_season(self, component: SeasonComponent) -> str:
        """Describe a season's range in its first and its last cycle.

        A season is called unclear if its posterior mean varies less over the rows than its draws
        vary about that mean.
        """
        frame = self.composition.frame
        name = f"season of {describe_span(frame.index, component.cycle.rows)}"
        draws = component.values(self.variables, frame)
        mean = draws.mean(axis=0)
        if mean.var() < draws.var(axis=0).mean():
            return f"The data show no clear {name}."
        cycle_rows = int(np.ceil(component.cycle.rows))
        first = self._format_size(np.ptp(mean[:cycle_rows]), signed=False)
        last = self._format_size(np.ptp(mean[-cycle_rows:]), signed=False)
        return (
            f"The {name} rises by {first} from trough to peak at first, and by {last} at the end."
        )

    def _holidays(self, component: HolidaysComponent) -> str:
        """Describe the effect that all holidays have in common."""
        frame = self.composition.frame
        holidays_per_row, _ = component.design(frame, frame.past)
        if not holidays_per_row.any():
            return _NO_HOLIDAY
        common_effect = self.variables[component.coefficients[0].name]
        return f"The usual effect of a holiday is {self._format_estimate(common_effect)}."

    def _memory(self, component: MemoryComponent) -> str:
        """Describe the posterior means of a memory's sd over the rows and of its persistence."""
        persistence = float(self.variables[component.persistence].mean())
        draws = component.values(self.variables, self.composition.frame)
        sd = self._format_size(draws.std(axis=1).mean(), signed=False)
        return f"The memory has an sd of {sd}, and a persistence of {persistence:.2f}."

    def _wavelet(self, component: WaveletComponent) -> str:
        """Describe where the posterior mean of a function of time is lowest and highest."""
        frame = self.composition.frame
        mean = component.values(self.variables, frame).mean(axis=0)
        lowest_at, highest_at = self._stamps_of_extremes(mean)
        rise = self._format_size(np.ptp(mean), signed=False)
        return f"{component.name!r} is lowest at {lowest_at}, and higher by {rise} at {highest_at}."

    def _response(self, column: str, draws: Array) -> str:
        """Describe a covariate's effect, from its impulse response over (draw, lag)."""
        frame = self.composition.frame
        if np.ptp(frame.x[column]) == 0:
            return f"{column!r} never varied, so its effect is unknown."
        varies_in_time = any(
            isinstance(component, WaveletComponent) and column in component.columns
            for component in self.composition.mean.components
        )
        rise = self._typical_rise(column)
        draws = rise * draws
        article = "At the last row, a" if varies_in_time else "A"
        opening = f"{article} rise of {rise:g} in {column!r} has an effect of"
        lags = draws.shape[1]
        if lags == 1:
            return f"{opening} {self._format_estimate(draws)}."
        peak_lag = int(np.abs(draws.mean(axis=0)).argmax())
        return (
            f"{opening} {self._format_estimate(draws.sum(axis=1))} over "
            f"{describe_span(frame.index, lags)}. It is largest at lag {peak_lag}: "
            f"{self._format_estimate(draws[:, peak_lag])}."
        )

    def _typical_rise(self, column: str) -> float:
        """Choose the rise in a covariate for which its effect is reported.

        A rise of 1 can be far more or far less than the covariate ever makes. So this is its sd,
        rounded down to a power of ten; or, for a dummy, the gap between its two values.
        """
        frame = self.composition.frame
        levels = np.unique(frame.x[column])
        if len(levels) == 2:
            return float(levels[1] - levels[0])
        _, sd = frame.mean_and_sd(column)
        return float(10.0 ** np.floor(np.log10(sd)))

    def describe_events(self, table: pd.DataFrame) -> list[str]:
        """Describe the largest events of an `event_table`, in the order of time."""
        largest = largest_events(table, _MAX_DESCRIBED_EVENTS)
        sentences = []
        for event in largest.itertuples():
            size = self._format_size(event.estimate)
            start = describe_stamp(event.start)
            if event.kind == "episode":
                clause = f"An episode of {size} lasts from {start} to {describe_stamp(event.end)}"
            elif event.kind == "shift":
                clause = f"The level jumps by {size} at {start}"
            else:
                clause = f"An outlier of {size} lies at {start}"
            sentences.append(f"{clause}, with probability {event.probability:.2f}.")
        omitted = len(table) - len(largest)
        if omitted:
            sentences.append(f"events() lists these, and {omitted} smaller.")
        return sentences

    def _scale(self) -> str:
        """Describe the range over time of the posterior median of the noise's sd."""
        sd = np.median(self.composition.fitted_shapes(self.variables)["sd"], axis=0)
        lowest_at, highest_at = self._stamps_of_extremes(sd)
        lowest = self._format_size(sd.min(), signed=False)
        highest = self._format_size(sd.max(), signed=False)
        return f"The noise's sd ranges from {lowest} at {lowest_at} to {highest} at {highest_at}."

    def _stamps_of_extremes(self, by_row: Array) -> tuple[str, str]:
        """Write the time stamps of the smallest value and of the largest."""
        index = self.composition.frame.index
        return describe_stamp(index[by_row.argmin()]), describe_stamp(index[by_row.argmax()])
