"""A season of any shape that changes slowly: its prior, and one sweep of its sampler.

    season[t] = (1 + growth(t)) * the sum over harmonics of a(t) cos + b(t) sin

The growth and each amplitude are coarse wavelet functions of time, with normal coefficients. An
amplitude's constant has the sd exp(log_size[harmonic]), and its details that sd times change[level].
So harmonics that the data do not need vanish, and all share what is learned about change.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayeswave.core.typing import Array, State
from bayeswave.samplers.amplitudes import Rows, move_scale, update_amplitudes
from bayeswave.samplers.row_noise import innovations
from bayeswave.samplers.varying import Functions, fitted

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

    def values(self, variables: Mapping[Any, Any]) -> Array:
        """The season over (..., row), from one state or from draws."""
        amplitudes, gain = self.grids(variables)
        amplitudes = amplitudes.reshape(*gain.shape[:-1], -1, gain.shape[-1])
        left, _, share = self.functions.places(np.arange(self.rows))
        out = np.empty((*gain.shape[:-1], self.rows))
        for cell in np.unique(left):
            rows = np.flatnonzero(left == cell)
            waves, hats = self.waves(rows).reshape(-1, len(rows)), (1 - share[rows], share[rows])
            shape = sum(amplitudes[..., cell + i] @ waves * hats[i] for i in (0, 1))
            out[..., rows] = shape * sum(gain[..., [cell + i]] * hats[i] for i in (0, 1))
        return out


class SeasonSampler:
    """Moves a season, given the observed `rows`. Different harmonics are nearly orthogonal."""

    def __init__(self, season: Season, rows: Array) -> None:
        self.season, self.waves = season, season.waves(rows)
        self.places = season.functions.places(rows)
        left = self.places[0]
        cuts = np.flatnonzero(np.diff(left)) + 1
        self.runs = np.unique(np.r_[0, cuts, cuts + 1, len(rows)])

    def start(self, rng: np.random.Generator) -> State:
        """A state without a season, whose priors would let a large one in."""
        season, count = self.season, len(self.season.level)
        parts = (
            LINE_MEAN.copy(),
            math.log(season.scale) + 0.3 * rng.standard_normal(len(season.harmonics)),
            season.change_sd * rng.uniform(0.1, 0.5),
            np.zeros((len(season.harmonics), 2, count + 1)),
            GROWTH_PRIOR[0] + rng.random(),
            np.zeros(count),
        )
        return dict(zip(season.dims, parts, strict=True))

    def values(self, state: State) -> Array:
        """The season at the observed rows."""
        amplitudes, gain = self.season.grids(state)
        return self._shape(amplitudes) * self._at_rows(gain)

    def update(
        self, state: State, errors: Array, carry: Array, precision: Array, rng: np.random.Generator
    ) -> Array:
        """One sweep, given what all the parts leave of the rows. Returns the new season there."""
        season, matrix = self.season, self.season.functions.matrix
        line, log_size, change, amplitudes, log_growth, growth = (state[k] for k in season.dims)
        rows = Rows(self.runs, self.places[0], self.places[2], carry, np.sqrt(precision))
        left = rows.root * innovations(errors, carry)
        gain = self._at_rows(season.grids(state)[1])
        centre = math.log(season.scale) + season.line_design @ line
        relative = np.r_[1, change[season.level]]
        update_amplitudes(
            rows,
            self.waves,
            gain,
            left,
            matrix * relative,
            amplitudes,
            log_size,
            (centre, SIZE_SD),
            rng,
        )
        self._move_change(state, rows, gain, left, rng)
        line[:] = self._draw_line(log_size, rng)

        shape, size = self._shape(season.grids(state)[0]), np.array([float(log_growth)])
        update_amplitudes(
            rows, shape[None, None], np.ones(len(shape)), left, matrix[:, 1:] * season.growth_sd,
            growth[None, None], size, (np.full(1, GROWTH_PRIOR[0]), GROWTH_PRIOR[1]), rng,
        )  # fmt: skip
        state[f"{season.name}_log_growth"] = size[0]
        return shape * self._at_rows(season.grids(state)[1])

    def _at_rows(self, grid: Array) -> Array:
        left, right, share = self.places
        return grid[left] + share * (grid[right] - grid[left])

    def _shape(self, amplitudes: Array) -> Array:
        count = 2 * len(amplitudes)
        return fitted(amplitudes.reshape(count, -1), *self.places, self.waves.reshape(count, -1))

    def _move_change(
        self, state: State, rows: Rows, gain: Array, left: Array, rng: np.random.Generator
    ) -> None:
        """Each level's change with its details held; then one level's, stretching them with it."""
        season = self.season
        _, log_size, change, amplitudes, *_ = (state[name] for name in season.dims)
        for level, sd in enumerate(season.change_sd):
            own = 1 + np.flatnonzero(season.level == level)
            squares = np.sum(amplitudes[..., own] ** 2)
            factor = move_scale(change[level] / sd, squares, amplitudes[..., own].size, rng)
            change[level] *= factor
            amplitudes[..., own] /= factor
        level = int(rng.integers(len(change)))
        own = 1 + np.flatnonzero(season.level == level)
        details = np.exp(log_size)[:, None, None] * amplitudes[..., own]
        part = gain * self._shape(details @ season.functions.matrix[:, own].T)
        part = rows.root * innovations(part, rows.carry)
        left += change[level] * part
        precision = part @ part + season.change_sd[level] ** -2
        # Given the unit details this is a regression. A negative slope turns their signs.
        slope = part @ left / precision + rng.standard_normal() / math.sqrt(precision)
        left -= slope * part
        change[level] = abs(slope)
        amplitudes[..., own] *= np.sign(slope)

    def _draw_line(self, log_size: Array, rng: np.random.Generator) -> Array:
        design, heights = self.season.line_design / SIZE_SD, log_size - math.log(self.season.scale)
        precision = design.T @ design + np.diag(LINE_SD**-2)
        score = design.T @ heights / SIZE_SD + LINE_MEAN / LINE_SD**2
        noise = np.linalg.cholesky(precision) @ rng.standard_normal(2)
        return np.linalg.solve(precision, score + noise)
