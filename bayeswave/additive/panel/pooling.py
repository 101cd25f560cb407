"""The partial pooling of the series' scales.

Each scale of a series has a prior that is normal on its free scale, in that series' own units. In
sds of that prior, the scales of one name are

    score[g] = shift + Normal(0, sqrt(1 - share)),    shift ~ Normal(0, sqrt(share)),

with a uniform prior for the share. So each series alone has just the prior that it would have had
by itself, and the data say how alike the series are.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit, logit

from bayeswave.additive.chain import Chain
from bayeswave.additive.composition import Composition
from bayeswave.additive.sweep import Sweeper
from bayeswave.core.typing import Array
from bayeswave.samplers.metropolis import Beta, Normal, move_each
from bayeswave.terms.pooling import poolable_priors
from bayeswave.terms.regression_layout import idle_directions

#: The prior of each share.
SHARE = Beta(1.0, 1.0)


@dataclass
class PoolingState:
    """The `shift` and the `share` of each pooled number."""

    shift: Array
    share: Array


def _pooled_priors(composition: Composition) -> dict[str, Normal]:
    """The priors that can be pooled, of the family and of the terms."""
    of_family = {k: own for k, own in composition.priors.items() if isinstance(own, Normal)}
    return of_family | poolable_priors(composition.components)


class Pooling:
    """The scales of some series, laid end to end. One that a series lacks is NaN there."""

    def __init__(self, compositions: Sequence[Composition]) -> None:
        self.priors, first = [_pooled_priors(own) for own in compositions], compositions[0]
        #: Where each variable lies, and each number's label.
        self.places: dict[str, Array] = {}
        self.labels: list[str] = []
        for name in dict.fromkeys(name for own in self.priors for name in own):
            entries = [first.coords[dim] for dim in first.dims.get(name, ())]
            labels = [f"{name}[{entry}]" for entry in entries[0]] if entries else [name]
            self.places[name] = len(self.labels) + np.arange(len(labels))
            self.labels += labels
        self.means, self.sds = np.full((2, len(compositions), len(self.labels)), np.nan)
        for series, priors in enumerate(self.priors):
            for name, prior in priors.items():
                self.means[series, self.places[name]] = prior.mu
                self.sds[series, self.places[name]] = prior.sigma

    def start(self) -> PoolingState:
        """The state under which each series has its own priors."""
        return PoolingState(*np.zeros((2, len(self.labels))))

    def move(self, state: PoolingState, values: Array, rng: np.random.Generator) -> None:
        """Move each share with its shift integrated out, and then draw that.

        `values` are over (series, number), on the free scale.
        """
        scores = (values - self.means) / self.sds
        count, mean = np.sum(~np.isnan(scores), axis=0), np.nanmean(scores, axis=0)
        squares = np.nansum((scores - mean) ** 2, axis=0)

        def log_density(odds: Array) -> Array:
            own = expit(-odds)
            of_mean = expit(odds) + own / count
            misfit = (count - 1) * np.log(own) + squares / own + np.log(of_mean) + mean**2 / of_mean
            return np.asarray(SHARE.log_density(odds) - misfit / 2)

        before = logit(np.where(state.share > 0, state.share, 0.5))
        state.share = share = expit(move_each(log_density, before, rng))
        precision = 1 / share + count / (1 - share)
        state.shift = rng.normal(count * mean / (1 - share) / precision, precision**-0.5)


class PooledSweeper:
    """Reads the pooled numbers from one series' chains, and gives its sweeper their priors."""

    def __init__(self, pooling: Pooling, series: int, sweeper: Sweeper) -> None:
        self.sweeper, self.means, self.sds = sweeper, pooling.means[series], pooling.sds[series]
        own = {name: pooling.places[name] for name in pooling.priors[series]}
        self._shapes = {name: own[name][0] for name in sweeper.shape_priors if name in own}
        #: For each sampler: its filter's numbers that are pooled, their places, and its scales'.
        self._places = []
        for sampler in (sweeper.mean, sweeper.scale):
            is_pooled = np.array([name in own for name in sampler.priors], dtype=bool)
            numbers = np.array([own[name][0] for name in sampler.priors if name in own], dtype=int)
            self._places.append((is_pooled, numbers, sampler.layout.scales.gather(own).astype(int)))

    def values(self, chain: Chain) -> Array:
        """On the free scale."""
        found = np.full(len(self.means), np.nan)
        for point, (is_pooled, numbers, scales) in zip(
            (chain.mean, chain.scale), self._places, strict=True
        ):
            found[numbers], found[scales] = point.free[is_pooled], point.regression.log_scales
        for name, place in self._shapes.items():
            found[place] = self.sweeper.shape_priors[name].to_free(chain.shapes[name])
        return found

    def set_priors(self, state: PoolingState, idle: dict[Any, Array]) -> None:
        """Set the series' priors to the ones under this state of the pooling.

        Series that have the same sds share their `idle` directions.
        """
        means, sds = self.means + self.sds * state.shift, self.sds * np.sqrt(1 - state.share)
        sweeper = self.sweeper
        for sampler, (is_pooled, numbers, scales) in zip(
            (sweeper.mean, sweeper.scale), self._places, strict=True
        ):
            priors, prior = sampler.terms.numbers.priors, sampler.terms.scale_prior
            priors[is_pooled, 0], priors[is_pooled, 1] = means[numbers], sds[numbers]
            prior.mean[:], prior.sd[:] = means[scales], sds[scales]
            if len(prior.idle):
                if (key := prior.sd.tobytes()) not in idle:
                    idle[key] = idle_directions(prior.loadings, prior.sd, prior.tables)
                prior.idle[:] = idle[key]
        for name, place in self._shapes.items():
            kind: Any = type(sweeper.shape_priors[name])
            sweeper.shape_priors[name] = kind(means[place], sds[place])
