"""The fast sampler of the shrinkage's model, in one basis."""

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
from bayeswave.inference.kernel import Kernel, sweeps_within
from bayeswave.inference.mixture import thinned
from bayeswave.samplers.volatility import sd_at_knots, sd_between
from bayeswave.shrinkage.features import Coefficients, some_rows
from bayeswave.shrinkage.preset import NOISE_TIMES
from bayeswave.shrinkage.sweep import Draws, Gaps, Sparse, run
from bayeswave.time.series import interpolate
from bayeswave.wavelets.filters import WaveletLike

# A coefficient with more of its energy in gaps is moved together with them.
_HIDDEN_SHARE = 0.3


class ShrinkageKernel(Kernel):
    """Gibbs sampling among the coefficients of one wavelet at one shift."""

    numbered_dims = ("coefficient", "gap")

    def __init__(
        self,
        y: Array,
        noise: str,
        priors: dict[str, float],
        wavelet: WaveletLike,
        shift: int,
        dwt: tuple[int, str] | None = None,
        index: pd.Index | None = None,
        edges: Sequence[int] | None = None,
    ) -> None:
        self.data = data = Coefficients(y, noise, priors, wavelet, shift, dwt, index, edges)
        self.y, self.noise, self.priors, self.coords = y, noise, priors, data.coords
        self.basis, self.tree, self.knots = data.basis, data.tree, data.knots
        self.seen, self.missing, self.known = data.seen, data.missing, data.known
        self.gaps = self._gaps()
        self.sweeps_at_once = sweeps_within(len(y) + len(self.gaps.impulses.values) // 10)
        self.dims: dict[str, tuple[str, ...]] = {
            "mean": (),
            "noise_variance": (),
            "sparsity": ("level", "parent"),
            "slab_variance": ("level",),
            "included": ("coefficient",),
            "slab": ("coefficient",),
        }
        if self.knots.steps:
            self.dims["noise_steps"] = ("noise_step",)
        if len(self.missing):
            self.dims["gap_values"] = ("gap",)

    def model(self, distributions: Mapping[str, Any]) -> Any:
        from bayeswave.shrinkage.model import shrinkage_model

        return shrinkage_model(self.data, distributions)

    def start(self, rng: np.random.Generator) -> State:
        filled = interpolate(self.y)
        sd = self.priors["noise_scale"] * np.exp(0.2 * rng.standard_normal())
        d, tree = self.basis.forward(filled - self.priors["mean"])[1:], self.tree
        energy = np.bincount(tree.level, (d / sd) ** 2) / np.maximum(np.bincount(tree.level), 1)
        return {
            "mean": filled.mean(),
            "noise_variance": sd**2,
            "sparsity": rng.uniform(0.05, 0.5, (len(tree.rate), 2)),
            "slab_variance": tree.rate + energy,
            "included": (np.abs(d) > 3 * sd).astype("i1"),
            "slab": d,
            "noise_steps": np.zeros(self.knots.steps),
            "gap_values": filled[self.missing],
        }

    def step(self, state: State, rng: np.random.Generator) -> None:
        self.run(state, rng, 1, 1)

    def run(self, state: State, rng: np.random.Generator, draws: int, thin: int) -> State:
        centre, gain = self.priors["mean"], self.basis.gain
        out = _room_for_draws(state, draws)
        out["gap_values"][0] -= centre
        fixed = (
            *self.data.noise_prior,
            float(self.priors["noise_drift"]),
            float((gain * self.priors["mean_sd"]) ** 2),
        )
        run(self.known, self.gaps, self.tree, self.knots, fixed, Draws(**out), thin, rng)
        out["mean"] = centre + out["mean"] / gain
        out["gap_values"] += centre
        state.update({name: kept[-1] for name, kept in out.items()})
        return out

    def coefficients(self, posterior: xr.Dataset) -> Array:
        """The signal's coefficients about the prior mean, over (chain, draw, coefficient)."""
        mean = (posterior["mean"].to_numpy() - self.priors["mean"]) * self.basis.gain
        details = posterior["included"].to_numpy() * posterior["slab"].to_numpy()
        return np.concatenate([mean[..., None], details], axis=2)

    def mean_and_deviations(self, posterior: xr.Dataset, count: int) -> tuple[Array, Array]:
        """The signal's mean, and how so many of its draws differ from that."""
        theta = self.coefficients(posterior)
        mean = theta.mean(axis=(0, 1))
        deviations = self.basis.inverse((thinned(theta, count) - mean).T).T
        return self.priors["mean"] + self.basis.inverse(mean), deviations

    def noise_draws(self, posterior: xr.Dataset) -> dict[str, Array]:
        """The `sd` over (chain, draw, ...): one, or one for each level or of `NOISE_TIMES`."""
        sd = sd_at_knots(posterior)
        return {"sd": sd_between(sd, NOISE_TIMES) if self.noise == "changing" else sd}

    def recorded(self, posterior: xr.Dataset) -> dict[str, xr.DataArray]:
        theta = self.coefficients(posterior)
        signal = self.priors["mean"] + self.basis.inverse(theta.reshape(-1, len(self.known)).T).T
        return {
            "signal": over_draws(
                signal.reshape(*theta.shape[:2], -1), ("time",), {"time": self.data.time}
            )
        }

    @property
    def labels(self) -> dict[str, tuple[str, Any]]:
        return self.data.labels()

    def identified(self, posterior: xr.Dataset) -> dict[str, Array]:
        used, weights = self._watched
        details = (posterior[name].to_numpy()[..., used[1:] - 1] for name in ("included", "slab"))
        signal = posterior["mean"].to_numpy()[..., None] - self.priors["mean"]
        signal = signal * self.basis.gain * weights[0] + np.multiply(*details) @ weights[1:]
        noise = sd_at_knots(posterior)
        finest = noise[..., 0] if self.noise == "correlated" else noise.mean(axis=2)
        return {"signal": signal, "noise": finest}

    @cached_property
    def _watched(self) -> tuple[Array, Array]:
        """The coefficients that reach `some_rows`, from the mean on, and their weights there."""
        columns = self.basis.columns(some_rows(self.seen))
        used = np.union1d([0], columns.indices)
        return used, columns.tocsr()[used].toarray()

    def data_groups(self, posterior: xr.Dataset) -> dict[str, xr.Dataset]:
        theta = self.coefficients(posterior)
        check_memory(5 * theta.size, "The log likelihood", "Lower draws")
        observed = xr.DataArray(self.y[self.seen], {"row": self.seen})
        values = self._log_likelihood(posterior, theta.reshape(-1, len(self.known)))
        groups = data_groups("y", observed, values.reshape(*theta.shape[:2], -1))
        if not self.data.independent_rows:
            groups["observed_data"]["y_coefficients"] = "y_coefficients_dim_0", self.known
        return groups

    def _log_likelihood(self, posterior: xr.Dataset, theta: Array) -> Array:
        """Over (draw, row): each value's log density given all the others.

        That is what leaving a row out needs when the noise ties rows together (Buerkner, Gabry and
        Vehtari, 2021). With white noise it is the row's own density.
        """
        sd = sd_at_knots(posterior).reshape(len(theta), -1)
        if self.noise == "white":
            signal = self.basis.inverse(theta.T).T[:, self.seen]
            return normal_log_likelihood(self.y[self.seen] - self.priors["mean"] - signal, sd)
        noise = self.known - theta
        if len(self.missing):
            filled = posterior["gap_values"].to_numpy().reshape(len(theta), -1)
            noise += (self.basis.columns(self.missing) @ (filled - self.priors["mean"]).T).T
        return self.conditional_log_likelihood(noise, sd)

    def coefficient_sd(self, sd: Array) -> Array:
        """The noise's sd over (draw, coefficient), from that over (draw, knot)."""
        return sd[:, :1] * np.exp(self.knots.log_sd(np.diff(np.log(sd))))

    def conditional_log_likelihood(self, noise: Array, sd: Array) -> Array:
        """Each row's density given the others, from the noise over (draw, coefficient)."""
        weights = self.coefficient_sd(sd) ** -2
        precision = (self.basis.columns(self.seen).power(2).T @ weights.T).T
        score = self.basis.inverse((weights * noise).T).T[:, self.seen]
        return normal_log_likelihood(score / precision, precision**-0.5)

    def _gaps(self) -> Gaps:
        rows = len(self.known)
        if not len(self.missing):
            none = _columns(sparse.csc_array((rows, 0)))
            return Gaps(none, self.missing, none, none)
        entries = len(self.missing) * self.basis.columns(self.missing[:1]).nnz
        check_memory(
            6 * entries, f"{len(self.missing):,} gaps", "Split the series at its long gaps"
        )
        impulses = self.basis.columns(self.missing)
        hidden = np.flatnonzero(impulses.power(2).sum(axis=1)[1:] > _HIDDEN_SHARE)
        carried = impulses.tocsr()[hidden + 1].T.tocsc()
        seen = sparse.eye_array(rows, format="csc")[:, hidden + 1] - impulses @ carried
        seen = seen.multiply(abs(seen) > 1e-13).tocsc()
        return Gaps(_columns(impulses), hidden, _columns(carried), _columns(seen))


def _columns(matrix: Any) -> Sparse:
    return Sparse(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data)


def _room_for_draws(state: State, draws: int) -> State:
    """Room for draws of each variable, with the state in the first. One that it lacks is empty."""
    room = {}
    for name in Draws._fields:
        value = np.asarray(state.get(name, ()))
        room[name] = np.empty((draws, *value.shape), "i1" if name == "included" else float)
        room[name][0] = value
    return room
