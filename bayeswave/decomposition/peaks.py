"""Finding a scalogram's peaks, the troughs between them, and the level that splits off the season.

Levels are numbered from 1, the finest, so the energy of level j is ``energy[j - 1]``. The levels
finer than the split make the season, and the coarser ones the trend.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.wavelets.packets import period_of

# A peak is more than this many times as high as its base.
_MIN_PROMINENCE = 1.5
# The noise floor is at least this share of the largest energy, so that smaller bumps are no peaks.
_MIN_FLOOR_SHARE = 1e-6
# A cycle that repeats fewer times than this is not a season.
_MIN_CYCLES = 6
# Nor is a cycle that is longer than this many years.
_MAX_SEASON_YEARS = 1.5
# A year of fewer rows than this does not limit the length of a season.
_MIN_ROWS_A_YEAR = 3
# With this many years of data, the calendar places the split. With fewer, the deepest trough does.
_MIN_YEARS = 3
# A lone peak spills into the next level if that has more than this share of the peak's energy.
_SPILL_SHARE = 0.1


@storable
@dataclass(frozen=True)
class Reading:
    """The levels that were read from a scalogram, or given by the user.

    Attributes
    ----------
    peaks, troughs
        The levels of the peaks and of the troughs between them, finest first.
    split
        The trough that is shared between the season and the trend, or 0 if there is no season.
    """

    peaks: tuple[int, ...]
    troughs: tuple[int, ...]
    split: int


def read_scalogram(
    energy: Array,
    floor: float,
    rows: int,
    year: float | None,
    peaks: tuple[int, ...] | None,
    split: int | None,
) -> Reading:
    """Find the troughs of a scalogram, and its `peaks` and `split` unless they are given.

    `floor` is the energy that noise alone could leave in a level. `rows` is the length of the
    series, and `year` is the number of rows in a year, if that is known.
    """
    floor = max(floor, _MIN_FLOOR_SHARE * float(energy.max()), 1e-300)
    peak_levels = sorted(peaks) if peaks else _find_peaks(energy, floor)
    neighbours = list(pairwise(peak_levels))
    troughs = [_trough_between(energy, finer, coarser) for finer, coarser in neighbours]
    if split is None:
        split = _choose_split(energy, floor, rows, year, peak_levels, troughs)

    # The split replaces the trough that lies between the same two peaks.
    kept_troughs = {
        trough
        for trough, (finer, coarser) in zip(troughs, neighbours, strict=True)
        if not finer <= split <= coarser
    }
    if split:
        kept_troughs.add(split)
    return Reading(tuple(peak_levels), tuple(sorted(kept_troughs)), split)


def _find_peaks(energy: Array, floor: float) -> list[int]:
    """The levels whose height is well above their base, as in topographic prominence.

    A height is the energy plus the `floor`. On each side, the col is the lowest height on the way
    to the nearest higher level. The base is the higher col, or the floor if no level is higher. Of
    two levels with equal heights, the finer counts as higher.
    """
    heights = energy + floor
    peaks = []
    for i, height in enumerate(heights):
        finer = heights[:i][::-1]
        coarser = heights[i + 1 :]
        base = floor
        for side, is_higher in ((finer, finer >= height), (coarser, coarser > height)):
            if is_higher.any():
                nearest_higher = np.argmax(is_higher)
                base = max(base, side[: nearest_higher + 1].min())
        if height > _MIN_PROMINENCE * base:
            peaks.append(i + 1)
    return peaks


def _trough_between(energy: Array, finer: int, coarser: int) -> int:
    """The level of least energy between two peaks. For adjacent peaks it is the coarser one."""
    if coarser == finer + 1:
        return coarser
    return finer + 1 + int(np.argmin(energy[finer : coarser - 1]))


def _choose_split(
    energy: Array, floor: float, rows: int, year: float | None, peaks: list[int], troughs: list[int]
) -> int:
    """The level that separates the seasonal peaks from the trend, or 0 if no peak is seasonal.

    A peak can be seasonal if its cycle repeats often and is not much longer than a year. With
    enough years of data, the split is the trough after the last such peak, if a coarser peak
    follows. Otherwise it is the deepest trough that directly follows such a peak.
    """
    longest_season = rows / _MIN_CYCLES
    has_enough_years = False
    if year is not None and year >= _MIN_ROWS_A_YEAR:
        longest_season = min(_MAX_SEASON_YEARS * year, longest_season)
        has_enough_years = year <= rows / _MIN_YEARS
    seasonal_peaks = [peak for peak in peaks if period_of(peak) <= longest_season]
    if not seasonal_peaks:
        return 0
    if len(peaks) == 1:
        return _level_after_peak(energy, peaks[0])
    candidates = troughs[: len(seasonal_peaks)]
    if has_enough_years and len(seasonal_peaks) < len(peaks):
        return candidates[-1]
    depths = [_trough_depth(energy, floor, trough) for trough in candidates]
    return candidates[int(np.argmax(depths))]


def _trough_depth(energy: Array, floor: float, trough: int) -> float:
    """The lower of the greatest heights on the two sides of a trough, over the trough's height."""
    heights = energy + floor
    i = trough - 1
    return min(heights[:i].max(), heights[i:].max()) / heights[i]


def _level_after_peak(energy: Array, peak: int) -> int:
    """The level after a lone peak, or the next one if the peak spills into it, up to the last."""
    level = peak + 1
    if level <= len(energy) and energy[level - 1] > _SPILL_SHARE * energy[peak - 1]:
        level += 1
    return min(level, len(energy))
