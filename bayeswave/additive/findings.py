"""The sentences in which a summary describes each term, in the series' own units."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayeswave.additive.composition import Composition
from bayeswave.core.summary import number
from bayeswave.core.typing import Array
from bayeswave.terms.component import Component, Variables
from bayeswave.terms.events import EventsComponent
from bayeswave.terms.holidays import HolidaysComponent
from bayeswave.terms.memory import MemoryComponent
from bayeswave.terms.season import SeasonComponent
from bayeswave.terms.trend import TrendComponent
from bayeswave.terms.wavelet import WaveletComponent
from bayeswave.time.axis import describe_span, describe_stamp

_MOST_EVENTS = 5
_NINETY = (0.05, 0.95)
_NO_HOLIDAY = "No holiday falls on the fit's rows, so their effect is known only from its prior."


def effect_tables(
    composition: Composition, variables: Variables, written: Callable[[Array], str]
) -> dict[str, pd.DataFrame]:
    """A table for each `Holidays`, with the draws of each effect as they are `written`."""
    tables = {}
    for component in composition.mean.components:
        if isinstance(component, HolidaysComponent):
            shown = {k: written(own) for k, own in component.seen_effects(variables).items()}
            if shown:
                tables[f"Effects of {component.name}"] = pd.DataFrame({"effect": shown})
    return tables


@dataclass(frozen=True)
class Findings:
    """Writes about the `variables` over (draw, ...). Logarithms are told `in_percent`."""

    composition: Composition
    variables: Variables
    in_percent: bool

    def all(self, events: pd.DataFrame) -> list[str]:
        """One or a few sentences for each term."""
        sentences = [
            s for own in self.composition.mean.components for s in self._about(own, events)
        ]
        for column, draws in self.composition.responses(self.variables).items():
            sentences.append(self._response(column, draws))
        return [*sentences, *self.events(events), *self._scale()]

    def holidays(self) -> dict[str, pd.DataFrame]:
        """A table for each `Holidays`, of the effects of those that the fit's rows hold."""
        return effect_tables(self.composition, self.variables, self._with_interval)

    def _amount(self, size: float, sign: str = "+") -> str:
        """A change in the predictor: as it is, or as a percentage of the series or of its odds."""
        composition = self.composition
        if not self.in_percent:
            units = f" {composition.series.units}" if composition.series.units else ""
            return f"{'+' if sign and size > 0 else ''}{number(float(size))}{units}"
        odds = " in the odds" if composition.family.LINK == "logit" else ""
        if size > np.log(10):
            return f"a factor of {number(np.exp(min(size, 700)))}{odds}"
        return f"{100 * np.expm1(size):{sign}.3g}%{odds}"

    def _with_interval(self, draws: Array) -> str:
        low, high = (self._amount(end) for end in np.quantile(draws, _NINETY))
        ends = f"{low} to {high}".replace(" in the odds", "")
        return f"{self._amount(float(draws.mean()))} (90% interval {ends})"

    def _about(self, component: Component, events: pd.DataFrame) -> Iterator[str]:
        frame = self.composition.frame
        if isinstance(component, TrendComponent):
            change = component.values(self.variables, frame)[:, -1]
            opening, jumps = (
                "From the first row to the last,",
                self.composition.mean.find(EventsComponent),
            )
            if jumps is None:
                yield f"{opening} the trend changes by {self._with_interval(change)}."
                return
            # The trend and the jumps can each be doubtful where their sum is sure.
            both = self._with_interval(change + jumps.lasting_change(self.variables))
            sentence = f"{opening} the level changes by {both}, with any jumps."
            if any(events["kind"] == "shift"):
                sentence += f" The trend alone changes by {self._with_interval(change)}."
            yield sentence
        elif isinstance(component, SeasonComponent):
            yield self.season(component)
        elif isinstance(component, HolidaysComponent):
            usual = self._with_interval(self.variables[component.coefficients[0].name])
            is_seen = component.design(frame, frame.past)[0].any()
            yield f"The usual effect of a holiday is {usual}." if is_seen else _NO_HOLIDAY
        elif isinstance(component, MemoryComponent):
            share = float(self.variables[component.persistence].mean())
            size = self._amount(component.values(self.variables, frame).std(axis=1).mean(), "")
            yield f"The memory has an sd of {size}, and a persistence of {share:.2f}."
        elif isinstance(component, WaveletComponent) and not component.columns:
            mean = component.values(self.variables, frame).mean(axis=0)
            low, high = (describe_stamp(frame.index[k]) for k in (mean.argmin(), mean.argmax()))
            rise = self._amount(np.ptp(mean), "")
            yield f"{component.name!r} is lowest at {low}, and higher by {rise} at {high}."

    def season(self, component: SeasonComponent) -> str:
        """A season's swing in its first and its last cycle."""
        frame, rows = self.composition.frame, int(np.ceil(component.cycle.rows))
        draws = component.values(self.variables, frame)
        mean, name = (
            draws.mean(axis=0),
            f"season of {describe_span(frame.index, component.cycle.rows)}",
        )
        if mean.var() < draws.var(axis=0).mean():
            return f"The data show no clear {name}."
        first, last = (self._amount(np.ptp(cycle), "") for cycle in (mean[:rows], mean[-rows:]))
        return (
            f"The {name} rises by {first} from trough to peak at first, and by {last} at the end."
        )

    def _response(self, column: str, draws: Array) -> str:
        frame = self.composition.frame
        if np.ptp(frame.x[column]) == 0:
            return f"{column!r} never varied, so its effect is unknown."
        varies = any(
            isinstance(own, WaveletComponent) and column in own.columns
            for own in self.composition.mean.components
        )
        # A change of one can be far more or far less than the column ever makes.
        unit = 10.0 ** np.floor(np.log10(frame.standardising(column)[1]))
        if len(levels := np.unique(frame.x[column])) == 2:  # such as a dummy of 0 and 1
            unit = levels[1] - levels[0]
        draws, opening = unit * draws, "At the last row, a" if varies else "A"
        start = f"{opening} rise of {unit:g} in {column!r} has an effect of"
        if draws.shape[1] == 1:
            return f"{start} {self._with_interval(draws)}."
        lag = int(np.abs(draws.mean(axis=0)).argmax())
        return (
            f"{start} {self._with_interval(draws.sum(axis=1))} over "
            f"{describe_span(frame.index, draws.shape[1])}. It is largest at lag {lag}: "
            f"{self._with_interval(draws[:, lag])}."
        )

    def events(self, table: pd.DataFrame) -> list[str]:
        """The largest of the events in an `event_table`, in the order of time."""
        largest = np.sort(np.argsort(-table["estimate"].abs().to_numpy())[:_MOST_EVENTS])
        sentences = []
        for event in table.iloc[largest].itertuples():
            size, start = self._amount(event.estimate), describe_stamp(event.start)
            if event.kind == "episode":
                what = f"An episode of {size} lasts from {start} to {describe_stamp(event.end)}"
            elif event.kind == "shift":
                what = f"The level jumps by {size} at {start}"
            else:
                what = f"An outlier of {size} lies at {start}"
            sentences.append(f"{what}, with probability {event.probability:.2f}.")
        if more := len(table) - len(largest):
            sentences.append(f"events() lists these, and {more} smaller.")
        return sentences

    def _scale(self) -> list[str]:
        composition = self.composition
        if not composition.scale.components:
            return []
        volatility = composition.volatility(composition.scale.values(self.variables))
        sd = np.median(composition.shapes(self.variables, volatility)["sd"], axis=0)
        low, high = (describe_stamp(composition.frame.index[k]) for k in (sd.argmin(), sd.argmax()))
        least, most = (self._amount(value, "") for value in (sd.min(), sd.max()))
        return [f"The noise's sd ranges from {least} at {low} to {most} at {high}."]
