"""The two estimators of Moura et al., and their residual bootstrap.

Each coefficient is a weighted sum of 2^J periodised scaling functions, and `least_squares` fits the
weights of all the terms in one regression. `threshold` then takes the wavelet transform of each
term's weights, and applies the universal threshold to its details.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from scipy import linalg, sparse

from bayeswave.core.errors import InputError
from bayeswave.core.jit import jit
from bayeswave.core.limits import check_memory
from bayeswave.core.progress import progress_bar
from bayeswave.core.sampling import Sampling
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.transfer.changes import is_varying
from bayeswave.transfer.fit import TransferFit
from bayeswave.transfer.regressors import Terms
from bayeswave.transfer.settings import TransferSettings
from bayeswave.wavelets.decimated import dwt_array, idwt_array
from bayeswave.wavelets.filters import WaveletFilters, get_wavelet
from bayeswave.wavelets.thresholds import apply_threshold, robust_sd

# The default wavelet.
_WAVELET = "db4"
# `varies` compares the replicates with the estimate on at most this many evenly spaced rows.
_COMPARED_ROWS = 1000
# In `varies`, the estimate's variance over time must exceed this multiple of a replicate's error.
# A least-squares estimate of a constant already varies by as much as its own error.
_NOISE_ALLOWANCE = {"least_squares": 2.0, "threshold": 1.0}
# A regenerated series has exploded if it reaches this multiple of the largest observed value.
_EXPLOSION_FACTOR = 100
# The regressors count as collinear if the scaled normal equations have a Cholesky pivot this small.
_MIN_PIVOT = 1e-6


def paper_resolution(rows: int) -> int:
    """The J with 2^(J - 1) < sqrt(rows) <= 2^J (section 4 of the paper)."""
    return ((rows - 1).bit_length() + 1) // 2


def scaling_functions(rows: int, resolution: int, wavelet: WaveletFilters) -> Any:
    """The 2^resolution periodised scaling functions, as a sparse matrix over (row, function).

    Every row stores the same number of entries: those of the functions whose support covers it.
    """
    cells = 2**resolution
    # The cascade algorithm gives the first function on a dyadic grid at least as fine as the rows.
    fine_level = max((rows - 1).bit_length(), resolution + 1)
    fine_points = 2**fine_level
    impulse = np.zeros(fine_points)
    impulse[-cells] = 2 ** ((fine_level - resolution) / 2)
    first_function = idwt_array(impulse, wavelet, fine_points, fine_level - resolution)

    # The other functions are its circular shifts by whole cells.
    points_per_cell = fine_points // cells
    point_of_row = ((np.arange(rows) + 0.5) / rows * fine_points).astype(int)[:, None]
    support = min(wavelet.width - 1, cells)
    covering = (point_of_row // points_per_cell - np.arange(support)) % cells
    values = first_function[(point_of_row - covering * points_per_cell) % fine_points]
    row_starts = np.arange(rows + 1) * support
    return sparse.csr_array((values.ravel(), covering.ravel(), row_starts), (rows, cells))


@storable
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class LeastSquaresTransferFit(TransferFit):
    """A `TimeVaryingTransfer` fitted by `least_squares` or `threshold`.

    Attributes
    ----------
    replicates
        The bootstrap's weights of the scaling functions, over (replicate, term, function).
    """

    replicates: Array

    def varies(self) -> xr.DataArray:
        """The share of bootstrap replicates that lie nearer the estimate than any constant does.

        It is a guide, and not a probability.
        """
        rows = np.arange(0, len(self.terms.y), 1 + len(self.terms.y) // _COMPARED_ROWS)
        estimate = self.estimate[:, rows]
        variation = np.where(is_varying(estimate), estimate.var(axis=1), 0.0)
        errors = np.var(self._coefficient_draws(rows) - estimate, axis=2)
        share = np.mean(errors * _NOISE_ALLOWANCE[self.estimator.method] < variation, axis=0)
        return xr.DataArray(share, {"term": self.terms.names}, name="varies")

    @property
    def _shape(self) -> tuple[int, int]:
        return 1, len(self.replicates)

    @cached_property
    def _basis(self) -> Any:
        wavelet = get_wavelet(self.estimator.wavelet or _WAVELET)
        return scaling_functions(len(self.terms.y), self.resolution, wavelet)

    def _coefficient_draws(self, rows: Array) -> Array:
        return self.replicates @ self._basis[rows].toarray().T

    def _future_noise(self, rows: int, rng: np.random.Generator) -> Array:
        residuals = self.terms.residuals(self.estimate)
        return rng.choice(residuals - residuals.mean(), (len(self.replicates), rows))

    def _method_facts(self) -> dict[str, Any]:
        return {
            "basis": f"{2**self.resolution} functions of {self.estimator.wavelet or _WAVELET}",
            "bootstrap replicates": len(self.replicates),
        }


def fit_least_squares(estimator: TransferSettings, terms: Terms, sampling: Sampling) -> TransferFit:
    """Estimate the coefficients by `least_squares` or `threshold`, and bootstrap them."""
    wavelet = get_wavelet(estimator.wavelet or _WAVELET)
    rows = terms.rows
    resolution = estimator.resolution
    if resolution is None:
        resolution = paper_resolution(len(terms.y))
    cells = 2**resolution
    unknowns = len(terms.names) * cells
    if unknowns >= len(rows):
        raise InputError(
            f"There are too few rows for least squares: {unknowns:,} coefficients and "
            f"{len(rows):,} complete rows. Lower resolution, ar or lags, or use method='bayes'."
        )
    check_memory(3 * unknowns**2, f"{unknowns:,} coefficients", "Lower resolution")
    basis = scaling_functions(len(terms.y), resolution, wavelet)
    covering = basis.indices.reshape(len(terms.y), -1)[rows]
    basis_values = basis.data.reshape(len(terms.y), -1)[rows]

    def estimate_weights(y: Array, regressors: Array) -> Array:
        """The weights over (term, function), from y and from regressors over (term, time)."""
        gram, moment = _normal_equations(covering, basis_values, cells, regressors.T[rows], y[rows])
        weights = _solve(gram, moment).reshape(len(regressors), -1)
        if estimator.method == "least_squares" or resolution == 0:
            return weights
        return _thresholded(weights, wavelet, resolution, estimator.rule)

    weights = estimate_weights(terms.y.column, terms.regressors)
    coefficients = np.ascontiguousarray((basis @ weights.T).T)
    replicates = _bootstrap(terms, coefficients, estimate_weights, estimator.bootstrap, sampling)
    return LeastSquaresTransferFit(
        estimator=estimator,
        sampling=sampling,
        terms=terms,
        estimate=coefficients,
        resolution=resolution,
        # The replicates repeat the estimator's bias, which would move the band off the estimate.
        replicates=replicates - replicates.mean(axis=0) + weights,
    )


def _thresholded(weights: Array, wavelet: WaveletFilters, resolution: int, rule: str) -> Array:
    """Apply the universal threshold to the wavelet details of each term's `weights`."""
    cells = 2**resolution
    transform = dwt_array(weights, wavelet, resolution)
    for details in transform[:, :-1]:  # the last entry is the scaling coefficient
        threshold = robust_sd(details, centred=False) * np.sqrt(2 * np.log(cells))
        details[:] = apply_threshold(details, threshold, rule)
    return idwt_array(transform, wavelet, cells, resolution)


def _bootstrap(
    terms: Terms,
    coefficients: Array,
    estimate_weights: Callable[[Array, Array], Array],
    count: int,
    sampling: Sampling,
) -> Array:
    """Regenerate y from resampled residuals, and estimate again (section 6 of the paper).

    `coefficients` is the estimate over (term, time). The result is over (replicate, term,
    function).
    """
    rows = terms.rows
    residuals = terms.residuals(coefficients)
    contributions = coefficients * terms.regressors
    from_past_output = np.sum(contributions[: terms.ar], axis=0)
    from_inputs = np.sum(contributions[terms.ar :], axis=0)
    explosion_limit = _EXPLOSION_FACTOR * np.nanmax(np.abs(terms.y.column))
    rng = sampling.rng("bootstrap")
    replicates = []
    with progress_bar(count, "Bootstrap", sampling.progress) as bar:
        for _ in range(count):
            forcing = from_inputs.copy()
            forcing[rows] += rng.choice(residuals - residuals.mean(), len(rows))
            y = terms.y.column.copy()
            _regenerate(y, coefficients[: terms.ar], forcing, rows)
            if np.nanmax(np.abs(y)) < explosion_limit:
                replicates.append(estimate_weights(y, terms.regressors_of(y)))
            else:  # an explosive estimate cannot regenerate y, so the observed lags are kept
                replicates.append(estimate_weights(forcing + from_past_output, terms.regressors))
            bar.update(1)
    return np.array(replicates)


@jit
def _regenerate(y: Array, ar: Array, forcing: Array, rows: Array) -> None:
    """Set ``y[t] = forcing[t] + sum over i of ar[i, t] y[t - 1 - i]`` at the `rows`, in order."""
    for t in rows:
        y[t] = forcing[t]
        for i in range(len(ar)):
            y[t] += ar[i, t] * y[max(t - 1 - i, 0)]


def _solve(gram: Array, moment: Array) -> Array:
    """Solve the normal equations (equation 3.11 of the paper), or raise if they are singular."""
    # Scaling to a unit diagonal makes the test of the pivots independent of the regressors' units.
    norms = np.sqrt(np.maximum(np.diag(gram), 1e-300))
    try:
        factor, is_lower = linalg.cho_factor(gram / np.outer(norms, norms), lower=True)
        if np.diag(factor).min() > _MIN_PIVOT:
            return linalg.cho_solve((factor, is_lower), moment / norms) / norms
    except linalg.LinAlgError:
        pass
    raise InputError(
        "Least squares has no unique answer: inputs are collinear or constant, or a stretch has "
        "too few rows. Lower resolution, ar or lags, drop an input, or use method='bayes'."
    )


@jit
def _normal_equations(
    covering: Array, basis_values: Array, cells: int, regressors: Array, y: Array
) -> tuple[Array, Array]:
    """X'X and X'y, where X has a column for each term's regressor times each scaling function.

    `regressors` is over (row, term). For each row, `covering` numbers the functions whose support
    covers it, and `basis_values` holds their values. All rows of one cell have the same functions,
    so X is formed one small dense block at a time.
    """
    term_count = regressors.shape[1]
    support = covering.shape[1]
    gram = np.zeros((term_count * cells, term_count * cells))
    moment = np.zeros(term_count * cells)
    start = 0
    while start < len(y):
        stop = start + 1
        while stop < len(y) and covering[stop, 0] == covering[start, 0]:
            stop += 1
        block = np.empty((stop - start, term_count * support))
        columns = np.empty(term_count * support, np.int64)
        for i in range(term_count * support):
            term, k = i // support, i % support
            columns[i] = term * cells + covering[start, k]
            block[:, i] = regressors[start:stop, term] * basis_values[start:stop, k]
        products = block.T @ block
        moment[columns] += y[start:stop] @ block
        for i, column_i in enumerate(columns):
            for j, column_j in enumerate(columns):
                gram[column_i, column_j] += products[i, j]
        start = stop
    return gram, moment
