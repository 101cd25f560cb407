"""The factors through which the noises, the memories and the trends of several series go together.

A factor is a process of one of those kinds, which each series sees times a loading of its own:

    lag polynomial(L) factor[k, t] = scale[k] * Normal(0, 1)
    what it adds to series g = unit[g, k] * loading[g, k] * factor[k, t]

The unit is the prior median of the series' own scale of that kind. The loadings on the first factor
of a kind are normal with the mean sqrt(agreement) and the variance 1 - agreement, so that they can
be all alike. Those on the others are standard normal. Beside `Events`, factors also have `jumps`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from bayeswave.additive.composition import Composition
from bayeswave.additive.panel.jumps import Jumps, jumping_kinds
from bayeswave.core.typing import Array, State
from bayeswave.samplers.metropolis import Beta, LogNormal
from bayeswave.terms import Events
from bayeswave.terms.component import ARRAYS
from bayeswave.terms.memory import MemoryComponent

#: The name of what the factors of the noise add. It is no component, and no term can have it.
NOISE = "/noise"
#: The most factors of each kind. More would cost time, and a few hold most of a correlation matrix.
MOST_FACTORS = {"noise": 3, "short memory": 1, "long memory": 1, "level": 2, "slope": 1}
# The median scale of the first factor of a kind, and that of the others.
_FIRST_SCALE, _LATER_SCALE = 0.5, 0.25
# Under a link, the common noise has this share of the series' step for its unit, and this log sd.
_LINK_NOISE, _LINK_NOISE_LOG_SD = 0.3, 1.5
# The persistences of a memory's factors. Mixtures of these two and of noise come close to most
# memories. A learned one would let a factor pass for another kind, which gives the posterior modes.
_PERSISTENCES = {"short memory": 0.6, "long memory": 0.92}
# Without a trend, the level's factors are there for their shifts. Their other shocks have this
# share of the series' step for a unit, and this log sd.
_STILL_LEVEL, _STILL_LEVEL_LOG_SD = 0.01, 1.5
#: The prior of a first factor's agreement.
AGREEMENT = Beta(1.0, 1.0)


class _Kind(NamedTuple):
    """The `component` that its factors add to, the series' own `priors` of its scale, its lags."""

    component: str
    priors: Sequence[Any]
    lags: tuple[float, float] = (0.0, 0.0)


def _kinds(compositions: Sequence[Composition], events: Events | None) -> dict[str, _Kind]:
    first = compositions[0].mean

    def priors(name: str) -> list[Any]:
        return [own.mean.priors[name] for own in compositions]

    of_noise = [
        own.priors.get("sigma")
        or LogNormal.about(_LINK_NOISE * own.specification.numbers["step"], _LINK_NOISE_LOG_SD)
        for own in compositions
    ]
    kinds = {"noise": _Kind(NOISE, of_noise)}
    if (memory := first.find(MemoryComponent)) is not None:
        for kind, persistence in _PERSISTENCES.items():
            kinds[kind] = _Kind(memory.name, priors(memory.sd), (persistence, 0.0))
    if (trend := first.trend) is not None:
        kept = float(np.exp(-np.exp(-priors(trend.fading)[0].mu)))
        for part, lags in (("level", (1.0, 0.0)), ("slope", (1 + kept, -kept))):
            if isinstance(first.priors.get(trend.sds.get(part, "")), LogNormal):
                kinds[part] = _Kind(trend.name, priors(trend.sds[part]), lags)
    if events is not None and "shift" in events.kinds and "level" not in kinds:
        steps = [own.mean.context.step for own in compositions]
        still = [LogNormal.about(_STILL_LEVEL * step, _STILL_LEVEL_LOG_SD) for step in steps]
        kinds["level"] = _Kind(str(events.name), still, (1.0, 0.0))
    return kinds


@dataclass
class FactorState:
    """The `path` over (factor, row), the `loading` over (series, factor), and numbers by factor.

    Only the first factor of a kind has an `agreement`. `jumps` holds the variables of any `Jumps`.
    """

    path: Array
    loading: Array
    scale: Array
    agreement: Array
    jumps: State = field(default_factory=dict)


class Factors:
    """The factors that suit the terms of these series, up to the `most` of each kind.

    They jump as these `events` do.
    """

    def __init__(
        self, compositions: Sequence[Composition], most: Mapping[str, int], events: Events | None
    ) -> None:
        kinds, self.rows = _kinds(compositions, events), compositions[0].frame.rows
        counts = {kind: min(most[kind], max(len(compositions) - 1, 1)) for kind in kinds}
        numbered = [(kind, k) for kind, count in counts.items() for k in range(count)]
        own = [kinds[kind] for kind, _ in numbered]
        self.labels = [f"{kind} {k + 1}" for kind, k in numbered]
        self.components = np.array([kind.component for kind in own], dtype=object)
        self.is_first = np.array([k == 0 for _, k in numbered])
        #: Over (series, factor).
        self.units = np.exp([[prior.mu for prior in kind.priors] for kind in own]).T
        medians = np.where(self.is_first, _FIRST_SCALE, _LATER_SCALE)
        self.scale_prior = LogNormal.about(medians, np.array([k.priors[0].sigma for k in own]))
        #: The coefficients of the autoregressions, over (factor, lag).
        self.lags = np.array([kind.lags for kind in own])
        #: The dimensions of the variables of `state_of`.
        self.dims = {
            "factor_path": ("factor", "time"),
            "factor_loading": ("channel", "factor"),
            "factor_scale": ("factor",),
            "factor_agreement": ("first_factor",),
        }
        self.jumps = None
        if events is not None and jumping_kinds(events):
            self.jumps = Jumps(events, [kind for kind, _ in numbered], self.units, compositions)
            self.dims |= self.jumps.dims

    def start(self, rng: np.random.Generator) -> FactorState:
        """A random state, in which every factor is zero."""
        agreement = rng.uniform(0.5, 0.9, self.is_first.sum())
        mean, variance = self.loading_prior(agreement)
        loading = rng.normal(mean, np.sqrt(variance), self.units.shape)
        path = np.zeros((len(self.labels), self.rows))
        jumps = {} if self.jumps is None else self.jumps.start(rng)
        return FactorState(path, loading, self.scale_prior.start(rng), agreement, jumps)

    @staticmethod
    def state_of(state: FactorState) -> State:
        """The variables by name."""
        names = "path", "loading", "scale", "agreement"
        return {f"factor_{name}": getattr(state, name) for name in names} | state.jumps

    def loading_prior(self, agreement: Any) -> tuple[Any, Any]:
        """The mean and the variance of each factor's loadings. It takes arrays or tensors."""
        of_each = agreement @ np.eye(len(self.labels))[self.is_first]
        return (of_each + ~self.is_first) ** 0.5 * self.is_first, 1 - of_each

    def shocks(self, paths: Array) -> Array:
        """The shocks that make some paths over (..., factor, row)."""
        found = np.array(paths, dtype=float)
        found[..., 1:] -= self.lags[:, :1] * paths[..., :-1]
        found[..., 2:] -= self.lags[:, 1:] * paths[..., :-2]
        return found

    def paths(self, shocks: Array) -> Array:
        """The inverse of `shocks`."""
        each = shocks.reshape(-1, shocks.shape[-1])
        lags = np.tile(self.lags, (len(each) // len(self.lags), 1))
        return np.asarray(ARRAYS.autoregress(lags, each).reshape(shocks.shape))

    def jumping(self, variables: Mapping[str, Array]) -> Array:
        """Whether each shock is a jump, over (..., factor, row)."""
        if self.jumps is None:
            return np.zeros((len(self.labels), self.rows), bool)
        return np.asarray(self.jumps.of_kind @ variables["jump_included"] > 0)

    def shock_sds(self, state: FactorState) -> Array:
        """Over (factor, row)."""
        if self.jumps is None:
            return np.broadcast_to(state.scale[:, None], state.path.shape)
        return np.asarray(self.jumps.shock_sds(state.scale, state.jumps))

    def ahead(self, draws: Mapping[str, Array], horizon: int, rng: np.random.Generator) -> Array:
        """The factors' continuation over (draw, factor, future row)."""
        past = draws["factor_path"]
        sds, lasting = draws["factor_scale"][..., None], np.zeros(1)
        if self.jumps is not None:
            sds, lasting = self.jumps.ahead(draws, horizon, rng)
        fresh = sds * rng.standard_normal((*past.shape[:2], horizon))
        # The last two rows hold all that the autoregressions remember.
        paths = self.paths(ARRAYS.join(self.shocks(past[..., -2:]), fresh))[..., 2:]
        return np.asarray(paths + lasting[..., None])

    def loadings(self, series: int, draws: Mapping[str, Array]) -> Array:
        """What one unit of each factor adds to a series, over (draw, factor)."""
        return np.asarray(self.units[series] * draws["factor_loading"][:, series])

    def parts(self, series: int, draws: Mapping[str, Array], paths: Array) -> dict[str, Array]:
        """What some `paths` over (draw, factor, row) add to each component of a series."""
        loadings = self.loadings(series, draws)
        return {
            name: ((loadings * (self.components == name))[:, None] @ paths)[:, 0]
            for name in dict.fromkeys(self.components)
        }

    def noise_variance(self, series: int, draws: Mapping[str, Array]) -> Array:
        """The variance of a series' common noise, in each draw."""
        sds = self.loadings(series, draws) * draws["factor_scale"]
        return np.asarray(sds**2 @ (self.components == NOISE))
