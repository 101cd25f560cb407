"""A season of any shape that changes slowly: the prior of `blocks.seasonal`.

    season[t] = (1 + growth(t)) * the sum over harmonics of a(t) cos + b(t) sin

The growth and each amplitude are coarse wavelet functions of time, with normal coefficients. An
amplitude's constant has the sd exp(log_size[harmonic]), and its details that times change[level].
So harmonics that the data do not need vanish, and all share what is learned about change.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayeswave.core.typing import Array
from bayeswave.samplers.varying import Functions

#: The normal priors of the line, over the harmonic's log number, about which the log sizes lie:
#: its height relative to the log of `scale`, and its slope. A corner or a step gives -2 or -1.
LINE_MEAN, LINE_SD = np.array([0.0, -1.0]), np.array([2.0, 1.0])
#: The sd of a log size about that line.
SIZE_SD = 1.0
#: The normal prior of the log size of the growth: about a tenth, and up to a tenfold rise.
GROWTH_PRIOR = (-2.5, 1.5)
# The half-normal scale of the coarsest change. It halves with each level, as a random walk's does.
_CHANGE = 0.5
# An amplitude has at most 2^this coefficients, since the cost grows as their cube.
_FINEST = 5
_PARTS = ("line", "log_size", "change", "amplitudes", "log_growth", "growth")


def resolution_for(rows: int, period: float) -> int:
    """The finest whose cells each hold a cycle and a half, so that harmonics stay apart."""
    return int(np.clip(np.log2(rows / period / 1.5), 1, _FINEST))


@dataclass(frozen=True, eq=False)
class Season:
    """The prior of one season over so many `rows`. Its variables begin with its `name`.

    `scale` is the typical size of its first harmonic. Amplitudes have 2^resolution coefficients.
    """

    name: str
    rows: int
    period: float
    harmonics: Array
    resolution: int
    scale: float

    @cached_property
    def functions(self) -> Functions:
        """The amplitudes' basis."""
        return Functions(self.rows, self.resolution, "sym4", 0, np.ones(1))

    @cached_property
    def level(self) -> Array:
        """Each detail's level, from 0 for the coarsest."""
        return self.functions.tree.level.max() - self.functions.tree.level

    @property
    def change_sd(self) -> Array:
        """The half-normal scale of each level's change."""
        return _CHANGE * 0.5 ** np.arange(self.level.max() + 1)

    @cached_property
    def growth_sd(self) -> Array:
        """The relative sd of the growth's details, which is that of a smooth curve."""
        return 0.35**self.level

    @cached_property
    def line_design(self) -> Array:
        """Over (harmonic, 2): what the line's height and slope multiply."""
        return np.column_stack([np.ones(len(self.harmonics)), np.log(self.harmonics)])

    @property
    def dims(self) -> dict[str, tuple[str, ...]]:
        """Its variables, with their dimensions."""
        harmonic, level, basis, detail = (
            f"{self.name}_{dim}" for dim in ("harmonic", "level", "coefficient", "detail")
        )
        dims = ("line_part",), (harmonic,), (level,), (harmonic, "wave", basis), (), (detail,)
        return {f"{self.name}_{part}": own for part, own in zip(_PARTS, dims, strict=True)}

    @property
    def coords(self) -> dict[str, Any]:
        """The labels of those dimensions."""
        return {
            "line_part": ["height", "slope"],
            "wave": ["cosine", "sine"],
            f"{self.name}_harmonic": self.harmonics,
            f"{self.name}_level": np.arange(len(self.change_sd), 0, -1),
            f"{self.name}_coefficient": np.arange(len(self.level) + 1),
            f"{self.name}_detail": np.arange(1, len(self.level) + 1),
        }

    def waves(self, rows: Array) -> Array:
        """Over (harmonic, wave, row)."""
        angles = 2 * np.pi * np.outer(self.harmonics, rows % self.period) / self.period
        return np.stack([np.cos(angles), np.sin(angles)], axis=1)

    def grids(self, variables: Mapping[Any, Any]) -> tuple[Array, Array]:
        """The amplitudes over (..., harmonic, wave, cell), and 1 + growth over (..., cell)."""
        own = {part: np.asarray(variables[f"{self.name}_{part}"]) for part in _PARTS}
        change, matrix = own["change"][..., self.level], self.functions.matrix
        relative = np.concatenate([np.ones_like(change[..., :1]), change], axis=-1)
        sd = np.exp(own["log_size"])[..., None, None] * relative[..., None, None, :]
        growth = np.exp(own["log_growth"])[..., None] * self.growth_sd * own["growth"]
        return (own["amplitudes"] * sd) @ matrix.T, 1 + growth @ matrix[:, 1:].T

    def values(self, variables: Mapping[Any, Any], rows: Array | None = None) -> Array:
        """The season over (..., row), from one state or from draws; by default at all rows."""
        rows = np.arange(self.rows) if rows is None else rows
        amplitudes, gain = self.grids(variables)
        amplitudes = amplitudes.reshape(*gain.shape[:-1], -1, gain.shape[-1])
        left, _, share = self.functions.places(rows)
        out = np.empty((*gain.shape[:-1], len(rows)))
        for cell in np.unique(left):
            own = np.flatnonzero(left == cell)
            waves, hats = self.waves(rows[own]).reshape(-1, len(own)), (1 - share[own], share[own])
            shape = sum(amplitudes[..., cell + i] @ waves * hats[i] for i in (0, 1))
            out[..., own] = shape * sum(gain[..., [cell + i]] * hats[i] for i in (0, 1))
        return out
