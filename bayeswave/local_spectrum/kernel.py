"""The sampler of the local spectrum's model, and the pilot run that tunes it."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeswave.core.typing import Array, State
from bayeswave.inference.kernel import Kernel
from bayeswave.local_spectrum.features import cosines
from bayeswave.local_spectrum.likelihood import BlockPeriodogram, factors, log_likelihood
from bayeswave.local_spectrum.moves import (
    SpectrumHyperparameters,
    WhitenedAxes,
    hamiltonian,
    transport_terms,
    whitened_axes,
)
from bayeswave.local_spectrum.prior import CORRELATION_PRIOR, ROUGHNESS_SD, SpectrumPrior
from bayeswave.spectra.theory import coherence
from bayeswave.wavelets.packets import period_of

# On five series, from noise to wind, longer trajectories gave no more effective draws a second.
_LEAPFROG_STEPS = 14
# Each trajectory's step size is jittered by a factor whose log is uniform on this range.
_LOG_JITTER = (-1.2, 0.3)
# Each pair is the sd of a Metropolis step in (log roughness, logit correlation). These make a short
# and a long step of the roughness.
_ROUGHNESS_STEPS = ((0.1, 0.0), (0.4, 0.0))
# These make a short and a long step of the correlation, if it is learned.
_CORRELATION_STEPS = ((0.0, 0.3), (0.0, 1.2))
# A chain's first terms have at most this sd, so that it starts near the prior's centre.
_MAX_START_SD = 0.1
# Full steps would be rejected far from the mode, so a chain first takes steps of these shares.
_START_STEP_SHARES = np.repeat([0.01, 0.03, 0.1, 0.3], 5)
# Convergence is diagnosed on the spectrum at these times, from 0 to 1.
_MONITORED_TIMES = np.array([0.25, 0.5, 0.75])
# It is diagnosed on only the first few channels, which bounds its cost.
_MONITORED_CHANNELS = 4

# The pilot run estimates the information matrix this many times, each time using the last estimate.
_PILOT_ROUNDS = 6
# Each round has this many sweeps.
_ROUND_SWEEPS = 25
# The first sweeps of a round are warm-up, and are left out of its estimate.
_ROUND_WARM_UP = 5
# After the last round, this many sweeps tune the step size to the final matrix.
_FINAL_SWEEPS = 40
# The pilot run starts from this step size. The mass matrix makes 1 about a posterior sd.
_FIRST_STEP_SIZE = 0.15
# It never raises the step size above this.
_MAX_STEP_SIZE = 0.4
# The step size's factors after an acceptance and after a rejection. They balance at 80% accepted.
_ROUND_FACTORS = (1.04, 0.86)
# The final sweeps aim at the same rate with smaller changes.
_FINAL_FACTORS = (1.03, 0.89)


class SpectrumKernel(Kernel):
    """Hamiltonian Monte Carlo on the cosine terms, then Metropolis steps on the hyperparameters.

    Each step of a roughness or a level correlation moves the terms with it. Conditional on the
    terms, it would be known too precisely to mix well.

    Attributes
    ----------
    information
        The likelihood's information about one cosine's terms, from `pilot`. Its rows and columns
        run over levels and, within a level, over entries.
    step_size
        The leapfrog step, from `pilot`.
    block_times
        The time stamp of each block's middle, for labels.
    """

    def __init__(
        self,
        data: BlockPeriodogram,
        priors: dict[str, Any],
        information: Array,
        step_size: float,
        block_times: pd.Index | None = None,
    ) -> None:
        self.data = data
        self.priors = priors
        self.information = information
        self.step_size = step_size
        self.block_times = block_times
        self.prior = SpectrumPrior(data, priors)
        self.coords = self.prior.coords
        self.dims = {"roughness": ("kind",), "terms": ("level", "entry", "term")}
        if self.prior.learns_correlation:
            self.dims = {**self.dims, "level_correlation": ("kind",)}

    def model(self, distributions: Mapping[str, Any]) -> Any:
        from bayeswave.local_spectrum.model import spectrum_model

        return spectrum_model(self.data, self.prior, distributions)

    def spectra(self, terms: Array, times: Array) -> Array:
        """The spectral matrices over (draw, level, time, channel, channel), at times from 0 to 1.

        `terms` is over (draw, level, entry, term).
        """
        channels = self.data.means.shape[2]
        paths = terms @ cosines(terms.shape[-1], times)
        entries = (paths + self.data.centre[..., None]).swapaxes(2, 3)
        root = factors(np.ascontiguousarray(entries).reshape(-1, entries.shape[-1]), channels)
        return (root @ root.swapaxes(1, 2)).reshape(*entries.shape[:3], channels, channels)

    def monitored_quantities(self, posterior: xr.Dataset) -> dict[str, Array]:
        terms = posterior["terms"].to_numpy()
        chains, draws = terms.shape[:2]
        spectra = self.spectra(terms.reshape(-1, *terms.shape[2:]), _MONITORED_TIMES)
        spectra = spectra[..., :_MONITORED_CHANNELS, :_MONITORED_CHANNELS]
        # A level with almost no power is not identified, but the periodogram's expectation is.
        expected = np.einsum("jl,dltpq->djtpq", self.data.mixing, spectra)
        quantities = {"power": np.diagonal(expected, axis1=3, axis2=4)}
        channels = expected.shape[-1]
        if channels > 1:
            quantities["coherence"] = coherence(expected)[..., *np.triu_indices(channels, 1)]
        return {name: values.reshape(chains, draws, -1) for name, values in quantities.items()}

    @property
    def labels(self) -> dict[str, tuple[str, Any]]:
        labels = {"period": ("level", period_of(self.coords["level"]))}
        if self.block_times is not None:
            labels["time"] = ("block", self.block_times)
        return labels

    def start(self, rng: np.random.Generator) -> State:
        kinds = len(self.coords["kind"])
        roughness = np.full(kinds, float(self.prior.median_roughness))
        sd = np.minimum(self.prior.sd(roughness), _MAX_START_SD)
        state = {"roughness": roughness, "terms": sd * rng.standard_normal(sd.shape)}
        if self.prior.learns_correlation:
            state["level_correlation"] = np.full(kinds, self.prior.constant_correlation)
        for share in _START_STEP_SHARES:
            self.step(state, rng, share)
        return state

    def step(self, state: State, rng: np.random.Generator, step_share: float = 1.0) -> bool:
        """Make one sweep, and return whether its Hamiltonian proposal was accepted.

        The leapfrog step is multiplied by `step_share`.
        """
        prior = self.prior
        roughness = np.array(state["roughness"], dtype=float)
        correlation = np.full(
            len(roughness), state.get("level_correlation", prior.fixed_correlation), dtype=float
        )

        step_size = step_share * self.step_size * math.exp(rng.uniform(*_LOG_JITTER))
        prior_root = prior.covariance_root(roughness[prior.kind], correlation[prior.kind])
        varying_axes = whitened_axes(prior_root, self.information)
        terms = np.ascontiguousarray(state["terms"])
        terms, log_lik, accepted = hamiltonian(
            self.data, terms, self._constant_axes, varying_axes, step_size, _LEAPFROG_STEPS, rng
        )
        for kind in range(len(roughness)):
            current = SpectrumHyperparameters(float(roughness[kind]), float(correlation[kind]))
            current, terms, log_lik = self._move_hyperparameters(kind, current, terms, log_lik, rng)
            roughness[kind] = current.roughness
            correlation[kind] = current.correlation

        state["terms"] = terms
        state["roughness"] = roughness
        if prior.learns_correlation:
            state["level_correlation"] = correlation
        return accepted

    def _move_hyperparameters(
        self,
        kind: int,
        current: SpectrumHyperparameters,
        terms: Array,
        log_lik: float,
        rng: np.random.Generator,
    ) -> tuple[SpectrumHyperparameters, Array, float]:
        """Metropolis steps on one kind's hyperparameters, jointly with the terms of its entries.

        Returns the new values of `current`, `terms` and `log_lik`, the terms' log likelihood.
        """
        entries = np.flatnonzero(self.prior.kind == kind)
        steps = self._step_sds * rng.standard_normal(self._step_sds.shape)
        for log_roughness_step, logit_step in steps.tolist():
            proposal = _propose(current, log_roughness_step, logit_step)
            proposed_terms, log_ratio = transport_terms(
                terms, entries, self._information_by_entry, current, proposal
            )
            proposed_log_lik, _ = log_likelihood(self.data, proposed_terms, False)
            log_ratio += (
                proposed_log_lik - log_lik + self._log_prior(proposal) - self._log_prior(current)
            )
            if math.log(rng.random()) < log_ratio:
                current, terms, log_lik = proposal, proposed_terms, proposed_log_lik
        return current, terms, log_lik

    def _log_prior(self, hyperparameters: SpectrumHyperparameters) -> float:
        """The log prior density of the log roughness and logit correlation, up to a constant."""
        roughness, correlation = hyperparameters
        density = -0.5 * (math.log(roughness / self.prior.median_roughness) / ROUGHNESS_SD) ** 2
        if self.prior.learns_correlation:
            alpha, beta = CORRELATION_PRIOR
            density += alpha * math.log(correlation) + beta * math.log1p(-correlation)
        return density

    @cached_property
    def _step_sds(self) -> Array:
        """Over (step, 2): the sds of each Metropolis step in the two hyperparameters."""
        if self.prior.learns_correlation:
            return np.array(_ROUGHNESS_STEPS + _CORRELATION_STEPS)
        return np.array(_ROUGHNESS_STEPS)

    @cached_property
    def _constant_axes(self) -> WhitenedAxes:
        """The axes of the constant terms, whose prior has no hyperparameters."""
        correlation = np.full(len(self.prior.kind), self.prior.constant_correlation)
        prior_root = self.prior.covariance_root(self.prior.constant_sd, correlation)
        return whitened_axes(prior_root, self.information)

    @cached_property
    def _information_by_entry(self) -> Array:
        """The information within each entry, over (entry, level, level)."""
        levels, entries = self.data.centre.shape
        information = self.information.reshape(levels, entries, levels, entries)
        return np.einsum("jele->ejl", information).copy()


def _propose(
    current: SpectrumHyperparameters, log_roughness_step: float, logit_step: float
) -> SpectrumHyperparameters:
    """Add these steps to the log of the roughness and to the logit of the correlation."""
    roughness = current.roughness * math.exp(log_roughness_step)
    if logit_step == 0:  # going through the odds would round a correlation that is fixed
        return SpectrumHyperparameters(roughness, current.correlation)
    odds = current.correlation / (1 - current.correlation) * math.exp(logit_step)
    return SpectrumHyperparameters(roughness, odds / (1 + odds))


def pilot(data: BlockPeriodogram, priors: dict[str, Any]) -> tuple[Array, float]:
    """Tune the kernel in a short run, and return its `information` and its `step_size`.

    The information is estimated from the scores, which are the gradients of the log likelihood.
    Each cosine of each sweep gives one score.
    """
    rng = np.random.default_rng(0)
    entries = data.centre.shape[1]
    information = np.diag(np.repeat(data.effective_counts.sum(axis=1), entries))
    kernel = SpectrumKernel(data, priors, information, _FIRST_STEP_SIZE)
    state = kernel.start(rng)
    for _ in range(_PILOT_ROUNDS):
        scores = []
        for _ in range(_ROUND_SWEEPS):
            _adaptive_sweep(kernel, state, rng, *_ROUND_FACTORS)
            _, gradient = log_likelihood(data, state["terms"], True)
            scores.append(gradient.reshape(len(information), -1))
        information = _shrunken_scatter(np.hstack(scores[_ROUND_WARM_UP:]))
        kernel = SpectrumKernel(data, priors, information, kernel.step_size)
    for _ in range(_FINAL_SWEEPS):
        _adaptive_sweep(kernel, state, rng, *_FINAL_FACTORS)
    return kernel.information, kernel.step_size


def _adaptive_sweep(
    kernel: SpectrumKernel, state: State, rng: np.random.Generator, growth: float, decay: float
) -> None:
    """Make one sweep, then lengthen the step if its trajectory was accepted, or else shorten it."""
    accepted = kernel.step(state, rng)
    factor = growth if accepted else decay
    kernel.step_size = min(kernel.step_size * factor, _MAX_STEP_SIZE)


def _shrunken_scatter(scores: Array) -> Array:
    """The mean outer product of the columns, shrunk towards its diagonal if they are few."""
    dimension, samples = scores.shape
    scatter = scores @ scores.T / samples
    weight = 1 / (1 + dimension / samples)
    return weight * scatter + (1 - weight) * np.diag(np.diag(scatter))
