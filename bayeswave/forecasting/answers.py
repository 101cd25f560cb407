"""A forecaster's components, events and holiday effects, converted to the units of the data.

The terms add up on the Box-Cox scale. In the units of the data, the effect of a term is therefore a
difference: the back-transformed predictor with the term, minus that without it.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayeswave.additive.event_table import event_table
from bayeswave.additive.findings import holiday_effect_tables
from bayeswave.core.summary import format_number
from bayeswave.core.typing import Array
from bayeswave.forecasting.composition import SizeComposition
from bayeswave.terms.component import Variables
from bayeswave.terms.drift import DriftComponent
from bayeswave.terms.events import EventsComponent
from bayeswave.terms.memory import MemoryComponent
from bayeswave.terms.predictor import INTERCEPT
from bayeswave.time.axis import describe_stamp

# A summary describes at most this many events, the largest ones.
_MAX_EVENTS_DESCRIBED = 4
# This factor makes an effect negligible, but keeps its sign and keeps it from being zero.
_NEGLIGIBLE = 1e-300


def components_in_data_units(
    composition: SizeComposition,
    variables: Variables,
    occurrence_probability: Array | None,
    common: Mapping[str, Array] = {},
) -> Iterator[tuple[str, Array]]:
    """Yield each component's name and its draws over (draw, row), in the units of the data.

    The first component is the back-transformed sum of the intercept, the trend and the drift. Each
    later one is the change in the back-transformed sum when its term is added. The events and the
    memory come next after the trend, since they too set the level.

    Given the `occurrence_probability` p of a value above zero, a last component ``"zeros"`` is
    (p - 1) times the total. For one series of a panel, `common` holds the draws of the terms that
    all series share. Each is added to this series' term of the same name.
    """
    predictor = composition.mean

    def term_values(name: str) -> Any:
        return composition.values_of_term(name, variables).get(name, 0.0) + common.get(name, 0.0)

    def back_transformed(z: Array) -> Array:
        return composition.power_scale.inverse(z, composition.power(variables))

    trend_names = _names(predictor.trend, predictor.find(DriftComponent))
    running_sum = variables[INTERCEPT][:, None] + sum(map(term_values, trend_names))
    total = back_transformed(running_sum)
    yield trend_names[0], total

    level_names = _names(predictor.find(EventsComponent), predictor.find(MemoryComponent))
    names_in_order = dict.fromkeys([*level_names, *_names(*predictor.components), *common])
    for name in names_in_order:
        if name in trend_names:
            continue
        previous_total = total
        running_sum = running_sum + term_values(name)
        total = back_transformed(running_sum)
        yield name, total - previous_total
    if occurrence_probability is not None:
        yield "zeros", (occurrence_probability - 1) * total


def _names(*components: Any) -> list[str]:
    """The names of these components, skipping any that is None."""
    return [component.name for component in components if component is not None]


def events_in_data_units(
    composition: SizeComposition, variables: Variables, prob: float, common: Any = 0.0
) -> pd.DataFrame:
    """The table of events, in which a size is the change in the series at the event's first row.

    For one series of a panel, `common` holds the sizes of the events that all series share, over
    (draw, kind, row).
    """
    scale = composition.power_scale
    events = composition.mean.find(EventsComponent)
    assert events is not None
    predictor = composition.mean.total(variables, composition.mean.values(variables))
    effect = np.array(variables[events.effect], dtype=float) + common

    draw, kind, row = np.nonzero(effect)
    size = effect[draw, kind, row]
    power = np.broadcast_to(composition.power(variables), (len(effect), 1))[draw, 0]
    with_event = predictor[draw, row]
    change = scale.inverse(with_event, power) - scale.inverse(with_event - size, power)
    # Where both values back-transform to zero, the event must still count as present in its draw.
    effect[draw, kind, row] = np.where(change != 0, change, _NEGLIGIBLE * size)
    return event_table(events, {**variables, events.effect: effect}, composition.frame.index, prob)


def holiday_tables(composition: SizeComposition, variables: Variables) -> dict[str, pd.DataFrame]:
    """Tables of what each holiday adds to a row at the series' centre, with 90% intervals."""
    scale = composition.power_scale
    power = composition.power(variables)

    def describe_effect(effect: Array) -> str:
        z = effect[:, None]
        change = scale.inverse(z, power) - scale.inverse(np.zeros_like(z), power)
        median, lower, upper = map(format_number, np.quantile(change, [0.5, 0.05, 0.95]))
        return f"{median} ({lower} to {upper})"

    return holiday_effect_tables(composition, variables, describe_effect)


def event_findings(table: pd.DataFrame) -> list[str]:
    """A sentence on each of the largest events in a table of events, in the table's order."""
    by_size = np.argsort(-table["estimate"].abs().to_numpy())
    largest = np.sort(by_size[:_MAX_EVENTS_DESCRIBED])
    sentences = [_describe_event(event) for event in table.iloc[largest].itertuples()]
    if len(table) > _MAX_EVENTS_DESCRIBED:
        sentences.append(f"events() lists {len(table) - _MAX_EVENTS_DESCRIBED} smaller ones too.")
    return sentences


def _describe_event(event: Any) -> str:
    """A sentence on one row of a table of events."""
    size = format_number(event.estimate)
    start = describe_stamp(event.start)
    if event.kind == "episode":
        return f"An episode of {size} lasts from {start} to {describe_stamp(event.end)}."
    if event.kind == "shift":
        return f"The level shifts by {size} at {start}."
    return f"There is an outlier of {size} at {start}."
