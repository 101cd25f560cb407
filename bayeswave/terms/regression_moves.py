"""The coefficients of several components as one regression, for `samplers.regression`."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from bayeswave.core.typing import Array, State
from bayeswave.samplers import regression
from bayeswave.samplers.metropolis import Beta, Normal
from bayeswave.samplers.state_space import Filter
from bayeswave.terms.component import Coefficients, Component

#: A component's number and itself, some of its coefficients, and their columns.
Part = tuple[int, Component, Coefficients, Array]
# How often a sweep tries each scale that acts in several blocks.
_SHARED_TRIES = 2


def _places(sizes: Sequence[int]) -> list[slice]:
    return [slice(start, stop) for start, stop in pairwise(np.cumsum([0, *sizes]).tolist())]


class Regression:
    """Lays the coefficients end to end, and likewise the logs of the scales of their priors."""

    def __init__(self, parts: Sequence[Part]) -> None:
        self.parts = [part[:3] for part in parts]
        sets = [own for _, _, own in self.parts]
        self.places = _places([len(own.sd) for own in sets])
        self.base_sd = np.concatenate([own.sd for own in sets])
        self.priors: dict[str, Normal] = {}
        self.arrays: set[str] = set()
        sizes = {}
        for _, component, own in self.parts:
            for name, loadings in own.scales.items():
                prior = component.priors[name]
                assert isinstance(prior, Normal)
                self.priors[name], sizes[name] = prior, len(loadings)
            self.arrays.update(component.dims)
        self.scale_places = dict(zip(sizes, _places(list(sizes.values())), strict=True))

        loadings = np.zeros((sum(sizes.values()), len(self.base_sd)))
        mean, sd = np.zeros((2, len(loadings)))
        for own, place in zip(sets, self.places, strict=True):
            for name, values in own.scales.items():
                at = self.scale_places[name]
                loadings[at, place], mean[at], sd[at] = (
                    values,
                    self.priors[name].mu,
                    self.priors[name].sigma,
                )
        term = np.concatenate([np.full(len(own.sd), k) for k, _, own in self.parts])
        own_blocks = np.concatenate([own.blocks + np.zeros(len(own.sd), int) for own in sets])
        keys = np.where(own_blocks == 0, 0, own_blocks + term * (own_blocks.max() + 1))
        block = np.unique(keys, return_inverse=True)[1]
        homes = [np.unique(block[row != 0]) for row in loadings]
        # A scale that no coefficient depends on may as well live in the first block.
        home = np.array([-1 if len(own) > 1 else own.max(initial=0) for own in homes], dtype=int)
        self.shared = np.tile(np.flatnonzero(home < 0), _SHARED_TRIES)
        self.columns = regression.Columns(
            values=np.ascontiguousarray(np.hstack([part[3] for part in parts]).T),
            term=term,
            members=np.argsort(block, kind="stable"),
            cuts=np.r_[0, np.cumsum(np.bincount(block))],
            loadings=loadings,
            prior_mean=mean,
            prior_sd=sd,
            home=home,
        )
        standard = loadings * sd[:, None]
        sizes_along, directions = np.linalg.eigh(standard @ standard.T)
        #: The directions, among the standardised log scales, that change no coefficient's sd.
        self.idle = directions[:, sizes_along < 1e-10 * sizes_along.max(initial=0)]
        self.term_places = {
            k: slice(*np.searchsorted(term, [k, k + 1]).tolist()) for k in np.unique(term).tolist()
        }

    def new_tuning(self) -> regression.Tuning:
        """Where tuning begins."""
        return regression.Tuning(self.columns.prior_sd / 2, np.zeros(len(self.base_sd)), 0.0)

    def _coefficients(self, state: State) -> Array:
        return np.concatenate([state[own.name] for _, _, own in self.parts], dtype=float)

    def _log_scales(self, state: State) -> Array:
        logs = np.empty(len(self.columns.home))
        for name, at in self.scale_places.items():
            logs[at] = self.priors[name].to_free(state[name])
        return logs

    def _keep_scales(self, state: State, logs: Array) -> None:
        for name, at in self.scale_places.items():
            state[name] = self.priors[name].from_free(logs[at if name in self.arrays else at.start])

    def add_sums(self, state: State, out: Array) -> None:
        """Add each component's columns times their coefficients to its row of `out`."""
        coefficients = self._coefficients(state)
        for k, place in self.term_places.items():
            out[k] += coefficients[place] @ self.columns.values[place]

    def move(
        self,
        state: State,
        model: Filter,
        residual: Array,
        gains: Array,
        tuning: regression.Tuning,
        backwards: bool,
        rng: np.random.Generator,
    ) -> None:
        """Move the coefficients and their scales. Each component's columns have these `gains`."""
        logs, inclusion = self._log_scales(state), np.ones(len(self.base_sd))
        for (_, component, own), place in zip(self.parts, self.places, strict=True):
            if own.sparsity is not None:
                inclusion[place] = component.inclusion(own, state)
        sd = self.base_sd * np.exp(logs @ self.columns.loadings)
        position = regression.Position(self._coefficients(state), logs, sd, residual)
        for by_block in (not backwards, backwards):
            if by_block:
                regression.move_blocks(
                    model, self.columns, gains, inclusion, position, tuning, backwards, rng
                )
            elif len(self.shared):
                order = self.shared[::-1].copy() if backwards else self.shared
                regression.move_shared_scales(
                    model, self.columns, gains, position, tuning, order, rng
                )
        for (_, _, own), place in zip(self.parts, self.places, strict=True):
            state[own.name] = position.coefficients[place]
        self._keep_scales(state, logs)

    def move_priors(self, state: State, rng: np.random.Generator) -> None:
        """Draw what the data do not see: the sparsities, and the scales' idle directions."""
        for _, component, own in self.parts:
            if own.sparsity is not None:
                name, entries = own.sparsity
                prior = component.priors[name]
                assert isinstance(prior, Beta)
                used = np.bincount(entries, state[own.name] != 0)
                state[name] = prior.posterior_draw(used, np.bincount(entries), rng)
        if self.idle.size:
            mean, sd = self.columns.prior_mean, self.columns.prior_sd
            standard = (self._log_scales(state) - mean) / sd
            standard += self.idle @ (rng.standard_normal(self.idle.shape[1]) - standard @ self.idle)
            self._keep_scales(state, mean + sd * standard)
