"""Compass directions in degrees, and their division into equal sectors."""

import numpy as np

from bayeswave.core.errors import warn
from bayeswave.core.typing import Array

#: The sector of a row that has no direction.
NO_SECTOR = -1


def sector_of(direction: Array, sectors: int, first_edge: float = 0.0) -> Array:
    """Number each direction's sector clockwise from 0, which begins at `first_edge` degrees.

    A missing direction gets `NO_SECTOR`.
    """
    past_first_edge = (np.nan_to_num(direction) - first_edge) % 360
    sector = (past_first_edge * sectors // 360) % sectors
    return np.where(np.isnan(direction), NO_SECTOR, sector).astype(int)


def angular_distance(first: Array, second: Array | float) -> Array:
    """The angle between two directions the shorter way round, from 0 to 180 degrees."""
    return np.abs((first - second + 180) % 360 - 180)


def warn_of_rare_sectors(names: list[str]) -> None:
    """Warn that these sectors, named as in "30-60", had too few rows for a fit of their own."""
    if names:
        edges = ", ".join(names)
        warn(f"Training had too few directions in {edges} degrees, so the pooled fit is used.")
