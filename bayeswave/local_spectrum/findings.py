"""The sentences in the summary of a local spectrum. Levels are numbered from 1 here."""

from itertools import combinations

import numpy as np

from bayeswave.core.typing import Array
from bayeswave.local_spectrum.features import filled_values
from bayeswave.local_spectrum.wavelet_choice import fourier_power
from bayeswave.time.axis import describe_period
from bayeswave.time.series import Series
from bayeswave.wavelets.filters import WaveletLike
from bayeswave.wavelets.transforms import modwt


def describe_peak(x: Series, channel: int, power: Array, wavelet: WaveletLike) -> str:
    """Say at which periods a channel varies most, given its mean spectrum at each level.

    If the variance that is too slow for any level exceeds the top level's, that is said first.
    """
    name = x.names[channel]
    levels = len(power)
    top_level = int(np.argmax(power)) + 1
    period = describe_period(x.index, _peak_period(x, channel, top_level))
    peak = f"at periods of about {period}, in the band {_describe_band(x, top_level)}."

    smooth = modwt(filled_values(x)[:, channel], wavelet, levels, "reflect", align=True)["smooth"]
    slow_share = float(smooth.var())
    top_share = power.max() / power.sum() * (1 - slow_share)
    if slow_share < top_share:
        return f"{name} varies most {peak}"
    longest = describe_period(x.index, 2.0 ** (levels + 1))
    # Slow variation leaks into the coarsest level, so a peak there is not worth naming.
    within = "" if top_level == levels else f" Within the spectrum it varies most {peak}"
    return (
        f"{slow_share:.0%} of the variance of {name} is a trend or slower than {longest}, and is "
        f"not in the spectrum or its shares.{within}"
    )


def describe_strongest_coherence(x: Series, coherence: Array, change_probability: Array) -> str:
    """Name the level and the pair with the largest coherence, which is over (level, p, q).

    `change_probability` is over (p, q), and may cover only the first channels.
    """
    pairs = np.triu(coherence, 1)
    j, p, q = map(int, np.unravel_index(np.argmax(np.abs(pairs)), pairs.shape))
    q = max(q, 1)  # if every coherence is zero, name the first pair and not the diagonal
    changing = ""
    if q < len(change_probability):
        probability = change_probability[p, q]
        changing = f" The probability that theirs changes over time is {probability:.2f}."
    return (
        f"The strongest coherence overall is {pairs[j, p, q]:.2f}, between {x.names[p]} and "
        f"{x.names[q]} at periods {_describe_band(x, j + 1)}.{changing} Coherence here is the "
        "correlation at no lag: negative where two channels are opposed."
    )


def describe_lags(x: Series, lags: Array, correlations: Array) -> list[str]:
    """Write a sentence for each pair in which one channel leads, from the results of `best_lags`.

    It describes the level with the strongest correlation, among those that have a lag.
    """
    sentences = []
    for p, q in combinations(range(lags.shape[1]), 2):
        has_lag = lags[:, p, q] != 0
        if not has_lag.any():
            continue
        j = int(np.argmax(np.where(has_lag, np.abs(correlations[:, p, q]), 0)))
        lag = lags[j, p, q]
        leader, follower = (p, q) if lag > 0 else (q, p)
        sentences.append(
            f"{x.names[leader]} leads {x.names[follower]} by {describe_period(x.index, abs(lag))} "
            f"at periods {_describe_band(x, j + 1)}, with a correlation of "
            f"{correlations[j, p, q]:.2f} at that lag. Their signed coherence then says "
            "little of the link: see lags(), and bw.wavelet_coherence for the phase."
        )
    return sentences


def _describe_band(x: Series, level: int) -> str:
    """The range of a level's periods, in the units of the series' time."""
    shortest = describe_period(x.index, 2.0**level)
    longest = describe_period(x.index, 2.0 ** (level + 1))
    return f"from {shortest} to {longest}"


def _peak_period(x: Series, channel: int, level: int) -> float:
    """The period, in rows, of the mean frequency in a level's band, weighted by squared power."""
    frequencies, power = fourier_power(x.with_values(x.values[:, channel]))
    inside = (frequencies >= 2.0 ** -(level + 1)) & (frequencies <= 2.0**-level)
    weights = power[inside, 0] ** 2
    if not weights.any():
        return 2.0 ** (level + 2) / 3  # the period of the band's middle frequency
    return float(weights.sum() / (weights @ frequencies[inside]))
