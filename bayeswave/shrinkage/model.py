"""The Bayesian shrinkage model in one basis: its PyMC model, and the kernel that samples it."""

from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from bayeswave.core.limits import check_memory
from bayeswave.core.series import interpolate
from bayeswave.core.typing import Array
from bayeswave.inference.fit import data_groups, normal_log_likelihood
from bayeswave.inference.kernel import State
from bayeswave.inference.tree_prior import Tree
from bayeswave.inference.volatility import Knots, knots_for, sd_at_knots
from bayeswave.shrinkage.sweep import Gaps, Sparse, sweep
from bayeswave.wavelets.filters import WaveletLike, get_wavelet
from bayeswave.wavelets.interval import interval_basis

PRIORS = ("mean", "mean_sd", "noise_scale", "noise_rows", "noise_drift", "slab_scale")
NOISES = ("white", "correlated", "changing")
#: Beta priors on the chance of inclusion, under a parent that is out and one that is in.
SPARSITY_PRIOR = ((0.5, 4.0), (1.0, 1.0))
_HIDDEN_SHARE = 0.3


class ShrinkageKernel:
    """Gibbs sampling among the coefficients of one wavelet at one shift."""

    def __init__(
        self, y: Array, noise: str, priors: dict[str, float], wavelet: WaveletLike, shift: int
    ) -> None:
        self.y, self.noise, self.priors = y, noise, priors
        self.basis = basis = interval_basis(len(y), get_wavelet(wavelet), shift)
        self.seen, self.missing = np.flatnonzero(~np.isnan(y)), np.flatnonzero(np.isnan(y))
        # The prior mean is taken out first, so that a large offset costs no precision.
        self.known = basis.forward(np.nan_to_num(y - priors["mean"]))
        beta = np.tile(SPARSITY_PRIOR, (basis.level[1], 1, 1))
        beta[0, :, 1] += len(y) / 16  # the finest level is expected to be mostly noise
        self.tree = Tree.of(
            basis.level[1:] - 1, np.maximum(basis.parent[1:] - 1, -1), beta, priors["slab_scale"]
        )
        levels, knots = len(self.tree.rate), knots_for(len(y))
        # The coarsest levels hold too few coefficients to have a noise level of their own.
        told = max(2, min(levels, len(y).bit_length() - 5))
        self.knots = {
            "white": Knots.at(np.zeros(len(y)), 1),
            "correlated": Knots.at(np.minimum(basis.level, told) - 1.0, told),
            "changing": Knots.at(basis.centre / (len(y) - 1) * (knots - 1), knots),
        }[noise]
        self.gaps = self._gaps()
        self.coords: dict[str, Any] = {
            "row": self.seen,
            "gap": self.missing,
            "coefficient": np.arange(1, len(y)),
            "level": np.arange(1, levels + 1),
            "parent": ["out", "in"],
            "noise_step": np.arange(self.knots.steps),
        }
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

    def model(self) -> Any:
        from bayeswave.inference.stack import new_model, pm, pt, sparse_dot

        priors, rows = self.priors, len(self.y)
        with new_model(self.coords) as model:
            mean = pm.Normal("mean", priors["mean"], priors["mean_sd"])
            sd = pm.InverseGamma("noise_variance", *self._noise_prior()) ** 0.5 * np.ones(rows)
            if self.knots.steps:
                steps = pm.Normal("noise_steps", 0, priors["noise_drift"], dims="noise_step")
                sd = sd * pt.exp(self.knots.log_sd(steps))
            details = self.tree.add_to_model("", "coefficient", "level", sd[1:])
            theta = pt.concatenate([[(mean - priors["mean"]) * np.sqrt(rows)], details])
            if self.noise == "white":
                for step in reversed(self.basis.steps):
                    size = step.shape[0]
                    theta = pt.concatenate([sparse_dot(step.T, theta[:size]), theta[size:]])
                signal = priors["mean"] + theta
                pm.Normal("y", signal[self.seen], sd[0], observed=self.y[self.seen], dims="row")
                if len(self.missing):
                    pm.Normal("gap_values", signal[self.missing], sd[0], dims="gap")
            else:  # the noise is independent among the coefficients, not among the rows
                if len(self.missing):
                    impulses = self.basis.columns(self.missing)
                    # The coefficients' density covers the gaps too, so their own is flat. Prior
                    # predictive sampling draws them as signal plus noise.
                    filled = pm.CustomDist(
                        "gap_values",
                        priors["mean"] + sparse_dot(impulses.T, theta),
                        pt.sqrt(sparse_dot(impulses.power(2).T, sd**2)),
                        dist=lambda signal, sd, size: pm.Normal.dist(signal, sd, size=size),
                        logp=lambda value, signal, sd: pt.zeros_like(value),
                        dims="gap",
                    )
                    theta = theta - sparse_dot(impulses, filled - priors["mean"])
                pm.Normal("y_coefficients", theta, sd, observed=self.known)
        return model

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
        priors, rows = self.priors, len(self.y)
        state["included"] = np.asarray(state["included"], dtype="i1")
        filled = state.get("gap_values", np.zeros(0)) - priors["mean"]
        arrays = (
            *(state[name] for name in ("included", "slab", "sparsity", "slab_variance")),
            state.get("noise_steps", np.zeros(0)),
            filled,
        )
        fixed = (
            *self._noise_prior(),
            float(priors["noise_drift"]),
            float(rows * priors["mean_sd"] ** 2),
        )
        variance = float(state["noise_variance"])
        mean, state["noise_variance"] = sweep(
            self.known,
            self.gaps,
            self.tree,
            self.knots,
            fixed,
            arrays,
            variance,
            rng,  # type: ignore[arg-type]
        )
        state["mean"] = priors["mean"] + mean / rows**0.5
        state["gap_values"] = filled + priors["mean"]

    def coefficients(self, posterior: xr.Dataset) -> Array:
        """The signal's coefficients about the prior mean, over (chain, draw, coefficient)."""
        mean = (posterior["mean"].to_numpy() - self.priors["mean"]) * np.sqrt(len(self.y))
        details = posterior["included"].to_numpy() * posterior["slab"].to_numpy()
        return np.concatenate([mean[..., None], details], axis=2)

    def identified(self, posterior: xr.Dataset) -> dict[str, Array]:
        some = self.seen[np.linspace(0, len(self.seen) - 1, 14)[1:-1].astype(int)]
        theta = self.coefficients(posterior)
        signal = theta.reshape(-1, len(self.y)) @ self.basis.columns(some).toarray()
        noise = sd_at_knots(posterior)
        finest = noise[..., 0] if self.noise == "correlated" else noise.mean(axis=2)
        return {"signal": signal.reshape(*theta.shape[:2], -1), "noise": finest}

    def data_groups(self, posterior: xr.Dataset) -> dict[str, xr.Dataset]:
        theta = self.coefficients(posterior)
        check_memory(5 * theta.size, "The log likelihood", "Lower draws")
        observed = xr.DataArray(self.y[self.seen], {"row": self.seen})
        values = self._log_likelihood(posterior, theta.reshape(-1, len(self.y)))
        groups = data_groups("y", observed, values.reshape(*theta.shape[:2], -1))
        if self.noise != "white":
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
        weights = (sd[:, :1] * np.exp(self.knots.log_sd(np.diff(np.log(sd))))) ** -2
        precision = (self.basis.columns(self.seen).power(2).T @ weights.T).T
        score = self.basis.inverse((weights * noise).T).T[:, self.seen]
        return normal_log_likelihood(score / precision, precision**-0.5)

    def _noise_prior(self) -> tuple[float, float]:
        shape = float(self.priors["noise_rows"]) / 2
        return shape, shape * self.priors["noise_scale"] ** 2

    def _gaps(self) -> Gaps:
        rows, steps = len(self.y), self.basis.steps
        entries = len(self.missing) * len(steps) * steps[0].nnz / rows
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
