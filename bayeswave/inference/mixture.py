"""The fit of a model average, whose posterior is a weighted mixture of its members' posteriors.

Each draw of the mixture is a draw of one member, and members supply draws in proportion to their
weights. The members are sampled and weighed in `averaging`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeswave.core.sampling import Sampling
from bayeswave.core.typing import Array
from bayeswave.inference.averaging import Mixture, member_stream_name
from bayeswave.inference.diagnostics import pooled_diagnostics
from bayeswave.inference.engines import sample
from bayeswave.inference.fit import BayesianFit


def assign_members(weights: Array, sampling: Sampling, purpose: str = "members") -> Array:
    """The index of the member that supplies each draw of the mixture, over (chain, draw).

    The counts come from systematic sampling, so they match the weights to within one draw. Only
    the order is random, and `purpose` names its stream.
    """
    quantiles = (np.arange(sampling.total) + 0.5) / sampling.total
    members = np.searchsorted(np.cumsum(weights)[:-1], quantiles)
    return sampling.rng(purpose).permutation(members).reshape(sampling.shape)


def evenly_spaced_draws(draws: Array, count: int) -> Array:
    """Pool draws over (chain, draw, ...), and pick `count` evenly spaced ones, over (draw, ...).

    Draws are repeated if there are fewer than `count`.
    """
    flat = draws.reshape(-1, *draws.shape[2:])
    return flat[np.linspace(0, len(flat) - 1, count).round().astype(int)]


def mixture_draws(parts: Sequence[Array], members: Array) -> Array:
    """Assemble the mixture's draws from `parts`, which holds each member's over (draw, ...).

    `members` comes from `assign_members`, and its shape is the leading shape of the result.
    """
    draws = np.empty(members.shape + parts[0].shape[1:], parts[0].dtype)
    for index, member_draws in enumerate(parts):
        is_supplied = members == index
        draws[is_supplied] = evenly_spaced_draws(member_draws[None], int(np.sum(is_supplied)))
    return draws


class Member:
    """One posterior of a model average.

    Attributes
    ----------
    settings : dict
        The settings in which it differs from the other members.
    weight : float
        Its share of the average.
    """

    def __init__(self, fit: Any, index: int) -> None:
        self._fit = fit
        self._index = index
        self.settings = dict(fit.mixture.settings[index])
        self.weight = float(fit.mixture.weights[index])

    @cached_property
    def pymc_model(self) -> Any:
        """This member's ``pm.Model``."""
        if self._is_heaviest:
            return self._fit.pymc_model
        return self._fit._job.model(self.settings)

    @cached_property
    def idata(self) -> Any:
        """This member's draws. A fit stores only the heaviest's, so others are sampled again."""
        fit = self._fit
        if self._is_heaviest:
            return fit.idata
        kernel = fit._job.kernel_of(**self.settings)
        sampling = replace(fit.sampling, engine="direct", thin=fit.mixture.thins[self._index])
        posterior = sample(kernel, sampling, "Sampling", member_stream_name(self.settings))
        return fit._trace(kernel, posterior)

    @property
    def _is_heaviest(self) -> bool:
        return self._index == np.argmax(self._fit.mixture.weights)

    def __repr__(self) -> str:
        settings = ", ".join(f"{name}={value!r}" for name, value in self.settings.items())
        return f"Member({settings}, weight={self.weight:.3g})"


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class MixtureFit(BayesianFit):
    """A fit whose answers average several posteriors, its `members`.

    `idata` and `pymc_model` are those of the heaviest member, the one with the largest weight.
    """

    mixture: Mixture

    @cached_property
    def members(self) -> tuple[Member, ...]:
        """The posteriors that are averaged."""
        return tuple(Member(self, i) for i in range(len(self.mixture.weights)))

    @property
    def weights(self) -> Array:
        """Each member's weight. They add up to 1."""
        return self.mixture.weights.copy()

    @property
    def _member(self) -> dict[str, Any]:
        return self.mixture.settings[int(np.argmax(self.mixture.weights))]

    @cached_property
    def _posterior(self) -> xr.Dataset:
        """The heaviest member's draws. A long series' fit lacks them, and samples them again."""
        if self.mixture.posterior.sizes["draw"] >= self.sampling.draws:
            return self.mixture.posterior
        return sample(self._kernel, self.sampling, "Sampling", member_stream_name(self._member))

    @cached_property
    def _diagnostics(self) -> pd.DataFrame:
        return pooled_diagnostics(self.mixture.checks, self.mixture.weights)

    @property
    def _thin(self) -> int:
        return max(self.mixture.thins)

    def _total_weights(self, *settings: str) -> dict[tuple[Any, ...], float]:
        """The members' total weight for each combination of values of these settings.

        Members that lack one of the settings are left out.
        """
        totals: dict[tuple[Any, ...], float] = {}
        for member in self.members:
            if set(settings) <= set(member.settings):
                values = tuple(str(member.settings[name]) for name in settings)
                totals[values] = totals.get(values, 0.0) + member.weight
        return totals

    def _weights_by(self, setting: str) -> str:
        """The total weight of each value of a setting, as text for a summary."""
        totals = self._total_weights(setting)
        return ", ".join(f"{value} {weight:.2f}" for (value,), weight in totals.items())
