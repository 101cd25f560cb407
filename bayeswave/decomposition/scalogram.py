"""The scalogram, which is the energy of the wavelet coefficients at each level (equation 8).

    energy[j] = sum over k of detail[j, k]^2

Level 1 is the finest. Equation numbers are those of Arino, Morettin and Vidakovic.
"""

from collections.abc import Iterable

import numpy as np

from bayeswave.core.errors import InputError
from bayeswave.core.typing import Array
from bayeswave.decomposition.peaks import Reading, read_scalogram
from bayeswave.decomposition.settings import DecompositionSettings
from bayeswave.decomposition.splitting import ShiftedPyramid, detail_centres, padded_length
from bayeswave.time.axis import steps_per_year
from bayeswave.time.series import Series
from bayeswave.wavelets.filters import WaveletFilters

# Variation below this share of the largest value, or of 1 for logarithms, counts as rounding error.
_ROUNDING_SHARE = 1e-9


def level_energies(pyramids: Iterable[ShiftedPyramid], rows: int, padding: str) -> Array:
    """The scalogram over (draw, level), for a series of this many rows before its padding.

    Reflected rows add energy, so with them it is multiplied by the share of rows that are data.
    """
    batches = []
    for levels, _ in pyramids:
        data_share = rows / padded_length(levels) if padding == "reflect" else 1.0
        energies = [np.sum(details**2, axis=1) for details in levels[:-1]]
        batches.append(data_share * np.column_stack(energies))
    return np.concatenate(batches)


def energy_map(pyramids: Iterable[ShiftedPyramid], wavelet: WaveletFilters, rows: int) -> Array:
    """The energy per row over (level, time), averaged over the draws.

    The square of each coefficient at level j is divided among the 2^j rows about its centre.
    """
    maps = []
    for levels, shift in pyramids:
        by_level = []
        for level, details in enumerate(levels[:-1], 1):
            width = 2**level
            per_row = np.repeat(np.mean(details**2, axis=0) / width, width)
            first_centre = detail_centres(wavelet, level, padded_length(levels))[0]
            first_row = first_centre - width // 2 - shift
            by_level.append(np.roll(per_row, first_row)[-rows:])
        maps.append(by_level)
    return np.mean(maps, axis=0)


def peaks_and_split(
    estimator: DecompositionSettings,
    y: Series,
    energy: Array,
    noise_sd: float,
    periods: tuple[float, ...] = (),
) -> Reading:
    """Check the settings `peaks` and `split` against a scalogram, and find any that are not given.

    A peak counts as seasonal only up to about a year. If there are `periods`, the longest of them
    takes the place of the year.
    """
    coarsest_given = max([estimator.split or 0, *(estimator.peaks or ())])
    if coarsest_given > len(energy):
        raise InputError(
            f"split or peaks names level {coarsest_given}, but {len(y)} rows have levels 1 to "
            f"{len(energy)}."
        )
    magnitude = 1.0 if estimator.log else np.nanmax(np.abs(y.column))
    rounding_energy = len(y) * (_ROUNDING_SHARE * magnitude) ** 2
    # This is the energy of two coefficients at the universal threshold, sqrt(2 log n) * sd.
    noise_energy = 4 * np.log(len(y)) * noise_sd**2
    floor = max(noise_energy, rounding_energy)
    year = periods[-1] if periods else steps_per_year(y.index)
    return read_scalogram(energy, floor, len(y), year, estimator.peaks, estimator.split)
