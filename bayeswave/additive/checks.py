"""The predictive checks of an additive model. Each remedy names the term or the family to add."""

import numpy as np

from bayeswave.additive.composition import Composition
from bayeswave.additive.residuals import Residuals
from bayeswave.core.timeaxis import calendar_periods
from bayeswave.core.typing import Array
from bayeswave.inference import checks
from bayeswave.terms.events import EventsComponent
from bayeswave.terms.memory import MemoryComponent


def check_scores(
    composition: Composition, residuals: Residuals, freedom: Array | None
) -> list[checks.Check]:
    """Look for what the residuals still hold.

    `freedom` holds the draws of a Student-t's degrees of freedom.
    """
    scores, raw, predictor = residuals
    mean, family, index = composition.mean, composition.family.NAME, composition.frame.index
    memory = "Add Memory()." if mean.find(MemoryComponent) is None else "Raise Memory's levels."
    wider = "Use family='negative_binomial'." if family == "poisson" else "Add Memory()."
    if composition.has_noise:
        wider = "Use family='student'."
    outliers = "Add Events()." if mean.find(EventsComponent) is None else wider
    found = [
        checks.memory(scores, memory),
        checks.season(raw, calendar_periods(index), "Add Season({period})."),
        checks.outliers(scores, index, outliers),
        checks.coverage(scores, wider),
    ]
    if not composition.has_noise:
        return found
    if freedom is not None:
        found.append(_tails(freedom))
    can_log = not composition.log and np.nanmin(composition.y) > 0
    over_time = "Give scale=Wavelet(), or add to the scale's terms."
    by_level = "Use log=True." if can_log else "Give scale the terms that set the level."
    return [
        *found,
        checks.changing_variance(scores, over_time),
        checks.changing_variance(scores, by_level, predictor),
    ]


def _tails(freedom: Array) -> checks.Check:
    """Below one degree of freedom the noise has no mean. Many tied values bring that about."""
    fault = (
        f"The noise has {np.median(freedom):.2f} degrees of freedom: the fit follows the quiet "
        "rows alone, and misses effects that show only in the others."
    )
    return checks.at_least("tails", np.quantile(freedom, 0.95), 1.0, fault, "Use family='normal'.")
