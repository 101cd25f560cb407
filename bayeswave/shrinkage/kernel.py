"""The sampler of one member for a regular series with normal noise. It works on the coefficients.

`sweep.py` holds the compiled sweep, and `model.shrinkage_model` the model that it samples.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from bayeswave.core.limits import check_memory
from bayeswave.core.typing import Array, State
from bayeswave.inference.groups import data_groups, normal_log_likelihood, over_draws
from bayeswave.inference.kernel import Kernel, sweeps_per_call
from bayeswave.inference.mixture import evenly_spaced_draws
from bayeswave.samplers.volatility import interpolate_sd, sd_at_knots
from bayeswave.shrinkage.features import (
    TREE_DIMS,
    TransformedSeries,
    monitored_rows,
    starting_slab_variance,
)
from bayeswave.shrinkage.preset import NOISE_TIMES
from bayeswave.shrinkage.sweep import GapColumns, SparseColumns, SweepDraws, SweepPriors, run_sweeps
from bayeswave.time.series import interpolate
from bayeswave.wavelets.filters import WaveletLike

# A basis function with more than this share of its energy in gaps is updated jointly with them.
_HIDDEN_SHARE = 0.3
# Smaller entries of a sparse column are rounding errors, and are dropped.
_NEGLIGIBLE = 1e-13


class ShrinkageKernel(Kernel):
    """The sampler for one basis. Its arguments are those of `TransformedSeries`."""

    numbered_dims = ("coefficient", "gap")

    def __init__(
        self,
        y: Array,
        noise_kind: str,
        priors: dict[str, float],
        wavelet: WaveletLike,
        shift: int,
        dwt: tuple[int, str] | None = None,
        index: pd.Index | None = None,
        edges: Sequence[int] | None = None,
    ) -> None:
        self.data = TransformedSeries(y, noise_kind, priors, wavelet, shift, dwt, index, edges)
        self.priors = priors
        self.basis = self.data.basis
        self.tree = self.data.tree
        self.knots = self.data.knots
        self.gaps = _gap_columns(self.data)
        self.sweeps_at_once = sweeps_per_call(len(y) + len(self.gaps.impulses.values) // 10)
        self.coords = self.data.coords
        self.dims: dict[str, tuple[str, ...]] = {"mean": (), "noise_variance": (), **TREE_DIMS}
        if self.knots.steps:
            self.dims["noise_steps"] = ("noise_step",)
        if len(self.data.missing):
            self.dims["gap_values"] = ("gap",)

    def model(self, distributions: Mapping[str, Any]) -> Any:
        from bayeswave.shrinkage.model import shrinkage_model

        return shrinkage_model(self.data, distributions)

    def start(self, rng: np.random.Generator) -> State:
        """Start from a hard threshold at three times a jittered pilot estimate of the noise sd."""
        filled = interpolate(self.data.y)
        sd = self.priors["noise_scale"] * np.exp(0.2 * rng.standard_normal())
        details = self.basis.forward(filled - self.priors["mean"])[1:]
        return {
            "mean": filled.mean(),
            "noise_variance": sd**2,
            "sparsity": rng.uniform(0.05, 0.5, (len(self.tree.rate), 2)),
            "slab_variance": starting_slab_variance(self.tree, details / sd),
            "included": (np.abs(details) > 3 * sd).astype("i1"),
            "slab": details,
            "noise_steps": np.zeros(self.knots.steps),
            "gap_values": filled[self.data.missing],
        }

    def step(self, state: State, rng: np.random.Generator) -> None:
        self.run(state, rng, 1, 1)

    def run(self, state: State, rng: np.random.Generator, draws: int, thin: int) -> State:
        centre, gain = self.priors["mean"], self.basis.gain
        priors = SweepPriors(
            *self.data.noise_prior,
            noise_drift=float(self.priors["noise_drift"]),
            mean_variance=float((gain * self.priors["mean_sd"]) ** 2),
        )
        out = _allocate_draws(state, draws)
        # The sweep works on the centred series, and draws the mean as a coefficient.
        out["gap_values"][0] -= centre
        run_sweeps(
            self.data.known, self.gaps, self.tree, self.knots, priors, SweepDraws(**out), thin, rng
        )
        out["mean"] = centre + out["mean"] / gain
        out["gap_values"] += centre
        state.update({name: values[-1] for name, values in out.items()})
        return out

    def coefficients(self, posterior: xr.Dataset) -> Array:
        """The coefficients of the signal minus the prior mean, over (chain, draw, coefficient)."""
        mean = (posterior["mean"].to_numpy() - self.priors["mean"]) * self.basis.gain
        details = posterior["included"].to_numpy() * posterior["slab"].to_numpy()
        return np.concatenate([mean[..., None], details], axis=2)

    def mean_and_deviations(self, posterior: xr.Dataset, count: int) -> tuple[Array, Array]:
        """The signal's posterior mean, and `count` draws' deviations from it over (draw, row)."""
        theta = self.coefficients(posterior)
        mean = theta.mean(axis=(0, 1))
        deviations = self.basis.inverse((evenly_spaced_draws(theta, count) - mean).T).T
        return self.priors["mean"] + self.basis.inverse(mean), deviations

    def noise_draws(self, posterior: xr.Dataset) -> dict[str, Array]:
        """The noise's `sd` over (chain, draw, k).

        The last axis has one entry for white noise, one for each knot over the levels for
        correlated noise, and one for each of `NOISE_TIMES` for changing noise.
        """
        sd = sd_at_knots(posterior)
        return {"sd": interpolate_sd(sd, NOISE_TIMES) if self.data.noise_kind == "changing" else sd}

    def deterministics(self, posterior: xr.Dataset) -> dict[str, xr.DataArray]:
        theta = self.coefficients(posterior)
        signal = self.priors["mean"] + self.basis.inverse(theta.reshape(-1, theta.shape[2]).T).T
        signal = signal.reshape(*theta.shape[:2], -1)
        return {"signal": over_draws(signal, ("time",), {"time": self.data.time})}

    @property
    def labels(self) -> dict[str, tuple[str, Any]]:
        return self.data.labels()

    def monitored_quantities(self, posterior: xr.Dataset) -> dict[str, Array]:
        """The centred signal at a few rows, and the noise sd: its finest level's, or its mean."""
        indices, functions = self._monitored_functions
        included = posterior["included"].to_numpy()[..., indices[1:] - 1]
        slab = posterior["slab"].to_numpy()[..., indices[1:] - 1]
        mean = posterior["mean"].to_numpy()[..., None] - self.priors["mean"]
        signal = mean * self.basis.gain * functions[0] + (included * slab) @ functions[1:]
        sd = sd_at_knots(posterior)
        noise = sd[..., 0] if self.data.noise_kind == "correlated" else sd.mean(axis=2)
        return {"signal": signal, "noise": noise}

    @cached_property
    def _monitored_functions(self) -> tuple[Array, Array]:
        """The basis functions that are not zero at the `monitored_rows`, the mean's first.

        Returns their indices, and their values over (function, row).
        """
        columns = self.basis.columns(monitored_rows(self.data.seen))
        indices = np.union1d([0], columns.indices)
        return indices, columns.tocsr()[indices].toarray()

    def data_groups(self, posterior: xr.Dataset) -> dict[str, xr.Dataset]:
        data = self.data
        theta = self.coefficients(posterior)
        check_memory(5 * theta.size, "The log likelihood", "Lower draws")
        observed = xr.DataArray(data.y[data.seen], {"row": data.seen})
        log_likelihood = self._log_likelihood(posterior, theta.reshape(-1, theta.shape[2]))
        groups = data_groups("y", observed, log_likelihood.reshape(*theta.shape[:2], -1))
        if not data.independent_rows:
            groups["observed_data"]["y_coefficients"] = "y_coefficients_dim_0", data.known
        return groups

    def _log_likelihood(self, posterior: xr.Dataset, theta: Array) -> Array:
        """Each value's log density given all the others, over (draw, observed row).

        Leave-one-out cross-validation needs this conditional density when the rows are dependent
        (Buerkner, Gabry and Vehtari, 2021). With white noise it is the row's marginal density.
        `theta` is over (draw, coefficient).
        """
        data, centre = self.data, self.priors["mean"]
        sd = sd_at_knots(posterior).reshape(len(theta), -1)
        if data.noise_kind == "white":
            signal = self.basis.inverse(theta.T).T[:, data.seen]
            return normal_log_likelihood(data.y[data.seen] - centre - signal, sd)
        residuals = data.known - theta
        if len(data.missing):
            gap_values = posterior["gap_values"].to_numpy().reshape(len(theta), -1)
            residuals += (self.basis.columns(data.missing) @ (gap_values - centre).T).T
        return self.conditional_log_likelihood(residuals, sd)

    def coefficient_sd(self, sd: Array) -> Array:
        """The noise sd over (draw, coefficient), from its values over (draw, knot)."""
        return sd[:, :1] * np.exp(self.knots.log_sd(np.diff(np.log(sd))))

    def conditional_log_likelihood(self, residuals: Array, sd: Array) -> Array:
        """Each observed row's log density given the others, over (draw, row).

        `residuals` are over (draw, coefficient), and `sd` is over (draw, knot). If the rows' noise
        e has the precision matrix Q, then row t lies ``(Q e)[t] / Q[t, t]`` from its conditional
        mean, and has the conditional variance ``1 / Q[t, t]``.
        """
        seen = self.data.seen
        coefficient_precision = self.coefficient_sd(sd) ** -2
        row_precision = (self.basis.columns(seen).power(2).T @ coefficient_precision.T).T
        score = self.basis.inverse((coefficient_precision * residuals).T).T[:, seen]
        return normal_log_likelihood(score / row_precision, row_precision**-0.5)


def _gap_columns(data: TransformedSeries) -> GapColumns:
    """The sparse matrices through which the sweep updates the missing values."""
    size, missing = len(data.known), data.missing
    if not len(missing):
        empty = _sparse_columns(sparse.csc_array((size, 0)))
        return GapColumns(empty, missing, empty, empty)
    entries = len(missing) * data.basis.columns(missing[:1]).nnz
    check_memory(6 * entries, f"{len(missing):,} gaps", "Split the series at its long gaps")
    impulses = data.basis.columns(missing)
    energy_in_gaps = impulses.power(2).sum(axis=1)[1:]
    hidden = np.flatnonzero(energy_in_gaps > _HIDDEN_SHARE)
    in_gaps = impulses.tocsr()[hidden + 1].T.tocsc()
    observed = sparse.eye_array(size, format="csc")[:, hidden + 1] - impulses @ in_gaps
    observed = observed.multiply(abs(observed) > _NEGLIGIBLE).tocsc()
    return GapColumns(
        _sparse_columns(impulses), hidden, _sparse_columns(in_gaps), _sparse_columns(observed)
    )


def _sparse_columns(matrix: Any) -> SparseColumns:
    """Convert a SciPy CSC matrix for the compiled sweep."""
    starts = matrix.indptr.astype(np.int64)
    return SparseColumns(starts, matrix.indices.astype(np.int64), matrix.data)


def _allocate_draws(state: State, draws: int) -> State:
    """Arrays over (draw, ...) that start with `state`. A variable that it lacks has size zero."""
    arrays = {}
    for name in SweepDraws._fields:
        value = np.asarray(state.get(name, ()))
        arrays[name] = np.empty((draws, *value.shape), "i1" if name == "included" else float)
        arrays[name][0] = value
    return arrays
