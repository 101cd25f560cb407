"""Checks of what a shrinkage most often gets wrong: the model of its noise."""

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

# A shorter series passes the checks for oscillations and for correlated noise untested.
_MIN_ROWS = 64
# From n values, the log of an sd based on a quantile has a standard error near this over sqrt(n).
_LOG_SD_ERROR = 1.6

# Noise of autocorrelation 0.4 has 1.8 times the sd in the third level that it has in the first.
_MAX_SD_RATIO = 1.8
# A level's sd is estimated twice, from these quantiles of its absolute coefficients.
_QUANTILES = np.array([0.3, 0.85])
# The level is taken for normal noise if the two estimates are within this ratio.
_MAX_QUANTILE_SD_RATIO = 1.3
# The sd of correlated noise in the fourth level is at least this share of that in the third.
_MIN_FOURTH_LEVEL_SHARE = 0.75

# With twice the variance of Poisson counts, 90% bands cover 75%.
_MAX_DISPERSION = 2.0
# Below this rate, the square root does not stabilise the variance of a count.
_MIN_RATE = 1.0

# Packets gain about this log density a row on a tone that is as large as the noise.
_MAX_PACKET_GAIN = 0.25


def check_residuals(
    scores: Array, index: pd.Index | None, noise_kind: str, season_remedy: str
) -> list[checks.Check]:
    """Check standardised residuals for a season and for a changing variance.

    `index` is None for uneven times, and the season is then not checked.
    """
    remedy = "Raise priors['noise_drift']." if noise_kind == "changing" else "Use noise='changing'."
    variance_check = checks.changing_variance(scores, remedy)
    if index is None:
        return [variance_check]
    return [checks.season(scores, calendar_periods(index), season_remedy), variance_check]


def check_overdispersion(counts: Array, rate: Array) -> checks.Check:
    """Check the ratio of the counts' variance to their rate, from their second differences.

    The fit absorbs any extra variance into the signal, so its residuals do not show it. But a true
    signal has few large differences, so their median absolute deviation does.
    """
    # Uniform jitter breaks the ties.
    roots = np.sqrt(counts + np.random.default_rng(0).random(len(counts)))
    differences = np.diff(roots, 2)[rate[1:-1] > _MIN_RATE]
    ratio = 1.0
    if len(differences):
        # The root of a Poisson count has variance 1 / 4, and a second difference six times that.
        ratio = 4 * robust_sd(differences) ** 2 / 6
    sample_size = max(len(differences), 1)
    by_chance = np.exp(2 * checks.critical_z() * _LOG_SD_ERROR / np.sqrt(sample_size))
    return checks.at_most(
        "overdispersion",
        ratio,
        max(_MAX_DISPERSION, by_chance),
        f"The counts vary {ratio:.2g} times as much as Poisson's, which passed for signal.",
        "Fit their square roots with family='normal'.",
    )


def check_oscillations(values: Array, noise_sd: float) -> checks.Check:
    """Check for tones or chirps, by the log density a row that packets gain over wavelets."""
    gain = 0.0
    if len(values) >= _MIN_ROWS:
        gain = (wavelet_cost(values, noise_sd) - packet_cost(values, noise_sd)) / len(values)
    return checks.at_most(
        "oscillations",
        gain,
        _MAX_PACKET_GAIN,
        "Tones or chirps were taken for noise, since this fit has no packets.",
        "Use family='normal' and name no wavelet. With many gaps, fit the stretches between them.",
    )


def check_correlated_noise(y: Array) -> checks.Check:
    """Check whether the noise of the series is larger in the third level than in the first.

    A fit that assumes independent noise absorbs correlated noise into the signal, so its residuals
    do not show it. The series itself does: a signal fills few coefficients, while noise fills all
    of them with normal values, at every level.
    """
    values = y[~np.isnan(y)]
    ratio = by_chance = 1.0
    if len(values) >= _MIN_ROWS:
        ratio = _third_to_first_sd_ratio(values)
        by_chance = np.exp(checks.critical_z() * _LOG_SD_ERROR * np.sqrt(4 / len(values)))
    return checks.at_most(
        "correlated noise",
        ratio,
        max(_MAX_SD_RATIO, by_chance),
        f"The noise is {ratio:.2g} times as large at periods near 11 rows as near 3, so much of "
        "it passed for signal.",
        "Use noise='correlated'.",
    )


def _third_to_first_sd_ratio(values: Array) -> float:
    """The sd of level 3 over that of level 1, or 1 if the levels do not look like noise."""
    details = modwt(values, "sym4", 4, "reflect")["detail"].to_numpy()
    quantiles = np.quantile(np.abs(details), _QUANTILES, axis=1) * 2 ** (np.arange(1, 5) / 2)
    sd, tail_sd = quantiles / special.ndtri((1 + _QUANTILES[:, None]) / 2)
    # Spikes give a level heavier tails than noise does, and a cycle gives it lighter ones.
    is_normal = (tail_sd < _MAX_QUANTILE_SD_RATIO * sd) & (sd < _MAX_QUANTILE_SD_RATIO * tail_sd)
    # A cycle also raises one level alone. Correlated noise has made a third of its rise in log sd
    # by level 2, and does not fall much at level 4.
    rises_gradually = sd[1] ** 3 > sd[0] ** 2 * sd[2]
    stays_high = sd[3] > _MIN_FOURTH_LEVEL_SHARE * sd[2]
    if is_normal[:3].all() and rises_gradually and stays_high:
        return sd[2] / sd[0]
    return 1.0
