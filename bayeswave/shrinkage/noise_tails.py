"""How likely a series' noise is to be Student-t and not normal, told before any fit.

Under normal noise a spike has to be signal, and costs a coefficient at every level. Under Student-t
noise it costs one unlikely value. A real peak also lifts its neighbours, so removing its top row
saves little. The log Bayes factor is about the difference of those costs.
"""

import math

import numpy as np
from scipy import ndimage, special

from bayeswave.core.typing import Array
from bayeswave.shrinkage.packets import packet_cost, sparse_cost
from bayeswave.wavelets.transforms import modwt

# A spike is measured from the median of so many rows, in the sd of so many rows around it.
_NEIGHBOURS, _ROWS_FOR_AN_SD = 5, 65
# Between these sds, a value turns by degrees from ordinary noise into a spike. The first pair is
# for heavy tails, as with four degrees of freedom, which have this share of spikes. The second is
# for a few gross outliers in a noise that is otherwise normal.
_TAIL_SDS, _TAIL_RATE, _GROSS_SDS = (3.0, 5.0), 0.02, (6.0, 10.0)
# A series typically has one gross outlier, but a long one has this share. A spike of the signal
# costs no more in a longer series, so neither should an outlier.
_LEAST_GROSS_RATE = 1e-3
# By chance, packets can make a row of noise seem likelier by nearly so much, in logs.
_GAIN_BY_CHANCE = 0.05
# The prior log odds of Student-t noise.
_LOG_ODDS = -3.0
#: Spikes that all point one way may well be the signal, as in a spectrum or an ECG. These are the
#: prior odds of that against outliers. Each such spike has the second for its chance of straying.
PEAK_ODDS, _STRAYING = 20.0, 0.01
# A spike shows in so many levels at most.
_LEVELS = 6


def wavelet_cost(values: Array, sd: Array | float) -> float:
    """The `sparse_cost` of values without gaps in one wavelet basis, on average over its shifts."""
    levels = max(min(_LEVELS, len(values).bit_length() - 3), 1)
    parts = modwt(values - values.mean(), "sym4", levels, "reflect")
    shares = 2.0 ** -np.arange(1, levels + 1)[:, None]
    details = parts["detail"].to_numpy() / np.sqrt(shares)
    smooth = parts["smooth"].to_numpy() / np.sqrt(shares[-1])
    of_smooth = shares[-1] * sparse_cost(smooth / sd)
    return float(np.sum(shares * sparse_cost(details / sd)) + np.sum(of_smooth))


def chance_of_student(values: Array, noise_sd: float, peak_odds: float = PEAK_ODDS) -> float:
    """The probability of Student-t noise in values without gaps, in order of time.

    `noise_sd` is the typical sd of their noise.
    """
    excess = values - ndimage.median_filter(values, _NEIGHBOURS, mode="mirror")
    bends = np.abs(np.diff(np.pad(values, 1, "reflect"), 2)) / math.sqrt(6) / special.ndtri(0.75)
    sd = np.maximum(ndimage.median_filter(bends, _ROWS_FOR_AN_SD, mode="mirror"), noise_sd)
    cost, among_packets = wavelet_cost(values, sd), packet_cost(values, noise_sd)

    def log_odds(limits: tuple[float, float], rate: float) -> float:
        shares = np.interp(np.abs(excess) / sd, limits, (0.0, 1.0))
        cleaned = values - shares * excess
        as_noise = shares @ (np.log1p((excess / sd) ** 2) - math.log(rate))
        evidence = cost - wavelet_cost(cleaned, sd) - as_noise
        # Only the members of normal noise have packets, so an oscillation counts for them.
        by_packets = wavelet_cost(cleaned, noise_sd) - among_packets
        evidence -= max(by_packets - _GAIN_BY_CHANCE * len(values), 0.0)

        counts = np.array([shares[excess > 0].sum(), shares[excess < 0].sum()])
        one_way = counts * math.log(2 * (1 - _STRAYING)) + counts[::-1] * math.log(2 * _STRAYING)
        as_peaks = special.logsumexp(one_way, b=peak_odds / 2) if peak_odds else -math.inf
        return float(-np.logaddexp(as_peaks, -(_LOG_ODDS + evidence)))

    gross_rate = max(1 / len(values), _LEAST_GROSS_RATE)
    either = log_odds(_TAIL_SDS, _TAIL_RATE), log_odds(_GROSS_SDS, gross_rate)
    return float(special.expit(max(either)))
