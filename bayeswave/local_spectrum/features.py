"""From a series to its wavelet details, and to the block means of their periodogram."""

from itertools import pairwise
from typing import Any

import numpy as np

from bayeswave.core.priors import numbers_in
from bayeswave.core.typing import Array
from bayeswave.local_spectrum.likelihood import BlockPeriodogram
from bayeswave.local_spectrum.settings import PRIORS, SpectrumSettings
from bayeswave.spectra.theory import inner_products
from bayeswave.time.series import Series
from bayeswave.wavelets.filters import WaveletFilters
from bayeswave.wavelets.transforms import modwt

#: The most blocks that a series is cut into. More would resolve faster changes, at a higher cost.
MAX_BLOCKS = 64
# A series too short for so many has one block for every this many rows.
_ROWS_PER_BLOCK = 16
# Each channel gets about this share of independent variance, so that copies are not singular.
_NUGGET = 1e-3
# A coefficient is left out if at least this share of its span is in gaps or beyond an end.
_MAX_MISSING_SHARE = 0.2


def filled_values(x: Series) -> Array:
    """The standardised values over (time, channel), interpolated across gaps."""
    return x.with_values(x.standardised()).interpolated()


def details(x: Series, wavelet: WaveletFilters, levels: int) -> Array:
    """The standardised series' details over (level, time, channel), for unit-norm wavelets.

    They are centred in time, and the series is reflected at its ends. The transform runs backward
    in time, as in the papers' notation.
    """
    margin = wavelet.reach(levels)
    padded = np.pad(filled_values(x), ((margin, margin), (0, 0)), "symmetric")
    backward = modwt(padded[::-1], wavelet.spec, levels, align=True)["detail"]
    unit_norm = (backward * 2 ** (backward["level"] / 2)).to_numpy()
    return unit_norm[:, ::-1][:, margin:-margin]


def midpoints(count: int) -> Array:
    """The middles of `count` equal parts of the time from 0 to 1."""
    return (np.arange(count) + 0.5) / count


def cosines(count: int, times: Array) -> Array:
    """The first `count` cosines over (term, time), each of unit mean square from time 0 to 1."""
    order = np.arange(count)[:, None]
    return np.cos(np.pi * order * times) * np.where(order > 0, np.sqrt(2), 1)


def near_edge(x: Series, wavelet: WaveletFilters, levels: int) -> Array:
    """True over (level, time) where a fifth of a coefficient's span is in gaps or beyond an end."""
    margin = wavelet.reach(levels)
    is_missing = np.pad(np.isnan(x.values).any(axis=1), (margin + 1, margin), constant_values=True)
    missing_so_far = np.cumsum(is_missing)
    time = margin + np.arange(len(x))
    out = np.empty((levels, len(x)), dtype=bool)
    for j in range(levels):
        half_span = (2 ** (j + 1) + wavelet.width - 2) // 2
        start = np.maximum(time - half_span, 0)
        stop = np.minimum(time + half_span, len(missing_so_far) - 1)
        missing = missing_so_far[stop] - missing_so_far[start]
        out[j] = missing >= _MAX_MISSING_SHARE * 2 * half_span
    return out


def prepare(
    estimator: SpectrumSettings, x: Series, wavelet: WaveletFilters, levels: int, sharp: bool
) -> tuple[BlockPeriodogram, dict[str, Any]]:
    """The model's data, and the numbers of its priors with the defaults filled in.

    With `sharp` bands no level leaks into another, so the spectrum is the wavelet variance.
    """
    priors: dict[str, Any] = PRIORS | numbers_in(estimator.priors)
    means, counts = _block_means(x, wavelet, levels)
    power = _mean_power(means, counts)
    constant = np.flatnonzero(x.spread == 0)
    # A constant channel's answers are multiplied by zero, so any positive stand-in will do.
    means[:, :, constant, constant] = 1.0
    means += _nugget(means, power)
    if priors["scale"] is not None:
        # White noise has the same periodogram at every level, which is its variance.
        standardised_scale = priors["scale"] / np.where(x.spread > 0, x.spread, 1)
        power = np.ones((levels, 1)) * standardised_scale**2

    blocks = means.shape[1]
    basis = cosines(max(2, blocks // 2), midpoints(blocks))
    mixing = np.diag(2.0 ** np.arange(1, levels + 1)) if sharp else inner_products(wavelet, levels)
    return BlockPeriodogram(means, counts, mixing, basis, _prior_centre(power)), priors


def _block_means(x: Series, wavelet: WaveletFilters, levels: int) -> tuple[Array, Array]:
    """The `means` and the `effective_counts` of a `BlockPeriodogram`.

    Coefficients `near_edge` are left out. At level j, m coefficients count as m / 2^j independent
    ones, which is how many a decimated transform would have.
    """
    coefficients = details(x, wavelet, levels)
    usable = ~near_edge(x, wavelet, levels)
    channels = len(x.channels)
    blocks = int(np.clip(len(x) // _ROWS_PER_BLOCK, 2, MAX_BLOCKS))
    boundaries = np.linspace(0, len(x), blocks + 1).round().astype(int)
    means = np.zeros((levels, blocks, channels, channels))
    counts = np.zeros((levels, blocks))
    for j in range(levels):
        for b, (start, stop) in enumerate(pairwise(boundaries)):
            inside = coefficients[j, start:stop][usable[j, start:stop]]
            means[j, b] = inside.T @ inside / max(len(inside), 1)
            counts[j, b] = len(inside) / 2 ** (j + 1)
    return means, counts


def _mean_power(means: Array, counts: Array) -> Array:
    """The periodogram's mean over all time, over (level, channel). It is 1 where there is none."""
    totals = np.einsum("jb,jbpp->jp", counts, means)
    power = totals / np.maximum(counts.sum(axis=1), 1e-9)[:, None]
    return np.where(power > 1e-12, power, 1.0)


def _nugget(means: Array, power: Array) -> Array:
    """The diagonal matrices to add to the block means, so that none is singular.

    Each is a share of the block's power or of the mean power, whichever is less. So it does not
    drown a quiet stretch.
    """
    mean_power = power[:, None]
    block_power = np.einsum("jbpp->jbp", means) + _NUGGET * mean_power
    return _NUGGET * np.minimum(mean_power, block_power)[..., None] * np.eye(means.shape[-1])


def _prior_centre(power: Array) -> Array:
    """The entries over (level, entry) of unrelated channels with this periodogram.

    The spectrum of level j is taken to be its periodogram over 2^j, as it is for white noise.
    """
    levels, channels = power.shape
    rows, columns = np.tril_indices(channels)
    centre = np.zeros((levels, len(rows)))
    centre[:, rows == columns] = np.log(power / 2.0 ** np.arange(1, levels + 1)[:, None]) / 2
    return centre
