"""From a function's values on its grid to its values at any time stamps, past its ends too."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayeswave.core.clock import Clock
from bayeswave.core.stack import pm, pt
from bayeswave.core.typing import Array
from bayeswave.samplers.varying import on_grid

# The spread past an end grows up to 2^this times the function's own length, and then stays.
_DOUBLINGS_BEYOND = 8
# The function's change over each distance is measured on so many stretches.
_STRETCHES = 32


def between_cells(grid: Any, places: tuple[Array, Array, Array]) -> Any:
    """Values over (function, cell) at the places that `on_grid` gives, over (function, row)."""
    left, right, share = places
    return grid[:, left] * (1 - share) + grid[:, right] * share


@dataclass(frozen=True, eq=False)
class Places:
    """Where time stamps fall on a grid of `cells`, which is `smooth` or else made of steps."""

    clock: Clock
    cells: int
    smooth: bool

    def fixed(self, grid: Any, index: pd.Index) -> Any:
        """The functions at stamps of the training, over (function, row)."""
        values = between_cells(grid, self._on_grid(self.clock.positions(index)))
        return pt.specify_shape(values, (None, len(index)))

    def following_time(self, name: str, grid: Any, beyond: Any, index: pd.Index) -> Any:
        """The functions at stamps that `set_time` may change.

        `beyond` holds a standard normal for each function and end, which says how it goes on.
        """
        ends = between_cells(grid, self._on_grid(np.array([0, len(self.clock.grid) - 1])))
        spread = self._typical_change(grid)
        before, after = (ends[:, [end]] + beyond[:, [end]] * spread for end in (0, 1))
        knots = pt.concatenate([before[:, ::-1], ends[:, :1], grid, ends[:, 1:], after], axis=1)
        place = pm.Data(f"{name}_place", self.at(index), dims="time")
        place.tag.bayeswave_places = self
        left = pt.minimum(place.astype("int64"), knots.shape[1] - 2)
        return between_cells(knots, (left, left + 1, place - left))

    def at(self, index: pd.Index) -> Array:
        """Each stamp's place among the knots of `following_time`, as a fractional column."""
        rows, positions = len(self.clock.grid), self.clock.positions(index)
        width, far = rows / self.cells, self._distances() * rows / self.cells
        centres = (np.arange(self.cells) + 0.5) * width - 0.5
        knots = np.r_[-far[::-1], 0, centres, rows - 1, rows - 1 + far]
        places = np.interp(positions, knots, np.arange(len(knots)))
        if self.smooth:
            return places
        cell = self._on_grid(np.clip(positions, 0, rows - 1))[0]
        return np.where((positions >= 0) & (positions <= rows - 1), len(far) + 1 + cell, places)

    def _on_grid(self, positions: Array) -> tuple[Array, Array, Array]:
        return on_grid((positions + 0.5) / len(self.clock.grid), self.cells, self.smooth)

    def _distances(self) -> Array:
        """Of the knots past an end, in cells."""
        return 2 ** np.arange(self.cells.bit_length() + _DOUBLINGS_BEYOND)

    def _typical_change(self, grid: Any) -> Any:
        """The root mean square change over each distance, over (function, distance).

        It is measured up to half the grid, and grows like a random walk's from there.
        """
        distances = self._distances()
        measured = distances[distances <= self.cells // 2]
        starts = np.linspace(0, self.cells - 1 - measured, _STRETCHES).round().astype(int)
        squares = ((grid[:, starts + measured] - grid[:, starts]) ** 2).mean(axis=1)
        nearest = np.minimum(np.arange(len(distances)), len(measured) - 1)
        # The root's slope is infinite at zero, which would spoil a flat function's gradient.
        return pt.sqrt(squares[:, nearest] * (distances / measured[nearest]) + 1e-100)
