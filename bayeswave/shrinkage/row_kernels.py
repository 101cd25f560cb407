"""The samplers of the members whose likelihood is evaluated row by row.

These are the spline, and a wavelet under Student-t noise, for counts or at uneven times. In those
cases the noise is not independent and normal among the coefficients, as `kernel.py` requires.
"""

from abc import abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from scipy import stats

from bayeswave.additive.chain import AdditiveChain
from bayeswave.additive.kernel import CHAIN
from bayeswave.core.limits import check_memory
from bayeswave.core.typing import Array, State
from bayeswave.inference.groups import data_groups, over_draws
from bayeswave.inference.kernel import Kernel, sweeps_per_call
from bayeswave.inference.mixture import evenly_spaced_draws
from bayeswave.shrinkage import row_sweep
from bayeswave.shrinkage.features import (
    TREE_DIMS,
    coefficient_labels,
    detail_tree,
    monitored_rows,
    starting_slab_variance,
    tree_coords,
)
from bayeswave.shrinkage.preset import spline_and_noise
from bayeswave.shrinkage.rows import ShrinkageData
from bayeswave.terms.tuning import Phase, tuning_phases
from bayeswave.wavelets.filters import WaveletLike, get_wavelet
from bayeswave.wavelets.interval import interval_basis

# The variables of a wavelet signal, with their dimensions.
_SIGNAL_DIMS: dict[str, tuple[str, ...]] = {"mean": (), **TREE_DIMS}
# A sweep of a `WaveletRowKernel` takes about this many times as long as one of a `ShrinkageKernel`.
_RELATIVE_COST = 5
# The proposals for a changing noise are tuned in this many sweeps, when a chain starts.
_WARM_UP_SWEEPS = 30
# After that, the noise's scale is updated in this share of the sweeps, since its update costs more
# than that of the wavelets.
_SCALE_UPDATE_SHARE = 1 / 3


class RowKernel(Kernel):
    """A kernel that observes rows. Its `noise` is a `preset.RowNoise`, or None for counts."""

    rows: ShrinkageData
    noise: Any

    @abstractmethod
    def signal(self, posterior: xr.Dataset) -> Array:
        """The signal, or the rate of counts, over (chain, draw, place)."""

    def mean_and_deviations(self, posterior: xr.Dataset, count: int) -> tuple[Array, Array]:
        """The signal's posterior mean, and `count` draws' deviations from it over (draw, place)."""
        signal = self.signal(posterior)
        mean = signal.mean(axis=(0, 1))
        return mean, evenly_spaced_draws(signal, count) - mean

    def deterministics(self, posterior: xr.Dataset) -> dict[str, xr.DataArray]:
        signal = self.signal(posterior)[..., self.rows.sites.places_of_times]
        return {"signal": over_draws(signal, ("time",), {"time": self.rows.time})}

    def monitored_quantities(self, posterior: xr.Dataset) -> dict[str, Array]:
        """The signal at a few rows, and the log of the noise's typical size."""
        quantities = {
            "signal": self.signal(posterior)[..., monitored_rows(self.rows.observed_places)]
        }
        if noise := self.noise_draws(posterior):
            # A Student-t's scale and tails trade off, so this sum is better identified than either.
            mean_log_sd = np.log(noise["sd"]).mean(axis=2)
            quantities["noise"] = mean_log_sd + 1 / noise.get("freedom", np.inf)
        return quantities

    def noise_draws(self, posterior: xr.Dataset) -> dict[str, Array]:
        """The result of `preset.RowNoise.draws`, or nothing for counts."""
        return {} if self.noise is None else self.noise.draws(posterior)

    @property
    def labels(self) -> dict[str, tuple[str, Any]]:
        return {"time": ("row", self.rows.index[self.rows.seen])}

    def data_groups(self, posterior: xr.Dataset) -> dict[str, xr.Dataset]:
        rows = self.rows
        signal = self.signal(posterior)[..., rows.observed_places]
        check_memory(5 * signal.size, "The log likelihood", "Lower draws")
        if rows.family == "poisson":
            log_likelihood = stats.poisson.logpmf(rows.values, signal)
        else:
            log_likelihood = self.noise.errors(posterior, signal).log_likelihood()
        return data_groups("y", xr.DataArray(rows.values, {"row": rows.seen}), log_likelihood)


class WaveletRowKernel(RowKernel):
    """The sampler of `model.wavelet_row_model`, for one wavelet at one shift.

    A sweep updates the noise by the additive model's sampler, which leaves each row normal with a
    known precision, and then the coefficients by `row_sweep`.

    Attributes
    ----------
    slab_unit
        The unit of the slabs, which is the pilot estimate of the noise sd.
    totals, repeats
        The sum and the number of the observed values at each place.
    """

    def __init__(self, rows: ShrinkageData, noise: Any, wavelet: WaveletLike, shift: int) -> None:
        places = len(rows.sites.places)
        filters = get_wavelet(wavelet)
        check_memory(
            4 * places * places.bit_length() * filters.width, "The basis", "Split the series"
        )
        self.rows = rows
        self.noise = noise
        self.sweeps_at_once = sweeps_per_call(_RELATIVE_COST * places)
        self.basis = interval_basis(places, filters, shift)
        self.functions = row_sweep.BasisFunctions.of(self.basis)
        self.tree = detail_tree(self.basis, rows.priors)
        self.slab_unit = float(rows.priors["noise_scale"])
        self.totals = np.bincount(rows.observed_places, rows.values, places)
        self.repeats = np.bincount(rows.observed_places, minlength=places).astype(float)
        noise_dims = {} if noise is None else noise.dims
        noise_coords = {} if noise is None else noise.coords
        self.dims = _SIGNAL_DIMS | noise_dims
        self.coords = rows.coords | noise_coords | tree_coords(self.tree)

    def model(self, distributions: Mapping[str, Any]) -> Any:
        from bayeswave.shrinkage.model import wavelet_row_model

        return wavelet_row_model(
            self.rows, self.basis, self.tree, self.noise, self.coords, distributions
        )

    def start(self, rng: np.random.Generator) -> State:
        """Start the signal and the noise, and tune the proposals of a changing noise."""
        state = self._start_signal(rng)
        if self.noise is None:
            return state
        kernel = self.noise.kernel
        noise_state = kernel.composition.start(rng)
        noise_state = noise_state | {"sigma": self.slab_unit * rng.lognormal(0, 0.2)}
        chain = kernel.sweeper.chain_at(noise_state, starts_in_posterior=True)
        if self.rows.noise_kind == "changing":
            for phase in tuning_phases(_WARM_UP_SWEEPS, starts_in_posterior=False):
                self._sweep(state, chain, phase._replace(noise=phase.seasons_change), rng)
        return state | kernel.state_with(chain, rng)

    def _start_signal(self, rng: np.random.Generator) -> State:
        """Threshold the interpolated pilot signal, at a random level near three noise sds."""
        rows = self.rows
        occupied = np.flatnonzero(self.repeats)
        means = (
            np.bincount(rows.observed_places, rows.pilot_signal())[occupied]
            / self.repeats[occupied]
        )
        filled = np.interp(np.arange(len(self.repeats)), occupied, means)
        details = self.basis.forward(filled - rows.priors["mean"])[1:]
        return {
            "mean": filled.mean(),
            "sparsity": rng.uniform(0.05, 0.5, (len(self.tree.rate), 2)),
            "slab_variance": starting_slab_variance(self.tree, details / self.slab_unit),
            "included": (np.abs(details) > rng.uniform(2.5, 3.5) * self.slab_unit).astype("i1"),
            "slab": details,
        }

    @cached_property
    def _pilot(self) -> State:
        """A tuned state, which lends its tuning of the noise to states that come from PyMC."""
        return self.start(np.random.default_rng(0))

    def step(self, state: State, rng: np.random.Generator) -> None:
        self.run(state, rng, 1, 1)

    def run(self, state: State, rng: np.random.Generator, draws: int, thin: int) -> State:
        chain = None
        if self.noise is not None:
            chain = self.noise.kernel.chain_in(state if CHAIN in state else self._pilot | state)
        signal_snapshots = []
        noise_snapshots = []
        for _ in range(draws):
            for _ in range(thin):
                self._sweep(state, chain, Phase(noise=rng.random() < _SCALE_UPDATE_SHARE), rng)
            signal_snapshots.append({name: np.array(state[name]) for name in _SIGNAL_DIMS})
            if chain is not None:
                noise_snapshots.append(self.noise.kernel.snapshot(chain))

        out = self.noise.kernel.draws_from(noise_snapshots, rng) if noise_snapshots else {}
        state.update({name: values[-1].copy() for name, values in out.items()})
        for name in _SIGNAL_DIMS:
            out[name] = np.array([snapshot[name] for snapshot in signal_snapshots])
        return out

    def _sweep(
        self, state: State, chain: AdditiveChain | None, phase: Phase, rng: np.random.Generator
    ) -> None:
        """Update the noise in `chain`, which is None for counts, and then the signal in `state`."""
        rows = self.rows
        centre, gain = rows.priors["mean"], self.basis.gain
        state["included"] = np.asarray(state["included"], dtype="i1")
        variables = row_sweep.TreeVariables(
            state["included"], state["slab"], state["sparsity"], state["slab_variance"]
        )
        scales = row_sweep.CoefficientScales(float(gain * rows.priors["mean_sd"]), self.slab_unit)
        details = variables.included * variables.slab
        theta = np.concatenate([[(state["mean"] - centre) * gain], details])
        signal = centre + row_sweep.signal_of(self.functions, theta)
        if chain is None:
            row_sweep.sweep_counts(
                self.functions, self.tree, theta, variables, scales, signal, self.totals,
                self.repeats, rng,
            )  # fmt: skip
        else:
            errors = rows.values - signal[rows.observed_places]
            precision = self.noise.kernel.sweeper.noise.move(chain, errors, phase, rng)
            gradient = np.bincount(rows.observed_places, precision * errors, len(theta))
            information = np.bincount(rows.observed_places, precision, len(theta))
            row_sweep.sweep_normal(
                self.functions, self.tree, theta, variables, scales, gradient, information, rng
            )
        state["mean"] = centre + theta[0] / gain

    def deterministics(self, posterior: xr.Dataset) -> dict[str, xr.DataArray]:
        variables = super().deterministics(posterior)
        return variables if self.noise is None else variables | self.noise.effects(posterior)

    def signal(self, posterior: xr.Dataset) -> Array:
        details = posterior["included"].to_numpy() * posterior["slab"].to_numpy()
        # The mean's coefficient is left at zero, and the mean is added afterwards.
        theta = np.insert(details.reshape(-1, details.shape[2]), 0, 0, axis=1)
        signal = self.basis.inverse(theta.T).T.reshape(*details.shape[:2], -1)
        signal = signal + posterior["mean"].to_numpy()[..., None]
        return row_sweep.rate_of(signal) if self.rows.family == "poisson" else signal

    @property
    def labels(self) -> dict[str, tuple[str, Any]]:
        times = self.rows.time_at_or_after(self.basis.centre[1:].round())
        return super().labels | coefficient_labels(self.basis, times)


class SplineKernel(RowKernel):
    """The sampler of the spline with jumps, which delegates to the additive model's sampler."""

    def __init__(self, rows: ShrinkageData) -> None:
        self.rows = rows
        self.noise = spline_and_noise(rows)
        self.additive = self.noise.kernel
        self.composition = self.noise.composition
        self.dims = self.additive.dims
        self.coords = rows.coords | self.noise.coords
        self.sweeps_at_once = self.additive.sweeps_at_once

    def model(self, distributions: Mapping[str, Any]) -> Any:
        from bayeswave.shrinkage.model import spline_model

        return spline_model(self.rows, self.composition, self.coords, distributions)

    def start(self, rng: np.random.Generator) -> State:
        return self.additive.start(rng)

    def step(self, state: State, rng: np.random.Generator) -> None:
        self.additive.step(state, rng)

    def run(self, state: State, rng: np.random.Generator, draws: int, thin: int) -> State:
        return self.additive.run(state, rng, draws, thin)

    def signal(self, posterior: xr.Dataset) -> Array:
        composition = self.composition
        variables = self.noise.variables(posterior)
        signal = composition.component(
            "spline", variables, composition.values_of_term("spline", variables)
        )
        signal += composition.values_of_term("events", variables)["events"]
        shape = posterior.sizes["chain"], posterior.sizes["draw"], -1
        return np.asarray(signal[:, composition.first_rows].reshape(shape))

    def deterministics(self, posterior: xr.Dataset) -> dict[str, xr.DataArray]:
        variables = super().deterministics(posterior) | self.noise.effects(posterior)
        return variables | {"mean": variables["signal"].mean("time")}
