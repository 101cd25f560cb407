"""Block averages of the wavelet periodogram, and the shape of the prior on their spectra."""

from itertools import pairwise
from typing import Any

import numpy as np

from bayeswave.core.priors import numbers_in
from bayeswave.core.typing import Array
from bayeswave.local_spectrum.likelihood import Blocks
from bayeswave.local_spectrum.settings import PRIORS, SpectrumSettings
from bayeswave.spectra.theory import inner_products
from bayeswave.time.series import Series
from bayeswave.wavelets.filters import Wavelet
from bayeswave.wavelets.transforms import modwt

_ROWS_PER_BLOCK, MAX_BLOCKS = 16, 64
_NUGGET = 1e-3
_MOST_MISSING = 0.2
#: The prior sd of the log of a roughness.
ROUGHNESS_SD = 1.0
#: The Beta prior of a tie that is learned: flat.
TIE_PRIOR = (1.0, 1.0)
#: The tie of the constants, unless one is given; and of all terms in fits of the first release.
#: Untied, one level can stand in for its neighbours.
USUAL_TIE = 0.7


class SpectrumPrior:
    """The entries of the spectral matrices' roots as cosine series in time, tied across levels.

    `kind` is 1 for an entry below the diagonal. A tie is the correlation of neighbouring levels:
    the constants have `constant_tie`, and the other terms `fixed_tie`, or one that is learned.
    """

    def __init__(self, data: Blocks, priors: dict[str, Any]) -> None:
        self.roughness = priors["roughness"]
        levels, blocks, channels = data.means.shape[:3]
        rows, columns = np.tril_indices(channels)
        self.kind = (rows != columns).astype(int)
        self.constant_sd = np.where(self.kind, priors["coherence_sd"], priors["log_sd"])
        self.apart = np.abs(np.arange(levels)[:, None] - np.arange(levels))
        self.fixed_tie = priors["level_correlation"]
        self.constant_tie = USUAL_TIE if self.fixed_tie is None else self.fixed_tie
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
        return sd * np.ones((len(self.apart), 1, 1))

    def ties(self, learned: Any) -> Any:
        """Each term's tie over (entry, term), from that of each kind."""
        return learned[self.kind, None] * (self.order > 0) + self.constant_tie * (self.order == 0)

    def root(self, sd: Array, tie: Array) -> Array:
        """A root of one cosine's covariance over (level and entry), from the entries' scales."""
        first, later = (
            np.ones((1, len(tie))),
            np.tile(np.sqrt(1 - tie**2), (len(self.apart) - 1, 1)),
        )
        chain = (
            np.tri(len(self.apart))[..., None]
            * tie ** self.apart[..., None]
            * np.vstack([first, later])
        )
        size = len(self.apart) * len(tie)
        return np.einsum("jle,ef->jelf", chain, np.diag(sd)).reshape(size, size)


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


def within_reach(x: Series, wavelet: Wavelet, levels: int) -> Array:
    """True over (level, time) where a fifth of a coefficient's span is in gaps or past an end."""
    margin, out = wavelet.reach(levels), np.empty((levels, len(x)), dtype=bool)
    absent = np.cumsum(
        np.pad(np.isnan(x.values).any(axis=1), (margin + 1, margin), constant_values=True)
    )
    time = margin + np.arange(len(x))
    for j in range(levels):
        half = (2 ** (j + 1) + wavelet.width - 2) // 2
        spanned = (
            absent[np.minimum(time + half, len(absent) - 1)] - absent[np.maximum(time - half, 0)]
        )
        out[j] = spanned >= _MOST_MISSING * 2 * half
    return out


def block_means(x: Series, wavelet: Wavelet, levels: int) -> tuple[Array, Array]:
    """The periodogram's mean in each block, and the number of independent coefficients behind it.

    A coefficient `within_reach` of an end or a gap is left out.
    """
    rows, found, usable = len(x), details(x, wavelet, levels), ~within_reach(x, wavelet, levels)
    count = int(np.clip(rows // _ROWS_PER_BLOCK, 2, MAX_BLOCKS))
    edges = np.linspace(0, rows, count + 1).round().astype(int)
    means, freedom = np.zeros((levels, count, *2 * [len(x.channels)])), np.zeros((levels, count))
    for j in range(levels):
        for b, (start, stop) in enumerate(pairwise(edges)):
            inside = found[j, start:stop][usable[j, start:stop]]
            means[j, b] = inside.T @ inside / max(len(inside), 1)
            freedom[j, b] = len(inside) / 2 ** (j + 1)
    return means, freedom


def prepare(
    estimator: SpectrumSettings, x: Series, wavelet: Wavelet, levels: int, sharp: bool
) -> tuple[Blocks, dict[str, Any]]:
    """The block means with all that their likelihood needs, and the priors' numbers.

    With `sharp` bands no level leaks into another, so the spectrum is the wavelet variance.
    """
    channels = len(x.channels)
    priors: dict[str, Any] = PRIORS | numbers_in(estimator.priors)
    means, freedom = block_means(x, wavelet, levels)
    power = (
        np.einsum("jb,jbpp->jp", freedom, means) / np.maximum(freedom.sum(axis=1), 1e-9)[:, None]
    )
    power = np.where(power > 1e-12, power, 1.0)
    constant = np.flatnonzero(x.spread == 0)
    means[:, :, constant, constant] = 1.0  # its answers are zero, whatever stands in for it here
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
    mixing = np.diag(2.0 ** np.arange(1, levels + 1)) if sharp else inner_products(wavelet, levels)
    return Blocks(means, freedom, mixing, basis, centre), priors
