"""Reading a scalogram: its peaks, the troughs between them, and where trend parts from season."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.wavelets.packets import period_of

_PROMINENCE = 1.5
_FEW_CYCLES = 6


@storable
@dataclass(frozen=True)
class Reading:
    """Levels, finest first. `split` is one of the `troughs`, or 0 when there is no season."""

    peaks: tuple[int, ...]
    troughs: tuple[int, ...]
    split: int


def find_peaks(energy: Array, floor: float) -> list[int]:
    """The levels whose energy stands out from the lowest point on the way to any higher level.

    `floor` is the energy that noise alone could leave in a level.
    """
    heights, peaks = energy + floor, []
    for i, height in enumerate(heights):
        bases = [floor]
        for side, ties in ((heights[:i][::-1], True), (heights[i + 1 :], False)):
            higher = np.flatnonzero((side > height) | (ties & (side == height)))
            if len(higher):
                bases.append(side[: higher[0] + 1].min())
        if height > _PROMINENCE * max(bases):
            peaks.append(i + 1)
    return peaks


def read_scalogram(
    energy: Array,
    floor: float,
    rows: int,
    year: float | None,
    peaks: tuple[int, ...] | None,
    split: int | None,
) -> Reading:
    """Choose what the user has not. `year` is the number of steps in one, if it is known."""
    floor = max(floor, 1e-6 * float(energy.max()), 1e-300)
    found = sorted(peaks) if peaks else find_peaks(energy, floor)
    pairs = list(pairwise(found))
    troughs = [a + 1 + int(np.argmin(energy[a : max(b - 1, a + 1)])) for a, b in pairs]
    if split is None:
        # A cycle of more than a year is no season, nor is one that hardly repeats.
        longest = (
            rows / _FEW_CYCLES if year is None or year < 3 else min(1.5 * year, rows / _FEW_CYCLES)
        )
        seasons = [peak for peak in found if period_of(peak) <= longest]
        height = np.concatenate([[0], energy]) + floor
        depths = [min(height[:t].max(), height[t:].max()) / height[t] for t in troughs]
        if not seasons:
            split = 0
        elif len(found) == 1:
            split = _first_low_level(energy, found[0])
        elif year is not None and 3 <= year <= rows / 3 and len(seasons) < len(found):
            split = troughs[len(seasons) - 1]
        else:
            split = troughs[int(np.argmax(depths[: len(seasons)]))]
    # The split takes the place of the trough between the same two peaks.
    others = [t for t, (a, b) in zip(troughs, pairs, strict=True) if not a <= split <= b]
    return Reading(tuple(found), tuple(sorted({*others, split} - {0})), split)


def _first_low_level(energy: Array, peak: int) -> int:
    """The level after a lone peak, or the next if the peak spills into it."""
    level = peak + 1 + int(energy[peak : peak + 1].sum() > 0.1 * energy[peak - 1])
    return min(level, len(energy))
