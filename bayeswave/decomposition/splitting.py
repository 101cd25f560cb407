"""The paper's split of decimated coefficients, on arrays over (..., time) of dyadic length."""

import numpy as np

from bayeswave.core.typing import Array
from bayeswave.wavelets.decimated import dwt_array, idwt_array
from bayeswave.wavelets.filters import Wavelet
from bayeswave.wavelets.packets import delays, mirrored, modwt_nodes

SPLIT_RULES = ("additive", "energy")
PADDINGS = ("zero", "reflect")


def padded(values: Array, padding: str) -> Array:
    """Lengthen to a power of two, by adding rows before the start.

    The paper adds zeros. Reflection mirrors both ends and fades from one image to the other, so
    that the wrapped series has no jump.
    """
    rows = values.shape[-1]
    size = 2 ** ((rows if padding == "zero" else rows + rows // 2) - 1).bit_length()
    front = np.zeros((*values.shape[:-1], size - rows))
    if padding == "reflect":
        at = np.arange(size - rows)
        from_start = values[..., mirrored(at, rows)]
        from_end = values[..., ::-1][..., mirrored(at, rows)]
        fade = np.sin(np.pi / 2 * np.clip(2 * (at + 0.5) / len(at) - 0.5, 0, 1)) ** 2
        front = fade * from_start[..., ::-1] + (1 - fade) * from_end
    return np.concatenate([front, values], axis=-1)


def pyramid(values: Array, wavelet: Wavelet) -> list[Array]:
    """The details of every level, finest first, then the one smooth coefficient (equation 5)."""
    size = values.shape[-1]
    levels = size.bit_length() - 1
    ends = size - (size >> np.arange(1, levels + 1))
    return np.split(dwt_array(values, wavelet, levels), ends, axis=-1)


def series_of(levels: list[Array], wavelet: Wavelet) -> Array:
    """Invert `pyramid` (equations 18 and 19)."""
    whole = np.concatenate(levels, axis=-1)
    return idwt_array(whole, wavelet, whole.shape[-1], len(levels) - 1)


def centres(wavelet: Wavelet, level: int, size: int) -> Array:
    """The row about which each detail of a level has its energy, in a periodic series."""
    last = (2 ** (level - 1) - 1) * (wavelet.width - 1) + 2 ** (level - 1)
    lag = delays(wavelet, modwt_nodes(level)[level - 1 : level])[0]
    return (np.arange(0, size, 2**level) + last - wavelet.reach(level) + lag) % size


def coarse_share(levels: list[Array], level: int, wavelet: Wavelet) -> Array:
    """a / (a + b) of equations 13 to 16: the parent's square against the mean of the children's.

    A long filter delays each level differently, so relatives are found by their place in time.
    Where all three are zero, the energies of their whole levels decide, and failing that, a half.
    """
    size = 2 * levels[0].shape[-1]
    here = centres(wavelet, level, size)

    def squares(other: int, offset: float) -> Array:
        if not 1 <= other < len(levels):
            return np.zeros_like(levels[level - 1])
        place = np.floor((here - centres(wavelet, other, size)[0]) / 2**other + offset).astype(int)
        return levels[other - 1][..., place % (size >> other)] ** 2

    a, b = squares(level + 1, 0.5), (squares(level - 1, 0) + squares(level - 1, 1)) / 2
    for fallback in (a.mean(-1, keepdims=True), b.mean(-1, keepdims=True)), (1.0, 1.0):
        a, b = np.where(a + b > 0, a, fallback[0]), np.where(a + b > 0, b, fallback[1])
    return a / (a + b)


def between(
    levels: list[Array], fine: int, coarse: int | None, keep_energy: int, wavelet: Wavelet
) -> Array:
    """The series made of the levels between two troughs, and its share of the troughs themselves.

    `fine` may be 0, for no limit. With `coarse` None, the smooth is included. The trough at
    level `keep_energy` follows equations 11 and 12, and any other equations 15 and 16.
    """
    parts = []
    for level, values in enumerate(levels, 1):
        share: Array | float = float(fine < level and (coarse is None or level < coarse))
        if level in (fine, coarse):
            share = coarse_share(levels, level, wavelet)
            share = (share if level == fine else 1 - share) ** (0.5 if level == keep_energy else 1)
        parts.append(share * values)
    return series_of(parts, wavelet)
