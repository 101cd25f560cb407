"""The paper's split of a series by the levels of its decimated wavelet transform.

Arrays are over (..., time), and the transform needs a length that is a power of two. A pyramid is
the list of the detail coefficients at levels 1 (the finest), 2, ..., and then the one smooth
coefficient. Equation numbers are those of Arino, Morettin and Vidakovic.
"""

import numpy as np

from bayeswave.core.typing import Array
from bayeswave.wavelets.decimated import dwt_array, idwt_array
from bayeswave.wavelets.filters import WaveletFilters
from bayeswave.wavelets.packets import delays, modwt_nodes, reflected_rows

SPLIT_RULES = ("additive", "energy")
PADDINGS = ("zero", "reflect")

#: The pyramid of a batch of draws, with arrays over (draw, position), and the number of rows by
#: which the padded draws were shifted circularly before their transform.
ShiftedPyramid = tuple[list[Array], int]


def pad_to_power_of_two(values: Array, padding: str) -> Array:
    """Lengthen a series to a power of two, by adding rows before its start.

    The paper adds zeros. ``"reflect"`` adds at least half as many rows as the series has. They fade
    from the mirror image of its end to that of its start, so that the series has no jump when the
    transform treats it as periodic.
    """
    rows = values.shape[-1]
    min_length = rows if padding == "zero" else rows + rows // 2
    added = 2 ** (min_length - 1).bit_length() - rows
    if padding == "zero":
        return np.concatenate([np.zeros((*values.shape[:-1], added)), values], axis=-1)

    positions = np.arange(added)
    before_start = values[..., reflected_rows(positions, rows)][..., ::-1]
    after_end = values[..., ::-1][..., reflected_rows(positions, rows)]
    # The weight rises smoothly from 0 to 1 over the middle half of the added rows.
    progress = np.clip(2 * (positions + 0.5) / added - 0.5, 0, 1)
    weight = np.sin(np.pi / 2 * progress) ** 2
    return np.concatenate([weight * before_start + (1 - weight) * after_end, values], axis=-1)


def pyramid(values: Array, wavelet: WaveletFilters) -> list[Array]:
    """The decimated wavelet transform to its full depth, as a pyramid (equation 5)."""
    length = values.shape[-1]
    depth = length.bit_length() - 1
    level_ends = length - (length >> np.arange(1, depth + 1))
    return np.split(dwt_array(values, wavelet, depth), level_ends, axis=-1)


def padded_length(levels: list[Array]) -> int:
    """The length of the series of which `levels` is the pyramid."""
    return 2 * levels[0].shape[-1]


def _inverse_pyramid(levels: list[Array], wavelet: WaveletFilters) -> Array:
    """The series that has this pyramid (equations 18 and 19)."""
    coefficients = np.concatenate(levels, axis=-1)
    return idwt_array(coefficients, wavelet, coefficients.shape[-1], len(levels) - 1)


def detail_centres(wavelet: WaveletFilters, level: int, length: int) -> Array:
    """The row at the centre of energy of each wavelet of a level, in a periodic series."""
    # The first coefficient of the level depends on the rows from `first_row` to `last_row`.
    last_row = (2 ** (level - 1) - 1) * (wavelet.width - 1) + 2 ** (level - 1)
    first_row = last_row - wavelet.reach(level)
    delay = delays(wavelet, modwt_nodes(level)[level - 1 : level])[0]
    return (np.arange(0, length, 2**level) + first_row + delay) % length


def coarse_share(levels: list[Array], level: int, wavelet: WaveletFilters) -> Array:
    """The share a / (a + b) of each coefficient that goes to the coarser side of a split level.

    As in equations 13 to 16, a is the square of the coefficient's parent, and b is the mean square
    of its two children. A long filter delays each level differently, so these relatives are the
    coefficients nearest in time. Where a and b are both zero, their means over the level replace
    them. If those are zero too, the share is a half.
    """
    length = padded_length(levels)
    centres = detail_centres(wavelet, level, length)

    def squares_at(other_level: int, offset: float) -> Array:
        """For each centre, the square of the other level's coefficient at floor(place + offset)."""
        if not 1 <= other_level < len(levels):
            return np.zeros_like(levels[level - 1])
        place = (centres - detail_centres(wavelet, other_level, length)[0]) / 2**other_level
        index = np.floor(place + offset).astype(int) % (length >> other_level)
        return levels[other_level - 1][..., index] ** 2

    # The parent is the nearest coefficient. The children are the nearest on either side.
    parent = squares_at(level + 1, 0.5)
    children = (squares_at(level - 1, 0) + squares_at(level - 1, 1)) / 2
    level_means = parent.mean(-1, keepdims=True), children.mean(-1, keepdims=True)
    for parent_fallback, children_fallback in (level_means, (1.0, 1.0)):
        has_energy = parent + children > 0
        parent = np.where(has_energy, parent, parent_fallback)
        children = np.where(has_energy, children, children_fallback)
    return parent / (parent + children)


def band_between(
    levels: list[Array], fine: int, coarse: int | None, energy_level: int, wavelet: WaveletFilters
) -> Array:
    """The series made of the levels between two troughs, and of its shares of those troughs.

    A `fine` of 0 includes the finest level. A `coarse` of None includes all coarser levels and the
    smooth. The two sides of a trough ordinarily get shares that add up to its coefficients
    (equations 15 and 16). At the trough `energy_level` they get the square roots of those shares,
    so that their energies add up instead (equations 11 and 12). 0 means no such trough.
    """
    band = []
    for level, coefficients in enumerate(levels, 1):
        share: Array | float
        if level in (fine, coarse):
            share = coarse_share(levels, level, wavelet)
            if level != fine:
                share = 1 - share
            if level == energy_level:
                share = share**0.5
        elif fine < level and (coarse is None or level < coarse):
            share = 1.0
        else:
            share = 0.0
        band.append(share * coefficients)
    return _inverse_pyramid(band, wavelet)
