"""The prior of a season of any shape that changes slowly.

Only a saved `SeasonalDecompositionFit` needs this. With w = 2 pi / period::

    season[t] = (1 + growth(t)) * the sum over harmonics k of a_k(t) cos(k w t) + b_k(t) sin(k w t)

The growth and each amplitude are coarse wavelet expansions in time, with normal coefficients. They
are evaluated on a grid of cells, and are linear in between. An amplitude's constant term has the sd
exp(log_size[k]), and its details have that sd times change[level]. So harmonics that the data do
not need shrink to zero, and all harmonics share one estimate of how fast the season changes.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayeswave.core.typing import Array
from bayeswave.samplers.varying import VaryingFunctions

#: Harmonic k has a log size near log(scale) + height + slope * log(k). These are the means and sds
#: of the normal priors of (height, slope). A shape with a corner has slope -2, and with a step -1.
LINE_MEAN, LINE_SD = np.array([0.0, -1.0]), np.array([2.0, 1.0])
#: The sd of a log size about that line.
SIZE_SD = 1.0
#: The (mean, sd) of the normal prior of the growth's log size. The size is typically about a tenth,
#: but the prior allows the season to grow tenfold.
GROWTH_PRIOR = (-2.5, 1.5)
# The half-normal scale of `change` at the coarsest level. It halves at each finer level, as the
# details of a random walk do.
_CHANGE = 0.5
# An amplitude has at most 2^_FINEST coefficients, since the cost grows as their cube.
_FINEST = 5
# The names of a season's variables, after its prefix.
_PARTS = ("line", "log_size", "change", "amplitudes", "log_growth", "growth")


@dataclass(frozen=True, eq=False)
class Season:
    """The prior of one season.

    Attributes
    ----------
    name
        The prefix of its variables' names.
    rows, period
        The lengths of the series and of one cycle, in rows.
    harmonics
        The number k of each harmonic in use.
    resolution
        Each amplitude has 2^resolution coefficients.
    scale
        The typical size of the first harmonic.
    """

    name: str
    rows: int
    period: float
    harmonics: Array
    resolution: int
    scale: float

    @cached_property
    def functions(self) -> VaryingFunctions:
        """The wavelet basis of the amplitudes and of the growth."""
        return VaryingFunctions(self.rows, self.resolution, "sym4", 0, np.ones(1))

    @cached_property
    def level(self) -> Array:
        """Each detail's level, from 0 for the coarsest."""
        return self.functions.tree.level.max() - self.functions.tree.level

    @property
    def change_sd(self) -> Array:
        """The scale of the half-normal prior of `change`, for each level."""
        return _CHANGE * 0.5 ** np.arange(self.level.max() + 1)

    @cached_property
    def growth_sd(self) -> Array:
        """The relative sd of the growth's details, which falls by level as for a smooth curve."""
        return 0.35**self.level

    @cached_property
    def line_design(self) -> Array:
        """The design matrix of the log sizes' prior mean: 1 and log k, over (harmonic, 2)."""
        return np.column_stack([np.ones(len(self.harmonics)), np.log(self.harmonics)])

    @property
    def dims(self) -> dict[str, tuple[str, ...]]:
        """The season's variables, with their dimensions."""
        harmonic, level, coefficient, detail = (
            f"{self.name}_{dim}" for dim in ("harmonic", "level", "coefficient", "detail")
        )
        dims = ("line_part",), (harmonic,), (level,), (harmonic, "wave", coefficient), (), (detail,)
        return {
            f"{self.name}_{part}": part_dims for part, part_dims in zip(_PARTS, dims, strict=True)
        }

    @property
    def coords(self) -> dict[str, Any]:
        """The labels of the dimensions in `dims`."""
        return {
            "line_part": ["height", "slope"],
            "wave": ["cosine", "sine"],
            f"{self.name}_harmonic": self.harmonics,
            f"{self.name}_level": np.arange(len(self.change_sd), 0, -1),
            f"{self.name}_coefficient": np.arange(len(self.level) + 1),
            f"{self.name}_detail": np.arange(1, len(self.level) + 1),
        }

    def waves(self, rows: Array) -> Array:
        """The cosine and the sine of each harmonic, over (harmonic, wave, row)."""
        angles = 2 * np.pi * np.outer(self.harmonics, rows % self.period) / self.period
        return np.stack([np.cos(angles), np.sin(angles)], axis=1)

    def grids(self, variables: Mapping[Any, Any]) -> tuple[Array, Array]:
        """The amplitudes over (..., harmonic, wave, cell), and 1 + growth over (..., cell)."""
        draws = {part: np.asarray(variables[f"{self.name}_{part}"]) for part in _PARTS}
        change, matrix = draws["change"][..., self.level], self.functions.matrix
        relative_sd = np.concatenate([np.ones_like(change[..., :1]), change], axis=-1)
        sd = np.exp(draws["log_size"])[..., None, None] * relative_sd[..., None, None, :]
        growth = np.exp(draws["log_growth"])[..., None] * self.growth_sd * draws["growth"]
        return (draws["amplitudes"] * sd) @ matrix.T, 1 + growth @ matrix[:, 1:].T

    def values(self, variables: Mapping[Any, Any], rows: Array | None = None) -> Array:
        """The season over (..., row), from one state or from draws; by default at all rows."""
        rows = np.arange(self.rows) if rows is None else rows
        amplitudes, gain = self.grids(variables)
        amplitudes = amplitudes.reshape(*gain.shape[:-1], -1, gain.shape[-1])
        left_cell, _, right_share = self.functions.places(rows)
        season = np.empty((*gain.shape[:-1], len(rows)))
        for cell in np.unique(left_cell):
            in_cell = np.flatnonzero(left_cell == cell)
            waves, weights = (
                self.waves(rows[in_cell]).reshape(-1, len(in_cell)),
                (1 - right_share[in_cell], right_share[in_cell]),
            )
            shape = sum(amplitudes[..., cell + i] @ waves * weights[i] for i in (0, 1))
            season[..., in_cell] = shape * sum(gain[..., [cell + i]] * weights[i] for i in (0, 1))
        return season
