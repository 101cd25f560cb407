"""Predictive checks: does a fit describe the data that it was fitted to?

A check fails only if the fault is both large enough to matter and too large for chance. So its
limit is the more lenient of a fixed effect size and the critical value of a significance test.

Most checks take `scores`, the residuals over time as normal scores, with NaN where a row has none.
Under the model those are independent and standard normal. `remedy` is the advice that the user
gets if the check fails.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from bayeswave.core.typing import Array
from bayeswave.inference.residual_statistics import (
    MAX_HARMONICS,
    MIN_CYCLES,
    TINY,
    CandidateCycle,
    correlation,
    cycle_share,
    effective_rows,
    prewhitened,
    suggested_cycles,
)
from bayeswave.time.axis import describe_rows

#: The probability that one check fails by chance. A fit has up to about eight checks.
FALSE_ALARM = 0.002
# Scores beyond this are clipped, so that an outlier fails the check for outliers and no other.
_CLIP = 4.0
# Scores with a smaller sd are the rounding errors of an exact fit, whose pattern is no fault.
_NEGLIGIBLE_SD = 0.05
# A lag-one correlation of a third halves the effective number of rows.
_MAX_AUTOCORRELATION = 1 / 3
# The autocorrelation is checked at the lags from 1 to this.
_MAX_LAG = 3
# A season that explains less of the residuals' variance widens the bands by under a tenth.
_MAX_SEASONAL_SHARE = 0.15
# A cycle that repeats this often lies well above the low frequencies, at which autocorrelated
# noise has most of its power.
_MANY_CYCLES = 15
# With twice the sd in one bin of rows as in another, a 90% band covers about 80% of the first.
_MAX_SD_RATIO = 2.0
# The variance is compared between bins of at least this many rows, if the series has two such.
_MIN_BIN_ROWS = 30
# More bins would show briefer changes of the variance, but each bin's estimate would be noisier.
_MAX_BINS = 6
# The coefficient of variation of the absolute value of a normal variable with mean zero.
_HALF_NORMAL_CV = np.sqrt(np.pi / 2 - 1)
# Outliers that hold more of the squared error widen every band by over a twentieth.
_MAX_OUTLIER_SHARE = 0.1
# A 90% interval that covers at least this share of the rows passes, however many rows there are.
_MIN_COVERAGE = 0.8

_CHECKS_WANTED: ContextVar[bool] = ContextVar("checks_wanted", default=True)


@contextmanager
def unchecked() -> Iterator[None]:
    """Suppress the `CheckWarning` of every fit that is made inside this context.

    It is for fits that are made only to be scored, as in a backtest or a comparison of models.
    """
    token = _CHECKS_WANTED.set(False)
    try:
        yield
    finally:
        _CHECKS_WANTED.reset(token)


def checks_wanted() -> bool:
    """Whether a new fit should run its checks, which it does everywhere but inside `unchecked`."""
    return _CHECKS_WANTED.get()


class Check(NamedTuple):
    """The result of one check: a statistic's `value`, its `limit`, and whether it passed.

    `fault` is the sentence that says what a failure means, and `remedy` says what to do about it.
    """

    name: str
    value: float
    limit: float
    ok: bool
    fault: str
    remedy: str


def at_most(name: str, value: float, limit: float, fault: str, remedy: str) -> Check:
    """A check that passes if ``value <= limit``."""
    return Check(name, float(value), float(limit), bool(value <= limit), fault, remedy)


def at_least(name: str, value: float, limit: float, fault: str, remedy: str) -> Check:
    """A check that passes if ``value >= limit``."""
    return Check(name, float(value), float(limit), bool(value >= limit), fault, remedy)


def worst(checks: Iterable[Check]) -> Check:
    """The check with the largest ratio of value to limit, among several made by `at_most`."""
    return max(checks, key=lambda check: check.value / check.limit)


def checks_table(checks: Sequence[Check]) -> pd.DataFrame:
    """The table that ``fit.check()`` returns, with a row for each check."""
    table = pd.DataFrame(checks, columns=Check._fields).set_index("name").rename_axis("check")
    return table[["value", "limit", "ok", "remedy"]]


def critical_z(tests: int = 1) -> float:
    """The two-sided critical z value at the level `FALSE_ALARM`, with Bonferroni's correction."""
    return float(-special.ndtri(FALSE_ALARM / 2 / tests))


def quantile_residuals(below: Array, up_to: Array, rng: np.random.Generator) -> Array:
    """Randomised quantile residuals (Dunn and Smyth, 1996).

    `below` is P(Y < y), and `up_to` is P(Y <= y). The residual is the normal quantile of a uniform
    draw between the two.
    """
    uniform = below + (up_to - below) * rng.random(below.shape)
    return special.ndtri(np.clip(uniform, 1e-15, 1 - 1e-15))


def memory(scores: Array, remedy: str, handled: float = 0.0, signed: bool = False) -> Check:
    """Check the largest autocorrelation of the residuals at short lags.

    `handled` is the autocorrelation that the fit already allows for, which raises the limit.
    Negative autocorrelation only makes the bands too wide, so it counts only if `signed` is true.
    """
    clipped = _clipped(scores)
    rows = np.count_nonzero(~np.isnan(scores))
    by_lag = np.array(
        [correlation(clipped[lag:], clipped[:-lag]) for lag in range(1, _MAX_LAG + 1)]
    )
    largest = np.abs(by_lag).max() if signed else by_lag.max()
    # The allowance is added on Fisher's z scale. There each step of arctanh(1 / 3) halves the
    # effective number of rows, and the standard error is about 1 / sqrt(rows).
    allowance = max(np.arctanh(_MAX_AUTOCORRELATION), critical_z(_MAX_LAG) / np.sqrt(rows))
    limit = np.tanh(np.arctanh(handled) + allowance)
    fault = f"The residuals have memory: their autocorrelation is {largest:.2f}."
    return at_most("memory", largest, limit, fault, remedy)


def season(scores: Array, periods: Sequence[float], remedy: str) -> Check:
    """Check the share of the residuals' variance that a cycle explains.

    It tests the expected `periods`, in rows, and the two that the residuals themselves suggest.
    It reports the worst. `remedy` may hold the placeholder ``{period}``.
    """
    clipped = _clipped(scores)
    residuals = clipped - np.nanmean(clipped)
    cycles = [
        CandidateCycle(period, MAX_HARMONICS, tests=len(periods))
        for period in periods
        if 2 <= period <= len(scores) / MIN_CYCLES
    ]
    cycles += suggested_cycles(residuals)

    # This first check passes, and is the result if there is no cycle to test.
    checks = [at_most("season", 0.0, 1.0, "", remedy.format(period="the period"))]
    expected_failures = []
    for cycle in cycles:
        is_expected = cycle.period in periods
        check = _check_cycle(residuals, cycle, is_expected, remedy)
        checks.append(check)
        if is_expected and not check.ok:
            expected_failures.append(check)
    # Any multiple of an expected period explains a little more than that period itself. So an
    # expected period that fails is reported ahead of any suggested one.
    return worst(expected_failures or checks)


def _check_cycle(residuals: Array, cycle: CandidateCycle, is_expected: bool, remedy: str) -> Check:
    """Check the share of the centred residuals' variance that one cycle explains."""
    share, critical_share = cycle_share(residuals, cycle, FALSE_ALARM)
    if is_expected and cycle.period <= len(residuals) / _MANY_CYCLES:
        # Autocorrelation raises the critical value at all periods, but adds power only at long
        # ones. So a short cycle also counts as significant if it is so after prewhitening.
        white_share, white_critical = cycle_share(prewhitened(residuals), cycle, FALSE_ALARM)
        if white_share > white_critical:
            critical_share = min(critical_share, share * white_critical / white_share)
    limit = max(_MAX_SEASONAL_SHARE, critical_share)
    fault = f"A cycle of {cycle.period:.4g} rows explains {share:.0%} of the residuals."
    return at_most("season", share, limit, fault, _with_period(remedy, cycle.period))


def _with_period(remedy: str, period: float) -> str:
    return remedy.format(period=f"{period:.6g}")


def advice_to_add_a_period(periods: Sequence[float]) -> str:
    """The `remedy` of `season` that tells the user to add one more period to these `periods`."""
    listed = "".join(f"{period:g}, " for period in periods)
    return f"Use period=[{listed}{{period}}]." if listed else "Use period={period}."


def further_season(
    scores: Array, expected: Sequence[float], periods: Sequence[float], otherwise: str
) -> Check:
    """Run the `season` check for a model that already has seasons of these `periods`.

    The `expected` periods that the model lacks are tested, and the remedy is to add the period
    that is found. If the model has that period already, the remedy is `otherwise`.
    """
    advice = advice_to_add_a_period(periods)
    lacking = [period for period in expected if not np.isclose(period, periods).any()]
    check = season(scores, lacking, advice)
    if any(check.remedy == _with_period(advice, period) for period in periods):
        return check._replace(remedy=otherwise)
    return check


def changing_variance(scores: Array, remedy: str, level: Array | None = None) -> Check:
    """Check the ratio of the largest to the smallest mean absolute residual, among bins of rows.

    The rows are binned by time, or by their fitted `level` if that is given.
    """
    known = ~np.isnan(scores)
    sizes = np.maximum(np.abs(_clipped(scores)), _NEGLIGIBLE_SD)[known]
    if level is None:
        name, direction = "changing variance", "over time"
    else:
        name, direction = "variance by level", "with the fitted level"
        sizes = sizes[np.argsort(level[known], kind="stable")]
    bin_count = int(np.clip(len(sizes) // _MIN_BIN_ROWS, 2, _MAX_BINS))
    bins = np.array_split(sizes, bin_count)
    means = np.array([bin_sizes.mean() for bin_sizes in bins])
    ratio = means.max() / means.min()
    fault = f"The residuals' size changes {direction}, by a factor of {ratio:.3g}."
    return at_most(name, ratio, max(_MAX_SD_RATIO, _critical_ratio(bins)), fault, remedy)


def _critical_ratio(bins: Sequence[Array]) -> float:
    """The critical value of the largest ratio between two bins' mean absolute residuals.

    Even under a constant variance, those means scatter widely if the residuals are autocorrelated
    or have heavy tails. So the standard error of a log mean is estimated within the bins.
    """
    relative_sizes = np.concatenate([sizes / sizes.mean() for sizes in bins])
    variation = max(relative_sizes.std(), _HALF_NORMAL_CV)
    standard_error = variation * np.sqrt(len(bins) / effective_rows(relative_sizes))
    pairs = len(bins) * (len(bins) - 1) // 2
    return float(np.exp(critical_z(pairs) * np.sqrt(2) * standard_error))


def outliers(scores: Array, index: pd.Index, remedy: str) -> Check:
    """Check the share of the squared error that lies in rows too extreme for chance."""
    squares = np.nan_to_num(scores) ** 2
    is_outlier = squares > max(_CLIP, critical_z(len(scores))) ** 2
    share = squares[is_outlier].sum() / max(squares.sum(), TINY)
    fault = f"Outliers at {describe_rows(index, is_outlier)} hold {share:.0%} of the squared error."
    return at_most("outliers", share, _MAX_OUTLIER_SHARE, fault, remedy)


def coverage(scores: Array, remedy: str) -> Check:
    """Check the share of the rows that lie within their 90% predictive interval."""
    share = np.mean(np.abs(scores[~np.isnan(scores)]) < special.ndtri(0.95))
    standard_error = np.sqrt(0.9 * 0.1 / effective_rows(_clipped(scores)))
    limit = min(_MIN_COVERAGE, 0.9 - critical_z() * standard_error)
    fault = f"90% intervals cover {share:.0%} of the rows."
    return at_least("coverage", share, limit, fault, remedy)


def tails(freedom: Array) -> Check:
    """Check that the 95% quantile of the draws of a Student-t's degrees of freedom is at least 1.

    With fewer the distribution has no mean. Many tied values in the data bring that about.
    """
    fault = (
        f"The noise has {np.median(freedom):.2f} degrees of freedom: the fit follows the quiet "
        "rows alone, and misses what shows only in the others."
    )
    return at_least("tails", np.quantile(freedom, 0.95), 1.0, fault, "Use family='normal'.")


def _clipped(scores: Array) -> Array:
    """The scores with outliers clipped, or zeros if they are mere rounding errors. NaN is kept."""
    clipped = np.clip(scores, -_CLIP, _CLIP)
    return clipped if np.nanstd(clipped) > _NEGLIGIBLE_SD else 0 * clipped
