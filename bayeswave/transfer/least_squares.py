"""The paper's two estimators, and its residual bootstrap."""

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
from bayeswave.transfer.fit import TransferFit
from bayeswave.transfer.settings import TransferSettings
from bayeswave.transfer.terms import Terms, recurse
from bayeswave.wavelets.decimated import dwt_array, idwt_array
from bayeswave.wavelets.filters import Wavelet, get_wavelet
from bayeswave.wavelets.thresholds import cut, robust_sd

_WAVELET = "db4"


def paper_resolution(rows: int) -> int:
    """The J with 2^(J - 1) < sqrt(rows) <= 2^J (section 4)."""
    return ((rows - 1).bit_length() + 1) // 2


def scaling_functions(rows: int, resolution: int, wavelet: Wavelet) -> Any:
    """The 2^J periodised scaling functions at every row, as a sparse (row, function) matrix."""
    cells, finest = 2**resolution, max((rows - 1).bit_length(), resolution + 1)
    unit = np.zeros(2**finest)
    unit[-cells] = 2 ** ((finest - resolution) / 2)
    first = idwt_array(unit, wavelet, 2**finest, finest - resolution)
    at, stride = ((np.arange(rows) + 0.5) / rows * 2**finest).astype(int), 2**finest // cells
    near = (at[:, None] // stride - np.arange(min(wavelet.width - 1, cells))) % cells
    values = first[(at[:, None] - near * stride) % 2**finest]
    return sparse.csr_array(
        (values.ravel(), near.ravel(), np.arange(rows + 1) * near.shape[1]), (rows, cells)
    )


@storable
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class LeastSquaresTransferFit(TransferFit):
    """A `TimeVaryingTransfer` fitted by `least_squares` or `threshold`.

    `replicates` holds the bootstrap's weights on the scaling functions.
    """

    replicates: Array

    def varies(self) -> xr.DataArray:
        """The share of bootstrap replicates that lie nearer the estimate than any constant does."""
        rows = np.arange(0, len(self.terms.y), 1 + len(self.terms.y) // 1000)
        estimate, draws = self.estimate[:, rows], self._draws(rows)
        size = estimate.var(axis=1) * (
            np.ptp(estimate, axis=1) > 1e-9 * np.abs(estimate).max(axis=1)
        )
        share = np.mean(
            np.var(draws - estimate, axis=2) * _NOISE_ALLOWANCE[self.estimator.method] < size,
            axis=0,
        )
        return xr.DataArray(share, {"term": self.terms.names}, name="varies")

    def scores(self) -> dict[str, float]:
        return {"residual mean square": float(np.nanmean(self.residuals() ** 2))}

    @property
    def _shape(self) -> tuple[int, int]:
        return 1, len(self.replicates)

    @cached_property
    def _functions(self) -> Any:
        wavelet = get_wavelet(self.estimator.wavelet or _WAVELET)
        return scaling_functions(len(self.terms.y), self.resolution, wavelet)

    def _draws(self, rows: Array, draws: slice = slice(None)) -> Array:
        return self.replicates[draws] @ self._functions[rows].toarray().T

    def _shocks(self, rows: int, rng: np.random.Generator) -> Array:
        residuals = self.residuals().to_numpy()[self.terms.rows]
        return rng.choice(residuals - residuals.mean(), (len(self.replicates), rows))

    def _method_facts(self) -> dict[str, Any]:
        return {
            "basis": f"{2**self.resolution} functions of {self.estimator.wavelet or _WAVELET}",
            "bootstrap replicates": len(self.replicates),
        }


# A least-squares estimate of a constant varies by as much as its own error.
_NOISE_ALLOWANCE = {"least_squares": 2.0, "threshold": 1.0}


def fit_least_squares(estimator: TransferSettings, terms: Terms, sampling: Sampling) -> TransferFit:
    """Estimate, then regenerate y from resampled residuals and estimate again (section 6)."""
    wavelet, rows = get_wavelet(estimator.wavelet or _WAVELET), terms.rows
    resolution = (
        paper_resolution(len(terms.y)) if estimator.resolution is None else estimator.resolution
    )
    unknowns = len(terms.names) * 2**resolution
    if unknowns >= len(rows):
        raise InputError(
            f"There are too few rows for least squares: {unknowns:,} coefficients and "
            f"{len(rows):,} complete rows. Lower resolution, ar or lags, or use method='bayes'."
        )
    check_memory(3 * unknowns**2, f"{unknowns:,} coefficients", "Lower resolution")
    functions = scaling_functions(len(terms.y), resolution, wavelet)
    near, heights = [
        part.reshape(len(terms.y), -1)[rows] for part in (functions.indices, functions.data)
    ]

    def estimate(y: Array, regressors: Array) -> Array:
        gram, moment = _normal_equations(near, heights, 2**resolution, regressors.T[rows], y[rows])
        linear = _solve(gram, moment).reshape(len(regressors), -1)
        if estimator.method == "least_squares" or resolution == 0:
            return linear
        coefficients = dwt_array(linear, wavelet, resolution)
        for details in coefficients[:, :-1]:
            threshold = robust_sd(details, centred=False) * np.sqrt(2 * np.log(2**resolution))
            details[:] = cut(details, threshold, estimator.rule)
        return idwt_array(coefficients, wavelet, 2**resolution, resolution)

    weights = estimate(terms.y.column, terms.regressors)
    values = np.ascontiguousarray((functions @ weights.T).T)
    residuals = (terms.y.column - np.sum(values * terms.regressors, axis=0))[rows]
    driven = np.sum((values * terms.regressors)[terms.ar :], axis=0)
    rng, replicates = sampling.rng("bootstrap"), []
    x = np.zeros(0) if terms.x is None else terms.x.values
    with progress_bar(estimator.bootstrap, "Bootstrap", sampling.progress) as bar:
        for _ in range(estimator.bootstrap):
            y, drive = terms.y.column.copy(), driven.copy()
            drive[rows] += rng.choice(residuals - residuals.mean(), len(rows))
            recurse(y, values[: terms.ar], drive, rows)
            # An explosive estimate cannot regenerate y, so the observed past stays in place.
            if np.nanmax(np.abs(y)) < 100 * np.nanmax(np.abs(terms.y.column)):
                replicates.append(estimate(y, terms.regressors_of(y, x)))
            else:
                fixed = drive + np.sum((values * terms.regressors)[: terms.ar], axis=0)
                replicates.append(estimate(fixed, terms.regressors))
            bar.update(1)
    # Estimating again repeats the estimator's bias, which would carry the band off the estimate.
    centred = np.array(replicates) - np.mean(replicates, axis=0) + weights
    return LeastSquaresTransferFit(
        estimator=estimator, sampling=sampling, terms=terms, estimate=values,
        resolution=resolution, replicates=centred,
    )  # fmt: skip


def _solve(gram: Array, moment: Array) -> Array:
    """Equation 3.11."""
    sizes = np.sqrt(np.maximum(np.diag(gram), 1e-300))
    try:
        factor = linalg.cho_factor(gram / np.outer(sizes, sizes), lower=True)
        if np.diag(factor[0]).min() > 1e-6:
            return linalg.cho_solve(factor, moment / sizes) / sizes
    except linalg.LinAlgError:
        pass
    raise InputError(
        "Least squares has no unique answer: inputs are collinear or constant, or a stretch has "
        "too few rows. Lower resolution, ar or lags, drop an input, or use method='bayes'."
    )


@jit
def _normal_equations(
    near: Array, heights: Array, cells: int, regressors: Array, y: Array
) -> tuple[Array, Array]:
    """The Gram matrix and the products with y, summed over runs of rows in one cell."""
    count, width = regressors.shape[1], near.shape[1]
    gram, moment = np.zeros((count * cells, count * cells)), np.zeros(count * cells)
    start = 0
    while start < len(y):
        stop = start + 1
        while stop < len(y) and near[stop, 0] == near[start, 0]:
            stop += 1
        design, places = np.empty((stop - start, count * width)), np.empty(count * width, np.int64)
        for i in range(count * width):
            places[i] = i // width * cells + near[start, i % width]
            design[:, i] = regressors[start:stop, i // width] * heights[start:stop, i % width]
        products = design.T @ design
        moment[places] += y[start:stop] @ design
        for i, a in enumerate(places):
            for j, b in enumerate(places):
                gram[a, b] += products[i, j]
        start = stop
    return gram, moment
