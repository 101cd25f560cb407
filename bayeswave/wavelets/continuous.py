"""The continuous wavelet transform on plain arrays.

The coefficients at scale s are the inverse Fourier transform of X(w) sqrt(2 pi s) Psi(s w), where X
and Psi are the Fourier transforms of the series and of the mother wavelet. The numbers of tables
and equations refer to Torrence and Compo (1998).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import fft

from bayeswave.core.errors import InputError
from bayeswave.core.typing import Array
from bayeswave.wavelets.threads import run_in_two_threads, worth_two_threads

# The central angular frequency of the Morlet wavelet, as in Torrence and Compo.
_MORLET_FREQUENCY = 6.0
# The order of the Paul wavelet, as in Torrence and Compo.
_PAUL_ORDER = 4
# The zeros that a wavelet's length calls for are capped at this many times the series' length.
_MAX_PADDING_RATIO = 4
# This many further zeros are appended at every scale.
_EXTRA_PADDING = 16
# Scales up to the series' length divided by this share one padded length, and so one FFT.
_SHARED_SCALE_DIVISOR = 100
# The reconstruction constant is integrated from this log frequency upwards.
_MIN_LOG_FREQUENCY = -8
# That integral is a sum over this many points.
_INTEGRATION_POINTS = 2000
# Scales whose shortest period is below this many rows count as reaching the Nyquist period of 2.
_NEAR_NYQUIST_PERIOD = 2.5
# The weights of the finest scales are fitted over this many octaves below the Nyquist frequency.
_FITTED_OCTAVES = 4
# That fit uses this many frequencies.
_FITTED_FREQUENCIES = 60
# The fit ignores singular values below this share of the largest, as nearby scales are collinear.
_FIT_RCOND = 0.01


@dataclass(frozen=True)
class MotherWavelet:
    """A mother wavelet of table 1.

    Attributes
    ----------
    fourier_transform
        Psi, as a function of scale times angular frequency, which must not be negative.
    cutoff
        The argument at which Psi has fallen to about a billionth of its peak.
    reach
        The distance in time, as a multiple of the scale, beyond which the wavelet is negligible.
    fourier_factor
        The equivalent Fourier period divided by the scale.
    e_folding
        The e-folding time of the power from a jump at an end, divided by the scale.
    is_real
        Whether the wavelet is real. A complex one passes only positive frequencies.
    """

    name: str
    fourier_transform: Callable[[Array], Array]
    cutoff: float
    reach: float
    fourier_factor: float
    e_folding: float
    is_real: bool = False

    def response(self, scale: float, size: int) -> Array:
        """The frequency response at one scale, normalised to unit energy (equation 6).

        It is given at the frequencies k / size, from k = 0 up to the cutoff or to the Nyquist
        frequency, whichever comes first.
        """
        count = min(size // 2, int(self.cutoff / scale * size / (2 * np.pi))) + 1
        scaled_frequencies = np.arange(count) * (2 * np.pi * scale / size)
        return np.sqrt(2 * np.pi * scale) * self.fourier_transform(scaled_frequencies)


MORLET = MotherWavelet(
    "morlet",
    lambda w: np.pi**-0.25 * np.exp(-0.5 * (w - _MORLET_FREQUENCY) ** 2),
    cutoff=12.5,
    reach=6.0,
    fourier_factor=4 * np.pi / (_MORLET_FREQUENCY + math.sqrt(2 + _MORLET_FREQUENCY**2)),
    e_folding=math.sqrt(2),
)
PAUL = MotherWavelet(
    "paul",
    lambda w: (
        (2 * w) ** _PAUL_ORDER
        * np.exp(-w)
        / math.sqrt(_PAUL_ORDER * math.factorial(2 * _PAUL_ORDER - 1))
    ),
    cutoff=33.0,
    reach=16.0,
    fourier_factor=4 * np.pi / (2 * _PAUL_ORDER + 1),
    e_folding=math.sqrt(0.5),
)
MEXICAN_HAT = MotherWavelet(
    "mexican_hat",
    lambda w: w**2 * np.exp(-0.5 * w**2) / math.sqrt(math.gamma(2.5)),
    cutoff=7.2,
    reach=7.0,
    fourier_factor=2 * np.pi / math.sqrt(2.5),
    e_folding=math.sqrt(2),
    is_real=True,
)
_MOTHERS = {
    "morlet": MORLET,
    "paul": PAUL,
    "mexicanhat": MEXICAN_HAT,
    "mexh": MEXICAN_HAT,
    "dog": MEXICAN_HAT,
    "ricker": MEXICAN_HAT,
}


def get_mother(name: str) -> MotherWavelet:
    """Look up a mother wavelet by the letters of its name, in upper or lower case."""
    letters = "".join(filter(str.isalpha, str(name))).lower()
    if letters not in _MOTHERS:
        raise InputError(f"wavelet={name!r} is unknown. Use 'morlet', 'paul' or 'mexican_hat'.")
    return _MOTHERS[letters]


def padded_size(rows: int, mother: MotherWavelet, scale: float) -> int:
    """A length at which the FFT is fast, with enough zeros that the wavelet does not wrap round."""
    padding = int(min(mother.reach * scale, _MAX_PADDING_RATIO * rows)) + _EXTRA_PADDING
    return int(fft.next_fast_len(rows + padding, real=True))


def cwt_array(centred: Array, mother: MotherWavelet, scales: Array) -> Array:
    """The complex coefficients of one series with zero mean, over (scale, time) (equation 4)."""
    rows = len(centred)
    out = np.empty((len(scales), rows), dtype=complex)
    # Scales are rounded up to choose their padding, so that the series needs few forward FFTs.
    rounded_scales = np.maximum(rows / _SHARED_SCALE_DIVISOR, 2.0 ** np.ceil(np.log2(scales)))
    sizes = [padded_size(rows, mother, scale) for scale in rounded_scales]
    spectra = {size: fft.rfft(centred, size) / size for size in set(sizes)}

    def fill_scales(first: int, stride: int) -> None:
        workspace = np.empty(max(sizes), dtype=complex)
        for j in range(first, len(scales), stride):
            size = sizes[j]
            gain = mother.response(scales[j], size)
            workspace[: len(gain)] = gain * spectra[size][: len(gain)]
            workspace[len(gain) : size] = 0
            if mother.is_real:
                out[j] = fft.irfft(workspace[: size // 2 + 1], size, norm="forward")[:rows]
            else:
                out[j] = fft.ifft(workspace[:size], norm="forward", overwrite_x=True)[:rows]

    if worth_two_threads(2 * out.size):  # a complex number is two floats
        run_in_two_threads(lambda: fill_scales(0, 2), lambda: fill_scales(1, 2))
    else:
        fill_scales(0, 1)
    return out


def inverse_weights(mother: MotherWavelet, scales: Array) -> Array:
    """The weights with which the coefficients' real parts sum to the series (equation 11).

    The weight of scale s is d(log s) / (C sqrt(s)). The constant C is computed as the integral that
    Torrence and Compo's C_delta approximates. If the scales reach the Nyquist period, the weights
    of the first octave are adjusted to make up for the finer scales that cannot be computed.
    """
    if len(scales) < 2:
        return np.zeros(len(scales))
    # A complex wavelet passes only the positive frequency of a sinusoid, which is half of it.
    passed_share = 1.0 if mother.is_real else 0.5
    log_frequencies = np.linspace(_MIN_LOG_FREQUENCY, np.log(mother.cutoff), _INTEGRATION_POINTS)
    spacing = log_frequencies[1] - log_frequencies[0]
    psi = mother.fourier_transform(np.exp(log_frequencies))
    constant = passed_share * np.sqrt(2 * np.pi) * psi.sum() * spacing
    weights = np.gradient(np.log(scales)) / np.sqrt(scales) / constant

    # Widely spaced scales get large weights, but none may amplify a sinusoid at its own period.
    normalisation = passed_share * np.sqrt(2 * np.pi * scales)
    weights = np.minimum(weights, 1 / (normalisation * psi.max()))

    if scales[0] * mother.fourier_factor < _NEAR_NYQUIST_PERIOD:
        # Bring the total gain at the high frequencies close to 1, by least squares.
        frequencies = np.pi * 2 ** -np.linspace(0, _FITTED_OCTAVES, _FITTED_FREQUENCIES)
        in_first_octave = scales <= 2 * scales[0]
        gains = normalisation * mother.fourier_transform(np.outer(frequencies, scales))
        # Only periods under a quarter of the longest are fitted. Others also lack coarser scales.
        covered = frequencies * scales[-1] * mother.fourier_factor > 8 * np.pi
        if covered.any():
            shortfall = (1 - gains @ weights)[covered]
            design = gains[np.ix_(covered, in_first_octave)]
            weights[in_first_octave] += np.linalg.lstsq(design, shortfall, rcond=_FIT_RCOND)[0]
    return weights


def cone_of_influence(rows: int, mother: MotherWavelet, scales: Array) -> Array:
    """A mask over (scale, time) that is True within the e-folding time of either end."""
    in_cone = np.zeros((len(scales), rows), dtype=bool)
    widths = np.ceil(mother.e_folding * scales).astype(int)
    for flags, width in zip(in_cone, widths, strict=True):
        flags[:width] = True
        flags[max(rows - width, 0) :] = True
    return in_cone
