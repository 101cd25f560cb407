"""A joint draw of terms that several series share, and of each series' own terms.

Only the sum of the two is seen. So a shared trend or season could hardly move while the series' own
were held, nor those while it was. Here some directions of the shared terms are drawn with every
series' paths and best-informed coefficients integrated out, and those are then drawn again. The
directions are the best-informed shared coefficients, and cosines in the shocks of the shared paths.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from bayeswave.core.typing import Array
from bayeswave.samplers import smoother
from bayeswave.samplers.gaussian_sweep import WHITENED, Point
from bayeswave.samplers.informed import MOST_INFORMED, choose_informed
from bayeswave.samplers.state_space import Rows, whiten_columns
from bayeswave.terms.sampler import Sampler
from bayeswave.terms.tuning import Tuning

# Slow waves compete most, so every move has the slowest so many. It picks so many more at random.
_SLOWEST_WAVES, _FURTHER_WAVES = 8, 10


class Filtered(NamedTuple):
    """A predictor's point, just after `Sampler.filter` has run on these `rows`."""

    sampler: Sampler
    point: Point
    rows: Rows
    tuning: Tuning


class _Coefficients:
    """The best-informed coefficients of a point, each in units of its prior sd."""

    def __init__(self, own: Filtered) -> None:
        self.state, columns = own.point.regression, own.sampler.terms.columns
        room = np.empty(MOST_INFORMED + 1, dtype=np.int64)
        count = choose_informed(columns, self.state, own.tuning.room.tuning.information, room)
        self.chosen = room[:count]
        self.sd, self.shape = self.state.sd[self.chosen], columns.factor[self.chosen]
        self.plain_columns = self.sd[:, None] * columns.values[self.chosen]
        #: What each adds to the predictor over (coefficient, row), and its present value.
        self.columns = self.plain_columns * self.state.factors[self.shape + 1]
        self.values = self.state.coefficients[self.chosen] / self.sd

    def change(self, changes: Array) -> Array:
        """Returns the change in the predictor."""
        self.state.coefficients[self.chosen] += self.sd * changes
        of_shape = self.shape == np.arange(len(self.state.factors))[:, None]
        self.state.factors[:] += (of_shape * changes) @ self.plain_columns
        return np.asarray(changes @ self.columns)


class _Shocks:
    """Some orthonormal directions in the standardised shocks of a point's paths."""

    def __init__(self, own: Filtered, rng: np.random.Generator) -> None:
        self.point, self.model = own.point, own.tuning.room.model
        self.sd = np.empty(own.point.shocks.shape)
        smoother.fill_shock_sds(own.rows, own.tuning.room.scales, self.model, self.sd)
        waves = _waves(own.sampler.rows, rng)
        self.parts, picked = np.nonzero(self.sd @ np.abs(waves.T))
        self.waves = waves[picked]
        self.columns = np.empty(self.waves.shape)
        smoother.respond(self.model, self.parts, self.waves * self.sd[self.parts], self.columns)
        # A shock without any variance is zero, and its standardised value is as its prior says.
        standard = rng.standard_normal(self.sd.shape)
        np.divide(own.point.shocks, self.sd, out=standard, where=self.sd > 0)
        self.values = np.sum(self.waves * standard[self.parts], axis=1)

    def change(self, changes: Array) -> Array:
        """Returns the change in the predictor."""
        of_part = self.parts == np.arange(len(self.sd))[:, None]
        self.point.shocks[:] += self.sd * ((of_part * changes) @ self.waves)
        smoother.fill_paths(self.model, self.point.shocks, self.point.paths)
        return np.asarray(changes @ self.columns)


def _waves(rows: int, rng: np.random.Generator) -> Array:
    """Orthonormal vectors over (wave, row): the first row alone, and cosines over the others."""
    steps = rows - 1
    further = _SLOWEST_WAVES * (steps / _SLOWEST_WAVES) ** rng.random(_FURTHER_WAVES)
    frequencies = np.union1d(np.arange(_SLOWEST_WAVES), further.astype(int))
    frequencies = frequencies[frequencies < steps]
    waves = np.zeros((len(frequencies) + 1, rows))
    waves[0, 0] = 1.0
    waves[1:, 1:] = np.cos(np.outer(frequencies, np.pi * (np.arange(steps) + 0.5) / steps))
    return waves / np.linalg.norm(waves, axis=1, keepdims=True)


class _Series:
    """One series' normal equations in its own coefficients and in the shared `columns`.

    `evidence` is what is left with the former integrated out: the information matrix of the
    shared directions, bordered by their scores.
    """

    def __init__(self, own: Filtered, columns: Array) -> None:
        self.own, self.coefficients, room = own, _Coefficients(own), own.tuning.room
        count, residual = len(self.coefficients.values), room.residuals[0]
        self.table = np.vstack([self.coefficients.columns, columns, residual]).T.copy()
        state = np.zeros((len(room.model.lags) + 4, self.table.shape[1]))
        whiten_columns(room.model, 0, self.table, state)
        products = self.table.T @ self.table
        products[:count, -1] -= self.coefficients.values
        self.root = _root(products[:count, :count])
        self.reduced = _solve(self.root, products[:count, count:])
        self.evidence = products[count:, count:] - self.reduced.T @ self.reduced

    def draw(self, shared_changes: Array, rng: np.random.Generator) -> None:
        """Draw its coefficients and its paths, given the changes in the shared directions."""
        sampler, point, rows, tuning = self.own
        changes = _draw(self.root, self.reduced @ np.r_[-shared_changes, 1.0], rng)
        point.total[:] += self.coefficients.change(changes)
        tuning.room.residuals[WHITENED] = self.table @ np.r_[-changes, -shared_changes, 1.0]
        sampler.draw_paths(point, rows, tuning, rng)


def _root(information: Array) -> Array:
    """The lower Cholesky factor of the precision, under a standard normal prior."""
    return np.asarray(np.linalg.cholesky(information + np.eye(len(information))))


def _solve(root: Array, right: Array, transposed: bool = False) -> Array:
    if not len(root):
        return right
    return np.asarray(solve_triangular(root, right, int(transposed), True, check_finite=False))


def _draw(root: Array, whitened_score: Array, rng: np.random.Generator) -> Array:
    return _solve(root, whitened_score + rng.standard_normal(len(root)), transposed=True)


def move_together(shared: Filtered, own: list[Filtered], rng: np.random.Generator) -> None:
    """One reversible move of all the points.

    Each of `own` was filtered on its series less the shared terms. The response that `shared` was
    filtered on does not matter.

    Raises
    ------
    numpy.linalg.LinAlgError
        If the arithmetic fails, as under absurd scales. Nothing has moved then.
    """
    shocks, coefficients = _Shocks(shared, rng), _Coefficients(shared)
    columns = np.vstack([shocks.columns, coefficients.columns])
    series = [_Series(one, columns) for one in own]
    evidence = np.sum([one.evidence for one in series], axis=0)
    root, scores = _root(evidence[:-1, :-1]), evidence[:-1, -1]
    changes = _draw(root, _solve(root, scores - np.r_[shocks.values, coefficients.values]), rng)

    of_shocks, of_coefficients = np.split(changes, [len(shocks.values)])
    shared.point.total[:] += shocks.change(of_shocks) + coefficients.change(of_coefficients)
    for one in series:
        one.draw(changes, rng)
