"""Checks of what a transfer function most often gets wrong: its orders and its kind of noise."""

import numpy as np

from bayeswave.core.typing import Array
from bayeswave.inference import checks
from bayeswave.time.axis import calendar_periods
from bayeswave.transfer.regressors import Terms

# The search for a missed lag goes this far beyond the model's longest one.
_FURTHER_LAGS = 12
# A missed lag matters if it explains a tenth of the residuals' variance.
_MAX_CORRELATION = 0.1**0.5


def check_transfer(scores: Array, terms: Terms, noise: str, family: str) -> list[checks.Check]:
    """Run the checks on the one-step errors as normal `scores`, with NaN at rows not fitted.

    The settings `noise` and `family` decide what is advised.
    """
    memory_advice = f"Raise ar to {terms.ar + 1} or more; compare() ranks the orders."
    cycle_advice = (
        "Add the sine and the cosine of a cycle of {period} rows to x, as further columns."
    )
    if noise == "changing":
        variance_advice = "Raise priors['noise_drift']."
    else:
        variance_advice = "Use noise='changing'."
    outlier_advice = "Use family='student'." if family == "normal" else variance_advice
    results = [
        checks.memory(scores, memory_advice, signed=True),
        checks.season(scores, calendar_periods(terms.y.index), cycle_advice),
        checks.changing_variance(scores, variance_advice),
        checks.outliers(scores, terms.y.index, outlier_advice),
        checks.coverage(scores, variance_advice),
    ]
    if terms.x is not None:
        results.append(_missed_lag(scores, terms))
    return results


def _missed_lag(scores: Array, terms: Terms) -> checks.Check:
    """Check the largest correlation of the residuals with an input at a lag not in the model."""
    assert terms.x is not None
    candidates = []
    for values, name, lags in zip(terms.x.values.T, terms.inputs, terms.lags, strict=True):
        for lag in range(min(max(lags) + _FURTHER_LAGS + 1, len(scores) // 2)):
            if lag not in lags:
                correlation = checks.correlation(scores[lag:], values[: len(values) - lag])
                candidates.append((abs(correlation), name, lag))
    largest, name, lag = max(candidates, default=(0.0, "x", 0))
    # The limit for chance comes from Fisher's z transform, and allows for the number of lags tried.
    z_limit = checks.critical_z(max(len(candidates), 1))
    by_chance = np.tanh(z_limit / np.sqrt(len(terms.rows) - 3))
    return checks.at_most(
        "missed lag",
        largest,
        max(_MAX_CORRELATION, by_chance),
        f"The residuals follow {name} at lag {lag}, with a correlation of {largest:.2f} in size.",
        f"Use lags={sorted({lag, *terms.lags[0]})}.",
    )
