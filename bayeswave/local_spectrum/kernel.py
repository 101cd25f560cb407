"""The fast sampler of the local spectrum's model."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeswave.core.typing import Array, State
from bayeswave.inference.kernel import Kernel
from bayeswave.local_spectrum.features import ROUGHNESS_SD, TIE_PRIOR, SpectrumPrior, cosines
from bayeswave.local_spectrum.likelihood import Blocks, factors, log_likelihood
from bayeswave.local_spectrum.moves import Axes, axes_of, carried, hamiltonian
from bayeswave.spectra.theory import coherence
from bayeswave.wavelets.packets import period_of

# The sds of the steps of each sweep, in the log of a roughness and the logit of a tie.
_SCALE_STEPS = np.array([(0.1, 0.0), (0.4, 0.0), (0.0, 0.3), (0.0, 1.2)])
# On five series, from noise to wind, longer trajectories gave no more effective draws a second.
_LEAPS = 14


class SpectrumKernel(Kernel):
    """Hamiltonian moves on the cosine terms; then each roughness and tie, which carry the terms."""

    def __init__(
        self,
        data: Blocks,
        priors: dict[str, Any],
        information: Array,
        step: float,
        time: pd.Index | None = None,
    ) -> None:
        self.time = time
        self.data, self.priors, self.information, self.step_size = data, priors, information, step
        self.prior = SpectrumPrior(data, priors)
        self.coords = self.prior.coords
        self.dims = {"roughness": ("kind",), "terms": ("level", "entry", "term")}
        if self.prior.fixed_tie is None:
            self.dims = {**self.dims, "level_correlation": ("kind",)}

    def model(self, distributions: Mapping[str, Any]) -> Any:
        from bayeswave.local_spectrum.model import spectrum_model

        return spectrum_model(self.data, self.prior, distributions)

    def spectra(self, terms: Array, times: Array) -> Array:
        """Over (draw, level, time, channel, channel), from pooled terms, at times from 0 to 1."""
        channels = self.data.means.shape[2]
        paths = terms @ cosines(terms.shape[-1], times)
        entries = (paths + self.data.centre[..., None]).swapaxes(2, 3)
        root = factors(np.ascontiguousarray(entries).reshape(-1, entries.shape[-1]), channels)
        return (root @ root.swapaxes(1, 2)).reshape(*entries.shape[:3], channels, channels)

    def identified(self, posterior: xr.Dataset) -> dict[str, Array]:
        terms = posterior["terms"].to_numpy()
        spectra = self.spectra(terms.reshape(-1, *terms.shape[2:]), np.array([0.25, 0.5, 0.75]))
        shape = *terms.shape[:2], -1
        # A level with almost no power is not identified, but its sum with its neighbours is.
        seen = np.einsum("jl,dltpq->djtpq", self.data.mixing, spectra[..., :4, :4])
        first, second = np.triu_indices(seen.shape[-1], 1)
        found = {"power": np.diagonal(seen, axis1=3, axis2=4).reshape(shape)}
        if len(first):
            found["coherence"] = coherence(seen)[..., first, second].reshape(shape)
        return found

    @property
    def labels(self) -> dict[str, tuple[str, Any]]:
        levels = {"period": ("level", period_of(self.coords["level"]))}
        return levels if self.time is None else levels | {"time": ("block", self.time)}

    def start(self, rng: np.random.Generator) -> State:
        roughness = np.full(len(self.coords["kind"]), float(self.priors["roughness"]))
        sd = self.prior.sd(roughness)
        state = {
            "roughness": roughness,
            "terms": np.minimum(sd, 0.1) * rng.standard_normal(sd.shape),
        }
        if self.prior.fixed_tie is None:
            state["level_correlation"] = np.full(len(roughness), self.prior.constant_tie)
        for size in np.repeat([0.01, 0.03, 0.1, 0.3], 5):  # short steps come down from the start
            self.step(state, rng, size)
        return state

    def step(self, state: State, rng: np.random.Generator, size: float = 1.0) -> bool:
        scales = self._scales(state)
        step = size * self.step_size * math.exp(rng.uniform(-1.2, 0.3))
        varying = axes_of(self.prior.root(*scales[self.prior.kind].T), self.information)
        terms = np.ascontiguousarray(state["terms"])
        terms, value, accepted = hamiltonian(
            self.data, terms, self._constant_axes, varying, step, _LEAPS, rng
        )
        steps = _SCALE_STEPS if self.prior.fixed_tie is None else _SCALE_STEPS[:2]
        for kind, now in enumerate(map(tuple, scales.tolist())):
            entries = np.flatnonzero(self.prior.kind == kind)
            for stretch, shift in (steps * rng.standard_normal(steps.shape)).tolist():
                odds = now[1] / (1 - now[1]) * math.exp(shift)
                new = now[0] * math.exp(stretch), odds / (1 + odds) if shift else now[1]
                moved, ratio = carried(terms, entries, self._by_entry, now, new)
                proposed = log_likelihood(self.data, moved, False)[0]
                ratio += proposed - value + self._log_prior(*new) - self._log_prior(*now)
                if math.log(rng.random()) < ratio:
                    terms, value, now = moved, proposed, new
            scales[kind] = now
        state["terms"], state["roughness"] = terms, scales[:, 0]
        if self.prior.fixed_tie is None:
            state["level_correlation"] = scales[:, 1]
        return accepted

    def _scales(self, state: State) -> Array:
        """The roughness and the tie, for each kind of entry."""
        ties = state.get("level_correlation", self.prior.fixed_tie) * np.ones(
            len(state["roughness"])
        )
        return np.column_stack([state["roughness"], ties])

    def _log_prior(self, roughness: float, tie: float) -> float:
        """Of the log of the roughness, and the logit of the tie."""
        density = -0.5 * (math.log(roughness / self.priors["roughness"]) / ROUGHNESS_SD) ** 2
        if self.prior.fixed_tie is None:
            density += TIE_PRIOR[0] * math.log(tie) + TIE_PRIOR[1] * math.log1p(-tie)
        return density

    @cached_property
    def _constant_axes(self) -> Axes:
        ties = np.full(len(self.prior.kind), self.prior.constant_tie)
        return axes_of(self.prior.root(self.prior.constant_sd, ties), self.information)

    @cached_property
    def _by_entry(self) -> Array:
        """The information within each entry, over (entry, level, level)."""
        shape = self.data.centre.shape
        return np.einsum("jele->ejl", self.information.reshape(*shape, *shape)).copy()


def pilot(data: Blocks, priors: dict[str, Any]) -> tuple[Array, float]:
    """The information matrix of a cosine's terms, from the scatter of scores, and a step size."""
    rng, entries = np.random.default_rng(0), data.centre.shape[1]
    information = np.diag(np.repeat(data.freedom.sum(axis=1), entries))
    kernel = SpectrumKernel(data, priors, information, 0.15)
    state = kernel.start(rng)
    for _ in range(6):
        scores = []
        for _ in range(25):
            kernel.step_size *= 1.04 if kernel.step(state, rng) else 0.86
            kernel.step_size = min(kernel.step_size, 0.4)
            scores.append(
                log_likelihood(data, state["terms"], True)[1].reshape(len(information), -1)
            )
        pooled = np.hstack(scores[5:])
        scatter = pooled @ pooled.T / pooled.shape[1]
        trust = 1 / (1 + len(pooled) / pooled.shape[1])
        information = trust * scatter + (1 - trust) * np.diag(np.diag(scatter))
        kernel = SpectrumKernel(data, priors, information, kernel.step_size)
    for _ in range(40):  # the step must suit the final matrix
        kernel.step_size = min(kernel.step_size * (1.03 if kernel.step(state, rng) else 0.89), 0.4)
    return kernel.information, kernel.step_size
