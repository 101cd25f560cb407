"""A smooth trend with rare jumps: its prior, and its sampler.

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

from bayeswave.core.typing import Array, State
from bayeswave.samplers import kalman
from bayeswave.samplers.row_noise import RowNoise
from bayeswave.samplers.tree_prior import Tree
from bayeswave.samplers.trend_sweep import SCALES, Layout, sweep
from bayeswave.wavelets.filters import get_wavelet
from bayeswave.wavelets.interval import IntervalBasis, interval_basis

# The number of jumps expected beforehand.
_JUMPS = 0.5
# Draws become trends in batches of so many values, which bounds the memory that it takes.
_VALUES_AT_ONCE = 1_000_000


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
        return self.most_curvature * np.sqrt(self.lags)

    def persistence(self, damping: Any) -> Any:
        """The share of the slope that each span keeps."""
        return (1 - damping) ** self.lags

    @cached_property
    def lags(self) -> Array:
        """From the middle of the last span to that of each."""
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
        shape = np.shape(variables["first_level"])
        own = {
            name: np.asarray(variables[name]).reshape(math.prod(shape), -1) for name in self.dims
        }
        out = np.empty((math.prod(shape), len(self.spans) + 1))
        for first in range(0, len(out), size := max(_VALUES_AT_ONCE // out.shape[1], 1)):
            some = {name: values[first : first + size] for name, values in own.items()}
            shocks = np.ascontiguousarray(self.basis.inverse(some["bends"].T).T)
            shocks *= self.bend_sd * some["curvature"]
            damping = some["damping"][:, 0] if self.damped else np.zeros(len(shocks))
            for slope, start, fading in zip(
                shocks, some["first_slope"][:, 0], damping, strict=True
            ):
                keep = self.persistence(fading)
                slope[0] += keep[0] * start
                slope[:] = kalman.recurse(keep, slope)
            steps = self.spans * shocks + some["included"] * some["slab"]
            out[first : first + size] = np.hstack([some["first_level"], steps]).cumsum(axis=1)
        return out.reshape(*shape, -1)


class TrendSampler:
    """Moves a trend, given rows at the sorted places `cells`.

    The filter takes a step for each row, and for each place that has none.
    """

    def __init__(self, trend: Trend, cells: Array, noise: RowNoise) -> None:
        self.trend, self.noise = trend, noise
        counts = np.bincount(cells, minlength=len(trend.spans) + 1)
        steps = np.maximum(counts, 1)
        entries, span = np.cumsum(steps)[:-1], np.zeros(steps.sum())
        span[entries] = trend.spans
        self.layout = Layout(
            rows=np.flatnonzero(np.repeat(counts > 0, steps)),
            row_lags=np.ones(len(cells)) if noise.lags is None else noise.lags.astype(float),
            entries=entries,
            span=span,
            bend_lags=trend.lags,
            bend_sd=trend.bend_sd,
            first_sd=np.array([trend.level_sd, trend.slope_sd], dtype=float),
            variance_prior=np.array(noise.variance_prior, dtype=float),
            moving=np.flatnonzero([name in trend.dims | noise.dims for name in SCALES]),
        )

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
        self.finish(state)
        return state

    def update(self, state: State, values: Array, precision: Array, rng: Any) -> Array:
        """One sweep. `precision`, from `RowNoise.update`, follows in place. Returns the trend.

        The bends are left in time's order, since no sweep reads them. Call `finish` after the last.
        """
        scales = np.zeros(len(SCALES))
        scales[self.layout.moving] = [state[SCALES[i]] for i in self.layout.moving]
        state["included"] = np.asarray(state["included"], "i1")
        jumps = state["included"], state["slab"], state["sparsity"], state["slab_variance"]
        level = self.trend.level
        trend, state["first_slope"], state["bends"] = sweep(
            self.layout, self.trend.tree, values - level, precision, scales, jumps, rng
        )
        state.update(zip(SCALES, scales, strict=True), first_level=level + trend[0])
        return level + trend

    def finish(self, state: State) -> None:
        """Turn the bends into their wavelet coefficients."""
        state["bends"] = self.trend.basis.forward(state["bends"])
