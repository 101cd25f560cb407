"""Checks of what an imputation most often gets wrong: cycles, outliers and negative fills."""

from collections.abc import Callable

import numpy as np

from bayeswave.core.typing import Array
from bayeswave.inference import checks
from bayeswave.time.axis import calendar_periods
from bayeswave.time.series import Series

# With a larger share of the draws below zero, the typical 90% interval has a negative lower end.
_MAX_NEGATIVE_SHARE = 0.05
# A channel is taken to be nonnegative if it has at least this many readings and none is negative.
_MIN_ROWS_FOR_A_FLOOR = 100
# A channel with fewer one-step errors than this is not checked for cycles or outliers.
_MIN_SCORES = 4


def check_imputation(x: Series, scores: Array, negative_shares: Array) -> list[checks.Check]:
    """Each check's result in the channel that does worst in it.

    `scores` holds the standardised one-step errors over (time, channel), and `negative_shares` the
    share of each channel's filled draws that lie below zero.
    """
    scores = np.where(np.isnan(x.values), np.nan, scores)
    periods = calendar_periods(x.index)
    score_counts = np.sum(~np.isnan(scores), axis=0)
    checked_channels = np.flatnonzero((x.spread > 0) & (score_counts >= _MIN_SCORES))

    def in_worst_channel(check: Callable[[Array], checks.Check]) -> list[checks.Check]:
        results = []
        for p in checked_channels.tolist():
            result = check(scores[:, p])
            results.append(result._replace(fault=f"In {x.describe(p)}: {result.fault}"))
        return [checks.worst(results)] if results else []

    advice = "If those readings are faults, set them to NaN; if not, fill the series' root or log."
    return [
        *in_worst_channel(lambda errors: checks.season(errors, periods, "Use period={period}.")),
        *in_worst_channel(lambda errors: checks.outliers(errors, x.index, advice)),
        _negative_fills(x, negative_shares),
    ]


def _negative_fills(x: Series, negative_shares: Array) -> checks.Check:
    """Check that a channel without negative readings gets few negative fills."""
    reading_counts = np.sum(~np.isnan(x.values), axis=0)
    is_nonnegative = ~np.any(x.values < 0, axis=0) & (reading_counts >= _MIN_ROWS_FOR_A_FLOOR)
    shares = np.where(is_nonnegative, negative_shares, 0.0)
    channel = int(np.argmax(shares))
    share = shares[channel]
    return checks.at_most(
        "negative values",
        share,
        _MAX_NEGATIVE_SHARE,
        f"{x.describe(channel)} is never negative, but {share:.0%} of its filled draws are.",
        "Use bounds=(0, None).",
    )
