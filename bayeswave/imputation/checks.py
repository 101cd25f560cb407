"""What an imputation most often gets wrong: cycles, outliers, and values that cannot be."""

from collections.abc import Callable

import numpy as np

from bayeswave.core.typing import Array
from bayeswave.inference import checks
from bayeswave.time.axis import calendar_periods
from bayeswave.time.series import Series

# With more of the draws below zero, the lower end of the typical 90% interval is negative.
_MOST_NEGATIVE = 0.05
# So many values without a negative one show that a series cannot have any.
_ROWS_THAT_SHOW_A_FLOOR = 100


def check_imputation(x: Series, scores: Array, negative: Array) -> list[checks.Check]:
    """The worst channel's checks.

    `scores` holds the one-step errors over (time, channel), and `negative` the share of each
    channel's filled draws that lie below zero.
    """
    scores, periods = np.where(np.isnan(x.values), np.nan, scores), calendar_periods(x.index)
    usable = np.flatnonzero((x.spread > 0) & (np.sum(~np.isnan(scores), axis=0) > 3))

    def worst(check: Callable[[Array], checks.Check]) -> list[checks.Check]:
        found = [(check(scores[:, p]), x.describe(int(p))) for p in usable]
        named = [one._replace(fault=f"In {name}: {one.fault}") for one, name in found]
        return [checks.worst(named)] if named else []

    faulty = "If those readings are faults, set them to NaN; if not, fill the series' root or log."
    floored = np.sum(x.values >= 0, axis=0) >= np.maximum(
        np.sum(~np.isnan(x.values), axis=0), _ROWS_THAT_SHOW_A_FLOOR
    )
    channel = int(np.argmax(negative * floored))
    share = negative[channel] * floored[channel]
    return [
        *worst(lambda own: checks.season(own, periods, "Use period={period}.")),
        *worst(lambda own: checks.outliers(own, x.index, faulty)),
        checks.at_most(
            "negative values",
            share,
            _MOST_NEGATIVE,
            f"{x.describe(channel)} is never negative, but {share:.0%} of its filled draws are.",
            "Use bounds=(0, None).",
        ),
    ]
