"""A smooth trend with rare jumps: its prior, and one sweep of its sampler.

    slope[t] = (1 - damping) * slope[t - 1] + curvature * bends[t]
    trend = first_level + the running sum of (slope + included * slab)

Without damping this is the cubic smoothing spline (Wahba, 1978), and with full damping a random
walk. The bends are white noise, held as its wavelet coefficients, among which the posterior is
nearly independent.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayeswave.core.jit import jit
from bayeswave.core.typing import Array, State
from bayeswave.samplers import kalman, tree_prior
from bayeswave.samplers.row_noise import AUTOCORRELATION_PRIOR, RowNoise
from bayeswave.samplers.tree_prior import SLAB_RATIOS, Tree
from bayeswave.wavelets.filters import get_wavelet
from bayeswave.wavelets.interval import IntervalBasis, interval_basis

#: The curvature, as a share of its limit, and the damping lie in (0, 1) with a Beta(this, 1) prior. A spline's
#: degrees of freedom then have a density that falls as their square root.
SHARE_SHAPE = 0.25
# The number of jumps expected beforehand.
_JUMPS = 0.5
_JUMP_MOVES = 3


@dataclass(frozen=True, eq=False)
class Trend:
    """The prior of a trend at some places, which lie `spans` apart, in mean spans.

    Attributes
    ----------
    level, level_sd, slope_sd
        The normal priors of the first level and of the first slope.
    most_curvature
        The largest sd of the slope's step.
    damped
        Whether the slope may fade.
    jump_size
        That of a typical jump.
    """

    spans: Array
    level: float
    level_sd: float
    slope_sd: float
    most_curvature: float
    damped: bool
    jump_size: float

    @cached_property
    def basis(self) -> IntervalBasis:
        """That of the bends."""
        return interval_basis(len(self.spans), get_wavelet("sym4"))

    @cached_property
    def tree(self) -> Tree:
        """The jumps' prior: one level of coefficients without parents."""
        count = len(self.spans)
        return Tree.of(np.zeros(count, int), np.full(count, -2), (_JUMPS, count), self.jump_size)

    @cached_property
    def bend_sd(self) -> Array:
        """The largest sd of the slope's step into each span."""
        return self.most_curvature * np.sqrt(self._lags)

    def persistence(self, damping: Any) -> Any:
        """The share of the slope that each span keeps."""
        return (1 - damping) ** self._lags

    @cached_property
    def _lags(self) -> Array:
        return (self.spans + np.r_[0, self.spans[:-1]]) / 2

    @property
    def dims(self) -> dict[str, tuple[str, ...]]:
        """Its variables, with their dimensions."""
        dims = {
            "first_level": (),
            "first_slope": (),
            "curvature": (),
            "bends": ("bend",),
            "sparsity": ("level", "parent"),
            "slab_variance": ("level",),
            "included": ("coefficient",),
            "slab": ("coefficient",),
        }
        return dims | {"damping": ()} if self.damped else dims

    @property
    def coords(self) -> dict[str, Any]:
        """The labels of those dimensions."""
        spans = np.arange(len(self.spans))
        return {"bend": spans, "coefficient": spans + 1, "level": [1], "parent": ["out", "in"]}

    def values(self, variables: Mapping[Any, Any]) -> Array:
        """The trend over (..., place), from one state or from draws."""
        own = {name: np.asarray(variables[name]) for name in self.dims}

        shocks = self.basis.inverse(own["bends"].reshape(-1, len(self.spans)).T).T * self.bend_sd
        shocks *= own["curvature"].reshape(-1, 1)
        damping = own["damping"].ravel() if self.damped else np.zeros(len(shocks))
        for slope, first, fading in zip(shocks, own["first_slope"].ravel(), damping, strict=True):
            keep = self.persistence(fading)
            slope[0] += keep[0] * first
            slope[:] = kalman.recurse(keep, np.ascontiguousarray(slope))
        steps = (self.spans * shocks).reshape(own["slab"].shape) + own["included"] * own["slab"]
        return np.concatenate([own["first_level"][..., None], steps], axis=-1).cumsum(axis=-1)


class TrendSampler:
    """Moves a trend, given rows at the sorted places `cells`.

    The scales, the noise's size and memory, and the jumps' places all move with the trend
    integrated out. The filter takes a step for each row, and for each place that has none.
    """

    def __init__(self, trend: Trend, cells: Array, noise: RowNoise) -> None:
        self.trend, self.noise, self.cells = trend, noise, cells
        counts = np.bincount(cells, minlength=len(trend.spans) + 1)
        steps = np.maximum(counts, 1)
        self.entries = np.cumsum(steps)[:-1]
        self.rows = np.flatnonzero(np.repeat(counts > 0, steps))
        self.span = np.zeros(steps.sum())
        self.span[self.entries] = trend.spans

    def start(self, values: Array, noise_sd: float, rng: np.random.Generator) -> State:
        """A state whose trend is near these rows, which should hold no outlier."""
        trend, count = self.trend, len(self.trend.spans)
        state: State = self.noise.start(noise_sd, rng) | {
            "curvature": rng.uniform(0.01, 0.3),
            "damping": rng.uniform(0.05, 0.5),
            "sparsity": np.full((1, 2), _JUMPS / count),
            "slab_variance": trend.tree.rate.copy(),
            "included": np.zeros(count, "i1"),
            "slab": np.zeros(count),
        }
        self.update(state, values, np.full(len(values), 1 / state["noise_variance"]), rng)
        return state

    def update(self, state: State, values: Array, precision: Array, rng: Any) -> Array:
        """One sweep. `precision`, from `RowNoise.update`, follows in place. Returns the trend."""
        tree, z = self.trend.tree, np.full(len(self.span), np.nan)
        z[self.rows] = values - self.trend.level
        included = state["included"] = np.asarray(state["included"], "i1")
        squares = state["slab"] ** 2 / state["slab_variance"]
        component = tree_prior.draw_components(included, squares, rng)
        slabs = state["slab_variance"] * np.take(SLAB_RATIOS, component)
        variance = float(state["noise_variance"])
        system = self._move_scales(state, z, included * slabs, precision * variance, rng)
        precision *= variance / state["noise_variance"]
        odds = state["sparsity"][0, 0] / (1 - state["sparsity"][0, 0])
        _move_jumps(system, z, self.entries, included, slabs, odds, rng)
        trend = self._draw(state, system, z, slabs, rng)
        used, levels = (
            np.where(included, component, -1),
            (state["sparsity"], state["slab_variance"]),
        )
        tree_prior.update_levels(tree, used, state["slab"] ** 2, *levels, rng)
        tree_prior.refill_slabs(tree, included, state["slab"], levels[1], np.ones(len(slabs)), rng)
        return trend

    def _system(self, scales: Mapping[str, float], jumps: Array, weights: Array) -> kalman.System:
        trend, (level, slope, noise) = self.trend, np.zeros((3, len(self.span)))
        level[0], slope[0], carry = trend.level_sd**2, trend.slope_sd**2, np.ones(len(self.span))
        level[self.entries], keep = jumps, np.ones(len(self.span))
        if trend.damped:
            keep[self.entries] = trend.persistence(scales["damping"])
        slope[self.entries] = (scales["curvature"] * trend.bend_sd) ** 2
        carry[self.rows], factor = self.noise.memory(scales.get("autocorrelation"))
        noise[self.rows] = scales["noise_variance"] * factor / weights
        return kalman.System(self.span, keep, carry, level, slope, noise)

    def _log_prior(self, scales: Mapping[str, float]) -> float:
        """That of the scales' logarithms, and of the autocorrelation itself."""
        shape, rate = self.noise.variance_prior
        total = -shape * math.log(scales["noise_variance"]) - rate / scales["noise_variance"]
        for share in (scales["curvature"], scales.get("damping", 1.0)):
            total += SHARE_SHAPE * math.log(share) if 0 < share <= 1 else -np.inf
        if (memory := scales.get("autocorrelation")) is None:
            return total
        if not 0 < memory < 1:
            return -np.inf
        a, b = AUTOCORRELATION_PRIOR
        return total + (a - 1) * math.log(memory) + (b - 1) * math.log1p(-memory)

    def _move_scales(
        self, state: State, z: Array, jumps: Array, weights: Array, rng: np.random.Generator
    ) -> kalman.System:
        """Metropolis steps, each of a random width between its narrowest and widest posterior's."""
        narrowest = 2 / math.sqrt(len(self.rows))
        widths = {
            "curvature": (narrowest, 4.0),
            "damping": (2 * narrowest, 4.0),
            "noise_variance": (narrowest, 1.5),
            "autocorrelation": (narrowest / 4, 0.4),
        }
        names = [name for name in widths if name in self.trend.dims | self.noise.dims]
        scales = {name: float(state[name]) for name in names}
        system = self._system(scales, jumps, weights)
        current = kalman.filtered(system, z)[0] + self._log_prior(scales)
        for name in 2 * names:
            least, most = widths[name]
            change = least * (most / least) ** rng.random() * rng.standard_normal()
            trial = scales | {name: scales[name] * math.exp(change)}
            if name == "autocorrelation":
                trial[name] = scales[name] + change
            elif name == "damping":  # a slope that fades sooner needs larger steps
                trial["curvature"] *= math.exp(change * rng.random())
            if (prior := self._log_prior(trial)) > -np.inf:
                other = self._system(trial, jumps, weights)
                proposed = kalman.filtered(other, z)[0] + prior
                if proposed - current > -rng.standard_exponential():
                    scales, system, current = trial, other, proposed
        state.update(scales)
        return system

    def _draw(
        self, state: State, system: kalman.System, z: Array, slabs: Array, rng: np.random.Generator
    ) -> Array:
        """Every shock, by Durbin and Koopman's (2002) simulation smoother."""
        trend, entries = self.trend, self.entries
        sd = np.stack([state["curvature"] * trend.bend_sd, state["included"] * slabs**0.5])
        first_sd = np.array([trend.level_sd, trend.slope_sd])
        unit, first = rng.standard_normal(sd.shape), rng.standard_normal(2)

        def shocks() -> Array:
            both = np.zeros((2, len(z)))
            both[:, 0], both[:, entries] = first_sd * first, (sd * unit)[::-1]
            return both

        level, slope = shocks()
        level, _, slope = kalman.smoothed(system, z - kalman.simulate(system, level, slope, rng))
        unit += sd * np.stack([slope[entries], level[entries]])
        first += first_sd * (level[0], slope[0])
        level, slope = shocks()
        state["first_level"], state["first_slope"] = trend.level + level[0], slope[0]
        state["bends"], state["slab"] = trend.basis.forward(unit[0]), sd[1] * unit[1]
        slope = kalman.recurse(system.persistence, slope)
        return trend.level + np.cumsum(level + self.span * slope)[np.r_[0, entries]]


@jit
def _move_jumps(
    system: kalman.System,
    z: Array,
    entries: Array,
    included: Array,
    slabs: Array,
    odds: float,
    rng: np.random.Generator,
) -> None:
    """At even odds take a jump out. Then put one in anywhere, or none, by its posterior.

    One pass of the smoother gives every place's evidence (de Jong and Penzer, 1998). The weights
    allow for the chance of undoing the first step, which makes the whole a Gibbs step.
    """
    for _ in range(_JUMP_MOVES):
        present = np.flatnonzero(included)
        kept = len(present)
        if kept and rng.random() < 0.5:
            k = present[int(rng.random() * kept)]
            included[k], kept = 0, kept - 1
            system.level[entries[k]] = 0.0
        scores = kalman.smoothed(system, z)
        score, curvature = scores[0], scores[1]
        shrink = 1 / (1 + slabs * np.maximum(curvature[entries], 0.0))
        gain = 0.5 * slabs * shrink * score[entries] ** 2 * (1 - included)
        top = gain.max()
        chances = np.cumsum(np.exp(gain - top) * np.sqrt(shrink) * (1 - included))
        none = math.exp(-top) * (kept + 1) * (1 if kept else 2) / odds
        k = np.searchsorted(chances, rng.random() * (chances[-1] + none))
        if k < len(included):
            included[k] = 1
            system.level[entries[k]] = slabs[k]
