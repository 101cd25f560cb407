"""The latent factors that make the noises, memories and trends of several series correlated.

Each factor is an autoregression of order two at most, with fixed coefficients:

    factor[k, t] = lags[k, 0] * factor[k, t - 1] + lags[k, 1] * factor[k, t - 2] + shock[k, t]
    shock[k, t] ~ Normal(0, scale[k])

It adds unit[g, k] * loading[g, k] * factor[k, t] to the predictor of series g. A factor's kind sets
its coefficients: white noise, a short or a long memory, a random walk (the level), or the sum of a
damped slope. `unit[g, k]` is the prior median of the series' own sd of that kind.

The loadings on the first factor of each kind are

    loading[g, k] ~ Normal(mean sqrt(agreement[k]), variance 1 - agreement[k]),

so their mean square is one, and an agreement near one makes them all alike. The loadings on later
factors are standard normal. If the model has events, some shocks are larger: see `jumps.py`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from bayeswave.additive.composition import Composition
from bayeswave.additive.panel.jumps import Jumps, jump_kinds
from bayeswave.core.typing import Array, State
from bayeswave.samplers.priors import Beta, LogNormal
from bayeswave.terms import Events
from bayeswave.terms.component import ARRAYS
from bayeswave.terms.memory import MemoryComponent

#: The name under which the noise factors add to a series. It is not a component, and no term can
#: have this name.
NOISE = "/noise"
#: The most factors of each kind. More would cost time, and a few hold most of a correlation matrix.
MOST_FACTORS = {"noise": 3, "short memory": 1, "long memory": 1, "level": 2, "slope": 1}
#: The prior of a first factor's agreement.
AGREEMENT = Beta(1.0, 1.0)
# A chain's agreements start uniformly in this range.
_STARTING_AGREEMENT = (0.5, 0.9)
# The prior median of the scale of the first factor of a kind, relative to the series' own sd.
_FIRST_SCALE = 0.5
# The prior median of the scale of a later factor of that kind.
_LATER_SCALE = 0.25
# A family with a link has no noise sd, so the noise factors' unit is this share of a series' step.
_LINK_NOISE = 0.3
# The prior sd of the log of those factors' scales.
_LINK_NOISE_LOG_SD = 1.5
# The AR(1) coefficients of the memory factors. Mixtures of these two and of white noise come close
# to most memories. A learned coefficient would let a factor mimic another kind, and so make the
# posterior multimodal.
_PERSISTENCES = {"short memory": 0.6, "long memory": 0.92}
# If the series' own levels do not wander, level factors exist only to carry common shifts. The unit
# of their ordinary shocks is then this small share of a series' step.
_STILL_LEVEL = 0.01
# The prior sd of the log of those factors' scales.
_STILL_LEVEL_LOG_SD = 1.5


class _FactorKind(NamedTuple):
    """What the factors of one kind have in common.

    Attributes
    ----------
    component
        The name of the component that they add to.
    priors
        For each series, the lognormal prior of its own sd of this kind.
    lags
        The two autoregressive coefficients.
    """

    component: str
    priors: Sequence[Any]
    lags: tuple[float, float] = (0.0, 0.0)


def _factor_kinds(
    compositions: Sequence[Composition], events: Events | None
) -> dict[str, _FactorKind]:
    """The kinds of factor that match the series' own terms, by the keys of `MOST_FACTORS`."""
    first = compositions[0].mean
    random_walk = (1.0, 0.0)

    def priors_of(name: str) -> list[Any]:
        return [composition.mean.priors[name] for composition in compositions]

    kinds = {"noise": _FactorKind(NOISE, list(map(_noise_prior, compositions)))}
    if (memory := first.find(MemoryComponent)) is not None:
        for kind, persistence in _PERSISTENCES.items():
            kinds[kind] = _FactorKind(memory.name, priors_of(memory.sd), (persistence, 0.0))
    if (trend := first.trend) is not None:
        # The share of the slope that is kept from row to row, at the median of its fading time.
        log_fading = priors_of(trend.fading)[0].mu
        damping = float(np.exp(-np.exp(-log_fading)))
        for kind, lags in (("level", random_walk), ("slope", (1 + damping, -damping))):
            if isinstance(first.priors.get(trend.sds.get(kind, "")), LogNormal):
                kinds[kind] = _FactorKind(trend.name, priors_of(trend.sds[kind]), lags)
    if events is not None and "shift" in events.kinds and "level" not in kinds:
        steps = [composition.mean.context.step for composition in compositions]
        priors = [LogNormal.about(_STILL_LEVEL * step, _STILL_LEVEL_LOG_SD) for step in steps]
        kinds["level"] = _FactorKind(str(events.name), priors, random_walk)
    return kinds


def _noise_prior(composition: Composition) -> Any:
    """The prior of a series' noise sd, or a substitute if its family has no such variable."""
    if "sigma" in composition.priors:
        return composition.priors["sigma"]
    step = composition.specification.numbers["step"]
    return LogNormal.about(_LINK_NOISE * step, _LINK_NOISE_LOG_SD)


@dataclass
class FactorState:
    """One chain's current values of the factors' variables.

    Attributes
    ----------
    path
        The factors themselves, over (factor, row).
    loading
        Over (series, factor).
    scale
        The sd of each factor's ordinary shocks, which are those that are not jumps.
    agreement
        One value for the first factor of each kind.
    jumps
        The variables of any `Jumps`, by name.
    """

    path: Array
    loading: Array
    scale: Array
    agreement: Array
    jumps: State = field(default_factory=dict)


class Factors:
    """The fixed structure and the priors of the factors of some series.

    Each kind has the number of factors that `most_factors` allows, but fewer than there are series,
    and at least one. `events` is the term whose kinds and rates the jumps take.

    Attributes
    ----------
    labels, components, is_first
        For each factor: its name, the component that it adds to, and whether it is the first of
        its kind. Factors of one kind are adjacent.
    units
        Over (series, factor).
    scale_prior
        The priors of all factors' scales.
    lags
        The autoregressive coefficients, over (factor, lag).
    jumps
        The model of the jumps, or None.
    dims
        The dimensions of the variables of `state_of`.
    """

    def __init__(
        self,
        compositions: Sequence[Composition],
        most_factors: Mapping[str, int],
        events: Events | None,
    ) -> None:
        kinds_by_name = _factor_kinds(compositions, events)
        limit = max(len(compositions) - 1, 1)
        kind_names: list[str] = []
        numbers: list[int] = []
        for name in kinds_by_name:
            count = min(most_factors[name], limit)
            kind_names += [name] * count
            numbers += range(1, count + 1)
        kinds = [kinds_by_name[name] for name in kind_names]

        self.rows = compositions[0].frame.rows
        self.labels = [f"{name} {number}" for name, number in zip(kind_names, numbers, strict=True)]
        self.components = np.array([kind.component for kind in kinds], dtype=object)
        self.is_first = np.array(numbers) == 1
        self.units = np.exp([[prior.mu for prior in kind.priors] for kind in kinds]).T
        medians = np.where(self.is_first, _FIRST_SCALE, _LATER_SCALE)
        log_sds = np.array([kind.priors[0].sigma for kind in kinds])
        self.scale_prior = LogNormal.about(medians, log_sds)
        self.lags = np.array([kind.lags for kind in kinds])
        self.dims = {
            "factor_path": ("factor", "time"),
            "factor_loading": ("channel", "factor"),
            "factor_scale": ("factor",),
            "factor_agreement": ("first_factor",),
        }
        self.jumps = None
        if events is not None and jump_kinds(events):
            self.jumps = Jumps(events, kind_names, self.units, compositions)
            self.dims |= self.jumps.dims

    def start(self, rng: np.random.Generator) -> FactorState:
        """A random starting state, in which every factor is zero."""
        agreement = rng.uniform(*_STARTING_AGREEMENT, self.is_first.sum())
        mean, variance = self.loading_prior(agreement)
        loading = rng.normal(mean, np.sqrt(variance), self.units.shape)
        path = np.zeros((len(self.labels), self.rows))
        jumps = {} if self.jumps is None else self.jumps.start(rng)
        return FactorState(path, loading, self.scale_prior.start(rng), agreement, jumps)

    @staticmethod
    def state_of(state: FactorState) -> State:
        """A state's variables, under the names that they have in the draws."""
        return {
            "factor_path": state.path,
            "factor_loading": state.loading,
            "factor_scale": state.scale,
            "factor_agreement": state.agreement,
            **state.jumps,
        }

    def loading_prior(self, agreement: Any) -> tuple[Any, Any]:
        """The prior mean and variance of the loadings on each factor, as arrays or tensors."""
        # Later factors get an agreement of zero.
        by_factor = agreement @ np.eye(len(self.labels))[self.is_first]
        # Their root is taken at one and then dropped, since at zero its gradient is infinite.
        mean = (by_factor + ~self.is_first) ** 0.5 * self.is_first
        return mean, 1 - by_factor

    def shocks(self, paths: Array) -> Array:
        """The shocks that produce some paths over (..., factor, row), which start from zero."""
        shocks = np.array(paths, dtype=float)
        shocks[..., 1:] -= self.lags[:, :1] * paths[..., :-1]
        shocks[..., 2:] -= self.lags[:, 1:] * paths[..., :-2]
        return shocks

    def paths(self, shocks: Array) -> Array:
        """The paths that some shocks over (..., factor, row) produce: the inverse of `shocks`."""
        stacked = shocks.reshape(-1, shocks.shape[-1])
        lags = np.tile(self.lags, (len(stacked) // len(self.lags), 1))
        return np.asarray(ARRAYS.autoregress(lags, stacked).reshape(shocks.shape))

    def is_jump(self, variables: Mapping[str, Array]) -> Array:
        """Whether each shock is a jump, over (..., factor, row)."""
        if self.jumps is None:
            return np.zeros((len(self.labels), self.rows), bool)
        return np.asarray(self.jumps.factor_by_kind @ variables["jump_included"] > 0)

    def shock_sds(self, state: FactorState) -> Array:
        """The prior sd of each shock, given where the jumps are, over (factor, row)."""
        if self.jumps is None:
            return np.broadcast_to(state.scale[:, None], state.path.shape)
        return np.asarray(self.jumps.shock_sds(state.scale, state.jumps))

    def ahead(self, draws: Mapping[str, Array], horizon: int, rng: np.random.Generator) -> Array:
        """Simulate the factors' continuation, over (draw, factor, future row)."""
        past = draws["factor_path"]
        if self.jumps is None:
            sds = draws["factor_scale"][..., None]
            lasting_shift = np.zeros(1)
        else:
            sds, lasting_shift = self.jumps.ahead(draws, horizon, rng)
        future_shocks = sds * rng.standard_normal((*past.shape[:2], horizon))
        # The last two rows hold all that the autoregressions remember.
        shocks = ARRAYS.join(self.shocks(past[..., -2:]), future_shocks)
        return np.asarray(self.paths(shocks)[..., 2:] + lasting_shift[..., None])

    def scaled_loadings(self, series: int, draws: Mapping[str, Array]) -> Array:
        """A series' loadings times its units, over (draw, factor)."""
        return np.asarray(self.units[series] * draws["factor_loading"][:, series])

    def added_to(self, series: int, draws: Mapping[str, Array], paths: Array) -> dict[str, Array]:
        """What `paths` over (draw, factor, row) add to each component of a series, by its name."""
        loadings = self.scaled_loadings(series, draws)
        parts = {}
        for name in dict.fromkeys(self.components):
            in_component = loadings * (self.components == name)
            parts[name] = (in_component[:, None] @ paths)[:, 0]
        return parts

    def noise_variance(self, series: int, draws: Mapping[str, Array]) -> Array:
        """The variance that the noise factors add to a series without any jump, in each draw."""
        sds = self.scaled_loadings(series, draws) * draws["factor_scale"]
        return np.asarray(sds**2 @ (self.components == NOISE))
