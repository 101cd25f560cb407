"""The continuous wavelet transform on plain arrays (Torrence and Compo, 1998)."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import fft

from bayeswave.core.errors import InputError
from bayeswave.core.typing import Array
from bayeswave.wavelets.threads import both, worth_sharing

_MORLET_FREQUENCY, _PAUL_ORDER = 6.0, 4
#: Periods in an octave, by default.
VOICES = 12


@dataclass(frozen=True)
class Mother:
    """A wavelet of their table 1.

    Attributes
    ----------
    spectrum
        Its Fourier transform, at scale times angular frequency from 0 up.
    highest
        Where that has fallen to a billionth of its peak.
    reach
        The scales in time after which the wavelet is negligible.
    period, folding
        The Fourier period and the e-folding time of power at an end, over the scale.
    """

    name: str
    spectrum: Callable[[Array], Array]
    highest: float
    reach: float
    period: float
    folding: float
    real: bool = False

    def response(self, scale: float, size: int) -> Array:
        """The filter of unit energy (equation 6), at those of `size` frequencies that it passes."""
        count = min(size // 2, int(self.highest / scale * size / (2 * np.pi))) + 1
        scaled = np.arange(count) * (2 * np.pi * scale / size)
        return np.sqrt(2 * np.pi * scale) * self.spectrum(scaled)


MORLET = Mother(
    "morlet",
    lambda w: np.pi**-0.25 * np.exp(-0.5 * (w - _MORLET_FREQUENCY) ** 2),
    highest=12.5,
    reach=6.0,
    period=4 * np.pi / (_MORLET_FREQUENCY + math.sqrt(2 + _MORLET_FREQUENCY**2)),
    folding=math.sqrt(2),
)
PAUL = Mother(
    "paul",
    lambda w: (
        (2 * w) ** _PAUL_ORDER
        * np.exp(-w)
        / math.sqrt(_PAUL_ORDER * math.factorial(2 * _PAUL_ORDER - 1))
    ),
    highest=33.0,
    reach=16.0,
    period=4 * np.pi / (2 * _PAUL_ORDER + 1),
    folding=math.sqrt(0.5),
)
MEXICAN_HAT = Mother(
    "mexican_hat",
    lambda w: w**2 * np.exp(-0.5 * w**2) / math.sqrt(math.gamma(2.5)),
    highest=7.2,
    reach=7.0,
    period=2 * np.pi / math.sqrt(2.5),
    folding=math.sqrt(2),
    real=True,
)
_MOTHERS = {"morlet": MORLET, "paul": PAUL} | dict.fromkeys(
    ["mexicanhat", "mexh", "dog", "ricker"], MEXICAN_HAT
)


def get_mother(name: str) -> Mother:
    """By its name, in any letter case."""
    found = _MOTHERS.get("".join(filter(str.isalpha, str(name))).lower())
    if found is None:
        raise InputError(f"wavelet={name!r} is unknown. Use 'morlet', 'paul' or 'mexican_hat'.")
    return found


def padded_size(rows: int, mother: Mother, scale: float) -> int:
    """A quick length for the FFT, with enough zeros that one end does not wrap to the other."""
    return int(fft.next_fast_len(rows + int(min(mother.reach * scale, 4 * rows)) + 16, real=True))


def cwt_array(centred: Array, mother: Mother, scales: Array) -> Array:
    """The coefficients over (scale, time), by equation 4."""
    rows, out = len(centred), np.empty((len(scales), len(centred)), dtype=complex)
    # Scales up to a hundredth of the series share one length, and so one FFT of it.
    steps = np.maximum(rows / 100, 2.0 ** np.ceil(np.log2(scales)))
    sizes = [padded_size(rows, mother, step) for step in steps]
    spectra = {size: fft.rfft(centred, size) / size for size in set(sizes)}

    def fill(first: int, stride: int) -> None:
        work = np.empty(max(sizes), dtype=complex)
        for j in range(first, len(scales), stride):
            size, gain = sizes[j], mother.response(scales[j], sizes[j])
            work[: len(gain)], work[len(gain) : size] = gain * spectra[size][: len(gain)], 0
            if mother.real:
                out[j] = fft.irfft(work[: size // 2 + 1], size, norm="forward")[:rows]
            else:
                out[j] = fft.ifft(work[:size], norm="forward", overwrite_x=True)[:rows]

    if worth_sharing(2 * out.size):
        both(lambda: fill(0, 2), lambda: fill(1, 2))
    else:
        fill(0, 1)
    return out


def inverse_weights(mother: Mother, scales: Array) -> Array:
    """The weights of the real parts in the sum that gives the series back (equation 11).

    The constant is the integral that their C_delta approximates. If the scales reach the shortest
    period there is, those of the first octave also stand for the ones below it.
    """
    if len(scales) < 2:
        return np.zeros(len(scales))
    logs, sides = np.linspace(-8, np.log(mother.highest), 2000), 1.0 if mother.real else 0.5
    total = sides * np.sqrt(2 * np.pi) * mother.spectrum(np.exp(logs)).sum() * (logs[1] - logs[0])
    weights = np.gradient(np.log(scales)) / np.sqrt(scales) / total
    # Among sparse scales, none may pass its own period more than whole.
    weights = np.minimum(
        weights, 1 / (sides * np.sqrt(2 * np.pi * scales) * mother.spectrum(np.exp(logs)).max())
    )
    if scales[0] * mother.period < 2.5:
        frequencies, first = np.pi * 2 ** -np.linspace(0, 4, 60), scales <= 2 * scales[0]
        gains = sides * np.sqrt(2 * np.pi * scales) * mother.spectrum(np.outer(frequencies, scales))
        covered = frequencies * scales[-1] * mother.period > 8 * np.pi
        if covered.any():
            missing = (1 - gains @ weights)[covered]
            weights[first] += np.linalg.lstsq(gains[np.ix_(covered, first)], missing, rcond=0.01)[0]
    return weights


def cone(rows: int, mother: Mother, scales: Array) -> Array:
    """True over (scale, time) within the e-folding time of an end."""
    edge = np.zeros((len(scales), rows), dtype=bool)
    for flags, width in zip(edge, np.ceil(mother.folding * scales).astype(int), strict=True):
        flags[:width] = flags[max(rows - width, 0) :] = True
    return edge
