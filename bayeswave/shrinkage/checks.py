"""What a shrinkage most often gets wrong: the kind of its noise."""

import numpy as np
import pandas as pd
from scipy import special

from bayeswave.core.typing import Array
from bayeswave.inference import checks
from bayeswave.shrinkage.noise_tails import wavelet_cost
from bayeswave.shrinkage.packets import packet_cost
from bayeswave.time.axis import calendar_periods
from bayeswave.wavelets.thresholds import robust_sd
from bayeswave.wavelets.transforms import modwt

# Noise of autocorrelation 0.4 has 1.8 times the sd in the third level that it has in the first.
_MOST_SD_RATIO = 1.8
# A level is taken for noise if these two quantiles of its sizes give sds within this ratio.
_QUANTILES, _MOST_NON_NORMAL = np.array([0.3, 0.85]), 1.3
# The error of the log of such an sd, from one coefficient.
_LOG_SD_ERROR = 1.6
_LEAST_ROWS = 64
# With twice the variance, 90% bands cover 75%. Below this rate the root's variance is not steady.
_MOST_DISPERSION, _LEAST_RATE = 2.0, 1.0
# Noise with memory is about as large in the fourth level as in the third, or larger.
_LEAST_FALL = 0.75
# A tone as large as the noise makes each row about so much likelier among packets, in logs.
_MOST_GAIN_BY_PACKETS = 0.25


def check_residuals(
    scores: Array, index: pd.Index | None, kind: str, cycle: str
) -> list[checks.Check]:
    """A changing size in what was removed as noise; and a cycle, if it has a regular `index`."""
    remedy = "Raise priors['noise_drift']." if kind == "changing" else "Use noise='changing'."
    found = [checks.changing_variance(scores, remedy)]
    if index is None:
        return found
    return [checks.season(scores, calendar_periods(index), cycle), *found]


def check_counts(counts: Array, rate: Array) -> list[checks.Check]:
    """The variance of the counts over their rate, from the steps between neighbouring rows.

    The fit takes extra variance for signal, which leaves none in its residuals. But a signal's
    large steps are few, so the steps' median still shows it.
    """
    # The root of a Poisson count has an sd of a half. A uniform share breaks the ties.
    roots = np.sqrt(counts + np.random.default_rng(0).random(len(counts)))
    steps = np.diff(roots, 2)[rate[1:-1] > _LEAST_RATE]
    ratio, rows = 4 * robust_sd(steps) ** 2 / 6 if len(steps) else 1.0, max(len(steps), 1)
    by_chance = np.exp(2 * checks.chance_limit() * _LOG_SD_ERROR / np.sqrt(rows))
    return [
        checks.at_most(
            "overdispersion",
            ratio,
            max(_MOST_DISPERSION, by_chance),
            f"The counts vary {ratio:.2g} times as much as Poisson's, which passed for signal.",
            "Fit their square roots with family='normal'.",
        )
    ]


def check_oscillations(values: Array, noise_sd: float) -> checks.Check:
    """By how much a row of what a fit left would be likelier among packets, in logs."""
    gain = 0.0
    if len(values) >= _LEAST_ROWS:
        gain = (wavelet_cost(values, noise_sd) - packet_cost(values, noise_sd)) / len(values)
    return checks.at_most(
        "oscillations",
        gain,
        _MOST_GAIN_BY_PACKETS,
        "Tones or chirps were taken for noise, since this fit has no packets.",
        "Use family='normal' and name no wavelet. With many gaps, fit the stretches between them.",
    )


def correlated_noise(y: Array) -> checks.Check:
    """The noise's sd in the third level, over that in the first.

    White noise lets correlated noise pass for signal, which leaves no trace in the residuals. But a
    signal fills few coefficients, and noise fills them all with normal values, at every level.
    """
    seen, ratio, by_chance = y[~np.isnan(y)], 1.0, 1.0
    if len(seen) >= _LEAST_ROWS:
        details = modwt(seen, "sym4", 4, "reflect")["detail"].to_numpy()
        sizes = np.quantile(np.abs(details), _QUANTILES, axis=1) * 2 ** (np.arange(1, 5) / 2)
        low, high = sizes / special.ndtri((1 + _QUANTILES[:, None]) / 2)
        # A spike is heavier in the tails than noise, and a cycle lighter, and in one level alone.
        normal = (high < _MOST_NON_NORMAL * low) & (low < _MOST_NON_NORMAL * high)
        if (
            normal[:3].all()
            and low[1] ** 3 > low[0] ** 2 * low[2]
            and low[3] > _LEAST_FALL * low[2]
        ):
            ratio = low[2] / low[0]
        by_chance = np.exp(checks.chance_limit() * _LOG_SD_ERROR * np.sqrt(4 / len(seen)))
    return checks.at_most(
        "correlated noise",
        ratio,
        max(_MOST_SD_RATIO, by_chance),
        f"The noise is {ratio:.2g} times as large at periods near 11 rows as near 3, so much of "
        "it passed for signal.",
        "Use noise='correlated'.",
    )
