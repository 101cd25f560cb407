"""Predictive checks: does a fit describe its own data?

A check fails only if the fault is both large enough to matter and too large for chance. Most take
residuals over time as normal scores, with NaN where there is none.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from bayeswave.core.typing import Array
from bayeswave.seasonality.harmonics import cosines_then_sines
from bayeswave.time.axis import describe_rows

#: How often one check fails by chance. A fit has up to about eight.
FALSE_ALARM = 0.002
# Scores are cut off here before anything but outliers is looked for, so that one fault shows once.
_CLIP = 4.0
# Scores with a smaller sd are the rounding errors of an exact fit, whose pattern is no fault.
_NEGLIGIBLE = 0.05
# A lag-one correlation of a third halves the number of independent rows.
_MOST_MEMORY = 1 / 3
_LAGS = 3
# A season that explains less of the residuals widens the bands by under a tenth.
_MOST_SEASONAL_SHARE = 0.15
_HARMONICS, _LEAST_CYCLES = 12, 3
# Chance moves the peaks of a clear cycle's autocorrelation by less than a tenth.
_AS_HIGH = 0.9
# A cycle that repeats so often lies well above the frequencies at which memory piles up.
_MANY_CYCLES = 15
# With twice the sd in one stretch as in another, a 90% band covers about 80% of the first.
_MOST_SD_RATIO = 2.0
_ROWS_IN_A_STRETCH, _MOST_STRETCHES = 30, 6
# Outliers that hold more of the squared error widen every band by over a twentieth.
_MOST_OUTLYING_SHARE = 0.1
_LEAST_COVERAGE = 0.8

_WANTED: ContextVar[bool] = ContextVar("checks_wanted", default=True)


@contextmanager
def unchecked() -> Iterator[None]:
    """Fits made within give no `CheckWarning`: for rivals and refits that are scored anyway."""
    token = _WANTED.set(False)
    try:
        yield
    finally:
        _WANTED.reset(token)


def checks_wanted() -> bool:
    """Whether a fit is to be checked as it is made."""
    return _WANTED.get()


class Check(NamedTuple):
    """One comparison. `fault` is the sentence that says what a failure means."""

    name: str
    value: float
    limit: float
    ok: bool
    fault: str
    remedy: str


def at_most(name: str, value: float, limit: float, fault: str, remedy: str) -> Check:
    """A check that a value does not pass its limit."""
    return Check(name, float(value), float(limit), bool(value <= limit), fault, remedy)


def at_least(name: str, value: float, limit: float, fault: str, remedy: str) -> Check:
    """A check that a value reaches its limit."""
    return Check(name, float(value), float(limit), bool(value >= limit), fault, remedy)


def worst(checks: Iterable[Check]) -> Check:
    """Of several checks of the kind `at_most`, the one that uses most of its limit."""
    return max(checks, key=lambda check: check.value / check.limit)


def as_table(checks: Sequence[Check]) -> pd.DataFrame:
    """The table that users see."""
    table = pd.DataFrame(checks, columns=Check._fields).set_index("name").rename_axis("check")
    return table[["value", "limit", "ok", "remedy"]]


def chance_limit(tests: int = 1) -> float:
    """The standard errors that the largest of so many tests passes only as a false alarm."""
    return float(-special.ndtri(FALSE_ALARM / 2 / tests))


def normal_scores(below: Array, up_to: Array, rng: np.random.Generator) -> Array:
    """Randomised quantile residuals (Dunn and Smyth, 1996), from P(Y < y) and P(Y <= y)."""
    return special.ndtri(
        np.clip(below + (up_to - below) * rng.random(below.shape), 1e-15, 1 - 1e-15)
    )


def correlation(a: Array, b: Array) -> float:
    """Over the rows where both are known; zero if either is constant."""
    both = ~np.isnan(a + b)
    if both.sum() < 3:
        return 0.0
    a, b = a[both] - a[both].mean(), b[both] - b[both].mean()
    size = np.sqrt((a @ a) * (b @ b))
    return float(a @ b / size) if size > 0 else 0.0


def memory(scores: Array, remedy: str, handled: float = 0.0, signed: bool = False) -> Check:
    """The largest autocorrelation at short lags, beyond what the model has `handled`.

    Negative memory only widens bands, so it counts only if `signed`.
    """
    clipped, rows = _clipped(scores), np.count_nonzero(~np.isnan(scores))
    found = np.array([correlation(clipped[lag:], clipped[:-lag]) for lag in range(1, _LAGS + 1)])
    value = np.abs(found).max() if signed else found.max()
    # Correlations add on Fisher's scale, where each step of this size halves the independent rows.
    excess = max(np.arctanh(_MOST_MEMORY), chance_limit(_LAGS) / np.sqrt(rows))
    fault = f"The residuals have memory: their autocorrelation is {value:.2f}."
    return at_most("memory", value, np.tanh(np.arctanh(handled) + excess), fault, remedy)


def season(scores: Array, periods: Sequence[float], remedy: str) -> Check:
    """The share of the residuals' variance that a cycle explains.

    It tries the `periods` that are expected, and the two that the residuals suggest themselves.
    `remedy` may name the ``{period}``.
    """
    clipped, rows = _clipped(scores), len(scores)
    residuals = clipped - np.nanmean(clipped)
    centred = np.nan_to_num(residuals)
    carried = centred[1:] @ centred[:-1] / max(float(centred @ centred), 1e-300)
    innovations = residuals - carried * np.r_[0, centred[:-1]]
    tried = [(p, _HARMONICS, len(periods)) for p in periods if 2 <= p <= rows / _LEAST_CYCLES]
    tried += [(period, harmonics, rows) for period, harmonics in _suggested_periods(centred)]
    checks = [at_most("season", 0.0, 1.0, "", remedy.format(period="the period"))]
    expected = []
    for period, harmonics, tests in tried:
        share, by_chance = _cycle_share(residuals, period, harmonics, tests)
        if period in periods and period <= rows / _MANY_CYCLES:
            # Memory puts power at long periods, so it is no reason to doubt a short cycle.
            whitened, chance = _cycle_share(innovations, period, harmonics, tests)
            if whitened > chance:
                by_chance = min(by_chance, share * chance / whitened)
        fault = f"A cycle of {period:.4g} rows explains {share:.0%} of the residuals."
        advice = remedy.format(period=f"{period:.6g}")
        checks.append(at_most("season", share, max(_MOST_SEASONAL_SHARE, by_chance), fault, advice))
        if period in periods and not checks[-1].ok:
            expected.append(checks[-1])
    # Any multiple of an expected period explains a little more than that period itself.
    return worst(expected or checks)


def advice_to_add_a_period(periods: Sequence[float]) -> str:
    """For an estimator that has these `periods`. It has a blank for one more."""
    known = "".join(f"{period:g}, " for period in periods)
    return f"Use period=[{known}{{period}}]." if known else "Use period={period}."


def further_season(
    scores: Array, expected: Sequence[float], periods: Sequence[float], otherwise: str
) -> Check:
    """`season` for an estimator with these `periods`. For one of them the remedy is `otherwise`."""
    advice = advice_to_add_a_period(periods)
    check = season(scores, [own for own in expected if not np.isclose(own, periods).any()], advice)
    if any(check.remedy == advice.format(period=f"{period:.6g}") for period in periods):
        return check._replace(remedy=otherwise)
    return check


def _cycle_share(values: Array, period: float, harmonics: int, tests: int) -> tuple[float, float]:
    """A cycle's share of centred `values` with gaps, and the most that chance gives in `tests`."""
    seen = np.flatnonzero(~np.isnan(values))
    waves = cosines_then_sines(seen / period, np.arange(1, min(int(period / 2), harmonics) + 1))
    products = values[seen] @ waves
    weights, _, count, _ = np.linalg.lstsq(waves.T @ waves, products, rcond=1e-9)
    spare = max(_independent_rows(values) - count - 1, 1e-3)
    share = weights @ products / max(values[seen] @ values[seen], 1e-300)
    return share, special.betainccinv(count / 2, spare / 2, FALSE_ALARM / tests)


def changing_variance(scores: Array, remedy: str, level: Array | None = None) -> Check:
    """The largest over the least size of the residuals, among stretches of time or of `level`."""
    seen = ~np.isnan(scores)
    order = slice(None) if level is None else np.argsort(level[seen], kind="stable")
    sizes = np.maximum(np.abs(_clipped(scores)), _NEGLIGIBLE)[seen][order]
    count = int(np.clip(len(sizes) // _ROWS_IN_A_STRETCH, 2, _MOST_STRETCHES))
    parts = np.array_split(sizes, count)
    means = np.array([part.mean() for part in parts])
    # Even with one variance, the sizes of rows with memory or heavy tails scatter widely.
    relative = np.concatenate([part / part.mean() for part in parts])
    error = max(relative.std(), np.sqrt(np.pi / 2 - 1)) * np.sqrt(
        count / _independent_rows(relative)
    )
    by_chance = np.exp(chance_limit(count * (count - 1) // 2) * np.sqrt(2) * error)
    ratio = means.max() / means.min()
    name, where = ("changing variance", "over time")
    if level is not None:
        name, where = "variance by level", "with the fitted level"
    fault = f"The residuals' size changes {where}, by a factor of {ratio:.3g}."
    return at_most(name, ratio, max(_MOST_SD_RATIO, by_chance), fault, remedy)


def outliers(scores: Array, index: pd.Index, remedy: str) -> Check:
    """The share of the squared error that lies in rows too far out for chance."""
    squares = np.nan_to_num(scores) ** 2
    far = squares > max(_CLIP, chance_limit(len(scores))) ** 2
    share = squares[far].sum() / max(squares.sum(), 1e-300)
    fault = f"Outliers at {describe_rows(index, far)} hold {share:.0%} of the squared error."
    return at_most("outliers", share, _MOST_OUTLYING_SHARE, fault, remedy)


def coverage(scores: Array, remedy: str) -> Check:
    """The share of the rows that lie within their 90% interval."""
    share = np.mean(np.abs(scores[~np.isnan(scores)]) < special.ndtri(0.95))
    error = np.sqrt(0.9 * 0.1 / _independent_rows(_clipped(scores)))
    limit = min(_LEAST_COVERAGE, 0.9 - chance_limit() * error)
    return at_least(
        "coverage", share, limit, f"90% intervals cover {share:.0%} of the rows.", remedy
    )


def _clipped(scores: Array) -> Array:
    clipped = np.clip(scores, -_CLIP, _CLIP)
    return clipped if np.nanstd(clipped) > _NEGLIGIBLE else 0 * clipped


def _independent_rows(values: Array) -> float:
    lag_one = np.clip(correlation(values[1:], values[:-1]), 0, 0.99)
    return float(np.count_nonzero(~np.isnan(values)) * (1 - lag_one) / (1 + lag_one))


def _suggested_periods(centred: Array) -> list[tuple[float, int]]:
    """The periodogram's peak as a sine, and the autocorrelation's as a cycle of any shape.

    A check must not use `seasonality.spectral_lines`, which chose the model's periods. It would
    then miss in the residuals whatever season was missed in the data.
    """
    rows = len(centred)
    if rows < 4 * _LEAST_CYCLES:
        return []
    size = 1 << (4 * rows).bit_length()  # padding places the peak within a small part of a cycle
    power = np.abs(np.fft.rfft(centred, size)) ** 2
    slowest = int(np.ceil(_LEAST_CYCLES * size / rows))
    covariance = np.fft.irfft(power)[: rows // _LEAST_CYCLES + 2]
    # A lag counts by how far it stands above its neighbours, as plain memory never does.
    standing = covariance[2:-1] - (covariance[1:-2] + covariance[3:]) / 2
    sine = size / (slowest + int(np.argmax(power[slowest:])))
    if abs(1 / round(sine) - 1 / sine) * rows < 0.2:  # closer than these rows can tell
        sine = round(sine)
    # Every multiple of a period stands about as high, so the shortest such lag is taken.
    lag = 2.0 + np.argmax(standing >= _AS_HIGH * standing.max())
    return [(float(sine), 1), (lag, _HARMONICS)]


def tails(freedom: Array) -> Check:
    """Below one degree of freedom a Student-t has no mean. Many tied values bring that about."""
    fault = (
        f"The noise has {np.median(freedom):.2f} degrees of freedom: the fit follows the quiet "
        "rows alone, and misses what shows only in the others."
    )
    return at_least("tails", np.quantile(freedom, 0.95), 1.0, fault, "Use family='normal'.")
