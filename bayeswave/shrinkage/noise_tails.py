"""The probability that a series' noise is Student-t and not normal, approximated before any fit.

Under normal noise a spike must be signal, and needs a large coefficient at every level. Under
Student-t noise it is a single unlikely value. The log Bayes factor is approximated by the
difference of those two costs, where a cost is minus a log density. A real peak also lifts its
neighbours, so removing its top row saves little, and it is not mistaken for an outlier.
"""

import math

import numpy as np
from scipy import ndimage, special

from bayeswave.core.typing import Array
from bayeswave.shrinkage.packets import packet_cost, sparse_cost
from bayeswave.wavelets.transforms import modwt

#: Spikes that all point one way may well be signal, as in a spectrum or an ECG. These are the prior
#: odds of such peaks against outliers.
PEAK_ODDS = 20.0
# The probability that one such peak points the other way.
_REVERSED_PEAK_PROBABILITY = 0.01
# The prior log odds of Student-t noise.
_STUDENT_LOG_ODDS = -3.0

# A spike's height is measured from the running median of this many rows.
_MEDIAN_ROWS = 5
# It is compared with the noise sd in a window of this many rows.
_SD_ROWS = 65

# Under heavy tails, a value counts as a spike to a degree that rises from 0 to 1 between these sds.
_HEAVY_TAIL_SDS = (3.0, 5.0)
# Heavy tails, as with four degrees of freedom, make about this share of the rows spikes.
_HEAVY_TAIL_RATE = 0.02
# The corresponding sds for a few gross outliers in a noise that is otherwise normal.
_GROSS_OUTLIER_SDS = (6.0, 10.0)
# A series is expected to have one gross outlier, but at least this share of its rows. A spike of
# the signal costs no more in a longer series, so neither should an outlier.
_MIN_GROSS_OUTLIER_RATE = 1e-3

# By chance, packets can fit pure noise better than wavelets by nearly this log density a row.
_CHANCE_PACKET_GAIN = 0.05
# `wavelet_cost` uses at most this many levels. A spike hardly shows in coarser ones.
_MAX_LEVELS = 6


def wavelet_cost(values: Array, sd: Array | float) -> float:
    """The total `sparse_cost` of values without gaps in the sym4 basis, averaged over its shifts.

    `sd` is the noise's, as one number or one for each row.
    """
    levels = max(min(_MAX_LEVELS, len(values).bit_length() - 3), 1)
    transform = modwt(values - values.mean(), "sym4", levels, "reflect")
    # One orthonormal basis holds this share of each level's undecimated coefficients.
    shares = 2.0 ** -np.arange(1, levels + 1)[:, None]
    details = transform["detail"].to_numpy() / np.sqrt(shares)
    smooth = transform["smooth"].to_numpy() / np.sqrt(shares[-1])
    detail_costs = shares * sparse_cost(details / sd)
    smooth_costs = shares[-1] * sparse_cost(smooth / sd)
    return float(np.sum(detail_costs) + np.sum(smooth_costs))


def student_probability(values: Array, noise_sd: float, peak_odds: float = PEAK_ODDS) -> float:
    """The probability of Student-t noise, for values without gaps in order of time.

    `noise_sd` is a pilot estimate of the noise's typical sd. The spikes are explained in two ways,
    as heavy tails and as a few gross outliers, and the likelier explanation is used.
    """
    heights = values - ndimage.median_filter(values, _MEDIAN_ROWS, mode="mirror")
    sd = np.maximum(_local_sd(values), noise_sd)
    cost_in_wavelets = wavelet_cost(values, sd)
    cost_in_packets = packet_cost(values, noise_sd)

    def log_odds(spike_sds: tuple[float, float], spike_rate: float) -> float:
        """The posterior log odds that spikes of this size and frequency are noise."""
        spike_shares = np.interp(np.abs(heights) / sd, spike_sds, (0.0, 1.0))
        cleaned = values - spike_shares * heights
        cost_as_outliers = spike_shares @ (np.log1p((heights / sd) ** 2) - math.log(spike_rate))
        log_bayes_factor = cost_in_wavelets - wavelet_cost(cleaned, sd) - cost_as_outliers
        # Packets are fitted only under normal noise, so an oscillation is evidence for that.
        packet_gain = wavelet_cost(cleaned, noise_sd) - cost_in_packets
        log_bayes_factor -= max(packet_gain - _CHANCE_PACKET_GAIN * len(values), 0.0)

        # Outliers compete with two alternatives: an ordinary signal, and one of peaks.
        up = spike_shares[heights > 0].sum()
        down = spike_shares[heights < 0].sum()
        of_ordinary_signal = -(_STUDENT_LOG_ODDS + log_bayes_factor)
        return float(-np.logaddexp(_log_odds_of_peaks(up, down, peak_odds), of_ordinary_signal))

    of_heavy_tails = log_odds(_HEAVY_TAIL_SDS, _HEAVY_TAIL_RATE)
    of_gross_outliers = log_odds(_GROSS_OUTLIER_SDS, max(1 / len(values), _MIN_GROSS_OUTLIER_RATE))
    return float(special.expit(max(of_heavy_tails, of_gross_outliers)))


def _local_sd(values: Array) -> Array:
    """The noise sd near each row, from the running median of the absolute second differences."""
    # A second difference of white noise has six times the noise's variance.
    sizes = np.abs(np.diff(np.pad(values, 1, "reflect"), 2)) / math.sqrt(6) / special.ndtri(0.75)
    return ndimage.median_filter(sizes, _SD_ROWS, mode="mirror")


def _log_odds_of_peaks(up: float, down: float, prior_odds: float) -> float:
    """The log odds of one-sided peaks against symmetric outliers, from the spikes' directions."""
    if not prior_odds:
        return -math.inf
    counts = np.array([up, down])
    along = counts * math.log(2 * (1 - _REVERSED_PEAK_PROBABILITY))
    against = counts[::-1] * math.log(2 * _REVERSED_PEAK_PROBABILITY)
    return float(special.logsumexp(along + against, b=prior_odds / 2))
