"""The predictive checks of an additive model. Each remedy names the term or the family to add."""

import numpy as np

from bayeswave.additive.composition import Composition
from bayeswave.core.timeaxis import calendar_periods
from bayeswave.core.typing import Array
from bayeswave.inference import checks
from bayeswave.terms.events import EventsComponent
from bayeswave.terms.memory import MemoryComponent


def check_scores(composition: Composition, scores: Array, predictor: Array) -> list[checks.Check]:
    """Look for what the residuals' normal `scores` still hold, given the fitted `predictor`."""
    mean, family, index = composition.mean, composition.family.NAME, composition.frame.index
    memory = "Add Memory()." if mean.find(MemoryComponent) is None else "Raise Memory's levels."
    wider = "Use family='negative_binomial'." if family == "poisson" else "Add Memory()."
    if composition.has_noise:
        wider = "Use family='student'."
    outliers = "Add Events()." if mean.find(EventsComponent) is None else wider
    found = [
        checks.memory(scores, memory),
        checks.season(scores, calendar_periods(index), "Add Season({period})."),
        checks.outliers(scores, index, outliers),
        checks.coverage(scores, wider),
    ]
    if not composition.has_noise:
        return found
    can_log = not composition.log and np.nanmin(composition.y) > 0
    over_time = "Give scale=Wavelet(), or add to the scale's terms."
    by_level = "Use log=True." if can_log else "Give scale the terms that set the level."
    return [
        *found,
        checks.changing_variance(scores, over_time),
        checks.changing_variance(scores, by_level, predictor),
    ]
