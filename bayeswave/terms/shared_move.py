"""A joint draw of terms that several series share, and of each series' own terms.

Only the sum of the two is seen. So a shared trend or season could hardly move while the series' own
were held, nor those while it was. Here some directions of the shared terms are drawn with every
series' paths and best-informed coefficients integrated out, and those are then drawn again. The
directions are the best-informed shared coefficients, and cosines in the shocks of the shared paths.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtrs

from bayeswave.core.typing import Array
from bayeswave.samplers import smoother
from bayeswave.samplers.gaussian_sweep import WHITENED, Point
from bayeswave.samplers.informed import MOST_INFORMED, choose_informed
from bayeswave.samplers.state_space import Rows, whiten_columns
from bayeswave.terms.sampler import Sampler
from bayeswave.terms.tuning import Tuning

# Slow waves compete most, so every move has the slowest so many. It picks so many more at random.
_SLOWEST_WAVES, _FURTHER_WAVES = 8, 10
# The information of each shared coefficient is blurred by a factor with this log sd, so that those
# which are not among the best-informed have their turns too.
_CHOICE_LOG_SD = 2.0


class Filtered(NamedTuple):
    """A predictor's point, just after `Sampler.filter` has run on these `rows`."""

    sampler: Sampler
    point: Point
    rows: Rows
    tuning: Tuning


class Directions(Protocol):
    """Directions in some variables, along which their prior is standard normal.

    `columns` is what each adds to a predictor over (direction, row). `values` is where they are.
    """

    columns: Array
    values: Array

    def change(self, changes: Array) -> None:
        """Move the variables so far along the directions."""


class CoefficientDirections:
    """The best-informed coefficients of a point. With `rng`, the choice among them varies."""

    def __init__(self, own: Filtered, rng: np.random.Generator | None = None) -> None:
        self.point, self.state = own.point, own.point.regression
        columns, information = own.sampler.terms.columns, own.tuning.room.tuning.information
        if rng is not None:
            information = information * rng.lognormal(0, _CHOICE_LOG_SD, len(information))
        room = np.empty(MOST_INFORMED + 1, dtype=np.int64)
        count = choose_informed(columns, self.state, information, room)
        self.chosen = room[:count]
        self.sd, self.shape = self.state.sd[self.chosen], columns.factor[self.chosen]
        self.plain_columns = self.sd[:, None] * columns.values[self.chosen]
        self.columns = self.plain_columns * self.state.factors[self.shape + 1]
        self.values = self.state.coefficients[self.chosen] / self.sd

    def change(self, changes: Array) -> None:
        self.state.coefficients[self.chosen] += self.sd * changes
        of_shape = self.shape == np.arange(len(self.state.factors))[:, None]
        self.state.factors[:] += (of_shape * changes) @ self.plain_columns
        self.point.total[:] += changes @ self.columns


class ShockDirections:
    """Some orthonormal directions in the standardised shocks of a point's paths."""

    def __init__(self, own: Filtered, rng: np.random.Generator) -> None:
        self.point, self.model = own.point, own.tuning.room.model
        self.sd = np.empty(own.point.shocks.shape)
        smoother.fill_shock_sds(own.rows, own.tuning.room.scales, self.model, self.sd)
        waves = slow_waves(own.sampler.rows, rng)
        self.parts, picked = np.ascontiguousarray(np.nonzero(self.sd @ np.abs(waves.T)))
        self.waves = waves[picked]
        self.columns = np.empty(self.waves.shape)
        smoother.respond(self.model, self.parts, self.waves * self.sd[self.parts], self.columns)
        # A shock without any variance is zero, and its standardised value is as its prior says.
        standard = rng.standard_normal(self.sd.shape)
        np.divide(own.point.shocks, self.sd, out=standard, where=self.sd > 0)
        self.values = np.sum(self.waves * standard[self.parts], axis=1)

    def change(self, changes: Array) -> None:
        of_part = self.parts == np.arange(len(self.sd))[:, None]
        self.point.shocks[:] += self.sd * ((of_part * changes) @ self.waves)
        smoother.fill_paths(self.model, self.point.shocks, self.point.paths)
        self.point.total[:] += changes @ self.columns


def slow_waves(rows: int, rng: np.random.Generator) -> Array:
    """Orthonormal vectors over (wave, row): the first row alone, and cosines over the others."""
    steps = rows - 1
    further = _SLOWEST_WAVES * (steps / _SLOWEST_WAVES) ** rng.random(_FURTHER_WAVES)
    frequencies = np.union1d(np.arange(_SLOWEST_WAVES), further.astype(int))
    frequencies = frequencies[frequencies < steps]
    waves = np.zeros((len(frequencies) + 1, rows))
    waves[0, 0] = 1.0
    waves[1:, 1:] = np.cos(np.outer(frequencies, np.pi * (np.arange(steps) + 0.5) / steps))
    return waves / np.linalg.norm(waves, axis=1, keepdims=True)


class NormalEquations:
    """One series' equations in its own coefficients, and in a `basis` over (column, row).

    `evidence` is what is left with the former integrated out: the information matrix of the basis,
    bordered by its scores. `whitened` is the series' whitened residual, which follows any change.
    """

    def __init__(self, own: Filtered, basis: Array, whitened: Array) -> None:
        self.coefficients, self.whitened = CoefficientDirections(own), whitened
        count, model = len(self.coefficients.values), own.tuning.room.model
        self.table = np.vstack([self.coefficients.columns, basis, whitened]).T.copy()
        whiten_columns(model, 0, self.table, np.zeros((len(model.lags) + 4, self.table.shape[1])))
        self.table[:, -1] = whitened
        products = self.table.T @ self.table
        products[:count, -1] -= self.coefficients.values
        self.root = _root(products[:count, :count])
        self.reduced = _solve(self.root, products[:count, count:])
        self.evidence = products[count:, count:] - self.reduced.T @ self.reduced

    def follow(self, in_basis: Array, rng: np.random.Generator) -> None:
        """Draw its coefficients, given that the shared terms have gained so much of each column."""
        known = np.append(-in_basis, 1.0)
        changes = _draw(self.root, self.reduced @ known, rng)
        self.coefficients.change(changes)
        self.whitened[:] = self.table @ np.concatenate([-changes, known])


class Source(NamedTuple):
    """Some shared `directions`, which each series sees times its entry of `loadings`.

    `coordinates` are those of their columns in the series' basis, over (direction, column).
    """

    directions: Directions
    loadings: Array
    coordinates: Array


def _root(information: Array) -> Array:
    """The lower Cholesky factor of the precision, under a standard normal prior.

    LAPACK is called directly here, since SciPy's checks take longer than such small factors.
    """
    root, has_failed = dpotrf(information + np.eye(len(information)), lower=True)
    if has_failed:
        raise np.linalg.LinAlgError("The precision is not positive definite.")
    return np.asarray(root)


def _solve(root: Array, right: Array, transposed: bool = False) -> Array:
    return np.asarray(dtrtrs(root, right, lower=True, trans=transposed)[0]) if len(root) else right


def _draw(root: Array, whitened_score: Array, rng: np.random.Generator) -> Array:
    return _solve(root, whitened_score + rng.standard_normal(len(root)), transposed=True)


def draw_sources(
    sources: Sequence[Source], series: Sequence[NormalEquations], rng: np.random.Generator
) -> None:
    """Draw the shared directions, and then each series' coefficients. The paths are left stale.

    Raises
    ------
    numpy.linalg.LinAlgError
        If the arithmetic fails, as under absurd scales. Nothing has moved then.
    """
    evidence, loadings = np.array([own.evidence for own in series]), [s.loadings for s in sources]
    pairs = np.einsum("ag,bg->abg", loadings, loadings)
    by_pair = np.tensordot(pairs, evidence, 1)[..., :-1, :-1]
    transposes = [own.coordinates.T for own in sources]
    information = np.vstack(
        [
            one.coordinates @ np.hstack(list(map(np.matmul, row, transposes)))
            for row, one in zip(by_pair, sources, strict=True)
        ]
    )
    scores = [
        one.coordinates @ (one.loadings @ evidence[:, :-1, -1]) - one.directions.values
        for one in sources
    ]
    root = _root(information)
    changes = _draw(root, _solve(root, np.concatenate(scores)), rng)

    in_basis = np.zeros((len(series), evidence.shape[1] - 1))
    cuts = np.cumsum([len(own) for own in scores])[:-1]
    for one, own in zip(sources, np.split(changes, cuts), strict=True):
        one.directions.change(own)
        in_basis += np.outer(one.loadings, own @ one.coordinates)
    for equations, own in zip(series, in_basis, strict=True):
        equations.follow(own, rng)


def move_together(shared: Filtered, own: Sequence[Filtered], rng: np.random.Generator) -> None:
    """One reversible move of all the points, where every series sees the shared terms alike.

    Each of `own` was filtered on its series less the shared terms. The response that `shared` was
    filtered on does not matter. It may raise as `draw_sources` does.
    """
    parts: list[Directions] = [ShockDirections(shared, rng), CoefficientDirections(shared, rng)]
    basis, ones = np.vstack([part.columns for part in parts]), np.ones(len(own))
    coordinates = np.split(np.eye(len(basis)), [len(parts[0].values)])
    series = [NormalEquations(one, basis, one.tuning.room.residuals[WHITENED]) for one in own]
    sources = [Source(part, ones, at) for part, at in zip(parts, coordinates, strict=True)]
    draw_sources(sources, series, rng)
    for sampler, point, rows, tuning in own:
        sampler.draw_paths(point, rows, tuning, rng)
