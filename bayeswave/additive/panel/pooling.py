"""The partial pooling of the series' scales, by a hierarchical normal prior.

Fitted alone, a series would give each of its scales a prior that is normal on an unconstrained
scale, such as the logarithm. Let score[g] be series g's value of one such parameter, standardised
by that prior. In a panel,

    score[g] ~ Normal(mean shift, variance 1 - share)
    shift ~ Normal(mean 0, variance share)
    share ~ Uniform(0, 1).

So each score is marginally standard normal, and each series keeps the prior that it would have had
alone. The share is the correlation of two series' scores, and the data say how large it is.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logit

from bayeswave.additive.chain import AdditiveChain
from bayeswave.additive.composition import Composition
from bayeswave.additive.sweep import Sweeper
from bayeswave.core.typing import Array
from bayeswave.samplers.metropolis import move_each
from bayeswave.samplers.priors import Beta, Normal
from bayeswave.terms.pooling import poolable_priors
from bayeswave.terms.regression_layout import null_directions
from bayeswave.terms.sampler import Sampler

#: The prior of each share.
SHARE = Beta(1.0, 1.0)


@dataclass
class PoolingState:
    """One chain's `shift` and `share` of each pooled parameter."""

    shift: Array
    share: Array


def _pooled_priors(composition: Composition) -> dict[str, Normal]:
    """The priors of a series' family and terms that can be pooled, by their variables' names."""
    family_priors = {
        name: prior for name, prior in composition.priors.items() if isinstance(prior, Normal)
    }
    return family_priors | poolable_priors(composition.components)


class Pooling:
    """The pooled parameters of some series, laid out as one vector.

    Attributes
    ----------
    priors
        For each series, the priors that its pooled variables would have if it were fitted alone.
    positions
        For each variable, the positions of its entries in the vector.
    labels
        The name of each entry of the vector.
    means, sds
        Those priors' parameters on the unconstrained scale, over (series, parameter). They are NaN
        where a series lacks the parameter.
    """

    def __init__(self, compositions: Sequence[Composition]) -> None:
        self.priors = [_pooled_priors(composition) for composition in compositions]
        self.positions: dict[str, Array] = {}
        self.labels: list[str] = []
        first = compositions[0]
        for name in dict.fromkeys(name for priors in self.priors for name in priors):
            if dims := first.dims.get(name):
                labels = [f"{name}[{entry}]" for entry in first.coords[dims[0]]]
            else:
                labels = [name]
            self.positions[name] = len(self.labels) + np.arange(len(labels))
            self.labels += labels

        self.means = np.full((len(compositions), len(self.labels)), np.nan)
        self.sds = np.full_like(self.means, np.nan)
        for series, priors in enumerate(self.priors):
            for name, prior in priors.items():
                self.means[series, self.positions[name]] = prior.mu
                self.sds[series, self.positions[name]] = prior.sigma

    def start(self) -> PoolingState:
        """The state without any pooling, in which each series has the priors of a fit by itself."""
        return PoolingState(shift=np.zeros(len(self.labels)), share=np.zeros(len(self.labels)))

    def move(self, state: PoolingState, values: Array, rng: np.random.Generator) -> None:
        """Metropolis update of each share with its shift integrated out; then draw the shifts.

        `values` holds the parameters on their unconstrained scale, over (series, parameter).
        """
        scores = (values - self.means) / self.sds
        count = np.sum(~np.isnan(scores), axis=0)
        mean = np.nanmean(scores, axis=0)
        squares = np.nansum((scores - mean) ** 2, axis=0)

        def log_density(log_odds: Array) -> Array:
            """The scores' likelihood is that of a one-way random-effects model with one group."""
            within_variance = expit(-log_odds)
            variance_of_mean = expit(log_odds) + within_variance / count
            deviance = (count - 1) * np.log(within_variance) + squares / within_variance
            deviance = deviance + np.log(variance_of_mean) + mean**2 / variance_of_mean
            return np.asarray(SHARE.log_density(log_odds) - deviance / 2)

        # A chain starts with shares of zero, whose log odds are not finite.
        log_odds = logit(np.where(state.share > 0, state.share, 0.5))
        share = expit(move_each(log_density, log_odds, rng))
        precision = 1 / share + count / (1 - share)
        state.share = share
        state.shift = rng.normal(count * mean / (1 - share) / precision, precision**-0.5)


class _SamplerPositions(NamedTuple):
    """Where the parameters of one predictor's sampler lie in the pooled vector.

    Attributes
    ----------
    is_pooled
        Whether each parameter of its Kalman filter is pooled.
    of_filter
        The positions of those that are.
    of_regression
        The positions of the scales of its regression coefficients.
    """

    is_pooled: Array
    of_filter: Array
    of_regression: Array

    @classmethod
    def of(cls, sampler: Sampler, positions: dict[str, Array]) -> "_SamplerPositions":
        """From the `positions` of the series' pooled variables, by name."""
        is_pooled = [name in positions for name in sampler.priors]
        of_filter = [positions[name][0] for name in sampler.priors if name in positions]
        of_regression = sampler.layout.scales.gather(positions).astype(int)
        return cls(np.array(is_pooled, dtype=bool), np.array(of_filter, dtype=int), of_regression)


class SeriesPooling:
    """Connects one series' sweeper to the pooling: reads its parameters, and sets their priors."""

    def __init__(self, pooling: Pooling, series: int, sweeper: Sweeper) -> None:
        self._sweeper = sweeper
        self._means = pooling.means[series]
        self._sds = pooling.sds[series]
        positions = {name: pooling.positions[name] for name in pooling.priors[series]}
        self._samplers = sweeper.mean, sweeper.scale
        self._positions = [_SamplerPositions.of(sampler, positions) for sampler in self._samplers]
        self._shape_positions = {
            name: positions[name][0] for name in sweeper.shape_priors if name in positions
        }

    def values(self, chain: AdditiveChain) -> Array:
        """The series' vector of pooled parameters on their unconstrained scale, NaN if lacking."""
        values = np.full(len(self._means), np.nan)
        for point, positions in zip((chain.mean, chain.scale), self._positions, strict=True):
            values[positions.of_filter] = point.free[positions.is_pooled]
            values[positions.of_regression] = point.regression.log_scales
        for name, position in self._shape_positions.items():
            values[position] = self._sweeper.shape_priors[name].to_free(chain.shapes[name])
        return values

    def set_priors(self, state: PoolingState, idle_cache: dict[bytes, Array]) -> None:
        """Overwrite the sweeper's priors with those conditional on these shifts and shares.

        The `null_directions` of a regression's scales depend on their prior sds. `idle_cache` holds
        them by those sds, so that series with the same sds compute them only once.
        """
        means = self._means + self._sds * state.shift
        sds = self._sds * np.sqrt(1 - state.share)
        for sampler, positions in zip(self._samplers, self._positions, strict=True):
            filter_priors = (
                sampler.terms.filter_parameters.hyperparameters
            )  # over (parameter, mean or sd)
            filter_priors[positions.is_pooled, 0] = means[positions.of_filter]
            filter_priors[positions.is_pooled, 1] = sds[positions.of_filter]

            prior = sampler.terms.scale_prior
            prior.mean[:] = means[positions.of_regression]
            prior.sd[:] = sds[positions.of_regression]
            if len(prior.unidentified_directions):
                key = prior.sd.tobytes()
                if key not in idle_cache:
                    idle_cache[key] = null_directions(prior.loadings, prior.sd, prior.tables)
                prior.unidentified_directions[:] = idle_cache[key]

        shape_priors = self._sweeper.shape_priors
        for name, position in self._shape_positions.items():
            distribution: Any = type(shape_priors[name])
            shape_priors[name] = distribution(means[position], sds[position])
