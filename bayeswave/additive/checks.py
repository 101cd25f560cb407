"""The predictive checks of an additive model. Each remedy names the term or the family to add."""

from collections.abc import Mapping

import numpy as np

from bayeswave.additive.composition import Composition
from bayeswave.additive.residuals import Residuals
from bayeswave.core.typing import Array
from bayeswave.inference import checks
from bayeswave.terms.events import EventsComponent
from bayeswave.terms.memory import MemoryComponent
from bayeswave.time.axis import calendar_periods

# Events are rare while there are no more than so many, or than one in twenty rows.
_MOST_EVENTS, _MOST_EVENT_SHARE = 15, 0.05


def check_scores(
    composition: Composition, residuals: Residuals, variables: Mapping[str, Array]
) -> list[checks.Check]:
    """Look for what the residuals still hold, and for tails or events that take up too much."""
    scores, raw, predictor = residuals
    mean, family, index = composition.mean, composition.family.NAME, composition.frame.index
    memory = "Add Memory()." if mean.find(MemoryComponent) is None else "Raise Memory's levels."
    wider = "Use family='negative_binomial'." if family == "poisson" else "Add Memory()."
    if composition.has_noise:
        wider = "Use family='student'."
    events = mean.find(EventsComponent)
    outliers = "Add Events()." if events is None else wider
    found = [
        checks.memory(scores, memory),
        checks.season(raw, calendar_periods(index), "Add Season({period})."),
        checks.outliers(scores, index, outliers),
        checks.coverage(scores, wider),
    ]
    if events is not None:
        found.append(_rare_events(variables[events.effect]))
    if not composition.has_noise:
        return found
    if "freedom" in variables:
        found.append(checks.tails(variables["freedom"]))
    can_log = not composition.log and np.nanmin(composition.y) > 0
    over_time = "Give scale=Wavelet(), or add to the scale's terms."
    by_level = "Use log=True." if can_log else "Give scale the terms that set the level."
    return [
        *found,
        checks.changing_variance(scores, over_time),
        checks.changing_variance(scores, by_level, predictor),
    ]


def _rare_events(effect: Array) -> checks.Check:
    """From the events' sizes over (draw, kind, row)."""
    count = float(np.count_nonzero(effect) / len(effect))
    fault = (
        f"There are about {count:.0f} events, which is too many to be rare. They stand in for a "
        "changing variance or a missing term, and can take up the effect of a covariate."
    )
    limit = max(_MOST_EVENTS, _MOST_EVENT_SHARE * effect.shape[2])
    return checks.at_most("events", count, limit, fault, "Leave out Events(), or give a scale.")
