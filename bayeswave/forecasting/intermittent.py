"""The model of counts, and of amounts that are often exactly zero: its data and its sampler.

Whether a row is above zero, and its size if it is, each have a discounted mean of the past, which
is drawn toward a long-run value. That is Croston's (1972) split, with a likelihood.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import signal, special

from bayeswave.core.typing import Array, State
from bayeswave.inference.kernel import Kernel
from bayeswave.spectra.phases import phase_means

#: The share of its weight that the past keeps at each row.
DISCOUNTS = np.array([0.5, 0.7, 0.8, 0.87, 0.92, 0.96, 0.99])
#: The lognormal priors (median, sd of the log) of the rows that the long-run values are worth, and
#: of the sizes' Gamma shape. The long-run size has this sd about the data's mean.
ANCHOR_PRIOR, SHAPE_PRIOR, SIZE_SD = (4.0, 1.5), (2.0, 1.5), 1.0
_POSITIVE = ("chance", "size", "anchor", "shape")
_SUREST = 1 - 1e-6


class Intermittent:
    """Values with gaps. If they are `whole`, a size is what a count has above one."""

    def __init__(self, y: Array, whole: bool, period: int) -> None:
        self.y, self.whole, self.seen = y, whole, np.flatnonzero(~np.isnan(y))
        occurs = np.where(np.isnan(y), np.nan, y > 0)
        sizes = np.where(y > 0, y - whole, np.nan)
        self.indices = np.array([_seasonal_index(values, period) for values in (occurs, sizes)])
        self.typical_size = float(np.nansum(sizes) + 0.5 * whole) / max(np.nansum(occurs), 1)
        #: Over (discount, sum, row), up to the row after the last. See `increments`.
        rows = np.pad(self.increments(y, np.arange(len(y))), ((0, 0), (1, 0)))
        self.sums = np.array([signal.lfilter([1], [1, -keep], rows) for keep in DISCOUNTS])

    def index(self, rows: Array) -> Array:
        """The seasonal factors on the chance and on the size, over (2, row)."""
        return self.indices[:, rows % self.indices.shape[1]]

    def increments(self, y: Array, rows: Array) -> Array:
        """What rows add to the four sums: occurrences and their exposure; sizes and theirs."""
        often, large = self.index(rows)
        occurs = y > 0
        return np.array(
            [occurs, often * ~np.isnan(y), np.where(occurs, y - self.whole, 0), large * occurs]
        )

    def expected(self, sums: Any, rows: Array, variables: Mapping[str, Any]) -> tuple[Any, Any]:
        """The chance of a value above zero, and the mean size, from sums over (4, ...)."""
        (often, large), anchor = self.index(rows), variables["anchor"]
        chance = often * (anchor * variables["chance"] + sums[0]) / (anchor + sums[1])
        size = large * (anchor * variables["size"] + sums[2]) / (anchor + sums[3])
        return chance.clip(1 - _SUREST, _SUREST), size

    def one_step(self, state: Mapping[str, Any]) -> tuple[Array, Array]:
        """`expected` at the observed rows."""
        return self.expected(self.sums[int(state["discount"])][:, self.seen], self.seen, state)

    def log_likelihood(self, state: Mapping[str, Any]) -> Array:
        """Of each observed row."""
        (chance, size), y, shape = self.one_step(state), self.y[self.seen], state["shape"]
        density, above = np.log1p(-chance), y > 0
        x, size = y[above] - self.whole, size[above]
        if self.whole:
            own = special.gammaln(x + shape) - special.gammaln(x + 1) + x * np.log(size / shape)
            own -= (x + shape) * np.log1p(size / shape)
        else:
            own = shape * np.log(shape * x / size) - np.log(x) - shape * x / size
        density[above] = np.log(chance[above]) + own - math.lgamma(shape)
        return density

    def draw(self, chance: Array, size: Array, shape: Any, rng: np.random.Generator) -> Array:
        """Values with these chances and mean sizes."""
        amounts = rng.gamma(shape, size / shape)
        return (rng.random(size.shape) < chance) * (
            1.0 + rng.poisson(amounts) if self.whole else amounts
        )

    def paths(self, draws: Mapping[str, Array], steps: int, rng: np.random.Generator) -> Array:
        """Over (draw, step). Each path's own values move its means on."""
        sums, keep = self.sums[draws["discount"], :, -1].T, DISCOUNTS[draws["discount"]]
        paths = np.empty((steps, len(keep)))
        for step in range(steps):
            rows = np.full(len(keep), len(self.y) + step)
            paths[step] = self.draw(*self.expected(sums, rows, draws), draws["shape"], rng)
            sums = keep * sums + self.increments(paths[step], rows)
        return paths.T


def _seasonal_index(values: Array, period: int) -> Array:
    """Each phase's mean over that of all, shrunk to one twice as hard as by James and Stein."""
    seen = np.flatnonzero(~np.isnan(values))
    if period == 1 or len(seen) < 2 * period or not values[seen].any():
        return np.ones(period)
    counts, mean = np.bincount(seen % period, minlength=period), values[seen].mean()
    means = np.where(counts > 0, phase_means(values, period), mean)
    within = np.sum((values[seen] - means[seen % period]) ** 2) / (len(seen) - period)
    between = counts @ (means - mean) ** 2 / (period - 1)
    kept = np.clip(1 - 2 * within / max(between, 1e-300), 0, 0.98)
    return 1 + kept * (means / mean - 1)


class IntermittentKernel(Kernel):
    """Metropolis steps on each of the five variables in turn."""

    def __init__(self, data: Intermittent, index: pd.Index) -> None:
        self.data, self.index, self.coords = data, index, {"row": data.seen}
        self.dims = dict.fromkeys(("discount", *_POSITIVE), ())
        self.log_medians = np.log([data.typical_size, ANCHOR_PRIOR[0], SHAPE_PRIOR[0]])

    def model(self, distributions: Mapping[str, Any]) -> Any:
        from bayeswave.forecasting.model import intermittent_model

        return intermittent_model(self.data, distributions)

    def start(self, rng: np.random.Generator) -> State:
        medians = np.exp(self.log_medians + 0.3 * rng.standard_normal(3))
        state = dict(zip(_POSITIVE, (rng.uniform(0.2, 0.8), *medians), strict=True))
        return state | {"discount": rng.integers(len(DISCOUNTS))}

    def step(self, state: State, rng: np.random.Generator) -> None:
        current = self._log_posterior(state)
        for name in self.dims:
            # The posterior's sd lies between the prior's and one over the root of the rows.
            factor = math.exp(
                3 * len(self.data.seen) ** (-rng.random() / 2) * rng.standard_normal()
            )
            value = state[name] * factor
            if name == "discount":
                value = rng.integers(len(DISCOUNTS))
            elif name == "chance":
                value /= value + 1 - state[name]
            proposed = self._log_posterior(state | {name: value})
            if proposed - current > -rng.standard_exponential():
                state[name], current = value, proposed

    def _log_posterior(self, state: State) -> float:
        """On the log odds of the chance, and on the logs of the other three."""
        if not 0 < state["chance"] < 1:
            return -np.inf
        scores = np.log([state[name] for name in _POSITIVE[1:]]) - self.log_medians
        scores /= SIZE_SD, ANCHOR_PRIOR[1], SHAPE_PRIOR[1]
        prior = math.log(state["chance"] * (1 - state["chance"])) - scores @ scores / 2
        return float(prior + self.data.log_likelihood(state).sum())

    def identified(self, posterior: xr.Dataset) -> dict[str, Array]:
        draws = {name: posterior[name].to_numpy() for name in self.dims}
        sums = np.moveaxis(self.data.sums[draws["discount"], :, -1], -1, 0)
        chance, size = self.data.expected(sums, np.array([len(self.index)]), draws)
        return {"next mean": chance * (size + self.data.whole)}

    @property
    def labels(self) -> dict[str, tuple[str, Any]]:
        return {"time": ("row", self.index[self.data.seen])}
