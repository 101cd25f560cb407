"""What a transfer function most often gets wrong: its orders, and the kind of its noise."""

import numpy as np

from bayeswave.core.typing import Array
from bayeswave.inference import checks
from bayeswave.time.axis import calendar_periods
from bayeswave.transfer.terms import Terms

# Lags are tried so far beyond the longest one. One that explains a tenth of the rest matters.
_FURTHER_LAGS, _MOST_CORRELATION = 12, 0.1**0.5


def check_transfer(scores: Array, terms: Terms, noise: str, family: str) -> list[checks.Check]:
    """The checks, from the one-step errors in units of their sd."""
    changing = "Raise priors['noise_drift']." if noise == "changing" else "Use noise='changing'."
    cycle = "Add the sine and the cosine of a cycle of {period} rows to x, as further columns."
    wilder = "Use family='student'." if family == "normal" else changing
    found = [
        checks.memory(
            scores, f"Raise ar to {terms.ar + 1} or more; compare() ranks the orders.", signed=True
        ),
        checks.season(scores, calendar_periods(terms.y.index), cycle),
        checks.changing_variance(scores, changing),
        checks.outliers(scores, terms.y.index, wilder),
        checks.coverage(scores, changing),
    ]
    return found if terms.x is None else [*found, _missed_lag(scores, terms)]


def _missed_lag(scores: Array, terms: Terms) -> checks.Check:
    """The largest correlation of the residuals with an input at a lag that the model lacks."""
    assert terms.x is not None
    tried = [
        (abs(checks.correlation(scores[lag:], values[: len(values) - lag])), name, lag)
        for values, name, lags in zip(terms.x.values.T, terms.inputs, terms.lags, strict=True)
        for lag in range(min(max(lags) + _FURTHER_LAGS + 1, len(scores) // 2))
        if lag not in lags
    ]
    size, name, lag = max(tried, default=(0.0, "x", 0))
    by_chance = np.tanh(checks.chance_limit(max(len(tried), 1)) / np.sqrt(len(terms.rows) - 3))
    return checks.at_most(
        "missed lag",
        size,
        max(_MOST_CORRELATION, by_chance),
        f"The residuals follow {name} at lag {lag}, with a correlation of {size:.2f} in size.",
        f"Use lags={sorted({lag, *terms.lags[0]})}.",
    )
