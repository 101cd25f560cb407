"""The fast samplers of the members that observe rows: one of wavelets, and the spline."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from bayeswave.core.limits import check_memory
from bayeswave.core.typing import Array, State
from bayeswave.inference.groups import data_groups, over_draws
from bayeswave.inference.kernel import Kernel, sweeps_within
from bayeswave.inference.mixture import thinned
from bayeswave.inference.rows import RowErrors
from bayeswave.samplers.row_noise import RowNoise
from bayeswave.samplers.trend import TrendSampler
from bayeswave.shrinkage import row_sweep
from bayeswave.shrinkage.features import detail_tree, some_rows
from bayeswave.shrinkage.rows import Rows
from bayeswave.wavelets.filters import WaveletLike, get_wavelet
from bayeswave.wavelets.interval import interval_basis

# On fewer rows a second sweep of the spline costs less than the rest of a step.
_SHORT = 400
# A sweep of the spline costs about so many of a shrinkage among coefficients.
_COST = 5


class RowKernel(Kernel):
    """What the two share."""

    rows: Rows
    noise: RowNoise

    @abstractmethod
    def signal(self, posterior: xr.Dataset) -> Array:
        """Over (chain, draw, place)."""

    def mean_and_deviations(self, posterior: xr.Dataset, count: int) -> tuple[Array, Array]:
        """The signal's mean, and how so many of its draws differ from that."""
        signal = self.signal(posterior)
        mean = signal.mean(axis=(0, 1))
        return mean, thinned(signal, count) - mean

    def recorded(self, posterior: xr.Dataset) -> dict[str, xr.DataArray]:
        signal = self.signal(posterior)[..., self.rows.sites.distinct]
        return {"signal": over_draws(signal, ("time",), {"time": self.rows.time})}

    def identified(self, posterior: xr.Dataset) -> dict[str, Array]:
        found = {"signal": self.signal(posterior)[..., some_rows(self.rows.cells)]}
        if self.rows.family != "poisson":
            found["noise"] = self.noise.size(posterior)
        return found

    def data_groups(self, posterior: xr.Dataset) -> dict[str, xr.Dataset]:
        rows, signal = self.rows, self.signal(posterior)[..., self.rows.cells]
        check_memory(5 * signal.size, "The log likelihood", "Lower draws")
        if rows.family == "poisson":
            values = stats.poisson.logpmf(rows.values, signal)
        else:
            values = RowErrors.of(self.noise, rows.values - signal, posterior).log_likelihood()
        return data_groups("y", xr.DataArray(rows.values, {"row": rows.seen}), values)


class WaveletRowKernel(RowKernel):
    """One wavelet at one shift. `unit` is that of the slabs: the noise's size as first judged."""

    def __init__(self, rows: Rows, wavelet: WaveletLike, shift: int) -> None:
        count, priors, filters = len(rows.sites.places), rows.priors, get_wavelet(wavelet)
        check_memory(
            4 * count * count.bit_length() * filters.width, "The basis", "Split the series"
        )
        self.rows, self.noise = rows, rows.noise(priors["noise_rows"])
        self.basis = interval_basis(count, filters, shift)
        self.wavelets = row_sweep.Wavelets.of(self.basis)
        self.tree, self.unit = detail_tree(self.basis, priors), float(priors["noise_scale"])
        self.totals = np.bincount(rows.cells, rows.values, count)
        self.repeats = np.bincount(rows.cells, minlength=count).astype(float)
        self.dims = {
            "mean": (),
            "sparsity": ("level", "parent"),
            "slab_variance": ("level",),
            "included": ("coefficient",),
            "slab": ("coefficient",),
        } | ({} if rows.family == "poisson" else self.noise.dims)
        self.coords = rows.coords(self.noise) | {
            "coefficient": np.arange(1, count),
            "level": np.arange(1, len(self.tree.rate) + 1),
            "parent": ["out", "in"],
        }

    def model(self, distributions: Mapping[str, Any]) -> Any:
        from bayeswave.shrinkage.model import wavelet_row_model

        return wavelet_row_model(
            self.rows, self.basis, self.tree, self.noise, self.coords, distributions
        )

    def start(self, rng: np.random.Generator) -> State:
        rows, tree = self.rows, self.tree
        cells = np.flatnonzero(self.repeats)
        means = np.bincount(rows.cells, rows.without_outliers())[cells] / self.repeats[cells]
        filled = np.interp(np.arange(len(self.repeats)), cells, means)
        d = self.basis.forward(filled - rows.priors["mean"])[1:]
        energy = np.bincount(tree.level, (d / self.unit) ** 2)
        return self.noise.start(self.unit, rng) | {
            "mean": filled.mean(),
            "sparsity": rng.uniform(0.05, 0.5, (len(tree.rate), 2)),
            "slab_variance": tree.rate + energy / np.maximum(np.bincount(tree.level), 1),
            "included": (np.abs(d) > rng.uniform(2.5, 3.5) * self.unit).astype("i1"),
            "slab": d,
        }

    def step(self, state: State, rng: np.random.Generator) -> None:
        rows, centre, gain = self.rows, self.rows.priors["mean"], self.basis.gain
        state["included"] = np.asarray(state["included"], dtype="i1")
        arrays = state["included"], state["slab"], state["sparsity"], state["slab_variance"]
        theta = np.concatenate([[(state["mean"] - centre) * gain], arrays[0] * arrays[1]])
        signal = centre + row_sweep.signal_of(self.wavelets, theta)
        shared = self.wavelets, self.tree, theta, arrays, (gain * rows.priors["mean_sd"], self.unit)
        if rows.family == "poisson":
            row_sweep.sweep_counts(*shared, signal, self.totals, self.repeats, rng)
        else:
            errors = rows.values - signal[rows.cells]
            precision = self.noise.update(state, errors, rng)
            pull = np.bincount(rows.cells, precision * errors, len(theta))
            row_sweep.sweep_normal(
                *shared, pull, np.bincount(rows.cells, precision, len(theta)), rng
            )
        state["mean"] = centre + theta[0] / gain

    def signal(self, posterior: xr.Dataset) -> Array:
        details = posterior["included"].to_numpy() * posterior["slab"].to_numpy()
        theta = np.insert(details.reshape(-1, details.shape[2]), 0, 0, axis=1)
        signal = self.basis.inverse(theta.T).T.reshape(*details.shape[:2], -1)
        signal = signal + posterior["mean"].to_numpy()[..., None]
        return row_sweep.rate_of(signal) if self.rows.family == "poisson" else signal

    @property
    def labels(self) -> dict[str, tuple[str, Any]]:
        level = self.basis.level[1:]
        position = pd.Series(level).groupby(level).cumcount().to_numpy()
        return {
            "time": ("row", self.rows.index[self.rows.seen]),
            "coefficient_level": ("coefficient", level),
            "coefficient_position": ("coefficient", position),
            "coefficient_time": ("coefficient", self.rows.time_near(self.basis.centre[1:].round())),
        }


class SplineKernel(RowKernel):
    """The smooth member, whose only sparse coefficients are jumps."""

    def __init__(self, rows: Rows) -> None:
        self.rows, self.trend = rows, rows.trend()
        self.noise = rows.noise(rows.priors["spline_noise_rows"])
        self.sampler = TrendSampler(self.trend, rows.cells, self.noise)
        self.sweeps = 2 if len(rows.seen) < _SHORT else 1
        self.sweeps_at_once = sweeps_within(_COST * max(len(rows.seen), _SHORT))
        self.dims = self.trend.dims | self.noise.dims
        self.coords = rows.coords(self.noise) | self.trend.coords

    def model(self, distributions: Mapping[str, Any]) -> Any:
        from bayeswave.shrinkage.model import spline_model

        return spline_model(self.rows, self.trend, self.noise, self.coords, distributions)

    def start(self, rng: np.random.Generator) -> State:
        return self.sampler.start(
            self.rows.without_outliers(), self.rows.priors["noise_scale"], rng
        )

    def step(self, state: State, rng: np.random.Generator) -> None:
        next(self.walk(state, rng, 1))

    def walk(self, state: State, rng: np.random.Generator, thin: int) -> Iterator[State]:
        values, trend = self.rows.values, self.trend.values(state)
        while True:
            for _ in range(thin * self.sweeps):
                precision = self.noise.update(state, values - trend[self.rows.cells], rng)
                trend = self.sampler.update(state, values, precision, rng)
            self.sampler.finish(state)
            yield state

    def signal(self, posterior: xr.Dataset) -> Array:
        return self.trend.values(posterior)

    def recorded(self, posterior: xr.Dataset) -> dict[str, xr.DataArray]:
        found = super().recorded(posterior)
        return found | {"mean": found["signal"].mean("time")}

    @property
    def labels(self) -> dict[str, tuple[str, Any]]:
        place = self.coords["coefficient"]
        return {
            "time": ("row", self.rows.index[self.rows.seen]),
            "coefficient_position": ("coefficient", place),
            "coefficient_time": ("coefficient", self.rows.time_near(place)),
        }
