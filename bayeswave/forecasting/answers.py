"""A forecaster's components and events, in the series' own units."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayeswave.additive.event_table import event_table
from bayeswave.additive.findings import effect_tables
from bayeswave.core.summary import number
from bayeswave.core.typing import Array
from bayeswave.forecasting.composition import SizeComposition
from bayeswave.terms.component import Variables
from bayeswave.terms.drift import DriftComponent
from bayeswave.terms.events import EventsComponent
from bayeswave.terms.memory import MemoryComponent
from bayeswave.terms.predictor import INTERCEPT
from bayeswave.time.axis import describe_stamp

# A summary names at most so many events, the largest first.
_MOST_NAMED = 4


def components_of(
    composition: SizeComposition,
    variables: Variables,
    chance: Array | None,
    common: Mapping[str, Array] = {},
) -> Iterator[tuple[str, Array]]:
    """Each component's name and its draws over (draw, row), one at a time.

    The terms add up on the scale. So in the series' own units, each is what it adds to those before
    it, and those that set the level come first. Given the `chance` of a value above zero, a last
    one is what the zeros take away. For one of several series, `common` adds to the terms by name.
    """
    mean = composition.mean

    def values(name: str) -> Any:
        return composition.one(name, variables).get(name, 0.0) + common.get(name, 0.0)

    first = [own.name for own in (mean.trend, mean.find(DriftComponent)) if own is not None]
    levels = [own.name for own in (mean.find(EventsComponent), mean.find(MemoryComponent)) if own]
    total = variables[INTERCEPT][:, None] + sum(map(values, first))
    level = composition.power_scale.inverse(total, composition.power(variables))
    yield first[0], level
    names = dict.fromkeys([*levels, *(own.name for own in mean.components), *common])
    for name in (name for name in names if name not in first):
        total, before = total + values(name), level
        level = composition.power_scale.inverse(total, composition.power(variables))
        yield name, level - before
    if chance is not None:
        yield "zeros", (chance - 1) * level


def events_of(
    composition: SizeComposition, variables: Variables, prob: float, common: Any = 0.0
) -> pd.DataFrame:
    """The table of events. Each one's size is what it adds to the series at its start.

    For one of several series, `common` holds the sizes of the events that strike them all.
    """
    events, scale = composition.mean.find(EventsComponent), composition.power_scale
    assert events is not None
    predictor = composition.mean.total(variables, composition.mean.values(variables))
    effect = np.array(variables[events.effect], dtype=float) + common
    draw, _, row = places = np.nonzero(effect)
    power = np.broadcast_to(composition.power(variables), (len(effect), 1))[draw, 0]
    with_it = predictor[draw, row]
    change = scale.inverse(with_it, power) - scale.inverse(with_it - effect[places], power)
    # An event keeps its sign and its place in the table, even where the scale has run out.
    effect[places] = np.where(change != 0, change, 1e-300 * effect[places])
    return event_table(events, {**variables, events.effect: effect}, composition.frame.index, prob)


def holiday_tables(composition: SizeComposition, variables: Variables) -> dict[str, pd.DataFrame]:
    """What each holiday adds to a row of the series' typical size, with a 90% interval."""
    scale, power = composition.power_scale, composition.power(variables)

    def written(effect: Array) -> str:
        change = scale.inverse(effect[:, None], power) - scale.inverse(0 * effect[:, None], power)
        middle, lower, upper = map(number, np.quantile(change, [0.5, 0.05, 0.95]))
        return f"{middle} ({lower} to {upper})"

    return effect_tables(composition, variables, written)


def event_findings(table: pd.DataFrame) -> list[str]:
    """A sentence on each of the largest events."""
    found = []
    largest = np.sort(np.argsort(-table["estimate"].abs().to_numpy())[:_MOST_NAMED])
    for event in table.iloc[largest].itertuples():
        size, start = number(event.estimate), describe_stamp(event.start)
        if event.kind == "episode":
            found.append(f"An episode of {size} lasts from {start} to {describe_stamp(event.end)}.")
        elif event.kind == "shift":
            found.append(f"The level shifts by {size} at {start}.")
        else:
            found.append(f"There is an outlier of {size} at {start}.")
    if len(table) > _MOST_NAMED:
        found.append(f"events() lists {len(table) - _MOST_NAMED} smaller ones too.")
    return found
