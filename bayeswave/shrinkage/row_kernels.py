"""The fast samplers of the members that observe rows: one of wavelets, and the spline."""

from abc import abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from bayeswave.additive.chain import Chain
from bayeswave.additive.kernel import CHAIN
from bayeswave.core.limits import check_memory
from bayeswave.core.typing import Array, State
from bayeswave.inference.groups import data_groups, over_draws
from bayeswave.inference.kernel import Kernel, sweeps_within
from bayeswave.inference.mixture import thinned
from bayeswave.shrinkage import row_sweep
from bayeswave.shrinkage.features import detail_tree, some_rows
from bayeswave.shrinkage.preset import noise_about_a_spline
from bayeswave.shrinkage.rows import Rows
from bayeswave.terms.tuning import Phase, tuning_phases
from bayeswave.wavelets.filters import WaveletLike, get_wavelet
from bayeswave.wavelets.interval import interval_basis

# A sweep of the wavelets costs about so many of a shrinkage among coefficients.
_COST = 5
# A changing noise tunes its proposals in so many sweeps, as a chain starts.
_STARTING_SWEEPS = 30
# After that its scale moves in this share of the sweeps, since it costs more than the wavelets.
_WITH_THE_SCALE = 1 / 3


class RowKernel(Kernel):
    """What the two share. `noise` is a `preset.RowNoise`, or None for counts."""

    rows: Rows
    noise: Any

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
        if noise := self.noise_draws(posterior):
            # The data fix the noise's typical size better than they do its scale or its tails.
            found["noise"] = np.log(noise["sd"]).mean(axis=2) + 1 / noise.get("freedom", np.inf)
        return found

    def noise_draws(self, posterior: xr.Dataset) -> dict[str, Array]:
        """As `preset.RowNoise.draws`. Counts have none."""
        return {} if self.noise is None else self.noise.draws(posterior)

    @property
    def labels(self) -> dict[str, tuple[str, Any]]:
        return {"time": ("row", self.rows.index[self.rows.seen])}

    def data_groups(self, posterior: xr.Dataset) -> dict[str, xr.Dataset]:
        rows, signal = self.rows, self.signal(posterior)[..., self.rows.cells]
        check_memory(5 * signal.size, "The log likelihood", "Lower draws")
        if rows.family == "poisson":
            values = stats.poisson.logpmf(rows.values, signal)
        else:
            values = self.noise.errors(posterior, signal).log_likelihood()
        return data_groups("y", xr.DataArray(rows.values, {"row": rows.seen}), values)


class WaveletRowKernel(RowKernel):
    """One wavelet at one shift. `unit` is that of the slabs: the noise's size as first judged."""

    def __init__(self, rows: Rows, noise: Any, wavelet: WaveletLike, shift: int) -> None:
        count, priors, filters = len(rows.sites.places), rows.priors, get_wavelet(wavelet)
        check_memory(
            4 * count * count.bit_length() * filters.width, "The basis", "Split the series"
        )
        self.rows, self.noise = rows, noise
        self.sweeps_at_once = sweeps_within(_COST * count)
        self.basis = interval_basis(count, filters, shift)
        self.wavelets = row_sweep.Wavelets.of(self.basis)
        self.tree, self.unit = detail_tree(self.basis, priors), float(priors["noise_scale"])
        self.totals = np.bincount(rows.cells, rows.values, count)
        self.repeats = np.bincount(rows.cells, minlength=count).astype(float)
        self.own_dims = {
            "mean": (),
            "sparsity": ("level", "parent"),
            "slab_variance": ("level",),
            "included": ("coefficient",),
            "slab": ("coefficient",),
        }
        self.dims = self.own_dims | ({} if noise is None else noise.dims)
        self.coords = (rows.coords | ({} if noise is None else noise.coords)) | {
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
        state = {
            "mean": filled.mean(),
            "sparsity": rng.uniform(0.05, 0.5, (len(tree.rate), 2)),
            "slab_variance": tree.rate + energy / np.maximum(np.bincount(tree.level), 1),
            "included": (np.abs(d) > rng.uniform(2.5, 3.5) * self.unit).astype("i1"),
            "slab": d,
        }
        if self.noise is None:
            return state
        kernel = self.noise.kernel
        first = kernel.composition.start(rng) | {"sigma": self.unit * rng.lognormal(0, 0.2)}
        chain = kernel.sweeper.chain_at(first, is_settled=True)
        for phase in tuning_phases(_STARTING_SWEEPS * (rows.kind == "changing"), is_settled=False):
            self._sweep(state, chain, phase._replace(noise=phase.changing), rng)
        return state | kernel.state_with(chain, rng)

    @cached_property
    def _pilot(self) -> State:
        """A state that comes from PyMC holds no tuning of the noise, and gets this one's."""
        return self.start(np.random.default_rng(0))

    def step(self, state: State, rng: np.random.Generator) -> None:
        self.run(state, rng, 1, 1)

    def run(self, state: State, rng: np.random.Generator, draws: int, thin: int) -> State:
        chain = None
        if self.noise is not None:
            chain = self.noise.kernel.chain_in(state if CHAIN in state else self._pilot | state)
        own, of_noise = [], []
        for _ in range(draws):
            for _ in range(thin):
                self._sweep(state, chain, Phase(noise=rng.random() < _WITH_THE_SCALE), rng)
            own.append({name: np.array(state[name]) for name in self.own_dims})
            of_noise += [] if chain is None else [self.noise.kernel.snapshot(chain)]
        found = self.noise.kernel.draws_from(of_noise, rng) if of_noise else {}
        state.update({name: values[-1].copy() for name, values in found.items()})
        return found | {name: np.array([draw[name] for draw in own]) for name in self.own_dims}

    def _sweep(
        self, state: State, chain: Chain | None, phase: Phase, rng: np.random.Generator
    ) -> None:
        """Move any noise, which is in the `chain`, and then the wavelets."""
        rows, centre, gain = self.rows, self.rows.priors["mean"], self.basis.gain
        state["included"] = np.asarray(state["included"], dtype="i1")
        arrays = state["included"], state["slab"], state["sparsity"], state["slab_variance"]
        theta = np.concatenate([[(state["mean"] - centre) * gain], arrays[0] * arrays[1]])
        signal = centre + row_sweep.signal_of(self.wavelets, theta)
        shared = self.wavelets, self.tree, theta, arrays, (gain * rows.priors["mean_sd"], self.unit)
        if chain is None:
            row_sweep.sweep_counts(*shared, signal, self.totals, self.repeats, rng)
        else:
            errors = rows.values - signal[rows.cells]
            precision = self.noise.kernel.sweeper.noise.move(chain, errors, phase, rng)
            pull = np.bincount(rows.cells, precision * errors, len(theta))
            row_sweep.sweep_normal(
                *shared, pull, np.bincount(rows.cells, precision, len(theta)), rng
            )
        state["mean"] = centre + theta[0] / gain

    def recorded(self, posterior: xr.Dataset) -> dict[str, xr.DataArray]:
        found = super().recorded(posterior)
        return found if self.noise is None else found | self.noise.effects(posterior)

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
        return super().labels | {
            "coefficient_level": ("coefficient", level),
            "coefficient_position": ("coefficient", position),
            "coefficient_time": ("coefficient", self.rows.time_near(self.basis.centre[1:].round())),
        }


class SplineKernel(RowKernel):
    """The smooth member, whose only sparse coefficients are jumps. It is an additive model."""

    def __init__(self, rows: Rows) -> None:
        self.rows, self.noise = rows, noise_about_a_spline(rows)
        self.additive, self.composition = self.noise.kernel, self.noise.composition
        self.dims, self.coords = self.additive.dims, rows.coords | self.noise.coords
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
        composition, variables = self.composition, self.noise.variables(posterior)
        signal = composition.component("spline", variables, composition.one("spline", variables))
        signal += composition.one("events", variables)["events"]
        shape = posterior.sizes["chain"], posterior.sizes["draw"], -1
        return np.asarray(signal[:, composition.first_rows].reshape(shape))

    def recorded(self, posterior: xr.Dataset) -> dict[str, xr.DataArray]:
        found = super().recorded(posterior)
        found |= self.noise.effects(posterior)
        return found | {"mean": found["signal"].mean("time")}
