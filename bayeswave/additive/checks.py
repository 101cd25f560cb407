"""The residual checks of an additive model. Each remedy names a term or a family to try."""

from collections.abc import Mapping

import numpy as np

from bayeswave.additive.composition import Composition
from bayeswave.additive.residuals import Residuals
from bayeswave.core.typing import Array
from bayeswave.inference import checks
from bayeswave.terms.events import EventsComponent
from bayeswave.terms.memory import MemoryComponent
from bayeswave.time.axis import calendar_periods

# Up to this many events count as rare, however short the series.
_MAX_RARE_EVENTS = 15
# In a longer series, events count as rare up to this number for each row.
_MAX_RARE_EVENTS_PER_ROW = 0.05


def check_residuals(
    composition: Composition, residuals: Residuals, variables: Mapping[str, Array]
) -> list[checks.Check]:
    """Test the residuals for autocorrelation, seasons, outliers, coverage and changing variance.

    Events and heavy tails can hide a misfit from the residuals. So the draws in `variables` are
    also checked for too many events, and for too few degrees of freedom.
    """
    scores = residuals.scores
    index = composition.frame.index
    events = composition.mean.find(EventsComponent)
    has_memory = composition.mean.find(MemoryComponent) is not None
    memory_remedy = "Raise Memory's levels." if has_memory else "Add Memory()."
    dispersion_remedy = _dispersion_remedy(composition)
    outlier_remedy = "Add Events()." if events is None else dispersion_remedy
    results = [
        checks.memory(scores, memory_remedy),
        checks.season(residuals.raw, calendar_periods(index), "Add Season({period})."),
        checks.outliers(scores, index, outlier_remedy),
        checks.coverage(scores, dispersion_remedy),
    ]
    if events is not None:
        results.append(_check_events_are_rare(variables[events.effect]))
    if not composition.has_noise:
        return results

    if "freedom" in variables:
        results.append(checks.tails(variables["freedom"]))
    can_take_log = not composition.log and np.nanmin(composition.y) > 0
    time_remedy = "Give scale=Wavelet(), or add to the scale's terms."
    level_remedy = "Use log=True." if can_take_log else "Give scale the terms that set the level."
    results.append(checks.changing_variance(scores, time_remedy))
    results.append(checks.changing_variance(scores, level_remedy, residuals.predictor))
    return results


def _dispersion_remedy(composition: Composition) -> str:
    """Return the advice for data that are more dispersed than the family allows."""
    if composition.has_noise:
        return "Use family='student'."
    if composition.family.NAME == "poisson":
        return "Use family='negative_binomial'."
    return "Add Memory()."


def _check_events_are_rare(sizes: Array) -> checks.Check:
    """Check the posterior mean number of events, from their sizes over (draw, kind, row)."""
    draws, _, rows = sizes.shape
    count = float(np.count_nonzero(sizes) / draws)
    fault = (
        f"There are about {count:.0f} events, which is too many to be rare. They stand in for a "
        "changing variance or a missing term, and can take up the effect of a covariate."
    )
    limit = max(_MAX_RARE_EVENTS, _MAX_RARE_EVENTS_PER_ROW * rows)
    return checks.at_most("events", count, limit, fault, "Leave out Events(), or give a scale.")
