"""A collapsed Gibbs update of terms that several series share, jointly with each series' own terms.

The data identify only the sum of a shared term and a series' own, so each could hardly move
conditional on the other. This update draws the shared terms along some directions, with every
series' paths and best-informed coefficients integrated out, and then draws those again. The
directions are the best-informed shared coefficients, and cosines in the shocks of the shared paths.

After whitening by its own Kalman filter, the residual of series i is a linear model:

    residual[i] = X[i] @ change in b[i] + sum over s of loadings[s, i] * D[s] @ change in z[s] + e

Here b[i] are the series' standardised coefficients, and z[s] are the coordinates along the shared
directions of source s. X[i] and D[s] are their whitened columns. The priors of b and z, and the
errors e, are standard normal.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtrs

from bayeswave.core.typing import Array
from bayeswave.samplers import smoother
from bayeswave.samplers.gaussian_sweep import WHITENED, Point
from bayeswave.samplers.informed import MOST_INFORMED, choose_informed
from bayeswave.samplers.state_space import RowInputs, whiten_columns
from bayeswave.terms.sampler import Sampler
from bayeswave.terms.tuning import PredictorTuning

# Low frequencies are the most confounded, so every update includes this many of the lowest.
_LOWEST_FREQUENCIES = 8
# It also includes up to this many higher frequencies, drawn log-uniformly.
_RANDOM_FREQUENCIES = 10
# Each shared coefficient's information is multiplied by a random factor with this log sd, so that
# those which are not among the best-informed are sometimes chosen too.
_CHOICE_LOG_SD = 2.0


class FilteredPoint(NamedTuple):
    """A predictor's point, just after `Sampler.filter` has run on these `rows`."""

    sampler: Sampler
    point: Point
    rows: RowInputs
    tuning: PredictorTuning


class Directions(Protocol):
    """Directions in the space of some variables, along which their prior is standard normal.

    Attributes
    ----------
    columns
        What a unit step along each direction adds to the predictor, over (direction, row).
    values
        The variables' current coordinate along each direction.
    """

    columns: Array
    values: Array

    def change(self, changes: Array) -> None:
        """Add these `changes` to the coordinates, by updating the variables in place."""


class CoefficientDirections:
    """The `Directions` of a point's best-informed coefficients, each in units of its prior sd.

    With `rng`, the choice of coefficients is randomised.
    """

    def __init__(self, filtered: FilteredPoint, rng: np.random.Generator | None = None) -> None:
        self.point = filtered.point
        regression = self.point.regression
        design = filtered.sampler.terms.columns
        information = filtered.tuning.workspace.tuning.information
        if rng is not None:
            information = information * rng.lognormal(0, _CHOICE_LOG_SD, len(information))
        workspace = np.empty(MOST_INFORMED + 1, dtype=np.int64)
        count = choose_informed(design, regression, information, workspace)
        self.chosen = workspace[:count]
        self.sd = regression.sd[self.chosen]
        # Each coefficient adds to one factor of its component. The next factor is 1 + the growth.
        self.factor = design.factor[self.chosen]
        self.columns_without_growth = self.sd[:, None] * design.values[self.chosen]
        self.columns = self.columns_without_growth * regression.factors[self.factor + 1]
        self.values = regression.coefficients[self.chosen] / self.sd

    def change(self, changes: Array) -> None:
        regression = self.point.regression
        regression.coefficients[self.chosen] += self.sd * changes
        is_in_factor = self.factor == np.arange(len(regression.factors))[:, None]
        regression.factors[:] += (is_in_factor * changes) @ self.columns_without_growth
        self.point.total[:] += changes @ self.columns


class ShockDirections:
    """Orthonormal `Directions` in the standardised shocks of a point's level, slope and memory.

    Each direction is one of the `low_frequency_basis` in the shocks of one of those three parts.
    """

    def __init__(self, filtered: FilteredPoint, rng: np.random.Generator) -> None:
        self.point = filtered.point
        workspace = filtered.tuning.workspace
        self.kalman_filter = workspace.kalman
        self.sd = np.empty(self.point.shocks.shape)
        smoother.fill_shock_sds(filtered.rows, workspace.scales, self.kalman_filter, self.sd)

        # A pair of a part and a wave is a direction only if the part has shocks where the wave is.
        waves = low_frequency_basis(filtered.sampler.rows, rng)
        self.parts, wave_numbers = np.ascontiguousarray(np.nonzero(self.sd @ np.abs(waves.T)))
        self.waves = waves[wave_numbers]
        self.columns = np.empty(self.waves.shape)
        unit_shocks = self.waves * self.sd[self.parts]
        smoother.fill_shock_responses(self.kalman_filter, self.parts, unit_shocks, self.columns)

        # A shock without variance says nothing of its standardised value, which is drawn instead.
        standardised = rng.standard_normal(self.sd.shape)
        np.divide(self.point.shocks, self.sd, out=standardised, where=self.sd > 0)
        self.values = np.sum(self.waves * standardised[self.parts], axis=1)

    def change(self, changes: Array) -> None:
        is_in_part = self.parts == np.arange(len(self.sd))[:, None]
        self.point.shocks[:] += self.sd * ((is_in_part * changes) @ self.waves)
        smoother.fill_paths(self.kalman_filter, self.point.shocks, self.point.paths)
        self.point.total[:] += changes @ self.columns


def low_frequency_basis(rows: int, rng: np.random.Generator) -> Array:
    """Return orthonormal vectors over (wave, row), in order of frequency.

    The first is the indicator of the first row, whose shock is the initial state. The others are
    DCT-II cosines over the later rows, at the lowest frequencies and at some random higher ones.
    """
    steps = rows - 1
    exponents = rng.random(_RANDOM_FREQUENCIES)
    higher = _LOWEST_FREQUENCIES * (steps / _LOWEST_FREQUENCIES) ** exponents
    frequencies = np.union1d(np.arange(_LOWEST_FREQUENCIES), higher.astype(int))
    frequencies = frequencies[frequencies < steps]
    waves = np.zeros((len(frequencies) + 1, rows))
    waves[0, 0] = 1.0
    waves[1:, 1:] = np.cos(np.outer(frequencies, np.pi * (np.arange(steps) + 0.5) / steps))
    return waves / np.linalg.norm(waves, axis=1, keepdims=True)


class NormalEquations:
    """One series' normal equations in its best-informed coefficients and in a shared `basis`.

    The basis is over (column, row), and spans all that the shared directions add to the series.

    Attributes
    ----------
    evidence
        The equations of the basis with the coefficients integrated out: its information matrix,
        with the scores as one more row and column.
    whitened
        The series' whitened residual, which `draw_coefficients` updates in place.
    """

    def __init__(self, filtered: FilteredPoint, basis: Array, whitened: Array) -> None:
        self.coefficients = CoefficientDirections(filtered)
        self.whitened = whitened
        count = len(self.coefficients.values)
        kalman_filter = filtered.tuning.workspace.kalman

        # The table is over (row, column): the coefficients' columns, the basis, and the residual.
        self.table = np.vstack([self.coefficients.columns, basis, whitened]).T.copy()
        filter_state = np.zeros((len(kalman_filter.ar_coefficients) + 4, self.table.shape[1]))
        whiten_columns(kalman_filter, 0, self.table, filter_state)
        self.table[:, -1] = whitened  # the residual was whitened already

        products = self.table.T @ self.table
        products[:count, -1] -= self.coefficients.values  # the score of their prior
        self.cholesky = _precision_cholesky(products[:count, :count])
        self.solved_products = _solve_triangular(self.cholesky, products[:count, count:])
        # Integrating the coefficients out leaves the Schur complement.
        self.evidence = products[count:, count:] - self.solved_products.T @ self.solved_products

    def draw_coefficients(self, basis_changes: Array, rng: np.random.Generator) -> None:
        """Draw the coefficients, given that the shared terms changed by basis_changes @ basis."""
        # These weights on the basis and on the old residual give the new residual.
        weights = np.append(-basis_changes, 1.0)
        changes = _draw_normal(self.cholesky, self.solved_products @ weights, rng)
        self.coefficients.change(changes)
        self.whitened[:] = self.table @ np.concatenate([-changes, weights])


class Source(NamedTuple):
    """Shared `directions`, which enter each series multiplied by its entry of `loadings`.

    `coordinates` expresses their columns in the series' basis, over (direction, basis column).
    """

    directions: Directions
    loadings: Array
    coordinates: Array


def _precision_cholesky(information: Array) -> Array:
    """Return the lower Cholesky factor of information + I, the precision under a N(0, I) prior.

    LAPACK is called directly, since SciPy's checks take longer than such small factorisations.
    """
    cholesky, has_failed = dpotrf(information + np.eye(len(information)), lower=True)
    if has_failed:
        raise np.linalg.LinAlgError("The precision is not positive definite.")
    return np.asarray(cholesky)


def _solve_triangular(cholesky: Array, right: Array, transposed: bool = False) -> Array:
    """Solve L x = right, or L' x = right if `transposed`, for a lower triangular L."""
    if len(cholesky) == 0:
        return right
    solution, _ = dtrtrs(cholesky, right, lower=True, trans=transposed)
    return np.asarray(solution)


def _draw_normal(cholesky: Array, whitened_score: Array, rng: np.random.Generator) -> Array:
    """Draw from the normal with precision P = L L' and mean P^-1 score, given L and L^-1 score."""
    noise = rng.standard_normal(len(cholesky))
    return _solve_triangular(cholesky, whitened_score + noise, transposed=True)


def _joint_information(sources: Sequence[Source], evidence: Array) -> Array:
    """Return the information matrix of all the sources' directions, summed over the series.

    Its block (a, b) is C[a] @ (sum over i of loadings[a, i] * loadings[b, i] * A[i]) @ C[b].T,
    where C are the sources' coordinates, and A[i] is the information matrix in evidence[i].
    """
    loadings = [source.loadings for source in sources]
    loading_products = np.einsum("ai,bi->abi", loadings, loadings)
    in_basis = np.tensordot(loading_products, evidence, 1)[..., :-1, :-1]
    block_rows = []
    for a, source in enumerate(sources):
        blocks = [in_basis[a, b] @ other.coordinates.T for b, other in enumerate(sources)]
        block_rows.append(source.coordinates @ np.hstack(blocks))
    return np.vstack(block_rows)


def draw_sources(
    sources: Sequence[Source], series: Sequence[NormalEquations], rng: np.random.Generator
) -> None:
    """Draw the shared directions, and then each series' coefficients given them.

    The caller must then draw each series' paths, which were integrated out.

    Raises
    ------
    numpy.linalg.LinAlgError
        If the factorisation fails, as it can at extreme scales. Nothing has changed then.
    """
    evidence = np.array([equations.evidence for equations in series])
    basis_scores = evidence[:, :-1, -1]
    scores = [
        source.coordinates @ (source.loadings @ basis_scores) - source.directions.values
        for source in sources
    ]
    cholesky = _precision_cholesky(_joint_information(sources, evidence))
    all_changes = _draw_normal(cholesky, _solve_triangular(cholesky, np.concatenate(scores)), rng)

    basis_changes = np.zeros(basis_scores.shape)
    cuts = np.cumsum([len(score) for score in scores])[:-1]
    for source, changes in zip(sources, np.split(all_changes, cuts), strict=True):
        source.directions.change(changes)
        basis_changes += np.outer(source.loadings, changes @ source.coordinates)
    for equations, changes in zip(series, basis_changes, strict=True):
        equations.draw_coefficients(changes, rng)


def move_together(
    shared: FilteredPoint, series: Sequence[FilteredPoint], rng: np.random.Generator
) -> None:
    """Make one reversible update of all the points, where every series has a loading of one.

    Each of the `series` must have been filtered on its response minus the shared terms. The
    response on which `shared` was filtered does not matter. It may raise as `draw_sources` does.
    """
    shocks = ShockDirections(shared, rng)
    coefficients = CoefficientDirections(shared, rng)
    basis = np.vstack([shocks.columns, coefficients.columns])
    shock_coordinates, coefficient_coordinates = np.split(np.eye(len(basis)), [len(shocks.values)])
    loadings = np.ones(len(series))
    sources = [
        Source(shocks, loadings, shock_coordinates),
        Source(coefficients, loadings, coefficient_coordinates),
    ]
    equations = [
        NormalEquations(filtered, basis, filtered.tuning.workspace.residuals[WHITENED])
        for filtered in series
    ]
    draw_sources(sources, equations, rng)
    for filtered in series:
        filtered.sampler.draw_paths(filtered.point, filtered.rows, filtered.tuning, rng)
