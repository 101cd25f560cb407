"""The fast sampler of the local spectrum's model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeswave.core.typing import Array, State
from bayeswave.inference.kernel import Kernel
from bayeswave.local_spectrum.features import ROUGHNESS_SD, SpectrumPrior, cosines
from bayeswave.local_spectrum.likelihood import Blocks, factors, hamiltonian, log_likelihood, pull
from bayeswave.spectra.theory import coherence
from bayeswave.wavelets.packets import period_of


class SpectrumKernel(Kernel):
    """Hamiltonian moves on the cosine terms; then each roughness, with the terms held or scaled."""

    def __init__(
        self,
        data: Blocks,
        priors: dict[str, float],
        information: Array,
        step: float,
        time: pd.Index | None = None,
    ) -> None:
        self.time = time
        self.data, self.priors, self.information, self.step_size = data, priors, information, step
        self.prior = SpectrumPrior(data, priors)
        self.coords = self.prior.coords
        self.dims = {"roughness": ("kind",), "terms": ("level", "entry", "term")}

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
        for size in np.repeat([0.01, 0.03, 0.1, 0.3], 5):  # short steps come down from the start
            self.step(state, rng, size)
        return state

    def step(self, state: State, rng: np.random.Generator, size: float = 1.0) -> bool:
        roughness, centre = state["roughness"], np.log(self.priors["roughness"])
        step = size * self.step_size * np.exp(rng.uniform(-1.2, 0.3))
        precision = np.ascontiguousarray(self.prior.sd(roughness) ** -2)
        terms, value, accepted = hamiltonian(
            self.data,
            np.ascontiguousarray(state["terms"]),
            precision,
            self.prior.ties,
            self.information,
            step,
            rng,
        )
        members = self.prior.kind[:, None] == np.arange(len(roughness))
        squares = (
            np.sum(terms * pull(terms, self.prior.order**2.0, self.prior.ties), axis=(0, 2))
            @ members
        )
        counts = members.sum(0) * self.prior.order[-1] * len(terms)

        def log_prior(logs: Any) -> Any:
            return -0.5 * ((logs - centre) / ROUGHNESS_SD) ** 2

        logs = np.log(roughness)
        for _ in range(2):
            pair = np.array([logs, logs + 1.7 / np.sqrt(counts) * rng.standard_normal(logs.shape)])
            density = log_prior(pair) - counts * pair - squares / 2 * np.exp(-2 * pair)
            logs = np.where(np.log(rng.random(logs.shape)) < density[1] - density[0], pair[1], logs)
        for kind in [*range(len(logs))] * 3:
            change, scaled = rng.choice([0.05, 0.2, 0.6]) * rng.standard_normal(), terms.copy()
            scaled[:, members[:, kind], 1:] *= np.exp(change)
            proposed, now = log_likelihood(self.data, scaled)[0], logs[kind]
            if np.log(rng.random()) < proposed - value + log_prior(now + change) - log_prior(now):
                terms, value, logs[kind] = scaled, proposed, now + change
        state["terms"], state["roughness"] = terms, np.exp(logs)
        return accepted


def pilot(data: Blocks, priors: dict[str, float]) -> tuple[Array, float]:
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
            scores.append(log_likelihood(data, state["terms"])[1].reshape(len(information), -1))
        pooled = np.hstack(scores[5:])
        scatter = pooled @ pooled.T / pooled.shape[1]
        trust = 1 / (1 + len(pooled) / pooled.shape[1])
        kernel.information = trust * scatter + (1 - trust) * np.diag(np.diag(scatter))
    for _ in range(40):  # the step must suit the final matrix
        kernel.step_size = min(kernel.step_size * (1.03 if kernel.step(state, rng) else 0.89), 0.4)
    return kernel.information, kernel.step_size
