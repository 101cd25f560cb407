"""Block averages of the wavelet periodogram, and the shape of the prior on their spectra."""

from itertools import pairwise
from typing import Any

import numpy as np

from bayeswave.core.priors import numbers_in
from bayeswave.core.series import Series
from bayeswave.core.typing import Array
from bayeswave.local_spectrum.likelihood import Blocks
from bayeswave.local_spectrum.settings import PRIORS, SpectrumSettings
from bayeswave.spectra.theory import inner_products
from bayeswave.wavelets.filters import Wavelet
from bayeswave.wavelets.transforms import modwt

_ROWS_PER_BLOCK, MAX_BLOCKS = 16, 64
_NUGGET = 1e-3
_MOST_MISSING = 0.2
#: The prior sd of the log of a roughness.
ROUGHNESS_SD = 1.0


class SpectrumPrior:
    """The entries of the spectral matrices' roots as cosine series in time, tied across levels.

    `kind` is 1 for an entry below the diagonal, and `ties` the inverse correlation of the levels.
    """

    def __init__(self, data: Blocks, priors: dict[str, float]) -> None:
        self.roughness = priors["roughness"]
        levels, blocks, channels = data.means.shape[:3]
        rows, columns = np.tril_indices(channels)
        self.kind = (rows != columns).astype(int)
        self.constant_sd = np.where(self.kind, priors["coherence_sd"], priors["log_sd"])
        apart = np.abs(np.arange(levels)[:, None] - np.arange(levels))
        self.ties = np.linalg.inv(priors["level_correlation"] ** apart)
        self.order = np.arange(len(data.cosines))
        self.coords: dict[str, Any] = {
            "level": np.arange(1, levels + 1),
            "block": np.arange(blocks),
            "entry": [f"{p},{q}" for p, q in zip(rows, columns, strict=True)],
            "term": self.order,
            "kind": ["variance", "coherence"][:channels],
            "row": np.arange(channels),
            "column": np.arange(channels),
        }

    def sd(self, roughness: Any) -> Any:
        """Terms that fall as 1 / order make each entry a Brownian motion in time."""
        varying = roughness[self.kind, None] * ((self.order > 0) / np.maximum(self.order, 1))
        sd = varying + self.constant_sd[:, None] * (self.order == 0)
        return sd * np.ones((len(self.ties), 1, 1))


def details(x: Series, wavelet: Wavelet, levels: int) -> Array:
    """Unit-norm, centred details of the standardised series, over (level, time, channel).

    The transform runs backward in time, as in the papers' notation.
    """
    margin, filled = wavelet.reach(levels), x.with_values(x.standardised()).interpolated()
    padded = np.pad(filled, ((margin, margin), (0, 0)), "symmetric")
    detail = modwt(padded[::-1], wavelet.spec, levels, align=True)["detail"]
    return (detail * 2 ** (detail["level"] / 2)).to_numpy()[:, ::-1][:, margin:-margin]


def cosines(count: int, times: Array) -> Array:
    """(term, time), each of unit mean square."""
    order = np.arange(count)[:, None]
    return np.cos(np.pi * order * times) * np.where(order > 0, np.sqrt(2), 1)


def block_means(x: Series, wavelet: Wavelet, levels: int) -> tuple[Array, Array]:
    """The periodogram's mean in each block, and the number of independent coefficients behind it.

    A coefficient is left out if a fifth of its span lies in gaps or beyond the ends.
    """
    rows, margin, found = len(x), wavelet.reach(levels), details(x, wavelet, levels)
    absent = np.cumsum(
        np.pad(np.isnan(x.values).any(axis=1), (margin + 1, margin), constant_values=True)
    )
    count = int(np.clip(rows // _ROWS_PER_BLOCK, 2, MAX_BLOCKS))
    edges, time = np.linspace(0, rows, count + 1).round().astype(int), margin + np.arange(rows)
    means, freedom = np.zeros((levels, count, *2 * [len(x.channels)])), np.zeros((levels, count))
    for j in range(levels):
        half = (2 ** (j + 1) + wavelet.width - 2) // 2
        usable = (
            absent[np.minimum(time + half, len(absent) - 1)] - absent[time - half]
            < _MOST_MISSING * 2 * half
        )
        for b, (start, stop) in enumerate(pairwise(edges)):
            inside = found[j, start:stop][usable[start:stop]]
            means[j, b] = inside.T @ inside / max(len(inside), 1)
            freedom[j, b] = len(inside) / 2 ** (j + 1)
    return means, freedom


def prepare(
    estimator: SpectrumSettings, x: Series, wavelet: Wavelet, levels: int
) -> tuple[Blocks, dict[str, float]]:
    """The block means with all that their likelihood needs, and the priors' numbers."""
    channels = len(x.channels)
    priors: dict[str, Any] = PRIORS | numbers_in(estimator.priors)
    means, freedom = block_means(x, wavelet, levels)
    power = (
        np.einsum("jb,jbpp->jp", freedom, means) / np.maximum(freedom.sum(axis=1), 1e-9)[:, None]
    )
    power = np.where(power > 1e-12, power, 1.0)
    # A little noise of its own in each channel keeps copies and constants from being singular.
    means += (
        _NUGGET
        * np.minimum(power[:, None], np.einsum("jbpp->jbp", means) + _NUGGET * power[:, None])[
            ..., None
        ]
        * np.eye(channels)
    )
    if priors["scale"] is not None:
        power = np.ones((levels, 1)) * (priors["scale"] / np.where(x.spread > 0, x.spread, 1)) ** 2
    centre = np.zeros((levels, channels * (channels + 1) // 2))
    centre[:, np.equal(*np.tril_indices(channels))] = (
        np.log(power / 2.0 ** np.arange(1, levels + 1)[:, None]) / 2
    )
    basis = cosines(max(2, means.shape[1] // 2), (np.arange(means.shape[1]) + 0.5) / means.shape[1])
    return Blocks(means, freedom, inner_products(wavelet, levels), basis, centre), priors
